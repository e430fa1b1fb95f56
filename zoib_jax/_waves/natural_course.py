"""Simulate people's waves on the host, each with the treatment that their own past calls for."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from zoib_jax._counterfactual.curves import with_values
from zoib_jax._extensions.modes import Modes, Normals, approximate
from zoib_jax._inference.posterior import ByParameter, by_draw
from zoib_jax._missing.densities import density_of
from zoib_jax._model.variable import Variable
from zoib_jax._waves.course import Course

Values = dict[str, np.ndarray]
"""By column of the table of people, numbers in the user's units. Nominal levels go by number."""


def treatment_draws(course: Course, count: int) -> ByParameter:
    """The coefficients[draw, column] of a varying treatment's regressions, around their modes."""
    study = course.of_treatment
    if not study.variables:
        return {}
    with np.errstate(all="ignore"):
        posterior = approximate(Modes(study).of(study), Normals(max(count, 64)), (), ())
    return jax.tree.map(lambda x: x[:count], by_draw(posterior.coefficients))


def recorded(course: Course, people: np.ndarray) -> Values:
    """The measurements of these rows of the table of people, with NaN in the gaps."""
    variables = course.wide.variables
    return {x.column: np.where(x.seen, x.observation.recorded, np.nan)[people] for x in variables}


def completed(
    course: Course,
    coefficients: ByParameter,
    people: np.ndarray,
    known: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> Values:
    """Values[draw, person], drawn wherever none is `known`. They are NaN after an event.

    There is a draw for each of the coefficients[draw, column].
    """
    timeline = course.timeline
    shape = (len(jax.tree.leaves(coefficients)[0]), len(people))
    table = course.wide.model_frame.iloc[np.tile(people, shape[0])].reset_index(drop=True)
    has_ended = np.zeros(shape, bool)
    values = {}
    for number, column, variable, is_of_stage in _in_causal_order(course):
        drawn = np.broadcast_to(known.get(column, np.nan), shape)
        if np.isnan(drawn).any():
            rows = course.rows_at(number, table) if is_of_stage else table
            eta = _predictors(variable, rows, coefficients[variable.model], shape)
            fresh = density_of(variable).drawn(eta, 1, rng).reshape(shape)
            drawn = np.where(np.isnan(drawn), fresh, drawn)
        values[column] = np.where(has_ended, np.nan, drawn)
        if column != course.wide.outcome.column:
            table = with_values(table, {column: drawn.ravel()})
        if timeline.is_event and variable.column == course.outcome.column:
            has_ended = has_ended | (drawn == variable.family.limits[1])
    return values


def _in_causal_order(course: Course) -> Iterator[tuple[int, str, Variable, bool]]:
    """Each measurement's wave, column and model, and whether that model is a stage's."""
    of_treatment = iter(course.of_treatment.variables)
    for number in range(len(course.timeline.waves)):
        if treatment := next(of_treatment, None):
            yield number, treatment.column, treatment, False
        sources = course.timeline.sources(number)
        yield from ((number, sources[x.column], x, True) for x in course.measured_at(number))


def _predictors(
    variable: Variable, rows: pd.DataFrame, coefficients: Any, shape: tuple[int, int]
) -> dict[str, np.ndarray]:
    regression = variable.regression
    matrices = {k: x.reshape(*shape, -1) for k, x in regression.matrices(rows).items()}
    as_columns = {name: x[..., None] for name, x in coefficients.items()}
    return {k: x.ravel() for k, x in regression.linear_predictors(matrices, as_columns, {}).items()}
