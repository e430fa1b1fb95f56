"""A quick one-factor analysis of items with gaps, for starting values and for checks."""

from typing import NamedTuple

import numpy as np

_STEPS = 200
_HIGHEST = 0.98  # standardised loading


class OneFactor(NamedTuple):
    """Arrays have one value for each item, or for each pair of them."""

    means: np.ndarray
    sds: np.ndarray
    correlations: np.ndarray  # 0 for a pair that no row has
    pairs: np.ndarray  # the effective number of rows that have both; 0 on the diagonal
    standardised: np.ndarray  # the loadings; most are positive

    @property
    def true_sd(self) -> float:
        """That of the true score, in the units of the items' mean."""
        return float(np.abs(self.standardised * self.sds).mean())

    @property
    def loadings(self) -> np.ndarray:
        """They average 1."""
        return self.standardised * self.sds / self.true_sd

    @property
    def intercepts(self) -> np.ndarray:
        return self.means - self.loadings * self.means.mean()

    @property
    def error_sds(self) -> np.ndarray:
        return self.sds * np.sqrt(1 - self.standardised**2)

    @property
    def error_sd(self) -> float:
        """That of the items' mean."""
        return float(np.linalg.norm(self.error_sds) / len(self.sds))

    @property
    def reliability(self) -> float:
        """McDonald's ω."""
        return self.true_sd**2 / (self.true_sd**2 + self.error_sd**2)

    @property
    def residuals(self) -> np.ndarray:
        fitted = np.outer(self.standardised, self.standardised)
        return np.where(self.pairs > 0, self.correlations - fitted, 0)

    def scores(self, values: np.ndarray) -> np.ndarray:
        """The mean of values[row, item] or, where some are lacking, an unbiased estimate of it."""
        answered = ~np.isnan(values)
        deviations = np.where(answered, values - self.means, 0).sum(axis=1)
        # Weak items alone would be blown up without bound.
        weights = np.maximum(answered @ self.loadings, answered.sum(axis=1) / 2)
        estimates = self.means.mean() + deviations / np.where(weights > 0, weights, np.nan)
        return np.where(answered.all(axis=1), values.mean(axis=1), estimates)


def one_factor(values: np.ndarray, weights: np.ndarray) -> OneFactor:
    """The least-squares fit to the correlations of values[row, item], pair by pair."""
    answered = ~np.isnan(values)
    weighted = answered * weights[:, None]
    totals = np.maximum(weighted.T @ answered, 1e-300)
    means = np.nansum(values * weighted, axis=0) / totals.diagonal()
    centred = np.where(answered, values - means, 0)
    covariances = (centred * weighted).T @ centred / totals
    sds = np.sqrt(covariances.diagonal()).clip(1e-100)
    correlations = (covariances / np.outer(sds, sds)).clip(-1, 1)
    pairs = totals**2 / np.maximum(weighted.T @ weighted, 1e-300) * (1 - np.eye(len(sds)))
    loadings = np.linalg.eigh(correlations)[1][:, -1]
    for _ in range(_STEPS):
        best = (pairs * correlations) @ loadings / np.maximum(pairs @ loadings**2, 1e-12)
        loadings = ((loadings + best) / 2).clip(-_HIGHEST, _HIGHEST)
    loadings = loadings * (np.sign(np.sign(loadings).sum()) or np.sign(loadings.sum()) or 1)
    return OneFactor(means, sds, correlations, pairs, np.where(loadings == 0, 1e-3, loadings))
