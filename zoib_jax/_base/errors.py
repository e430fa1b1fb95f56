"""The package's error and warning, and helpers that word them."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class InputError(ValueError):
    """A fault in the data or the arguments. The message says how to mend it."""


class AnalysisWarning(UserWarning):
    """The analysis ran, but its numbers need care."""


def warn(message: str) -> None:
    """Issue an `AnalysisWarning` that points at the user's own line."""
    collected = _collected.get()
    if collected is not None:
        if message not in collected:
            collected.append(message)
        return
    warn_at_once(message)


def warn_at_once(message: str) -> None:
    """`warn`, for what the user must hear before a call ends, and no result need keep."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, AnalysisWarning, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings instead of issuing them, leaving Python's filters alone."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def plain(value: Any) -> Any:
    """A NumPy scalar as a Python one; anything else unchanged."""
    return value.item() if hasattr(value, "item") and getattr(value, "ndim", 1) == 0 else value


def label(value: Any) -> str:
    """A level as it appears in tables and plots."""
    return value if isinstance(value, str) else show(value)


def show(value: Any) -> str:
    """A value as the user would type it: no NumPy wrapper, no needless '.0'."""
    value = plain(value)
    if not isinstance(value, float):
        return repr(value)
    return f"{value:.17g}" if value % 1 == 0 and abs(value) < 1e17 else f"{value:.12g}"


def distinct_labels(values: Iterable[Any]) -> list[str]:
    """Labels for a table's rows, which differ wherever the values do.

    Numbers that look typed keep all their digits. Computed ones, as on a grid, get four or more.
    """
    listed = [plain(value) for value in values]
    numbers = {value for value in listed if isinstance(value, float)}
    typed = all(x % 1 == 0 or abs(float(f"{x:.10g}") - x) <= 1e-15 * abs(x) for x in numbers)
    for digits in range(12 if typed else 4, 14):
        texts = {
            x: show(x if x % 1 == 0 else float(f"{x:.{digits}g}")) if digits <= 12 else repr(x)
            for x in numbers
        }
        if len(set(texts.values())) == len(numbers):
            break
    return [texts[value] if isinstance(value, float) else label(value) for value in listed]


def examples(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, for a message."""
    listed = list(values)
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(show(value) for value in listed[:most]) + rest


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence offering the nearest known name, or else the names there are."""
    by_folded = {str(option).casefold(): option for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {show(by_folded[nearest[0]])}?"
    return f"Choose from {examples(by_folded.values(), 20)}." if by_folded else "There are none."
