"""What a family offers the sampler and the kernels. No other module touches its hooks."""

# ruff: noqa: SLF001

from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._families.base import Block, Family, Predictors


def unit_support(family: Family) -> tuple[float, float]:
    """The family's limits on the unit scale."""
    return family._support


@dataclass(frozen=True)
class Law:
    """A family without names or units, so that like models share compiled programs."""

    family: Family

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
    def atoms(self) -> tuple[float, ...]:
        return self.family.atoms

    def mean(self, eta: Predictors) -> Array:
        return self.family.mean(eta)

    def masses(self, eta: Predictors) -> list[Array]:
        return self.family.masses(eta)

    def log_density(self, eta: Predictors, y: Array) -> Array:
        return jnp.asarray(self.family.distribution(eta).log_prob(y))

    def table(self) -> Any:
        """Arrays that speed up `icdf`, or None."""
        return self.family._icdf_table()

    def icdf(self, eta: Predictors, u: Array, table: Any = None, complete: bool = True) -> Array:
        """The inverse CDF. Unless `complete`, what the table does not hold comes back as NaN."""
        return self.family._tabulated_icdf(eta, u, table, complete)

    def quadrature(self, eta: Predictors, size: int) -> tuple[Array, Array]:
        """Points[node, ...] and weights[node, ...] for expectations over the continuous part."""
        return self.family._quadrature(eta, size)

    def blocks(self, y: np.ndarray) -> list[Block]:
        """The independent parts of the likelihood of these values."""
        return self.family._blocks(y)

    def offsets(self, y: np.ndarray) -> dict[str, float]:
        """What to add to intercepts so that no mass lies where none of these values does.

        A parameter that is in none of the blocks consists of its offset alone.
        """
        return self.family._offsets(y)
