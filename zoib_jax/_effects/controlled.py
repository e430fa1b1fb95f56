"""Controlled direct effects, and the four-way decomposition."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base import limits
from zoib_jax._base.errors import InputError, examples, label
from zoib_jax._data.columns import match_level
from zoib_jax._data.parts import Response
from zoib_jax._data.population import Population
from zoib_jax._data.responses import numeric_values
from zoib_jax._data.study import Study
from zoib_jax._effects.evaluator import Evaluator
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
from zoib_jax._families.law import in_steps
from zoib_jax._gformula import estimands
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


def _values(study: Study, mediator: Response, given: Any) -> tuple[list[Any], np.ndarray]:
    """A mediator's values as checked, and as numbers."""
    family, column = mediator.family, study.frame[mediator.column]
    values = list(
        dict.fromkeys(
            match_level(v, column, "The mediator's value", study.codes(mediator.column))
            for v in np.ravel(np.array(given, object))
        )
    )
    held = numeric_values(family, pd.Series(values))
    m = mediator.scale.to_unit(held)
    lower, upper = mediator.law.support
    reach = 8 * max(mediator.y.std(), 1)
    possible = (m >= max(lower, mediator.y.min() - reach)) & (
        m <= min(upper, mediator.y.max() + reach)
    )
    if in_steps(family):
        possible &= (held - family.limits[0]) % 1 == 0
    if not possible.all() or not values:
        raise InputError(
            f"{mediator.column!r} cannot be held at "
            f"{examples(np.array(values, object)[~possible])}. "
            "Choose values that it can take, in its own units."
        )
    return values, held


def _request(study: Study, given: Any) -> tuple[Request, dict[str, list[Any]]]:
    """And the levels of its index."""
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
        levels[level], held[number] = _values(study, study.responses[number], wanted)
    sizes = {number: len(values) for number, values in held.items()}
    limits.enforce(
        "values of the mediators", math.prod(sizes.values()), limits.GRID_POINTS, "Ask for fewer."
    )
    table = estimands.controlled(len(study.responses), sizes)
    return Request(table, measure=of_means("difference", study.outcome), held=held), levels


def controlled_direct_effects(
    evaluator: Evaluator, population: Population, method: Method, mediator: Any
) -> Estimates:
    request, levels = _request(evaluator.study, mediator)
    title, index = "Controlled direct effects", effect_index(levels, ["cde"])
    context = evaluator.context(("controlled", *levels), title, request.measure.units, population)
    return Estimates(averaged(evaluator, population, method, request, context, index))


def four_way(
    evaluator: Evaluator, population: Population, method: Method, mediator: Any
) -> Estimates:
    study = evaluator.study
    refuse_if_confounded(evaluator, "four_way()")
    if len(study.mediators) > 1:
        raise InputError(
            "four_way() splits the effect for one mediator, and this fit has several. Use "
            "path_effects() and controlled_direct_effects()."
        )
    held, levels = _request(study, mediator)
    if len(levels["mediator"]) > 1:
        raise InputError(f"four_way takes one reference value of the mediator, not {mediator!r}.")
    (value,), natural = levels["mediator"], Request(estimands.natural(2))
    title = f"Four-way decomposition at {study.mediators[0].column} = {label(value)}"
    context = evaluator.context(("four_way", value), title, held.measure.units, population)
    compute = functools.partial(_four_way, evaluator, population, natural, held, context)
    return Estimates(method.suited_to(evaluator, population, natural).run(compute))


def _four_way(
    evaluator: Evaluator,
    population: Population,
    natural: Request,
    held: Request,
    context: Context,
    method: Method,
) -> Record:
    effects, _, precision = averages(evaluator, population, method, natural)
    controlled = averages(
        evaluator, population, method.suited_to(evaluator, population, held), held
    )
    parts = np.array(list(_FOUR_WAY.values())).T
    noise, error = precision.noise, precision.quadrature_error
    return recorded(
        np.hstack([effects[:, 0], controlled.effects[:, 0]]) @ parts,
        precision._replace(
            noise=None
            if noise is None
            else noise @ parts[:5] + controlled.precision.noise @ parts[5:],  # type: ignore[operator]
            quadrature_error=None if error is None else error @ np.abs(parts[:5]),
        ),
        evaluator.study.outcome.scale.span,
        effect_index({}, list(_FOUR_WAY)),
        context,
    )
