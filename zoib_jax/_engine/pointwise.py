"""Results for the rows as observed: replicated data, and log-likelihoods."""

from collections.abc import Callable
from typing import Any

import numpy as np

from zoib_jax._base import arguments, limits
from zoib_jax._base.placement import LEAST_TO_SIMULATE, by_size
from zoib_jax._base.progress import Progress
from zoib_jax._base.random import seeds
from zoib_jax._engine.event_times import risk_panels
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._gformula import predictive
from zoib_jax._gformula.driver import Budget, map_draws, take
from zoib_jax._gformula.tiles import Draw
from zoib_jax._inference.posterior import by_draw
from zoib_jax._model.observations.noisy import Noisy
from zoib_jax._model.panels import AnyPanel, panels_of
from zoib_jax._model.variable import Variable

_MOST_REPLICATED_VALUES = 50_000_000


def panels(engine: FitEngine, replicates: int, seed: int | None) -> list[AnyPanel]:
    """The data beside at most so many simulated data sets."""
    available = engine.settings.chains * engine.settings.draws
    affordable = max(_MOST_REPLICATED_VALUES // len(engine.study.frame), 20)
    count = min(arguments.whole_number("replicates", replicates, 2), available, affordable)
    which = np.arange(count) * available // count
    all_panels: list[AnyPanel] = []
    for variable in engine.study.variables:
        if variable.event_time:
            all_panels += risk_panels(engine, variable.event_time, count, seed)
        else:
            simulated = np.array(replicate(engine, variable, which, seed))
            if isinstance(noisy := variable.observation, Noisy):
                rng = np.random.default_rng(
                    seeds(engine.seed(seed), f"errors {noisy.column}", 1)[0]
                )
                parameters = engine.posterior.estimate_of(noisy.model_of_errors)
                for values in simulated:
                    values[:] = noisy.with_errors(values, parameters, rng).mean(axis=1)
            recorded = engine.study.as_recorded
            all_panels += panels_of(recorded, recorded.variable_of(variable.model), simulated)
    return all_panels


def replicate(engine: FitEngine, variable: Variable, which: Any, seed: int | None) -> np.ndarray:
    """Unit-scale data[draw, row] for `which` draws, simulated at the observed predictors."""
    draws = take(_draws(engine, variable, np.float32, seed), which)
    return _on_observed(engine, predictive.replicate, variable, np.arange(len(variable.y)), draws)


def log_likelihood(engine: FitEngine, variable: Variable, chosen: Any = slice(None)) -> np.ndarray:
    """[draw, row] for the `chosen` rows, with densities in the user's units."""
    rows = np.arange(len(variable.y))[chosen]
    draws = _draws(engine, variable, np.float64, None)
    values = _on_observed(engine, predictive.log_likelihood, variable, rows, draws)
    values -= np.log(variable.observation.density_unit) * ~variable.observation.scored_by_mass[rows]
    return np.where(variable.counted[rows], values, 0)


def _draws(engine: FitEngine, variable: Variable, dtype: Any, seed: int | None) -> Draw:
    posterior = engine.posterior
    theta = engine.layout.theta(variable, by_draw(posterior.coefficients[variable.model]), dtype)
    count = engine.settings.chains * engine.settings.draws
    keys = seeds(engine.seed(seed), f"replicate {variable.model}", count)
    effects = tuple(posterior.effects[factor.column] for factor in engine.study.factors)
    return Draw((theta,), keys, groups=by_draw(effects))


def _on_observed(
    engine: FitEngine, kernel: Callable[..., Any], variable: Variable, rows: np.ndarray, draws: Draw
) -> np.ndarray:
    count = len(draws.simulation_key)
    remedy = "Fit fewer draws or rows for pointwise results."
    limits.enforce("draws × rows", count * len(rows), limits.STORED_VALUES, remedy)
    simulates = kernel is predictive.replicate
    dtype = np.float32 if simulates else np.float64
    mechanism, designs = engine.layout.mechanism(variable)
    regressors = {design: engine.layout.as_observed(design, rows, dtype) for design in set(designs)}
    observed = predictive.Observed(
        [regressors[design] for design in designs],
        [factor.codes[rows] for factor in engine.study.factors],
        variable.observation.scored[..., rows].astype(dtype),
        (variable.units[rows] - rows[0]).astype(np.int32),
        variable.law.table() if simulates else None,
    )
    cost = variable.law.icdf_cost(variable.y) if simulates else 1
    budget = Budget(128 * len(rows), len(rows) * cost)
    with (
        Progress(f"Predicting {variable.column}", count, engine.show) as progress,
        by_size(count * len(rows), LEAST_TO_SIMULATE),
    ):
        model = predictive.OneModel(mechanism)
        return map_draws(kernel, model, [observed], draws, (), budget, progress)
