"""A block's penalised maximum and its curvature there, by damped Newton steps in float64."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._families.base import RowLikelihood
from zoib_jax._inference.problem import Padded, linear_predictors

_MOST_STEPS = 300
_NUDGE = 1e-6


class Mode(NamedTuple):
    theta: Array
    curvature: Array
    converged: Array


class _Search(NamedTuple):
    theta: Array
    value: Array
    gradient: Array
    curvature: Array
    step: Array
    damping: Array
    converged: Array
    steps: Array


def _expansion(
    log_likelihood: RowLikelihood, data: Padded, precision: Array, theta: Array
) -> tuple[Array, Array, Array]:
    """The penalised loss, its gradient and its Hessian.

    Rows are independent, so nudging a linear predictor gives every row's second derivative at
    once. That compiles far faster than differentiating twice, and only steers the search.
    """

    def rows_and_slopes(eta: Array) -> tuple[Array, Array]:
        rows, pull_back = jax.vjp(lambda eta: log_likelihood(list(eta), data.statistics), eta)
        used = data.weights > 0
        return jnp.where(used, rows, 0), jnp.where(used, pull_back(-data.weights)[0], 0)

    eta = jnp.stack(linear_predictors(data.designs, theta))
    nudges = _NUDGE * np.eye(len(eta) + 1, len(eta), k=-1)
    rows, nudged = jax.vmap(rows_and_slopes)(eta + nudges[..., None])
    value, slopes, bends = -rows[0] @ data.weights, nudged[0], (nudged[1:] - nudged[0]) / _NUDGE
    gradient = jnp.concatenate([x @ slope for x, slope in zip(data.designs, slopes, strict=True)])
    hessian = jnp.block(
        [
            [(left * bend[k]) @ right.T for k, right in enumerate(data.designs)]
            for left, bend in zip(data.designs, bends, strict=True)
        ]
    )
    return (
        value + precision * (theta @ theta) / 2,
        gradient + precision * theta,
        hessian + precision * jnp.eye(len(theta)),
    )


def find_mode(log_likelihood: RowLikelihood, data: Padded, precision: Array, start: Array) -> Mode:
    """Maximise the weighted log-likelihood minus precision·|θ|²/2."""
    identity = jnp.eye(len(start))

    def improve(search: _Search) -> _Search:
        trial = search.theta + search.step
        value, gradient, curvature = _expansion(log_likelihood, data, precision, trial)
        slack = 1e-12 * jnp.abs(value)
        better = (value <= search.value + slack) & jnp.isfinite(value + curvature.sum())
        theta, value, gradient, curvature = jax.tree.map(
            lambda new, old: jnp.where(better, new, old),
            (trial, value, gradient, curvature),
            tuple(search[:4]),
        )
        damping = jnp.where(better, search.damping / 10, jnp.maximum(search.damping * 10, 1e-4))
        # An indefinite matrix gives a NaN step, which is rejected and so raises the damping.
        factor = jax.scipy.linalg.cho_factor(curvature + damping * data.weights.sum() * identity)
        step = -jax.scipy.linalg.cho_solve(factor, gradient)
        converged = (-(gradient @ step) < 1e-10) & (damping < 1e-6)
        return _Search(
            theta, value, gradient, curvature, step, damping, converged, search.steps + 1
        )

    zero = jnp.zeros_like(start)
    first = _Search(
        start,
        jnp.array(jnp.inf),
        zero,
        identity,
        zero,
        jnp.array(0.1),
        jnp.array(False),
        jnp.array(0),
    )
    found = jax.lax.while_loop(lambda s: ~s.converged & (s.steps < _MOST_STEPS), improve, first)
    return Mode(found.theta, found.curvature, found.converged)
