"""Natural, path-specific and interventional effects of a fit, and its effects on the mediators."""

import numpy as np

from zoib_jax._base import arguments
from zoib_jax._base.errors import InputError, label, warn
from zoib_jax._data.parts import Response
from zoib_jax._data.population import Population
from zoib_jax._data.study import Study
from zoib_jax._effects import scales
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._effects.integration import Method, Request, averaged, averages, effect_index
from zoib_jax._effects.natural import refuse_if_confounded
from zoib_jax._effects.sparse_bounds import warn_if_prior_made
from zoib_jax._gformula import estimands
from zoib_jax._results.estimates import Estimates
from zoib_jax._results.record import Record

_TITLES = {
    "effects": "Average effects",
    "path_effects": "Path-specific effects",
    "interventional_effects": "Interventional effects",
}


def main_kind(study: Study) -> str:
    return "interventional_effects" if study.post_treatment else "effects"


def table_of(evaluator: Evaluator, kind: str, reference: str = "control") -> estimands.Estimand:
    """By the name of the method of `Fit` that gives it."""
    arguments.one_of("estimand", kind, _TITLES)
    arguments.one_of("reference", reference, ("control", "treated"))
    study, mediators = evaluator.study, [m.column for m in evaluator.study.mediators]
    if kind == "interventional_effects":
        return estimands.interventional(mediators, len(study.post_treatment))
    refuse_if_confounded(evaluator, f"{kind}()")
    if kind == "path_effects":
        return estimands.paths(mediators, int(reference == "treated"))
    return estimands.natural(len(study.responses))


def decomposition(
    evaluator: Evaluator,
    population: Population,
    method: Method,
    kind: str,
    on: str,
    scale: str,
    reference: str = "control",
) -> Record:
    arguments.one_of("on", on, ("mean", "floor", "ceiling"))
    table, outcome, title = (
        table_of(evaluator, kind, reference),
        evaluator.study.outcome,
        _TITLES[kind],
    )
    if on == "mean":
        measure = scales.of_means(scale, outcome, evaluator.study.weights)
    else:
        measure = scales.of_chance(scale, _at_bound(outcome, on))
        title = f"{'Effects' if kind == 'effects' else title} on being at the {on}"
    if kind == "path_effects":
        title += f" (reference: {reference})"
    context = evaluator.context((kind, on, scale, reference), title, measure.units, population)
    request = Request(table, on, measure)
    record = averaged(evaluator, population, method, request, context)

    def again(other: Evaluator, draws: np.ndarray) -> np.ndarray:
        same = method.suited_to(evaluator, population, request)._replace(K=record.precision.K)
        return measure.span * averages(other, population, same, request, draws).effects[:, 0]

    warn_if_prior_made(evaluator, record, again)
    return record


def _at_bound(outcome: Response, on: str) -> str:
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
    return f"{outcome.column} is {label(outcome.family.limits[end])}"


def on_mediators(evaluator: Evaluator) -> Request:
    """The treatment's effect on each variable before the outcome, in its own units."""
    variables = evaluator.study.intermediates
    table = estimands.on_variables(len(variables) + 1, range(len(variables)))
    return Request(table, measure=scales.Measure(span=np.array([v.scale.span for v in variables])))


def mediator_effect(evaluator: Evaluator, population: Population, method: Method) -> Estimates:
    columns = [variable.column for variable in evaluator.study.intermediates]
    title, units, levels = "Effect on the mediator", f"in units of {columns[0]}", {}
    if len(columns) > 1:
        title = (
            "Effects on the variables before the outcome"
            if evaluator.study.post_treatment
            else "Effects on the mediators"
        )
        units, levels = "each in its own units", {"mediator": columns}
    context = evaluator.context(("mediator",), title, units, population)
    index = effect_index(levels, ["varpi"])
    return Estimates(
        averaged(evaluator, population, method, on_mediators(evaluator), context, index)
    )
