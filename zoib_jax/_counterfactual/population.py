"""Whose effects are averaged, and between which two treatments."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.arguments import one_of
from zoib_jax._base.calls import Code, keyword
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Level, Name, Quoted, Text, joined, sentence
from zoib_jax._base.wording import examples, suggestion
from zoib_jax._counterfactual.designs import with_constants
from zoib_jax._counterfactual.subgroups import Subgroup, at_levels, subgroup_of
from zoib_jax._data import columns
from zoib_jax._data.tables import as_frame
from zoib_jax._data.treatment import choose_levels, has_arms
from zoib_jax._model.group_columns import group_columns, with_group_columns
from zoib_jax._model.groups import combinations_of
from zoib_jax._model.study import Study

_FEWEST_TO_TELL = 10  # rows on each side, for a clean split not to be chance

_WHERE = Code("where=", "--where", "The subgroup")


class Population(NamedTuple):
    """The rows that effects are averaged over, and the two treatments compared."""

    control: Any
    treated: Any
    frame: pd.DataFrame  # as formulas see it
    selected: np.ndarray  # which of its rows count
    sampled: bool  # whether these are the study's rows, whose distribution is itself uncertain
    description: str  # in words; empty for all of the study's rows
    new_groups: bool = False  # whether random effects are drawn afresh
    apart: int | None = None  # the number of a factor whose groups each get effects of their own
    by_mask: bool = False  # whether a boolean chose the rows, and not columns of the model
    stated: Mapping[str, Any] = {}  # what stands for `where` and `newdata` in a report's code
    # Covariates that all rows are given one value of. A moderator has several, in turn.
    set_values: Mapping[str, Sequence[Any]] = {}
    chosen_by: tuple[str, ...] = ()  # the columns that `where` names
    subgroup: str = ""  # the rows that `where` chooses, in words

    @property
    def set_columns(self) -> tuple[str, ...]:
        return tuple(self.set_values)

    def of_data_set(self, study: Study, number: int = 0) -> "Population":
        """Its part in one of a study's imputed data sets."""
        if not self.sampled or len(study.data_sets) == 1:
            return self
        rows = study.provenance.slices[number]
        frame = study.data_sets[number].model_frame
        if self.frame is not study.model_frame:
            frame = self.frame.iloc[rows].reset_index(drop=True)
        return self._replace(frame=frame, selected=self.selected[rows])


def select(
    study: Study,
    control: Any = None,
    treated: Any = None,
    where: Any = None,
    at: Mapping[str, Any] | None = None,
    newdata: Any = None,
    groups: str = "sampled",
) -> Population:
    one_of("groups", groups, ("sampled", "new"))
    if groups == "new" and not study.factors:
        template = "This fit has no random effects, so it knows of no new groups. Fit it with {x}."
        raise InputError(sentence(template, x=keyword("groups")))
    spec = study.specification
    levels = (spec.control, spec.treated)
    if control is not None or treated is not None:
        arms = study.frame[spec.treatment]
        if arms.nunique() != 2:  # with two, one level implies the other
            control = spec.control if control is None else control
            treated = spec.treated if treated is None else treated
        levels = choose_levels(arms, control, treated, study.codes(spec.treatment))
    frame = study.model_frame
    selected = np.ones(len(study.frame), bool)
    words: list[str] = []
    stated: dict[str, Any] = {}
    set_values = {}
    subgroup = ""
    by_mask = where is not None and not isinstance(where, Mapping)
    if newdata is not None:
        if where is not None:
            raise InputError("Give where= or newdata=, not both. Filter newdata itself instead.")
        given = as_frame(newdata)
        frame = _new_rows(study, given, at or {}, groups == "new")
        used = [*study.covariates, *itertools.chain(*study.grouping.values())]
        stated["newdata"] = given.loc[:, given.columns.isin(used)]
        words.append(f"{len(frame)} new rows")
        # A few rows are repeated, to be simulated as precisely as the study's own.
        copies = math.ceil(min(len(study.first.frame), 2048) / len(frame))
        frame = frame.iloc[np.tile(np.arange(len(frame)), copies)]
        selected = np.ones(len(frame), bool)
    elif where is not None:
        selected, (subgroup, stated["where"]) = _subgroup(study, where)
        words.append(subgroup)
        if by_mask and (incomplete := _ignored_imputations(study, selected)):
            by_mask = False  # that column is in the model
            template = (
                "{where} treats all rows that lack {name} alike, as if it had been computed from "
                "that incomplete column, and so ignores the imputed values."
            )
            remedy = f"Use where={{{incomplete!r}: ...}}, or compute it from fit.data."
            warn(
                "subgroup_ignores_imputed",
                sentence(template, where=_WHERE, name=Quoted(incomplete)),
                remedy,
            )
    if not isinstance(at, Mapping | None):
        raise InputError(f"at must map covariates to values, such as {{'age': 40}}, not {at!r}.")
    for name, value in (at or {}).items():
        if np.ndim(value) != 0:
            raise InputError(f"at takes one value for {name!r}, not {value!r}. Call once for each.")
        fixed = like_fitted(study, pd.Series([value], name=name))
        frame = with_constants(frame, {name: fixed.iloc[0]})
        set_values[name] = [columns.match_level(value, study.frame[name], name, study.codes(name))]
        words.append(Text(Name(name), " set to ", Level(name, value)))
    return Population(
        *levels,
        frame,
        selected,
        newdata is None,
        joined(", ", words),
        groups == "new",
        by_mask=by_mask,
        stated=stated,
        set_values=set_values,
        chosen_by=tuple(where) if isinstance(where, Mapping) else (),
        subgroup=subgroup,
    )


def _later_columns(study: Study) -> list[str]:
    """The columns that come, or may come, after the treatment."""
    spec = study.specification
    events = [name for part, name in spec.follow_up_columns.items() if part == "event"]
    return [*study.modelled, *events, *spec.auxiliary]


def refuse_later_column(study: Study, name: Any, use: str) -> None:
    """`use` is what only a column from before the treatment can do, such as "define a subgroup"."""
    if name in study.specification.auxiliary:
        template = (
            "{name!r} is an auxiliary column, which may come after the treatment or the outcome, "
            "so it cannot {use}. If it comes before the treatment, move it from {old} to {new}, "
            "and fit again."
        )
        old, new = keyword("auxiliary"), keyword("moderators")
        raise InputError(sentence(template, name=name, use=use, old=old, new=new))
    if name in _later_columns(study):
        raise InputError(
            f"{name!r} comes after the treatment, so it cannot {use}. Use a pre-treatment "
            "covariate."
        )


def is_coded(study: Study, column: str) -> bool:
    """Whether a column's values are mere labels, or too few to draw a line through."""
    as_levels = any(column in design.factors for design in study.designs)
    return as_levels or columns.is_categorical(study.frame[column])


def like_fitted(study: Study, column: pd.Series) -> pd.Series:
    """New values of a covariate, checked against the fitted ones and given their type."""
    name = str(column.name)
    if name in study.specification.auxiliary:
        refuse_later_column(study, name, "be set")
    if name not in study.covariates:
        raise InputError(
            f"{name!r} is not a covariate of this model. {suggestion(name, study.covariates)}"
        )
    if column.isna().any():
        raise InputError(
            f"{name!r} is missing in new rows {examples(column.index[column.isna()])}. Fill in "
            "those values or remove the rows."
        )
    fitted = study.frame[name]
    matched = {
        value: columns.match_level(value, fitted, f"A new value of {name!r}", study.codes(name))
        for value in column.unique()
    }
    column = column.astype(object).map(matched).astype(fitted.dtype)
    if not columns.is_categorical(fitted):
        low, high = fitted.min(), fitted.max()
        if len(outside := column[~column.between(low, high)].unique()):
            finding = sentence(
                "{name} was observed from {low:.6g} to {high:.6g}, so effects at {values} are an "
                "extrapolation.",
                name=Quoted(name),
                low=low,
                high=high,
                values=examples(outside),
            )
            warn("covariate_out_of_range", finding, "Keep to values within that range.")
    return study.for_formulas(column.to_frame())[name]


def _new_rows(
    study: Study, given: pd.DataFrame, at: Mapping[str, Any], new_groups: bool
) -> pd.DataFrame:
    if len(given) == 0:
        raise InputError("newdata has no rows. Give at least one row of covariates.")
    needed = [name for name in study.covariates if name not in at]
    of_groups = [name for name in group_columns(study) if name in needed and name not in given]
    needed = [name for name in needed if name not in of_groups]
    for name in (x for x in needed if x in study.specification.scales and x not in given):
        raise InputError(
            f"newdata lacks the column {name!r}. Give each row's true score there, in the units of "
            "the items' mean. Items are not scored for new rows."
        )
    columns.require_columns(given, needed)
    # The first fitted row supplies the types, and placeholders for what the g-formula sets.
    frame = study.model_frame.iloc[np.zeros(len(given), int)].reset_index(drop=True)
    for name in needed:
        frame[name] = like_fitted(study, given[name])
    if new_groups:
        return with_group_columns(study, frame, of_groups, new_groups=True)
    for factor in study.factors:
        parts = list(study.grouping[factor.column])
        absent = [name for name in parts if name not in given]
        if not absent and len(parts) > 1:
            given = given.assign(**{factor.column: combinations_of(given[parts])})
        remedy = "Give fitted groups, or ask for groups='new'."
        if factor.column not in given:
            raise InputError(f"newdata lacks the column {absent[0]!r}. {remedy}")
        column = given[factor.column]
        known = pd.Index(list(map(columns.identifier, factor.levels)))
        codes = known.get_indexer(list(map(columns.identifier, column)))
        if codes.min() < 0:
            raise InputError(
                f"newdata has groups of {factor.column!r} that were not fitted: "
                f"{examples(column[codes < 0].unique())}. {remedy}"
            )
        first_rows = np.unique(factor.codes, return_index=True)[1]
        frame[factor.column] = study.model_frame[factor.column].array[first_rows[codes]]
    return with_group_columns(study, frame, of_groups, new_groups=False)


def _subgroup(study: Study, where: Any) -> tuple[np.ndarray, Subgroup]:
    if isinstance(where, Mapping):
        selected = np.ones(len(study.frame), bool)
        words = []
        for name, wanted in where.items():
            refuse_later_column(study, name, "define a subgroup")
            if name not in study.frame:
                hint = " For a column outside the model, pass a boolean Series as where=."
                nearest = suggestion(name, study.covariates)
                raise InputError(f"The fit holds no column {name!r}. {nearest}", Code(hint, ""))
            column = study.frame[name]
            listed = list(wanted) if isinstance(wanted, list | set | np.ndarray) else [wanted]
            given = Text(Code(f"where[{name!r}]", f"--where {name}"))
            values = [columns.match_level(v, column, given, study.codes(name)) for v in listed]
            selected &= column.isin(values).to_numpy()
            words.append(at_levels(name, values))
        subgroup = Subgroup(Text("rows with ", joined(" and ", words)), "")
    else:
        selected = _mask(study, where)
        _warn_if_after_treatment(study, selected)
        subgroup = subgroup_of(study, selected, getattr(where, "name", None))
    if not all(selected[rows].any() for rows in study.provenance.slices):
        template = "{where} selects no rows ({words}). Widen the subgroup."
        raise InputError(sentence(template, where=keyword("where"), words=subgroup.words))
    return selected, subgroup


def _ignored_imputations(study: Study, selected: np.ndarray) -> str | None:
    """An imputed covariate whose observed values decide the selection, but not its imputed ones."""
    for name in study.covariates:
        observed = study.is_observed(name)
        if observed.all() or np.ptp(1 * selected[~observed]) or not np.ptp(1 * selected[observed]):
            continue
        column = study.frame[name]
        apart = selected != selected[~observed][0]  # from the rows that lack it
        values = column[apart]
        if columns.is_categorical(column):
            is_alike = column.isin(values).to_numpy()
        else:
            is_alike = column.between(values.min(), values.max()).to_numpy()
        if np.array_equal(is_alike[observed], apart[observed]) and is_alike[~observed].any():
            return name
    return None


def decides(study: Study, name: str, selected: np.ndarray) -> bool:
    """Whether a column's observed values alone tell the selected rows from the others."""
    observed, column = study.is_observed(name), study.frame[name]
    inside, outside = (column[rows & observed] for rows in (selected, ~selected))
    if min(len(inside), len(outside)) < _FEWEST_TO_TELL:
        return False
    if has_arms(column):
        return not inside.isin(outside.unique()).any()
    sides = ((inside, outside), (outside, inside))  # one side may be a band, or both tails
    return any(not x.between(band.min(), band.max()).any() for band, x in sides)


def _warn_if_after_treatment(study: Study, selected: np.ndarray) -> None:
    for name in _later_columns(study):
        if decides(study, name, selected):
            comes = "may come" if name in study.specification.auxiliary else "comes"
            template = (
                "{where} selects rows by their {name}, which {comes} after the treatment. Effects "
                "in such a subgroup are not causal."
            )
            finding = sentence(template, where=_WHERE, name=Quoted(name), comes=comes)
            warn("post_treatment_subgroup", finding, "Use a pre-treatment column.")


def _mask(study: Study, where: Any) -> np.ndarray:
    """A boolean for each row used, from one for each row given or used."""
    index = study.frame.index
    positions, given = study.provenance.in_whole_table
    if isinstance(where, pd.Series):
        theirs, ours = (pd.Index([str(x) for x in labels]) for labels in (where.index, index))
        if len(where) == given and theirs[positions].equals(ours):
            where = where.iloc[positions]
        elif not theirs.equals(ours):
            if not theirs.is_unique or not ours.isin(theirs).all():
                raise InputError(
                    "The index of where= does not match the fitted rows. Compute it from the table "
                    "that was fitted, or from fit.data."
                )
            where = where.iloc[theirs.get_indexer(ours)]
    elif np.shape(where) == (given,):
        where = np.asarray(where)[positions]
    has_each_row = np.shape(where) == (len(index),) and not pd.isna(np.asarray(where)).any()
    if not has_each_row or pd.api.types.infer_dtype(where, skipna=False) != "boolean":
        raise InputError(
            f"where must be a dict such as {{'sex': 1}}, or True or False for each of the {given} "
            "rows, with none missing."
        )
    return np.asarray(where, bool)
