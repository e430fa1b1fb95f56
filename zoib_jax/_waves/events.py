"""Tell whether a binary outcome ends follow-up, as death does, and cut the waves off there."""

from typing import Any

import numpy as np

from zoib_jax._base.calls import Code, setting
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import sentence
from zoib_jax._base.wording import as_typed, examples, show
from zoib_jax._data.responses import numeric_values
from zoib_jax._families.base import Family
from zoib_jax._families.categorical.bernoulli import Bernoulli
from zoib_jax._model.specification import Specification
from zoib_jax._waves.tables import Panel

# Follow-up stops at a level if so many rows have it, and they go on so much less often than others.
_FEWEST_TO_TELL, _SELDOM = 10, 0.2
_NO_EVENT = Code("Waves(..., event=False)", "--event no")


def _events(panel: Panel, outcome: Family) -> np.ndarray:
    """[wave, person]: 1, 0 or NaN."""
    values = numeric_values(outcome, panel.repeated.iloc[:, -1])
    lower, upper = outcome.limits
    return ((values - lower) / (upper - lower)).reshape(len(panel.waves), -1)


def _after(events: np.ndarray) -> np.ndarray:
    return np.cumsum(events == 1, axis=0) > (events == 1)


def ends_follow_up(panel: Panel, stated: Specification, first: int) -> bool:
    """`first` is the number of the first wave after any baseline."""
    assert stated.waves is not None
    name, wanted, outcome = panel.repeated.columns[-1], stated.waves.event, stated.outcome
    if wanted and not isinstance(outcome, Bernoulli):
        raise InputError(f"An event is 0 or 1 at each wave, so model {name!r} with Bernoulli.")
    if wanted is False or not isinstance(outcome, Bernoulli):
        return False
    events = _events(panel, outcome)
    is_seen = panel.repeated.iloc[:, 1:-1].notna().any(axis=1).to_numpy().reshape(events.shape)
    stops_at = _level_that_stops(events[first:], is_seen[first:])
    if stops_at == 0:
        levels = list(map(as_typed, outcome.levels or ()))
        template = (
            "Follow-up stops where {name!r} is {level}, as if that were the event. If so, list it "
            "last, with {reversed}. If it is no event, say so with {no_event}."
        )
        words = {"level": show(levels[0]), "reversed": setting(levels=levels[::-1])}
        raise InputError(sentence(template, name=name, no_event=_NO_EVENT, **words))
    returns = (_after(events) & (events == 0) & is_seen).any(axis=0)
    if returns.any() and (wanted or stops_at == 1):
        template = (
            "{name!r} {ends} follow-up, but these people have no event after having had one: "
            "{who}. Correct those rows. If it is no event, say so with {no_event}."
        )
        ends, who = "is to end" if wanted else "seems to end", examples(panel.people.index[returns])
        raise InputError(sentence(template, name=name, ends=ends, who=who, no_event=_NO_EVENT))
    return bool(wanted or ((events[first:-1] == 1).any() and not returns.any()))


def _level_that_stops(events: np.ndarray, is_seen: np.ndarray) -> int | None:
    """The level, 0 or 1, after which hardly anyone is measured again."""
    goes_on = [is_seen[1:][(events[:-1] == level) & is_seen[:-1]] for level in (0, 1)]
    for level, (own, other) in enumerate((goes_on, goes_on[::-1])):
        if min(len(own), len(other)) >= _FEWEST_TO_TELL and own.mean() < _SELDOM * other.mean():
            return level
    return None


def until_the_event(panel: Panel, outcome: Any, first: int) -> tuple[Panel, np.ndarray]:
    """The panel without anything that follows an event, and where[wave, person] that is."""
    repeated, events = panel.repeated.copy(), _events(panel, outcome)
    _, *earlier, name = repeated
    if first and (events[0] == 1).any():
        raise InputError(
            f"These people had {name!r} at the baseline, so they are never at risk: "
            f"{examples(panel.people.index[events[0] == 1])}. Leave them out."
        )
    ended = _after(events)
    is_event = ((events == 1) & ~ended).ravel()
    for stem in earlier:
        lacks = repeated[stem].isna().to_numpy()
        if lacks[is_event].mean() > max(2 * lacks[events.ravel() == 0].mean(), 0.5):
            raise InputError(
                f"Most rows with {name!r} lack {stem!r}, as if the event came before that wave's "
                "measurements. Record each event at the last wave before it, so that a wave's "
                "outcome says whether the event followed its measurements."
            )
    repeated = repeated.mask(np.broadcast_to(ended.reshape(-1, 1), repeated.shape))
    is_seen = repeated.iloc[:, 1:].notna().any(axis=1).to_numpy().reshape(events.shape)
    is_seen_later = np.cumsum(is_seen[::-1], axis=0)[::-1] > is_seen
    repeated[name] = repeated[name].mask(is_seen_later.ravel(), outcome.levels[0])
    return panel._replace(repeated=repeated), ended
