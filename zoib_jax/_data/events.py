"""Which values of a `Survival` outcome's event column are censored times, and which are events.

The column keeps the user's codes, so that no table ever holds them the other way round.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import pandas as pd

from zoib_jax._base.calls import Change, keyword
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Quoted, Text, joined, sentence, some_levels
from zoib_jax._base.wording import as_typed, examples, label, show
from zoib_jax._data import columns, meanings
from zoib_jax._data.labels import Codes, as_missing, is_non_answer
from zoib_jax._data.missing_codes import missing_codes
from zoib_jax._data.provenance import Provenance
from zoib_jax._families.survival import Survival, settled

_MOST_CAUSES = 6
_TRUTH_VALUES = {"False": 0.0, "True": 1.0}
_CENSORED = keyword("censored")


@dataclasses.dataclass(frozen=True)
class _Status:
    """An event column's levels, and what its file says of them."""

    column: pd.Series
    name: str
    levels: list[Any]
    codes: Codes
    description: str

    def text(self, level: Any) -> Any:
        return meanings.label_of(level, self.codes)

    def fate(self, level: Any) -> meanings.Fate:
        return meanings.fate_of(self.text(level))

    def code(self, level: Any) -> Any:
        return self.codes.get(level, level)

    def listed(self, levels: Sequence[Any]) -> Text:
        return some_levels(self.name, map(self.text, levels), 10)

    def censoring(self, levels: Sequence[Any]) -> list[Any]:
        """The levels as one would type them for `censored`."""
        return [as_typed(self.text(level)) for level in levels]

    def level(self, given: Any) -> Any:
        """The level that the user means by a code or a label, or None if no row has it."""
        for level in self.levels:
            spellings = (level, self.text(level), self.code(level))
            if given in spellings or str(given).strip() in map(label, spellings):
                return level
        return None

    def unclear(self, reason: str, more: str = "") -> InputError:
        choices = [Change(censored=level) for level in self.censoring(self.levels)]
        how = joined(" or ", choices) if len(choices) == 2 else _CENSORED
        remedy = sentence(" Say which value marks a censored time, with {how}.", how=how)
        return InputError(reason, remedy, more)


def with_causes(
    family: Survival, events: pd.Series, provenance: Provenance
) -> tuple[Survival, pd.Series]:
    """The family with its censored levels and its causes settled, and the column."""
    codes = provenance.codes.get(family.event, {})
    if columns.is_categorical(events):
        if events.cat.categories.dtype == bool:
            codes = _TRUTH_VALUES
        if pd.to_numeric(events.cat.categories.astype(object), errors="coerce").notna().all():
            events = events.astype(object).astype(float)
    status = _status_of(events, codes, provenance)
    cause = None if family.cause is None else status.level(family.cause)
    if family.censored is None:
        censored = _inferred(status, cause)
    else:
        censored = _stated(status, family, cause)
    causes = _causes(status, family, censored, cause)
    if family.censored is not None or censored not in ([], [0]):
        family = dataclasses.replace(family, censored=censored or [0])
    return dataclasses.replace(family, _causes=causes), events


def _status_of(events: pd.Series, codes: Codes, provenance: Provenance) -> _Status:
    name = str(events.name)
    levels = columns.observed_levels(events.dropna())
    return _Status(events, name, levels, codes, provenance.labels.get(name, ""))


def _stated(status: _Status, family: Survival, cause: Any) -> list[Any]:
    given = family.censored
    matched = [status.level(value) for value in given]
    censored = list(dict.fromkeys(level for level in matched if level is not None))
    # censored=0 is also the way to say that no time is censored.
    absent = [
        x for x, level in zip(given, matched, strict=True) if level is None and label(x) != "0"
    ]
    if absent and len(status.levels) > 1:
        finding = sentence(
            "No row of {name} is {absent}, which is given for a censored time.",
            name=Quoted(status.name),
            absent=examples(absent),
        )
        remedy = f"Check the spelling against its values: {status.listed(status.levels)}."
        if not censored:
            raise InputError(f"{finding} {remedy}")
        warn("censored_code_absent", finding, remedy)
    others = [level for level in status.levels if level not in censored]
    if doubtful := [x for x in others if status.fate(x) == "censored" and x != cause]:
        finding = sentence(
            "{levels} in {name} is taken for an event, although its wording says otherwise.",
            levels=status.listed(doubtful),
            name=Quoted(status.name),
        )
        wider = dataclasses.replace(family, censored=status.censoring([*censored, *doubtful]))
        remedy = sentence("If such times are censored, fit with {x}.", x=Change(family=wider))
        if doubtful == others:  # no event would be left
            remedy = sentence("If such times are censored, correct {x}.", x=_CENSORED)
        warn("censoring_taken_for_event", finding, remedy)
    return censored


def _inferred(status: _Status, cause: Any) -> list[Any]:
    """The censored levels, where the labels or the codes leave no doubt."""
    candidates = [level for level in status.levels if cause is None or level != cause]
    censored = [level for level in candidates if status.fate(level) == "censored"]
    if censored:
        _refuse_mixed_signs(status, censored, cause)
    else:
        censored = _by_convention(status, cause)
    if meanings.fate_of(status.name) == "left":  # then leaving is the event
        return censored
    left = [level for level in candidates if status.fate(level) == "left"]
    if left and len({*censored, *left}) == len(status.levels):
        raise status.unclear(
            f"None of {status.listed(status.levels)} in {status.name!r} is plainly an event."
        )
    has_other_causes = len({*censored, *left, cause}) < len(status.levels)
    if left and censored and cause is not None and not has_other_causes:
        choices = (Change(censored=status.censoring(x)) for x in (censored, [*censored, *left]))
        raise InputError(
            f"{status.listed(left)} in {status.name!r} may be censoring or a competing cause. List "
            "all values that mark a censored time, ",
            sentence("as in {choices}.", choices=joined(" or ", choices)),
        )
    return [level for level in status.levels if level in censored or level in left]


def _refuse_mixed_signs(status: _Status, censored: list[Any], cause: Any) -> None:
    """A label such as "Disease-free" can be the event, unless the other levels bear it out."""
    others = [level for level in status.levels if level not in censored]
    is_literal = any(meanings.mentions(status.text(level), "censor") for level in censored)
    if is_literal and len(others) == 1:
        return
    has_event = cause is not None or any(status.fate(level) == "event" for level in others)
    is_borne_out = is_literal or has_event or 0 in map(status.code, censored)
    has_unclear_zero = any(status.code(x) == 0 and status.fate(x) == "unknown" for x in others)
    if has_unclear_zero or not is_borne_out:
        raise status.unclear(
            f"By its wording, {status.listed(censored)} in {status.name!r} is no event, but the "
            f"column's other values ({status.listed(others)}) leave that in doubt."
        )


def _by_convention(status: _Status, cause: Any) -> list[Any]:
    """The level that is "no" or 0, unless the column's name or labels speak against that."""
    name, levels = status.name, status.levels
    if meanings.flags_censoring(name, status.description):
        described = f" ({status.description})" if status.description else ""
        raise status.unclear(
            f"A column called {name!r}{described} often marks the censored times, and not the "
            f"events. Read the wrong way round, its values ({status.listed(levels)}) would reverse "
            "the analysis."
        )
    absent = next((level for level in levels if status.code(level) == 0), None)
    if len(levels) == 2:
        ordered = meanings.order_by_wording(levels, status.codes)
        if absent is None:
            ordered = ordered or meanings.order_by_negation(levels)
        if ordered and absent is not None and ordered[0] != absent:
            _refuse_unless_denial(status, ordered[0])
        absent = ordered[0] if ordered else absent
    if absent is None:
        return _without_a_zero(status, cause)
    text = status.text(absent)
    denials = (x for x in map(status.text, levels) if meanings.negates(x, text))
    if status.fate(absent) == "event" or not all(meanings.mentions(name, x) for x in denials):
        raise status.unclear(
            f"{show(text)} in {name!r} stands where a censored time usually does, but reads like "
            "an event."
        )
    return [absent]


def _refuse_unless_denial(status: _Status, level: Any) -> None:
    """Only a plain "No" outweighs the code 0. "Absent" or "Off" can well be the event."""
    if not meanings.is_denial(status.text(level)):
        raise status.unclear(
            f"By its wording, {show(status.text(level))} in {status.name!r} is no event, but by "
            "its code it is one."
        )


def _without_a_zero(status: _Status, cause: Any) -> list[Any]:
    """No level is censored, if every level is plainly an event."""
    levels = status.levels
    if [*map(status.code, levels)] == [1] or all(
        level == cause or status.fate(level) in ("event", "left") for level in levels
    ):
        return []
    in_r = " In R's coding, 1 is censored and 2 is an event." if levels == [1, 2] else ""
    raise status.unclear(
        f"It is not clear which of {status.listed(levels)} in {status.name!r} means that a time is "
        f"censored.{in_r}",
        sentence(" If every row has an event, give {none}.", none=Change(censored=0)),
    )


def _causes(status: _Status, family: Survival, censored: list[Any], cause: Any) -> tuple[Any, ...]:
    """The levels that are events, with that of interest first."""
    name = status.name
    causes = [level for level in status.levels if level not in censored]
    if not causes:
        raise InputError(
            f"Every time is censored, since {name!r} holds only {status.listed(censored)}. ",
            sentence("Check the column, and {censored}.", censored=_CENSORED),
        )
    if family.cause is not None and cause not in causes:
        raise InputError(
            Change(cause=family.cause),
            f" is none of the events in {name!r}, which are {status.listed(causes)}. ",
            sentence("Choose one of those, or correct {censored}.", censored=_CENSORED),
        )
    _check_missing_codes(status, family, [level for level in causes if level != cause])
    if family.cause is None and len(causes) > 1:
        remedy = sentence(
            "If they are competing causes, name the one of interest with {cause}. If some mark "
            "censored times, list all that do with {censored}.",
            cause=keyword("cause"),
            censored=_CENSORED,
        )
        raise InputError(
            f"{name!r} holds {status.listed(status.levels)}, of which {status.listed(causes)} "
            "are taken for events. ",
            remedy,
        )
    if len(causes) > _MOST_CAUSES:
        raise InputError(
            f"{name!r} has {len(causes)} causes ({status.listed(causes)}), and Survival takes at "
            f"most {_MOST_CAUSES}. Give some of the competing ones one code."
        )
    return tuple(sorted(causes, key=lambda level: level != cause))


def _check_missing_codes(status: _Status, family: Survival, events: list[Any]) -> None:
    coded = missing_codes(status.levels, status.codes)
    if not (stray := [x for x in events if x in coded or is_non_answer(status.text(x))]):
        return
    finding = sentence(
        "{name} holds {stray}, which looks like a missing value, but counts as an event.",
        name=Quoted(status.name),
        stray=status.listed(stray),
    )
    change = as_missing(status.column, map(status.code, stray))
    remedy = sentence("If it is no event, set it to missing ({change}).", change=change)
    if family.censored is None:
        confirm = sentence("If it is real, name the censored values with {x}.", x=_CENSORED)
        raise InputError(joined(" ", [finding, remedy, confirm]))
    warn("missing_code_as_event", finding, remedy)


def check_saved_censoring(family: Survival, events: pd.Series, provenance: Provenance) -> None:
    """Warn if a fit took 0 for censored, unasked, against its column's name or labels.

    A new fit cannot, but one that was saved before format 5 can.
    """
    if family.censored is not None or columns.is_categorical(events):
        return
    status = _status_of(events, provenance.codes.get(family.event, {}), provenance)
    causes = settled(family)[2]
    if family.cause is not None:  # it comes first, and stands as stated
        causes = causes[1:]
    is_doubtful = any(status.fate(level) == "censored" for level in causes)
    if status.fate(0.0) != "censored":
        is_doubtful |= status.fate(0.0) == "event"
        is_doubtful |= meanings.order_by_wording([0.0, 1.0], status.codes) == [1.0, 0.0]
        is_doubtful |= meanings.flags_censoring(status.name, status.description)
    if is_doubtful:
        finding = sentence(
            "This fit took a 0 in {name} for a censored time, but that column's name or labels "
            "suggest the reverse, which would make every effect wrong.",
            name=Quoted(status.name),
        )
        remedy = sentence("Check the codes, and fit again with {censored}.", censored=_CENSORED)
        warn("doubtful_censoring", finding, remedy)
