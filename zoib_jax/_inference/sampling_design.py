"""How the rows of a data set were sampled, and so how the uncertainty of an estimate is found."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.arrays import AnyArray
from zoib_jax._base.programs.program import Program
from zoib_jax._base.random import as_key

_NEVER_MISSED = 30  # units; a resample misses them all with a chance below e⁻³⁰


@jax.tree_util.register_static
@dataclass(frozen=True)
class Resamples:
    """Replicates that draw so many units with replacement. It is a pytree, for kernels to take.

    A replicate is named by a key, so that nothing holds the weights of all replicates at once.
    """

    units: int

    def multipliers(self, key: AnyArray, is_resampled: Any = True) -> Array:
        """[unit]: what a replicate multiplies its rows' weights by; 1 in the original sample."""
        drawn = jax.random.randint(as_key(key), (self.units,), 0, self.units, jnp.int32)
        counts = jnp.zeros(self.units, jnp.int32).at[drawn].add(1).astype(jnp.float32)
        return jnp.where(is_resampled, counts, 1)


_multipliers = Program(Resamples.multipliers)


class SamplingDesign(NamedTuple):
    weights: np.ndarray  # [row]: survey weights, with a mean of 1
    clusters: np.ndarray  # [row]: the number of each row's independent unit, from 0
    arms: np.ndarray  # [row]: the number of each row's arm; all doses count as one
    is_clustered: bool  # whether the user named clusters, which no random effect then models
    is_resampled: bool  # whether intervals come from the bootstrap, and not from a posterior

    @property
    def resamples(self) -> Resamples:
        """The bootstrap's replicates, whose weights both the fits and their averages use."""
        return Resamples(int(self.clusters.max()) + 1)

    def hold_every_arm(self, keys: np.ndarray) -> np.ndarray:
        """Which of these replicates do. One that lacks an arm knows nothing of the effect."""
        by_arm = [np.unique(self.clusters[self.arms == arm]) for arm in np.unique(self.arms)]
        if min(map(len, by_arm)) >= _NEVER_MISSED:
            return np.ones(len(keys), bool)
        drawn = (np.asarray(_multipliers(self.resamples, key)) for key in keys)
        return np.array([all(counts[units].any() for units in by_arm) for counts in drawn])
