"""How programs are compiled and how independent jobs share the cores."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from zoib_jax._base.cores import cores
from zoib_jax._base.forking import refuse_fork
from zoib_jax._base.placement import with_float64

Item = TypeVar("Item")
Result = TypeVar("Result")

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
