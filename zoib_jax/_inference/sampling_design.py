"""How the rows of a data set were sampled, and so how the uncertainty of an estimate is found."""

from typing import Any, NamedTuple

import numpy as np

from zoib_jax._base.programs.program import Program
from zoib_jax._inference.replication import Replication, Resamples

_NEVER_MISSED = 30  # clusters; a resample misses them all with a chance below 2⁻³⁰


def multipliers(_: None, replication: Replication, key: Any) -> Any:
    return replication.multipliers(key)


_multipliers = Program(multipliers)


class SamplingDesign(NamedTuple):
    weights: np.ndarray  # [row]: survey weights, with a mean of 1
    clusters: np.ndarray  # [row]: the number of each row's cluster, or of the row itself
    units: np.ndarray  # [row]: the number by which the replication knows each row
    arms: np.ndarray  # [row]: the number of each row's arm; all doses count as one
    replication: Replication
    is_resampled: bool  # whether intervals come from the replication, and not from a posterior
    is_survey: bool = False  # whether the user stated any part of a design
    is_clustered: bool = False  # whether it has clusters, which no random effect then models
    degrees_of_freedom: float = np.inf  # of a variance from the replication

    def of_rows(self, rows: np.ndarray) -> "SamplingDesign":
        """The design of some rows. The units of the others still count, as empty ones."""
        return self.with_rows(*(values[rows] for values in self[:4]))

    def with_rows(self, *by_row: np.ndarray) -> "SamplingDesign":
        """With other values of its first four fields."""
        weights, clusters, units, arms = by_row
        return self._replace(weights=weights, clusters=clusters, units=units, arms=arms)

    @property
    def is_plain(self) -> bool:
        """Whether its units are just drawn with replacement, and intervals are percentiles."""
        return isinstance(self.replication, Resamples)

    def shares(self, by_row: np.ndarray) -> np.ndarray:
        """[term, quantity], whose products add up to the covariance of sums of by_row[row, :]."""
        count = self.replication.units
        totals = np.column_stack([np.bincount(self.units, column, count) for column in by_row.T])
        return self.replication.shares(totals)

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        """The sandwich covariance of estimates with influence[estimate, row]."""
        shares = self.shares(influence.T)
        if not self.is_plain:
            return shares.T @ shares
        count = len(np.unique(self.units))
        return shares.T @ shares * count / (count - 1)

    def multipliers(self, key: np.ndarray) -> np.ndarray:
        """[unit]: those of one replicate."""
        return np.asarray(_multipliers(None, self.replication, key))

    def hold_every_arm(self, keys: np.ndarray) -> np.ndarray:
        """Which of these replicates do. One that lacks an arm knows nothing of the effect."""
        arms = [self.arms == arm for arm in np.unique(self.arms)]
        if min(len(np.unique(self.clusters[rows])) for rows in arms) >= _NEVER_MISSED:
            return np.ones(len(keys), bool)
        by_arm = [np.unique(self.units[rows]) for rows in arms]
        drawn = map(self.multipliers, keys)
        return np.array([all(counts[units].any() for units in by_arm) for counts in drawn])
