"""The draws of a whole model, from either kind of inference."""

from dataclasses import dataclass, field
from typing import NamedTuple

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

    @property
    def effects(self) -> dict[str, np.ndarray]:
        """Each factor's random effects[chain, draw, effect, group]."""
        return {factor: own["effects"] for factor, own in self.groups.items()}
