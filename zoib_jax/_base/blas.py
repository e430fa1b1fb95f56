"""Keep BLAS to one thread while it has only small matrices.

Its threads go on spinning after each product, on the cores that the compiled programs need.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_SMALL = 20_000  # values in a table

_lock = threading.Lock()
_limit = contextlib.ExitStack()
_users: set[object] = set()
_controller = functools.cache(ThreadpoolController)  # finding the libraries is slow


@contextlib.contextmanager
def blas_threads_for(values: int) -> Iterator[None]:
    """The limit is the whole process's, so the last body to end lifts it."""
    user = object()
    try:
        with _lock:
            if values <= _SMALL:
                if not _users:
                    _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
                _users.add(user)
        yield
    finally:
        with _lock:
            _users.discard(user)
            if not _users:
                _limit.close()
