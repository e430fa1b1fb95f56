"""What a row's recorded values say of one true score u, for each kind of error.

Each kind turns a normal prior for u into a normal posterior, and gives the density of the recorded
values. Where that is only close, a `remainder` makes up the difference.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import rsqrt
from jax.scipy.special import log_ndtr
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from zoib_jax._inference.products import product
from zoib_jax._inference.true_scores.nodes import to_nodes

_FAR = 30.0  # a threshold that no latent response passes
_FURTHEST = 11.0  # SDs, beyond which float32 could not hold a density
_LEAST = 1e-30
_LOG_ROOT_2_PI = math.log(2 * math.pi) / 2
# Mills's ratio over t, as a polynomial in t = 1 / (1 + x / 4).
_MILLS_FIT = Chebyshev.interpolate(
    lambda t: math.sqrt(math.pi / 2) * special.erfcx((4 / t - 4) / math.sqrt(2)) / t, 10, [0.1, 1]
)
_MILLS = [float(c) for c in _MILLS_FIT.convert(kind=Polynomial).coef]


class Updated(NamedTuple):
    log_density: Any  # of the recorded values, up to a constant
    mean: Array
    sd: Array


def _by_a_normal(score: Array, precision: Array, mu: Array, sigma: Array) -> Updated:
    """Normal(mu, sigma²) times exp(-precision (u - score)² / 2). The precision may be 0."""
    signal = precision * sigma**2
    gap = score - mu
    return Updated(
        -(jnp.log(1 + signal) + precision * gap**2 / (1 + signal)) / 2,
        mu + gap * signal / (1 + signal),
        sigma * rsqrt(1 + signal),
    )


@dataclass(frozen=True)
class NormalErrors:
    """The statistics are the recorded score and its precision. There are no parameters."""

    def updated(self, parameters: Any, statistics: Array, mu: Array, sigma: Array) -> Updated:
        return _by_a_normal(statistics[0], statistics[1], mu, sigma)

    def remainder(self, parameters: Any, statistics: Array, u: Array) -> Any:
        return 0.0

    def log_sds(self, parameters: Any) -> Any:
        """The sum of those that it estimates."""
        return 0.0


@dataclass(frozen=True)
class CensoredErrors(NormalErrors):
    """A third statistic is -1 or 1 where the score is at its lower or upper bound, and else 0.

    There, u is skew normal. It is given the normal with its mean and variance.
    """

    def updated(self, parameters: Any, statistics: Array, mu: Array, sigma: Array) -> Updated:
        score, precision, side = statistics
        inside = _by_a_normal(score, precision, mu, sigma)
        inverse_sd = rsqrt(sigma**2 + 1 / jnp.where(precision > 0, precision, 1))
        z = side * (mu - score) * inverse_sd
        log_chance = log_ndtr(z)
        mills = jnp.exp(-(z**2) / 2 - _LOG_ROOT_2_PI - log_chance)
        share = sigma * inverse_sd
        narrowing = share**2 * jnp.clip(mills * (z + mills), 0, 0.999)
        beyond = (log_chance, mu + side * sigma * share * mills, sigma * jnp.sqrt(1 - narrowing))
        return Updated(*(jnp.where(side == 0, *pair) for pair in zip(inside, beyond, strict=True)))


@dataclass(frozen=True)
class ContinuousItems(NormalErrors):
    """Item = intercept + loading × u + a normal error.

    The parameters are the loadings, intercepts and log SDs. The statistics are the items' values,
    and then whether each was answered.
    """

    def updated(self, parameters: Any, statistics: Array, mu: Array, sigma: Array) -> Updated:
        loadings, intercepts, log_sds = parameters.reshape(3, -1, 1)
        values, answered = jnp.split(statistics, 2)
        weights = answered * jnp.exp(-2 * log_sds)
        centred = values - intercepts
        precision = (weights * loadings**2).sum(axis=0)
        score = (weights * loadings * centred).sum(axis=0) / jnp.where(precision > 0, precision, 1)
        misfit = (weights * (centred - loadings * score) ** 2 / 2 + answered * log_sds).sum(axis=0)
        log_density, mean, sd = _by_a_normal(score, precision, mu, sigma)
        return Updated(log_density - misfit, mean, sd)

    def log_sds(self, parameters: Any) -> Any:
        return parameters.reshape(3, -1)[2].sum()


@dataclass(frozen=True)
class OrdinalItems(NormalErrors):
    """The graded probit: P(item ≤ k) = Φ(threshold[k] - slope × u).

    The parameters are the slopes, the first thresholds, and then the logarithms of each item's gaps
    between thresholds. The statistics are a rough score, its precision, and marks of the answers.
    """

    levels: tuple[int, ...]  # how many each item has

    def thresholds(self, parameters: Any, xp: Any = jnp) -> list[Any]:
        count = len(self.levels)
        by_item, start = [], 2 * count
        for item, levels in enumerate(self.levels):
            first = parameters[count + item : count + item + 1]
            gaps = xp.exp(parameters[start : start + levels - 2])
            by_item.append(
                xp.concatenate([first, first + gaps @ xp.tri(len(gaps), dtype=gaps.dtype).T])
            )
            start += levels - 2
        return by_item

    def remainder(self, parameters: Any, statistics: Array, u: Array) -> Any:
        score, precision, marks = statistics[0], statistics[1], statistics[2:]
        total = precision * (u - score) ** 2 / 2
        for item, inner in enumerate(self.thresholds(parameters)):
            marked, marks = marks[: len(inner) + 1], marks[len(inner) + 1 :]
            # An item without an answer lies anywhere between the two far thresholds.
            unanswered = 1 - product(jnp.ones(len(marked), marked.dtype), marked)
            lower = product(inner, marked[1:]) - _FAR * (marked[0] + unanswered)
            upper = product(inner, marked[:-1]) + _FAR * (marked[-1] + unanswered)
            slope = product(parameters[item : item + 1], jnp.ones((1, len(lower)), lower.dtype))
            means = to_nodes(slope, len(u)) * u
            total += _log_between(to_nodes(lower, len(u)) - means, to_nodes(upper, len(u)) - means)
        return total


@jax.custom_vjp
def _log_between(lower: Array, upper: Array) -> Array:
    """log{Φ(upper) - Φ(lower)}."""
    return _with_derivatives(lower, upper)[0]


def _with_derivatives(lower: Array, upper: Array) -> tuple[Array, tuple[Array, Array]]:
    """Each tail is its density times Mills's ratio, so that no digits cancel far out."""
    densities = [
        jnp.exp(-jnp.minimum(x * x, _FURTHEST**2) / 2 - _LOG_ROOT_2_PI) for x in (lower, upper)
    ]
    below, above = (
        jnp.where(x < 0, density, -density) * _mills_ratio(jnp.abs(x))
        for x, density in zip((lower, upper), densities, strict=True)
    )
    chance = jnp.maximum(above - below + ((lower < 0) & (upper >= 0)), _LEAST)
    inverse = 1 / chance
    return -jnp.log(inverse), (-densities[0] * inverse, densities[1] * inverse)


_log_between.defvjp(_with_derivatives, lambda parts, x: (parts[0] * x, parts[1] * x))


def _mills_ratio(x: Array) -> Array:
    """(1 - Φ(x)) / φ(x) for x ≥ 0, to the precision of float32. JAX's erfc takes far longer."""
    t = 1 / (1 + x / 4)
    ratio = jnp.full_like(t, _MILLS[-1])
    for coefficient in _MILLS[-2::-1]:
        ratio = ratio * t + coefficient
    return ratio * t
