"""Natural effects on quantiles of the outcome."""

import functools
from typing import Any

import numpy as np

from zoib_jax._base import arguments, calls, limits
from zoib_jax._base.calls import Change
from zoib_jax._base.text import sentence
from zoib_jax._counterfactual.population import Population
from zoib_jax._effects.integration import Method, effect_index, recorded, simulated, warn_if_slow
from zoib_jax._effects.natural import refuse_if_confounded
from zoib_jax._effects.scales import of_means, refuse_event_time
from zoib_jax._engine.base import Engine, Job, Replicates
from zoib_jax._gformula import estimands, quantile
from zoib_jax._gformula.worlds import schedule
from zoib_jax._records.context import Question
from zoib_jax._records.record import Record
from zoib_jax._results.effects import QuantileEffects

_USUAL_K = 10


def quantile_effects(
    engine: Engine, population: Population, method: Method, qs: Any
) -> QuantileEffects:
    refuse_if_confounded(engine, "quantile_effects")
    reason = sentence(
        "its quantiles may lie past the end of follow-up. Use {over_time}, or {restricted}.",
        over_time=calls.method("effects_over_time"),
        restricted=Change(on="restricted_mean"),
    )
    refuse_event_time(engine.variables[-1], "quantile_effects", reason)
    qs = arguments.probabilities("Each quantile q", qs)
    limits.enforce("quantiles", len(qs), limits.GRID_POINTS, "Ask for fewer.")
    if method.K is None:
        places = estimands.natural(len(engine.variables)).places
        warn_if_slow(engine, population, schedule(engine.parents, (), places), _USUAL_K)
    compute = functools.partial(_quantile_effects, engine, population, qs)
    return QuantileEffects(method.run(compute, _USUAL_K))


def _quantile_effects(
    engine: Engine, population: Population, qs: np.ndarray, method: Method
) -> Record:
    outcome = engine.variables[-1]
    table = estimands.natural(len(engine.variables))
    plan = schedule(engine.parents, (), table.places)
    contrasts = table.contrasts
    assert method.K is not None
    job = Job(plan, population)
    replicates = Replicates(method.K, method.seed, method.tabulated)
    given = (np.int32(method.K), qs, quantile.choose_binning(outcome.law, outcome.y))
    cells, noise = engine.run(quantile.Quantiles(len(qs)), job, replicates, given)
    precision = simulated(engine, job, method.K, noise @ contrasts, extra_cost=7)
    units = of_means("difference", outcome).units
    context = engine.context.about(Question("quantiles"), ("Quantile effects",), units, population)
    index = effect_index({"quantile": qs}, table.names)
    span = outcome.scale.span
    record = recorded(engine, cells @ contrasts, precision, span, index, context)
    # Giving every other cell a number of its own leaves only ties on a point mass at zero.
    on_mass = np.isin(cells, outcome.law.atoms) | bool(outcome.law.step)
    tied = np.where(on_mass, cells, np.pi + np.arange(4)) @ contrasts == 0
    # A quantile on a point mass can have an SD of 0, and yet be one step from another.
    step = outcome.law.step or (np.diff(outcome.law.atoms).min() if outcome.law.discrete else 0.02)
    details = {
        "share_zero": engine.split(tied).draws.mean(axis=0),
        "resolution": np.repeat(on_mass.any(axis=(0, 2)), len(table.names)) * step / 2 * span,
    }
    return record._replace(details=details)
