"""Effects on a time to an event, by each of some times."""

import functools
from typing import Any

import numpy as np

from zoib_jax._base import arguments, calls, limits
from zoib_jax._base.calls import family_name
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import Text
from zoib_jax._base.wording import show
from zoib_jax._counterfactual.population import Population
from zoib_jax._effects.decompositions import KINDS, kind_of, table_of
from zoib_jax._effects.integration import Method, Request, averages, effect_index, recorded
from zoib_jax._effects.scales import of_event_time, target_of
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._families.survival import is_in_days, timedeltas_in_days
from zoib_jax._gformula import estimands
from zoib_jax._model.observations.event_time import EventTime
from zoib_jax._model.study import Study
from zoib_jax._records.context import Question
from zoib_jax._records.record import Record
from zoib_jax._results.over_time import EffectsOverTime

_USUAL_TIMES = 10


def checked_question(
    study: Study, times: Any, estimand: str | None, on: str, scale: str
) -> Question:
    """Its options are the kind of effects, and then the times."""
    if (outcome := study.outcome.event_time) is None:
        reason = f" needs a time to an event, and {study.outcome.column!r} is not modelled as one."
        remedy = Text(" Use ", family_name("Survival"), " for the outcome.")
        raise InputError(calls.method("effects_over_time"), reason, remedy)
    horizon = outcome.family.horizon
    if times is None:
        even = np.linspace(outcome.start, horizon, _USUAL_TIMES + 1)[1:-1]
        digits = 2 - int(np.floor(np.log10(horizon - outcome.start)))
        times = [*even.round(digits), horizon]
    elif (days := timedeltas_in_days(times)) is not None:
        if not is_in_days(outcome.family):
            raise InputError(
                f"{outcome.column!r} held no timedeltas, so its unit is unknown. Give the times as "
                "numbers in that unit."
            )
        times = days
    times = np.unique(arguments.finite_numbers("Each of times", times))
    limits.enforce("times", len(times), limits.GRID_POINTS, "Ask for fewer.")
    if times[0] <= outcome.start:
        raise InputError(
            f"The risk is counted from {outcome.column} = {outcome.start:.6g}, so there is none "
            f"by {show(times[0])}. Ask for later times."
        )
    kind = kind_of(study, estimand)
    return Question("over_time", target_of(study.outcome, on), scale, (kind, *times.tolist()))


def effects_over_time(
    engine: FitEngine, population: Population, method: Method, question: Question
) -> EffectsOverTime:
    outcome = engine.study.outcome.event_time
    assert outcome is not None
    kind, *times = question.options
    table = table_of(engine, kind)
    target = target_of(engine.study.outcome, question.on)
    measure = of_event_time(question.scale, outcome, target, to_horizon=False)
    rows = [(effect, time) for time in times for effect in range(len(table.names))]
    request = Request(table, target, measure, rows=rows)
    compute = functools.partial(_with_curves, engine, outcome, population, request, question)
    record = method.suited_to(engine, population, request).run(compute)
    return EffectsOverTime(record._replace(request=request))


def _with_curves(
    engine: FitEngine,
    outcome: EventTime,
    population: Population,
    request: Request,
    question: Question,
    method: Method,
) -> Record:
    """The record of the effects. Its details hold that of the means which they compare."""
    kind, *times = question.options
    count = len(request.estimand.names)
    table = estimands.with_means(request.estimand)
    rows = [(effect, time) for time in times for effect in range(len(table.names))]
    both = averages(engine, population, method, request._replace(estimand=table, rows=rows))
    is_effect = np.array([effect < count for effect, _ in rows])

    measure = request.measure
    title = f"{'Effects' if kind == 'effects' else KINDS[kind]} over time"
    context = engine.context.about(question, (title,), measure.units, population)
    index = effect_index({"time": times}, table.names[:count])
    effects, _, precision = both.only(is_effect)
    record = recorded(engine, effects, precision, measure.span, index, context)

    plain = of_event_time("difference", outcome, request.target, to_horizon=False)
    asked = Question("curves", question.on, options=question.options)
    context = engine.context.about(
        asked, ("Potential outcomes over time",), plain.units, population
    )
    index = effect_index({"time": times}, table.names[count:])
    linked, _, precision = both.only(~is_effect)
    means = measure.inverse_link(linked)
    derivatives = measure.link(means)[1]
    precision = precision.mapped(lambda x: x / derivatives)
    curves = recorded(engine, means, precision, plain.span, index, context)
    return record._replace(details={"curves": curves._replace(details={"start": outcome.start})})
