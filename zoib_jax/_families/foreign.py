"""Means and inverse CDFs of NumPyro's distributions, where its own are slow, absent or unfit."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import Beta, Distribution, ExpandedDistribution

from zoib_jax._beta import table as beta_table
from zoib_jax._families.bounded.beta import inflated_icdf
from zoib_jax._families.bounded.zoib import ZeroOneInflatedBeta


def unwrapped(distribution: Distribution) -> Distribution:
    """What `expand` has wrapped, where that loses only an inverse CDF."""
    if isinstance(distribution, ExpandedDistribution):
        return distribution.base_dist
    return distribution


def is_censored(distribution: Distribution) -> bool:
    """Whether it scores censored observations, while sampling as if nothing were censored."""
    censored = (
        dist.LeftCensoredDistribution,
        dist.RightCensoredDistribution,
        dist.IntervalCensoredDistribution,
    )
    return isinstance(unwrapped(distribution), censored)


def _is_categorical(distribution: Distribution) -> bool:
    return isinstance(distribution, dist.CategoricalProbs | dist.CategoricalLogits)


def mean_of(distribution: Any) -> Array:
    """The arithmetic mean. Categories count as 0, 1, 2 and so on, as they are sampled."""
    inner: Any = unwrapped(distribution)
    if _is_categorical(inner):
        return (inner.probs * jnp.arange(inner.probs.shape[-1], dtype=inner.probs.dtype)).sum(
            axis=-1
        )
    if inner.support is dist.constraints.circular:
        raise NotImplementedError("NumPyro gives the mean direction.")
    return inner.mean


def icdf_of(distribution: Any, u: Array) -> Array:
    """The generalised inverse CDF, which for a discrete distribution takes only its values."""
    inner: Any = unwrapped(distribution)
    if _is_categorical(inner):
        return (jnp.cumsum(inner.probs, axis=-1)[..., :-1] < u[..., None]).sum(axis=-1)
    if isinstance(inner, dist.DiscreteUniform):
        return jnp.clip(jnp.ceil(inner.icdf(u)), inner.low, inner.high)
    return inner.icdf(u)


def is_beta(distribution: Distribution) -> bool:
    return type(unwrapped(distribution)) in (Beta, ZeroOneInflatedBeta)


def table_parameters(distribution: Any) -> tuple[Any, ...]:
    """The masses at the ends, the logit of the mean between them, and the log precision."""
    d = unwrapped(distribution)
    if isinstance(d, Beta):
        a, b = d.concentration1, d.concentration0
        return 0.0, 0.0, jnp.log(a / b), jnp.log(a + b)
    assert isinstance(d, ZeroOneInflatedBeta)
    return d.alpha, (1 - d.alpha) * d.gamma, jnp.log(d.mu / (1 - d.mu)), jnp.log(d.phi)


def icdf_table() -> Any:
    return beta_table.table()


def tabulated_icdf(parameters: tuple[Any, ...], u: Array, table: Any, complete: bool) -> Array:
    at_zero, at_one, logit_mu, log_phi = parameters
    return inflated_icdf(at_zero, at_one, logit_mu, log_phi, u, table, complete)


def is_faulty(distribution: Distribution) -> Array:
    """Whether a parameter is NaN, or breaks a constraint that applies to each entry by itself."""
    faults = [
        jnp.isnan(x).any()
        for x in jax.tree.leaves(distribution)
        if jnp.issubdtype(jnp.result_type(x), jnp.floating)
    ]
    inner = unwrapped(distribution)
    for name, constraint in inner.arg_constraints.items():
        if (
            name in vars(inner)
            and not hasattr(constraint, "_event_dim")
            and not constraint.event_dim
        ):
            faults.append(~jnp.all(constraint(getattr(inner, name))))
    return jnp.any(jnp.array(faults))
