"""A Box-Cox scale on which a continuous covariate is close to normal, given its predictors."""

import itertools

import numpy as np
from scipy import special

_POWERS = (0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3)
_ORIGINS = (0.05, 3)  # SDs below the least observed value


class PowerScale:
    """It is chosen again from each completion, since the observed values may lack a whole tail."""

    def __init__(self, observed: np.ndarray, limits: tuple[float, float]) -> None:
        """No value comes back from beyond the `limits`."""
        low, sd = observed.min(), observed.std()
        self._origins = [low - gap * sd for gap in _ORIGINS]
        if 0 < low < 3 * sd:
            self._origins.append(0.0)
        self._unit = sd
        self._limits = limits
        self._origin, self._power, self._mean, self._sd = low - 3 * sd, 1.0, 0.0, 1.0

    def choose(self, x: np.ndarray, design: np.ndarray) -> float:
        """Take the scale of greatest likelihood for the regression of x[row] on design[row, :].

        Returns its gain in log-likelihood over x's own scale.
        """
        options = list(itertools.product([o for o in self._origins if o < x.min()], _POWERS))
        distances = np.column_stack([(x - origin) / self._unit for origin, _ in options])
        powers = np.array([power for _, power in options])
        z = special.boxcox(distances, powers)
        residuals = z - design @ np.linalg.lstsq(design.T @ design, design.T @ z)[0]
        fits = (powers - 1) * np.log(distances).mean(axis=0) - np.log(residuals.std(axis=0))
        best = int(np.argmax(fits))
        self._origin, self._power = options[best]
        self._mean, self._sd = z[:, best].mean(), z[:, best].std()
        return float(len(x) * (fits[best] - fits[powers == 1].max()))

    def scores(self, x: np.ndarray) -> np.ndarray:
        z = special.boxcox((x - self._origin) / self._unit, self._power)
        return (z - self._mean) / self._sd

    def values(self, scores: np.ndarray) -> np.ndarray:
        """The inverse of `scores`. One that is too low for the scale gives a value at its start."""
        distances = special.inv_boxcox(self._mean + self._sd * scores, self._power)
        distances = np.fmax(distances, _ORIGINS[0] / 100)
        return np.clip(self._origin + self._unit * distances, *self._limits)
