"""Controlled direct effects, and the four-way decomposition."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base import calls, limits
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import Name, sentence
from zoib_jax._base.wording import examples, label
from zoib_jax._counterfactual.population import Population
from zoib_jax._data.columns import match_level
from zoib_jax._data.responses import numeric_values
from zoib_jax._effects.integration import (
    Method,
    Request,
    averaged,
    averages,
    effect_index,
    recorded,
)
from zoib_jax._effects.natural import refuse_if_confounded
from zoib_jax._effects.scales import of_means
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._families.law import in_steps
from zoib_jax._gformula import estimands
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable
from zoib_jax._records.context import Context, Question
from zoib_jax._records.record import Record
from zoib_jax._results.estimates import Estimates

_NATURAL = Request(estimands.natural(2))
# Each part as a sum of δ(0), δ(1), ζ(0), ζ(1), τ and the controlled direct effect.
_FOUR_WAY = {
    "cde": (0, 0, 0, 0, 0, 1),
    "int_ref": (0, 0, 1, 0, 0, -1),
    "int_med": (-1, 1, 0, 0, 0, 0),
    "pie": (1, 0, 0, 0, 0, 0),
    "tau": (0, 0, 0, 0, 1, 0),
}


def _values(study: Study, mediator: Variable, given: Any) -> tuple[list[Any], np.ndarray]:
    """The values at which a mediator is held: as in its column, and as numbers."""
    family = mediator.family
    column = study.frame[mediator.column]
    codes = study.codes(mediator.column)
    listed = np.ravel(np.array(given, object))
    if not len(listed):
        raise InputError(f"No value is given at which to hold {mediator.column!r}. List some.")
    values = [*dict.fromkeys(match_level(v, column, "The mediator's value", codes) for v in listed)]
    held = numeric_values(family, pd.Series(values))
    m = mediator.scale.to_unit(held)
    lower, upper = mediator.law.support
    reach = 8 * max(mediator.y.std(), 1)
    lower, upper = max(lower, mediator.y.min() - reach), min(upper, mediator.y.max() + reach)
    possible = (m >= lower) & (m <= upper)
    if mediator.law.long_tailed and not family.atoms:
        possible &= m > 0
    if in_steps(family):
        possible &= (held - family.limits[0]) % 1 == 0
    if not possible.all():
        raise InputError(
            f"{mediator.column!r} cannot be held at "
            f"{examples(np.array(values, object)[~possible])}. Choose values that it can take, in "
            "its own units."
        )
    return values, held


def _request(study: Study, given: Any) -> tuple[Request, dict[str, list[Any]]]:
    """The request, and the held values for each level of the result's index."""
    if not isinstance(given, Mapping):
        if len(study.mediators) > 1:
            raise InputError(
                "With several mediators, say which are held and where, such as "
                f"{{{study.mediators[0].column!r}: [values]}}. Those left out follow the treatment."
            )
        given = {study.mediators[0].column: given}
    if not given:
        raise InputError("No mediator is held. Name one or more, each with its values.")
    held, levels = {}, {}
    for name, wanted in given.items():
        number = study.mediator_number(name)
        level = "mediator" if len(study.mediators) == 1 else name
        while level == "effect" or level in levels:
            level = f"held {level}"
        levels[level], held[number] = _values(study, study.variables[number], wanted)
    study.refuse_part_of_a_block(list(given), "A controlled direct effect")
    sizes = {number: len(values) for number, values in held.items()}
    limits.enforce(
        "values of the mediators", math.prod(sizes.values()), limits.GRID_POINTS, "Ask for fewer."
    )
    table = estimands.controlled(len(study.variables), sizes)
    return Request(table, measure=of_means("difference", study.outcome), held=held), levels


def controlled_direct_effects(
    engine: FitEngine, population: Population, method: Method, mediator: Any
) -> Estimates:
    request, levels = _request(engine.study, mediator)
    index = effect_index(levels, ["cde"])
    question = Question("controlled", options=tuple(levels))
    context = engine.context.about(
        question, ("Controlled direct effects",), request.measure.units, population
    )
    return Estimates(averaged(engine, population, method, request, context, index))


def four_way(engine: FitEngine, population: Population, method: Method, mediator: Any) -> Estimates:
    study = engine.study
    refuse_if_confounded(engine, "four_way")
    if len(study.mediators) > 1:
        raise InputError(
            sentence(
                "{name} splits the effect for one mediator, and this fit has several. Use {paths} "
                "and {held}.",
                name=calls.method("four_way"),
                paths=calls.method("path_effects"),
                held=calls.method("controlled_direct_effects"),
            )
        )
    held, levels = _request(study, mediator)
    if len(levels["mediator"]) > 1:
        raise InputError(f"four_way takes one reference value of the mediator, not {mediator!r}.")
    (value,) = levels["mediator"]

    title = ("Four-way decomposition at ", Name(study.mediators[0].column), f" = {label(value)}")
    context = engine.context.about(
        Question("four_way", options=(value,)), title, held.measure.units, population
    )
    compute = functools.partial(_four_way, engine, population, held, context)
    return Estimates(method.suited_to(engine, population, _NATURAL).run(compute))


def _four_way(
    engine: FitEngine, population: Population, held: Request, context: Context, method: Method
) -> Record:
    """`held` is the request for the controlled direct effect."""
    effects, _, precision = averages(engine, population, method, _NATURAL)
    controlled = averages(engine, population, method.suited_to(engine, population, held), held)
    parts = np.array(list(_FOUR_WAY.values())).T
    values = np.hstack([effects[:, 0], controlled.effects[:, 0]]) @ parts
    precision = precision._replace(
        tolerance=np.r_[precision.tolerance, controlled.precision.tolerance] @ np.abs(parts)
    )
    if precision.noise is not None:  # the controlled effect has none
        precision = precision._replace(noise=precision.noise @ parts[:5])
    if (error := precision.quadrature_error) is not None:
        precision = precision._replace(quadrature_error=error @ np.abs(parts[:5]))
    index = effect_index({}, list(_FOUR_WAY))
    return recorded(engine, values, precision, held.measure.span, index, context)
