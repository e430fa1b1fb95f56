"""Find counts that vary more than a Poisson model allows, which makes its intervals too narrow."""

import jax
import numpy as np
from scipy.special import expit

from zoib_jax._engine.fitted import FitEngine
from zoib_jax._families.poisson import Poisson

_TOLERATED = 1.2  # times the variance; intervals are then a tenth too short
_CLEAR = 3.5  # standard errors


def overdispersion(engine: FitEngine) -> list[str]:
    """A warning for each. A bootstrap's intervals do not lean on the variance, so it has none."""
    study, posterior = engine.study, engine.posterior
    found = []
    for variable in study.variables:
        if not isinstance(variable.family, Poisson) or engine.is_bootstrap:
            continue
        rows = study.data_sets[0]
        draws = engine.of_data_set((posterior.coefficients[variable.model], posterior.effects))
        coefficients, effects = jax.tree.map(lambda x: x.mean(axis=0), draws)
        eta = variable.linear_predictors(rows, coefficients, study.effects_by_row(effects, rows))
        counted = variable.counted[rows]
        eta = {name: values[counted] for name, values in eta.items()}
        rate = np.exp(eta["mu"])
        extra = expit(eta.get("alpha", -np.inf))
        mean = (1 - extra) * rate
        variance = mean * (1 + extra * rate)
        squares = (variable.y[rows][counted] - mean) ** 2 / variance
        error = np.sqrt(np.sum(2 + 1 / variance)) / len(squares)
        if squares.mean() > max(_TOLERATED, 1 + _CLEAR * error):
            found.append(
                f"{variable.column!r} varies {squares.mean():.1f} times as much as its Poisson "
                "model allows, so the intervals are too narrow. Use zj.NegativeBinomial."
            )
    return found
