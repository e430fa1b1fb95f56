"""How programs are compiled and how independent jobs share the cores."""

import contextlib
import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from zoib_jax._base.cores import cores
from zoib_jax._base.forking import refuse_fork
from zoib_jax._base.one_kernel import jit_as_one_kernel
from zoib_jax._base.operations import operations_in
from zoib_jax._base.placement import on_cpu, with_float64

Item = TypeVar("Item")
Result = TypeVar("Result")

# Options of XLA's CPU compiler: for hot loops, and for code that runs shorter than it compiles.
_WIDTH = "xla_cpu_prefer_vector_width"
_WRONG_WHEN_WIDE = {"atan", "atan2"}  # JAX 0.10 gives wrong values for these in 512-bit vectors
FAST_CODE = {_WIDTH: 512}
FAST_COMPILE = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):  # older releases have XLA's old emitters, which compile faster
    FAST_COMPILE["xla_cpu_use_fusion_emitters"] = False


PLAIN_SWITCH = "ZOIB_JAX_PLAIN_XLA"
_WAKE_SECONDS = 0.1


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


class Program:
    """A jitted function whose first argument is static, safe to call from many threads.

    Threads that meet a new shape together would each compile it; here one does and the rest wait.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        cpu_options: dict[str, Any] = FAST_CODE,
        *,
        one_kernel: bool = False,
    ) -> None:
        self._function = function
        self._cpu_options = cpu_options
        self._one_kernel = one_kernel
        self._locks: dict[Hashable, threading.Lock] = {}
        self._chosen: dict[Hashable, Callable[..., Any]] = {}

    @usual_rules()
    def __call__(self, static: Hashable, *arrays: Any) -> Any:
        refuse_fork()
        leaves, structure = jax.tree.flatten(arrays)
        tuned = on_cpu() and os.environ.get(PLAIN_SWITCH, "0") in ("", "0")
        signature = (static, tuned, structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
        if (chosen := self._chosen.get(signature)) is not None:
            return chosen(*arrays)
        with self._locks.setdefault(signature, threading.Lock()):
            if signature not in self._chosen:
                self._chosen[signature], result = self._first_call(static, arrays, tuned)
                return result
        return self._chosen[signature](*arrays)

    def _first_call(
        self, static: Hashable, arrays: tuple[Any, ...], tuned: bool
    ) -> tuple[Any, Any]:
        # JAX's cache would keep a static argument alive for good. A closure ends with this object.
        def bound(*arrays: Any) -> Any:
            return self._function(static, *arrays)

        bound.__name__ = self._function.__name__  # for JAX's logs and its cache on disk
        if tuned:
            program = self._tuned(bound, arrays)
            # Tuning only serves speed. XLA renames its options between releases, and some
            # operations cannot be part of one kernel. Any other fault is raised again below.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return program, program(*arrays)
        program = jax.jit(bound)
        return program, program(*arrays)

    def _tuned(self, bound: Callable[..., Any], arrays: tuple[Any, ...]) -> Callable[..., Any]:
        def jit(options: dict[str, Any]) -> Callable[..., Any]:
            if self._one_kernel:
                return jit_as_one_kernel(bound, options)
            return jax.jit(bound, compiler_options=options)

        options = self._cpu_options
        jitted = jit(options)
        if _WIDTH in options and _WRONG_WHEN_WIDE & operations_in(jitted, *arrays):
            jitted = jit({name: value for name, value in options.items() if name != _WIDTH})
        return (lambda *given: jitted(*given)[0]) if self._one_kernel else jitted


def as_they_end(futures: Iterable[Future[Result]]) -> Iterator[Future[Result]]:
    """Like `as_completed`, but it wakes now and then: on Windows, Ctrl-C cannot end a wait."""
    pending = set(futures)
    while pending:
        done, pending = wait(pending, _WAKE_SECONDS, FIRST_COMPLETED)
        yield from done


def _ended(future: Future[Result]) -> Future[Result]:
    return next(as_they_end([future]))


def in_threads(
    job: Callable[[Item], Result], items: Iterable[Item], workers: int | None = None
) -> list[Result]:
    """`map` on threads. XLA releases the GIL while it works."""
    if workers == 1:
        return list(map(as_here(job), items))
    pool = ThreadPoolExecutor(workers or cores())
    try:
        run = as_here(job)
        futures = [pool.submit(run, item) for item in items]
        return [_ended(future).result() for future in futures]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def in_background(job: Callable[..., Result], *arguments: Any) -> Iterator[Future[Result]]:
    """Run a job beside the body, and then wait for it, but not after an error or Ctrl-C."""
    pool = ThreadPoolExecutor(1)
    running = pool.submit(as_here(job), *arguments)
    pool.shutdown(wait=False)
    yield running
    _ended(running)


def as_here(job: Callable[..., Result]) -> Callable[..., Result]:
    """The job with float64 and this thread's default device, since both are thread-local."""
    refuse_fork()
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(*arguments: Any) -> Result:
        with jax.enable_x64(True), jax.default_device(device), usual_rules():
            return job(*arguments)

    return run
