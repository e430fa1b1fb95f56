"""What gamma and log-normal families share: positive values, and perhaps a mass at zero."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from zoib_jax._base.arguments import one_of
from zoib_jax._base.calls import Change
from zoib_jax._families.base import (
    DensityFamily,
    LikelihoodPart,
    Parameter,
    Predictors,
    gauss_legendre,
    refusal,
)
from zoib_jax._families.logistic import logistic_part

_LAST_SCORE = 6.5


@dataclass(frozen=True)
class AmountFamily(DensityFamily):
    """A hurdle model: "alpha" is the log-odds of zero, and the rest describe the other values."""

    _: KW_ONLY
    inflation: Literal["none", "zero"] = "none"
    alpha: str | None = None
    mu: str | None = None

    limits = (0.0, math.inf)
    _long_tailed = True

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("inflation", self.inflation, ("none", "zero"))
        if self.alpha is not None and not self.atoms:
            template = "{none} has no parameter alpha. Drop it, or use {zero}."
            raise refusal(template, none=Change(inflation="none"), zero=Change(inflation="zero"))

    @property
    def _positive_parameters(self) -> tuple[Parameter, ...]:
        raise NotImplementedError

    @staticmethod
    def _positive_log_density(eta: Sequence[Array], log_y: Array) -> Array:
        """A `RowLikelihood`, whose one statistic is the logarithm."""
        raise NotImplementedError

    def _positive_mean(self, eta: Predictors) -> Array:
        raise NotImplementedError

    def _positive_icdf(self, eta: Predictors, u: Array, table: Any, complete: bool) -> Array:
        raise NotImplementedError

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        zero = Parameter("alpha", "log-odds of zero", self.alpha, role="mass")
        return (zero, *self._positive_parameters) if self.atoms else self._positive_parameters

    @property
    def atoms(self) -> tuple[float, ...]:
        return (0.0,) if self.inflation == "zero" else ()

    def _above_zero(self, eta: Predictors) -> Any:
        return jax.nn.sigmoid(-eta["alpha"]) if self.atoms else 1.0

    def masses(self, eta: Predictors) -> list[Array]:
        return [jax.nn.sigmoid(eta["alpha"])] if self.atoms else []

    def mean(self, eta: Predictors) -> Array:
        return self._above_zero(eta) * self._positive_mean(eta)

    def icdf(self, eta: Predictors, u: Array) -> Array:
        return self._tabulated_icdf(eta, u, None, complete=True)

    def _tabulated_icdf(self, eta: Predictors, u: Array, table: Any, complete: bool) -> Array:
        # The upper tail is the one that matters, so the rank is counted down from 1.
        beyond = (1 - u) / self._above_zero(eta)
        precision = jnp.finfo(beyond.dtype)
        rank = jnp.where(beyond < 1, jnp.maximum(1 - beyond, precision.epsneg), 0.5)
        positive = self._positive_icdf(eta, rank if self.atoms else u, table, complete)
        positive = jnp.maximum(positive, precision.tiny)
        return jnp.where(beyond >= 1, 0.0, positive) if self.atoms else positive

    def _quadrature(self, eta: Predictors, size: int) -> tuple[Array, Array]:
        """Gauss-Legendre in the normal score of the rank among the positive values."""
        nodes, weights = gauss_legendre(size, eta["mu"].ndim)
        scores = _LAST_SCORE * nodes
        density = np.exp(-(scores**2) / 2) * weights
        table = jax.tree.map(jnp.asarray, self._icdf_table())
        points = self._positive_icdf(eta, ndtr(scores), table, complete=True)
        shares = density / density.sum() * self._above_zero(eta)
        return jnp.maximum(points, jnp.finfo(jnp.float32).tiny), shares * jnp.ones_like(points)

    def _log_prob(self, eta: Predictors, y: Array) -> Array:
        positive = [eta[p.name] for p in self._positive_parameters]
        density = self._positive_log_density(positive, jnp.log(jnp.where(y > 0, y, 1))[None])
        log_odds = eta.get("alpha", -jnp.inf)
        return jnp.where(
            y > 0, density + jax.nn.log_sigmoid(-log_odds), jax.nn.log_sigmoid(log_odds)
        )

    def _parts(self, y: np.ndarray) -> list[LikelihoodPart]:
        names = tuple(p.name for p in self._positive_parameters)
        log_y = np.log(np.where(y > 0, y, 1))[None]
        zeros = [logistic_part("alpha", y >= 0, y == 0, shrink=False)] if self.atoms else []
        return [*zeros, LikelihoodPart(names, self._positive_log_density, y > 0, log_y)]

    def validate(self, y: np.ndarray, column: str) -> None:
        name = type(self).__name__
        if not self.atoms and (zeros := np.count_nonzero(y == 0)):
            template = "{column!r} is 0 in {share} rows, where {name} has no mass. Add {zero}."
            share, zero = f"{zeros} of {len(y)}", Change(inflation="zero")
            raise refusal(template, column=column, share=share, name=name, zero=zero)
        if len(np.unique(y[y > 0])) < 2:
            raise refusal(
                "{column!r} takes only one value above 0, so {name} cannot estimate a spread. Use "
                "{Bernoulli}.",
                column=column,
                name=name,
            )
