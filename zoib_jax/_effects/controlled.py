"""Controlled direct effects, and the four-way decomposition."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base import limits
from zoib_jax._base.errors import InputError, examples, label
from zoib_jax._data.columns import match_level
from zoib_jax._data.population import Population
from zoib_jax._data.responses import numeric_values
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._effects.integration import Method, averages, effect_index, in_outcome_units, recorded
from zoib_jax._gformula import average
from zoib_jax._results.estimates import Estimates
from zoib_jax._results.record import Context, Record

# Each part as a sum of δ(0), δ(1), ζ(0), ζ(1), τ and the controlled direct effect.
_FOUR_WAY = {
    "cde": (0, 0, 0, 0, 0, 1),
    "int_ref": (0, 0, 1, 0, 0, -1),
    "int_med": (-1, 1, 0, 0, 0, 0),
    "pie": (1, 0, 0, 0, 0, 0),
    "tau": (0, 0, 0, 0, 1, 0),
}


def _controlled(
    evaluator: Evaluator, population: Population, given: Any
) -> tuple[list[Any], np.ndarray]:
    """The mediator's values as checked, and unit-scale effects[draw, value]."""
    mediator = evaluator.study.mediator
    family, column = mediator.family, evaluator.study.frame[mediator.column]
    values = list(
        dict.fromkeys(
            match_level(v, column, "The mediator's value", evaluator.study.codes(mediator.column))
            for v in np.ravel(np.array(given, object))
        )
    )
    limits.enforce("values of the mediator", len(values), limits.GRID_POINTS, "Ask for fewer.")
    held = numeric_values(family, pd.Series(values))
    m = mediator.scale.to_unit(held)
    lower, upper = mediator.law.support
    possible = (m >= max(lower, mediator.y.min() - 8)) & (m <= min(upper, mediator.y.max() + 8))
    if not possible.all() or not values:
        raise InputError(
            f"{mediator.column!r} cannot be held at "
            f"{examples(np.array(values, object)[~possible])}. "
            "Choose values that it can take, in its own units."
        )
    return values, evaluator.run(
        average.controlled_direct_effects,
        population,
        (m.astype(np.float32),),
        width=len(m),
        held=held,
    )


def controlled_direct_effects(
    evaluator: Evaluator, population: Population, mediator: Any
) -> Estimates:
    values, found = _controlled(evaluator, population, mediator)
    context = evaluator.context(
        ("controlled",), "Controlled direct effects", in_outcome_units(evaluator), population
    )
    index = effect_index({"mediator": values}, ["cde"])
    return Estimates(recorded(found, None, evaluator.study.outcome.scale.span, index, context))


def four_way(
    evaluator: Evaluator, population: Population, method: Method, mediator: Any
) -> Estimates:
    if np.ndim(mediator) != 0:
        raise InputError(f"four_way takes one reference value of the mediator, not {mediator!r}.")
    (value,), controlled = _controlled(evaluator, population, mediator)
    title = f"Four-way decomposition at {evaluator.study.mediator.column} = {label(value)}"
    context = evaluator.context(("four_way", value), title, in_outcome_units(evaluator), population)
    compute = functools.partial(_four_way, evaluator, population, controlled, context)
    return Estimates(method.exact_if_discrete(evaluator).run(compute))


def _four_way(
    evaluator: Evaluator,
    population: Population,
    controlled: np.ndarray,
    context: Context,
    method: Method,
) -> Record:
    found, precision = averages(evaluator, population, method)
    parts = np.array(list(_FOUR_WAY.values())).T
    noise, error = precision.noise, precision.quadrature_error
    return recorded(
        np.hstack([found.effects[:, 0], controlled]) @ parts,
        precision._replace(
            noise=None if noise is None else noise @ parts[:5],
            quadrature_error=None if error is None else error @ np.abs(parts[:5]),
        ),
        evaluator.study.outcome.scale.span,
        effect_index({}, list(_FOUR_WAY)),
        context,
    )
