"""Average effects along the values of a moderator, or of the treatment."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base import limits
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Name
from zoib_jax._base.wording import examples, suggestion
from zoib_jax._counterfactual.designs import with_constants
from zoib_jax._counterfactual.population import (
    Population,
    is_coded,
    like_fitted,
    refuse_later_column,
)
from zoib_jax._data.columns import is_categorical, match_level, observed_levels
from zoib_jax._data.treatment import contrast, has_arms
from zoib_jax._effects.decompositions import decomposition
from zoib_jax._effects.integration import (
    Method,
    Request,
    averages,
    effect_index,
    joined,
    recorded,
)
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._families.gaussian import Gaussian
from zoib_jax._formulas.design import Design
from zoib_jax._model.study import Study
from zoib_jax._records.context import Context, Question
from zoib_jax._records.record import Record
from zoib_jax._results.along import ByTreatment, Moderation

_POINTS = 9
_CENTRAL = (0.025, 0.975)  # of the rows, which a default grid spans
_VALUES_FOR_A_CURVE = 5
_SHARES = 201  # quantiles of the moderator, over which a slope is averaged


def _grid(column: pd.Series) -> list[Any]:
    """A column's own values if they are few, and else round numbers over most of its range."""
    if has_arms(column):
        return observed_levels(column)
    low, high = column.quantile(_CENTRAL)
    if low == high:
        low, high = column.min(), column.max()
    digits = 1 - int(np.floor(np.log10((high - low) / _POINTS)))
    digits = 0 if high - low >= 2 * _POINTS and (column % 1 == 0).all() else digits
    even = np.linspace(low, high, _POINTS).round(digits)
    return np.unique(even.clip(column.min(), column.max())).tolist()


def _listed(given: Any, what: str) -> list[Any]:
    values = np.ravel(np.array(given, object)).tolist()
    if not values:
        raise InputError(f"No value of {what} is given. Leave values out, or list some.")
    limits.enforce(f"values of {what}", len(values), limits.GRID_POINTS, "Ask for fewer.")
    return values


def moderator_values(study: Study, column: Any, given: Any) -> list[Any]:
    """The values at which a moderator is set, checked and in order."""
    if column in study.on_paths:
        raise InputError(
            f"A moderator must come before the treatment, and {column!r} does not. For the "
            "treatment's own values, use by_treatment()."
        )
    refuse_later_column(study, column, "be a moderator")
    if not isinstance(column, str) or column not in study.covariates:
        raise InputError(
            f"{column!r} is in none of this fit's formulas. {suggestion(column, study.covariates)} "
            f"For another column, fit with moderators=[{column!r}]."
        )
    fitted = study.frame[column]
    if given is None:
        values = _grid(fitted)
    else:
        what = f"A value of {column!r}"
        values = [match_level(x, fitted, what, study.codes(column)) for x in _listed(given, column)]
        values = list(dict.fromkeys(values)) if is_categorical(fitted) else sorted(set(values))
        like_fitted(study, pd.Series(values, name=column))  # which warns of an extrapolation
    if not _has_a_product(study, column):
        warn(
            f"No term lets {column!r} change the effect of the treatment or of a mediator. So any "
            "change in these effects comes only from the curvature of the links, and is no "
            f"evidence for or against moderation. Fit with moderators=[{column!r}], or write its "
            "products in the formulas."
        )
    return values


def _values_needed(study: Study, column: str, question: Question) -> int:
    """How many values fix the effects between them. In a linear model they are a polynomial."""
    is_linear = question.scale in ("difference", "standardised") and all(
        type(variable.family) is Gaussian
        and all(map(variable.location.design.is_linear_in, (column, *study.modelled)))
        for variable in study.variables
    )
    if not is_linear:
        return _VALUES_FOR_A_CURVE
    on_paths = study.on_paths
    designs = (variable.location.design for variable in study.variables)
    degree = sum(_moderates(design, column, on_paths) for design in designs)
    return min(1 + degree, _VALUES_FOR_A_CURVE)


def _moderates(design: Design, column: str, on_paths: Sequence[str]) -> bool:
    varies = design.columns_using(*on_paths) | bool(design.arms)
    return bool((design.columns_using(column) & varies).any())


def _has_a_product(study: Study, column: str) -> bool:
    on_paths = study.on_paths
    return any(_moderates(design, column, on_paths) for design in study.designs)


def moderation(
    engine: FitEngine,
    population: Population,
    method: Method,
    question: Question,
    column: str,
    values: Sequence[Any],
) -> Moderation:
    """`question` is that of the average effects."""
    study = engine.study
    request, context = decomposition(engine, population, question)
    context = context._replace(
        question=context.question._replace(name="moderation", options=(question.name, column)),
        title_phrase=(*context.title_phrase, " at each value of ", Name(column)),
    )
    fitted = study.frame[column]
    as_seen = study.for_formulas(pd.Series(values, dtype=fitted.dtype).to_frame(column))[column]
    populations = [
        population._replace(frame=with_constants(population.frame, {column: x})) for x in as_seen
    ]
    index = effect_index({"moderator": values}, request.estimand.names)
    is_curve = not is_coded(study, column)
    details = {"is_curve": is_curve, "columns_of_levels": {"moderator": column}}
    if is_curve:
        details["quantiles"] = fitted[population.selected].quantile(np.linspace(0, 1, _SHARES))
        is_whole = fitted.isin(values).all()  # so that no row lies between them
        details["values_needed"] = 0 if is_whole else _values_needed(study, column, question)
    return Moderation(_along(engine, populations, method, request, context, index, details))


def treatment_values(study: Study, control: Any, given: Any) -> tuple[Any, list[Any]]:
    """The control, and the levels that are compared with it, checked."""
    name = study.specification.treatment
    arms = study.frame[name]
    wanted = _grid(arms) if given is None else _listed(given, repr(name))
    codes = study.codes(name)
    control = study.specification.control if control is None else control
    control = match_level(control, arms, "control", codes)
    matched = (match_level(value, arms, "treated", codes) for value in wanted)
    values = [contrast(arms, control, x, codes)[1] for x in dict.fromkeys(matched) if x != control]
    if not values:
        raise InputError(
            f"{examples(wanted)} is the control. Give other values of {name!r}, or leave them out."
        )
    return control, values if is_categorical(arms) else sorted(values)


def by_treatment(
    engine: FitEngine,
    population: Population,
    method: Method,
    question: Question,
    values: Sequence[Any],
) -> ByTreatment:
    request, context = decomposition(engine, population, question)
    arms = engine.study.frame[engine.study.specification.treatment]
    is_dose = not is_coded(engine.study, str(arms.name))
    context = context._replace(
        question=context.question._replace(name="by_treatment", options=(question.name,)),
        treated="each value" if is_dose else "each arm",
        title_phrase=(*context.title_phrase, " by dose" if is_dose else " by arm"),
    )
    populations = [population._replace(treated=value) for value in values]
    index = effect_index({"treated": values}, request.estimand.names)
    details = {"is_curve": is_dose, "columns_of_levels": {"treated": arms.name}}
    return ByTreatment(_along(engine, populations, method, request, context, index, details))


def _along(
    engine: FitEngine,
    populations: Sequence[Population],
    method: Method,
    request: Request,
    context: Context,
    index: pd.Index,
    details: dict[str, Any],
) -> Record:
    """All populations get the same random numbers, so that their differences have little noise."""
    request = request._replace(repeats=len(populations))
    compute = functools.partial(_at_each, engine, populations, request, context, index, details)
    return method.suited_to(engine, populations[0], request).run(compute)


def _at_each(
    engine: FitEngine,
    populations: Sequence[Population],
    request: Request,
    context: Context,
    index: pd.Index,
    details: dict[str, Any],
    method: Method,
) -> Record:
    found = joined([averages(engine, own, method, request) for own in populations])
    record = recorded(engine, found.effects, found.precision, request.measure.span, index, context)
    return record._replace(details=details)
