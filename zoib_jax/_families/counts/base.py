"""What the count families share: extra mass at the ends, and an exact inverse CDF.

The inverse walks from one count to the next by the ratio of their masses, from a start near the
answer. So it holds no table of counts, and no loop runs to the largest possible one.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from numpyro.distributions import Distribution, constraints

from zoib_jax._base.arguments import one_of
from zoib_jax._base.compile import computed_once, usual_rules
from zoib_jax._base.errors import InputError
from zoib_jax._beta.float64 import in_float64
from zoib_jax._families.base import CONSTANT, Family, Parameter, Predictors
from zoib_jax._families.bounded.beta import interior_rank

_NEAR = 32  # steps that are cheaper to walk than to evaluate the CDF for
_EXACT_UP_TO = 1e6  # a mean; beyond it, the gamma approximation stands
_LONGEST_QUICK_WALK = 2048
_STEPS_AT_ONCE = 16
_LOG_LIFT = 64.0  # of all masses, so that float32 can hold a tiny one at 0
_LIFT = float(np.exp(_LOG_LIFT))
_LEAST_LOG_MASS = -120.0  # of the count 0; the rounding error of less would show in the CDF
_SLOWEST_DECAY = 1 / 400  # of the tail's masses, for the same reason
_SPENT = 2e-8  # a mass in the tail, beyond which float32 cannot tell a CDF from 1
_STEPS_A_LOOKUP = 25  # of the quick walk, that take as long as one look-up in the beta table
_COST_IF_EXACT = 120  # look-ups


class Recurrence(NamedTuple):
    """A count in Panjer's class: the mass at k is that at k - 1 times a + b / k."""

    log_mass_at_zero: Array
    a: Array
    b: Array
    mean: Array


def quick_walk(recurrence: Recurrence, u: Array, reciprocals: Array) -> Array:
    """The inverse CDF in u's own type, or NaN where the counts are too large for that.

    All values walk up from 0 in lockstep, which vectorises. `reciprocals` are 1, 1/2, 1/3, ...
    """
    u, first, a, b, mean = jnp.broadcast_arrays(u, *recurrence)
    is_quick = (first > _LEAST_LOG_MASS) & (1 - a > _SLOWEST_DECAY) & (mean < len(reciprocals))

    def is_short(k: Array, left: Array, mass: Array) -> Array:
        return (left > 0) & ((mass > _LIFT * _SPENT) | (k < mean))

    def advance(state: Any) -> Any:
        start, count, left, mass = state
        inverses = jax.lax.dynamic_slice_in_dim(reciprocals, start, _STEPS_AT_ONCE)
        for k in range(_STEPS_AT_ONCE):
            count += is_short(start + k, left, mass)
            mass *= a + b * inverses[k]
            left -= mass
        return start + _STEPS_AT_ONCE, count, left, mass

    def goes_on(state: tuple[Array, ...]) -> Array:
        start, _, left, mass = state
        return is_short(start, left, mass).any() & (start < len(reciprocals))

    mass = computed_once(jnp.exp(first + _LOG_LIFT))
    start = (jnp.int32(0), jnp.zeros_like(u), jnp.where(is_quick, _LIFT * u - mass, 0), mass)
    count = jax.lax.while_loop(goes_on, advance, start)[1]
    return jnp.where(is_quick & (count < len(reciprocals)) & ~jnp.isnan(u), count, jnp.nan)


class Steps(NamedTuple):
    """A count distribution, elementwise in float64."""

    log_mass: Callable[[Array], Array]
    ratio: Callable[[Array], Array]  # of the mass at k + 1 to that at k
    mean: Array


def walk_to_rank(steps: Steps, u: Array, k: Array, below: Array) -> Array:
    """The least count whose CDF reaches u, from a count k whose CDF is `below`."""

    def direction(state: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        k, below, mass = state
        # Rounding can leave the whole CDF short of u, so a spent tail ends the walk.
        up = (below < u) & ((mass > 1e-17) | (k < steps.mean)) & (steps.ratio(k) > 0)
        return up, (below - mass >= u) & (k > 0) & (mass > 0)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, below, mass = state
        up, down = direction(state)
        ratio = steps.ratio(k - down)
        new = jnp.where(up, mass * ratio, jnp.where(down, mass / ratio, mass))
        return k + up - down, below + jnp.where(up, new, 0) - jnp.where(down, mass, 0), new

    start = (k, below, jnp.exp(steps.log_mass(k)))
    count, *_ = jax.lax.while_loop(lambda x: jnp.logical_or(*direction(x)).any(), step, start)
    return jnp.where(jnp.isnan(start[2] + u), jnp.nan, count)


def invert(steps: Steps, cdf: Callable[[Array, Array], Array], variance: Array, u: Array) -> Array:
    """The inverse CDF of a count without an upper end. `cdf` need hold only where `wanted`.

    Small counts are walked to from 0. Others start from Wilson and Hilferty's approximation, and
    Newton's method within a bracket brings them near.
    """
    mean = steps.mean
    at_zero = jnp.exp(steps.log_mass(jnp.zeros_like(u)))
    spread = variance / (9 * mean**2)
    guess = jnp.floor(mean * jnp.maximum(1 - spread + ndtri(u) * jnp.sqrt(spread), 0) ** 3)
    huge = jnp.maximum(mean, variance / mean) > _EXACT_UP_TO
    far = ((mean > 4 * _NEAR) | (variance > _NEAR * mean)) & (u > at_zero) & ~huge

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        going, k, below, low, high, count = state
        below = jnp.where(going, cdf(k, going), below)
        move = (u - below) * jnp.exp(-steps.log_mass(k))
        low, high = jnp.where(below < u, k, low), jnp.where(below < u, high, k)
        going &= (jnp.abs(move) > _NEAR) & (high - low > 1) & (count < 100)
        trial = jnp.floor(k + move)
        safe = jnp.floor(jnp.minimum((low + high) / 2, 2 * low + mean + 2))
        is_bracketed = (trial > low) & (trial < jnp.minimum(high, 8 * (k + mean)))
        k = jnp.where(going, jnp.where(is_bracketed, trial, safe), k)
        return going, k, below, low, high, count + 1

    start = (far, jnp.where(far, guess, 0), at_zero, -jnp.ones_like(u), jnp.full_like(u, np.inf), 0)
    _, k, below, *_ = jax.lax.while_loop(lambda state: state[0].any(), improve, start)
    return jnp.where(huge, guess, walk_to_rank(steps, jnp.where(huge, 0, u), k, below))


class Counts(Distribution):
    """Counts from 0, with extra mass at either end. Subclasses give the part without it.

    `eta` holds the linear predictors. Among them, "alpha" is the log-odds of the extra mass at 0,
    and "gamma" that of the extra mass at `size` among the rest.
    """

    support = constraints.nonnegative_integer
    pytree_data_fields = ("eta",)
    pytree_aux_fields = ("size",)
    inverse: ClassVar[Callable[..., Array]]  # (u, *arguments) -> the count, elementwise

    def __init__(self, eta: Predictors, size: float = np.inf) -> None:
        self.eta = {k: jnp.asarray(v, jnp.result_type(v, float)) for k, v in eta.items()}
        self.size = size
        shape = jnp.broadcast_shapes(*(value.shape for value in self.eta.values()))
        super().__init__(batch_shape=shape, validate_args=False)

    def plain_log_mass(self, k: Array) -> Array:
        raise NotImplementedError

    def recurrence(self) -> Recurrence:
        """Only for counts without an upper end."""
        raise NotImplementedError

    def plain_masses(self) -> Array:
        """[count, ...]. Only for counts with an upper end."""
        raise NotImplementedError

    def all_masses(self) -> Array:
        low, high = self._ends()
        plain = self.plain_masses()
        counts = np.arange(len(plain)).reshape(-1, *[1] * (plain.ndim - 1))
        return (1 - low - high) * plain + low * (counts == 0) + high * (counts == self.size)

    def plain_mean(self) -> Array:
        return jnp.exp(self.eta["mu"])

    def arguments(self) -> tuple[Any, ...]:
        return tuple(self.eta[name] for name in ("mu", "phi") if name in self.eta)

    def _ends(self) -> tuple[Any, Any]:
        alpha, gamma = (
            jax.nn.sigmoid(self.eta[k]) if k in self.eta else 0.0 for k in ("alpha", "gamma")
        )
        return alpha, (1 - alpha) * gamma

    @usual_rules()
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        k = jnp.asarray(value, jnp.result_type(value, float))
        possible = (k >= 0) & (k <= self.size) & (k % 1 == 0)
        total = self.plain_log_mass(jnp.where(possible, k, 0))
        for name, end in (("gamma", self.size), ("alpha", 0)):
            if name in self.eta:
                total += jax.nn.log_sigmoid(-self.eta[name])
                inflated = jnp.logaddexp(total, jax.nn.log_sigmoid(self.eta[name]))
                total = jnp.where(k == end, inflated, total)
        return jnp.where(possible, total, jnp.where(jnp.isnan(k), k, -jnp.inf))

    @property
    @usual_rules()
    def mean(self) -> Array:
        low, high = self._ends()
        at_size = high * self.size if "gamma" in self.eta else 0
        return (1 - low - high) * self.plain_mean() + at_size

    @usual_rules()
    def icdf(self, q: Any, reciprocals: Array | None = None) -> Array:
        """The exact inverse CDF or, given its `reciprocals`, that of `quick_walk`."""
        u = jnp.asarray(q, jnp.result_type(q, float))
        low, high = self._ends()
        rank = jnp.minimum(interior_rank(u, low, high), 1 - jnp.finfo(u.dtype).epsneg)
        if reciprocals is None:
            inside = in_float64(type(self).inverse, rank, *self.arguments())
        else:
            inside = quick_walk(self.recurrence(), rank, reciprocals)
        return jnp.where(u <= low, 0, jnp.where(1 - u < high, self.size, inside))

    @usual_rules()
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.icdf(jax.random.uniform(key, sample_shape + self.batch_shape, minval=1e-30))


def extra_mass(family: Any, end: float) -> Parameter:
    """The parameter of the extra mass at 0 or 1 on the unit scale."""
    name, side = ("gamma", "upper") if end else ("alpha", "lower")
    meaning = f"log-odds of extra mass at the {side} bound"
    return Parameter(name, meaning, getattr(family, name), inflates=end, role="mass")


@dataclass(frozen=True)
class RateFamily(Family):
    """Counts without an upper bound, whose mean is a rate times an exposure."""

    _: KW_ONLY
    exposure: str | None = None
    inflation: Literal["none", "zero"] = "none"
    alpha: str | None = CONSTANT

    counts = True
    limits = (0.0, np.inf)

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("inflation", self.inflation, ("none", "zero"))
        if not isinstance(self.exposure, str | None):
            raise InputError("exposure must be the name of a column. Add it to the data first.")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        offset = self.exposure and f"np.log(`{self.exposure}`)"
        mu = Parameter("mu", "log mean", offset=offset, role="location")
        return (mu, extra_mass(self, 0.0)) if self.inflation == "zero" else (mu,)

    def _icdf_table(self) -> Any:
        return np.float32(1 / np.arange(1, _LONGEST_QUICK_WALK + 1))

    def _tabulated_icdf(self, eta: Predictors, u: Array, table: Any, complete: bool) -> Array:
        distribution = self.distribution(eta)
        is_ours = isinstance(distribution, Counts) and type(self).icdf is Family.icdf
        if table is None or complete or not is_ours:  # a subclass may have changed either
            return self.icdf(eta, u)
        return distribution.icdf(u, table)

    def _icdf_cost(self, y: np.ndarray) -> float:
        """A walk goes about three times as far as the largest count that was seen."""
        if y.max() > -2 * _LEAST_LOG_MASS or y.mean() > -_LEAST_LOG_MASS / 2:
            return _COST_IF_EXACT
        return 1 + 3 * float(y.max()) / _STEPS_A_LOOKUP
