"""A row's likelihood, as a sum over nodes for its true scores. See docs/method.md.

The true scores are taken in causal order. Given its parents and its recorded values, each is
mean + sd × ε for a standard normal ε. Nodes are values of ε, so they move with the coefficients.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._inference.block_data import Joint, WithOffsets, linear_predictors, sum_over_rows
from zoib_jax._inference.products import product, total
from zoib_jax._inference.true_scores.errors import NormalErrors
from zoib_jax._inference.true_scores.nodes import following, log_normal, log_sum, stored, to_nodes


class Rows(NamedTuple):
    """The arrays whose last axis is the rows. The first three are those of `Padded`."""

    designs: tuple[Any, ...]  # at the recorded scores; each scale's parameters have a blank one
    statistics: Any
    weights: Any
    slopes: list[list[Any]]  # for each predictor and term: what multiplies its curves, [part, row]
    scores: list[Any]  # those at which the designs were built
    measurements: list[Any]  # the statistics of each score's errors
    offsets: Any = None  # any random effects[predictor, row] that a search holds fixed
    nodes: Any = None  # ε[score, node, row]
    log_weights: Any = None  # [node, row]
    probes: Any = None  # if the nodes follow the posterior: see `nodes.following`
    at_centre: Any = None  # each row's log-likelihood there, which keeps float32's sums small


class Linear(NamedTuple):
    """An affine function of one predictor's θ."""

    origin: Any
    matrix: Any

    def __call__(self, theta: Array) -> Array:
        return self.origin + product(self.matrix, theta)


class Shared(NamedTuple):
    """The other arrays."""

    curves: list[Any]  # functions of one true score each
    coefficients: list[list[Linear]]  # for each predictor and term: those of its slopes
    parameters: list[Linear | None]  # of each score's errors, if they have any
    log_precisions: Any  # [score]: that of a usual row's errors
    barriers: Any  # [predictor]: each row's share of the prior that holds a spread away from 0


class Arrays(NamedTuple):
    """They stand for `Padded` in a sampler's target."""

    rows: Rows
    shared: Shared

    @property
    def designs(self) -> tuple[Any, ...]:
        return self.rows.designs

    @property
    def weights(self) -> Any:
        return self.rows.weights


@dataclass(frozen=True)
class Likelihood:
    """The first parts of `joint` are the normal regressions of the true scores."""

    joint: Joint
    errors: tuple[NormalErrors, ...]
    curved: tuple[int, ...]  # the score that each curve is a function of
    terms: tuple[tuple[tuple[int, ...], ...], ...]  # for each predictor and term: its curves

    def at_nodes(
        self, eta: Sequence[Array], theta: Array, rows: Rows, shared: Shared
    ) -> tuple[Array, list[Array], Array]:
        """The logarithm of each term[node, row] of the sum, each score's values there, and ε."""
        if rows.probes is not None:
            probing = rows._replace(nodes=rows.probes, log_weights=log_normal(rows.probes))
            heights, _ = self._terms(eta, theta, probing, shared)
            nodes, log_weights = following(rows.nodes, rows.log_weights, rows.probes, heights)
            rows = rows._replace(nodes=nodes, log_weights=log_weights)
        return *self._terms(eta, theta, rows, shared), rows.nodes

    def _terms(
        self, eta: Sequence[Array], theta: Array, rows: Rows, shared: Shared
    ) -> tuple[Array, list[Array]]:
        thetas = jnp.split(theta, np.cumsum(list(map(len, rows.designs)))[:-1].tolist())
        of_scales = iter(thetas[len(self.terms) :])
        true_scores: list[Array] = []
        count = len(rows.log_weights)

        @functools.cache
        def curve(number: int, is_true: bool) -> Array:
            values = true_scores if is_true else rows.scores
            return shared.curves[number](values[self.curved[number]])

        @functools.cache
        def change(curves: tuple[int, ...]) -> Array:
            true, recorded = (math.prod(curve(k, x) for k in curves) for x in (True, False))
            return true - recorded  # type: ignore[return-value]

        def predictor(k: int) -> Array:
            value = eta[k]
            terms = zip(self.terms[k], shared.coefficients[k], rows.slopes[k], strict=True)
            if not self.terms[k]:
                return value
            value = to_nodes(value, count)
            for curves, coefficients, slopes in terms:
                slope = to_nodes(product(coefficients(thetas[k]), slopes), count)
                value = value + slope * change(curves)
            return stored(value)

        log_terms, statistics, first = rows.log_weights, rows.statistics, 0
        for number, (part, width, height) in enumerate(self.joint.parts):
            values = [predictor(k) for k in range(first, first + width)]
            barriers = shared.barriers[first : first + width]
            if number < len(self.errors):
                mu, log_sd = values
                if isinstance(part, WithOffsets):
                    mu, log_sd = mu + statistics[1], log_sd + statistics[2]
                errors, measured = self.errors[number], rows.measurements[number]
                of_theta = shared.parameters[number]
                parameters = None if of_theta is None else of_theta(next(of_scales))
                log_density, mean, sd = errors.updated(parameters, measured, mu, jnp.exp(log_sd))
                true_scores.append(
                    stored(to_nodes(mean, count) + to_nodes(sd, count) * rows.nodes[number])
                )
                reliable = -jnp.log(1 + jnp.exp(-2 * log_sd - shared.log_precisions[number]))
                log_density += barriers[1] * reliable + barriers[0] * errors.log_sds(parameters)
                log_density = to_nodes(log_density, count) + errors.remainder(
                    parameters, measured, true_scores[-1]
                )
            else:
                log_density = _over_nodes(part, values, statistics[:height])
                log_density += sum(barriers[k] * values[k] for k in range(width))
                log_density = jnp.where(statistics[height] > 0, log_density, 0)
            log_terms = log_terms + to_nodes(log_density, count)
            statistics, first = statistics[height + 1 :], first + width
        return log_terms, true_scores

    def gain(self, eta: Sequence[Array], theta: Array, rows: Rows, shared: Shared) -> Array:
        """The rows' log-likelihood, less that at the centre."""
        values = log_sum(self.at_nodes(eta, theta, rows, shared)[0])
        return total(values - rows.at_centre, rows.weights)

    def gain_and_score(self, arrays: Arrays, theta: Array) -> tuple[Array, Array]:
        """The gain and its gradient, with any random effects held fixed."""

        def gain(theta: Array, rows: Rows) -> Array:
            return self.gain(predictors(rows, theta), theta, rows, arrays.shared)

        of_rows = functools.partial(jax.value_and_grad(gain), theta)
        return sum_over_rows(of_rows, arrays.rows, copied=True)


def predictors(rows: Rows, theta: Array) -> list[Array]:
    """At the recorded scores."""
    eta = linear_predictors(rows.designs, theta)
    return eta if rows.offsets is None else list(map(jnp.add, eta, rows.offsets))


def _over_nodes(part: Any, eta: list[Array], statistics: Array) -> Array:
    """A family's likelihood takes a vector for each predictor, so it is mapped over the nodes."""
    if all(values.ndim == 1 for values in eta):
        return part(eta, statistics)
    count = max(len(values) for values in eta if values.ndim > 1)
    return jax.vmap(part, (0, None))([to_nodes(values, count) for values in eta], statistics)
