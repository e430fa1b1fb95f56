"""The parts of NumPyro's NUTS that run without its `MCMC`. They are in a private module of it."""

# ruff: noqa: SLF001

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer import hmc_util

IntegratorState = hmc_util.IntegratorState  # (position, momentum, potential, gradient)
build_tree = hmc_util.build_tree
_, update_step_size = hmc_util.dual_averaging()

SHALLOW = 2  # doublings, which take three steps
_DIVERGENCE = 1000.0  # a rise in energy, as in `build_tree`


def build_shallow_tree(
    leapfrog: Callable[..., Any],
    kinetic: Callable[[Array, Array], Array],
    start: Any,
    inverse_mass: Array,
    step: Array,
    key: Array,
    max_tree_depth: tuple[Array, int],
) -> Any:
    """What `build_tree` gives if the tree is at most `SHALLOW` deep, but without any loop.

    An accelerator asks its host in every iteration of a loop whether to go on. Here all three
    steps are taken, and any that NUTS would have left out are discarded.
    """
    z, momentum, potential, gradient = start
    energy = potential + kinetic(inverse_mass, momentum)

    def leaf_beyond(tree: Any, right: Array) -> Any:
        end = hmc_util._get_leaf(tree, right)
        return hmc_util._build_basetree(
            leapfrog, kinetic, *end, inverse_mass, step, right, energy, _DIVERGENCE
        )

    def two_leaves_beyond(tree: Any, right: Array, key: Array) -> Any:
        first = leaf_beyond(tree, right)
        second = leaf_beyond(first, right)
        choice = jax.random.split(jax.random.split(key)[0])[1]
        both = hmc_util._combine_tree(first, second, inverse_mass, right, choice, False)
        turning = hmc_util._is_turning(inverse_mass, first.r_right, second.r_right, both.r_sum)
        return _where(first.diverging, first, both._replace(turning=turning))

    end = (z, momentum, gradient)
    tree = hmc_util.TreeInfo(
        *end, *end, z, potential, gradient, energy, 0, 0.0, momentum, False, False, 0.0, 0
    )
    for depth in range(SHALLOW):
        key, direction, doubling = jax.random.split(key, 3)
        right = jax.random.bernoulli(direction)
        within, choice = jax.random.split(doubling)
        new = two_leaves_beyond(tree, right, within) if depth else leaf_beyond(tree, right)
        doubled = hmc_util._combine_tree(tree, new, inverse_mass, right, choice, True)
        has_ended = (depth >= max_tree_depth[0]) | tree.turning | tree.diverging
        tree = _where(has_ended, tree, doubled)
    return tree


def _where(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)
