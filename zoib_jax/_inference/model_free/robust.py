"""The multiply robust estimator of Tchetgen Tchetgen and Shpitser (2012), with its influence.

With π_a = P(A = a | X), q_a = P(A = a | M, X), μ_a = E[Y | a, M, X] and ν = E[μ_a | A = b, X],
E Y(a, M(b)) is the mean of

    1{A = a} · q_b / (q_a π_b) · (Y - μ_a) + 1{A = b} / π_b · (μ_a - ν) + ν.

An influence is each row's first-order share of an estimate's error. It includes what the row does
to the four regressions, so the variance holds also where some of them are wrong.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zoib_jax._inference.model_free.censoring_weights import CensoringWeights, Stage
from zoib_jax._inference.model_free.glm import Glm


class Cell(NamedTuple):
    estimate: float
    influence: np.ndarray
    of_covariates: np.ndarray  # the part of the influence that comes from averaging over X
    weights: np.ndarray  # of the outcome's residuals


class RobustEstimator:
    """The estimator for one outcome. Rows in neither arm still count in the average.

    Args:
        arms: Each row's membership of the two arms, [arm, row].
        x: The covariates' terms, with an intercept.
        with_mediator: Those, and the mediator's terms.
        outcome: The terms of μ under each arm.
        dropout: The stages at which rows lose `y`. The others are weighted to make up for them.
    """

    def __init__(
        self,
        y: np.ndarray,
        arms: np.ndarray,
        weights: np.ndarray,
        x: np.ndarray,
        with_mediator: np.ndarray,
        outcome: tuple[np.ndarray, np.ndarray],
        dropout: Sequence[Stage] = (),
    ) -> None:
        self._y = y
        self._shares_of_all = weights / weights.sum()
        self._censoring = CensoringWeights(dropout, weights)
        weights = weights * self._censoring.weights
        self._arms = arms = arms & (weights > 0)
        self._weights = weights / weights.mean()
        self._x, self._with_mediator, self._outcome = x, with_mediator, outcome
        self._in_either = self._weights * arms.any(axis=0)
        factual = np.where(arms[1][:, None], outcome[1], outcome[0])
        self._mu = Glm(factual, y, self._in_either)
        self._pi = [Glm(x, arm, self._weights, logistic=True) for arm in arms]
        self.spare_rows = int(arms.sum()) - self._mu.rank

    @functools.cached_property
    def _q(self) -> Glm:
        return Glm(self._with_mediator, self._arms[1], self._in_either, logistic=True)

    @functools.cached_property
    def arms(self) -> tuple[Cell, Cell]:
        """The two cells with a = b."""
        return self.cell(0, 0), self.cell(1, 1)

    def cell(self, a: int, b: int) -> Cell:
        """The estimate of E Y(a, M(b)), with its influence."""
        x = self._x
        share = self._weights / len(self._y)
        pi = self._pi[b]
        mu = self._outcome[a] @ self._mu.coefficients
        nu = Glm(x, mu, self._weights * self._arms[b])
        odds = 1 if a == b else np.exp(np.clip((b - a) * self._q.linear, -30, 30))
        inverse = 1 / np.maximum(pi.fitted, 1e-12)
        of_outcome, of_mediator = self._arms[a] * odds * inverse, self._arms[b] * inverse
        first, second = of_outcome * (self._y - mu), of_mediator * (mu - nu.fitted)
        scores = first + second + nu.fitted
        estimate = share @ scores

        by_nu = x.T @ (share * (1 - of_mediator))
        by_mu = self._outcome[a].T @ (share * (of_mediator - of_outcome) + nu.leverage(by_nu))
        influence = (
            share * (scores - estimate)
            + nu.influence(by_nu)
            + self._mu.influence(by_mu)
            - pi.influence(x.T @ (share * (first + second) * (1 - pi.fitted)))
        )
        if a != b:
            influence += (b - a) * self._q.influence(self._with_mediator.T @ (share * first))
        influence = self._censoring.whole_influence(influence)
        of_covariates = self._shares_of_all * (nu.fitted - self._shares_of_all @ nu.fitted)
        return Cell(float(estimate), influence, of_covariates, share * of_outcome)
