import gc
import os
import tempfile

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    gc.set_threshold(100_000)  # tracing makes many objects that last, and little garbage
    # Workers and subprocesses inherit this, so each program is compiled once for the whole run.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="zoib-jax-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    # Workers that write one entry together can leave it torn; JAX then just compiles again.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data():
    import worlds

    return worlds.standard_data()


@pytest.fixture(scope="session")
def fit(data):
    import worlds

    return worlds.fit(data)
