"""Natural, path-specific and interventional effects of a fit, and its effects on the mediators."""

from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base import arguments
from zoib_jax._base.calls import Change, family_name
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Name, Quoted, Text, joined, sentence
from zoib_jax._base.wording import label
from zoib_jax._counterfactual.population import Population
from zoib_jax._effects import scales
from zoib_jax._effects.integration import Method, Request, averaged, effect_index
from zoib_jax._effects.natural import refuse_if_confounded
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._gformula import estimands
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable
from zoib_jax._records.context import Chance, Context, Phrase, Question
from zoib_jax._results.effects import Effects, Paths
from zoib_jax._results.estimates import Estimates

# The methods of `Fit` that split the total effect, with their titles.
KINDS = {
    "effects": "Average effects",
    "path_effects": "Path-specific effects",
    "interventional_effects": "Interventional effects",
}
_FEW_ROWS, _FEW_MEDIATORS = 2000, 3


def kind_of(study: Study, estimand: str | None = None) -> str:
    """The method of `Fit` that the user named, or else the one that gives the main effects."""
    if estimand is not None:
        return estimand
    is_natural = study.specification.waves or not study.post_treatment
    return "effects" if is_natural else "interventional_effects"


def table_of(engine: FitEngine, kind: str, reference: str = "control") -> estimands.Estimand:
    """The estimand that the method of `Fit` called `kind` gives."""
    arguments.one_of("estimand", kind, KINDS)
    arguments.one_of("reference", reference, ("control", "treated"))
    study = engine.study
    blocks = {name: len(members) for name, members in study.mediator_blocks.items()}
    if kind == "interventional_effects":
        return estimands.interventional(blocks, len(study.post_treatment))
    refuse_if_confounded(engine, kind)
    if kind == "path_effects":
        return estimands.paths(blocks, int(reference == "treated"))
    return estimands.natural(len(study.variables))


def decomposition(
    engine: FitEngine, population: Population, question: Question
) -> tuple[Request, Context]:
    """The question's name is that of a method of `Fit`, and its one option is the reference."""
    kind, on, scale, (reference,) = question
    outcome = engine.study.outcome
    on = scales.target_of(outcome, on)
    question = question._replace(on=on)
    table = table_of(engine, kind, reference)
    title = KINDS[kind]
    if outcome.event_time:
        measure = scales.of_event_time(scale, outcome.event_time, on)
        if on != "mean":
            title = f"{'Effects' if kind == 'effects' else title} on the restricted mean"
    elif on == "mean":
        measure = scales.of_means(scale, outcome, engine.study.sampling.weights)
    else:
        measure = scales.of_chance(scale, at_bound(outcome, on))
        title = f"{'Effects' if kind == 'effects' else title} on being at the {on}"
    if kind == "path_effects":
        title += f" (reference: {reference})"
    context = engine.context.about(question, (title,), measure.units, population)
    return Request(table, on, measure), context


def _sharing_a_kernel(
    engine: FitEngine, method: Method, table: estimands.Estimand
) -> estimands.Estimand:
    """The natural and the path effects of a small adaptive fit come from one program.

    The choice of its terms has compiled that already, and a few more worlds cost less than another.
    """
    study = engine.study
    is_small = study.provenance.sizes[0] <= _FEW_ROWS and method.K is None
    is_short = 1 < len(study.mediator_blocks) <= _FEW_MEDIATORS and not study.post_treatment
    if not (is_small and is_short and study.adaptation.predictors):
        return table
    usual = [table_of(engine, kind) for kind in ("effects", "path_effects")]
    is_usual = any(table.places == other.places for other in usual)
    return estimands.with_places_of(table, usual) if is_usual else table


def decomposed(
    engine: FitEngine, population: Population, method: Method, question: Question
) -> Effects | Paths:
    request, context = decomposition(engine, population, question)
    run = request._replace(estimand=_sharing_a_kernel(engine, method, request.estimand))
    record = averaged(engine, population, method, run, context)._replace(request=request)
    return Effects(record) if question.name == "effects" else Paths(record)


def at_bound(outcome: Variable, on: str) -> Phrase:
    """The event that the outcome is at its floor or ceiling, in words."""
    end = int(on == "ceiling")
    if outcome.law.support[end] not in outcome.family.atoms:
        lead = f"The {type(outcome.family).__name__} model of {outcome.column!r} has no mass at a"
        others = joined(" or ", map(family_name, ["ZOIB", "Tobit"]))
        raise InputError(f"{lead} {on}. Use a family that has, such as ", others, ".")
    if not (outcome.y == outcome.law.support[end]).any():
        finding = sentence(
            "No row of {column} is at its {on}, so the data say nothing about effects on "
            "being there.",
            column=Quoted(outcome.column),
            on=on,
        )
        warn("unreached_bound", finding, Text("Use ", Change(on="mean"), "."))
    return Name(outcome.column), f" is {label(outcome.family.limits[end])}"


def on_mediators(engine: FitEngine) -> Request:
    """The treatment's effect on each variable before the outcome, or on each level's share."""
    variables = engine.study.intermediates
    table = estimands.on_variables(len(variables) + 1, range(len(variables)))
    rows = [
        (number, level)
        for number, variable in enumerate(variables)
        for level in range(len(variable.levels) if variable.is_nominal else 1)
    ]
    spans = [1.0 if variables[k].is_nominal else variables[k].scale.span for k, _ in rows]
    return Request(table, measure=scales.Measure(span=np.array(spans)), rows=rows)


def mediator_effect(engine: FitEngine, population: Population, method: Method) -> Estimates:
    variables = engine.study.intermediates
    request = on_mediators(engine)
    has_levels = any(variable.is_nominal for variable in variables)
    title = "Effect on the mediator"
    lead: str | Chance = Chance("in units of ") if variables[0].is_binary else "in units of "
    if has_levels:
        lead = Chance("in the share of each level of ", "the share of each level of ")
    units: Phrase = (lead, Name(variables[0].column))
    levels: dict[str, list[Any]] = {}
    if len(variables) > 1:
        title = "Effects on the mediators"
        if engine.study.post_treatment:
            title = "Effects on the variables before the outcome"
        units = ("each in its own units", ", or in the share of each level" if has_levels else "")
        levels["mediator"] = [variables[k].column for k, _ in request.rows]
    if has_levels:
        levels["level"] = [x for v in variables for x in (v.levels if v.is_nominal else [""])]
    context = engine.context.about(Question("mediator"), (title,), units, population)
    index = effect_index({}, ["varpi"] * len(request.rows))
    if levels:
        index = pd.MultiIndex.from_arrays([*levels.values(), index], names=[*levels, "effect"])
    record = averaged(engine, population, method, request, context, index)
    return Estimates(record._replace(request=request))
