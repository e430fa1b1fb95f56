"""Compile a whole loop to one native function, by XLA's undocumented marks."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

ONE_KERNEL = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # a kernel cannot call into this library
    "xla_backend_optimization_level": 1,  # unrolling would slow both compiler and code
}


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have XLA's CPU backend emit one native function, as it does for its own smallest loops.

    Otherwise its runtime dispatches every operation, which in a NUTS tree costs twice as much as
    the arithmetic. A release that does not know the marks ignores them. The new function returns
    the result and a spare array that carries the marks. It needs the options `ONE_KERNEL`.
    """

    def kernel(*arrays: Any) -> Any:
        leaves = jax.tree.leaves(arrays)
        # Older releases abort if they optimise away a kernel's argument, so each reaches an output.
        carried = leaves if jax.__version_info__ < (0, 12) else leaves[:1]
        heads = [x.ravel()[:1].astype("float32") for x in carried]
        return function(*arrays), jax.numpy.concatenate(heads)

    def marked(*arrays: Any) -> Any:
        result, heads = jax.jit(kernel)(*arrays)
        # The marks land on the operation that made the value, which is the call.
        return result, set_xla_metadata(heads, xla_cpu_small_call="true", inlineable="false")

    return marked
