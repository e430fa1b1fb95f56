"""Log-normal regression, with an optional mass at zero."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from zoib_jax._families.amounts.base import AmountFamily
from zoib_jax._families.base import CONSTANT, Advice, Parameter, Predictors


@dataclass(frozen=True)
class LogNormal(AmountFamily):
    """A skewed amount whose logarithm is normal. Its mean, exp(mu + SD² / 2), leans on the SD.

    Args:
        formula: A column name, or a whole formula.
        inflation: "zero" adds a mass at 0, with a logistic regression of its own.
        alpha: Own formula, such as "~ 1", for the chance of 0.
        mu: The same for the mean logarithm of the positive values.
        sigma: The formula for the log standard deviation of that logarithm.
    """

    _: KW_ONLY
    sigma: str | None = CONSTANT

    _advice = Advice(if_mean_is_missed="Gamma")

    @property
    def _positive_parameters(self) -> tuple[Parameter, ...]:
        median = "log median above zero" if self.atoms else "log median"
        return (
            Parameter("mu", median, self.mu, unit="log_scale", role="location"),
            Parameter("sigma", "log standard deviation of the logs", self.sigma, role="spread"),
        )

    @staticmethod
    def _positive_log_density(eta: Sequence[Array], log_y: Array) -> Array:
        centre, log_sd = eta
        score = (log_y[0] - centre) * jnp.exp(-log_sd)
        return -(score**2 + math.log(2 * math.pi)) / 2 - log_sd - log_y[0]

    def _positive_mean(self, eta: Predictors) -> Array:
        return jnp.exp(eta["mu"] + jnp.exp(2 * eta["sigma"]) / 2)

    def _positive_icdf(self, eta: Predictors, u: Array, table: Any, complete: bool) -> Array:
        return jnp.exp(eta["mu"] + jnp.exp(eta["sigma"]) * ndtri(u))
