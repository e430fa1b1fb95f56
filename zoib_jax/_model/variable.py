"""A node of the causal graph: a variable that follows the treatment."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from zoib_jax._data.responses import BOUND_TOLERANCE, FINE_TOLERANCE, UnitScale
from zoib_jax._families.categorical.base import DiscreteFamily
from zoib_jax._families.categorical.nominal import Nominal
from zoib_jax._families.law import Law
from zoib_jax._model.observations.base import Observation
from zoib_jax._model.observations.event_time import EventTime
from zoib_jax._model.regression import Regression


class Simulated:
    """What an estimand needs to know of a variable, whether it is fitted or given as a function."""

    event_time: EventTime | None = None  # its observation, if it is a time to an event

    def __init__(self, kind: str, column: str, law: Any, scale: UnitScale, y: np.ndarray) -> None:
        self.kind = kind  # "mediator", "outcome" or CONFOUNDER
        self.column = column
        self.law = law  # a `Law`, or for a function a `DistributionLaw`
        self.scale = scale
        self.y = y  # on the unit scale: crude values or, for a function, simulated ones

    def point(self, at: float | None = None) -> np.ndarray | None:
        """What its law needs to summarise it `at` a level's number or a time, if it has those."""
        return None


class Variable(Simulated):
    """A mediator, a post-treatment confounder or the outcome of a study."""

    law: Law

    def __init__(
        self,
        kind: str,
        observation: Observation,
        regression: Regression,
        constant_within: str | None,
        units: np.ndarray,
        log_tilt: float = 0.0,
    ) -> None:
        super().__init__(
            kind, observation.column, observation.law, observation.scale, observation.y
        )
        self.observation = observation
        self.regression = regression
        self.constant_within = constant_within  # a grouping column, if it has one value a group
        self.units = units  # for each row, the first row that shares its value by design
        self.log_tilt = log_tilt  # by which its likelihood favours the cases: see `rare_cases`
        self.family = observation.family
        self.seen = observation.seen
        self.model = regression.model
        self.location = regression.location
        self.event_time = observation if isinstance(observation, EventTime) else None

    @property
    def counted(self) -> np.ndarray:
        """Which rows are in its likelihood: one of each group, if it is constant within them."""
        return self.seen & (self.units == np.arange(len(self.units)))

    @property
    def levels(self) -> Sequence[Any]:
        """A binary, ordinal or nominal variable's levels, in order. Other variables have none."""
        return (self.family.levels or ()) if isinstance(self.family, DiscreteFamily) else ()

    @property
    def on_mass(self) -> np.ndarray:
        """Which rows lie on a point mass."""
        return np.isin(self.y, self.family.atoms)

    @property
    def is_binary(self) -> bool:
        """Whether it takes just two values, one unit apart, so that its mean is a chance."""
        has_two = len(self.levels) == 2 or (self.law.step == 1 and self.law.support[1] == 1)
        return has_two and self.scale.span == 1 and not self.is_nominal

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.law.support).all())

    @property
    def grows_exponentially(self) -> bool:
        """Whether its mean has no bound and a link, so that it can explode with a predictor."""
        return not self.is_bounded and self.location.parameter.unit != "location"

    @property
    def is_nominal(self) -> bool:
        return isinstance(self.family, Nominal)

    def point(self, at: float | None = None) -> np.ndarray | None:
        if self.is_nominal:
            return 1.0 * (np.arange(len(self.levels)) == at)
        return self.observation.point(at)

    @property
    def as_numbers(self) -> np.ndarray:
        """[row, term]: its values or, if it is nominal, indicators of all levels but the first."""
        return 1.0 * (self.y[:, None] == self.law.atoms[1:]) if self.is_nominal else self.y[:, None]

    def summarised(self, target: str, at: float | None = None) -> np.ndarray:
        """Each row's value for the "mean", or else 1 if it is at that bound or level."""
        if self.is_nominal:
            return 1.0 * (self.observation.recorded == at)
        if target == "mean":
            return self.y
        return 1.0 * (self.y == self.law.support[target == "ceiling"])

    @property
    def named_atoms(self) -> dict[float, Any]:
        """Each point mass on the unit scale, with its level or its value in the user's units."""
        atoms = self.family.atoms
        names = self.levels or self.from_unit(np.array(atoms)).tolist()
        return dict(zip(atoms, names, strict=True))

    def from_unit(self, y: np.ndarray) -> np.ndarray:
        return self.observation.from_unit(y)

    def as_recorded(self, y: np.ndarray) -> np.ndarray:
        """Simulated values in the user's units.

        Interior ones keep clear of the bounds, or a fit would take them for point masses.
        """
        family = self.family
        if isinstance(family, DiscreteFamily):
            return self.from_unit(y)
        lower, upper = (
            end + side * 2 * (FINE_TOLERANCE if bound == 0 else BOUND_TOLERANCE)
            for end, bound, side in zip(self.law.support, family.limits, (1, -1), strict=True)
        )
        return self.from_unit(np.where(np.isin(y, family.atoms), y, np.clip(y, lower, upper)))
