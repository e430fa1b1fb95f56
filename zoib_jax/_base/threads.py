"""How independent jobs share the cores."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from zoib_jax._base.compile import usual_rules
from zoib_jax._base.cores import cores
from zoib_jax._base.forking import refuse_fork

Item = TypeVar("Item")
Result = TypeVar("Result")

_WAKE_SECONDS = 0.1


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
