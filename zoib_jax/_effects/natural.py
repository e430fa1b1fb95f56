"""Average natural effects, and the treatment's effect on the mediator."""

import functools

import numpy as np

from zoib_jax._base import arguments
from zoib_jax._base.errors import InputError, label, warn
from zoib_jax._data.population import Population
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._effects.integration import Method, averages, effect_index, in_outcome_units, recorded
from zoib_jax._effects.sparse_bounds import warn_if_prior_made
from zoib_jax._gformula import average
from zoib_jax._results.effects import Effects
from zoib_jax._results.estimates import Estimates
from zoib_jax._results.record import Context, Record


def effects(evaluator: Evaluator, population: Population, method: Method, on: str) -> Effects:
    arguments.one_of("on", on, ("mean", "floor", "ceiling"))
    outcome = evaluator.study.outcome
    title, units, span = "Average effects", in_outcome_units(evaluator), outcome.scale.span
    if on != "mean":
        end = int(on == "ceiling")
        if outcome.law.support[end] not in outcome.family.atoms:
            raise InputError(
                f"The {type(outcome.family).__name__} model of {outcome.column!r} has no mass at a "
                f"{on}. Use a family that has, such as zj.ZOIB or zj.Tobit."
            )
        if not (outcome.y == outcome.law.support[end]).any():
            warn(
                f"No row of {outcome.column!r} is at its {on}, so the data say nothing about "
                "effects on being there. Use on='mean'."
            )
        title, span = f"Effects on being at the {on}", 1.0
        units = f"in probability that {outcome.column} is {label(outcome.family.limits[end])}"
    context = evaluator.context(("effects", on), title, units, population)
    method = method.exact_if_discrete(evaluator)
    record = method.run(functools.partial(_effects, evaluator, population, on, span, context))

    def again(other: Evaluator, draws: np.ndarray) -> np.ndarray:
        same = method._replace(K=record.precision.K)
        return span * averages(other, population, same, on, only=draws)[0].effects[:, 0]

    warn_if_prior_made(evaluator, record, again)
    return Effects(record)


def _effects(
    evaluator: Evaluator,
    population: Population,
    on: str,
    span: float,
    context: Context,
    method: Method,
) -> Record:
    found, precision = averages(evaluator, population, method, on)
    return recorded(found.effects, precision, span, effect_index({}), context)


def mediator_effect(evaluator: Evaluator, population: Population) -> Estimates:
    mediator = evaluator.study.mediator
    found = evaluator.run(average.effect_on_mediator, population)
    context = evaluator.context(
        ("mediator",), "Effect on the mediator", f"in units of {mediator.column}", population
    )
    return Estimates(
        recorded(found, None, mediator.scale.span, effect_index({}, ["varpi"]), context)
    )
