"""A block's penalised maximum and its curvature there, by damped Newton steps in float64."""

import functools
import itertools
from collections.abc import Callable, Sequence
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
_LAST_STEP = 1e-5  # its squared length, in standard errors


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


def _product_numbers(height: int, width: int, symmetric: bool) -> np.ndarray:
    numbers = np.arange(height * width).reshape(height, width)
    distinct = np.minimum(numbers, numbers.T) if symmetric else numbers
    return np.unique(distinct, return_inverse=True)[1].reshape(height, width)


def column_products(designs: Sequence[np.ndarray]) -> dict[tuple[int, int], np.ndarray]:
    """For `expansion`, whose curvatures under many weightings are then one matrix product."""
    found = {}
    for (i, left), (j, right) in itertools.combinations_with_replacement(enumerate(designs), 2):
        first = np.unique(_product_numbers(len(left), len(right), i == j), return_index=True)[1]
        found[i, j] = left[first // len(right)] * right[first % len(right)]
    return found


def expansion(
    log_likelihood: RowLikelihood,
    data: Padded,
    precision: Array,
    theta: Array,
    products: Any = None,
) -> tuple[Expansion, Array, Array]:
    """The expansion at θ, each row's log-likelihood there, and its weighted slopes."""
    eta = jnp.stack(linear_predictors(data.designs, theta))
    rows, slopes, bends = row_expansion(log_likelihood, data, eta)
    gradient = jnp.concatenate([x @ slope for x, slope in zip(data.designs, slopes, strict=True)])
    blocks: dict[tuple[int, int], Array] = {}
    for (i, left), (j, right) in itertools.combinations_with_replacement(
        enumerate(data.designs), 2
    ):
        if products is None:
            blocks[i, j] = (left * bends[i, j]) @ right.T
        else:
            blocks[i, j] = (products[i, j] @ bends[i, j])[
                _product_numbers(len(left), len(right), i == j)
            ]
        blocks.setdefault((j, i), blocks[i, j].T)
    hessian = jnp.block([[blocks[i, j] for j in range(len(eta))] for i in range(len(eta))])
    penalised = Expansion(
        precision * (theta @ theta) / 2 - rows @ data.weights,
        precision * theta - gradient,
        hessian + precision * jnp.eye(len(theta)),
    )
    return penalised, rows, slopes


def _newton_step(matrix: Any, gradient: Any, xp: ModuleType) -> Any:
    """An indefinite matrix gives a NaN step, which is rejected and so raises the damping."""
    if xp is jnp:
        return -_eliminate(matrix, gradient)
    try:
        factor = scipy.linalg.cho_factor(matrix, check_finite=False)
    except np.linalg.LinAlgError:
        return gradient * np.nan
    return -scipy.linalg.cho_solve(factor, gradient, check_finite=False)


def _eliminate(matrix: Array, vector: Array) -> Array:
    """Gauss and Jordan's solution. JAX's batched LAPACK calls deadlock when threads run them at
    once."""

    def clear(k: Array, rows: Array) -> Array:
        pivot = rows[k] / jnp.where(rows[k, k] > 0, rows[k, k], jnp.nan)
        factors = rows[:, k] - (jnp.arange(len(rows)) == k)
        return rows - factors[:, None] * pivot

    return jax.lax.fori_loop(0, len(vector), clear, jnp.column_stack([matrix, vector]))[:, -1]


def _begin(start: Any, damping: Any, xp: ModuleType) -> _Search:
    zero, scalars = xp.zeros_like(start), map(xp.array, (damping, False, 0))
    return _Search(start, xp.array(np.inf), zero, xp.eye(len(start)), zero, *scalars)


def _goes_on(search: _Search) -> Array:
    return ~search.converged & (search.steps < _MOST_STEPS)


def _improve(
    expand: Callable[[Any], Expansion],
    weight: Any,
    tolerance: float,
    xp: ModuleType,
    search: _Search,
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
    converged = (-(gradient @ step) < tolerance) & (damping < 1e-6)
    return _Search(theta, value, gradient, curvature, step, damping, converged, search.steps + 1)


def find_mode(
    log_likelihood: RowLikelihood, data: Padded, products: Any, precision: Array, start: Array
) -> Mode:
    """Maximise the weighted log-likelihood minus precision·|θ|²/2, inside a JAX program.

    It starts near the maximum, so without damping. Its last step is taken unchecked, since that
    squares an error that is already small.
    """
    improve = functools.partial(
        _improve,
        lambda x: expansion(log_likelihood, data, precision, x, products)[0],
        data.weights.sum(),
        _LAST_STEP,
        jnp,
    )
    found = jax.lax.while_loop(_goes_on, improve, _begin(start, 0.0, jnp))
    return Mode(found.theta + found.step, found.curvature, found.converged)


def find_mode_from_host(
    expand: Callable[[np.ndarray], Expansion], weight: float, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mode and its curvature by the same search in NumPy, which spares compiling the loop."""
    search = _begin(start, 0.1, np)
    with np.errstate(all="ignore"):  # a trial that overflows is rejected
        while _goes_on(search):
            search = _improve(lambda x: jax.device_get(expand(x)), weight, 1e-10, np, search)
    return np.asarray(search.theta), np.asarray(search.curvature)
