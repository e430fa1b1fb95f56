"""Warnings as a co-author reads them: what is wrong in plain words, apart from the remedy.

A warning first says what is wrong, and then what to do. So its remedy begins with the first later
sentence that holds code or gives an order.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from zoib_jax._base.wording import capitalised
from zoib_jax._data.labels import Labels, in_labels
from zoib_jax._results.shifts import fault_of

_ORDERS = (
    "Add|Check|Choose|Compare|Correct|Count|Drop|Fit|Give|If|Keep|Leave|Lower|Merge|Otherwise|Pass|"
    "Put|Raise|Recode|Remove|Report|Say|See|Set|Simplify|Spell|To|Trust|Try|Use|Widen|Write"
)
_REMEDY = re.compile(rf"^(?:{_ORDERS})\b|\w=|\w\(\)|\bzj\.|~")
_SENTENCES = re.compile(r"(?<=[.?]) (?=[A-Z'\"]|fit\.|zj\.)")
_PLAINER = {
    r"^First mend what the fit said.*?: ": "The faults of the data may be the cause of this. ",
    r"\b(?:delta|zeta)_\d \((\w+), ([^)]*)\)": r"the \1 effect (\2)",
    r"\btau \(total\)": "the total effect",
    r"\bdirect \(direct\)": "the direct effect",
    r"\bvia_.+? \(through ([^)]*)\)": r"the effect through \1",
    r"\b(?:the value of )?y_\d\d \(([^)]*)\)": r"the mean \1",
    r"\b(?:varpi|cde|int_ref|int_med|pie|dependence|overall) \(([^)]*)\)": r"the effect “\1”",
    r" \((?:in its )?(?:alpha|gamma|mu|phi|sigma|trend|baseline)\)": "",
    r"The formula '`?([^'~]*?)`? *~[^']*'": r"The formula for '\1'",
    r"\bwhere= ": "The subgroup ",
    r"\b(?:fit\.)?([a-z]+)_([a-z]+)\(\)": r"the analysis of \1 \2",
    r"\b(\d[\d.]*) SDs\b": r"\1 times its standard error",
}


class Caution(NamedTuple):
    finding: str
    remedy: str


def _plain(text: str, labels: Labels) -> str:
    for pattern, words in _PLAINER.items():
        text = re.sub(pattern, words, text)
    # A sentence may now begin with "the", but a column's name keeps its spelling.
    return in_labels(capitalised(text) if text.startswith("the ") else text, labels)


class Cautions:
    """Gives each caution once, however many results raised it."""

    def __init__(self, labels: Labels) -> None:
        self._labels = labels
        self._given: set[str] = set()

    def new(self, messages: Iterable[str]) -> list[Caution]:
        found = []
        for message in messages:
            first, *later = _SENTENCES.split(message)
            count = next((k for k, text in enumerate(later) if _REMEDY.search(text)), len(later))
            if (fault := fault_of(message)) not in self._given:
                self._given.add(fault)
                finding = _plain(" ".join([first, *later[:count]]), self._labels)
                found.append(Caution(finding, " ".join(later[count:])))
        return found
