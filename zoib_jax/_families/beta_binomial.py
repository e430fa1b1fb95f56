"""Sum scores and "k of n" items."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln
from numpyro.distributions import Distribution

from zoib_jax._base.arguments import one_of
from zoib_jax._base.errors import InputError
from zoib_jax._beta.special import log_rising_ratio
from zoib_jax._families.base import Family, Parameter, Predictors, set_bounds
from zoib_jax._families.beta import INFLATED_ENDS, beta_shapes
from zoib_jax._families.counts import Counts, Steps, inflations, walk

_LARGEST_LOG_PHI = 40.0  # long since binomial, and still far from float32's end
_NEGLIGIBLE = -45.0  # a log mass


def _log_mass(logit_mu: Array, log_phi: Array, n: Any, k: Array) -> Array:
    a, b = beta_shapes(logit_mu, jnp.minimum(log_phi, _LARGEST_LOG_PHI))
    ways = gammaln(n + 1.0) - gammaln(k + 1) - gammaln(n - k + 1)
    binomial = ways + k * log_sigmoid(logit_mu) + (n - k) * log_sigmoid(-logit_mu)
    a, b, k = jnp.broadcast_arrays(a, b, k)
    # Stacked, it compiles once.
    parts = log_rising_ratio(jnp.stack([a, b, a + b]), jnp.stack([k, n - k, n + 0 * k]))
    return binomial + parts[0] + parts[1] - parts[2]


class _BetaBinomial(Counts):
    def plain_log_mass(self, k: Array) -> Array:
        return _log_mass(self.eta["mu"], self.eta["phi"], self.size, k)

    def plain_mean(self) -> Array:
        return self.size * jax.nn.sigmoid(self.eta["mu"])

    def arguments(self) -> tuple[Any, ...]:
        return (*super().arguments(), self.size)

    @staticmethod
    def inverse(u: Array, logit_mu: Array, log_phi: Array, n: Array) -> Array:
        """Its CDF has no closed form, so masses are added from the lighter tail."""
        flipped, logit_mu = logit_mu > 0, -jnp.abs(logit_mu)
        a, b = beta_shapes(logit_mu, jnp.minimum(log_phi, _LARGEST_LOG_PHI))
        steps = Steps(
            lambda k: _log_mass(logit_mu, log_phi, n, k),
            lambda k: jnp.where(k < n, (n - k) * (k + a) / ((k + 1) * (n - k - 1 + b)), 0),
            n * jax.nn.sigmoid(logit_mu),
        )

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.floor((ends[0] + ends[1]) / 2)
            empty = steps.log_mass(middle) < _NEGLIGIBLE
            return jnp.where(empty, middle, ends[0]), jnp.where(empty, ends[1], middle)

        zero = jnp.zeros_like(u)
        ends = zero, jnp.where(steps.log_mass(zero) < _NEGLIGIBLE, jnp.floor(steps.mean), 0)
        start = jax.lax.while_loop(lambda ends: (ends[1] - ends[0] > 1).any(), halve, ends)[0]
        found = walk(steps, jnp.where(flipped, 1 - u, u), start, jnp.exp(steps.log_mass(start)))
        return jnp.where(flipped, n - found, found)


@dataclass(frozen=True)
class BetaBinomial(Family):
    """A score that moves in steps of 1 between two bounds.

    Args:
        formula: A column name, or a whole formula for the logit of the mean.
        bounds: The least and greatest possible score.
        inflation: Which bounds hold extra mass: "none", "zero" (the lower), "one" or "both".
        phi: The formula for the log precision; None takes that of the mean.
        alpha: The same for the log-odds of extra mass at the lower bound.
        gamma: The same for the upper bound, among the rest.
    """

    bounds: tuple[float, float] = (0.0, 1.0)
    _: KW_ONLY
    inflation: Literal["none", "zero", "one", "both"] = "none"
    phi: str | None = "~ 1"
    alpha: str | None = "~ 1"
    gamma: str | None = "~ 1"

    def __post_init__(self) -> None:
        super().__post_init__()
        set_bounds(self, self.bounds)
        one_of("inflation", self.inflation, INFLATED_ENDS)
        size = self.bounds[1] - self.bounds[0]
        if size % 1 or size < 2 + len(INFLATED_ENDS[self.inflation]):
            raise InputError(
                f"The bounds of {self.formula!r}, {self.bounds}, must be whole steps apart, and "
                "enough of them, such as bounds=(0, 27). For few levels use zj.Bernoulli or "
                "zj.Ordinal."
            )

    @property
    def counts(self) -> bool:
        return True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (
            Parameter("mu", "logit of the mean"),
            Parameter("phi", "log precision", self.phi),
            *inflations(self, INFLATED_ENDS[self.inflation]),
        )

    def distribution(self, eta: Predictors) -> Distribution:
        return _BetaBinomial(eta, self.bounds[1] - self.bounds[0])
