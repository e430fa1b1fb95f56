"""Natural effects on quantiles of the outcome."""

import functools
from typing import Any

import numpy as np

from zoib_jax._base import arguments, limits
from zoib_jax._data.population import Population
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._effects.integration import (
    Method,
    effect_index,
    in_outcome_units,
    recorded,
    simulated,
)
from zoib_jax._gformula import quantile
from zoib_jax._results.effects import QuantileEffects
from zoib_jax._results.record import Record

_USUAL_K = 10


def quantile_effects(
    evaluator: Evaluator, population: Population, method: Method, qs: Any
) -> QuantileEffects:
    qs = arguments.probabilities("Each quantile q", qs)
    limits.enforce("quantiles", len(qs), limits.GRID_POINTS, "Ask for fewer.")
    compute = functools.partial(_quantile_effects, evaluator, population, qs)
    return QuantileEffects(method.run(compute, _USUAL_K))


def _quantile_effects(
    evaluator: Evaluator, population: Population, qs: np.ndarray, method: Method
) -> Record:
    outcome = evaluator.study.outcome
    assert method.K is not None
    found, noise, tied = evaluator.run(
        quantile.QuantileEffects(),
        population,
        (np.int32(method.K), qs, quantile.choose_binning(outcome.law, outcome.y)),
        seed=method.seed,
        inverts=(method.tabulated, method.tabulated),
        solving=not method.tabulated,
        replicates=method.K,
        width=16,
        more_bytes=quantile.bytes_a_draw(len(qs)),
    )
    record = recorded(
        found,
        simulated(evaluator, population, method.K, noise, cost=8),
        outcome.scale.span,
        effect_index({"quantile": qs}),
        evaluator.context(
            ("quantiles",), "Quantile effects", in_outcome_units(evaluator), population
        ),
    )
    return record._replace(
        details={"share_zero": tied[: len(tied) - evaluator.copies].mean(axis=0).ravel()}
    )
