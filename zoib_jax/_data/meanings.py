"""What the words of a label, or of a column's name, say about which of its levels is which."""

import re
from typing import Any, Literal

from zoib_jax._base.wording import label
from zoib_jax._data.columns import order_pair
from zoib_jax._data.labels import Codes, translated

Fate = Literal["event", "censored", "left", "unknown"]
"""How follow-up ended. To have "left" a study is mostly censoring, but can be the event too."""

_EVENT = (
    "(dead|died?|deaths?|deceased|events?|relapsed?|recurrence|recurred|progress(ed|ion)|"
    "fail(ed|ure)?)"
)
_ALIVE = "(alive|living|survived|survivors?|surviving)"
_NOT = "(no|not|non|never|without|did not|un)"
_FATES: dict[str, Fate] = {  # the first that matches decides
    rf"\b{_NOT} ?censor|^not {_ALIVE}$|^did not survive$": "event",
    r"\bcensor": "censored",
    rf"^(still )?{_ALIVE}( (at|and well|without|or lost)\b.*)?$": "censored",
    rf"^{_NOT} ?{_EVENT}$|^(\w+ )?free$": "censored",
    r"^still \w|^(active|ongoing|enrolled|retained)$": "censored",
    rf"^{_EVENT}\b": "event",
    r"lost to follow|^lost$|ltfu|end of (study|follow)": "left",
    # With a reason, as in "Withdrew due to toxicity", it is an event like any other.
    r"^(withdr[ae]w(n|al)?( (of )?consent)?|drop(ped)? ?out)$": "left",
}
_CENSORING_FLAG = re.compile(rf"censor|cnsr|cens\d*\b|\b{_ALIVE}\b|free$|^{_NOT} ?{_EVENT}$")
_CONTROL_FLAG = re.compile(
    r"((is|in) )?(controls?|ctrl|placebo|pbo|sham|wait ?list|usual care|"
    r"(un|not? ?)(treated|treatment|intervention|exposed))( (group|arm|flag|dummy))?"
)
_OPPOSITES = {("negative", "positive"), ("normal", "abnormal")}


def _words(text: Any) -> str:
    """In lower case and apart, without a leading code as in "1:Deceased"."""
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", label(text))
    return re.sub(r"^\d+ (?=\D)", "", apart.casefold().strip())


def label_of(level: Any, codes: Codes) -> Any:
    """A level's value label if it has one, and else the level."""
    return translated(level, codes, to_label=True)


def fate_of(text: Any) -> Fate:
    words = _words(text)
    return next((fate for form, fate in _FATES.items() if re.search(form, words)), "unknown")


def negates(text: Any, other: Any) -> bool:
    """Whether a label is the other one denied, as "Non-smoker" is "Smoker"."""
    if (_words(text), _words(other)) in _OPPOSITES:
        return True
    stem = re.escape(_words(other))
    return bool(re.fullmatch(rf"{_NOT} ?{stem}|{stem} free", _words(text)))


def is_denial(text: Any) -> bool:
    return _words(text) in ("no", "n", "false")


def mentions(text: Any, part: Any) -> bool:
    """Whether a name or a label holds these words, however they are joined."""
    return _words(part).replace(" ", "") in _words(text).replace(" ", "")


def flags_censoring(name: Any, description: str = "") -> bool:
    """Whether a column's name, or its file's description of it, says that 1 means no event."""
    for code, text in re.findall(r"\b([01]) ?[=:] ?([^\d,;/)]+)", description):
        if (fate := fate_of(text)) in ("event", "censored"):
            return (fate == "censored") == (code == "1")
    # A description such as "Dead or alive" fits the codes whichever way they run.
    names_an_event = re.search(rf"\b{_EVENT}\b(?! free)", _words(description))
    texts = [name] if names_an_event and len(description.split()) > 2 else [name, description]
    return any(_CENSORING_FLAG.search(_words(x)) and not _denies_censoring(x) for x in texts)


def _denies_censoring(text: Any) -> bool:
    return bool(re.search(rf"\b{_NOT} ?cens", _words(text)))


def flags_control(name: Any) -> bool:
    """Whether a column's name says that 1 means the control arm."""
    return bool(_CONTROL_FLAG.fullmatch(_words(name)))


def order_by_wording(levels: list[Any], codes: Codes) -> list[Any] | None:
    """Two levels as [absent, present], if words such as "no" or "placebo" leave no doubt."""
    texts = [label_of(level, codes) for level in levels]
    if all(isinstance(text, float) for text in texts):
        return None
    ordered = order_pair(texts)
    # Alone, "failure" is the lack of success. Beside "no failure", it is what is present.
    if ordered is None or negates(ordered[1], ordered[0]):
        return None
    return levels if ordered == texts else levels[::-1]


def order_by_negation(levels: list[Any]) -> list[Any] | None:
    """Two labels as [absent, present], if one is the other denied."""
    return next((pair for pair in (levels, levels[::-1]) if negates(*pair)), None)
