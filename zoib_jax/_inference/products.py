"""Matrix products that keep every digit, on the device where the work was placed."""

import jax.numpy as jnp
from jax import Array
from jax.lax import Precision

from zoib_jax._base.placement import on_cpu


def product(left: Array, right: Array) -> Array:
    """`jnp.dot`, at the full precision of its type.

    A GPU would round the operands to 10 bits, which ruins energy conservation. A CPU never does,
    and JAX 0.12.2 takes `HIGHEST` there as an order to add term by term, ten times as slowly.
    """
    return jnp.dot(left, right, precision=Precision.DEFAULT if on_cpu() else Precision.HIGHEST)


def total(values: Array, weights: Array | None = None) -> Array:
    """A weighted sum. XLA's CPU code vectorises a matrix times a vector, but not a plain sum."""
    weights = jnp.ones_like(values) if weights is None else weights
    return product(jnp.stack([weights, weights]), values)[0]
