"""Results for the rows as observed: replicated data, and log-likelihoods."""

from collections.abc import Callable
from typing import Any

import numpy as np

from zoib_jax._base import arguments, limits
from zoib_jax._base.progress import Progress
from zoib_jax._base.random import seeds
from zoib_jax._data.panels import Panel, panels_of
from zoib_jax._data.parts import Response
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._gformula import predictive
from zoib_jax._gformula.driver import Budget, map_draws, take

_MOST_REPLICATED_VALUES = 50_000_000


def panels(evaluator: Evaluator, replicates: int, seed: int | None) -> list[Panel]:
    """The first data set beside at most so many simulated ones."""
    available = evaluator.settings.chains * evaluator.settings.draws
    affordable = max(_MOST_REPLICATED_VALUES // evaluator.study.provenance.sizes[0], 20)
    count = min(arguments.whole_number("replicates", replicates, 2), available, affordable)
    which = np.arange(count) * available // count
    return panels_of(
        evaluator.study,
        [replicate(evaluator, r, 0, which, seed) for r in evaluator.study.responses],
    )


def replicate(
    evaluator: Evaluator, response: Response, part: int, which: Any, seed: int | None
) -> np.ndarray:
    """Unit-scale data[draw, row] simulated at the observed predictors."""
    table = response.law.table()
    rows = np.arange(len(response.y))[evaluator.study.parts[part]]
    return _on_observed(
        evaluator, predictive.replicate, response, part, rows, which, seed, np.float32, table
    )


def log_likelihood(
    evaluator: Evaluator, response: Response, part: int, chosen: Any = slice(None)
) -> np.ndarray:
    """[draw, row] for the `chosen` rows of a data set, with densities in the user's units."""
    rows = np.arange(len(response.y))[evaluator.study.parts[part]][chosen]
    values = _on_observed(
        evaluator,
        predictive.log_likelihood,
        response,
        part,
        rows,
        slice(None),
        None,
        np.float64,
        None,
    )
    values -= np.log(response.scale.span) * ~response.scored_by_mass[rows]
    return np.where(response.counted[rows], values, 0)


def _on_observed(
    evaluator: Evaluator,
    kernel: Callable[..., Any],
    response: Response,
    part: int,
    rows: np.ndarray,
    which: Any,
    seed: int | None,
    dtype: Any,
    table: Any,
) -> np.ndarray:
    chains = evaluator.settings.chains
    values = {
        name: evaluator.padded(
            x[part * chains : (part + 1) * chains].reshape(-1, x.shape[-1])
        ).astype(dtype)
        for name, x in evaluator.posterior.coefficients[response.role].items()
    }
    keys = seeds(
        evaluator.seed(seed), f"replicate {response.role}", chains * evaluator.settings.draws
    )
    varying, effects = [], []
    for factor in evaluator.study.factors:
        own = evaluator.posterior.groups[factor.column]["effects"][
            part * chains : (part + 1) * chains
        ]
        for term in (term for term in factor.terms if term.role == response.role):
            columns = term.design.factual[rows].T.astype(dtype)
            varying.append({term.parameter: (factor.codes[rows], columns)})
            effects.append(own.reshape(-1, *own.shape[2:])[:, factor.places[term[:2]]])
    draws = take(predictive.Coefficients(values, keys, effects), which)
    count, y = len(draws.key), response.y[rows].astype(dtype)
    remedy = "Fit fewer draws or rows for pointwise results."
    limits.enforce("draws × rows", count * len(y), limits.STORED_VALUES, remedy)
    matrices = {
        d: np.ascontiguousarray(evaluator.padded(d.factual[rows]).T, dtype)
        for d in set(response.designs.values())
    }
    observed = predictive.Observed(
        {k: matrices[d] for k, d in response.designs.items()},
        y,
        table,
        (response.units[rows] - evaluator.study.parts[part].start).astype(np.int32),
        varying,
    )
    with Progress(f"Predicting {response.column}", count, evaluator.show) as progress:
        model = predictive.OneModel(response.law)
        cost = response.law.icdf_cost if kernel is predictive.replicate else 1
        budget = Budget(128 * len(y), cost * len(y))
        return map_draws(kernel, model, [observed], draws, (), budget, progress)
