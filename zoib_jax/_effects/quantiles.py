"""Natural effects on quantiles of the outcome."""

import functools
from typing import Any

import numpy as np

from zoib_jax._base import arguments, limits
from zoib_jax._data.population import Population
from zoib_jax._effects.engine import Engine, size_of
from zoib_jax._effects.integration import Method, effect_index, recorded, simulated
from zoib_jax._effects.natural import refuse_if_confounded
from zoib_jax._gformula import estimands, quantile
from zoib_jax._gformula.worlds import schedule
from zoib_jax._results.effects import QuantileEffects
from zoib_jax._results.record import Record

_USUAL_K = 10


def quantile_effects(
    engine: Engine, population: Population, method: Method, qs: Any
) -> QuantileEffects:
    refuse_if_confounded(engine, "quantile_effects()")
    qs = arguments.probabilities("Each quantile q", qs)
    limits.enforce("quantiles", len(qs), limits.GRID_POINTS, "Ask for fewer.")
    compute = functools.partial(_quantile_effects, engine, population, qs)
    return QuantileEffects(method.run(compute, _USUAL_K))


def _quantile_effects(
    engine: Engine, population: Population, qs: np.ndarray, method: Method
) -> Record:
    outcome, table = engine.variables[-1], estimands.natural(len(engine.variables))
    plan, contrasts = schedule(engine.parents, (), table.places), table.contrasts
    assert method.K is not None
    cells, noise = engine.run(
        quantile.Quantiles(),
        plan,
        population,
        (np.int32(method.K), qs, quantile.choose_binning(outcome.law, outcome.y)),
        seed=method.seed,
        tabulated=method.tabulated,
        replicates=method.K,
        width=16,
        more_bytes=quantile.bytes_a_draw(len(qs)),
    )
    record = recorded(
        cells @ contrasts,
        simulated(
            engine,
            population,
            method.K,
            noise @ contrasts,
            (7 + engine.icdf_cost(plan)) * size_of(plan),
        ),
        outcome.scale.span,
        effect_index({"quantile": qs}, table.names),
        engine.context(
            ("quantiles",), "Quantile effects", f"in units of {outcome.column}", population
        ),
    )
    # Marking every other cell with a number of its own leaves only ties on a mass at zero.
    cells = cells[: len(cells) - engine.copies]
    tied = (
        np.where(
            np.isin(cells, outcome.law.atoms) | bool(outcome.law.step), cells, np.pi + np.arange(4)
        )
        @ contrasts
        == 0
    )
    return record._replace(details={"share_zero": tied.mean(axis=0).ravel()})
