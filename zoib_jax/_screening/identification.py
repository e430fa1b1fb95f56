"""Checks that the data can identify the coefficients of a model."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.wording import examples
from zoib_jax._data.columns import is_categorical
from zoib_jax._data.treatment import MOST_ARMS
from zoib_jax._formulas.design import Design
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_FEWEST_EXPECTED = 8  # rows in a cell, for it not to be empty by chance
_ID_NAME = re.compile(r"(^|[\W_])(id|index|rownames?|subject|participant)$|^unnamed", re.IGNORECASE)


def check_covariates(
    frame: pd.DataFrame, covariates: Sequence[str], treatment: str, role: str = "covariate"
) -> None:
    for name in covariates:
        seen = frame[name].notna().to_numpy()
        column, arms = frame[name][seen], frame[treatment][seen]
        distinct = column.nunique()
        if distinct == 1:
            raise InputError(
                f"The {role} {name!r} is constant: it is {examples(column[:1])} in every row "
                "used. Leave it out."
            )
        if not is_categorical(column):
            if distinct == len(column) > 10 and (column % 1 == 0).all():  # noqa: SIM102
                if column.max() - column.min() < 1.1 * distinct or _ID_NAME.search(name):
                    warn(
                        f"The {role} {name!r} looks like an ID: a different whole number in "
                        "every row. It is fitted as a quantity; leave it out if it is not one."
                    )
            continue
        if distinct > max(len(column) / 3, 10):
            raise InputError(
                f"The {role} {name!r} has {distinct} different labels in {len(column)} rows "
                f"({examples(column.unique(), 3)}), like an ID. Leave it out, or merge its levels."
            )
        counts = column.value_counts()
        spellings = counts.index.astype(str).str.strip().str.casefold()
        if spellings.has_duplicates:
            warn(
                f"Some levels of {name!r} differ only in case or spacing, and are fitted apart: "
                f"{examples(counts.index[spellings.duplicated(keep=False)])}. Spell them alike."
            )
        if lone := list(counts.index[counts == 1]):
            warn(
                f"Only one row has each of these levels of {name!r}: {examples(lone)}. Their "
                "coefficients rest mostly on the prior; merge them with other levels."
            )
        if arms.nunique() <= MOST_ARMS and role == "covariate":
            reach = arms.groupby(column.array, observed=True).nunique()
            if one_sided := [level for level in reach.index[reach == 1] if level not in lone]:
                warn(
                    f"These levels of {name!r} occur in one arm of {treatment!r} only: "
                    f"{examples(one_sided)}. Effects for their rows are an extrapolation; merge "
                    "the levels or leave those rows out."
                )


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
        warn(
            f"No treated row has a 1 in {examples(others)}, as if {treatment!r} were one of the "
            "dummies of a treatment with more arms. The effects are then averaged over rows in two "
            "arms at once. Use one column for all arms, and choose two with control= and treated=."
        )


def _check_levels(study: Study, variable: Variable) -> None:
    """What is constant within groups can have neither a random effect nor a row's predictor."""
    name, level = variable.column, variable.level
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
        for slope in (slope for slope in design.inputs if study.is_of_groups(slope, factor)):
            raise InputError(
                f"{slope!r} is constant within the groups of {factor!r}, so its slope cannot vary "
                f"between them. Remove it from ({design.formula} | {factor})."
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
        _check_levels(study, variable)
    for factor in study.factors:
        if slopes := factor.unlinked_slopes:
            warn(
                f"The slopes of {examples(slopes)} in {factor.column!r} are uncorrelated with "
                "those on the other path, as written, so the indirect effect lacks their "
                "covariance. To include it, put each model's random effects in one term with a "
                "single bar."
            )
    # An offset's coefficient is not estimated, so its column may be constant.
    offsets = {predictor.design: predictor.offset.columns for predictor in study.predictors}
    for design in study.designs:
        free = np.delete(np.arange(len(design.columns)), offsets.get(design, []))
        _check_rank(design, design.factual[:, free], free)
    for variable in (own for own in study.variables if not own.seen.all()):
        seen = np.flatnonzero(variable.seen)
        for design in variable.regression.common_designs:
            for name, values in design.factors.items():
                if unseen := set(values) - set(values.iloc[seen]):
                    raise InputError(
                        f"No row with {name} = {examples(sorted(unseen, key=str))} has a value of "
                        f"{variable.column!r}, so nothing is known of those people's. Leave their "
                        "rows out, or merge that level with a similar one."
                    )
            free = np.delete(np.arange(len(design.columns)), offsets.get(design, []))
            try:
                _check_rank(design, design.factual[seen][:, free], free)
            except InputError as error:
                raise InputError(
                    f"The model of {variable.column!r} rests on the {len(seen)} rows where it is "
                    f"observed. {error}"
                ) from None


def _check_rank(design: Design, matrix: np.ndarray, columns: np.ndarray) -> None:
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
        within = " within an arm, which heterogeneous=True fits apart" if design.arms else ""
        raise InputError(
            f"These terms are constant or exactly collinear{within}: {examples(involved, 8)}. "
            "Leave one of them out, or merge levels."
        )
    warn(
        "These terms are nearly collinear, so the prior rather than the data separates them: "
        f"{examples(involved, 8)}. Leave one out, or use center() inside a power or a product."
    )
