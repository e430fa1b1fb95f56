"""What our compiled code asks of JAX and of XLA."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from zoib_jax._base.placement import with_float64


@contextlib.contextmanager
def usual_rules() -> Iterator[None]:
    """JAX's default promotion rules and no NaN trap, in this thread and for our own code alone.

    Kernels broadcast and mix types on purpose, and a NaN marks a value that a table lacks.
    They also need a device that has float64.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        with_float64(),
    ):
        yield


def widest() -> Any:
    """float64 in our own programs; within a user's, whatever JAX is set to allow."""
    return jax.numpy.result_type(float)


def computed_once(values: jax.Array) -> jax.Array:
    """`values`, stored for their users instead of being worked out again inside each of them.

    XLA repeats any chain of cheap operations, even all of Threefry, but never a division. This
    one is by a 1 that the compiler cannot see. JAX 0.10 ignores an `optimization_barrier` here.
    """
    return values / jax.numpy.where(jax.numpy.isnan(values), values, 1)
