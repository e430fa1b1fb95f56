"""Average natural effects, and what they need to be identified."""

from zoib_jax._base import arguments
from zoib_jax._base.errors import InputError
from zoib_jax._base.wording import listed
from zoib_jax._effects.integration import Method, Request, averaged
from zoib_jax._effects.scales import of_event_time, of_means, target_of
from zoib_jax._engine.base import Engine
from zoib_jax._gformula import estimands
from zoib_jax._model.event_time import EventTime
from zoib_jax._model.population import Population
from zoib_jax._model.specification import CONFOUNDER
from zoib_jax._results.context import Question
from zoib_jax._results.effects import Means
from zoib_jax._results.estimates import Estimates


def confounders(engine: Engine) -> list[str]:
    return [variable.column for variable in engine.variables if variable.kind == CONFOUNDER]


def refuse_if_confounded(engine: Engine, name: str) -> None:
    if found := confounders(engine):
        raise InputError(
            f"{name} needs natural effects, which are not identified when the treatment affects a "
            f"confounder of the mediator and the outcome ({listed(list(map(repr, found)))}): they "
            "would need each person's confounder under both treatments at once. Use "
            "interventional_effects(), or controlled_direct_effects()."
        )


def of_potential_outcomes(engine: Engine, on: str = "mean") -> Request:
    outcome = engine.variables[-1]
    arguments.one_of("on", on, ("mean", "risk", "restricted_mean"))
    target = target_of(outcome, on)
    table = estimands.potential_outcomes(len(engine.variables), crossed=not confounders(engine))
    if isinstance(outcome, EventTime):
        return Request(table, target, of_event_time("difference", outcome, target))
    origin = outcome.scale.offset / outcome.scale.span
    return Request(table, measure=of_means("difference", outcome)._replace(origin=origin))


def potential_outcomes(
    engine: Engine, population: Population, method: Method, on: str = "mean"
) -> Estimates:
    request = of_potential_outcomes(engine, on)
    question = Question("means", request.target)
    title = ("Mean potential outcomes",)
    context = engine.context.about(question, title, request.measure.units, population)
    return Means(averaged(engine, population, method, request, context))
