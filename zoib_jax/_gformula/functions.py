"""A user's function as a mechanism, and the NumPyro distributions that it returns as a law."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from zoib_jax._base.random import as_key
from zoib_jax._beta import table as beta_table
from zoib_jax._families.beta import inflated_icdf
from zoib_jax._families.foreign import beta_parameters, unwrapped
from zoib_jax._gformula.worlds import Step


class Calls(NamedTuple):
    """A function that is yet to be called for the nodes of a step."""

    function: Callable[..., Distribution]
    theta: Any
    x: Any
    parents: tuple[Array, ...]  # [case, row]
    step: Step

    def apply(self, action: Callable[..., Any], *more: Array) -> Any:
        """action(distribution, *more[case, row]) as arrays[*step.shape, row].

        The arm is a plain 0 or 1, so that the function may branch on it or index by it.
        """
        rows, cases = len(jax.tree.leaves(self.x)[0]), len(self.step.streams)

        def one(arm: int, parents: Any, more: Any) -> Any:
            found = action(self.function(self.theta, arm, *parents, self.x), *more)
            return jax.tree.map(lambda value: jnp.broadcast_to(value, (rows,)), found)

        given = jax.tree.map(lambda x: jnp.broadcast_to(x, (cases, rows)), (self.parents, more))
        arms = [
            jax.vmap(lambda own, arm=arm: one(arm, *own), axis_size=cases)(given) for arm in (0, 1)
        ]
        return jax.tree.map(lambda *x: jnp.stack(x).reshape(*self.step.shape, rows), *arms)


@dataclass(frozen=True)
class DistributionLaw:
    """What `Law` is for a family."""

    support: tuple[float, float]
    step: float | None
    has_mean: bool
    inverse: str | None  # "beta" for the table, "own", or None if it can only be sampled
    dtype: Any
    discrete = summable = False

    @property
    def atoms(self) -> tuple[float, ...]:
        return tuple(filter(np.isfinite, self.support))

    def table(self) -> Any:
        return beta_table.table() if self.inverse == "beta" else None

    def mean(self, calls: Calls) -> Array:
        return calls.apply(lambda d: d.mean).astype(self.dtype)

    def icdf(self, calls: Calls, u: Array, table: Any = None, complete: bool = True) -> Array:
        if self.inverse == "beta":
            parameters = (x.astype(self.dtype) for x in calls.apply(beta_parameters))
            return inflated_icdf(*parameters, u.astype(self.dtype), table, complete)  # type: ignore[call-arg, arg-type]
        if self.inverse == "own":
            return calls.apply(lambda d, u: unwrapped(d).icdf(u), u.astype(self.dtype)).astype(
                self.dtype
            )

        def sample(distribution: Distribution, u: Array) -> Array:
            # Nodes that would share their ranks share a key, made of those ranks.
            bits = jax.lax.bitcast_convert_type(u[:4], jnp.uint32)
            key = as_key(bits[:2] ^ (bits[2:] << np.uint32(9)))
            batch = distribution.batch_shape
            return jnp.reshape(
                distribution.sample(key, () if batch == u.shape else u.shape), u.shape
            )

        return calls.apply(sample, u).astype(self.dtype)


@dataclass(frozen=True, eq=False)  # a function may have changed since it was last compiled
class Function:
    """Inputs are the covariates[tile, row, ...], and θ is the user's draw."""

    function: Callable[..., Distribution]
    law: DistributionLaw

    def prepare(self, inputs: Any, theta: Any, tile: Array) -> Any:
        return theta, jax.tree.map(lambda x: x[tile], inputs)

    def in_groups(self, state: Any, effects: Any) -> Any:
        return state

    def resampled(self, state: Any, rows: Array) -> Any:
        return state[0], jax.tree.map(lambda x: x[rows], state[1])

    def parameters(
        self, inputs: Any, state: Any, step: Step, parents: Mapping[int, Array]
    ) -> Calls:
        return Calls(self.function, state[0], state[1], tuple(parents.values()), step)
