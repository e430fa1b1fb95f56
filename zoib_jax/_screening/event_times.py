"""Check the follow-up of a `Survival` outcome, and settle its causes, its start and its cuts."""

import dataclasses
import itertools
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base.errors import InputError, examples, label, show, warn
from zoib_jax._data import columns
from zoib_jax._data.labels import Codes
from zoib_jax._data.provenance import Provenance
from zoib_jax._data.treatment import has_arms, rows_by_arm
from zoib_jax._families.survival import Survival, settled
from zoib_jax._inference.follow_up import FollowUp, risks
from zoib_jax._model.event_time import follow_up_of
from zoib_jax._model.specification import Specification
from zoib_jax._model.study import Study

_PIECES_WITHIN, _PIECES_OUTSIDE = 8, 4  # the period from the start to the horizon
_AREA_ERROR = 0.08  # standard errors, for one piece
_MOST_HALVINGS, _MOST_ADDED = 3, 12
_FEWEST_EVENTS = 3
_EVENTS_A_PIECE = 10
_MOST_CAUSES = 6
_FEW_AT_RISK = 10
_FEW_LOST = 0.02  # of the horizon, or of the chance to be without an event
_HEAVY_SELECTION = 0.2  # the average risk before entry
_MISSING_CODES = frozenset({9, 66, 77, 88, 97, 98, 99, 999})


def checked_follow_up(
    frame: pd.DataFrame, spec: Specification, column: str, provenance: Provenance
) -> Survival:
    """The family with what its data settle.

    The table's column of events is changed to their codes.
    """
    family = spec.outcome
    assert isinstance(family, Survival)
    _check_times(frame, family, column)
    codes = provenance.codes.get(family.event, {})
    frame[family.event], causes = _events(frame[family.event], family, codes)
    family = dataclasses.replace(family, _causes=causes)
    spec = dataclasses.replace(spec, outcome=family)
    follow_up, by_arm = _by_arm(frame.iloc[: provenance.sizes[0]], spec, column)
    if follow_up.cause.all() and provenance.missing.keys() & {column, family.event}:
        warn(
            f"Some rows lack {column!r} or {family.event!r}, and none of the others is censored. "
            "If a blank means no event, then leaving those rows out makes every risk far too high. "
            "Give them the time when they were last seen, and an event of 0."
        )
    start = _start(family, by_arm)
    check_reach(by_arm, column, start, family.horizon, "horizon")
    _check_events(by_arm, family, start)
    family = dataclasses.replace(family, _start=start, _cuts=_cuts(family, follow_up, start))
    _warn_of_entry(family, by_arm)
    _warn_of_ties(family, follow_up, column)
    return family


def follow_up_by_arm(study: Study, control: Any, treated: Any) -> dict[str, FollowUp]:
    """That of the first data set, in the user's units."""
    spec = dataclasses.replace(study.specification, control=control, treated=treated)
    return _by_arm(study.frame.iloc[study.data_sets[0]], spec, study.outcome.column)[1]


def _by_arm(
    frame: pd.DataFrame, spec: Specification, column: str
) -> tuple[FollowUp, dict[str, FollowUp]]:
    """All rows' follow-up and each arm's, in the user's units."""
    assert isinstance(spec.outcome, Survival)
    frame = frame[frame[column].notna().to_numpy()]
    follow_up = follow_up_of(spec.outcome, frame, column, unit=1.0)
    arms = _compared_arms(frame[spec.treatment], spec.control, spec.treated)
    return follow_up, {arm: follow_up.of(rows) for arm, rows in arms.items()}


def _compared_arms(treatment: pd.Series, control: Any, treated: Any) -> dict[str, np.ndarray]:
    """The rows of the two arms, in words. For a dose, they are those of its two halves."""
    levels = [level for level in (control, treated) if (treatment == level).any()]
    if not has_arms(treatment) or len(levels) < 2:
        return rows_by_arm(treatment)
    return {f"{treatment.name} = {label(x)}": (treatment == x).to_numpy() for x in levels}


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


def _as_codes(events: pd.Series, family: Survival, codes: Codes) -> tuple[pd.Series, Any]:
    """The column with 0 for a censored time, and the code of the cause of interest if given."""
    if not columns.is_categorical(events):
        return events, pd.to_numeric(
            family.cause, errors="coerce"
        ) if family.cause else family.cause
    levels = columns.observed_levels(events)
    if family.cause is not None:
        cause = columns.match_level(family.cause, events, "cause", codes)
    else:
        cause = None
    numbers = pd.to_numeric(pd.Series([codes.get(x, x) for x in levels]), errors="coerce")
    if numbers.notna().all():
        known = dict(zip(levels, numbers.astype(float), strict=True))
        return events.astype(object).map(known).astype(float), known.get(cause)
    censored = [x for x in levels if str(x).casefold().startswith("censor")]
    if not censored and len(levels) == 2:
        censored = (columns.order_pair(levels) or [])[:1]
    if len(censored) != 1:
        raise InputError(
            f"It is not clear which of {examples(levels)} in {family.event!r} means that a time "
            "is censored. Recode the column, with 0 for censored and 1 for the event."
        )
    if cause is None and len(levels) == 2:
        return (events != censored[0]).astype(float).mask(events.isna()), None
    return events.cat.rename_categories({censored[0]: "censored"}), cause


def _events(events: pd.Series, family: Survival, codes: Codes) -> tuple[Any, tuple[Any, ...]]:
    """The checked column, and the codes of its causes with that of interest first."""
    events, cause = _as_codes(events, family, codes)
    levels = columns.observed_levels(events.dropna())
    causes = [code for code in levels if code not in (0, "censored")]
    name = family.event
    in_r = (
        f"If they are R's, where 1 is censored and 2 is an event, subtract 1 from {name!r}. "
        if levels == [1, 2]
        else ""
    )
    if cause is None:
        if causes and causes != [1]:
            raise InputError(
                f"{name!r} must be 0 for a censored time and 1 for an event, but holds "
                f"{examples(levels)}. {in_r}If they are competing causes, name the one of interest "
                "with cause=."
            )
        return events.array, (1,)
    if cause not in causes:
        raise InputError(
            f"cause={family.cause!r} is none of the events in {name!r}, which are "
            f"{examples(causes)}. A 0 there means censored."
        )
    if len(causes) > _MOST_CAUSES:
        raise InputError(
            f"{name!r} has {len(causes)} causes ({examples(causes)}), and Survival takes at most "
            f"{_MOST_CAUSES}. Give some of the competing ones one code."
        )
    if in_r:
        warn(f"{name!r} is never 0, so its codes 1 and 2 are both taken for events. {in_r}".strip())
    stray = [x for x in causes if x in _MISSING_CODES or (not isinstance(x, str) and x < 0)]
    if stray := [code for code in stray if code != cause]:
        warn(
            f"{name!r} holds {examples(stray)}, which is taken for a competing cause. If it is a "
            "code for missing, set it to missing."
        )
    return events.array, (cause, *(code for code in causes if code != cause))


def _start(family: Survival, by_arm: dict[str, FollowUp]) -> float:
    """Nothing is known of the hazard before anyone in an arm has entered."""
    arm = max(by_arm, key=lambda arm: by_arm[arm].entry.min())
    first = float(by_arm[arm].entry.min())
    start = first if family.start is None else family.start
    if first <= _FEW_LOST * family.horizon:
        return family.start or 0.0
    if start < first or start >= family.horizon:
        limit = "horizon" if first >= family.horizon else "start"
        raise InputError(
            f"No row with {arm} enters before {family.entry} = {show(first)}, so nothing is known "
            f"of the risk until then. Choose a later {limit}=."
        )
    return start


def check_reach(
    by_arm: dict[str, FollowUp], column: str, start: float, time: float, what: str
) -> None:
    """Refuse a time beyond an arm's follow-up, and warn if few rows remain at risk by then."""
    for arm, own in by_arm.items():
        if time > own.exit.max() * (1 + 1e-9):
            last = min(x.exit.max() for x in by_arm.values())
            raise InputError(
                f"The {what}, {show(time)}, lies beyond the follow-up of the rows with {arm}, "
                f"which ends at {column} = {own.exit.max():.6g}. The risk by then would be an "
                f"extrapolation. Check its units, or choose a {what} of at most {last:.6g}."
            )
    for arm, own in by_arm.items():
        remaining = own.at_risk(np.array([time * (1 - 1e-9)]))[0]
        of_any_cause = own._replace(cause=np.minimum(own.cause, 1)).incidence(start, time)[0]
        # If nearly all have had an event, little is left to be unsure about.
        if remaining < _FEW_AT_RISK and of_any_cause[-1] < 1 - 2.5 * _FEW_LOST:
            enough = min(np.sort(x.exit)[-_FEW_AT_RISK:][0] for x in by_arm.values())
            remedy = f"Choose a {what} of at most {enough:.4g}" if enough < time else "Check entry="
            warn(
                f"Only {remaining} of the rows with {arm} remain at risk at {column} = "
                f"{show(time)}, so the risk by then rests largely on the model. {remedy}."
            )
            return


def _check_events(by_arm: dict[str, FollowUp], family: Survival, start: float) -> None:
    event = f"{family.event} = {label(settled(family)[2][0])}"
    for arm, own in by_arm.items():
        if not (own.cause == 1).any():
            raise InputError(
                f"No row with {arm} has the event ({event}), so its hazard cannot be estimated. "
                "Check the codes, or use a broader event."
            )
    if not any(own.incidence(start, family.horizon)[0][-1] for own in by_arm.values()):
        raise InputError(
            f"No row has the event ({event}) by the horizon, {show(family.horizon)}. Check its "
            "units, or choose a later one."
        )


def _cuts(family: Survival, follow_up: FollowUp, start: float) -> tuple[float, ...]:
    """The user's, or else quantiles of the event times on each side of the start and horizon.

    With cuts at those two, the risk between them takes in no event from outside.
    """
    times = np.sort(follow_up.exit[follow_up.cause > 0])
    first, last = follow_up.entry.min(), follow_up.exit.max()
    if family.cuts is not None:
        if family.cuts and not any(times[0] <= cut < times[-1] for cut in family.cuts):
            warn(
                f"The events run from {times[0]:.4g} to {times[-1]:.4g}, and none of the cuts lies "
                "among them. Check their units, or leave cuts out."
            )
        return tuple(cut for cut in family.cuts if first < cut < last)
    ends = np.searchsorted(times, [start or -1, family.horizon], "right")
    before, within, after = np.split(times, ends)
    cuts = {start} if len(before) else set()
    cuts |= {family.horizon} if len(after) else set()
    inner = _quantiles(within, _PIECES_WITHIN)
    # The events' own contribution to the standard error of the area under the curve.
    tolerance = _AREA_ERROR * np.linalg.norm(family.horizon - within)
    pieces = list(itertools.pairwise([start, *inner, family.horizon]))
    for halvings in range(_MOST_HALVINGS, 0, -1):
        more = [cut for own in pieces for cut in _evening(follow_up, *own, tolerance, halvings)]
        if len(more) <= _MOST_ADDED:
            break
    cuts |= {*inner, *more}
    for outside in (before, after):  # these pieces serve only the hazard ratios
        share = len(outside) / len(times)
        cuts |= set(_quantiles(outside, min(round(_PIECES_WITHIN * share), _PIECES_OUTSIDE)))
    return tuple(sorted(cut for cut in cuts if cut > first))


def _quantiles(times: np.ndarray, most: int) -> list[float]:
    """Cuts that divide sorted times into at most so many equal parts."""
    count = max(min(len(times) // _EVENTS_A_PIECE, most), 1)
    inner = times[np.arange(1, count) * len(times) // count - 1]
    return sorted({float(time) for time in inner if time < times[-1]})


def _evening(
    follow_up: FollowUp, low: float, high: float, tolerance: float, halvings: int
) -> set[float]:
    """Cuts that halve a piece until its events are spread evenly enough over its time at risk.

    A piece's hazard is constant. If its events all come at one end, that bends the restricted mean.
    """
    is_inside = (follow_up.cause > 0) & (follow_up.exit > low) & (follow_up.exit <= high)
    times = np.sort(follow_up.exit[is_inside])
    if not halvings or len(np.unique(times)) < 2 * _FEWEST_EVENTS:
        return set()
    entry, exit = np.clip([follow_up.entry, follow_up.exit], low, high)
    expected = np.average((entry + exit) / 2, weights=exit - entry + 1e-300)
    cut = float(np.clip((low + high) / 2, times[_FEWEST_EVENTS - 1], times[-_FEWEST_EVENTS - 1]))
    if abs(np.sum(times - expected)) <= tolerance or cut == times[-1]:
        return set()
    halves = ((low, cut), (cut, high))
    return {cut}.union(*(_evening(follow_up, *own, tolerance, halvings - 1) for own in halves))


def _warn_of_entry(family: Survival, by_arm: dict[str, FollowUp]) -> None:
    if family.entry is None:
        return
    start = settled(family)[0]
    for arm, own in by_arm.items():
        early = np.sort(own.entry)[:_FEW_AT_RISK][-1]
        events = own.exit[(own.cause > 0) & (own.exit > start) & (own.exit <= early)]
        if early - start > 0.1 * (family.horizon - start) or len(events) > 1:
            enough = max(np.sort(x.entry)[:_FEW_AT_RISK][-1] for x in by_arm.values())
            warn(
                f"Fewer than {_FEW_AT_RISK} rows with {arm} have entered before {family.entry} = "
                f"{early:.4g}, so the risk until then rests largely on the model. Count it from "
                f"later on, with start={enough:.4g}."
            )
            return
    before = []
    for own in by_arm.values():
        of_any_cause = own._replace(cause=np.minimum(own.cause, 1))
        risk, times = of_any_cause.incidence(start, own.exit.max())
        before.append(risk[np.maximum(np.searchsorted(times, own.entry, "right") - 1, 0)].mean())
    if max(before) > _HEAVY_SELECTION:
        warn(
            f"About {max(before):.0%} of people like those in one arm have an event before they "
            "can enter. The hazards allow for that, but the mediator's model and the covariates "
            "describe only those who lasted, which can bias the effects. Compare with a fit of "
            f"the rows with an early {family.entry!r}."
        )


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
        warn(
            f"The events fall on only {len(np.unique(times))} values of {column!r}. Taken as "
            f"exact, those times put the risk at {smooth:.3f}, where the data show {exact:.3f}. If "
            "events were only found at visits, give each the midpoint since the visit before."
        )
