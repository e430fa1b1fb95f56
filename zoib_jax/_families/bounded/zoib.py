"""The zero-one inflated beta: the paper's model."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlog1py, xlogy
from jax.typing import ArrayLike
from numpyro.distributions import Beta, Distribution, constraints
from numpyro.distributions.util import validate_sample

from zoib_jax._base.arguments import one_of
from zoib_jax._base.calls import Change
from zoib_jax._base.compile import usual_rules
from zoib_jax._beta.inverse import beta_cdf, beta_icdf
from zoib_jax._families.base import (
    LikelihoodPart,
    Parameter,
    Predictors,
    refusal,
    set_bounds,
)
from zoib_jax._families.bounded import beta
from zoib_jax._families.logistic import logistic_part


class ZeroOneInflatedBeta(Distribution):
    """A NumPyro distribution on [0, 1] with mass at both ends.

    Args:
        alpha: P(Z = 0).
        gamma: P(Z = 1 | Z ≠ 0).
        mu: Mean of the beta part, Beta(μφ, (1 - μ)φ).
        phi: Precision of the beta part.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "alpha": constraints.unit_interval,
        "gamma": constraints.unit_interval,
        "mu": constraints.unit_interval,
        "phi": constraints.positive,
    }
    support = constraints.unit_interval

    def __init__(
        self,
        alpha: ArrayLike,
        gamma: ArrayLike,
        mu: ArrayLike,
        phi: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        given = [jnp.asarray(v, jnp.result_type(v, float)) for v in (alpha, gamma, mu, phi)]
        self.alpha, self.gamma, self.mu, self.phi = jnp.broadcast_arrays(*given)
        super().__init__(batch_shape=self.mu.shape, validate_args=validate_args)

    @property
    def _at_one(self) -> Array:
        return (1 - self.alpha) * self.gamma

    @property
    def _between(self) -> Array:
        return (1 - self.alpha) * (1 - self.gamma)

    @property
    def _shapes(self) -> tuple[Array, Array]:
        return self.mu * self.phi, (1 - self.mu) * self.phi

    @usual_rules()
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Random values, of the shape `sample_shape` + `batch_shape`.

        Example:
            ```python
            import jax

            zj.ZeroOneInflatedBeta(0.1, 0.2, 0.5, 4.0).sample(jax.random.key(0), (100,))
            ```
        """
        part_key, beta_key = jax.random.split(key)
        shape = sample_shape + self.batch_shape
        interior = jax.random.beta(beta_key, *self._shapes, shape)
        u = 1 - jax.random.uniform(part_key, shape)
        return beta.place_masses(u, self.alpha, self._at_one, interior)

    @usual_rules()
    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log of the mass at 0 and 1, and of the density between them.

        Example:
            ```python
            zj.ZeroOneInflatedBeta(0.1, 0.2, 0.5, 4.0).log_prob(0.3)
            ```
        """
        value = jnp.asarray(value, jnp.result_type(value, float))
        zero, one = value == 0, value == 1
        inside = (value > 0) & (value < 1)
        # Each factor is fed a harmless number where it does not apply, to keep gradients finite.
        density = Beta(*self._shapes, validate_args=False).log_prob(jnp.where(inside, value, 0.5))
        total = (
            xlogy(1.0, jnp.where(zero, self.alpha, 1))
            + xlog1py(1.0, -jnp.where(zero, 0, self.alpha))
            + xlogy(1.0, jnp.where(one, self.gamma, 1))
            + xlog1py(1.0, -jnp.where(inside, self.gamma, 0))
            + jnp.where(inside, density, 0)
        )
        return jnp.where(zero | one | inside, total, jnp.where(jnp.isnan(value), value, -jnp.inf))

    @usual_rules()
    def cdf(self, value: ArrayLike) -> Array:
        """P(Z ≤ value).

        Example:
            ```python
            zj.ZeroOneInflatedBeta(0.1, 0.2, 0.5, 4.0).cdf(0.3)
            ```
        """
        value = jnp.asarray(value, jnp.result_type(value, float))
        below = self.alpha + self._between * beta_cdf(*self._shapes, jnp.clip(value, 0, 1))
        return jnp.where(value < 0, 0.0, jnp.where(value >= 1, 1.0, below))

    @usual_rules()
    def icdf(self, q: ArrayLike) -> Array:
        """The generalised inverse, inf{z : F(z) ≥ q}. See docs/method.md for its accuracy.

        Example:
            ```python
            zj.ZeroOneInflatedBeta(0.1, 0.2, 0.5, 4.0).icdf(0.5)
            ```
        """
        u = jnp.asarray(q, jnp.result_type(q, self.mu, float))
        interior = beta_icdf(*self._shapes, beta.interior_rank(u, self.alpha, self._at_one))
        return beta.place_masses(u, self.alpha, self._at_one, interior)

    @property
    def mean(self) -> Array:
        return self._at_one + self._between * self.mu

    @property
    def variance(self) -> Array:
        within = self.mu * (1 - self.mu) / (1 + self.phi)
        return (
            self.alpha * self.mean**2
            + self._at_one * (1 - self.mean) ** 2
            + self._between * (within + (self.mu - self.mean) ** 2)
        )


@dataclass(frozen=True)
class ZOIB(beta.InflatedBetaFamily):
    """A bounded score with mass at its ends, as four regressions.

    Args:
        formula: A column name, or a whole formula such as "y ~ a * m + age".
        bounds: The least and greatest possible score, which are never guessed from the data.
        inflation: Which bounds can hold mass: "both", "zero" (the lower), "one" or "none".
        alpha: Own formula, such as "~ 1", for the chance of the lower bound.
        gamma: The same for the chance of the upper bound, among rows not at the lower.
        mu: The same for the mean between the bounds.
        phi: The same for the precision between the bounds.
        shrink: Narrow the prior of the slopes of alpha and gamma where few rows reach the bound.
    """

    bounds: tuple[float, float] = (0.0, 1.0)
    _: KW_ONLY
    inflation: Literal["both", "zero", "one", "none"] = "both"
    alpha: str | None = None
    gamma: str | None = None
    mu: str | None = None
    phi: str | None = None
    shrink: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        set_bounds(self, self.bounds)
        one_of("inflation", self.inflation, beta.INFLATED_ENDS)
        one_of("shrink", self.shrink, (False, True))
        for name, atom in (("alpha", 0.0), ("gamma", 1.0)):
            if getattr(self, name) is not None and atom not in self.atoms:
                raise refusal(
                    "{stated} has no parameter {name}. Drop its formula, or use {both}.",
                    stated=Change(inflation=self.inflation),
                    name=name,
                    both=Change(inflation="both"),
                )

    @property
    def atoms(self) -> tuple[float, ...]:
        return beta.INFLATED_ENDS[self.inflation]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        ends = (
            Parameter("alpha", "log-odds of the lower bound", self.alpha, role="mass"),
            Parameter("gamma", "log-odds of the upper bound", self.gamma, role="mass"),
        )
        return (
            *(ends[int(atom)] for atom in self.atoms),
            Parameter("mu", "logit of the mean between the bounds", self.mu, role="location"),
            Parameter("phi", "log precision between the bounds", self.phi, role="spread"),
        )

    def _end_masses(self, eta: Predictors) -> tuple[Array, Array]:
        alpha, gamma = (
            jax.nn.sigmoid(eta[name]) if name in eta else jnp.zeros_like(eta["mu"])
            for name in ("alpha", "gamma")
        )
        return alpha, (1 - alpha) * gamma

    def _log_prob(self, eta: Predictors, y: Array) -> Array:
        """Works from the log-odds, since far-out ones round to probabilities of exactly 0 or 1."""
        inside = (y > 0) & (y < 1)
        safe = jnp.where(inside, y, 0.5)
        statistics = jnp.stack([jnp.log(safe), jnp.log1p(-safe)])
        total = jnp.where(inside, beta.beta_log_likelihood((eta["mu"], eta["phi"]), statistics), 0)
        for name, at_risk, event in (("alpha", True, y == 0), ("gamma", y > 0, y == 1)):
            log_odds = eta.get(name, -jnp.inf)
            signed = jnp.where(event, log_odds, -log_odds)
            total += jnp.where(at_risk, jax.nn.log_sigmoid(signed), 0)
        return total

    def _parts(self, y: np.ndarray) -> list[LikelihoodPart]:
        ends = (
            logistic_part("alpha", y >= 0, y == 0, self.shrink),
            logistic_part("gamma", y > 0, y == 1, self.shrink),
        )
        inside = (y > 0) & (y < 1)
        statistics = beta.beta_statistics(y)
        between = LikelihoodPart(("mu", "phi"), beta.beta_log_likelihood, inside, statistics)
        return [*(ends[int(atom)] for atom in self.atoms), between]

    def validate(self, y: np.ndarray, column: str) -> None:
        super().validate(y, column)
        for end, bound in enumerate(self.bounds):
            if end not in self.atoms and (count := np.count_nonzero(y == end)):
                raise refusal(
                    "{column!r} equals its bound {bound:g} in {count} rows, which {stated} rules "
                    "out. Use {both}.",
                    column=column,
                    bound=bound,
                    count=count,
                    stated=Change(inflation=self.inflation),
                    both=Change(inflation="both"),
                )
