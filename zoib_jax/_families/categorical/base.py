"""What families with a few levels share."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from zoib_jax._base.errors import InputError
from zoib_jax._base.wording import plain
from zoib_jax._families.base import DensityFamily, Predictors


class DiscreteFamily(DensityFamily):
    """A subclass is a dataclass with the field `levels`."""

    levels: Sequence[Any] | None

    _discrete = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.levels is None:
            return
        listed = hasattr(self.levels, "__iter__") and not isinstance(self.levels, str | set)
        levels = tuple(map(plain, self.levels)) if listed else ()
        if len(levels) < 2 or len(set(levels)) < len(levels):
            raise InputError(
                f"The levels of {self.formula!r} must be two or more distinct values in order, not "
                f"{self.levels!r}."
            )
        object.__setattr__(self, "levels", levels)

    @property
    def scores(self) -> tuple[float, ...]:
        """The levels' numeric values: their own if they are ascending numbers, else their ranks."""
        if self.levels is None:
            raise InputError(f"The levels of {self.formula!r} are not known yet: give levels=.")
        levels = list(self.levels)
        if all(isinstance(level, Real) for level in levels) and levels == sorted(levels):
            return tuple(map(float, levels))
        return tuple(float(rank + (len(levels) > 2)) for rank in range(len(levels)))

    @property
    def limits(self) -> tuple[float, float]:
        return self.scores[0], self.scores[-1]

    @property
    def atoms(self) -> tuple[float, ...]:
        lower, upper = self.limits
        return tuple((score - lower) / (upper - lower) for score in self.scores)

    def _anonymous(self) -> Self:
        bare = super()._anonymous()
        vars(bare)["levels"] = self.atoms
        return bare

    def _atom_at(self, u: Array, cdf: Iterable[Array]) -> Array:
        """The inverse CDF, from the CDF at each level but the last."""
        value = jnp.zeros_like(u)
        for atom, below in zip(self.atoms[1:], cdf, strict=True):
            value = jnp.where(u > below, atom, value)
        return value

    def mean(self, eta: Predictors) -> Array:
        pairs = zip(self.atoms, self.masses(eta), strict=True)
        return jnp.asarray(sum(atom * mass for atom, mass in pairs))
