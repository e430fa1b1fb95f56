"""Sentences made of typed pieces, so that each reader gets their own spelling.

Python users read `cluster=` and a column's name. The command prints `--cluster`, and a report
gives the column's label.
"""

import string
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from zoib_jax._base.wording import label, show

Labels = Mapping[Any, str]
"""What to call things: by a column's or a block's name, and by (column, level) for a level."""


class Piece:
    """A part of a sentence whose spelling depends on the reader."""

    def in_python(self) -> str:
        return self.in_words({})

    def in_flags(self) -> str:
        return self.in_python()

    def in_words(self, labels: Labels) -> str:
        return self.in_python()


class Text(str):
    """A string in Python's spelling, which remembers its pieces.

    Formatting and `+` give plain strings, so build a longer text with `Text` or `sentence`.
    """

    pieces: tuple[str | Piece, ...]

    def __new__(cls, *parts: str | Piece) -> Self:
        pieces = tuple(
            piece for part in parts for piece in (part.pieces if isinstance(part, Text) else [part])
        )
        spellings = (x if isinstance(x, str) else x.in_python() for x in pieces)
        text = super().__new__(cls, "".join(spellings))
        text.pieces = pieces
        return text

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.pieces


def sentence(template: str, **values: Any) -> Text:
    """`template.format(**values)`, where pieces and texts among the values stay what they are.

    The template must be a literal: a column's name in it could hold braces.
    """
    parts: list[str | Piece] = []
    for literal, name, layout, conversion in string.Formatter().parse(template):
        parts.append(literal)
        if name is not None:
            value = repr(values[name]) if conversion else values[name]
            parts.append(value if isinstance(value, Text | Piece) else format(value, layout or ""))
    return Text(*parts)


def in_flags(text: str) -> str:
    """The text for a user of the command."""
    return "".join(x if isinstance(x, str) else x.in_flags() for x in Text(text).pieces)


def in_labels(text: str, labels: Labels) -> str:
    """The text for a reader who knows the study, but neither its columns nor our code."""
    return "".join(x if isinstance(x, str) else x.in_words(labels) for x in Text(text).pieces)


def joined(separator: str, parts: Iterable[str | Piece]) -> Text:
    """`separator.join`, without the empty parts."""
    return Text(*[x for part in parts if part for x in (separator, part)][1:])


def listed(parts: Iterable[str | Piece]) -> Text:
    """Such as "a, b and c"."""
    items = list(parts)
    return joined(" and ", [joined(", ", items[:-1]), *items[-1:]])


def level_name(labels: Labels, column: str, level: Any) -> str:
    return labels.get((column, label(level)), label(level))


def at_level(name: str, level: str) -> str:
    """Such as "Sex = men", or "Size > 50 mm" where the level brings its own sign."""
    return f"{name} {level}" if level.startswith(tuple("<>≤≥")) else f"{name} = {level}"


@dataclass(frozen=True)
class Name(Piece):
    """A column's name, which gives way to its label."""

    column: Any

    def in_words(self, labels: Labels) -> str:
        return labels.get(self.column, str(self.column))


class Quoted(Name):
    """The same, in quotes unless a report names it."""

    def in_python(self) -> str:
        return repr(self.column)

    def in_words(self, labels: Labels) -> str:
        return labels.get(self.column, repr(self.column))


@dataclass(frozen=True)
class Level(Piece):
    """One level of a column."""

    column: Any
    level: Any

    def in_words(self, labels: Labels) -> str:
        return level_name(labels, self.column, self.level)


class QuotedLevel(Level):
    """The same, as it is typed unless a report names it."""

    def in_words(self, labels: Labels) -> str:
        return labels.get((self.column, label(self.level)), show(self.level))


def some_levels(column: Any, levels: Iterable[Any], most: int = 5) -> Text:
    """The first few of these levels of a column, for a message."""
    pieces = [QuotedLevel(column, level) for level in levels]
    rest = f" and {len(pieces) - most} more" if len(pieces) > most else ""
    return Text(joined(", ", pieces[:most]), rest)


class Equals(Level):
    """A column at one of its levels, such as "treat = 1"."""

    def in_python(self) -> str:
        return f"{self.column} = {label(self.level)}"

    def in_words(self, labels: Labels) -> str:
        return at_level(labels.get(self.column, self.column), super().in_words(labels))


@dataclass(frozen=True)
class Event(Level):
    """The end of a time to an event, as a level of the column that records it."""

    is_only: bool = False  # if no other level is an event, the column's label names this one

    def in_words(self, labels: Labels) -> str:
        name = labels.get(self.column, self.column)
        if not (self.is_only and name != self.column):
            name = f"{name} = {label(self.level)}"
        return labels.get((self.column, label(self.level)), name)


@dataclass(frozen=True)
class Jargon(Piece):
    """One of our own names, such as "tau (total)", and what a report says in its place."""

    name: str
    words: str

    def in_python(self) -> str:
        return self.name

    def in_words(self, labels: Labels) -> str:
        return self.words


@dataclass(frozen=True)
class Lacks(Piece):
    """Such as "lacks a curve in x and an interaction of a and m"."""

    terms: tuple[Text, ...]
    verb: str = "lacks"

    def in_words(self, labels: Labels) -> str:
        return f"{self.verb} {in_labels(listed(self.terms), labels)}"

    def in_python(self) -> str:
        return f"{self.verb} {listed(self.terms)}"

    def in_flags(self) -> str:
        return f"{self.verb} {in_flags(listed(self.terms))}"

    def apart_from(self, known: Collection[str]) -> "Lacks":
        terms = tuple(term for term in self.terms if term not in known)
        return self if terms == self.terms else Lacks(terms, "also lacks")
