"""The draws of a whole model, from either kind of inference."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

ByParameter = dict[str, dict[str, np.ndarray]]
"""Arrays by the name of their model, and then by parameter."""


class Settings(NamedTuple):
    """How a fit was made, as saved with it. The fields are the arguments of `fit`."""

    inference: str  # "nuts" or "bootstrap"; from elsewhere, "chains" or plain "samples"
    chains: int
    draws: int
    warmup: int
    prior_scale: float
    target_accept: float | None
    seed: int

    @property
    def is_ours(self) -> bool:
        """Whether `fit` made the draws, and so could make them again."""
        return self.inference in ("nuts", "bootstrap")

    def for_refitting(self) -> "Settings":
        """These, or for draws from elsewhere the defaults of `fit`."""
        return (
            self
            if self.is_ours
            else Settings("nuts", 4, 1000, 200, self.prior_scale, None, self.seed)
        )


def by_draw(arrays: Any) -> Any:
    """A pytree of arrays[chain, draw, ...], as arrays[draw, ...]."""
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), arrays)


@dataclass(frozen=True)
class Posterior:
    """Coefficients of the standardised designs. Imputed data sets add further chains."""

    coefficients: ByParameter  # [chain, draw, column]
    blocks: list[str]
    notes: list[str]
    statistics: dict[str, np.ndarray] = field(default_factory=dict)  # NUTS: [block, chain, draw]
    original: ByParameter | None = None  # bootstrap: [data set, column] from the unresampled rows
    resample_keys: np.ndarray | None = None  # bootstrap: [data set, resample, 2]
    # By factor: "effects"[chain, draw, effect, group], and the "root"[chain, draw, effect, effect]
    # of their covariance.
    groups: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    # By noisy column, one draw[row] of its true scores in the user's units, for all data sets.
    true_scores: dict[str, np.ndarray] = field(default_factory=dict)

    def of_data_set(self, number: int, chains: int) -> "Posterior":
        """The draws for one imputed data set, which has so many chains."""
        part = slice(number * chains, (number + 1) * chains)
        coefficients, groups = jax.tree.map(lambda x: x[part], (self.coefficients, self.groups))
        bootstrap = (self.original, self.resample_keys)
        original, keys = jax.tree.map(lambda x: x[number : number + 1], bootstrap)
        statistics = {name: values[:, part] for name, values in self.statistics.items()}
        return Posterior(coefficients, self.blocks, self.notes, statistics, original, keys, groups)

    def estimate_of(self, items: str) -> np.ndarray | None:
        """The parameters of a scale's items, or None if it has none under that name."""
        central = self.original or by_draw(self.coefficients)
        return central[items]["parameters"].mean(axis=0) if items in central else None

    @property
    def effects(self) -> dict[str, np.ndarray]:
        """Each factor's random effects[chain, draw, effect, group]."""
        return {factor: draws["effects"] for factor, draws in self.groups.items()}
