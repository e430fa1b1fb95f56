"""The inverse CDF of a gamma with mean 1: by table, or straight from TFP.

With shape k and s = k^-½, the standardised quantile w = log F⁻¹(u) / s tends to Φ⁻¹(u) as s → 0.
The table holds w on the beta table's coordinates of spread and rank. Cells that miss the tolerance
hold NaN.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from scipy import special

from zoib_jax._beta import cubics
from zoib_jax._beta.float64 import in_float64
from zoib_jax._beta.inverse import import_tfp

TOLERANCE = 2e-5  # relative

_LAST_RANK = 17.0  # the logit of u; float32 has no rank further out
_BOX = cubics.Box(low=(0.0, -4.0625), high=(0.625, 4.0625), cells=(40, 96))
_NEGLIGIBLE = 1e-6  # of the mean; smaller quantiles may have ten times the error
_NEARLY_NORMAL = 2e4  # from this shape TFP is slow, and Wilson and Hilferty are good to 1e-7


def _solve(log_shape: Array, u: Array) -> Array:
    shape = jnp.exp(jnp.clip(log_shape, -60, 60))
    narrow = shape > _NEARLY_NORMAL
    cube_root = 1 - 1 / (9 * shape) + ndtri(u) / (3 * jnp.sqrt(shape))
    solved = import_tfp("jax").igammainv(jnp.where(narrow, 1.0, shape), u) / shape
    # TFP gives NaN where the quantile underflows.
    solved = jnp.where(jnp.isnan(solved), 0 * (shape + u), solved)
    return jnp.where(narrow, jnp.maximum(cube_root, 0) ** 3, solved)


def gamma_icdf(log_shape: Array, u: Array) -> Array:
    """The u-quantile, solved in float64 and returned in the inputs' type."""
    return in_float64(_solve, log_shape, u)


def look_up(coefficients: Array, log_shape: Array, u: Array) -> Array:
    """The u-quantile, or NaN where the table does not hold it."""
    spread = jnp.exp(-log_shape / 2)
    rank = jnp.clip(jnp.log(u / (1 - u)), -_LAST_RANK, _LAST_RANK)
    point = (cubics.spread_coordinate(spread), cubics.rank_coordinate(rank))
    w, offsets = _BOX.look_up(coefficients, point)
    return jnp.where(offsets[0] <= 0.5, jnp.exp(spread * w), jnp.nan)


_fill_gaps = cubics.gap_filler(_solve)


def look_up_or_solve(coefficients: Array, log_shape: Array, u: Array) -> Array:
    """`look_up`, with TFP solving for just the values that the table does not hold."""
    return _fill_gaps(look_up(coefficients, log_shape, u), log_shape, u)


def _standardised_quantiles(offset: np.ndarray) -> np.ndarray:
    y, z = _BOX.grid(offset)
    spread = np.maximum(cubics.spread_at(y), 1e-5)
    shape, rank = spread**-2, cubics.logit_rank_at(z)
    quantile = special.gammaincinv(shape, special.expit(rank))
    return np.log(quantile / shape) / spread


@functools.cache
def table() -> np.ndarray:
    """Coefficients[cell, power], built once a process."""
    cells = _BOX.cubics(_standardised_quantiles)
    for corner in _BOX.corners:
        spread = cubics.spread_at(_BOX.grid(corner)[0])
        exact = _standardised_quantiles(corner)
        error = spread * np.abs(cells @ _BOX.monomials(corner) - exact)
        allowed = np.where(np.exp(spread * exact) < _NEGLIGIBLE, 10 * TOLERANCE, TOLERANCE)
        cells[~(error <= allowed)] = np.nan
    return cells.reshape(-1, len(_BOX.powers)).astype(np.float32)
