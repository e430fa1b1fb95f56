"""A table's sampling design, as it was read before any row was left out."""

from typing import NamedTuple

import numpy as np

from zoib_jax._inference.replication import ReplicateWeights, Replication


class Survey(NamedTuple):
    """Its members are the rows that are in the subpopulation and have a weight above 0.

    The analysis sees only those. The other rows count through the units of the `replication`.
    """

    weights: np.ndarray  # [member]
    clusters: np.ndarray  # [member]: the number of its cluster, or of the row if there are none
    replication: Replication
    is_clustered: bool
    degrees_of_freedom: float = np.inf
    members: np.ndarray | None = None  # [row of the table]; None if all are
    weightless: int = 0  # rows of the subpopulation with a weight of 0
    subpopulation: str = ""  # in words, if one was stated
    subpopulation_code: str = ""  # for `subpopulation=`, given the table as `data`

    def units(self, positions: np.ndarray) -> np.ndarray:
        """The numbers by which the replication knows these members."""
        is_by_row = isinstance(self.replication, ReplicateWeights)
        return positions.astype(np.int32) if is_by_row else self.clusters[positions]
