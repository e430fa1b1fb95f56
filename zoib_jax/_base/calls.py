"""Parts of a call, as pieces of text that print in Python or as the command's flags."""

import dataclasses
import re
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from zoib_jax._base.text import Labels, Piece
from zoib_jax._base.wording import label, plain

_OF_A_VARIABLE = ("bounds", "levels", "inflation", "shrink", "exposure", "link")
_OF_A_TIME = ("event", "censored", "horizon", "entry", "cause", "start", "cuts")
FAMILY_SETTINGS = (*_OF_A_VARIABLE, *_OF_A_TIME)
"""The arguments of built-in families that are no formulas. Each has a flag of its own."""

# The arguments and methods whose flags are not just their names.
_FLAGS = {
    "K": "-K",
    "order": "--wave-order",
    "na_values": "--na",
    "priors": "--prior",
    "shifts": "--missing-shifts",
    "sizes": "--power",
    "replicates": "--power-replicates",
    "widths": "--prior-widths",
    **{name: f"--mediator-{name} or --outcome-{name}" for name in _OF_A_VARIABLE},
    **{name: f"--outcome-{name}" for name in _OF_A_TIME},
    "check": "the report",
    "diagnostics": "the report's diagnostics",
    "effects": "the plain effects",
    "refined": "--refine",
    "robust_effects": "--robust",
    "interventional_effects": "--interventional",
    "controlled_direct_effects": "--controlled",
    "quantile_effects": "--quantiles",
    "effects_over_time": "--over-time",
    "group_effects": "--by-group",
    "path_effects": "--paths",
    "prior_sensitivity": "--prior-widths",
    "prevalence_sensitivity": "--prevalences",
    "reliability_sensitivity": "--reliabilities",
    "columns": "--reliabilities-of",
    "measurements": "the report",
    "missing_sensitivity": "--missing-shifts",
}


class Unstated(str):
    """An argument's default text, which can be told from the same text typed by the user."""


def flag_of(name: str) -> str:
    return _FLAGS.get(name, f"--{name.replace('_', '-')}")


def family_flag(class_name: str) -> str:
    """Such as "negative-binomial"."""
    return re.sub("(?<=[a-z])(?=[A-Z])", "-", class_name).lower()


@dataclass(frozen=True)
class Code(Piece):
    """Anything that is spelt one way in Python, and another on the command line."""

    python: str
    flags: str
    words: str | None = None  # for a report, if Python's spelling will not do

    def in_python(self) -> str:
        return self.python

    def in_flags(self) -> str:
        return self.flags

    def in_words(self, labels: Labels) -> str:
        return self.python if self.words is None else self.words


def keyword(name: str) -> Code:
    """Such as "cluster="."""
    return Code(f"{name}=", flag_of(name))


def argument(name: str) -> Code:
    """Such as "draws", where a sentence needs no equals sign."""
    return Code(name, flag_of(name))


def method(name: str) -> Code:
    """Such as "fit.robust_effects()"."""
    return Code(f"fit.{name}()", flag_of(name), f"the analysis of {name.replace('_', ' ')}")


def family_name(class_name: str) -> Code:
    """Such as "zj.Gamma"."""
    return Code(f"zj.{class_name}", f"the {family_flag(class_name)} family")


@dataclass(init=False)
class Change(Piece):
    """New values for some arguments of a call, complete and ready to paste.

    Code that sees only one variable gives its new `family`. The pipeline then puts that under the
    variable's own argument.
    """

    arguments: dict[str, Any]

    def __init__(self, **arguments: Any) -> None:
        self.arguments = arguments

    def in_python(self) -> str:
        return ", ".join(f"{name}={in_python(value)}" for name, value in self.arguments.items())

    def in_flags(self) -> str:
        return " ".join(word for item in self.arguments.items() for word in _flags(*item))


def setting(**arguments: Any) -> Code:
    """Such as "start=3", within a remedy that needs more than this change to the call."""
    change = Change(**arguments)
    return Code(change.in_python(), change.in_flags())


def stated_fields(record: Any) -> dict[str, Any]:
    """The arguments of a dataclass that are not at their defaults."""
    fields = (field for field in dataclasses.fields(record) if field.init and field.repr)
    values = ((field, getattr(record, field.name)) for field in fields)
    return {field.name: x for field, x in values if not _is_default(x, field.default)}


def _is_default(value: Any, default: Any) -> bool:
    return isinstance(value, Unstated) if isinstance(default, Unstated) else value == default


def in_python(value: Any) -> str:
    """An argument's value as one would type it. A dataclass's first field is positional."""
    if dataclasses.is_dataclass(value):
        fields = stated_fields(value)
        first = in_python(fields.pop(next(iter(fields))))
        given = [first, *(f"{k}={in_python(v)}" for k, v in fields.items())]
        package = "zj." if type(value).__module__.startswith("zoib_jax.") else ""
        return f"{package}{type(value).__name__}({', '.join(given)})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{k!r}: {in_python(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(in_python, value))}]"
    return "None" if _is_open_bound(value) else repr(plain(value))


def _is_open_bound(value: Any) -> bool:
    return isinstance(value, float) and abs(value) == float("inf")


def _flags(name: str, value: Any) -> Iterator[str]:
    if name in ("mediator", "post_treatment", "outcome"):
        blocks = value if isinstance(value, Mapping) else {None: value}
        for block, families in blocks.items():
            for family in families if isinstance(families, list | tuple) else [families]:
                yield from _family_flags(flag_of(name), family)
                if block is not None:
                    yield from _with_values("--mediator-block", block)
    elif name == "covariates":  # a scale goes by its name, and has flags of its own
        yield from _with_values(flag_of(name), [getattr(x, "formula", x) for x in value])
    elif name == "waves":
        for field, setting in stated_fields(value).items():
            if field == "event":
                yield from ("--event", "yes" if setting else "no")
            else:
                yield from _with_values(flag_of(field), setting)
    elif name == "na_values":
        for column, codes in value.items():
            yield from (
                _with_values("--na", codes)
                if column is None
                else _with_values("--na-in", [column, *codes])
            )
    else:
        yield from _with_values(flag_of(name), value)


def _family_flags(flag: str, family: Any) -> Iterator[str]:
    fields = stated_fields(family)
    yield from _with_values(flag, fields.pop("formula"))
    if "items" in fields:  # a scale keeps the flags that it has
        fields = {name: x for name, x in fields.items() if name == "sigma"}
    else:
        yield from _with_values(f"{flag}-family", family_flag(type(family).__name__))
    for name, value in fields.items():
        if name in FAMILY_SETTINGS:
            yield from _with_values(f"{flag}-{name}", value)
        else:
            terms = "." if value is None else str(value).lstrip("~ ")
            yield from _with_values(f"{flag}-parameter", f"{name} ~ {terms}")


def _with_values(flag: str, value: Any) -> Iterator[str]:
    yield flag
    if value is not True or not flag.endswith(
        ("-shrink", "-groups", "-pooled")
    ):  # those are switches
        for one in value if isinstance(value, list | tuple) else [value]:
            yield "none" if _is_open_bound(one) else shlex.quote(label(one))
