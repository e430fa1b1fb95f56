"""The distribution of each column given its linear predictors, as the imputation takes it.

A sweep asks for a few values at a time, thousands of times over. A call of JAX costs far more than
such arithmetic, so the commonest families are in NumPy.
"""

from typing import Protocol

import numpy as np
from scipy import special

from zoib_jax._engine.fitted_means import Eta, drawn, log_density
from zoib_jax._families.categorical.sequential import Sequential
from zoib_jax._families.closed_forms import is_logistic
from zoib_jax._families.gaussian import Gaussian
from zoib_jax._missing.residuals import Mixture
from zoib_jax._model.variable import Variable


class Density(Protocol):
    def at(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        """The log density, up to a constant, of what a likelihood scores.

        The result is [candidate, row], and each η is that or [row].
        """

    def drawn(self, eta: Eta, count: int, rng: np.random.Generator) -> np.ndarray:
        """So many values[draw, row] from η[row], in the user's units."""


class NormalDensity:
    """A Gaussian variable's. Its residuals follow the `mixture`, if it is given one."""

    def __init__(self, variable: Variable) -> None:
        self._scale = variable.scale
        self.mixture: Mixture | None = None

    @staticmethod
    def residuals(eta: Eta, y: np.ndarray) -> np.ndarray:
        return (y - eta["mu"]) * np.exp(-eta["sigma"])

    def at(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        z = self.residuals(eta, y)
        return (self.mixture.log_density(z) if self.mixture else -0.5 * z * z) - eta["sigma"]

    def drawn(self, eta: Eta, count: int, rng: np.random.Generator) -> np.ndarray:
        shape = (count, len(eta["mu"]))
        z = self.mixture.drawn(shape, rng) if self.mixture else rng.normal(size=shape)
        return self._scale.from_unit(eta["mu"] + np.exp(eta["sigma"]) * z)


class _SequentialDensity:
    def __init__(self, variable: Variable) -> None:
        self._steps = list(variable.regression.predictors)
        self._scores = variable.from_unit(np.array(variable.family.atoms))

    def at(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        level = np.rint(y * len(self._steps))
        total = np.zeros(())
        for k, name in enumerate(self._steps):
            signed = np.where(level > k, eta[name], -eta[name])
            total = total + (level >= k) * special.log_expit(signed)
        return total

    def drawn(self, eta: Eta, count: int, rng: np.random.Generator) -> np.ndarray:
        beyond = np.cumprod(special.expit([eta[name] for name in self._steps]), axis=0)
        ranks = rng.random((count, 1, beyond.shape[1]))
        return self._scores[(ranks < beyond).sum(axis=1)]


class _FamilyDensity:
    def __init__(self, variable: Variable) -> None:
        self._variable = variable

    def at(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        leading = self._variable.observation.scored.shape[:-1]  # a time comes with its event
        shape = np.broadcast_shapes(y.shape[len(leading) :], *(x.shape for x in eta.values()))
        flat = {name: np.broadcast_to(x, shape).ravel() for name, x in eta.items()}
        y = np.broadcast_to(y.reshape(*leading, -1, shape[-1]), (*leading, *shape))
        return log_density(self._variable, flat, y.reshape(*leading, -1)).reshape(shape)

    def drawn(self, eta: Eta, count: int, rng: np.random.Generator) -> np.ndarray:
        tiled = {name: np.tile(x, count) for name, x in eta.items()}
        return drawn(self._variable, tiled, rng).reshape(count, -1)


class _LogisticDensity(_FamilyDensity):
    def at(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        return special.log_expit(np.where(y > 0, eta["mu"], -eta["mu"]))


def density_of(variable: Variable) -> Density:
    """A subclass of a family may have another distribution, and so counts as any other family."""
    if type(variable.family) is Gaussian:
        return NormalDensity(variable)
    if type(variable.family) is Sequential:
        return _SequentialDensity(variable)
    if is_logistic(variable.family):
        return _LogisticDensity(variable)
    return _FamilyDensity(variable)
