"""A table of the beta inverse CDF, built by TFP and checked against it.

Write s = (1/a + 1/b)^½ for the spread of logit X. The standardised quantile

    w = (logit F⁻¹(u) - logit μ) / s

tends to Φ⁻¹(u) as s → 0 and stays smooth as μ → 0 or 1. So one bounded box holds every beta but
the sharply U-shaped ones, and one table serves all fits. Its coordinates are

    x = (μ / (1 - μ))^½ for μ ≤ ½ (the other half follows by symmetry),
    y = s / (s + 3),
    z = t / (18 + t²)^¼ with t = logit u, a cheap stand-in for the normal score.

TFP gives w on a coarse grid. Each cell of a finer grid stores a cubic, so a look-up reads adjacent
numbers. Cells that miss the tolerance hold NaN, and their values go to TFP directly.
"""

import functools
import itertools
import threading
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import betainc, expit, logit

from zoib_jax._beta.inverse import solve

TOLERANCE = 3e-5

_SPREAD_KNEE = 3.0
_RANK_KNEE = 18.0
_LAST_RANK = 12.5  # u = 4e-6; TFP is not reliable much further out
_LOW = np.array([0.0, 0.0, -3.55])
_HIGH = np.array([1.0, 0.625, 3.55])
_NODES = (18, 22, 56)
_CELLS = (16, 32, 80)
_CHECKS = 6144
_POWERS = [p for p in itertools.product(range(4), repeat=3) if sum(p) <= 3]

_build_lock = threading.Lock()


def table() -> np.ndarray:
    """Coefficients[cell, power], built once a process."""
    with _build_lock:
        return _build()


def look_up(coefficients: Array, logit_mu: Array, log_phi: Array, u: Array) -> Array:
    """The u-quantile of the beta, or NaN where the table does not hold it."""
    side = jnp.where(logit_mu > 0, -1.0, 1.0).astype(u.dtype)
    root_odds = jnp.exp(-jnp.abs(logit_mu) / 2)
    spread = (1 + root_odds**2) * jnp.exp((jnp.abs(logit_mu) - log_phi) / 2)
    rank = jnp.clip(side * jnp.log(u / (1 - u)), -_LAST_RANK, _LAST_RANK)
    score = rank / jnp.sqrt(jnp.sqrt(_RANK_KNEE + rank**2))
    point = (root_odds, spread / (spread + _SPREAD_KNEE), score)

    cell = jnp.int32(0)
    offsets = []
    for value, low, high, count in zip(point, _LOW.tolist(), _HIGH.tolist(), _CELLS, strict=True):
        position = (value - low) * (count / (high - low))
        index = jnp.clip(jnp.floor(position), 0, count - 1)
        cell = cell * count + index.astype(jnp.int32)
        offsets.append(position - index - 0.5)
    cell = jnp.clip(cell, 0, len(coefficients) - 1)
    # One gather a coefficient fuses with the arithmetic; a gather of whole rows does not.
    terms = {
        power: coefficients.at[cell, k].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for k, power in enumerate(_POWERS)
    }
    w = _polynomial(terms, offsets)
    return jnp.where(offsets[1] <= 0.5, jax.nn.sigmoid(logit_mu + side * spread * w), jnp.nan)


def _polynomial(terms: Mapping[tuple[int, ...], Array], point: Sequence[Array]) -> Array:
    """Horner's rule in several variables; `terms` maps exponents to coefficients."""
    if not point:
        return terms[()]
    parts = [
        _polynomial({key[1:]: c for key, c in terms.items() if key[0] == power}, point[1:])
        for power in range(max(terms)[0], -1, -1)
    ]
    return functools.reduce(lambda total, part: total * point[0] + part, parts)


def look_up_or_solve(coefficients: Array, logit_mu: Array, log_phi: Array, u: Array) -> Array:
    """`look_up`, with TFP solving for just the values that the table does not hold."""
    found = look_up(coefficients, logit_mu, log_phi, u)
    return _fill_gaps(*jnp.broadcast_arrays(found, logit_mu, log_phi, u))


@jax.custom_batching.custom_vmap
def _fill_gaps(found: Array, logit_mu: Array, log_phi: Array, u: Array) -> Array:
    batch = 128
    missing = jnp.isnan(found).ravel()
    (gaps,) = jnp.nonzero(missing, size=found.size + batch, fill_value=found.size)

    def fill(step: Array, values: Array) -> Array:
        where = jax.lax.dynamic_slice(gaps, (step * batch,), (batch,))
        eta, log_size, rank = (
            array.ravel().at[where].get(mode="fill", fill_value=0.5).astype(jnp.float64)
            for array in (logit_mu, log_phi, u)
        )
        a, b = (jnp.exp(log_size) * jax.nn.sigmoid(sign * eta) for sign in (1, -1))
        return values.at[where].set(solve(a, b, rank).astype(values.dtype), mode="drop")

    return jax.lax.fori_loop(0, -(-missing.sum() // batch), fill, found.ravel()).reshape(u.shape)


@_fill_gaps.def_vmap
def _fill_gaps_together(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    """Pool the gaps of a batch of draws; otherwise each would pay for the worst of them."""
    return _fill_gaps(*jnp.broadcast_arrays(*arrays)), True


def _logit_quantiles(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """TFP's logit F⁻¹ at points of the box."""
    x, y, z = np.broadcast_arrays(x, y, z)
    mu = x**2 / (1 + x**2)
    a, b = 1 / (_spread(y) ** 2 * (1 - mu)), 1 / (_spread(y) ** 2 * mu)
    rank = np.sign(z) * np.sqrt((z**4 + np.sqrt(z**8 + 4 * _RANK_KNEE * z**4)) / 2)
    # Solve for the smaller of the quantile and its complement, which keeps its digits.
    upper = expit(rank) > betainc(a, b, 0.5)
    problems = np.where(upper, [b, a, expit(-rank)], [a, b, expit(rank)])
    # On NumPy, TFP has finished before its JAX version would have compiled.
    with np.errstate(all="ignore"):  # it also evaluates the branches that it discards
        smaller = solve(problems[0], problems[1], problems[2], np)
    return np.where(upper, -1, 1) * logit(np.clip(smaller, 1e-300, None))


def _spread(y: np.ndarray) -> np.ndarray:
    return _SPREAD_KNEE * y / (1 - y)


def _quantile(x: np.ndarray, y: np.ndarray, w: np.ndarray) -> np.ndarray:
    return expit(2 * np.log(np.maximum(x, 1e-9)) + _spread(y) * w)


def _grid(counts: Sequence[int], offset: np.ndarray) -> tuple[np.ndarray, ...]:
    """Broadcastable coordinates of one point in every cell, `offset` from its centre."""
    return np.ix_(
        *(
            low + (high - low) * (np.arange(count) + 0.5 + shift) / count
            for low, high, count, shift in zip(_LOW, _HIGH, counts, offset, strict=True)
        )
    )


@functools.cache
def _lagrange_weights(nodes: int, cells: int, shift: float, order: int) -> np.ndarray:
    position = (np.arange(cells) + 0.5 + shift) / cells * nodes - 0.5
    first = np.clip(np.floor(position).astype(int) - order // 2 + 1, 0, nodes - order)
    matrix = np.zeros((nodes, cells))
    for j in range(order):
        factors = [(position - first - k) / (j - k) for k in range(order) if k != j]
        matrix[first + j, np.arange(cells)] = np.prod(factors, axis=0)
    return matrix


def _interpolate(coarse: np.ndarray, offset: np.ndarray, order: int = 8) -> np.ndarray:
    """Lagrange interpolation from the nodes to `_grid(_CELLS, offset)`."""
    for nodes, cells, shift in zip(_NODES, _CELLS, offset, strict=True):
        coarse = np.tensordot(coarse, _lagrange_weights(nodes, cells, shift, order), (0, 0))
    return coarse


def _monomials(offsets: np.ndarray) -> np.ndarray:
    return np.prod(offsets[..., None, :] ** np.array(_POWERS), axis=-1)


@functools.cache
def _build() -> np.ndarray:
    x, y, z = _grid(_NODES, np.zeros(3))
    coarse = (_logit_quantiles(x, y, z) - 2 * np.log(x)) / _spread(y)

    chebyshev = np.cos((np.arange(4) + 0.5) * np.pi / 4) / 2
    samples = np.array(list(itertools.product(chebyshev, repeat=3)))
    values = np.array([_interpolate(coarse, offset) for offset in samples])
    cells = np.tensordot(values, np.linalg.pinv(_monomials(samples)), (0, 1))

    # A cubic is worst at its cell's corners, and a lower order shows where nodes are too sparse.
    for corner in np.array(list(itertools.product([-0.5, 0.5], repeat=3))):
        x, y, _ = _grid(_CELLS, corner)
        stored = cells @ _monomials(corner)
        smooth = _interpolate(coarse, corner, order=6)
        cells[np.abs(_quantile(x, y, stored) - _quantile(x, y, smooth)) > TOLERANCE] = np.nan

    _void_where_tfp_disagrees(cells)
    return cells.reshape(-1, len(_POWERS)).astype(np.float32)


def _void_where_tfp_disagrees(cells: np.ndarray) -> None:
    """Check against TFP off the grid. A failure voids its neighbours, and all wider spreads."""
    # Most points go where the table is weakest: extreme means, wide spreads, upper tails.
    position = np.random.default_rng(0).uniform(0.02, 1, (_CHECKS, 3)) ** [2, 0.5, 0.5] * _CELLS
    index = position.astype(int)
    x, y, z = (_LOW + (_HIGH - _LOW) * position / _CELLS).T
    w = (cells[tuple(index.T)] * _monomials(position - index - 0.5)).sum(-1)
    failed = np.abs(_quantile(x, y, w) - expit(_logit_quantiles(x, y, z))) > TOLERANCE
    for i, j, k in index[failed]:
        cells[max(i - 1, 0) : i + 2, max(j - 2, 0) :, max(k - 8, 0) : k + 9] = np.nan
