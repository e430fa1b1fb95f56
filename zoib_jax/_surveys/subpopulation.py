"""Which rows of a table a subpopulation holds."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.calls import Code, keyword
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Equals, Quoted, Text, joined, sentence
from zoib_jax._base.wording import examples, label
from zoib_jax._counterfactual.subgroups import Subgroup, at_levels, by_column, packed
from zoib_jax._data import columns, labels
from zoib_jax._data.treatment import has_arms
from zoib_jax._model.specification import Specification
from zoib_jax._records.code import as_code

_NAME = keyword("subpopulation")


class Chosen(NamedTuple):
    """Rows that come with their own description, as the command's conditions do."""

    rows: Any  # a boolean for each
    subgroup: Subgroup


def rows_of(table: pd.DataFrame, stated: Any) -> np.ndarray:
    """A boolean for each row. One for which the condition is missing is outside."""
    if stated is None:
        return np.ones(len(table), bool)
    if isinstance(stated, Mapping):
        inside = np.ones(len(table), bool)
        for column, levels in matched(table, stated):
            inside &= column.isin(levels).to_numpy()
        return inside
    if isinstance(stated, Chosen):
        stated = stated.rows
    if isinstance(stated, str):
        columns.require_columns(table, [stated])
        codes = labels.attribute(table, labels.VALUE_CODES, [stated]).get(stated, {})
        stated = table[stated]
        if codes:  # a file's 1 and 0 may have labels
            stated = stated.astype(object).replace(dict(codes))
    if isinstance(stated, pd.Series) and not stated.index.equals(table.index):
        if not stated.index.is_unique or not table.index.isin(stated.index).all():
            template = "The index of {name} does not match the table's. Compute it from that table."
            raise InputError(sentence(template, name=_NAME))
        stated = stated.loc[table.index]
    if np.shape(stated) != (len(table),):
        template = (
            "{name} must be True or False for each of the {count:,} rows, as `data.age >= 20` is, "
            "or the name of such a column, or a dict such as {{'sex': 1}}."
        )
        raise InputError(sentence(template, name=_NAME, count=len(table)))
    values = pd.Series(np.asarray(stated))
    if len(others := values.dropna()[~values.dropna().isin([0, 1, False, True])].unique()):
        name = getattr(stated, "name", None) or "column"
        chosen = f"{name} {label(others[0])}"
        example = Code(
            f"subpopulation={as_code({name: others[0]}, '')}", f"--subpopulation {chosen}"
        )
        template = (
            "{name} must hold True and False, or 1 and 0, and not {values}. To choose rows by "
            "their values, write {example}."
        )
        raise InputError(sentence(template, name=_NAME, values=examples(others), example=example))
    return values.isin([1, True]).to_numpy()


def matched(table: pd.DataFrame, stated: Mapping[str, Any]) -> list[tuple[pd.Series, list[Any]]]:
    """Each column that is named, and its levels that are wanted."""
    columns.require_columns(table, stated)
    codes = labels.attribute(table, labels.VALUE_CODES, list(stated))
    pairs = []
    for name, wanted in stated.items():
        column = columns.tidy(table[name])
        given = Text(Code(f"subpopulation[{name!r}]", f"--subpopulation {name}"))
        values = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
        known = (column.dropna(), given, codes.get(name, {}))
        pairs.append((column, [columns.match_level(value, *known) for value in values]))
    return pairs


def described(
    table: pd.DataFrame, stated: Any, inside: np.ndarray, suspects: Sequence[str], is_alone: bool
) -> Subgroup:
    """In words and in code. Booleans are put in terms of any of the `suspects` that decides them.

    Code can name a column of the table only if it `is_alone`, and not one of several imputed ones.
    """
    if isinstance(stated, Mapping):
        conditions = [at_levels(x.name, levels) for x, levels in matched(table, stated)]
        words = Text("rows with ", joined(" and ", conditions)) if conditions else "all rows"
        return Subgroup(words, as_code(stated, "subpopulation"))
    if isinstance(stated, Chosen):
        return stated.subgroup
    if isinstance(stated, str):
        return Subgroup(Text("rows marked by ", Quoted(stated)), repr(stated))
    for name in (getattr(stated, "name", None), *suspects):
        if list(table).count(name) == 1 and (subgroup := _by(table[name], inside)):
            return subgroup if is_alone else subgroup._replace(code=packed(inside))
    return Subgroup("rows that the analyst chose", packed(inside))


def _by(given: pd.Series, inside: np.ndarray) -> Subgroup | None:
    try:
        column = columns.tidy(given, labels_only=True)
    except InputError:  # such as dates, which may well decide it
        return None
    known = column.notna().to_numpy()
    if (inside & ~known).any() or inside[known].all() or not inside.any():
        return None
    return by_column(column[known], inside[known], "data")


def warn_if_after_treatment(table: pd.DataFrame, inside: np.ndarray, later: Sequence[str]) -> None:
    for name in later:
        if _by(table[name], inside):
            template = (
                "{name} selects rows by their {column}, which comes after the treatment. Effects "
                "in such a subgroup are not causal."
            )
            finding = sentence(template, name=_NAME, column=Quoted(name))
            warn("post_treatment_subgroup", finding, "Use a pre-treatment column.")


def refuse_without_an_arm(
    table: pd.DataFrame, members: np.ndarray, spec: Specification, among: str
) -> None:
    """`among` says in words which rows are members."""
    if not members.any():
        raise InputError(f"There are no rows {among}. Check how they were chosen.")
    treatment = columns.tidy(table[spec.treatment])
    if not has_arms(treatment):
        return
    kept = columns.observed_levels(treatment[members].dropna())
    codes = labels.attribute(table, labels.VALUE_CODES, [spec.treatment]).get(spec.treatment, {})
    stated = [x for x in (spec.control, spec.treated) if x is not None]
    needed = [columns.match_level(x, treatment.dropna(), "An arm", codes) for x in stated]
    if len(kept) < 2:
        needed += columns.observed_levels(treatment.dropna())
    if absent := [level for level in needed if level not in kept]:
        template = (
            "No row {among} has {arm}, so the arms cannot be compared there. Choose rows in which "
            "both arms occur."
        )
        raise InputError(sentence(template, among=among, arm=Equals(spec.treatment, absent[0])))
