"""Check the columns of a `Survival` outcome, and settle its causes, its start and its cuts."""

import dataclasses

import numpy as np
import pandas as pd

from zoib_jax._base.calls import keyword
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Quoted, sentence
from zoib_jax._base.wording import examples, show
from zoib_jax._data import columns
from zoib_jax._data.events import with_causes
from zoib_jax._data.provenance import Provenance
from zoib_jax._data.treatment import compared_arms
from zoib_jax._families.survival import Survival, settled
from zoib_jax._inference.model_free.follow_up import FollowUp, risks
from zoib_jax._model.observations.cuts import chosen_cuts
from zoib_jax._model.observations.event_time import follow_up_of
from zoib_jax._model.specification import Specification
from zoib_jax._screening.follow_up import NEGLIGIBLE, Period, check_arms


def checked_follow_up(
    frame: pd.DataFrame, spec: Specification, column: str, provenance: Provenance
) -> Survival:
    """The family with what its data settle. Numerals and booleans as events become numbers."""
    family = spec.outcome
    assert isinstance(family, Survival)
    _check_times(frame, family, column)
    family, events = with_causes(family, frame[family.event], provenance)
    frame[family.event] = events.array
    first = frame.iloc[: provenance.sizes[0]]
    first = first[first[column].notna().to_numpy()]
    follow_up = follow_up_of(family, first, column, unit=1.0)
    arms = compared_arms(first[spec.treatment], spec.control, spec.treated)
    by_arm = {arm: follow_up.of(rows) for arm, rows in arms.items()}
    if follow_up.cause.all() and provenance.missing.keys() & {column, family.event}:
        finding = sentence(
            "Some rows lack {time} or {event}, and none of the others is censored. If a blank "
            "means no event, then leaving those rows out makes every risk far too high.",
            time=Quoted(column),
            event=Quoted(family.event),
        )
        code = show(family.censored[0] if family.censored else 0)
        remedy = f"Give them the time when they were last seen, and an event of {code}."
        warn("blank_censoring", finding, remedy)
    start = _start(family, by_arm)
    family = dataclasses.replace(family, _start=start)
    check_arms(by_arm, Period(family, column, family.horizon, can_change=True))
    family = dataclasses.replace(family, _cuts=chosen_cuts(family, follow_up, start))
    _warn_of_ties(family, follow_up, column)
    return family


def _check_times(frame: pd.DataFrame, family: Survival, column: str) -> None:
    for name in filter(None, (column, family.entry)):
        times = frame[name]
        if columns.is_categorical(times):
            raise InputError(
                f"{name!r} must hold times as numbers, but holds "
                f"{examples(times.dropna().unique())}. For dates, subtract the day on which "
                "follow-up began."
            )
        if len(negative := times[times < 0]):
            raise InputError(
                f"{name!r} is negative in {len(negative)} rows, with values such as "
                f"{examples(negative.unique())} (rows {examples(negative.index, 3)}). Times count "
                "from the start of follow-up. Correct them, or set codes for missing to missing."
            )
    if family.entry is not None and len(late := frame[frame[family.entry] > frame[column]]):
        raise InputError(
            f"{family.entry!r} is after {column!r} in {len(late)} rows, such as "
            f"{show(late[family.entry].iloc[0])} against {show(late[column].iloc[0])} (rows "
            f"{examples(late.index, 3)}). Both must count from the same origin: if {column!r} is "
            f"the time since entry, add {family.entry!r} to it."
        )


def _start(family: Survival, by_arm: dict[str, FollowUp]) -> float:
    """Nothing is known of the hazard before anyone in an arm has entered."""
    arm = max(by_arm, key=lambda arm: by_arm[arm].entry.min())
    first = float(by_arm[arm].entry.min())
    start = first if family.start is None else family.start
    if first <= NEGLIGIBLE * family.horizon:
        return family.start or 0.0
    if start < first or start >= family.horizon:
        limit = "horizon" if first >= family.horizon else "start"
        raise InputError(
            f"No row with {arm} enters before {family.entry} = {show(first)}, so nothing is known ",
            sentence("of the risk until then. Choose a later {limit}.", limit=keyword(limit)),
        )
    return start


def _warn_of_ties(family: Survival, follow_up: FollowUp, column: str) -> None:
    """Times that were rounded up to a visit overstate the time at risk."""
    times = follow_up.exit[follow_up.cause > 0]
    if 3 * len(np.unique(times)) > len(times):
        return
    start, cuts, causes = settled(family)
    edges = np.unique([start, *(x for x in cuts if start < x < family.horizon), family.horizon])
    smooth = risks(follow_up.crude_rates(edges, len(causes)), edges)[-1]
    exact = follow_up.incidence(start, family.horizon)[0][-1]
    if abs(smooth - exact) > max(np.sqrt(exact * (1 - exact) / len(follow_up.exit)), 0.01):
        finding = sentence(
            "The events fall on only {count} values of {time}. Taken as exact, those times put the "
            "risk at {smooth:.3f}, where the data show {exact:.3f}.",
            count=len(np.unique(times)),
            time=Quoted(column),
            smooth=smooth,
            exact=exact,
        )
        remedy = "If events were only seen at visits, give each the midpoint since the last visit."
        warn("tied_event_times", finding, remedy)
