"""Quantile effects (the paper's Algorithm 3), by counting instead of sorting.

Simulated outcomes fall into a fine histogram and are then forgotten, so memory does not depend on
K, and further quantiles are nearly free. Each point mass has a bin of its own and is exact. The
other bins are evenly spaced in x / (1 + |x|), where x is the outcome, stretched to the whole line
and standardised; a quantile is interpolated within its bin.
"""

import functools
import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.compile import computed_once
from zoib_jax._base.random import uniform_pair
from zoib_jax._families.law import Law
from zoib_jax._gformula.ranks import Ranks
from zoib_jax._gformula.tiles import Draw, Model, Shared, Tile, sum_over_tiles
from zoib_jax._gformula.walk import inverting, walk, with_new_groups

_SIDE = 64
_BINS = _SIDE**2  # the first and the last hold the bounds
# Replicates that share one resample of the rows. Its noise all but cancels between worlds.
_ROUND = 8
_WHOLE_AND_HALVES = ((1.0, 1.0), (1.0, 0.0), (0.0, 1.0))


class Binning(NamedTuple):
    """How stretched outcomes are standardised."""

    centre: np.float32
    spread: np.float32


def _stretch(law: Law, y: Any, xp: ModuleType = jnp) -> Any:
    has_lower, has_upper = map(math.isfinite, law.support)
    if has_lower and has_upper:
        return xp.log(y / (1 - y))
    if has_lower:
        return xp.log(y)
    return -xp.log(-y) if has_upper else y


def _unstretch(law: Law, t: Array) -> Array:
    has_lower, has_upper = map(math.isfinite, law.support)
    if has_lower and has_upper:
        return jax.nn.sigmoid(t)
    if has_lower:
        return jnp.exp(t)
    return -jnp.exp(-t) if has_upper else t


def choose_binning(law: Law, observed: np.ndarray) -> Binning:
    """Put the finest bins where the observed outcomes are."""
    if law.discrete:
        return Binning(np.float32(0), np.float32(1))
    stretched = np.asarray(_stretch(law, observed[~np.isin(observed, law.support)], np))
    low, middle, high = np.quantile(stretched if len(stretched) else [0.0], [0.16, 0.5, 0.84])
    spread = (high - low) / 2 or np.ptp(np.r_[stretched, middle]) / 4 or 1
    return Binning(np.float32(middle), np.float32(spread))


def _bin_of(law: Law, binning: Binning, y: Array) -> Array:
    """A number whose whole part is the bin of each y."""
    if law.discrete:
        middles = np.convolve(law.atoms, [0.5, 0.5], "valid")
        return (y[..., None] > middles).sum(axis=-1, dtype=y.dtype)
    x = jnp.clip((_stretch(law, y) - binning.centre) / binning.spread, -1e6, 1e6)
    inner = 1 + jnp.clip((x / (1 + jnp.abs(x)) + 1) * (_BINS / 2 - 1), 0, _BINS - 3)
    lower, upper = law.support
    return jnp.where(y <= lower, 0, jnp.where(y >= upper, _BINS - 1, inner))


def _locate(masses: Array, target: Array) -> tuple[Array, Array]:
    """The first index at which the running total reaches `target`, and what then remains of it."""
    running = jnp.cumsum(masses)
    last = len(masses) - 1
    index = jnp.where(running < jnp.minimum(target, running[-1]), last, jnp.arange(last + 1)).min()
    return index, target - (running[index] - masses[index])


def _quantile(law: Law, binning: Binning, halves: Array, used: Array, q: Array) -> Array:
    """The generalised inverse of the sum of the `used` histograms among halves[2, bin].

    It searches runs of adjacent bins, and then the bins of one run.
    """
    runs = halves.reshape(2, _SIDE, _SIDE)
    totals = used @ runs.sum(axis=2)
    run, rest = _locate(totals, q * totals.sum() * (1 - 1e-12))
    bins = used @ runs[:, run]
    index, rest = _locate(bins, rest)
    number = run * _SIDE + index
    if law.discrete:
        return jnp.array(law.atoms)[number]
    squashed = (number - 1 + rest / bins[index]) / (_BINS / 2 - 1) - 1
    x = squashed / jnp.maximum(1 - jnp.abs(squashed), 1e-6)
    value = _unstretch(law, binning.centre + binning.spread * x)
    value = jnp.round(value / law.step) * law.step if law.step else value
    lower, upper = law.support
    return jnp.where(number == 0, lower, jnp.where(number == _BINS - 1, upper, value))


def _resample(whole: Array, fraction: Array, phase: Array) -> Array:
    """Step 3 of Algorithm 3: rows drawn with probabilities ω, by systematic resampling.

    Row i ends at `whole[i] + fraction[i]` on a line as long as the tile, and slot j takes the row
    at j + phase. Counting the rows that end before each slot is far cheaper than searching.
    """
    ends = jnp.zeros(len(whole) + 1, jnp.int32)
    ends = ends.at[whole + (fraction > phase)].add(1, mode="clip", wrap_negative_indices=False)
    return jnp.minimum(jnp.cumsum(ends[:-1], dtype=jnp.int32), len(whole) - 1)


@dataclass(frozen=True)
class Quantiles:
    """The kernel. It returns the outcome's quantiles[q, world], and a copy of their noise."""

    size: int  # how many quantiles

    dtype = np.float32
    values_a_row = 16

    @property
    def extra_bytes(self) -> int:
        """The memory of the histograms, and of the bins that each quantile searches."""
        return 8 * (4 * 8 * _BINS + self.size * 12 * 8 * _SIDE)

    def __call__(self, model: Model, shared: Shared, draw: Draw, *arguments: Any) -> Any:
        return self.finish(model, shared, self.count(model, shared, draw, *arguments), *arguments)

    @staticmethod
    def count(
        model: Model, shared: Shared, draw: Draw, K: Array, qs: Array, binning: Binning
    ) -> Any:
        """Histograms[world, half of the replicates, bin], and whether any value was NaN."""
        in_tile = functools.partial(_count_in_tile, model, shared, draw, K, binning)
        return sum_over_tiles(model, shared, draw, in_tile)

    @staticmethod
    def finish(
        model: Model, shared: Shared, counted: Any, K: Array, qs: Array, binning: Binning
    ) -> Any:
        """Step 8 of Algorithm 3. The gap between the two halves' quantiles shows the noise."""
        halves, gaps = counted
        law = model.mechanisms[-1].law
        of_cells = jax.vmap(functools.partial(_quantile, law, binning), (0, None, None))
        of_parts = jax.vmap(of_cells, (None, 0, None))
        each = jax.vmap(lambda q: of_parts(halves, jnp.array(_WHOLE_AND_HALVES), q))(qs)
        whole, first, second = jnp.moveaxis(each, 1, 0)
        noise = jnp.where(K > 1, (first - second) * jnp.sqrt((K // 2 / K) * (1 - K // 2 / K)), 0)
        # Every bin is NaN for a resample that holds none of a subgroup's rows.
        return jnp.where((gaps > 0) | jnp.isnan(halves[0, 0, 0]), jnp.nan, whole), noise


def _count_in_tile(
    model: Model, shared: Shared, draw: Draw, K: Array, binning: Binning, tile: Tile
) -> tuple[Array, Array]:
    """Steps 2 to 6 of Algorithm 3, in rounds of replicates that share a resample of the rows."""
    law = model.mechanisms[-1].law
    worlds = len(model.schedule.values)
    middle = (K + 1) // 2
    stop = shared.piece.end_replicate
    running = jnp.cumsum(jnp.abs(tile.weights).astype(jnp.float64))
    whole, fraction = jnp.divmod(running / jnp.maximum(running[-1], 1e-300) * len(running), 1)
    whole, fraction = whole.astype(jnp.int32), fraction.astype(jnp.float32)

    def replicate(states: Any, signs: Any, k: Array, carry: Any) -> tuple[Array, Array]:
        counts, gaps = carry
        ranks = Ranks(draw.simulation_key, tile.rows, k, K, len(states))
        states = with_new_groups(model, draw, states, ranks)
        y = walk(model, shared, states, len(whole), inverting(model, shared, ranks)).values
        cell = 2 * jnp.arange(worlds, dtype=jnp.int32)[:, None] + (k >= middle)
        bins = computed_once(jnp.where(jnp.isnan(y), y, _bin_of(law, binning, y)))
        slots = cell * _BINS + bins.astype(jnp.int32)  # which takes a NaN for 0
        counts = counts.at[slots.ravel()].add(
            signs, mode="promise_in_bounds", wrap_negative_indices=False
        )
        return counts, gaps | jnp.isnan(bins).any()

    def next_round(state: tuple[Array, Any]) -> tuple[Array, Any]:
        k, carry = state
        # No round spans both halves, so they stay independent and show all of the noise.
        first = k - (k % middle) % _ROUND
        end = jnp.minimum(jnp.minimum(first + _ROUND, (k // middle + 1) * middle), stop)
        phase, _ = uniform_pair(draw.simulation_key, first, ~tile.rows[0])
        rows = _resample(whole, fraction, phase)
        pairs = zip(model.mechanisms, tile.states, strict=True)
        states = [state and mechanism.resampled(state, rows) for mechanism, state in pairs]
        signs: Any = 1
        if shared.is_signed:  # a row with a negative ω is drawn by its size, and counted off
            signs = jnp.tile(jnp.sign(tile.weights[rows]).astype(jnp.int32), worlds)
        return end, jax.lax.fori_loop(k, end, functools.partial(replicate, states, signs), carry)

    empty = (jnp.zeros(2 * worlds * _BINS, jnp.int32), jnp.array(False))
    start = (jnp.asarray(shared.piece.first_replicate), empty)
    _, (counts, gaps) = jax.lax.while_loop(lambda state: state[0] < stop, next_round, start)
    return counts.reshape(worlds, 2, _BINS) * running[-1], gaps
