"""A user's function as a mechanism, and the NumPyro distributions that it returns as a law."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from zoib_jax._base.random import standard_key
from zoib_jax._families.foreign import (
    icdf_of,
    icdf_table,
    mean_of,
    table_parameters,
    tabulated_icdf,
)
from zoib_jax._gformula.mechanisms import Inputs, State, Theta
from zoib_jax._gformula.worlds import Step


@contextlib.contextmanager
def as_the_user_would(dtype: Any) -> Iterator[None]:
    """The user's own width of floats, and products at full precision on every device.

    Kernels switch float64 on. That would change what a fixed key draws, and the types that the
    branches of `lax.cond` or the carry of `lax.scan` must share.
    """
    with jax.enable_x64(dtype == np.float64), jax.default_matmul_precision("highest"):
        yield


class Calls(NamedTuple):
    """A function that is yet to be called for the nodes of a step."""

    function: "Function"
    theta: Theta
    x: Any
    parents: tuple[Array, ...]  # [case, row]
    step: Step

    def apply(self, action: Callable[..., Any], dtype: Any, *more: Array) -> Any:
        """action(distribution, *more[case, row]) as arrays[*step.shape, row].

        Both arms run as one array, unless the function needs a plain 0 or 1 for its arm. That is
        several times slower, since XLA does not vectorise what it fuses with a concatenation.
        """
        rows, cases = len(jax.tree.leaves(self.x)[0]), len(self.step.streams)
        given = jax.tree.map(lambda x: jnp.broadcast_to(x, (cases, rows)), (self.parents, more))

        def in_arm(arm: Any) -> Any:
            def one(parents: Any, rest: Any) -> Any:
                result = action(self.function.function(self.theta, arm, *parents, self.x), *rest)
                return jax.tree.map(lambda x: jnp.broadcast_to(x, (rows,)).astype(dtype), result)

            return jax.vmap(one, axis_size=cases)(*given)

        with as_the_user_would(dtype):
            if self.function.takes_traced_arm:
                both = jax.vmap(in_arm)(jnp.arange(2, dtype=jnp.int32))
            else:
                both = jax.tree.map(lambda *x: jnp.stack(x), in_arm(0), in_arm(1))
        return jax.tree.map(lambda x: x.reshape(*self.step.shape, rows), both)


@dataclass(frozen=True)
class DistributionLaw:
    """Means and inverse CDFs of a function's distributions, with the interface of `Law`."""

    support: tuple[float, float]
    step: float | None
    has_mean: bool
    inverse: str | None  # "table", "icdf", or None if it can only be sampled
    dtype: Any
    finite_mean: bool = True  # False if not even simulation could find one
    discrete = summable = False

    @property
    def atoms(self) -> tuple[float, ...]:
        return tuple(filter(np.isfinite, self.support))

    def icdf_cost(self, y: Any) -> float:
        return 1.0

    def table(self) -> Any:
        return icdf_table() if self.inverse == "table" else None

    def mean(self, calls: Calls) -> Array:
        return calls.apply(mean_of, self.dtype)

    def summary(self, calls: Calls, target: str, point: None) -> Array:
        return self.mean(calls)

    def icdf(self, calls: Calls, u: Array, table: Any = None, complete: bool = True) -> Array:
        if self.inverse == "table":
            parameters = calls.apply(table_parameters, self.dtype)
            return tabulated_icdf(parameters, u.astype(self.dtype), table, complete)
        if self.inverse == "icdf":
            # Formulas such as Φ⁻¹((1 + u) / 2) round the most extreme ranks to 1.
            margin = 8 * np.finfo(self.dtype).eps
            u = jnp.clip(u.astype(self.dtype), margin, 1 - margin)
            return calls.apply(icdf_of, self.dtype, u)

        def sample(distribution: Distribution, u: Array) -> Array:
            # Nodes that would share their ranks share a key, made of those ranks.
            bits = jax.lax.bitcast_convert_type(u[:4], jnp.uint32)
            key = standard_key(bits[:2] ^ (bits[2:] << np.uint32(9)))
            shape = () if distribution.batch_shape == u.shape else u.shape
            return jnp.reshape(distribution.sample(key, shape), u.shape)

        return calls.apply(sample, self.dtype, u)


@dataclass(frozen=True, eq=False)  # a function may have changed since it was last compiled
class Function:
    """Inputs are the covariates[tile, row, ...], and θ is the user's draw."""

    function: Callable[..., Distribution]
    law: DistributionLaw
    takes_traced_arm: bool
    prepares = False

    def prepare(self, inputs: Inputs, theta: Theta, tile: Array | int) -> Any:
        return theta, jax.tree.map(lambda x: x[tile], inputs)

    def in_groups(self, state: State, effects: Any) -> Any:
        return state

    def resampled(self, state: State, rows: Array) -> Any:
        return state[0], jax.tree.map(lambda x: x[rows], state[1])

    def parameters(
        self, inputs: Inputs, state: State, step: Step, parents: Mapping[int, Array]
    ) -> Calls:
        return Calls(self, state[0], state[1], tuple(parents.values()), step)
