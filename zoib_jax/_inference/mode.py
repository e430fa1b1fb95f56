"""A block's penalised maximum and its Hessian there, by damped Newton steps in float64."""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from zoib_jax._families.base import RowLikelihood
from zoib_jax._inference.block_data import Padded, linear_predictors
from zoib_jax._inference.expansion import Expansion
from zoib_jax._inference.priors import Normal

MOST_STEPS = 300
_MOST_ROUGH_STEPS = 25
_CHEAP_STEPS = 20
_UNDAMPED = 1e-6
_LAST_STEP = 1e-5  # its squared length, in standard errors


class Mode(NamedTuple):
    theta: Array
    hessian: Array
    converged: Array


class _Search(NamedTuple):
    theta: Array
    value: Array
    gradient: Array
    hessian: Array
    step: Array
    damping: Array
    converged: Array
    steps: Array


def _newton_step(matrix: Any, gradient: Any, xp: ModuleType) -> Any:
    """An indefinite matrix gives a NaN step, which is rejected and so raises the damping."""
    if xp is jnp:
        return -_eliminate(matrix, gradient)
    try:
        cholesky = scipy.linalg.cho_factor(matrix, check_finite=False)
    except np.linalg.LinAlgError:
        return gradient * np.nan
    return -scipy.linalg.cho_solve(cholesky, gradient, check_finite=False)


def _eliminate(matrix: Array, vector: Array) -> Array:
    """Solve by Gauss-Jordan elimination, since JAX's LAPACK calls can deadlock on threads."""

    def cross(rows: Array, k: Any) -> tuple[Array, Array, Array]:
        """Row and column k are copied out, so that the next step can overwrite the system."""
        return rows, rows[k] / jnp.where(rows[k, k] > 0, rows[k, k], jnp.nan), rows[:, k]

    def clear(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, pivot, column = state
        return cross(rows - (column - (jnp.arange(len(rows)) == k))[:, None] * pivot, k + 1)

    system = jnp.column_stack([matrix, vector])
    return jax.lax.fori_loop(0, len(vector), clear, cross(system, 0))[0][:, -1]


def _begin(start: Any, damping: Any, xp: ModuleType) -> _Search:
    zero = xp.zeros_like(start)
    scalars = map(xp.array, (damping, False, 0))
    return _Search(start, xp.array(np.inf), zero, xp.eye(len(start)), zero, *scalars)


def _goes_on(search: _Search, most_steps: Any = MOST_STEPS) -> Array:
    return ~search.converged & (search.steps < most_steps)


def _improve(
    expand: Callable[[Any], Expansion],
    weight: Any,
    tolerance: float,
    xp: ModuleType,
    search: _Search,
) -> _Search:
    trial = search.theta + search.step
    value, gradient, hessian = expand(trial)
    slack = 1e-12 * xp.abs(value)
    better = (value <= search.value + slack) & xp.isfinite(value + hessian.sum())
    theta, value, gradient, hessian = jax.tree.map(
        lambda new, old: xp.where(better, new, old),
        (trial, value, gradient, hessian),
        (search.theta, search.value, search.gradient, search.hessian),
    )
    damping = xp.where(better, search.damping / 10, xp.maximum(search.damping * 10, 1e-4))
    step = _newton_step(hessian + damping * weight * xp.eye(len(theta)), gradient, xp)
    converged = (-(gradient @ step) < tolerance) & (damping < _UNDAMPED)
    return _Search(theta, value, gradient, hessian, step, damping, converged, search.steps + 1)


def approach_modes(
    log_likelihood: RowLikelihood,
    data: Padded,
    prior: Normal,
    weights: Array,
    start: Array,
    covariance: Array,
) -> Array:
    """Points near the mode under each of weights[problem, row], by BFGS steps in float32.

    All start from one estimate and its inverse Hessian. A step needs only a gradient, at a small
    part of the cost of Newton's, of which one or two are then left to take.
    """

    def narrow(x: Array) -> Array:
        return x.astype(jnp.float32) if x.dtype == jnp.float64 else x

    data, prior, weights, origin, covariance = jax.tree.map(
        narrow, (data, prior, weights, start, covariance)
    )

    def loss(theta: Array, row_weights: Array) -> tuple[Array, Array]:
        eta = linear_predictors(data.designs, theta)
        rows, pull_back = jax.vjp(lambda eta: log_likelihood(eta, data.statistics), eta)
        rows, gradients = jax.tree.map(
            lambda x: jnp.where(row_weights > 0, x, 0), (rows, pull_back(row_weights)[0])
        )
        score = jnp.concatenate(list(map(jnp.matmul, data.designs, gradients)))
        return prior.penalty(theta) - rows @ row_weights, prior.gradient(theta) - score

    def approach(row_weights: Array) -> Array:
        def step(_: Array, state: Any) -> Any:
            theta, value, gradient, inverse, length = state
            move = -length * inverse @ gradient
            new_value, new_gradient = loss(theta + move, row_weights)
            change = new_gradient - gradient
            secant, image = move @ change, inverse @ change
            half = jnp.outer((1 + change @ image / secant) / 2 * move - image, move / secant)
            better = (new_value < value + 1e-6 * jnp.abs(value)) & jnp.isfinite(new_value + secant)
            moved = (theta + move, new_value, new_gradient)
            return (
                *jax.tree.map(functools.partial(jnp.where, better), moved, state[:3]),
                jnp.where(better & (secant > 1e-9), inverse + half + half.T, inverse),
                jnp.where(better, 1, length / 3),
            )

        first = (origin, np.float32(np.inf), 0 * origin, covariance, np.float32(1))
        return jax.lax.fori_loop(0, _CHEAP_STEPS, step, first)[0]

    with jax.default_matmul_precision("highest"):
        return start + (jax.vmap(approach)(weights) - origin)


def find_modes(
    expand: Callable[[Array, Array], Expansion],
    weights: Array,
    count: Array,
    starts: Array,
    most_steps: Array,
    lanes: int,
) -> Mode:
    """Minimise `expand(θ, weights[problem])` for the first `count` problems.

    So many `lanes` search in lockstep, and one that ends takes the next problem, so that none waits
    for the slowest. Searches start near their minimum, so without damping. The last step is taken
    unchecked, since that squares an error that is already small.
    """
    size = starts.shape[1]
    fresh = _begin(jnp.zeros(size), 0.0, jnp)

    @jax.vmap
    def advance(search: _Search, row_weights: Array, start: Array) -> tuple[_Search, Mode, Array]:
        search = search._replace(theta=jnp.where(search.steps == 0, start, search.theta))
        search = _improve(
            lambda x: expand(x, row_weights), row_weights.sum(), _LAST_STEP, jnp, search
        )
        ended = ~_goes_on(search, most_steps)
        following = jax.tree.map(functools.partial(jnp.where, ended), fresh, search)
        mode = Mode(search.theta + search.step, search.hessian, search.converged)
        return following, mode, ended

    def turn(state: tuple[_Search, Array, Mode]) -> tuple[_Search, Array, Mode]:
        searches, problems, results = state
        which = jnp.minimum(problems, count - 1)
        searches, modes, ended = advance(searches, weights[which], starts[which])
        results = jax.tree.map(
            lambda old, new: old.at[problems].set(new, mode="drop"), results, modes
        )
        return searches, jnp.where(ended, problems.max() + ended.cumsum(), problems), results

    searches = jax.tree.map(lambda x: jnp.broadcast_to(x, (lanes, *x.shape)), fresh)
    shape = (len(weights), size)
    nothing = Mode(jnp.zeros(shape), jnp.zeros((*shape, size)), jnp.zeros(len(weights), bool))
    first = (searches, jnp.arange(lanes), nothing)
    return jax.lax.while_loop(lambda state: state[1].min() < count, turn, first)[2]


def find_mode_from_host(
    expand: Callable[[np.ndarray], Expansion],
    weight: float,
    start: np.ndarray,
    tolerance: float = 1e-10,
    damping: float = 0.1,
    is_last: Callable[[np.ndarray, float], bool] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The mode and its Hessian by the same search in NumPy, which spares compiling the loop.

    A rough search ends early, with an unchecked step for which `is_last(step, squared length)`.
    It starts near the mode and is repeated for each of many data sets, so it gets few steps: it
    would spend all that it has where a likelihood has a kink, or an SD goes to 0.
    """
    search = _begin(start, damping, np)
    with np.errstate(all="ignore"):  # a trial that overflows is rejected
        while _goes_on(search, _MOST_ROUGH_STEPS if is_last else MOST_STEPS):
            search = _improve(expand, weight, tolerance, np, search)
            step = np.asarray(search.step)
            length = -float(search.gradient @ step)
            if is_last and search.damping < _UNDAMPED and is_last(step, length):
                return np.asarray(search.theta) + step, np.asarray(search.hessian)
    return np.asarray(search.theta), np.asarray(search.hessian)


def is_short(designs: Sequence[Any], step: np.ndarray, length: float) -> bool:
    """Whether a likelihood is close to quadratic along a step, for designs[column, row].

    A standard error for each coefficient is not far, unless it moves some rows a long way.
    """
    parts = np.split(step, np.cumsum(list(map(len, designs)))[:-1])
    pairs = zip(parts, designs, strict=True)
    moves = (np.abs(np.einsum("c,cr->r", part, x)).max() for part, x in pairs)
    return length < 1 or (length < len(step) and all(move < 1 for move in moves))
