"""One trajectory of multinomial NUTS (Hoffman and Gelman, 2014; Betancourt, 2017).

It is the algorithm of NumPyro's `build_tree`, which a test holds it to, in a form that compiles in
a fraction of the time: one loop over the steps, whose random numbers are an argument.

The start is point 0, and steps are numbered from 1. Steps 2ᵈ to 2ᵈ⁺¹ − 1 are the doubling of depth
d. The subtrees that end at step n are those of 2ᵏ points for each 2ᵏ that divides n + 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.arrays import entry, with_entry

MAX_TREE_DEPTH = 8
SHALLOW = 2  # doublings, which take three steps
UNIFORMS = 2**MAX_TREE_DEPTH + MAX_TREE_DEPTH  # one for each step, and then one for each doubling
_DIVERGENCE = 1000.0  # a rise in energy
_GREATEST_FALL = 60.0  # in energy, that still adds weight; float32 can hold the sum of such weights
_ENDS = MAX_TREE_DEPTH  # the slot of the backward end, which that of the forward end follows

Leapfrog = Callable[[Array, Array, Array, Array], tuple[Array, Array, Array, Array]]
"""(forward?, position, momentum, gradient) -> those three after a step, and the potential."""


class Tree(NamedTuple):
    """A trajectory. A point that it may move to is its position, gradient, potential and energy."""

    # [slot, (position, momentum, gradient, distance), :]. A step that starts subtrees of up to 2ᵏ
    # points is kept in slot k. The distance is the integral of the momentum, for finding U-turns.
    points: Array
    steps: Array
    chosen: Array  # among the doublings that are complete
    weight: Array  # of those
    candidate: Array  # within the current doubling
    new_weight: Array  # of that doubling
    acceptance: Array  # the sum over the steps
    diverging: Array
    turning: Array


def _energy(potential: Array, momentum: Array) -> Array:
    return potential + jnp.sum(momentum**2) / 2


def _trailing_zeros(number: Array) -> Array:
    return jax.lax.population_count(~number & (number - 1))


def _loop(goes_on: Callable[[Any], Array], body: Any, state: Any, unrolled: int | None) -> Any:
    """A while loop or, if it is `unrolled`, so many turns, of which the needless are discarded."""
    if unrolled is None:
        return jax.lax.while_loop(goes_on, body, state)
    for _ in range(unrolled):
        wanted = goes_on(state)
        state = jax.tree.map(lambda x, y, w=wanted: jnp.where(w, x, y), body(state), state)
    return state


def build_tree(
    leapfrog: Leapfrog,
    start: tuple[Array, Array, Array, Array],
    uniforms: Array,
    most_steps: Array,
    shallow: bool = False,
) -> Tree:
    """Double a trajectory from (position, momentum, gradient, potential) until it turns.

    A `shallow` tree has no loop, and at most three steps. An accelerator would otherwise ask its
    host, in every turn of a loop, whether to go on.
    """
    z, momentum, gradient, potential = start
    first_energy = _energy(potential, momentum)

    def turns(points: Array, point: Array, n: Array, forward: Array) -> tuple[Array, Array]:
        """The size of the last subtree tested of those that end at step n, and whether it turns."""

        def goes_on(state: tuple[Array, Array]) -> Array:
            size, turning = state
            return ((n + 1) & (2 * size - 1) == 0) & ~turning

        def test(state: tuple[Array, Array]) -> tuple[Array, Array]:
            size = 2 * state[0]
            first = n + 1 - size
            other = entry(points, jnp.where(first, _trailing_zeros(first), _ENDS + ~forward))
            span = jnp.where(forward, 1, -1) * (point[3] - other[3])
            return size, jnp.minimum(jnp.sum(span * point[1]), jnp.sum(span * other[1])) <= 0

        return _loop(goes_on, test, (np.int32(1), np.False_), SHALLOW if shallow else None)

    def extend(tree: Tree) -> Tree:
        n = tree.steps + 1
        depth = 31 - jax.lax.clz(n)
        forward = entry(uniforms, 2**MAX_TREE_DEPTH + depth) < 0.5
        end = entry(tree.points, _ENDS + forward.astype(n.dtype))
        z, momentum, gradient, potential = leapfrog(forward, end[0], end[1], end[2])
        distance = end[3] + jnp.where(forward, 0.5, -0.5) * (end[1] + momentum)
        point = jnp.stack([z, momentum, gradient, distance])
        points = with_entry(tree.points, _ENDS + forward.astype(n.dtype), point)
        points = with_entry(points, _trailing_zeros(n), point)

        energy = _energy(potential, momentum)
        diverging = ~(energy - first_energy <= _DIVERGENCE)  # a NaN diverges too
        fall = jnp.minimum(first_energy - energy, _GREATEST_FALL)
        weight = jnp.where(diverging, 0, jnp.exp(fall))
        new_weight = jnp.where(n & (n - 1), tree.new_weight, 0) + weight
        here = jnp.concatenate([z, gradient, jnp.stack([potential, energy])])
        candidate = jnp.where(entry(uniforms, n) * new_weight <= weight, here, tree.candidate)

        # A doubling counts once it is complete, unless it diverged or turned within itself.
        size, turning = turns(points, point, n, forward)
        counts = (size == n + 1) & ~diverging
        # Its first step was the only candidate then, so that step's uniform is still unused.
        moves = counts & (entry(uniforms, 1 << depth) * tree.weight < new_weight)
        return Tree(
            points,
            n,
            jnp.where(moves, candidate, tree.chosen),
            tree.weight + jnp.where(counts, new_weight, 0),
            candidate,
            new_weight,
            tree.acceptance + jnp.minimum(weight, 1),
            diverging,
            turning,
        )

    def goes_on(tree: Tree) -> Array:
        return (tree.steps < most_steps) & ~tree.diverging & ~tree.turning

    point = jnp.stack([z, momentum, gradient, jnp.zeros_like(z)])
    here = jnp.concatenate([z, gradient, jnp.stack([potential, first_energy])])
    zero, one = np.array([0, 1], z.dtype)
    points = jnp.broadcast_to(point, (_ENDS + 2, *point.shape))
    seedling: Any = (points, np.int32(0), here, one, here, zero, zero, np.False_, np.False_)
    return _loop(goes_on, extend, Tree(*seedling), 2**SHALLOW - 1 if shallow else None)
