"""The continuation-ratio model. It serves to impute labels, and to model dropout."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._families.base import LikelihoodPart, Parameter, Predictors
from zoib_jax._families.categorical.base import DiscreteFamily
from zoib_jax._families.logistic import logistic_part


@dataclass(frozen=True)
class Sequential(DiscreteFamily):
    """The levels 0, 1, 2 and so on, with a logistic regression for going beyond each.

    Args:
        steps: Each regression's own formula, if they differ.
    """

    _: KW_ONLY
    levels: Sequence[Any] | None = None
    steps: tuple[str, ...] = ()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        formulas = self.steps or (None,) * (len(self.atoms) - 1)
        return tuple(
            Parameter(f"beyond_{k}", f"log-odds of going beyond level {k}", text, role="location")
            for k, text in enumerate(formulas)
        )

    def _anonymous(self) -> Self:
        bare = super()._anonymous()
        vars(bare)["steps"] = ()
        return bare

    def _parts(self, y: np.ndarray) -> list[LikelihoodPart]:
        level = np.rint(y * len(self.parameters))
        return [
            logistic_part(p.name, level >= k, level > k, shrink=True)
            for k, p in enumerate(self.parameters)
        ]

    def _beyond(self, eta: Predictors) -> Array:
        """[level, ...]: the chance of any higher one."""
        steps = jnp.broadcast_arrays(*(eta[p.name] for p in self.parameters))
        return jnp.cumprod(jax.nn.sigmoid(jnp.stack(steps)), axis=0)

    def masses(self, eta: Predictors) -> list[Array]:
        beyond = self._beyond(eta)
        return [1 - beyond[0], *(beyond[:-1] - beyond[1:]), beyond[-1]]

    def icdf(self, eta: Predictors, u: Array) -> Array:
        passed = [1 - u < chance for chance in self._beyond(eta)]
        return jnp.mean(jnp.stack(passed).astype(u.dtype), axis=0)

    def _log_prob(self, eta: Predictors, y: Array) -> Array:
        level = jnp.rint(y * len(self.parameters))
        total = jnp.zeros_like(level)
        for k, p in enumerate(self.parameters):
            signed = jnp.where(level > k, eta[p.name], -eta[p.name])
            total += jnp.where(level >= k, jax.nn.log_sigmoid(signed), 0)
        return total
