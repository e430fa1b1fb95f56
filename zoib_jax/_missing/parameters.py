"""Draw a study's coefficients, given its completed rows.

In a survey they have the sandwich covariance, since the likelihood's is then wrong.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from zoib_jax._base.errors import collect_warnings
from zoib_jax._families.gaussian import Gaussian
from zoib_jax._inference.asymptotic.laplace import Laplace
from zoib_jax._inference.posterior import ByParameter
from zoib_jax._model.blocks import by_factor, by_predictor, with_random_effects
from zoib_jax._model.plan import Plan
from zoib_jax._model.study import Study

_LEAST_VARIANCE = 1e-20  # keeps the logarithm finite, for a model without error


class Parameters(NamedTuple):
    coefficients: ByParameter
    effects: dict[str, np.ndarray]  # by factor, [effect, group]


class Sampler(Protocol):
    def draw(self, rng: np.random.Generator) -> Parameters: ...


def sampler_of(study: Study) -> Sampler:
    """Most covariates have a linear model, which needs no search for its mode."""
    outcome = study.outcome
    if study.intermediates or study.factors or type(outcome.family) is not Gaussian:
        return _AroundMode(study)
    is_spread_constant = len(outcome.regression.predictors["sigma"].keys) == 1
    return _LeastSquares(study) if is_spread_constant else _AroundMode(study)


class _AroundMode:
    """By the normal approximation to the posterior. Each search starts from the last mode."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._modes: dict[Any, Laplace] = {}

    def draw(self, rng: np.random.Generator) -> Parameters:
        study = self._study
        with collect_warnings():  # the fit itself gives these warnings
            plan = Plan(study.variables)
        blocks = with_random_effects(plan.blocks, study.factors) if study.factors else plan.blocks
        robust = study.sampling.is_survey
        thetas, effects = [], []
        for block in blocks:
            size = sum(block.data.widths)
            key = (block.name, size)
            mode = Laplace(block.data, study.sampling, np.zeros(size), self._modes.get(key))
            self._modes[key] = mode
            theta = mode.draws(rng.normal(size=(1, size)), np.arange(size), robust=robust)
            thetas.append([theta[0, place] for place in mode.places])
            normals = [rng.normal(size=(1, *f.effects.shape[::-1])) for f in mode.factors]
            effects.append(mode.effects(theta, normals))
        groups = by_factor([f for f in study.factors if f.effects], blocks, effects)
        return Parameters(
            plan.coefficients(by_predictor(blocks, thetas)),
            {name: draws["effects"][0, 0] for name, draws in groups.items()},
        )


class _LeastSquares:
    """For one normal linear regression with a constant spread."""

    def __init__(self, study: Study) -> None:
        self._variable = variable = study.outcome
        self._weights = study.sampling.weights * variable.counted
        self._sampling = study.sampling
        location = variable.location
        mixing = location.design.separating * location.common.prior.sd
        self._precision = np.linalg.inv(mixing @ mixing.T)
        self._spare_rows: Any = max(np.count_nonzero(variable.counted) - len(mixing), 1)

    def draw(self, rng: np.random.Generator) -> Parameters:
        variable, weights = self._variable, self._weights
        x = variable.location.design.factual
        weighted = x.T * weights
        information = weighted @ x + self._precision
        slopes = np.linalg.solve(information, weighted @ variable.y)
        residuals = variable.y - x @ slopes
        squares = residuals**2 + _LEAST_VARIANCE
        mean_square = np.average(squares, weights=weights)
        total = mean_square * np.count_nonzero(weights)
        if not self._sampling.is_survey:
            variance = total / rng.chisquare(self._spare_rows)
            normals = np.sqrt(variance) * rng.normal(size=len(slopes))
            score = np.linalg.cholesky(information) @ normals
        else:
            # Each share times a standard normal adds up to the sandwich covariance.
            of_variance = weights * (squares / mean_square - 1) / weights.sum()
            shares = self._sampling.shares(np.vstack([of_variance, weighted * residuals]).T)
            errors = rng.normal(size=len(shares)) @ shares
            variance, score = total / self._spare_rows * np.exp(errors[0]), errors[1:]
        slopes += np.linalg.solve(information, score)
        return Parameters({variable.model: {"mu": slopes, "sigma": np.log([variance]) / 2}}, {})
