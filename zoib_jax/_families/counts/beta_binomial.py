"""Sum scores and "k of n" items."""

import functools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln
from numpyro.distributions import Distribution

from zoib_jax._base.arguments import one_of
from zoib_jax._base.calls import Code
from zoib_jax._base.compile import computed_once
from zoib_jax._beta.special import log_rising_ratio
from zoib_jax._families.base import CONSTANT, Family, Parameter, Predictors, refusal, set_bounds
from zoib_jax._families.bounded.beta import INFLATED_ENDS, beta_shapes
from zoib_jax._families.counts.base import Counts, Steps, extra_mass, walk_to_rank

_LARGEST_LOG_PHI = 40.0  # the counts are binomial by here, and float32 does not yet overflow
_NEGLIGIBLE = -45.0  # a log mass
_WIDE = 16_384  # steps between the bounds, beyond which strides are faster than a walk
_STEPS_A_LOOKUP = 3  # of a walk, that take as long as one look-up in the beta table
_FIRST_STEPS = 40  # near 0 the masses change too fast for a stride
_SHORTEST_STRIDE = 8


def _log_mass(logit_mu: Array, log_phi: Array, n: Any, k: Array) -> Array:
    a, b = beta_shapes(logit_mu, jnp.minimum(log_phi, _LARGEST_LOG_PHI))
    ways = gammaln(n + 1.0) - gammaln(k + 1) - gammaln(n - k + 1)
    binomial = ways + k * log_sigmoid(logit_mu) + (n - k) * log_sigmoid(-logit_mu)
    a, b, k = jnp.broadcast_arrays(a, b, k)
    # Stacked, it compiles once.
    parts = log_rising_ratio(jnp.stack([a, b, a + b]), jnp.stack([k, n - k, n + 0 * k]))
    return binomial + parts[0] + parts[1] - parts[2]


def _sum_of_masses(steps: Steps, first: Array, count: Array) -> Array:
    """The mass of `count` adjacent values, by the four-point Gauss rule for a sum."""
    middle = (3 * count**2 - 13) / 28
    half_gap = jnp.sqrt(middle**2 - 3 * (count**2 - 1) * (count**2 - 9) / 560)
    inner, outer = jnp.sqrt(middle - half_gap), jnp.sqrt(middle + half_gap)
    outer_share = ((count**2 - 1) / 12 - inner**2) / (2 * half_gap)
    nodes = first + (count - 1) / 2 + jnp.stack([-inner, inner, -outer, outer])
    masses = jnp.exp(steps.log_mass(nodes))
    return count * ((1 - outer_share) * masses[:2].mean(0) + outer_share * masses[2:].mean(0))


def _stride(steps: Steps, u: Array, k: Array, n: Array, longest: Array) -> tuple[Array, Array]:
    """From the first count with any mass, a count just short of the u quantile, and its CDF.

    A stride is short beside the distance to either end, so the masses are smooth over it. One that
    would pass u is halved.
    """

    def single_step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, below, mass = state
        following = mass * steps.ratio(k)
        short = (below + following < u) & (k < n)
        return k + short, below + short * following, jnp.where(short, following, mass)

    def length(k: Array, limit: Array) -> Array:
        return jnp.floor(jnp.minimum(limit, jnp.minimum(k / 4, (n - k) / 5)))

    def stride(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, below, limit = state
        count = length(k, limit)
        mass = _sum_of_masses(steps, k + 1, jnp.maximum(count, _SHORTEST_STRIDE))
        spent = (mass < 1e-17) & (k > steps.mean)
        taken = (count >= _SHORTEST_STRIDE) & (below + mass < u) & ~spent
        k, below = jnp.where(taken, k + count, k), jnp.where(taken, below + mass, below)
        return k, below, jnp.where(taken, limit, count / 2)

    def any_left(state: tuple[Array, Array, Array]) -> Array:
        return (length(state[0], state[2]) >= _SHORTEST_STRIDE).any()

    first = jnp.exp(steps.log_mass(k))
    k, below, _ = jax.lax.fori_loop(0, _FIRST_STEPS, single_step, (k, first, first))
    k, below, _ = jax.lax.while_loop(any_left, stride, (k, below, longest))
    return k, below


def _inverse(u: Array, logit_mu: Array, log_phi: Array, n: Array, *, wide: bool) -> Array:
    """The CDF has no closed form, so masses are added from the lighter tail."""
    flipped = logit_mu > 0
    logit_mu = -jnp.abs(logit_mu)
    u = jnp.where(flipped, 1 - u, u)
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
    if wide:
        # The SD with both shapes raised by 1, which is also the length of a skewed one's tail.
        share = (a + 1) / (a + b + 2)
        width = n * jnp.sqrt(share * (1 - share) * (1 / (a + b + 3) + 1 / n))
        start, below = _stride(steps, u, start, n, width / 3)
    else:
        below = jnp.exp(steps.log_mass(start))
    count = walk_to_rank(steps, u, start, below)
    return jnp.where(flipped, n - count, count)


class _BetaBinomial(Counts):
    inverse = staticmethod(functools.partial(_inverse, wide=False))

    def plain_log_mass(self, k: Array) -> Array:
        return _log_mass(self.eta["mu"], self.eta["phi"], self.size, k)

    def plain_masses(self) -> Array:
        """By the ratios of adjacent masses, from the end that is nearer the mean."""
        n = round(self.size)
        logit_mu, log_phi = jnp.broadcast_arrays(self.eta["mu"], self.eta["phi"])
        a, b = beta_shapes(-jnp.abs(logit_mu), jnp.minimum(log_phi, _LARGEST_LOG_PHI))
        a, b = computed_once(a), computed_once(b)
        counts = jnp.arange(n + 1, dtype=a.dtype)
        inverse = 1 / (a + b + n)  # it keeps both products below 1
        above, below = (
            math.prod(((x + k) * inverse for k in range(n)), start=jnp.ones_like(x))
            for x in (b, a + b)
        )

        def step(mass: Array, k: Array) -> tuple[Array, Array]:
            return mass * ((n - k) / (k + 1)) * (k + a) / (n - k - 1 + b), mass

        masses = jax.lax.scan(step, above / below, counts)[1]
        return jnp.where(logit_mu > 0, masses[::-1], masses)

    def plain_mean(self) -> Array:
        return self.size * jax.nn.sigmoid(self.eta["mu"])

    def arguments(self) -> tuple[Any, ...]:
        return (*super().arguments(), self.size)


class _WideBetaBinomial(_BetaBinomial):
    inverse = staticmethod(functools.partial(_inverse, wide=True))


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
    phi: str | None = CONSTANT
    alpha: str | None = CONSTANT
    gamma: str | None = CONSTANT

    counts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        set_bounds(self, self.bounds)
        one_of("inflation", self.inflation, INFLATED_ENDS)
        size = self.bounds[1] - self.bounds[0]
        if size % 1 or size < 2 + len(INFLATED_ENDS[self.inflation]):
            raise refusal(
                "The bounds of {formula!r}, {bounds}, must be whole steps apart, and enough of "
                "them, such as {example}. For few levels use {Bernoulli} or {Ordinal}.",
                formula=self.formula,
                bounds=self.bounds,
                example=Code("bounds=(0, 27)", "0 27"),
            )

    def _all_masses(self, eta: Predictors) -> Array:
        counts = self.distribution(eta)
        return counts.all_masses() if isinstance(counts, Counts) else super()._all_masses(eta)

    def _icdf_cost(self, y: np.ndarray) -> float:
        return max(min(self._steps, _WIDE) / _STEPS_A_LOOKUP, 1)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (
            Parameter("mu", "logit of the mean", role="location"),
            Parameter("phi", "log precision", self.phi, role="spread"),
            *(extra_mass(self, end) for end in INFLATED_ENDS[self.inflation]),
        )

    def distribution(self, eta: Predictors) -> Distribution:
        size = self.bounds[1] - self.bounds[0]
        return (_WideBetaBinomial if size > _WIDE else _BetaBinomial)(eta, size)
