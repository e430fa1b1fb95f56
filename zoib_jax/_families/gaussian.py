"""The normal linear model."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from numpyro.distributions import Distribution, Normal

from zoib_jax._base.compile import computed_once
from zoib_jax._families.base import CONSTANT, Family, Parameter, Predictors


@dataclass(frozen=True)
class Gaussian(Family):
    """An unbounded continuous variable.

    Args:
        formula: A column name, or a whole formula for the mean.
        sigma: The formula for the log standard deviation.
    """

    _: KW_ONLY
    sigma: str | None = CONSTANT

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (
            Parameter("mu", "mean", unit="location", role="location"),
            Parameter("sigma", "log standard deviation", self.sigma, "log_scale", role="spread"),
        )

    def distribution(self, eta: Predictors) -> Distribution:
        return Normal(eta["mu"], jnp.exp(eta["sigma"]), validate_args=False)

    def _tabulated_icdf(self, eta: Predictors, u: Array, table: Any, complete: bool) -> Array:
        """Worlds share their ranks, and so the costly part."""
        if type(self) is not Gaussian:  # a subclass may have another distribution
            return self.icdf(eta, u)
        return eta["mu"] + jnp.exp(eta["sigma"]) * computed_once(ndtri(u))
