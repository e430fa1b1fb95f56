"""Which missing values must be imputed, and studies that serve to impute or model them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base.wording import unused_name
from zoib_jax._data.provenance import Imputation
from zoib_jax._data.treatment import has_arms
from zoib_jax._families.base import Family
from zoib_jax._families.categorical.sequential import Sequential
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.specification import Specification
from zoib_jax._model.study import Study

Completion = Mapping[str, Any]
"""By name, the arrays of a table's incomplete columns with imputed values in their gaps."""


def fullest_first(study: Study, columns: Sequence[str]) -> list[str]:
    return sorted(columns, key=lambda name: -study.frame[name].count())


def values_to_impute(study: Study) -> dict[str, np.ndarray]:
    """The rows to impute, for each column that has any, in the order of their models.

    A missing value with nothing observed after it integrates out of the likelihood. So only
    covariates are always imputed, since the effects are averaged over them.
    """
    if not study.provenance.keeps_incomplete:
        return {}
    wanted = {}
    followed = np.zeros(len(study.frame), bool)  # whether a row has any later column
    auxiliary = fullest_first(study, study.specification.auxiliary)
    for name in reversed([*study.modelled, *auxiliary]):
        absent = study.frame[name].isna().to_numpy()
        if absent.any():
            units = units_of(study, name)
            followed = followed | (absent & np.isin(units, units[followed]))
        wanted[name] = absent & followed
        followed = followed | ~absent
    for name in reversed(fullest_first(study, study.covariates)):
        wanted[name] = study.frame[name].isna().to_numpy()
    wanted = {name: rows for name, rows in reversed(wanted.items()) if rows.any()}
    return {} if wanted.keys() <= set(auxiliary) else wanted


def units_of(study: Study, column: str) -> np.ndarray:
    """For each row, the first row that shares the column's value by design."""
    factors = study.constant_within(column, study.grouping)
    return study.first_of_group(factors[0]) if factors else np.arange(len(study.frame))


def numeric_frame(study: Study) -> pd.DataFrame:
    """The rows as formulas see them, with the outcome as a number too."""
    outcome = study.outcome
    return study.model_frame.assign(**{outcome.column: outcome.observation.recorded})


def side_study(
    study: Study, family: Family, values: np.ndarray, predictors: Sequence[str], *, grouped: bool
) -> Study:
    """A regression of some values on the treatment and other columns, in the study's rows.

    The family's formula is a new name for the values. If `grouped`, it has random intercepts.
    """
    spec = study.specification
    groups = tuple(study.grouping) if grouped else ()
    columns = dict.fromkeys([spec.treatment, *predictors, *groups])
    frame = numeric_frame(study)[list(columns)]
    arms = {"control": spec.control, "treated": spec.treated}
    side = Specification(spec.treatment, (), family, tuple(predictors), groups=groups, **arms)
    provenance = study.provenance._replace(codes={}, keeps_incomplete=True)
    return study.of_table(frame.assign(**{family.formula: values}), provenance, side)


def dropout_study(study: Study) -> Study:
    """A model of how many of the variables a row has, in causal order.

    Each step depends on the covariates and, by arm, on the variables before it. The last one
    leads to an observed outcome.
    """
    reached = np.sum([variable.seen for variable in study.intermediates], axis=0)
    reached = reached + study.is_observed(study.outcome.column)
    treatment = study.specification.treatment
    arm = f"C({quoted(treatment)})" if has_arms(study.frame[treatment]) else quoted(treatment)
    terms = [arm, *map(quoted, study.covariates)]
    steps = []
    for column in study.modelled:
        steps.append(f"~ {' + '.join(terms)}")
        terms.append(f"{arm} * {quoted(column)}")
    response = unused_name("observed", set(study.frame))
    family = Sequential(response, levels=range(len(steps) + 1), steps=tuple(steps))
    predictors = [*study.covariates, *study.modelled[:-1]]
    return side_study(study, family, 1.0 * reached, predictors, grouped=False)


def before_imputation(study: Study) -> Study:
    """The study of the one incomplete table, if the fit made its own data sets from that."""
    imputation = study.provenance.imputation
    if imputation is None:
        return study.as_recorded
    frame = study.first.frame.copy()
    for name, filled in imputation.filled.items():
        frame[name] = frame[name].mask(filled)
    return study.of_table(frame, study.first.provenance._replace(imputation=None))


def stacked_completions(frame: pd.DataFrame, completions: Sequence[Completion]) -> pd.DataFrame:
    """A copy of the table for each completion, one below the other."""
    stack = frame.take(np.tile(np.arange(len(frame)), len(completions)))
    for name in completions[0]:
        parts = [pd.Series(columns[name], copy=False) for columns in completions]
        stack[name] = pd.concat(parts, ignore_index=True).array
    return stack


def after_imputation(study: Study, completions: Sequence[Completion], how: Imputation) -> Study:
    """The study of these completions of its table."""
    count = len(completions)
    provenance = study.provenance._replace(
        sizes=study.provenance.sizes * count,
        given=study.provenance.given * count,
        positions=np.tile(study.provenance.positions, count),
        imputation=how,
    )
    return study.of_table(stacked_completions(study.frame, completions), provenance)
