"""Plain regressions in NumPy, for the estimators that use no family."""

from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.special import expit

_RIDGE = 1e-4  # keeps a separated logit finite


class Glm:
    """Weighted least squares or, by reweighting, logistic regression. Columns may be collinear."""

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
        logistic: bool = False,
        *,
        offset: Any = 0.0,
        ridge: float = _RIDGE,
    ) -> None:
        self._x = x
        self.coefficients = np.zeros(x.shape[1])
        ridge *= logistic
        link = expit if logistic else np.asarray
        for _ in range(50 if logistic else 1):
            fitted = link(x @ self.coefficients + offset)
            working_weights = weights * (fitted * (1 - fitted) if logistic else 1)
            values, vectors = eigh((x.T * working_weights) @ x)
            kept = values > 1e-11 * values[-1]
            self._inverse = vectors[:, kept] / (values[kept] + ridge) @ vectors[:, kept].T
            step = self._inverse @ (x.T @ (weights * (y - fitted)) - ridge * self.coefficients)
            size = np.abs(x @ step).max()
            self.coefficients += step * (min(1, 5 / max(size, 1e-300)) if logistic else 1)
            if size < 1e-6:
                break
        self.rank = int(kept.sum())
        self.linear = x @ self.coefficients + offset
        self.fitted = link(self.linear)
        self._weights = weights
        self.residuals = y - self.fitted

    def leverage(self, gradient: np.ndarray) -> np.ndarray:
        """How much each row's response moves a quantity with this gradient in the coefficients."""
        return self._weights * (self._x @ (self._inverse @ gradient))

    def influence(self, gradient: np.ndarray) -> np.ndarray:
        """Each row's first-order share in the error of such a quantity."""
        return self.leverage(gradient) * self.residuals
