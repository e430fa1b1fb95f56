"""JAX's threads do not survive a fork, and the child would wait for them for ever."""

import os
from concurrent.futures import Executor

from zoib_jax._base.errors import InputError

_started_in: list[int] = []  # the process that first ran a program
_REMEDY = "Start workers with mp_context=multiprocessing.get_context('spawn')."


def refuse_fork() -> None:
    if not _started_in:
        _started_in.append(os.getpid())
    if _started_in[0] != os.getpid():
        raise InputError(f"This process was forked from one that had used JAX. {_REMEDY}")


def refuse_forking(executor: Executor | None) -> None:
    context = getattr(executor, "_mp_context", None)  # a process pool tells in no other way
    if context is not None and context.get_start_method() == "fork":
        raise InputError(f"The executor forks its workers, which makes JAX hang. {_REMEDY}")
