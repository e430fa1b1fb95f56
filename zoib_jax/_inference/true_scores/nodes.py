"""Arithmetic on arrays[node, row], in forms that XLA's CPU backend runs three times as fast.

It vectorises a matrix product but no sum, and repeats whatever is not stored.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from zoib_jax._base.compile import computed_once
from zoib_jax._inference.products import product


def to_nodes(values: Array, count: int) -> Array:
    """values[row] as [node, row]."""
    return values if values.ndim > 1 else _repeated(values, count)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _repeated(values: Array, count: int) -> Array:
    return jnp.broadcast_to(computed_once(values), (count, len(values)))


_repeated.defvjp(
    lambda values, count: (_repeated(values, count), None),
    lambda count, _, cotangent: (product(jnp.ones(count, cotangent.dtype), cotangent),),
)


@jax.custom_vjp
def stored(values: Array) -> Array:
    """`computed_once`, for the gradient too."""
    return computed_once(values)


stored.defvjp(lambda values: (stored(values), None), lambda _, x: (computed_once(x),))


@jax.custom_vjp
def log_sum(log_terms: Array) -> Array:
    """The logarithm of the sum over the nodes, from those of its terms."""
    return _with_shares(log_terms)[0]


def _with_shares(log_terms: Array) -> tuple[Array, Array]:
    log_terms = computed_once(log_terms)
    greatest = functools.reduce(jnp.maximum, jnp.unstack(log_terms))
    terms = jnp.exp(log_terms - greatest)
    sums = product(jnp.ones(len(terms), terms.dtype), terms)
    return greatest + jnp.log(sums), terms / sums


log_sum.defvjp(_with_shares, lambda shares, cotangent: (shares * cotangent,))
