"""Average natural effects, and what they need to be identified."""

from collections.abc import Sequence

from zoib_jax._base import arguments, calls
from zoib_jax._base.calls import Code
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import Quoted, Text, listed, sentence
from zoib_jax._counterfactual.population import Population
from zoib_jax._effects.integration import Method, Request, averaged
from zoib_jax._effects.scales import of_event_time, of_means, target_of
from zoib_jax._engine.base import Engine
from zoib_jax._gformula import estimands
from zoib_jax._model.specification import CONFOUNDER
from zoib_jax._model.variable import Simulated
from zoib_jax._records.context import Question
from zoib_jax._results.effects import Means
from zoib_jax._results.estimates import Estimates


def confounders(variables: Sequence[Simulated]) -> list[str]:
    return [variable.column for variable in variables if variable.kind == CONFOUNDER]


def needs_natural_effects(variables: Sequence[Simulated], name: Code) -> Text:
    return sentence(
        "{name} needs natural effects, which are not identified when the treatment affects a "
        "confounder of the mediator and the outcome ({columns}): they would need each person's "
        "confounder under both treatments at once. Use {interventional}, or {controlled}.",
        name=name,
        columns=listed(map(Quoted, confounders(variables))),
        interventional=calls.method("interventional_effects"),
        controlled=calls.method("controlled_direct_effects"),
    )


def refuse_if_confounded(engine: Engine, name: str) -> None:
    """`name` is that of a method of `Fit`."""
    if confounders(engine.variables):
        raise InputError(needs_natural_effects(engine.variables, calls.method(name)))


def of_potential_outcomes(engine: Engine, on: str = "mean") -> Request:
    outcome = engine.variables[-1]
    arguments.one_of("on", on, ("mean", "risk", "restricted_mean"))
    target = target_of(outcome, on)
    table = estimands.potential_outcomes(
        len(engine.variables), crossed=not confounders(engine.variables)
    )
    if outcome.event_time:
        return Request(table, target, of_event_time("difference", outcome.event_time, target))
    origin = outcome.scale.offset / outcome.scale.span
    return Request(table, measure=of_means("difference", outcome)._replace(origin=origin))


def potential_outcomes(
    engine: Engine, population: Population, method: Method, on: str = "mean"
) -> Estimates:
    request = of_potential_outcomes(engine, on)
    question = Question("means", request.target)
    title = ("Mean potential outcomes",)
    context = engine.context.about(question, title, request.measure.units, population)
    return Means(averaged(engine, population, method, request, context)._replace(request=request))
