"""The arrays that kernels work on.

Rows are cut into tiles of one size, so a kernel's memory depends on neither N nor K.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.arrays import AnyArray
from zoib_jax._base.compile import widest
from zoib_jax._base.random import uniform_pair
from zoib_jax._base.sizes import VECTOR, padded_rows
from zoib_jax._gformula.mechanisms import Inputs, Mechanism, Regressors, State, Theta, dot
from zoib_jax._gformula.worlds import Schedule
from zoib_jax._inference.block_data import padded_to
from zoib_jax._inference.replication import ReplicateWeights, Replication

TILE_ROWS = 2048
_CPU_PIECE = 300_000  # rows × replicates of each draw in a call
_ROWS_A_UNIT = 4  # at least so many in a piece, for each unit that a resample draws


Weighting = Literal["dirichlet", "resample", "fixed"]


class Model(NamedTuple):
    """What a kernel is compiled for. It holds no data."""

    mechanisms: tuple[Mechanism, ...]  # of each variable, in causal order
    schedule: Schedule
    weighting: Weighting  # how each draw gets its ω: see `row_weights`
    new_groups: bool = False  # whether random effects are simulated, and not those of the sample
    apart: int = 0  # if not 0, each of so many units gets averages of its own
    complete: bool = False  # solve for values that a family's table lacks, instead of giving NaN


class Piece(NamedTuple):
    """The part of a draw's work that one call does. Each range excludes its end."""

    first_tile: AnyArray
    end_tile: AnyArray
    first_replicate: AnyArray
    end_replicate: AnyArray


class Shared(NamedTuple):
    """The arrays that all draws share."""

    inputs: tuple[Inputs, ...]  # of each mechanism
    weights: AnyArray  # [tile, row]; zero for padding
    units: AnyArray  # [tile, row]: the number of the person or cluster, by which ω is drawn
    groups: tuple[AnyArray, ...] = ()  # [tile, row]: each row's group, for each factor
    tables: tuple[AnyArray | None, ...] = ()  # of each variable's inverse CDF
    held: Mapping[int, AnyArray] = {}  # the unit-scale values at which some variables are held
    points: Mapping[int, AnyArray] = {}  # the level or time at which some are summarised
    piece: Piece = Piece(*np.array([0, 1, 0, 1], np.int32))
    replication: Replication | None = None  # if the weighting is "resample"

    @property
    def is_signed(self) -> bool:
        """Whether ω can be negative. The weights then add up to 1."""
        return isinstance(self.replication, ReplicateWeights)


class Draw(NamedTuple):
    """One posterior draw or resample. The driver maps kernels over a leading axis of these."""

    thetas: tuple[Theta, ...]  # the coefficients of each mechanism
    simulation_key: AnyArray  # key data for the ranks of simulated values
    weights_key: AnyArray | None = None  # key data for ω, unless the weights are fixed
    resampled: AnyArray | None = None  # False for a bootstrap's original sample
    lambdas: AnyArray | None = None  # [λ], in a sensitivity analysis
    # Each factor's effects[effect, group] or, for new groups, their covariance's Cholesky factor.
    groups: tuple[AnyArray, ...] = ()
    total_weight: AnyArray | None = None  # of ω over all tiles, if there are several


class Tile(NamedTuple):
    """One draw, for one tile of rows."""

    rows: Array  # the rows' numbers
    weights: Array  # ω, which sums to 1 over all tiles
    states: tuple[State, ...]  # of each mechanism
    units: Array  # as in `Shared`

    def average(self, values: Array) -> Array:
        """This tile's share of the weighted mean of values[..., row]."""
        return _sum_over_rows(values * self.weights)


def _sum_over_rows(values: Array) -> Array:
    """The sum of values[..., row], in short runs first.

    A product with ones is the fastest sum. But XLA may add its terms one by one, and over a whole
    tile that would cost float32 two digits.
    """
    runs = values.reshape(*values.shape[:-1], values.shape[-1] // VECTOR, VECTOR)
    return dot(runs, jnp.ones(VECTOR, values.dtype)).sum(axis=-1)


def cut(values: np.ndarray, *, pad_with_zeros: bool = False) -> np.ndarray:
    """values[..., row] as [tile, ..., row]."""
    count = values.shape[-1]
    tiles = -(-count // TILE_ROWS)
    size = padded_rows(-(-count // tiles))
    padding = [(0, 0)] * (values.ndim - 1) + [(0, tiles * size - count)]
    mode: Any = "constant" if pad_with_zeros or not values.size else "edge"
    padded = np.pad(values, padding, mode)
    return np.ascontiguousarray(np.moveaxis(padded.reshape(*values.shape[:-1], tiles, size), -2, 0))


def with_columns(values: np.ndarray, count: int, axis: int = -1) -> np.ndarray:
    """The values, padded with zeros to so many along one axis."""
    shape = list(values.shape)
    shape[axis] = count
    return padded_to(values, *shape)


def _with_few_parts(slope: np.ndarray, selection: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same slopes, with a part for each arm in place of all that are equal in every row.

    Then more mediators, or their products with the treatment, seldom need another program.
    """
    arms, parts = len(slope), slope.shape[-1]
    if not parts:
        return slope, selection
    by_row = slope.reshape(arms, -1, parts)
    is_even = (by_row == by_row[:, :1]).all(axis=(0, 1))
    of_arms = np.einsum("as,psc->pac", by_row[:, 0, is_even], selection[:, is_even])
    indicators = np.broadcast_to(np.eye(arms)[:, None], (*by_row.shape[:2], arms))
    by_row = np.concatenate([indicators, by_row[..., ~is_even]], axis=-1, dtype=slope.dtype)
    selection = np.concatenate([of_arms, selection[:, ~is_even]], axis=1)
    count = 4 if by_row.shape[-1] <= 4 else by_row.shape[-1] + -by_row.shape[-1] % VECTOR
    slope = with_columns(by_row, count).reshape(*slope.shape[:-1], count)
    return slope, with_columns(selection, count, axis=1)


def tiled(regressors: Regressors, width: int, dtype: Any) -> Regressors:
    """The regressors in the layout that kernels take, with `width` columns."""
    base, slope, selection, products = jax.tree.map(lambda x: x.astype(dtype), regressors)
    slope, selection = _with_few_parts(slope, selection)
    base, selection = (with_columns(x, width) for x in (base, selection))
    base, slope = (cut(np.moveaxis(values, -1, 0)) for values in (base, slope))
    return Regressors(base, slope, selection, products)


def in_pieces(shared: Shared, replicates: int, cost: float, on_cpu: bool) -> list[Shared]:
    """The work of a draw, cut so that progress shows and Ctrl-C is heard within a second.

    `cost` is that of one row and replicate, relative to the plain average effects.
    """
    tiles, rows = shared.weights.shape
    room = max(int((_CPU_PIECE if on_cpu else 16 * _CPU_PIECE) / (rows * cost)), 1)
    if shared.replication is not None and not shared.is_signed:
        # Each piece draws the whole resample. Short ones would make the time quadratic in the rows.
        room = max(room, int(_ROWS_A_UNIT * shared.replication.units / (rows * cost)))
    tile_step, replicate_step = max(room // replicates, 1), min(room, replicates)
    ranges = (
        [t, min(t + tile_step, tiles), k, min(k + replicate_step, replicates)]
        for t in range(0, tiles, tile_step)
        for k in range(0, replicates, replicate_step)
    )
    return [shared._replace(piece=Piece(*np.array(ends, np.int32))) for ends in ranges]


def row_weights(model: Model, shared: Shared, draw: Draw) -> Callable[[Array], Array]:
    """From a tile's number to its rows' ω, which are not yet scaled to a sum of 1.

    ω is the draw's distribution of the covariates: the Bayesian bootstrap's for "dirichlet", and a
    replicate's weights for "resample".
    """
    if model.weighting == "resample":
        assert draw.weights_key is not None
        assert shared.replication is not None
        multipliers = shared.replication.averaging(draw.weights_key)

    def in_tile(index: Array) -> Array:
        weights, units = (jnp.asarray(x)[index] for x in (shared.weights, shared.units))
        if model.weighting == "dirichlet":
            return weights * -jnp.log(uniform_pair(draw.weights_key, 0, units)[0])
        if model.weighting == "resample":
            assert draw.resampled is not None
            return weights * jnp.where(draw.resampled, multipliers(units), 1)
        return weights

    return in_tile


def total_weight(model: Model, shared: Shared, draw: Draw) -> Array:
    """The kernel that gives `Draw.total_weight`."""
    in_tile = row_weights(model, shared, draw)
    tiles = jnp.arange(len(shared.weights))
    return jax.lax.map(lambda index: _sum_over_rows(in_tile(index)), tiles).sum(dtype=widest())


def in_groups(
    model: Model, states: Sequence[State], effects: Sequence[AnyArray]
) -> tuple[State, ...]:
    """The states with each factor's effects[effect, row] added. Held variables have none."""
    pairs = zip(model.mechanisms, states, strict=True)
    return tuple(state and mechanism.in_groups(state, effects) for mechanism, state in pairs)


def sum_over_tiles(
    model: Model, shared: Shared, draw: Draw, function: Callable[[Tile], Any]
) -> Any:
    """The sum of `function` over the tiles of this piece, in float64."""
    weights_in = row_weights(model, shared, draw)
    count, size = shared.weights.shape

    @jax.jit  # traced once, for both the shapes and the loop
    def contribution(index: Array) -> Any:
        parts = zip(model.mechanisms, shared.inputs, draw.thetas, model.schedule.steps, strict=True)
        states = tuple(step and m.prepare(x, theta, index) for m, x, theta, step in parts)
        rows = index * size + jnp.arange(size, dtype=jnp.int32)
        if shared.groups and not model.new_groups:
            pairs = zip(draw.groups, shared.groups, strict=True)
            states = in_groups(model, states, [b[:, codes[index]] for b, codes in pairs])
        weights = weights_in(index)
        total = _sum_over_rows(weights) if count == 1 else draw.total_weight
        total = jnp.asarray(total, weights.dtype)
        if shared.is_signed:  # a small subgroup's total can be near 0, so the ratio is linearised
            weights += jnp.asarray(shared.weights)[index] * (1 - total)
        else:
            weights /= total
        sums = function(Tile(rows, weights, states, jnp.asarray(shared.units)[index]))
        return jax.tree.map(lambda x: x.astype(widest()), sums)

    if count == 1:
        return contribution(jnp.int32(0))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(contribution, jnp.int32(0)))
    return jax.lax.fori_loop(
        shared.piece.first_tile,
        shared.piece.end_tile,
        lambda i, total: jax.tree.map(jnp.add, total, contribution(i)),
        zeros,
    )
