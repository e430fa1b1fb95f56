"""The normal linear model."""

from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
from numpyro.distributions import Distribution, Normal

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
