"""Learned prior scales, against the marginal likelihood written out in full."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, sparse, stats

from zoib_jax._inference.asymptotic.shrinkage import (
    Rule,
    WorkingModel,
    evidence_on,
    leading_directions,
    learned_scales,
    least_squares,
)
from zoib_jax._inference.replication import Resamples
from zoib_jax._inference.sampling_design import SamplingDesign


def in_halves(columns):
    middle = len(columns) // 2
    return [(rows, columns[rows]) for rows in (slice(0, middle), slice(middle, len(columns)))]


def ridge_model(y, designs, precision):
    """A normal regression with an SD of 1, stopped a little short of its mode."""
    x = np.hstack([sparse.csr_array(design).toarray() for design in designs])
    theta = 0.98 * np.linalg.solve(x.T @ x + precision, x.T @ y)
    residuals = y - x @ theta
    remainder = x.T @ residuals - precision @ theta
    return WorkingModel(residuals, np.ones(len(y)), designs, precision, remainder, None)


@pytest.mark.parametrize("grouped", [False, True])
def test_the_scale_maximises_the_marginal_likelihood(grouped):
    rng, n = np.random.default_rng(0), 200
    x = np.column_stack([np.ones(n), rng.normal(size=n)])
    groups = np.eye(20)[np.arange(n) % 20] * grouped
    columns = rng.normal(size=(n, 12)) + x[:, 1:]
    y = x @ [1, 2] + groups @ rng.normal(size=20) + columns @ rng.normal(0, 0.2, 12)
    y += rng.normal(size=n)
    precision = linalg.block_diag(0.01 * np.eye(2), np.eye(20))
    model = ridge_model(y, [x, sparse.csr_array(groups)], precision)
    evidence = evidence_on(model, in_halves(columns), [slice(0, 12)])
    evidence = evidence._replace(excess=np.ones(1))
    (scale,) = learned_scales(evidence, [slice(0, 12)], [Rule(0)]).values()

    def log_marginal(sd):
        covariance = np.eye(n) + 100 * x @ x.T + groups @ groups.T + sd**2 * columns @ columns.T
        return stats.multivariate_normal(cov=covariance).logpdf(y)

    best = optimize.minimize_scalar(lambda sd: -log_marginal(sd), bounds=(0, 1)).x
    assert scale.sd == pytest.approx(best, rel=0.06)  # half a step of the grid
    assert scale.gain == pytest.approx(log_marginal(scale.sd) - log_marginal(0), abs=1e-6)


def kinds_kept(seed, rows, signal=0.0, clusters=None):
    rng = np.random.default_rng(seed)
    units = np.arange(rows) if clusters is None else clusters
    columns = rng.normal(size=(rows, 200))[units]
    columns[:, 40:80] += columns[:, :40]  # the second kind resembles the first
    y = columns[:, :40] @ rng.normal(0, signal, 40) + rng.normal(size=rows)[units]
    sampling = SamplingDesign(np.ones(rows), units, units, 0 * units, Resamples(rows), False)
    model, _ = least_squares(np.ones((rows, 1)), y, np.ones(rows), sampling)
    kinds = [slice(start, start + 40) for start in range(0, 200, 40)]
    evidence = evidence_on(model, in_halves(columns), kinds)
    return list(learned_scales(evidence, kinds, [Rule(1.0)] * 5))


@pytest.mark.parametrize(
    "options",
    [{"rows": 500}, {"rows": 40}, {"rows": 600, "clusters": np.arange(600) // 10}],
    ids=["long", "more columns than rows", "copied within clusters"],
)
def test_noise_keeps_few_kinds(options):
    # Twice the gain is half χ² with one degree of freedom and half 0, so 8% are expected.
    assert sum(len(kinds_kept(seed, **options)) for seed in range(20)) <= 15


def test_a_kind_that_only_resembles_the_true_one_gets_no_credit():
    kept = [kinds_kept(seed, 500, signal=0.1) for seed in range(20)]
    assert all(kinds[0] == 0 for kinds in kept)
    assert sum(1 in kinds for kinds in kept) <= 4


@given(st.integers(1, 30), st.integers(0, 2), st.integers(0, 1000))
def test_few_directions_hold_the_whole_prior(width, beside, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(200, width))
    sds = rng.choice([0, 0.05, 0.3], width)
    directions = leading_directions(root.T @ root, sds, beside)
    assert directions.shape[1] + beside in (4, 8, 16, 32)
    np.testing.assert_allclose(directions @ directions.T, np.diag(sds**2), atol=1e-12)
