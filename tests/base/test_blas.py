import contextlib

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from zoib_jax._base.blas import blas_threads_for


def threads():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}


def test_the_limit_ends_with_the_last_small_job_in_any_order():
    import scipy.linalg  # noqa: F401  # it has a BLAS of its own

    with threadpool_limits(2, user_api="blas"):
        if not (before := threads()):
            pytest.skip("This BLAS has no threads to limit.")
        with blas_threads_for(10**6):
            assert threads() == before
        first, second = contextlib.ExitStack(), contextlib.ExitStack()
        first.enter_context(blas_threads_for(100))
        second.enter_context(blas_threads_for(100))
        first.close()
        assert threads() == {1}
        second.close()
        assert threads() == before
