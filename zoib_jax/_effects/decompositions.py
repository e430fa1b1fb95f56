"""Natural, path-specific and interventional effects of a fit, and its effects on the mediators."""

from typing import cast, get_args

import numpy as np

from zoib_jax._base import arguments
from zoib_jax._base.errors import InputError, label, warn
from zoib_jax._effects import scales
from zoib_jax._effects.integration import Method, Request, averaged, effect_index
from zoib_jax._effects.natural import refuse_if_confounded
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._gformula import estimands
from zoib_jax._gformula.average import OutcomeSummary
from zoib_jax._model.population import Population
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable
from zoib_jax._results.context import Context, Name, Phrase, Question
from zoib_jax._results.effects import Effects, Paths
from zoib_jax._results.estimates import Estimates

# The methods of `Fit` that split the total effect, with their titles.
KINDS = {
    "effects": "Average effects",
    "path_effects": "Path-specific effects",
    "interventional_effects": "Interventional effects",
}


def main_kind(study: Study) -> str:
    """The method of `Fit` that gives a study's main effects."""
    return "interventional_effects" if study.post_treatment else "effects"


def table_of(engine: FitEngine, kind: str, reference: str = "control") -> estimands.Estimand:
    """The estimand that the method of `Fit` called `kind` gives."""
    arguments.one_of("estimand", kind, KINDS)
    arguments.one_of("reference", reference, ("control", "treated"))
    study = engine.study
    mediators = [m.column for m in engine.study.mediators]
    if kind == "interventional_effects":
        return estimands.interventional(mediators, len(study.post_treatment))
    refuse_if_confounded(engine, f"{kind}()")
    if kind == "path_effects":
        return estimands.paths(mediators, int(reference == "treated"))
    return estimands.natural(len(study.variables))


def decomposition(
    engine: FitEngine, population: Population, question: Question
) -> tuple[Request, Context]:
    """The question's name is that of a method of `Fit`, and its one option is the reference."""
    kind, on, scale, (reference,) = question
    arguments.one_of("on", on, get_args(OutcomeSummary))
    table = table_of(engine, kind, reference)
    outcome = engine.study.outcome
    title = KINDS[kind]
    if on == "mean":
        measure = scales.of_means(scale, outcome, engine.study.weights)
    else:
        measure = scales.of_chance(scale, _at_bound(outcome, on))
        title = f"{'Effects' if kind == 'effects' else title} on being at the {on}"
    if kind == "path_effects":
        title += f" (reference: {reference})"
    context = engine.context.about(question, (title,), measure.units, population)
    return Request(table, cast(OutcomeSummary, on), measure), context


def decomposed(
    engine: FitEngine, population: Population, method: Method, question: Question
) -> Effects | Paths:
    request, context = decomposition(engine, population, question)
    record = averaged(engine, population, method, request, context)
    return Effects(record) if question.name == "effects" else Paths(record)


def _at_bound(outcome: Variable, on: str) -> Phrase:
    """The event that the outcome is at its floor or ceiling, in words."""
    end = int(on == "ceiling")
    if outcome.law.support[end] not in outcome.family.atoms:
        raise InputError(
            f"The {type(outcome.family).__name__} model of {outcome.column!r} has no mass at a "
            f"{on}. Use a family that has, such as zj.ZOIB or zj.Tobit."
        )
    if not (outcome.y == outcome.law.support[end]).any():
        warn(
            f"No row of {outcome.column!r} is at its {on}, so the data say nothing about effects "
            "on being there. Use on='mean'."
        )
    return Name(outcome.column), f" is {label(outcome.family.limits[end])}"


def on_mediators(engine: FitEngine) -> Request:
    """The treatment's effect on each variable before the outcome, in its own units."""
    variables = engine.study.intermediates
    table = estimands.on_variables(len(variables) + 1, range(len(variables)))
    return Request(table, measure=scales.Measure(span=np.array([v.scale.span for v in variables])))


def mediator_effect(engine: FitEngine, population: Population, method: Method) -> Estimates:
    columns = [variable.column for variable in engine.study.intermediates]
    title = "Effect on the mediator"
    units: Phrase = ("in units of ", Name(columns[0]))
    if len(columns) > 1:
        title = (
            "Effects on the variables before the outcome"
            if engine.study.post_treatment
            else "Effects on the mediators"
        )
        units = ("each in its own units",)
    context = engine.context.about(Question("mediator"), (title,), units, population)
    index = effect_index({"mediator": columns} if len(columns) > 1 else {}, ["varpi"])
    return Estimates(averaged(engine, population, method, on_mediators(engine), context, index))
