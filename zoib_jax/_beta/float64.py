"""Elementwise float64 arithmetic inside a user's float32 program.

`jax.enable_x64` alone does not suffice under the user's own `jit`: JAX lowers the incomplete beta
later, outside that context, and then mixes types. A primitive can enter it while being lowered.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from zoib_jax._base.compile import usual_rules

Elementwise = Callable[..., Array]

_primitive = Primitive("zoib_jax_in_float64")


def in_float64(function: Elementwise, *arrays: Any) -> Array:
    """Apply `function` in float64, and return the result in the arguments' type."""
    dtype = jnp.result_type(*arrays, float)
    alike = jnp.broadcast_arrays(*(jnp.asarray(array, dtype) for array in arrays))
    return _primitive.bind(*alike, function=function)


@functools.partial(jax.jit, static_argnames="function")
def _widened(*arrays: Array, function: Elementwise) -> Array:
    return function(*(array.astype(jnp.float64) for array in arrays)).astype(arrays[0].dtype)


def _run(*arrays: Array, function: Elementwise) -> Array:
    with jax.enable_x64(True), usual_rules():
        return _widened(*arrays, function=function)


def _lower(context: Any, *values: Any, function: Elementwise) -> Any:
    with jax.enable_x64(True), usual_rules():
        return mlir.lower_fun(_widened, multiple_results=False)(context, *values, function=function)


@usual_rules()
def _batch(arrays: Sequence[Array], axes: Sequence[int | None], function: Elementwise) -> Any:
    leading = (
        x if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arrays, axes, strict=True)
    )
    return in_float64(function, *leading), 0


_primitive.def_impl(_run)
_primitive.def_abstract_eval(lambda first, *_, function: first.update(weak_type=False))
mlir.register_lowering(_primitive, _lower)
batching.primitive_batchers[_primitive] = _batch
