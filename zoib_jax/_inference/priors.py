"""Priors of standardised coefficients. No other part of the inference knows their form.

They are pytrees, so another scale compiles nothing. A penalty is a negative log density, up to a
constant, and takes NumPy's arrays or JAX's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

SD_DEGREES_OF_FREEDOM = 3
LKJ_CONCENTRATION = 2.0  # of the correlations between random effects


@jax.tree_util.register_pytree_node_class
class Normal:
    """Independent normal priors around 0, with one SD, or with one for each coefficient.

    Compiled programs get only the precisions, which float32 then rounds just once.
    """

    def __init__(self, sd: Any) -> None:
        self.sd = sd
        self._precisions: Any = np.float64(sd**-2)

    @property
    def least_precision(self) -> Any:
        """In any direction."""
        return self._precisions.min()

    def tree_flatten(self) -> tuple[Any, None]:
        return (self._precisions,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "Normal":
        prior = object.__new__(cls)
        (prior._precisions,) = leaves
        return prior

    def widened(self, multiple: float) -> "Normal":
        return Normal(self.sd * multiple)

    def distribution(self, centres: Any = 0.0, scales: Any = 1.0) -> dist.Distribution:
        """That of centres + scales · θ."""
        return dist.Normal(centres, self.sd * scales)

    def penalty(self, theta: Any) -> Any:
        return (self._precisions * theta) @ theta / 2

    def penalty_change(self, theta: Any, step: Any) -> Any:
        """The penalty at θ + step[..., :] less that at θ, without losing digits to cancellation."""
        return (self._precisions * step * (theta + step / 2)).sum(axis=-1)

    def gradient(self, theta: Any) -> Any:
        """That of the penalty."""
        return self._precisions * theta

    def precision(self, theta: Any) -> Any:
        """That of the normal approximation at θ: one for each coefficient, or one for all."""
        return self._precisions


class HalfT(NamedTuple):
    """The prior of a random effect's SD."""

    scale: Any = 2.5

    def widened(self, multiple: float) -> "HalfT":
        return HalfT(self.scale * multiple)

    def penalty(self, sds: Any) -> Any:
        """One for each SD, whatever its sign."""
        power = (SD_DEGREES_OF_FREEDOM + 1) / 2
        return power * jnp.log1p((sds / self.scale) ** 2 / SD_DEGREES_OF_FREEDOM)
