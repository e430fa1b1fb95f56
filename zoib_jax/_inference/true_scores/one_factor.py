"""A quick one-factor analysis of items, for starting values, for checks and to fill gaps."""

from typing import NamedTuple

import numpy as np

_STEPS = 200
_SETTLED = 1e-5  # SDs of an item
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


def partial_rows(values: np.ndarray) -> np.ndarray:
    """Those that have some of the items, but not all."""
    return np.isnan(values).any(axis=1) & ~np.isnan(values).all(axis=1)


def one_factor(
    values: np.ndarray, weights: np.ndarray, predictors: np.ndarray | None = None
) -> OneFactor:
    """The fit to values[row, item]. Any predictors are as in `with_gaps_modelled`."""
    if not partial_rows(values).any():
        return _by_pairs(values, weights)
    constant = np.ones((len(values), 1))
    return with_gaps_modelled(values, weights, constant if predictors is None else predictors)[0]


def _by_pairs(values: np.ndarray, weights: np.ndarray) -> OneFactor:
    """The least-squares fit to the correlations."""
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


def with_gaps_modelled(
    values: np.ndarray, weights: np.ndarray, predictors: np.ndarray
) -> tuple[OneFactor, np.ndarray]:
    """The maximum likelihood fit, by the EM algorithm, and the values with each gap's expectation.

    The true score is regressed on predictors[row, :], which span a constant. So the gaps may depend
    on those and on the other answers, which would bias a fit to the pairs that are there.
    """
    start = _by_pairs(values, weights)
    answered = 1.0 * ~np.isnan(values)
    z = np.nan_to_num((values - start.means) / start.sds)
    shares = weights / weights.sum()
    estimator = np.linalg.pinv((predictors.T * shares) @ predictors) @ (predictors.T * shares)
    totals = np.maximum(shares @ answered, 1e-300)
    loadings, intercepts, variances = start.standardised, z[0] * 0, 1 - start.standardised**2
    prior_means, prior_variance = shares * 0, 1.0
    for _ in range(_STEPS):
        slopes = loadings / variances
        spreads = 1 / (1 / prior_variance + answered @ (slopes * loadings))
        means = prior_means / prior_variance + z @ slopes - answered @ (slopes * intercepts)
        means *= spreads
        prior_means = predictors @ (estimator @ means)
        prior_variance = shares @ ((means - prior_means) ** 2 + spreads)
        # Each item is regressed on the true score, in the rows that have it.
        centres, squares = (shares * [means, means**2 + spreads]) @ answered / totals
        covariances = (shares * means) @ z / totals
        last = np.r_[intercepts, variances]
        loadings = covariances / (squares - centres**2)
        intercepts = -loadings * centres
        variances = np.maximum(1 - loadings * covariances, 1 - _HIGHEST**2)
        if np.abs(np.r_[intercepts, variances] - last).max() < _SETTLED:
            break

    expected = intercepts + loadings * means[:, None]
    errors = answered * (z - expected)
    products = (errors.T * shares) @ errors
    products += np.outer(loadings, loadings) * ((answered.T * shares * spreads) @ answered)
    residuals = products / np.maximum((answered.T * shares) @ answered, 1e-300)
    signals = loadings * np.sqrt(np.cov(prior_means, aweights=shares, ddof=0) + prior_variance)
    sds = np.sqrt(signals**2 + variances)
    factor = start._replace(
        means=start.means + start.sds * (shares @ expected),
        sds=start.sds * sds,
        correlations=(np.outer(signals, signals) + residuals) / np.outer(sds, sds),
        standardised=signals / sds,
    )
    return factor, np.where(answered, values, start.means + start.sds * expected)
