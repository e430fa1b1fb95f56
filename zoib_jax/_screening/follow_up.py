"""Whether some rows were followed well enough to tell their risk over a period.

Each check takes the follow-up of every arm, in the user's units and by the arm's name in words.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.wording import label, show
from zoib_jax._families.survival import Survival, is_in_days, settled
from zoib_jax._inference.model_free.follow_up import FollowUp

NEGLIGIBLE = 0.02  # of the horizon
_FEW_AT_RISK = 10
_FEW_EVENTS = 10
_NEARLY_ALL = 0.95  # with this risk of any event, little is left to be unsure about
_HEAVY_SELECTION = 0.2  # the average risk before entry

Arms = Mapping[str, FollowUp]


class Period(NamedTuple):
    """From a family's start up to a time."""

    family: Survival
    column: str
    end: float

    @property
    def start(self) -> float:
        return settled(self.family)[0]

    @property
    def name_of_end(self) -> str:
        return "horizon" if self.end == self.family.horizon else "time"

    @property
    def end_in_words(self) -> str:
        unit = " days" if is_in_days(self.family) else ""
        return f"{self.name_of_end}, {show(self.end)}{unit}"

    @property
    def event(self) -> str:
        return f"{self.family.event} = {label(settled(self.family)[2][0])}"


def check_arms(arms: Arms, period: Period) -> None:
    """All that must hold of the arms that are compared."""
    _refuse_late_entry(arms, period, NEGLIGIBLE * period.family.horizon)
    check_end(arms, period)
    if not _warn_of_late_entry(arms, period):
        _warn_of_selection(arms, period)


def check_end(arms: Arms, period: Period) -> None:
    """The part of `check_arms` that depends on the time by which the risk is counted."""
    _refuse_short_follow_up(arms, period)
    _warn_if_few_remain(arms, period)
    _check_events(arms, period)


def refuse_unobserved_period(arms: Arms, period: Period) -> None:
    """For a subgroup, whose hazard borrows its shape from the other rows.

    So it is refused only where chance cannot explain why part of the period is unobserved.
    """
    large = {arm: rows for arm, rows in arms.items() if len(rows.exit) >= _FEW_AT_RISK}
    _refuse_late_entry(large, period, (period.end - period.start) / 2)
    censored = {
        arm: rows
        for arm, rows in large.items()
        if np.sum(rows.cause == 0) >= _FEW_AT_RISK and not _nearly_all_fail(rows, period)
    }
    _refuse_short_follow_up(censored, period)


def check_subgroup(arms: Arms, period: Period) -> None:
    refuse_unobserved_period(arms, period)
    _warn_if_few_remain(arms, period)
    _warn_of_late_entry(arms, period)
    for arm, rows in arms.items():
        if len(rows.exit) >= _FEW_AT_RISK and not (rows.cause == 1).any():
            warn(
                f"No row with {arm} has the event ({period.event}), so their risk rests on the "
                "model of the other rows. Widen the subgroup."
            )


def _of_any_cause(rows: FollowUp) -> FollowUp:
    return rows._replace(cause=np.minimum(rows.cause, 1))


def _nearly_all_fail(rows: FollowUp, period: Period) -> bool:
    return bool(_of_any_cause(rows).incidence(period.start, period.end)[0][-1] >= _NEARLY_ALL)


def _refuse_late_entry(arms: Arms, period: Period, tolerance: float) -> None:
    for arm, rows in arms.items():
        if (first := rows.entry.min()) > period.start + tolerance:
            raise InputError(
                f"No row with {arm} enters before {period.family.entry} = {show(first)}, so "
                f"nothing is known of their risk from {period.start:.6g} until then. Fit with a "
                "later start=."
            )


def _refuse_short_follow_up(arms: Arms, period: Period) -> None:
    if not arms:
        return
    arm = min(arms, key=lambda arm: arms[arm].exit.max())
    last = arms[arm].exit.max()
    if period.end > last * (1 + 1e-9):
        raise InputError(
            f"The {period.end_in_words}, lies beyond the follow-up of the rows with {arm}, which "
            f"ends at {period.column} = {last:.6g}. The risk by then would be an extrapolation. "
            f"Check its units, or choose a {period.name_of_end} of at most {last:.6g}."
        )


def _warn_if_few_remain(arms: Arms, period: Period) -> None:
    for arm, rows in arms.items():
        remaining = rows.at_risk(np.array([period.end * (1 - 1e-9)]))[0]
        if remaining >= _FEW_AT_RISK or _nearly_all_fail(rows, period):
            continue
        enough = min(np.sort(x.exit)[-_FEW_AT_RISK:][0] for x in arms.values())
        remedy = f"Choose a {period.name_of_end} of at most {enough:.4g}"
        if len(rows.exit) < _FEW_AT_RISK:
            remedy = "Use more rows"
        elif enough >= period.end:
            remedy = "Check entry="
        warn(
            f"Only {remaining} of the rows with {arm} remain at risk at {period.column} = "
            f"{show(period.end)}, so the risk by then rests largely on the model. {remedy}."
        )
        return


def _check_events(arms: Arms, period: Period) -> None:
    for arm, rows in arms.items():
        if not (rows.cause == 1).any():
            raise InputError(
                f"No row with {arm} has the event ({period.event}), so its hazard cannot be "
                "estimated. Check the codes, or use a broader event."
            )
    events = [rows.of(rows.cause == 1) for rows in arms.values()]
    times = np.concatenate([rows.exit for rows in events])
    edges = np.array([period.start, period.end])
    count = sum(np.sum(rows.intervals(edges) == 0) for rows in events)
    remedy = "Check its units, or choose a later one."
    if not count and period.name_of_end == "horizon":
        raise InputError(
            f"No row has the event ({period.event}) by the {period.end_in_words}. {remedy}"
        )
    is_few = count < min(_FEW_EVENTS, 0.1 * len(times))
    # A large study has many events even by a horizon in the wrong unit.
    is_early = count < 0.01 * len(times) and period.end < 0.01 * times.max()
    if is_few or is_early:
        warn(
            f"Only {count} of the {len(times)} events come by the {period.end_in_words}, while "
            f"half come after {period.column} = {np.median(times):.4g}. So the risks by then are "
            f"tiny, and rest on those few. {remedy}"
        )


def _warn_of_late_entry(arms: Arms, period: Period) -> bool:
    """Returns whether it warned."""
    start = period.start
    for arm, rows in arms.items() if period.family.entry else ():
        early = np.sort(rows.entry)[:_FEW_AT_RISK][-1]
        events = rows.exit[(rows.cause > 0) & (rows.exit > start) & (rows.exit <= early)]
        if early - start > 0.1 * (period.family.horizon - start) or len(events) > 1:
            enough = max(np.sort(x.entry)[:_FEW_AT_RISK][-1] for x in arms.values())
            warn(
                f"Fewer than {_FEW_AT_RISK} rows with {arm} have entered before "
                f"{period.family.entry} = {early:.4g}, so the risk until then rests largely on the "
                f"model. Count it from later on, with start={enough:.4g}."
            )
            return True
    return False


def _warn_of_selection(arms: Arms, period: Period) -> None:
    if period.family.entry is None:
        return
    before = []
    for rows in arms.values():
        risk, times = _of_any_cause(rows).incidence(period.start, rows.exit.max())
        before.append(risk[np.maximum(np.searchsorted(times, rows.entry, "right") - 1, 0)].mean())
    if max(before) > _HEAVY_SELECTION:
        warn(
            f"About {max(before):.0%} of people like those in one arm have an event before they "
            "can enter. The hazards allow for that, but the mediator's model and the covariates "
            "describe only those who lasted, which can bias the effects. Compare with a fit of "
            f"the rows with an early {period.family.entry!r}."
        )
