"""Arithmetic on arrays[node, row], in forms that XLA's CPU backend runs three times as fast.

It vectorises a matrix product but no sum, and repeats whatever is not stored.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import rsqrt

from zoib_jax._base.compile import computed_once
from zoib_jax._inference.products import product

_FLATTEST, _FURTHEST = 0.2, 5.0  # the least curvature and the longest move, in the probes' units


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


def log_normal(nodes: Sequence[Array]) -> Any:
    """The standard normal density of nodes[axis, node, row], up to a constant."""
    return -sum(values**2 for values in nodes) / 2


def following(
    points: Array, log_weights: Array, probes: Array, heights: Array
) -> tuple[Array, Array]:
    """The nodes and log weights of a rule, centred and scaled on a parabola along each axis.

    `probes`[axis, probe, row] are a centre, one step up each of some axes, and one step down each.
    `heights`[probe, row] are the logarithms of the integrand there.
    """
    axes, count = points.shape[:2]
    centre, heights = probes[:, :1], stored(heights)
    nodes = centre
    for axis in range(axes):
        up, down = heights[1 + axis], heights[1 + axes + axis]
        curvature = jnp.maximum(2 * heights[0] - up - down, _FLATTEST)
        shift = jnp.clip((up - down) / (2 * curvature), -_FURTHEST, _FURTHEST)
        steps = to_nodes(shift, count) + to_nodes(rsqrt(curvature), count) * points[axis]
        nodes = nodes + (probes[:, 1 + axis, None] - centre) * steps
        log_weights = log_weights - to_nodes(jnp.log(curvature) / 2, count)
    nodes = stored(nodes)
    return nodes, log_weights + log_normal(jnp.unstack(nodes))
