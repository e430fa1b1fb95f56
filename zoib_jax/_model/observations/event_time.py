"""A time to an event, which may be censored."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd

from zoib_jax._base.text import Event, Labels, Name
from zoib_jax._base.wording import label
from zoib_jax._data.responses import UnitScale
from zoib_jax._families.survival import Hazards, Survival, is_in_days, settled
from zoib_jax._inference.model_free.follow_up import FollowUp, pseudo_outcomes
from zoib_jax._model.observations.base import Observation

_INTERVALS = 24  # within which censoring counts as even


def follow_up_of(family: Survival, frame: pd.DataFrame, column: str, unit: float) -> FollowUp:
    """With times in multiples of `unit`. A row without a time is never at risk."""
    seen = frame[column].notna().to_numpy()
    exit = frame[column].to_numpy(float)
    entry = 0.0 if family.entry is None else frame[family.entry].to_numpy(float)
    numbers = {code: k for k, code in enumerate(settled(family)[2], 1)}
    cause = frame[family.event].astype(object).map(numbers).fillna(0).to_numpy(int)
    return FollowUp(np.where(seen, entry, 0) / unit, np.where(seen, exit, 0) / unit, cause * seen)


def fine_edges(family: Survival, time: float) -> np.ndarray:
    """Short intervals from the start up to a time, each within one piece, on the unit scale."""
    start, cuts, _ = settled(family)
    even = np.linspace(start, time, _INTERVALS + 1)
    inner = np.array([cut for cut in cuts if start < cut < time])
    # A sliver beside a cut could hold tied events and next to no time at risk.
    apart = np.abs(even[:, None] - inner).min(axis=1, initial=np.inf) > (even[1] - start) / 3
    return np.unique([start, *even[apart], *inner, time]) / family.horizon


def crude_outcomes(family: Survival, follow_up: FollowUp, arms: list[np.ndarray]) -> np.ndarray:
    """Pseudo-outcomes for the risk by the horizon, from no more than each arm's own curve."""
    edges = fine_edges(family, family.horizon)
    outcomes = np.zeros(len(follow_up.exit))
    for rows in filter(np.any, arms):
        of_arm = follow_up.of(rows)
        rates = of_arm.crude_rates(edges, len(settled(family)[2]))
        outcomes[rows] = pseudo_outcomes(of_arm, edges, rates[..., None], "mean")[0]
    return outcomes


@dataclass(frozen=True, eq=False)
class EventTime(Observation):
    """Its mean is the risk by the horizon, and `y` holds `crude_outcomes`."""

    family: Survival
    law: Hazards
    follow_up: FollowUp

    name_of_mean = "risk"

    def of_rows(self, rows: slice) -> Self:
        return dataclasses.replace(super().of_rows(rows), follow_up=self.follow_up.of(rows))

    @property
    def scale_of_coefficients(self) -> UnitScale:
        """A hazard is in events for each unit of time."""
        return UnitScale(0.0, 1 / self.family.horizon)

    @property
    def is_possible(self) -> np.ndarray:
        return self.follow_up.exit >= np.maximum(self.follow_up.entry, 0)

    def add_site(self, name: str, eta: Mapping[str, Any], rows: np.ndarray) -> None:
        numpyro.factor(name, self.law.log_density(eta, jnp.asarray(self.scored[:, rows])))

    def in_words(self, labels: Labels) -> str:
        return f"the risk of {self.event.in_words(labels)}"

    @property
    def start(self) -> float:
        return settled(self.family)[0]

    @property
    def causes(self) -> tuple[object, ...]:
        return settled(self.family)[2]

    @property
    def edges(self) -> np.ndarray:
        """The ends of the pieces, on the unit scale."""
        return np.array([0.0, *settled(self.family)[1], np.inf]) / self.family.horizon

    @functools.cached_property
    def scored(self) -> np.ndarray:
        return self.follow_up.statistics(self.edges, len(self.causes))

    @property
    def scored_by_mass(self) -> np.ndarray:
        return self.follow_up.cause == 0

    @property
    def density_unit(self) -> float:
        return self.family.horizon

    @property
    def recorded(self) -> np.ndarray:
        return self.follow_up.exit * self.family.horizon

    def point(self, at: float | None = None) -> np.ndarray:
        """How much of each piece lies between the start and a time, by default the horizon."""
        horizon = self.family.horizon
        return np.diff(np.clip(self.edges, self.start / horizon, (at or horizon) / horizon))

    def rates_on(self, edges: np.ndarray, eta: Mapping[str, np.ndarray]) -> np.ndarray:
        """The model's hazards[cause, interval, row], for intervals that each lie in one piece."""
        pieces = np.searchsorted(self.edges, (edges[1:] + edges[:-1]) / 2) - 1
        return self.law.rates(eta)[:, pieces]

    @property
    def event(self) -> Event:
        # With other codes, the column's label may well name the censoring.
        return Event(self.family.event, self.causes[0], is_only=self.causes == (1,))

    @property
    def censored(self) -> tuple[object, ...]:
        """The levels of the event column that mark a censored time."""
        return self.family.censored or (0,)

    def period_in_words(self, *, to_horizon: bool = True) -> tuple[str | Name, ...]:
        """The period that counts, as pieces of text."""
        name = Name(self.column)
        start, horizon = f"{self.start:.6g}", label(self.family.horizon)
        time = "day" if is_in_days(self.family) else "time"
        if to_horizon:
            period = f"between {time}s {start} and" if self.start else f"by {time}"
            return f"{period} {horizon} (", name, ")"
        each = "each time in days" if is_in_days(self.family) else "each time"
        return (f"from {time} {start} (", name, f") to {each}") if self.start else (f"by {each}",)
