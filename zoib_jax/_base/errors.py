"""The package's error, and its warnings as records."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, Self

from zoib_jax._base.calls import Change
from zoib_jax._base.text import Lacks, Level, Name, Piece, Text, in_flags, joined

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_ESTIMAND_ARGUMENTS = {"K", "method", "on", "scale", "lambdas", "shifts"}
_READING_ARGUMENTS = {"na_values", "encoding"}


class InputError(ValueError):
    """A fault in the data or the arguments. The message says how to mend it."""

    def __init__(self, *message: str | Piece) -> None:
        self.text = Text(*message)
        super().__init__(self.text)


class Remedy(Text):
    """What to do about a warning, in words. Where a change to the call would do, it is among them.

    Example:
        ```python
        fit = zj.fit(data, **{**arguments, **warning.remedy.changes})
        ```
    """

    @property
    def _change(self) -> Change:
        return next((piece for piece in self.pieces if isinstance(piece, Change)), Change())

    @property
    def changes(self) -> dict[str, Any]:
        """The arguments to pass in place of the present ones. Empty if no argument would help."""
        return dict(self._change.arguments)

    @property
    def call(self) -> str | None:
        """Whose arguments they are: "fit", "read_table", or the "estimand" that was asked for."""
        if self.changes.keys() & _ESTIMAND_ARGUMENTS:
            return "estimand"
        if self.changes.keys() & _READING_ARGUMENTS:
            return "read_table"
        return "fit" if self.changes else None

    @property
    def python(self) -> str:
        """The changes as code."""
        return self._change.in_python()

    @property
    def flags(self) -> str:
        """The changes as flags, to be added at the end of the command."""
        return in_flags(Text(self._change))


class Caution(Text):
    """The record of a warning, which reads as its finding and then its remedy."""

    code: str
    finding: Text
    remedy: Remedy

    def __new__(cls, code: str, finding: str, remedy: str = "") -> Self:
        caution = super().__new__(cls, joined(" ", [finding, remedy]))
        caution.code = code
        caution.finding = Text(finding)
        caution.remedy = Remedy(remedy)

        return caution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, self.finding, self.remedy)

    @property
    def columns(self) -> tuple[str, ...]:
        terms = [term for lacks in self.lacks for term in lacks.terms]
        pieces = Text(self.finding, *terms).pieces
        named = (piece for piece in pieces if isinstance(piece, Name | Level))
        return tuple(dict.fromkeys(piece.column for piece in named))

    @property
    def lacks(self) -> list[Lacks]:
        return [piece for piece in self.finding.pieces if isinstance(piece, Lacks)]

    def after(self, *lead: str | Piece) -> "Caution":
        """The same, with more words before its finding."""
        return Caution(self.code, Text(*lead, self.finding), self.remedy)


class AnalysisWarning(UserWarning):
    """The analysis ran, but its numbers need care.

    Attributes:
        code: The kind of fault, such as "few_clusters". Codes do not change between releases.
        finding: What is wrong, in words.
        remedy: What to do, in words. Its `changes` are arguments for the `call`, which it also
            gives as `python` and as `flags`.
        columns: The columns that the finding names.
    """

    def __init__(self, message: str = "") -> None:
        caution = message if isinstance(message, Caution) else Caution("other", message)
        super().__init__(caution)
        self.code = caution.code
        self.finding = caution.finding
        self.remedy = caution.remedy
        self.columns = caution.columns


_collected: ContextVar[list[Caution] | None] = ContextVar("collected", default=None)


def warn(code: str, finding: str, remedy: str = "") -> None:
    """Issue a new warning. docs/warnings.md lists the codes."""
    issue([Caution(code, finding, remedy)])


def issue(cautions: Iterable[Caution]) -> None:
    """Give these warnings to whoever collects them, or else to the user."""
    collected = _collected.get()
    for caution in cautions:
        if collected is None:
            issue_at_once(caution)
        elif caution not in collected:
            collected.append(caution)


def issue_at_once(caution: Caution) -> None:
    """Issue a warning that points at the user's own line, even while warnings are collected."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(AnalysisWarning(caution), stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[Caution]]:
    """Gather this thread's warnings instead of issuing them, leaving Python's filters alone."""
    cautions: list[Caution] = []
    token = _collected.set(cautions)
    try:
        yield cautions
    finally:
        _collected.reset(token)


def news(cautions: Iterable[Caution], known: set[str]) -> list[Caution]:
    """The warnings without the faults that are `known` already, to which the new ones are added.

    Results of one fit warn of a lacking term in different words, since it moves each by another
    amount. So those warnings are told apart by their terms.
    """
    new = []
    for caution in cautions:
        faults = {term for lacks in caution.lacks for term in lacks.terms} or {caution}
        if not faults <= known:
            pieces = (
                x.apart_from(known) if isinstance(x, Lacks) else x for x in caution.finding.pieces
            )
            new.append(Caution(caution.code, Text(*pieces), caution.remedy))
            known.update(faults)
    return new
