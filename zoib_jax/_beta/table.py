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
import threading

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import betainc, expit, logit

from zoib_jax._base.programs.disk import once
from zoib_jax._beta import cubics
from zoib_jax._beta.inverse import solve

TOLERANCE = 3e-5

_LAST_RANK = 12.5  # u = 4e-6; TFP is not reliable much further out
_BOX = cubics.Box(low=(0.0, 0.0, -3.55), high=(1.0, 0.625, 3.55), cells=(16, 32, 80))
_NODES = (18, 22, 56)
_CHECKS = 6144

_build_lock = threading.Lock()


def table() -> np.ndarray:
    """Coefficients[cell, power]."""
    with _build_lock:
        return _build()


def look_up(coefficients: Array, logit_mu: Array, log_phi: Array, u: Array) -> Array:
    """The u-quantile of the beta, or NaN where the table does not hold it."""
    side = jnp.where(logit_mu > 0, -1.0, 1.0).astype(u.dtype)
    root_odds = jnp.exp(-jnp.abs(logit_mu) / 2)
    spread = (1 + root_odds**2) * jnp.exp((jnp.abs(logit_mu) - log_phi) / 2)
    rank = jnp.clip(side * jnp.log(u / (1 - u)), -_LAST_RANK, _LAST_RANK)
    point = (root_odds, cubics.spread_coordinate(spread), cubics.rank_coordinate(rank))
    w, offsets = _BOX.look_up(coefficients, point)
    return jnp.where(offsets[1] <= 0.5, jax.nn.sigmoid(logit_mu + side * spread * w), jnp.nan)


@cubics.gap_filler
def _fill_gaps(logit_mu: Array, log_phi: Array, u: Array) -> Array:
    a, b = (jnp.exp(log_phi) * jax.nn.sigmoid(sign * logit_mu) for sign in (1, -1))
    return solve(a, b, u)


def look_up_or_solve(coefficients: Array, logit_mu: Array, log_phi: Array, u: Array) -> Array:
    """`look_up`, with TFP solving for just the values that the table does not hold."""
    return _fill_gaps(look_up(coefficients, logit_mu, log_phi, u), logit_mu, log_phi, u)


def _logit_quantiles(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """TFP's logit F⁻¹ at points of the box."""
    x, y, z = np.broadcast_arrays(x, y, z)
    mu = x**2 / (1 + x**2)
    variance = cubics.spread_at(y) ** 2
    a, b = 1 / (variance * (1 - mu)), 1 / (variance * mu)
    rank = cubics.logit_rank_at(z)
    # Solve for the smaller of the quantile and its complement, which keeps its digits.
    upper = expit(rank) > betainc(a, b, 0.5)
    problems = np.where(upper, [b, a, expit(-rank)], [a, b, expit(rank)])
    # On NumPy, TFP has finished before its JAX version would have compiled.
    with np.errstate(all="ignore"):  # it also evaluates the branches that it discards
        smaller = solve(problems[0], problems[1], problems[2], np)
    return np.where(upper, -1, 1) * logit(np.clip(smaller, 1e-300, None))


def _quantile(x: np.ndarray, y: np.ndarray, w: np.ndarray) -> np.ndarray:
    return expit(2 * np.log(np.maximum(x, 1e-9)) + cubics.spread_at(y) * w)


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
    """Lagrange interpolation from the nodes to `_BOX.grid(offset)`."""
    for nodes, cells, shift in zip(_NODES, _BOX.cells, offset, strict=True):
        coarse = np.tensordot(coarse, _lagrange_weights(nodes, cells, shift, order), (0, 0))
    return coarse


@once
def _build() -> np.ndarray:
    x, y, z = _BOX._replace(cells=_NODES).grid(np.zeros(3))
    coarse = (_logit_quantiles(x, y, z) - 2 * np.log(x)) / cubics.spread_at(y)

    cells = _BOX.cubics(functools.partial(_interpolate, coarse))

    # A lower order shows where nodes are too sparse.
    for corner in _BOX.corners:
        x, y, _ = _BOX.grid(corner)
        stored = cells @ _BOX.monomials(corner)
        smooth = _interpolate(coarse, corner, order=6)
        cells[np.abs(_quantile(x, y, stored) - _quantile(x, y, smooth)) > TOLERANCE] = np.nan

    _void_where_tfp_disagrees(cells)
    return cells.reshape(-1, len(_BOX.powers)).astype(np.float32)


def _void_where_tfp_disagrees(cells: np.ndarray) -> None:
    """Check against TFP off the grid. A failure voids its neighbours, and all wider spreads."""
    # Most points go where the table is weakest: extreme means, wide spreads, upper tails.
    shares = np.random.default_rng(0).uniform(0.02, 1, (_CHECKS, 3)) ** [2, 0.5, 0.5]
    position = shares * _BOX.cells
    index = position.astype(int)
    x, y, z = (_BOX.low + np.subtract(_BOX.high, _BOX.low) * shares).T
    w = (cells[tuple(index.T)] * _BOX.monomials(position - index - 0.5)).sum(-1)
    failed = np.abs(_quantile(x, y, w) - expit(_logit_quantiles(x, y, z))) > TOLERANCE
    for i, j, k in index[failed]:
        cells[max(i - 1, 0) : i + 2, max(j - 2, 0) :, max(k - 8, 0) : k + 9] = np.nan
