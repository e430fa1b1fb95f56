"""Observed and replicated values of the modelled variables, arm by arm."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from zoib_jax._base.text import Labels, level_name
from zoib_jax._model.observations.event_time import EventTime
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_RISKS = 4  # evenly spaced ones, in the table of a check


class Panel(NamedTuple):
    """One variable in one arm, on the unit scale. Row 0 is observed; the others are replicates."""

    variable: Variable
    arm: str
    y: np.ndarray
    weights: np.ndarray  # [row]; the model is of the population, so the sample is weighted to it
    observed_range: tuple[float, float]

    @property
    def interior(self) -> np.ndarray:
        return ~np.isin(self.y, np.array(self.variable.family.atoms, self.y.dtype))

    def share(self, marked: np.ndarray) -> np.ndarray:
        """The weighted share of marked[data set, row], or the mean of numbers."""
        return np.einsum("dr,r->d", marked, self.weights) / self.weights.sum()

    def statistics(self, names: Labels) -> Iterator[tuple[str, np.ndarray]]:
        yield from self.shares(names)
        yield from self._moments()

    def shares(self, names: Labels) -> Iterator[tuple[str, np.ndarray]]:
        """The share of rows on each point mass, or beyond the data where there is no bound."""
        family = self.variable.family
        for atom, name in self.variable.named_atoms.items():
            level = level_name(names, self.variable.column, name)
            yield f"share at {level}", self.share(self.y == np.float32(atom))
        if np.isinf(family.limits[0]):
            yield "share below the observed minimum", self.share(self.y < self.observed_range[0])
        if np.isinf(family.limits[1]):
            yield "share above the observed maximum", self.share(self.y > self.observed_range[1])

    def _moments(self) -> Iterator[tuple[str, np.ndarray]]:
        if self.variable.law.discrete:
            return
        inside = self.interior
        scale = self.variable.scale
        with np.errstate(all="ignore"):
            count = self.share(inside)
            mean = self.share(self.y * inside) / count
            deviations = (self.y - mean[:, None]) * inside
            sd = np.sqrt(self.share(deviations**2) / count)
            skewness = self.share(deviations**2 * deviations) / count / sd**3
        prefix = "interior " if self.variable.family.atoms else ""
        yield f"{prefix}mean", scale.from_unit(mean)
        yield f"{prefix}sd", scale.span * sd
        yield f"{prefix}skewness", skewness


class RiskPanel(NamedTuple):
    """A time to an event in one arm. Curve 0 is observed; the others are replicates."""

    variable: EventTime
    arm: str
    rows: np.ndarray  # which are in it
    times: np.ndarray  # in the user's units
    risks: np.ndarray  # [curve, time]

    def statistics(self, names: Labels) -> Iterator[tuple[str, np.ndarray]]:
        even = np.linspace(self.times[0], self.times[-1], _RISKS + 1)[1:]
        for nearest in np.unique(1 + np.abs(self.times[1:, None] - even).argmin(axis=0)):
            yield f"risk by {self.times[nearest]:.4g}", self.risks[:, nearest]


AnyPanel = Panel | RiskPanel


def panels_of(study: Study, variable: Variable, replicates: np.ndarray) -> list[Panel]:
    """A panel for each arm, from replicates[draw, row]."""
    observed = variable.y.astype(np.float32)
    y = np.vstack([observed, replicates])
    extremes = (float(observed.min()), float(observed.max()))
    arms = {arm: rows & variable.seen for arm, rows in study.arms.items()}
    weights = study.sampling.weights
    return [
        Panel(variable, arm, y[:, rows], weights[rows], extremes)
        for arm, rows in arms.items()
        if rows.any()
    ]
