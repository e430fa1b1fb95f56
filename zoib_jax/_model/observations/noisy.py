"""Scores that were recorded with errors of a stated size."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy import special

from zoib_jax._inference.true_scores.errors import CensoredErrors, NormalErrors
from zoib_jax._inference.true_scores.likelihood import Linear
from zoib_jax._model.observations.base import Observation

_POLYNOMIALS = 30
_STEPS = 200


@dataclass(frozen=True, eq=False)
class Noisy(Observation):
    """Its family is the normal one of the true scores. All arrays are on the unit scale.

    `y` holds the recorded scores until the fit has put one draw of the true ones in their place.
    """

    scores: np.ndarray  # as recorded
    completeness: np.ndarray  # the share of its items that a row has: 0 or 1 for a single column
    error_sd: float  # in a complete row
    reliability: float  # of true score plus error, before any censoring
    ends: tuple[float, float] = (-math.inf, math.inf)  # at which the recorded scores are censored

    def of_rows(self, rows: slice) -> Self:
        scores, completeness = self.scores[rows], self.completeness[rows]
        return dataclasses.replace(super().of_rows(rows), scores=scores, completeness=completeness)

    @property
    def errors(self) -> NormalErrors:
        return CensoredErrors() if np.isfinite(self.ends).any() else NormalErrors()

    @property
    def statistics(self) -> np.ndarray:
        """[statistic, row], as its `errors` take them."""
        sides = 1.0 * (self.scores >= self.ends[1]) - (self.scores <= self.ends[0])
        precisions = self.completeness / self.error_sd**2
        return np.array([self.scores, precisions, sides * (precisions > 0)])

    @property
    def parameters(self) -> Linear | None:
        """Those of its errors, from the numbers that are estimated. Stated errors have none."""
        return None

    @property
    def model_of_errors(self) -> str:
        """The name under which a posterior keeps those parameters."""
        return f"{self.column} (items)"

    def with_errors(
        self, true_scores: np.ndarray, parameters: Any, rng: np.random.Generator
    ) -> np.ndarray:
        """Simulated records[row, item] of these true scores, with its reliability among them."""
        sd = true_scores.std() * math.sqrt(1 / self.reliability - 1)
        return np.clip(rng.normal(true_scores, sd), *self.ends)[:, None]


def with_stated_errors(
    exact: Observation,
    reliability: float,
    completeness: np.ndarray,
    weights: np.ndarray,
    limits: tuple[float, float],
) -> Noisy:
    """The errors have a share 1 - reliability of the variance that complete rows have."""
    recorded = completeness > 0
    y, weights = exact.y[recorded], weights[recorded]
    ends = (exact.scale.to_unit(limits[0]), exact.scale.to_unit(limits[1]))
    variance = float(np.cov(y, aweights=weights))
    if np.isfinite(ends).any():
        mean, variance = _censored_normal(y, weights, ends)
        reliability = _before_censoring(reliability, (np.array(ends) - mean) / math.sqrt(variance))
    inflation = np.average(1 / completeness[recorded], weights=weights)
    variance /= reliability + (1 - reliability) * inflation
    error_sd = math.sqrt((1 - reliability) * variance)
    return Noisy(
        **vars(exact),
        scores=exact.y,
        completeness=completeness,
        error_sd=error_sd,
        reliability=reliability,
        ends=ends,
    )


def _censored_normal(y: np.ndarray, weights: np.ndarray, ends: Any) -> tuple[float, float]:
    """The mean and the variance before censoring, by the EM algorithm."""
    sides = 1.0 * (y >= ends[1]) - (y <= ends[0])
    inside = sides == 0
    shares = weights / weights.sum()
    moments_inside = np.array([shares[inside] @ y[inside] ** k for k in (1, 2)])
    piles = [
        (side, end, shares[sides == side].sum()) for side, end in zip((-1, 1), ends, strict=True)
    ]
    mean, sd = 0.0, 1.0
    for _ in range(_STEPS):
        first, second = moments_inside
        for side, end, share in (pile for pile in piles if pile[2]):
            z = side * (mean - end) / sd
            excess = side * sd * math.exp(-z * z / 2 - special.log_ndtr(z)) / math.sqrt(2 * math.pi)
            first += share * (mean + excess)
            second += share * (mean**2 + sd**2 + excess * (mean + end))
        mean, sd = first, math.sqrt(second - first**2)
    return mean, sd**2


def _before_censoring(reliability: float, ends: np.ndarray) -> float:
    """The correlation that two standard normals need, to have this one when censored at `ends`.

    By Mehler's formula, the latter is a power series in the former.
    """
    z = np.linspace(-8, 8, 4001)
    density = np.exp(-(z**2) / 2)
    coefficients = (density * z.clip(*ends)) @ hermevander(z, _POLYNOMIALS)
    shares = (coefficients**2 / special.factorial(np.arange(_POLYNOMIALS + 1)))[1:]
    before = np.linspace(0, 1, 2001)
    after = before[:, None] ** np.arange(1, _POLYNOMIALS + 1) @ shares / shares.sum()
    return float(np.interp(reliability, after, before))
