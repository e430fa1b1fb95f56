"""Simulated follow-up: when each row has its event, and when it would be censored."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base import arguments
from zoib_jax._base.errors import InputError
from zoib_jax._data.columns import require_columns
from zoib_jax._families.survival import Survival, is_in_days, timedeltas_in_days
from zoib_jax._inference.model_free.follow_up import simulated
from zoib_jax._model.observations.durations import holds_timedeltas
from zoib_jax._model.observations.event_time import EventTime


def stated_censoring(family: Survival, frame: pd.DataFrame, censoring: Any) -> np.ndarray:
    """The time at which each row's follow-up ends, from a number or a column's name."""
    named = [x for x in (censoring, family.entry) if isinstance(x, str)]
    require_columns(frame, named)
    is_timedelta = is_in_days(family) or timedeltas_in_days(censoring) is not None
    if is_timedelta or any(holds_timedeltas(frame[name]) for name in named):
        raise InputError(
            "A scenario's times are plain numbers, in the unit of its hazards. Give the horizon, "
            "entry and censoring as numbers, and not as timedeltas."
        )
    if not isinstance(censoring, str):
        time = family.horizon if censoring is None else censoring
        return np.full(len(frame), arguments.positive_number("censoring", time))
    times = pd.to_numeric(frame[censoring], errors="coerce").to_numpy(float)
    if not (np.isfinite(times) & (times >= 0)).all():
        raise InputError(
            f"{censoring!r} must give each row the time at which its follow-up would end, as a "
            "number from 0 up, with none missing."
        )
    return times


def observed_censoring(time: EventTime) -> np.ndarray:
    """A row that had an event gets a later time, from the Kaplan-Meier curve of censoring."""
    follow_up = time.follow_up
    last = follow_up.exit.max()
    reverse = follow_up._replace(cause=1 * (follow_up.cause == 0)).of(time.seen)
    gone, times = reverse.incidence(0, last)
    before = gone[np.searchsorted(times, follow_up.exit, "right") - 1]
    ranks = np.random.default_rng(0).uniform(np.minimum(before, 1), 1)
    drawn = np.maximum(np.r_[times, last][np.searchsorted(gone, ranks, "right")], follow_up.exit)
    is_censored = (follow_up.cause == 0) & time.seen
    # Rounding must not leave the last rows just short of the horizon.
    return np.where(is_censored, follow_up.exit, drawn) * time.family.horizon * (1 + 1e-12)


def placeholders(family: Survival, frame: pd.DataFrame, column: str) -> dict[str, np.ndarray]:
    """Times and events that let a study be built, with all of its pieces and causes."""
    entry = np.zeros(len(frame))
    if family.entry is not None:
        entry = pd.to_numeric(frame[family.entry], errors="coerce").to_numpy(float)
    rng = np.random.default_rng(0)
    last = 2 * max(family.horizon, *(family.cuts or [0]), entry.max())
    times = rng.uniform(entry, last)
    times[np.argsort(entry, kind="stable")[0]] = max(family.horizon, entry.min())
    events = rng.choice(np.array(_causes(family), object), len(frame))
    if family.censored:
        events[times.argmax()] = family.censored[0]
    return {column: times, family.event: events}


def _causes(family: Survival) -> list[Any]:
    """The stated cause if any, and a code or label for the one event that is not named."""
    censored = family.censored or (0,)
    named = [] if family.cause is None else [family.cause]
    if len({isinstance(level, str) for level in (*censored, *named)}) > 1:
        raise InputError("A scenario's cause= and censored= must be all numbers, or all labels.")
    spare = ["other" if named else "event"] if isinstance(censored[0], str) else []
    numbers = [1, 0, *range(2, len(censored) + 3)]
    return [*named, next(x for x in (*spare, *numbers) if x not in (*censored, *named))]


def simulated_follow_up(
    time: EventTime,
    eta: Mapping[str, np.ndarray],
    data: pd.DataFrame,
    censoring: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """The columns of times and events, for rows that have lasted until their entry."""
    family = time.family
    entry = np.zeros(len(data)) if family.entry is None else data[family.entry].to_numpy(float)
    rates = time.law.rates(eta) / family.horizon
    follow_up = simulated(rates, time.edges * family.horizon, np.nan_to_num(entry), censoring, rng)
    codes = pd.Series([time.censored[0], *time.causes])
    return {time.column: follow_up.exit, family.event: codes.to_numpy()[follow_up.cause]}
