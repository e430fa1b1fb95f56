"""The arrays that kernels work on, and the steps that all of them share.

Rows are cut into tiles of one size, so a kernel's memory depends on neither N nor K.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.compile import computed_once
from zoib_jax._base.random import uniform_pair
from zoib_jax._families.law import Law
from zoib_jax._gformula.curves import Curve
from zoib_jax._inference.bootstrap import resample_counts

TILE_ROWS = 2048
_CPU_PIECE = 600_000  # rows × replicates of each draw in a chunk


class Regressors(NamedTuple):
    """A design under both treatments: base + slope · curve(m), with m on the unit scale."""

    base: Any  # [arm, row, column]; once tiled, [tile, column, arm, row]
    slope: Any  # the same, for just the columns that depend on m
    selection: Any  # [curve, such a column, coefficient]
    curves: tuple[Curve, ...]


class Model(NamedTuple):
    """What a kernel is compiled for."""

    mediator: Law
    outcome: Law
    weighting: str  # "dirichlet", "resample" or "fixed"
    cluster_count: int = 0
    complete: bool = False  # solve for values that a family's table lacks, instead of giving NaN


class World(NamedTuple):
    """What all draws share."""

    mediator: dict[str, Regressors]
    outcome: dict[str, Regressors]
    weights: Any  # [tile, row]; zero for padding and for rows outside a subgroup
    units: Any  # [tile, row]: the number of the person or cluster, by which ω is drawn
    tables: tuple[Any, Any]  # the mediator's and the outcome's
    piece: Any = None  # the first tile and replicate of a call, and those after its last


class Draw(NamedTuple):
    """One posterior draw or resample. The driver maps kernels over a leading axis of these."""

    mediator: dict[str, Any]
    outcome: dict[str, Any]
    weights_key: Any
    resampled: Any  # False for the estimate from the original sample
    simulation_key: Any
    lambdas: Any = None


class Tile(NamedTuple):
    """One draw's linear predictors for one tile of rows."""

    rows: Array  # row numbers
    weights: Array  # these sum to 1 over all tiles
    mediator: dict[str, Array]  # [arm, row]
    outcome: dict[str, tuple[Array, Array]]  # base[arm, row], slopes[curve, arm, row]

    def average(self, values: Array) -> Array:
        """This tile's share of the weighted mean of values[..., row]."""
        # All draws share the vector of ones, so a chunk's sums are one vectorised product.
        return dot(values * self.weights, jnp.ones_like(self.weights))


def cut(values: np.ndarray, *, pad_with_zeros: bool = False) -> np.ndarray:
    """values[..., row] as [tile, ..., row]."""
    count = values.shape[-1]
    tiles = -(-count // TILE_ROWS)
    size = -(-count // (16 * tiles)) * 16
    padding = [(0, 0)] * (values.ndim - 1) + [(0, tiles * size - count)]
    padded = (
        np.pad(values, padding)
        if pad_with_zeros or not values.size
        else np.pad(values, padding, "edge")
    )
    return np.ascontiguousarray(np.moveaxis(padded.reshape(*values.shape[:-1], tiles, size), -2, 0))


def tiled(regressors: Regressors, dtype: Any) -> Regressors:
    base, slope, selection, curves = jax.tree.map(lambda x: x.astype(dtype), regressors)
    base, slope = (cut(np.moveaxis(values, -1, 0)) for values in (base, slope))
    return Regressors(base, slope, selection, curves)


def in_pieces(world: World, replicates: int, cost: float, on_cpu: bool) -> list[World]:
    """The work of a draw, cut so that progress shows and Ctrl-C is heard within a second.

    `cost` is that of one row and replicate, relative to the plain average effects.
    """
    tiles, rows = world.weights.shape
    room = max(int((_CPU_PIECE if on_cpu else 8 * _CPU_PIECE) / (rows * cost)), 1)
    steps = max(room // replicates, 1), min(room, replicates)
    return [
        world._replace(
            piece=np.array(
                [[t, min(t + steps[0], tiles)], [k, min(k + steps[1], replicates)]], np.int32
            )
        )
        for t in range(0, tiles, steps[0])
        for k in range(0, replicates, steps[1])
    ]


def dot(left: Array, right: Array) -> Array:
    """Contract adjacent axes, without the reduced precision that GPUs use by default."""
    return jnp.tensordot(left, right, 1, precision="highest")


def row_weights(model: Model, world: World, draw: Draw) -> Array:
    """ω[tile, row]: the draw's distribution of the covariates."""
    weights = world.weights
    if model.weighting == "dirichlet":
        u, _ = uniform_pair(draw.weights_key, 0, world.units)
        weights = weights * -jnp.log(u)
    elif model.weighting == "resample":
        counts = resample_counts(draw.weights_key, model.cluster_count)[world.units]
        weights = weights * jnp.where(draw.resampled, counts, 1)
    return weights / weights.sum(dtype=jnp.float64).astype(weights.dtype)


def sum_over_tiles(model: Model, world: World, draw: Draw, function: Callable[[Tile], Any]) -> Any:
    """Add up a tile's contributions, in float64."""
    weights = row_weights(model, world, draw)
    count, size = weights.shape

    @jax.jit  # traced once, for both the shapes and the loop
    def contribution(index: Array) -> Any:
        mediator = {k: dot(draw.mediator[k], x.base[index]) for k, x in world.mediator.items()}
        outcome = {
            k: (dot(beta, x.base[index]), dot(dot(x.selection, beta), x.slope[index]))
            for (k, x), beta in ((item, draw.outcome[item[0]]) for item in world.outcome.items())
        }
        rows = index * size + jnp.arange(size, dtype=jnp.int32)
        found = function(Tile(rows, weights[index], mediator, outcome))
        return jax.tree.map(lambda x: x.astype(jnp.float64), found)

    if count == 1:
        return contribution(jnp.int32(0))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(contribution, jnp.int32(0)))
    return jax.lax.fori_loop(
        world.piece[0, 0],
        world.piece[0, 1],
        lambda i, total: jax.tree.map(jnp.add, total, contribution(i)),
        zeros,
    )


def simulate_mediators(model: Model, world: World, eta: Mapping[str, Array], u: Array) -> Array:
    """M[arm, row], comonotone: both arms share each row's rank u."""
    return computed_once(model.mediator.icdf(eta, u, world.tables[0], model.complete))


def outcome_predictors(
    world: World, outcome: Mapping[str, tuple[Array, Array]], m: Array
) -> dict[str, Array]:
    """η[arm, mediator's arm, row] of every outcome parameter, given m[mediator's arm, row]."""
    eta = {}
    for name, (base, slopes) in outcome.items():
        value = jnp.broadcast_to(base[:, None], (2, len(m), base.shape[-1]))
        for slope, curve in zip(slopes, world.outcome[name].curves, strict=True):
            value = value + slope[:, None] * curve(m)
        eta[name] = value
    return eta


def outcome_summary(outcome: Law, eta: Mapping[str, Array], target: str) -> Array:
    """The outcome's conditional mean, or its chance of being at the "floor" or the "ceiling"."""
    if target == "mean":
        return outcome.mean(eta)
    return outcome.masses(eta)[0 if target == "floor" else -1]


def contrasts(cells: Array) -> Array:
    """δ(0), δ(1), ζ(0), ζ(1) and τ along the last axis, from Y[..., arm, mediator's arm]."""
    y00, y01, y10, y11 = (cells[..., a, b].astype(jnp.float64) for a in (0, 1) for b in (0, 1))
    return jnp.stack([y01 - y00, y11 - y10, y10 - y00, y11 - y01, y11 - y00], axis=-1)


def noise_weight(k: Any, K: Array) -> Array:
    """Replicate k's weight in a contrast of the even with the odd ones.

    The contrast has mean 0 and the variance of the replicates' mean. Unlike a variance it is
    linear, so it also gives the noise of any difference between results.
    """
    odd = (K // 2).astype(jnp.float64)
    even = K - odd
    return jnp.sqrt(even * odd) / K * jnp.where(k % 2 == 0, 1 / even, -1 / jnp.maximum(odd, 1))
