"""The ways to reweight a sample, so that refitting shows an estimate's error.

Each is a pytree, for kernels to take. A replicate is named by a key, so that nothing holds the
weights of all replicates at once. They have the same methods:

- `multipliers(key)`: what one refit multiplies each unit's weights by.
- `averaging(key)`: from some units to their multipliers, in that draw's average over the rows.
- `shares(totals)`: from each unit's total[unit, quantity] of influences, to terms whose products
  add up to the covariance of those quantities.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.arrays import AnyArray
from zoib_jax._base.random import as_key
from zoib_jax._base.sizes import padded_rows

# A subgroup whose clusters a resample has all missed is then averaged as in the sample itself.
_LEAST_MULTIPLIER = 1e-4

OfUnits = Callable[[Array], Array]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Resamples:
    """The plain bootstrap, which draws so many units with replacement."""

    units: int

    def multipliers(self, key: AnyArray) -> Array:
        drawn = jax.random.randint(as_key(key), (self.units,), 0, self.units, jnp.int32)
        return jnp.zeros(self.units, jnp.int32).at[drawn].add(1).astype(jnp.float32)

    def averaging(self, key: AnyArray) -> OfUnits:
        return self.multipliers(key).__getitem__

    def shares(self, totals: np.ndarray) -> np.ndarray:
        return totals


class RaoWu(NamedTuple):
    """Rao and Wu's bootstrap, which draws n - 1 of each stratum's n units and scales them up.

    Drawing all n would halve the variance of a stratum with two.
    """

    firsts: np.ndarray  # [unit]: the first unit of its stratum; those of one stratum are adjacent
    sizes: np.ndarray  # [unit]: how many its stratum has

    @classmethod
    def of(cls, counts: np.ndarray) -> "RaoWu":
        """For strata with so many units. Padding units are strata of one, which draw nothing."""
        total = int(counts.sum())
        counts = np.r_[counts, np.ones(padded_rows(total) - total)].astype(np.int32)
        firsts = np.cumsum(counts, dtype=np.int32) - counts
        return cls(np.repeat(firsts, counts), np.repeat(counts, counts))

    @property
    def units(self) -> int:
        return len(self.sizes)

    @property
    def counts(self) -> np.ndarray:
        """What `of` was given."""
        return self.sizes[(self.firsts == np.arange(self.units)) & (self.sizes > 1)]

    def multipliers(self, key: AnyArray) -> Array:
        bits = jax.random.bits(as_key(key), (self.units,), jnp.uint32)
        drawn = self.firsts + jax.lax.rem(bits, self.sizes.astype(jnp.uint32)).astype(jnp.int32)
        takes_a_draw = jnp.arange(self.units, dtype=jnp.int32) != self.firsts
        counts = jnp.zeros(self.units, jnp.int32).at[drawn].add(takes_a_draw.astype(jnp.int32))
        sizes = self.sizes.astype(jnp.float32)
        return counts.astype(jnp.float32) * (sizes / jnp.maximum(sizes - 1, 1))

    def averaging(self, key: AnyArray) -> OfUnits:
        return jnp.maximum(self.multipliers(key), _LEAST_MULTIPLIER).__getitem__

    def centred(self, totals: np.ndarray) -> np.ndarray:
        """totals[unit, quantity], less the mean of each one's stratum."""
        sums = np.column_stack([np.bincount(self.firsts, column) for column in totals.T])
        return totals - sums[self.firsts] / self.sizes[:, None]

    def shares(self, totals: np.ndarray) -> np.ndarray:
        return self.centred(totals) * np.sqrt(self.sizes / np.maximum(self.sizes - 1, 1))[:, None]


class ReplicateWeights(NamedTuple):
    """Those of a survey's file, whose variance is Σ scale × (θ_r - θ)². Each row is a unit.

    They are no draws: a jackknife's lie far too close together. So each is fitted once, and a draw
    is θ + Σ z_r √scale (θ_r - θ), with standard normal z. The rows' weights follow the same z.
    """

    deviations: np.ndarray  # [unit, replicate]: its weight over the main one, less 1
    scales: np.ndarray  # [replicate]

    @classmethod
    def of(cls, deviations: np.ndarray, scales: np.ndarray) -> "ReplicateWeights":
        """With padding units, so that a few rows more compile nothing."""
        padded = np.zeros((padded_rows(len(deviations)), len(scales)), np.float32)
        padded[: len(deviations)] = deviations
        return cls(padded, scales)

    @property
    def units(self) -> int:
        return len(self.deviations)

    @property
    def keys(self) -> np.ndarray:
        """Those that `multipliers` takes, which just number the replicates."""
        return np.arange(len(self.scales), dtype=np.uint32).repeat(2).reshape(-1, 2)

    def multipliers(self, key: AnyArray) -> Array:
        return 1 + jnp.asarray(self.deviations)[:, key[0]]

    def combination(self, key: AnyArray) -> Array:
        """[replicate]: a draw's z √scale."""
        normals = jax.random.normal(as_key(key), self.scales.shape, jnp.float32)
        return normals * jnp.sqrt(self.scales).astype(jnp.float32)

    def averaging(self, key: AnyArray) -> OfUnits:
        """These can be negative."""
        combination = self.combination(key)
        return lambda units: 1 + jnp.asarray(self.deviations)[units] @ combination

    def shares(self, totals: np.ndarray) -> np.ndarray:
        by_replicate = self.deviations.T @ totals.astype(self.deviations.dtype)
        return np.sqrt(self.scales)[:, None] * by_replicate


Replication = Resamples | RaoWu | ReplicateWeights
