"""A block's penalised maximum and its curvature there, by damped Newton steps in float64."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from zoib_jax._families.base import RowLikelihood
from zoib_jax._inference.problem import Padded, linear_predictors

_MOST_STEPS = 300
_NUDGE = 1e-6


class Expansion(NamedTuple):
    """The penalised loss, its gradient and its Hessian."""

    value: Array
    gradient: Array
    curvature: Array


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


def row_expansion(
    log_likelihood: RowLikelihood, data: Padded, eta: Array
) -> tuple[Array, Array, Array]:
    """Each row's log-likelihood, its weighted slopes[predictor, row], and how fast those fall,
    [predictor, predictor, row].

    Rows are independent, so nudging a linear predictor gives every row's second derivative at
    once. That compiles far faster than differentiating twice, and only steers the search.
    """

    def rows_and_slopes(eta: Array) -> tuple[Array, Array]:
        rows, pull_back = jax.vjp(lambda eta: log_likelihood(list(eta), data.statistics), eta)
        used = data.weights > 0
        return jnp.where(used, rows, 0), jnp.where(used, pull_back(data.weights)[0], 0)

    nudges = _NUDGE * np.eye(len(eta) + 1, len(eta), k=-1)
    rows, nudged = jax.vmap(rows_and_slopes)(eta + nudges[..., None])
    return rows[0], nudged[0], (nudged[0] - nudged[1:]) / _NUDGE


def expansion(
    log_likelihood: RowLikelihood, data: Padded, precision: Array, theta: Array
) -> tuple[Expansion, Array, Array]:
    """The expansion at θ, each row's log-likelihood there, and its weighted slopes."""
    eta = jnp.stack(linear_predictors(data.designs, theta))
    rows, slopes, bends = row_expansion(log_likelihood, data, eta)
    gradient = jnp.concatenate([x @ slope for x, slope in zip(data.designs, slopes, strict=True)])
    hessian = jnp.block(
        [
            [(left * bend[k]) @ right.T for k, right in enumerate(data.designs)]
            for left, bend in zip(data.designs, bends, strict=True)
        ]
    )
    penalised = Expansion(
        precision * (theta @ theta) / 2 - rows @ data.weights,
        precision * theta - gradient,
        hessian + precision * jnp.eye(len(theta)),
    )
    return penalised, rows, slopes


def _newton_step(matrix: Any, gradient: Any, xp: ModuleType) -> Any:
    """An indefinite matrix gives a NaN step, which is rejected and so raises the damping."""
    linalg = jax.scipy.linalg if xp is jnp else scipy.linalg
    try:
        factor = linalg.cho_factor(matrix, check_finite=False)
    except np.linalg.LinAlgError:
        return gradient * np.nan
    return -linalg.cho_solve(factor, gradient, check_finite=False)


def _begin(start: Any, xp: ModuleType) -> _Search:
    zero, scalars = xp.zeros_like(start), map(xp.array, (0.1, False, 0))
    return _Search(start, xp.array(np.inf), zero, xp.eye(len(start)), zero, *scalars)


def _goes_on(search: _Search) -> Array:
    return ~search.converged & (search.steps < _MOST_STEPS)


def _improve(
    expand: Callable[[Any], Expansion], weight: Any, xp: ModuleType, search: _Search
) -> _Search:
    trial = search.theta + search.step
    value, gradient, curvature = expand(trial)
    slack = 1e-12 * xp.abs(value)
    better = (value <= search.value + slack) & xp.isfinite(value + curvature.sum())
    theta, value, gradient, curvature = jax.tree.map(
        lambda new, old: xp.where(better, new, old),
        (trial, value, gradient, curvature),
        tuple(search[:4]),
    )
    damping = xp.where(better, search.damping / 10, xp.maximum(search.damping * 10, 1e-4))
    step = _newton_step(curvature + damping * weight * xp.eye(len(theta)), gradient, xp)
    converged = (-(gradient @ step) < 1e-10) & (damping < 1e-6)
    return _Search(theta, value, gradient, curvature, step, damping, converged, search.steps + 1)


def find_mode(log_likelihood: RowLikelihood, data: Padded, precision: Array, start: Array) -> Mode:
    """Maximise the weighted log-likelihood minus precision·|θ|²/2, inside a JAX program."""
    improve = functools.partial(
        _improve,
        lambda x: expansion(log_likelihood, data, precision, x)[0],
        data.weights.sum(),
        jnp,
    )
    found = jax.lax.while_loop(_goes_on, improve, _begin(start, jnp))
    return Mode(found.theta, found.curvature, found.converged)


def find_mode_from_host(
    expand: Callable[[np.ndarray], Expansion], weight: float, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mode and its curvature by the same search in NumPy, which spares compiling the loop."""
    search = _begin(start, np)
    with np.errstate(all="ignore"):  # a trial that overflows is rejected
        while _goes_on(search):
            search = _improve(lambda x: jax.device_get(expand(x)), weight, np, search)
    return np.asarray(search.theta), np.asarray(search.curvature)
