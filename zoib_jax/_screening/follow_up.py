"""Whether some rows were followed well enough to tell their risk over a period.

Each check takes the follow-up of every arm, in the user's units and by the arm's name in words.
"""

import dataclasses
import decimal
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from zoib_jax._base.calls import Change, keyword, setting
from zoib_jax._base.errors import Caution, InputError, warn
from zoib_jax._base.text import Equals, Name, Text, sentence
from zoib_jax._base.wording import show
from zoib_jax._families.survival import Survival, is_in_days, settled
from zoib_jax._inference.model_free.follow_up import FollowUp
from zoib_jax._model.remedies import offering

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
    can_change: bool = False  # whether a remedy may give the family another start or horizon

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
    def event(self) -> Equals:
        return Equals(self.family.event, settled(self.family)[2][0])

    def change(self, arms: Arms, **settings: Any) -> Change | None:
        """The family with another start or horizon, if an event would still lie between them."""
        edges = {"start": self.start, "horizon": self.end} | settings
        if not self.can_change or not _count_events(arms, *edges.values()):
            return None
        return Change(family=dataclasses.replace(self.family, **settings))


def check_arms(arms: Arms, period: Period) -> None:
    """All that must hold of the arms that are compared."""
    _refuse(_late_entry(arms, period, NEGLIGIBLE * period.family.horizon))
    check_end(arms, period)
    if not _warn_of_late_entry(arms, period):
        _warn_of_selection(arms, period)


def check_end(arms: Arms, period: Period) -> None:
    """The part of `check_arms` that depends on the time by which the risk is counted."""
    _refuse(_short_follow_up(arms, period))
    _warn_if_few_remain(arms, period)
    _check_events(arms, period)


def unobserved_period(arms: Arms, period: Period) -> list[Caution]:
    """The first sign, if any, that a subgroup was not observed for part of the period.

    Its hazard borrows its shape from the other rows, so gaps that chance explains do not count.
    """
    large = {arm: rows for arm, rows in arms.items() if len(rows.exit) >= _FEW_AT_RISK}
    censored = {
        arm: rows
        for arm, rows in large.items()
        if np.sum(rows.cause == 0) >= _FEW_AT_RISK and not _nearly_all_fail(rows, period)
    }
    tolerance = (period.end - period.start) / 2
    return _late_entry(large, period, tolerance) or _short_follow_up(censored, period)


def _refuse(faults: list[Caution]) -> None:
    if faults:
        raise InputError(faults[0])


def check_subgroup(arms: Arms, period: Period) -> None:
    _refuse(unobserved_period(arms, period))
    _warn_if_few_remain(arms, period)
    _warn_of_late_entry(arms, period)
    for arm, rows in arms.items():
        if len(rows.exit) >= _FEW_AT_RISK and not (rows.cause == 1).any():
            finding = sentence(
                "No row with {arm} has the event ({event}), so their risk rests on the model of "
                "the other rows.",
                arm=arm,
                event=period.event,
            )
            warn("no_events_in_subgroup", finding, "Widen the subgroup.")


def _of_any_cause(rows: FollowUp) -> FollowUp:
    return rows._replace(cause=np.minimum(rows.cause, 1))


def _nearly_all_fail(rows: FollowUp, period: Period) -> bool:
    return bool(_of_any_cause(rows).incidence(period.start, period.end)[0][-1] >= _NEARLY_ALL)


def _rounded(time: float, rounding: str, digits: int = 4) -> float:
    """A time to suggest, rounded to the side on which the advice still holds."""
    return float(decimal.Context(digits, rounding).create_decimal(f"{time:.12g}"))


def _count_events(arms: Arms, start: float, end: float) -> int:
    events = (rows.of(rows.cause == 1) for rows in arms.values() if start < end)
    return sum(np.sum(rows.intervals(np.array([start, end])) == 0) for rows in events)


def _late_entry(arms: Arms, period: Period, tolerance: float) -> list[Caution]:
    for arm, rows in arms.items():
        if (first := rows.entry.min()) > period.start + tolerance:
            finding = sentence(
                "No row with {arm} enters before {first}, so nothing is known of their risk from "
                "{start:.6g} until then.",
                arm=arm,
                first=Equals(period.family.entry, first),
                start=period.start,
            )
            remedy = sentence("Fit with a later {start}.", start=keyword("start"))
            return [Caution("unobserved_start", finding, remedy)]
    return []


def _short_follow_up(arms: Arms, period: Period) -> list[Caution]:
    ends = {arm: rows.exit.max() for arm, rows in arms.items()}
    if not ends or period.end <= min(ends.values()) * (1 + 1e-9):
        return []
    arm = min(ends, key=ends.__getitem__)
    last = _rounded(ends[arm], decimal.ROUND_FLOOR, 6)
    finding = sentence(
        "The {end}, lies beyond the follow-up of the rows with {arm}, which ends at {last}. The "
        "risk by then would be an extrapolation.",
        end=period.end_in_words,
        arm=arm,
        last=Equals(period.column, last),
    )
    remedy = f"Check its units, or choose a {period.name_of_end} of at most {show(last)}."
    return [Caution("unobserved_end", finding, remedy)]


def _remaining(rows: FollowUp, time: float) -> int:
    return int(rows.at_risk(np.array([time * (1 - 1e-9)]))[0])


def _warn_if_few_remain(arms: Arms, period: Period) -> None:
    for arm, rows in arms.items():
        remaining = _remaining(rows, period.end)
        if remaining >= _FEW_AT_RISK or _nearly_all_fail(rows, period):
            continue
        finding = sentence(
            "Only {count} of the rows with {arm} remain at risk at {end}, so the risk by then "
            "rests largely on the model.",
            count=remaining,
            arm=arm,
            end=Equals(period.column, period.end),
        )
        enough = min(np.sort(x.exit)[-_FEW_AT_RISK:][0] for x in arms.values())
        enough = _rounded(enough, decimal.ROUND_FLOOR)
        if min(len(x.exit) for x in arms.values()) < _FEW_AT_RISK or enough <= period.start:
            remedy = "Use more rows."
        elif any(_remaining(x, min(enough, period.end)) < _FEW_AT_RISK for x in arms.values()):
            remedy = sentence("Check {entry}.", entry=keyword("entry"))
        else:
            change = offering(", as in ", period.change(arms, horizon=enough))
            remedy = Text(f"Choose a {period.name_of_end} of at most {show(enough)}", change, ".")
        warn("few_at_risk", finding, remedy)
        return


def _check_events(arms: Arms, period: Period) -> None:
    event = period.event.in_python()
    for arm, rows in arms.items():
        if not (rows.cause == 1).any():
            raise InputError(
                f"No row with {arm} has the event ({event}), so its hazard cannot be "
                "estimated. Check the codes, or use a broader event."
            )
    times = np.concatenate([rows.exit[rows.cause == 1] for rows in arms.values()])
    count = _count_events(arms, period.start, period.end)
    remedy = "Check its units, or choose a later one."
    if not count and period.name_of_end == "horizon":
        raise InputError(f"No row has the event ({event}) by the {period.end_in_words}. {remedy}")
    is_few = count < min(_FEW_EVENTS, 0.1 * len(times))
    # A large study has many events even by a horizon in the wrong unit.
    is_early = count < 0.01 * len(times) and period.end < 0.01 * times.max()
    if is_few or is_early:
        finding = sentence(
            "Only {count} events come by the {end}, while half come after {time} = {median:.4g}. "
            "So the risks by then are tiny, and rest on those few.",
            count=f"{count} of the {len(times)}",
            end=period.end_in_words,
            time=Name(period.column),
            median=np.median(times),
        )
        warn("few_events", finding, remedy)


def _warn_of_late_entry(arms: Arms, period: Period) -> bool:
    """Returns whether it warned."""
    start = period.start
    for arm, rows in arms.items() if period.family.entry else ():
        early = np.sort(rows.entry)[:_FEW_AT_RISK][-1]
        events = rows.exit[(rows.cause > 0) & (rows.exit > start) & (rows.exit <= early)]
        if early - start > 0.1 * (period.family.horizon - start) or len(events) > 1:
            finding = sentence(
                "Fewer than {few} rows with {arm} have entered before {entry} = {early:.4g}, so "
                "the risk until then rests largely on the model.",
                few=_FEW_AT_RISK,
                arm=arm,
                entry=Name(period.family.entry),
                early=early,
            )
            enough = max(np.sort(x.entry)[:_FEW_AT_RISK][-1] for x in arms.values())
            enough = _rounded(enough, decimal.ROUND_CEILING)
            change = period.change(arms, start=enough) or setting(start=enough)
            remedy = sentence("Count it from later on, with {change}.", change=change)
            if not _count_events(arms, enough, period.end):
                remedy = Text("Use more rows, or count it over a later period.")
            warn("few_early_entries", finding, remedy)
            return True
    return False


def _warn_of_selection(arms: Arms, period: Period) -> None:
    if period.family.entry is None:
        return
    before = []
    for rows in arms.values():
        risk, times = _of_any_cause(rows).incidence(period.start, rows.exit.max())
        passed: np.ndarray = np.searchsorted(times, rows.entry, "right")
        latest: np.ndarray = np.maximum(passed - 1, 0)
        before.append(risk[latest].mean())
    if max(before) > _HEAVY_SELECTION:
        warn(
            "selection_before_entry",
            f"About {max(before):.0%} of people like those in one arm have an event before they "
            "can enter. The hazards allow for that, but the mediator's model and the covariates "
            "describe only those who lasted, which can bias the effects.",
            f"Compare with a fit of the rows with an early {period.family.entry!r}.",
        )
