"""Checks that the data can identify the coefficients of a model."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base.calls import Change, keyword
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Quoted, Text, joined, listed, sentence, some_levels
from zoib_jax._base.wording import examples
from zoib_jax._data.columns import is_categorical
from zoib_jax._data.treatment import MOST_ARMS
from zoib_jax._formulas.design import Design
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_FEWEST_EXPECTED = 8  # rows in a cell, for it not to be empty by chance
_ID_NAME = re.compile(r"(^|[\W_])(id|index|rownames?|subject|participant)$|^unnamed", re.IGNORECASE)


def check_covariates(
    frame: pd.DataFrame, covariates: Sequence[str], treatment: str | None, role: str = "covariate"
) -> None:
    """Without a `treatment`, no level is held to its arms."""
    for name in covariates:
        seen = frame[name].notna().to_numpy()
        column, arms = frame[name][seen], None if treatment is None else frame[treatment][seen]
        distinct = column.nunique()
        if distinct == 1:
            raise InputError(
                f"The {role} {name!r} is constant: it is {examples(column[:1])} in every row "
                "used. Leave it out."
            )
        if is_categorical(column):
            _check_labels(column, arms, role)
            continue
        is_counter = column.max() - column.min() < 1.1 * distinct
        is_distinct = distinct == len(column) > 10 and (column % 1 == 0).all()
        if is_distinct and (is_counter or _ID_NAME.search(name)):
            finding = sentence(
                "The {role} {name} looks like an ID: a different whole number in every row. It is "
                "fitted as a quantity.",
                role=role,
                name=Quoted(name),
            )
            warn("id_as_covariate", finding, "Leave it out if it is not one.")


def _check_labels(column: pd.Series, arms: pd.Series | None, role: str) -> None:
    name = column.name
    if (distinct := column.nunique()) > max(len(column) / 3, 10):
        raise InputError(
            f"The {role} {name!r} has {distinct} different labels in {len(column)} rows "
            f"({examples(column.unique(), 3)}), like an ID. Leave it out, or merge its levels."
        )

    def naming(template: str, levels: Iterable[Any]) -> Text:
        pieces = {"name": Quoted(name), "treatment": Quoted(getattr(arms, "name", ""))}
        return sentence(template, levels=some_levels(name, levels), **pieces)

    counts = column.value_counts()
    spellings = counts.index.astype(str).str.strip().str.casefold()
    if spellings.has_duplicates:
        finding = naming(
            "Some levels of {name} differ only in case or spacing, and are fitted apart: {levels}.",
            counts.index[spellings.duplicated(keep=False)],
        )
        warn("inconsistent_spelling", finding, "Spell them alike.")
    if lone := list(counts.index[counts == 1]):
        finding = naming(
            "Only one row has each of these levels of {name}: {levels}. Their coefficients rest "
            "mostly on the prior.",
            lone,
        )
        warn("level_in_one_row", finding, "Merge them with other levels.")
    if arms is not None and arms.nunique() <= MOST_ARMS and role == "covariate":
        reach = arms.groupby(column.array, observed=True).nunique()
        if one_sided := [level for level in reach.index[reach == 1] if level not in lone]:
            finding = naming(
                "These levels of {name} occur in one arm of {treatment} only: {levels}. Effects "
                "for their rows are an extrapolation.",
                one_sided,
            )
            warn("level_in_one_arm", finding, "Merge the levels, or leave those rows out.")


def check_dummies(study: Study) -> None:
    """Warn of a binary covariate that looks like another arm of a binary treatment."""
    frame = study.model_frame
    treatment = study.specification.treatment
    if frame[treatment].nunique() != 2:
        return
    treated = (frame[treatment] == study.specification.treated).to_numpy()
    others = []
    for name in study.covariates:
        if not is_categorical(frame[name]) and ((frame[name] == 0) | (frame[name] == 1)).all():
            on = frame[name].to_numpy() == 1
            if not (on & treated).any() and on.sum() * treated.mean() >= _FEWEST_EXPECTED:
                others.append(name)
    if others:
        finding = sentence(
            "No treated row has a 1 in {others}, as if {treatment} were one of the dummies of a "
            "treatment with more arms. The effects are then averaged over rows in two arms at "
            "once.",
            others=joined(", ", map(Quoted, others)),
            treatment=Quoted(treatment),
        )
        sides = listed(map(keyword, ("control", "treated")))
        remedy = sentence("Use one column for all arms, and choose two with {sides}.", sides=sides)
        warn("treatment_dummies", finding, remedy)


def _check_group_level(study: Study, variable: Variable) -> None:
    """What is constant within groups can have neither a random effect nor a row's predictor."""
    name, level = variable.column, variable.constant_within
    if level and variable is study.outcome:
        raise InputError(
            f"The outcome {name!r} is constant within the groups of {level!r}. Analyse one row a "
            "group, without random effects."
        )
    for term in variable.regression.random:
        factor, design = term.factor, term.design
        if study.is_of_groups(name, factor):
            raise InputError(
                f"{name!r} is constant within the groups of {factor!r}, so it is modelled once a "
                "group and has no random effect. Remove that term from its formula."
            )
        if constant := [slope for slope in design.inputs if study.is_of_groups(slope, factor)]:
            raise InputError(
                f"{constant[0]!r} is constant within the groups of {factor!r}, so its slope cannot "
                f"vary between them. Remove it from ({design.formula} | {factor})."
            )
    for predictor in sorted(variable.regression.inputs):
        if level and not study.is_of_groups(predictor, level):
            raise InputError(
                f"{name!r} is constant within the groups of {level!r}, so it cannot depend on "
                f"{predictor!r}, which is not. Use a group's mean of it, or leave it out of that "
                "formula."
            )


def check_designs(study: Study) -> None:
    for variable in study.variables:
        _check_group_level(study, variable)
    for factor in study.factors:
        if slopes := factor.unlinked_slopes:
            finding = sentence(
                "The slopes of {slopes} in {groups} are uncorrelated with those on the other path, "
                "as written, so the indirect effect lacks their covariance.",
                slopes=examples(slopes),
                groups=Quoted(factor.column),
            )
            remedy = "To include it, put each model's random effects in one term with a single bar."
            warn("uncorrelated_slopes", finding, remedy)
    # An offset's coefficient is not estimated, so its column may be constant.
    offsets = {predictor.design: predictor.offset.columns for predictor in study.predictors}
    for design in study.designs:
        _check_rank(design, slice(None), offsets.get(design, []))
    for variable in (v for v in study.variables if not v.seen.all()):
        seen = np.flatnonzero(variable.seen)
        for design in variable.regression.common_designs:
            for name, values in design.factors.items():
                if unseen := set(values) - set(values.iloc[seen]):
                    raise InputError(
                        f"No row with {name} = {examples(sorted(unseen, key=str))} has a value of "
                        f"{variable.column!r}, so nothing is known of those people's. Leave their "
                        "rows out, or merge that level with a similar one."
                    )
            try:
                _check_rank(design, seen, offsets.get(design, []))
            except InputError as error:
                raise InputError(
                    f"The model of {variable.column!r} rests on the {len(seen)} rows where it is "
                    "observed. ",
                    error.text,
                ) from None


def _check_rank(design: Design, rows: Any, offset: Sequence[int]) -> None:
    columns = np.delete(np.arange(len(design.columns)), offset)
    matrix = design.factual[rows][:, columns]
    if len(matrix) <= matrix.shape[1]:
        raise InputError(
            f"'~ {design.formula}' has {matrix.shape[1]} coefficients, but only {len(matrix)} rows "
            "can be used. Drop covariates or merge levels."
        )
    separating = design.separating[np.ix_(columns, columns)]
    information, directions = np.linalg.eigh(separating.T @ (matrix.T @ matrix) @ separating)
    # Below this, a Normal(0, 10²) prior shrinks the weakest direction by a sixth or more.
    if information[0] > 0.2:
        return
    weights = np.abs(directions[:, 0])
    involved = [design.columns[k] for k in columns[weights > 0.05 * weights.max()]]
    if information[0] < 1e-11 * len(matrix):
        within = sentence(" within an arm, which {x} fits apart", x=Change(heterogeneous=True))
        raise InputError(
            "These terms are constant or exactly collinear",
            within if design.arms else "",
            f": {examples(involved, 8)}. Leave one of them out, or merge levels.",
        )
    terms = (Quoted(term) if term in design.inputs else repr(term) for term in involved[:8])
    finding = sentence(
        "These terms are nearly collinear, so the prior rather than the data separates them: "
        "{terms}{more}.",
        terms=joined(", ", terms),
        more=f" and {len(involved) - 8} more" if len(involved) > 8 else "",
    )
    remedy = "Leave one out, or use center() inside a power or a product."
    warn("nearly_collinear", finding, remedy)
