"""What a family offers the sampler and the kernels. No other module touches its hooks."""

# ruff: noqa: SLF001

from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._families.base import Advice, Family, LikelihoodPart, Predictors

_MOST_SUMMED = 100


def unit_support(family: Family) -> tuple[float, float]:
    """The family's limits on the unit scale."""
    return family._support


def in_steps(family: Family) -> bool:
    """Whether the family's values are counts: whole steps from its lower limit."""
    return family._counts


def formula_argument(family: Family, parameter: str) -> str | None:
    """The family's argument that takes a parameter's own formula, if it has one."""
    return family._argument(parameter)


@dataclass(frozen=True)
class Law:
    """A family without names or units, so that like models share compiled programs."""

    family: Family
    takes_any_shapes = False  # if so, linear predictors need not be broadcast to one shape

    @classmethod
    def of(cls, family: Family) -> Self:
        return cls(family._anonymous())

    @property
    def support(self) -> tuple[float, float]:
        return self.family._support

    @property
    def discrete(self) -> bool:
        """Whether the atoms hold all of the mass."""
        return self.family._discrete

    @property
    def advice(self) -> Advice:
        return self.family._advice

    def moments(self, eta: Any) -> tuple[np.ndarray, np.ndarray]:
        return self.family._moments(eta)

    @property
    def has_mean(self) -> bool:
        return self.family._has_mean

    @property
    def long_tailed(self) -> bool:
        """Whether its values are amounts, which can span many powers of ten."""
        return self.family._long_tailed

    @property
    def atoms(self) -> tuple[float, ...]:
        return self.family.atoms

    @property
    def step(self) -> float | None:
        """For counts, the distance between them."""
        return 1 / self.family._steps if self.family._counts else None

    @property
    def summable(self) -> bool:
        """Whether it has few enough values for an expectation to be a sum over them."""
        return self.discrete or (self.support[1] == 1 and (self.step or 0) >= 1 / _MOST_SUMMED)

    def sum_rule(self, eta: Predictors) -> tuple[Array, Array]:
        """All of those values, and their masses[value, ...]."""
        if self.discrete:
            return jnp.array(self.atoms), jnp.stack(jnp.broadcast_arrays(*self.masses(eta)))
        values = jnp.asarray(np.linspace(0, 1, round(self.family._steps) + 1))
        return values, self.family._all_masses(eta)

    def observed(self, y: Any) -> Any:
        """Unit-scale values as the family's distribution takes them."""
        return self.family._observed(y)

    def mean(self, eta: Predictors) -> Array:
        return self.family.mean(eta) / self.family._steps

    def masses(self, eta: Predictors) -> list[Array]:
        return self.family.masses(eta)

    def summary(self, eta: Predictors, target: str, point: Any = None) -> Array:
        """The "mean", or the chance of the "floor" or the "ceiling", or else of a `point`."""
        if point is not None:
            return self.family._summary_at(eta, point)
        if target == "mean":
            return self.mean(eta)
        return self.masses(eta)[0 if target == "floor" else -1]

    def log_density(self, eta: Predictors, y: Array) -> Array:
        return jnp.asarray(self.family.distribution(eta).log_prob(self.observed(y)))

    def icdf_cost(self, y: np.ndarray) -> float:
        """The time that `icdf` takes for a value like these, in look-ups of the beta table."""
        return self.family._icdf_cost(y)

    def table(self) -> Any:
        """Arrays that speed up `icdf`, or None."""
        return self.family._icdf_table()

    def icdf(self, eta: Predictors, u: Array, table: Any = None, complete: bool = True) -> Array:
        """The inverse CDF. Unless `complete`, what the table does not hold comes back as NaN."""
        values = self.family._tabulated_icdf(eta, u, table, complete)
        steps = self.family._steps
        return values if steps == 1 else jnp.where(values == steps, 1, values / steps)

    def quadrature(self, eta: Predictors, size: int) -> tuple[Array, Array]:
        """Points[node, ...] and weights[node, ...] for expectations over the continuous part."""
        return self.family._quadrature(eta, size)

    def coarser_rule(self, size: int) -> np.ndarray | None:
        """The matrix, if any, that turns those weights into a coarser rule's on the same points."""
        return self.family._coarser_rule(size)

    def parts(self, y: np.ndarray) -> list[LikelihoodPart]:
        """The independent parts of the likelihood of these values."""
        return self.family._parts(y)

    def fixed_intercepts(self, y: np.ndarray) -> dict[str, float]:
        """What to add to intercepts so that no mass lies where none of these values does.

        A parameter that is in none of the blocks consists of its offset alone.
        """
        return self.family._fixed_intercepts(y)
