"""Call a result's columns and levels by their labels."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from zoib_jax._base.text import Labels, Text, in_labels, level_name
from zoib_jax._base.wording import label
from zoib_jax._data.labels import display_names
from zoib_jax._records.record import Record

# The levels of an index that are not named after a held mediator.
_LEVELS = frozenset(
    "effect wave mediator level lambda rho quantile time group treated moderator part arm shift "
    "prior_width prevalence reliability model parameter term".split()
)


def relabelled(record: Record, labels: Labels) -> Record:
    """The record in the labels' words. The file's own are the default."""
    context = record.context
    if context.names:  # it is labelled already
        return record
    labels = {**context.labels, **labels}
    modelled = [v.column for v in context.variables]
    names = display_names([context.treatment, *modelled, *context.blocks, *labels], labels)
    index = record.index
    mediators = index.get_level_values("mediator") if "mediator" in index.names else None
    # The column whose values a level of the index holds.
    columns = {name: name for name in modelled}
    columns |= record.details.get("columns_of_levels", {})
    if record.details.get("is_curve"):  # its values must stay numbers
        columns = {}

    def in_words(level: str, row: int, value: Any) -> Any:
        if level == "effect":
            through = value.removeprefix("via_")
            return f"via_{names.get(through, through)}" if through != value else value
        if level == "level":  # of a nominal variable
            column = modelled[0] if mediators is None else mediators[row]
        elif level == "mediator" and "varpi" in index.get_level_values("effect"):
            return names.get(value, value)
        else:
            column = modelled[-2] if level == "mediator" else columns.get(level, "")
        return names.get((column, label(value)), value)

    levels = [
        [in_words(level, row, x) for row, x in enumerate(index.get_level_values(level))]
        for level in index.names
    ]
    headings = [names[x] if x in modelled and x not in _LEVELS else x for x in index.names]
    index = pd.MultiIndex.from_arrays(levels, names=headings)
    context = context._replace(
        treatment=names[context.treatment],
        control=_arm_in_words(names, context.treatment, context.control),
        treated=_arm_in_words(names, context.treatment, context.treated),
        variables=tuple(v._replace(column=names[v.column]) for v in context.variables),
        population=in_labels(context.population, names),
        groups=in_labels(context.groups, names),
        names=names,
    )
    plain = index if index.nlevels > 1 else index.get_level_values(0)
    return record._replace(index=plain, context=context)


def _arm_in_words(names: Labels, treatment: str, arm: Any) -> str:
    """A history of treatments is a text already."""
    return in_labels(arm, names) if isinstance(arm, Text) else level_name(names, treatment, arm)


def model_in_words(model: str, column: str, names: Labels) -> str:
    """The label of its column, and any wave that it belongs to."""
    return names[column] + (model.removeprefix(column) if model.startswith(f"{column} at ") else "")


def terms_in_words(
    terms: Iterable[str],
    columns: Iterable[str],
    names: Labels,
    regressions: Mapping[tuple[str, str], str] = {},
) -> list[str]:
    """Such as "Sex (men) × Age" for "sex[T.M]:age". `columns` are all that they may use.

    `regressions` has words for each (model, parameter), which a correlation may name.
    """
    spellings: Mapping[str, str] = {
        **{name: name for name in columns if name != "Intercept"},
        **{f"`{name}`": name for name in columns},
    }
    any_column = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    level = r"\[(?:T\.)?(?P<level>.*?)\](?=:|$|,| \||\))"
    pattern = re.compile(
        rf"(?<![\w.])(?:C\((?P<coded>{any_column})(?:, [^\[]*)?\)|(?P<plain>{any_column})(?![\w(]))"
        rf"(?:{level})?|'[^']*'|:"
    )

    def replace(match: re.Match[str]) -> str:
        if not (spelt := match["coded"] or match["plain"]):
            return " × " if match[0] == ":" else match[0]
        column = spellings[spelt]
        name = names.get(column, spelt if column == "Intercept" else column)
        if match["level"] is None:
            return name
        level = re.sub(r"^(-?\d+)\.0$", r"\1", match["level"])
        return f"{name} ({level_name(names, column, level)})"

    def in_words(term: str) -> str:
        for (model, parameter), words in regressions.items():
            if term.startswith(lead := f"cor({model} {parameter} "):
                correlation = pattern.sub(replace, f"cor({term.removeprefix(lead)}")
                return _of_groups(correlation, f" (for {words})")
        return _of_groups(pattern.sub(replace, term))

    return list(map(in_words, terms))


def _of_groups(term: str, elsewhere: str = "") -> str:
    """`elsewhere` says whose the first effect of a correlation is."""
    term = re.sub(r"^I\((.*)\)$", r"\1", term).replace(" ** 2", "²").replace("**2", "²")
    term = re.sub(r"^sd\((.*) \| (.*)\)$", r"SD of \1 between groups by \2", term)
    if pair := re.fullmatch(r"cor\((.*), (.*) \| (.*)\)", term):
        term = f"Correlation of {pair[1]}{elsewhere} and {pair[2]}, by {pair[3]}"
    return term.replace("np.", "")
