"""Compile a whole loop to one native function, by XLA's undocumented marks."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

_ONE_KERNEL = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # a kernel cannot call into this library
    "xla_backend_optimization_level": 1,  # unrolling would slow both compiler and code
    "xla_disable_hlo_passes": "small-while-loop-hoisting",  # would make kernels within the kernel
}


def jit_as_one_kernel(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    """Have XLA's CPU backend emit one native function, as it does for its own smallest loops.

    Otherwise its runtime dispatches every operation, which in a NUTS tree costs twice as much as
    the arithmetic. A release that does not know the marks ignores them. The jitted function
    returns the result, and a spare array that carries the marks.
    """

    def kernel(*arrays: Any) -> Any:
        # JAX 0.10 aborts if it optimises away a kernel's argument, so each reaches an output.
        heads = [x.ravel()[:1].astype("float32") for x in jax.tree.leaves(arrays)]
        return function(*arrays), jax.numpy.concatenate(heads)

    @functools.wraps(function)
    def marked(*arrays: Any) -> Any:
        result, heads = jax.jit(kernel)(*arrays)
        # The marks land on the operation that made the value, which is the call.
        return result, set_xla_metadata(heads, xla_cpu_small_call="true", inlineable="false")

    return jax.jit(marked, compiler_options=options | _ONE_KERNEL)
