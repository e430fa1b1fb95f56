"""Recognise the NumPyro distributions that the beta table serves."""

from typing import Any

import jax.numpy as jnp
from numpyro.distributions import Beta, Distribution, ExpandedDistribution

from zoib_jax._families.zoib import ZeroOneInflatedBeta


def unwrapped(distribution: Distribution) -> Distribution:
    """What `expand` has wrapped, where that loses only an inverse CDF."""
    return (
        distribution.base_dist if isinstance(distribution, ExpandedDistribution) else distribution
    )


def is_beta(distribution: Distribution) -> bool:
    return type(unwrapped(distribution)) in (Beta, ZeroOneInflatedBeta)


def beta_parameters(distribution: Any) -> tuple[Any, ...]:
    """The masses at the ends, the logit of the mean between them, and the log precision."""
    d = unwrapped(distribution)
    if isinstance(d, Beta):
        a, b = d.concentration1, d.concentration0
        return 0.0, 0.0, jnp.log(a / b), jnp.log(a + b)
    assert isinstance(d, ZeroOneInflatedBeta)
    return d.alpha, (1 - d.alpha) * d.gamma, jnp.log(d.mu / (1 - d.mu)), jnp.log(d.phi)
