"""Sums by group and look-ups by row, using gathers alone.

XLA cannot make a scatter part of one native function on a CPU, and on a GPU its order of addition
varies from run to run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.compile import computed_once
from zoib_jax._inference.products import product

_MOST_TERMS = 8  # of a partial sum
_MOST_PADDING = 1.25  # for whole groups in one stage


class Membership(NamedTuple):
    codes: Any  # each row's group
    stages: tuple[Any, ...]  # [term, sum]: what each partial sum adds; past the end means nothing


def membership(codes: np.ndarray, count: int) -> Membership:
    """Groups of unequal sizes are summed in stages, so that padding stays in proportion."""
    stages = []
    owners = codes
    while True:
        sizes = np.bincount(owners, minlength=count)
        largest = int(sizes.max())
        is_balanced = largest <= _MOST_PADDING * sizes.mean()
        width = largest if is_balanced else min(largest, _MOST_TERMS)
        sums = np.maximum(-(-sizes // width), 1)
        order = np.argsort(owners, kind="stable")
        rank = np.arange(len(owners)) - (sizes.cumsum() - sizes)[owners[order]]
        stages.append(np.full((width, sums.sum()), len(owners), np.int32))
        stages[-1][rank % width, (sums.cumsum() - sums)[owners[order]] + rank // width] = order
        if sums.max() == 1:
            return Membership(codes.astype(np.int32), tuple(stages))
        owners = np.repeat(np.arange(count), sums)


def _take(values: Array, places: Array) -> Array:
    return jnp.asarray(values).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.custom_vjp
def by_row(members: Membership, values: Array) -> Array:
    """Each row's entry of values[group]."""
    return _take(values, members.codes)


@jax.custom_vjp
def by_group(members: Membership, values: Array) -> Array:
    """Each group's sum of values[row]."""
    for stage in members.stages:
        terms = _take(computed_once(jnp.pad(values, (0, 1))), stage)
        values = product(jnp.ones(len(stage), values.dtype), terms)
    return values


# Each is the other's transpose.
by_row.defvjp(lambda m, x: (by_row(m, x), m), lambda m, x: (None, by_group(m, x)))
by_group.defvjp(lambda m, x: (by_group(m, x), m), lambda m, x: (None, by_row(m, x)))
