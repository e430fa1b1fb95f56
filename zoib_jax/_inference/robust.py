"""The multiply robust estimator of Tchetgen Tchetgen and Shpitser (2012), with its influence.

With π_a = P(A = a | X), q_a = P(A = a | M, X), μ_a = E[Y | a, M, X] and ν = E[μ_a | A = b, X],
E Y(a, M(b)) is the mean of

    1{A = a} · q_b / (q_a π_b) · (Y - μ_a) + 1{A = b} / π_b · (μ_a - ν) + ν.

An influence is each row's first-order share of an estimate's error. It includes what the row does
to the four regressions, so the variance holds also where some of them are wrong.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import expit

_RIDGE = 1e-4  # keeps a separated logit finite


class Cell(NamedTuple):
    estimate: float
    influence: np.ndarray
    of_covariates: np.ndarray  # the part of the influence that comes from averaging over X
    weights: np.ndarray  # of the outcome's residuals


class _Regression:
    """Weighted least squares or logistic regression, on columns that may be collinear."""

    def __init__(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray, logistic: bool = False):
        self._x, self.coefficients, ridge = x, np.zeros(x.shape[1]), _RIDGE * logistic
        link = expit if logistic else np.asarray
        for _ in range(50 if logistic else 1):
            fitted = link(x @ self.coefficients)
            bend = weights * (fitted * (1 - fitted) if logistic else 1)
            values, vectors = eigh((x.T * bend) @ x)
            kept = values > 1e-11 * values[-1]
            self._inverse = vectors[:, kept] / (values[kept] + ridge) @ vectors[:, kept].T
            step = self._inverse @ (x.T @ (weights * (y - fitted)) - ridge * self.coefficients)
            size = np.abs(x @ step).max()
            self.coefficients += step * (min(1, 5 / max(size, 1e-300)) if logistic else 1)
            if size < 1e-6:
                break
        self.rank, self.linear = int(kept.sum()), x @ self.coefficients
        self.fitted = link(self.linear)
        self._weights, self._residuals = weights, y - self.fitted

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        """How much each row's response moves a quantity with this gradient in the coefficients."""
        return self._weights * (self._x @ (self._inverse @ gradient))

    def influence(self, gradient: np.ndarray) -> np.ndarray:
        return self.pull(gradient) * self._residuals


class RobustEstimator:
    """Rows in neither arm count in the average, and in the arms' propensities.

    Args:
        arms: Each row's membership of the two arms, [arm, row].
        x: The covariates' terms, with an intercept.
        with_mediator: Those, and the mediator's terms.
        outcome: The terms of μ under each arm.
    """

    def __init__(
        self,
        y: np.ndarray,
        arms: np.ndarray,
        weights: np.ndarray,
        x: np.ndarray,
        with_mediator: np.ndarray,
        outcome: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self._y, self._arms, self._weights = y, arms, weights / weights.mean()
        self._x, self._with_mediator, self._outcome = x, with_mediator, outcome
        self._in_either = self._weights * arms.any(axis=0)
        factual = np.where(arms[1][:, None], outcome[1], outcome[0])
        self._mu = _Regression(factual, y, self._in_either)
        self._pi = [_Regression(x, arm, self._weights, logistic=True) for arm in arms]
        self.spare_rows = int(arms.sum()) - self._mu.rank

    @functools.cached_property
    def _q(self) -> _Regression:
        return _Regression(self._with_mediator, self._arms[1], self._in_either, logistic=True)

    @functools.cached_property
    def arms(self) -> tuple[Cell, Cell]:
        """The two cells with a = b."""
        return self.cell(0, 0), self.cell(1, 1)

    def cell(self, a: int, b: int) -> Cell:
        """E Y(a, M(b))."""
        x, share, pi = self._x, self._weights / len(self._y), self._pi[b]
        mu = self._outcome[a] @ self._mu.coefficients
        nu = _Regression(x, mu, self._weights * self._arms[b])
        odds = 1 if a == b else np.exp(np.clip((b - a) * self._q.linear, -30, 30))
        inverse = 1 / np.maximum(pi.fitted, 1e-12)
        of_outcome, of_mediator = self._arms[a] * odds * inverse, self._arms[b] * inverse
        first, second = of_outcome * (self._y - mu), of_mediator * (mu - nu.fitted)
        scores = first + second + nu.fitted
        estimate = share @ scores

        by_nu = x.T @ (share * (1 - of_mediator))
        by_mu = self._outcome[a].T @ (share * (of_mediator - of_outcome) + nu.pull(by_nu))
        influence = (
            share * (scores - estimate)
            + nu.influence(by_nu)
            + self._mu.influence(by_mu)
            - pi.influence(x.T @ (share * (first + second) * (1 - pi.fitted)))
        )
        if a != b:
            influence += (b - a) * self._q.influence(self._with_mediator.T @ (share * first))
        of_covariates = share * (nu.fitted - share @ nu.fitted)
        return Cell(float(estimate), influence, of_covariates, share * of_outcome)


def covariance(influence: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Of estimates with influence[estimate, row], where clusters are independent."""
    sums = np.array([np.bincount(clusters, row) for row in influence])
    count = len(np.unique(clusters))
    return sums @ sums.T * count / (count - 1)
