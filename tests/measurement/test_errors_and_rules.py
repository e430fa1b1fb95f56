"""The parts of the integral, against SciPy's densities and plain sums over a fine grid."""

import itertools

import jax
import numpy as np
import pytest
import worlds
from scipy import special, stats

from zoib_jax._inference.true_scores import errors, nodes
from zoib_jax._inference.true_scores.rules import Placement, rules_for

GRID = np.linspace(-8, 8, 3201)[:, None]
MU, SIGMA = np.array([0.3, -0.6, 1.0]), np.array([0.8, 1.1, 0.5])


def assert_updates(kind, parameters, statistics, densities, constants=0):
    """`densities` are those of the three rows' records, at each point of the grid."""
    joint = densities * stats.norm.pdf(GRID, MU, SIGMA) * (GRID[1] - GRID[0])
    mean = (joint * GRID).sum(axis=0) / joint.sum(axis=0)
    sd = np.sqrt((joint * (GRID - mean) ** 2).sum(axis=0) / joint.sum(axis=0))
    ours = worlds.jit_briefly(kind.updated)(parameters, np.array(statistics, float), MU, SIGMA)
    np.testing.assert_allclose(ours, [np.log(joint.sum(axis=0)) + constants, mean, sd], atol=2e-5)


def test_a_censored_score_gives_its_exact_density_mean_and_sd():
    densities = np.hstack(
        [stats.norm.cdf(-1, GRID, 0.5), stats.norm.pdf(0.2, GRID, 0.5), stats.norm.sf(2, GRID, 0.5)]
    )
    statistics = [[-1, 0.2, 2], [4, 4, 4], [-1, 0, 1]]
    constants = [0, np.log(0.5 * np.sqrt(2 * np.pi)), 0]
    assert_updates(errors.CensoredErrors(), None, statistics, densities, constants)


def test_continuous_items_count_only_where_they_were_answered():
    loadings, intercepts, sds = np.array([[0.5, 1.5], [0.2, -0.2], [0.7, 1.2]])
    values, answered = np.array([[1, 0, 0], [-0.5, 2, 0]]), np.array([[1, 0, 0], [1, 1, 0]])
    by_item = zip(values, loadings, intercepts, sds, answered, strict=True)
    densities = np.prod([stats.norm.pdf(y, a + b * GRID, s) ** k for y, b, a, s, k in by_item], 0)
    parameters = np.r_[loadings, intercepts, np.log(sds)]
    constants = answered.sum(axis=0) * np.log(2 * np.pi) / 2
    assert_updates(errors.ContinuousItems(), parameters, [*values, *answered], densities, constants)


def test_ordinal_items_have_the_graded_probits_density_and_gradient_far_into_the_tails():
    answers = np.array([[0, 1, 2, -1], [1, -1, 0, 1]])
    marks = [answers[item] == level for item, count in enumerate((3, 2)) for level in range(count)]
    statistics = np.vstack([np.zeros((2, 4)), marks])
    parameters = np.array([1.5, 0.7, -0.4, 0.3, np.log(0.9)])
    u = np.linspace(-5, 5, 21)[:, None] * np.ones(4)

    def by_scipy(parameters):
        first, second, lowest, only, log_gap = parameters
        cuts = ([-np.inf, lowest, lowest + np.exp(log_gap), np.inf], [-np.inf, only, np.inf])
        total = 0
        for slope, ends, answer in zip((first, second), map(np.array, cuts), answers, strict=True):
            lower, upper = ends[answer] - slope * u, ends[answer + 1] - slope * u
            sign = np.where(lower > 0, -1, 1)
            chance = sign * (special.ndtr(sign * upper) - special.ndtr(sign * lower))
            total = total + np.log(np.where(answer < 0, 1, chance))
        return total

    def ours(parameters):
        values = errors.OrdinalItems((3, 2)).remainder(parameters, jax.numpy.array(statistics), u)
        return values.sum(), values

    gradient, values = worlds.jit_briefly(jax.grad(ours, has_aux=True))(parameters)
    np.testing.assert_allclose(values, by_scipy(parameters), rtol=1e-5, atol=1e-5)
    changes = [
        (by_scipy(parameters + x) - by_scipy(parameters - x)).sum() for x in 1e-6 * np.eye(5)
    ]
    np.testing.assert_allclose(gradient, np.array(changes) / 2e-6, rtol=1e-4)


@pytest.mark.parametrize("axes", range(1, 7))
def test_every_rule_has_a_normals_moments_up_to_the_fifth(axes):
    moments = (1, 0, 1, 0, 3, 0)
    for rule in rules_for(axes):
        for powers in itertools.product(range(6), repeat=min(axes, 3)):
            if sum(powers) <= 5:
                ours = np.prod(rule.points[: len(powers)].T ** powers, axis=1) @ rule.weights
                assert ours == pytest.approx(np.prod([moments[k] for k in powers]), abs=2e-3)


def test_nodes_that_are_moved_still_integrate_against_a_standard_normal():
    placement = Placement(np.array([[0.4, -0.3]]), np.array([[[0.8, 0.2], [0.2, 0.9]]]))
    nodes, log_weights = placement.of(rules_for(2)[-1])
    integral = np.exp(log_weights + 0.5 * nodes[0] - 0.2 * nodes[1]).sum()
    assert integral == pytest.approx(np.exp((0.5**2 + 0.2**2) / 2), rel=1e-4)


@pytest.mark.parametrize("sd", [0.05, 0.4, 1.2])
def test_nodes_that_follow_give_a_normal_outcome_its_exact_density_at_any_spread(sd):
    slopes, y = np.array([0.6, 0.8]), 0.9
    covariance = np.linalg.inv(np.eye(2) + np.outer(slopes, slopes) / 0.4**2)
    placement = Placement((covariance @ slopes * y / 0.4**2)[None], covariance[None])

    def log_density(values):
        return stats.norm.logpdf(y, np.tensordot(slopes, values, 1), sd)

    points, log_weights, probes = placement.probed(rules_for(2)[0])
    heights = log_density(probes) + nodes.log_normal(probes)
    moved, log_weights = worlds.jit_briefly(nodes.following)(points, log_weights, probes, heights)
    ours = special.logsumexp(log_weights + log_density(moved))
    assert ours == pytest.approx(stats.norm.logpdf(y, 0, np.hypot(1, sd)), abs=2e-3)
