"""The shape of a Gaussian variable's residuals, as a mixture of a few normals.

Complete data forgive skewed residuals, but an imputation does not. A normal model explains a value
in the long tail by a far value of the missing predictor, and so steepens that predictor's slope.
"""

from typing import NamedTuple

import numpy as np

from zoib_jax._inference.sampling_design import SamplingDesign

_COMPONENTS = {2: 0, 3: 150, 4: 1000}  # and the rows that so many need
_FIRST_STEPS, _STEPS = 30, 5  # of EM
_CLEAR_GAIN = 8.0  # in log-likelihood, over a normal


class Mixture(NamedTuple):
    """Each field has a value for each component."""

    shares: np.ndarray
    means: np.ndarray
    sds: np.ndarray

    def _by_component(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The densities[component, ...] over the greatest of them, and the logarithm of that."""
        parts = zip(np.log(self.shares / self.sds), self.means, self.sds, strict=True)
        logs = np.array([height - 0.5 * ((z - mean) / sd) ** 2 for height, mean, sd in parts])
        greatest = logs.max(axis=0)
        return np.exp(logs - greatest), greatest

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """Without the constant that all normal densities have."""
        ratios, greatest = self._by_component(z)
        return greatest + np.log(ratios.sum(axis=0))

    def drawn(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        components = rng.choice(len(self.shares), shape, p=self.shares)
        return rng.normal(self.means[components], self.sds[components])

    def improved(self, z: np.ndarray, weights: np.ndarray) -> "Mixture":
        """One step of EM. Each component also gets one standard row, so that none can collapse."""
        ratios, _ = self._by_component(z)
        members = ratios * (weights / ratios.sum(axis=0))
        sizes = members.sum(axis=1) + 1
        means = members @ z / sizes
        variances = (members @ (z * z) + 1) / sizes - means**2
        return Mixture(sizes / sizes.sum(), means, np.sqrt(variances))


class _Tracker:
    """A mixture that follows some rows' residuals from sweep to sweep."""

    def __init__(self, rows: np.ndarray, weights: np.ndarray) -> None:
        self._rows = rows
        weights = weights[rows]
        self._weights = weights * weights.sum() / (weights @ weights)  # their sum is their worth
        self._mixture: Mixture | None = None

    def mixture(self, z: np.ndarray, multipliers: np.ndarray) -> Mixture | None:
        """None unless it is clearly better than a normal."""
        z, weights = z[self._rows], self._weights
        mixture = self._mixture or _start(z)
        for _ in range(_STEPS if self._mixture else _FIRST_STEPS):
            mixture = mixture.improved(z, weights * multipliers[self._rows])
        self._mixture = mixture
        variance = np.average((z - np.average(z, weights=weights)) ** 2, weights=weights)
        gain = weights @ (mixture.log_density(z) + (1 + np.log(variance)) / 2)
        return mixture if gain > _CLEAR_GAIN else None


def _start(z: np.ndarray) -> Mixture:
    count = max(count for count, rows in _COMPONENTS.items() if len(z) >= rows)
    means = np.quantile(z, (np.arange(count) + 0.5) / count)
    return Mixture(np.full(count, 1 / count), means, np.full(count, 0.8))


class Residuals:
    """Draws the distribution of one variable's standardised residuals, once a sweep.

    The rows in which nothing was imputed must show that they are not normal, too. Otherwise a long
    tail could be one of badly imputed values, and would excuse them from moving.
    """

    def __init__(self, sampling: SamplingDesign, counted: np.ndarray, whole: np.ndarray) -> None:
        """`counted` are the rows that have a residual. The `whole` ones owe it to no imputation."""
        self._clusters = sampling.clusters
        self._of_all = _Tracker(counted, sampling.weights)
        self._of_whole = _Tracker(whole, sampling.weights)

    def mixture(self, z: np.ndarray, rng: np.random.Generator) -> Mixture | None:
        """None if a normal will do. Random weights give it the uncertainty of a posterior."""
        if self._of_whole.mixture(z, np.ones(len(z))) is None:
            return None
        multipliers = rng.exponential(size=self._clusters.max() + 1)[self._clusters]
        return self._of_all.mixture(z, multipliers)
