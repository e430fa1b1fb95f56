"""How programs are compiled and how independent jobs share the cores."""

import os
import threading
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

# Options of XLA's CPU compiler: for hot loops, and for code that runs shorter than it compiles.
FAST_CODE = {"xla_cpu_prefer_vector_width": 512}
FAST_COMPILE = {"xla_backend_optimization_level": 0}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Program:
    """A jitted function whose first argument is static, safe to call from many threads.

    Threads that meet a new shape together would each compile it; here one does and the rest wait.
    """

    def __init__(
        self, function: Callable[..., Any], cpu_options: dict[str, Any] = FAST_CODE
    ) -> None:
        self._on_cpu = jax.jit(function, static_argnums=0, compiler_options=cpu_options)
        self._elsewhere = jax.jit(function, static_argnums=0)
        self._locks: dict[Hashable, threading.Lock] = {}
        self._ready: set[Hashable] = set()

    def __call__(self, static: Hashable, *arrays: Any) -> Any:
        jitted = self._on_cpu if jax.default_backend() == "cpu" else self._elsewhere
        signature = (static, *((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arrays)))
        if signature not in self._ready:
            with self._locks.setdefault(signature, threading.Lock()):
                if signature not in self._ready:
                    result = self._first_call(jitted, static, arrays)
                    self._ready.add(signature)
                    return result
        return jitted(static, *arrays)

    def _first_call(self, jitted: Any, static: Hashable, arrays: tuple[Any, ...]) -> Any:
        try:
            return jitted(static, *arrays)
        except jax.errors.JaxRuntimeError as error:
            if "compile option" not in str(error):
                raise
        # XLA renames its options between releases, and they only serve speed.
        self._on_cpu = self._elsewhere
        return self._elsewhere(static, *arrays)


def in_threads(
    job: Callable[[Item], Result], items: Iterable[Item], workers: int | None = None
) -> list[Result]:
    """`map` on threads, with float64 available. XLA releases the GIL while it works."""

    def run(item: Item) -> Result:
        with jax.enable_x64(True):  # the setting is thread-local
            return job(item)

    pool = ThreadPoolExecutor(workers or cores())
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
