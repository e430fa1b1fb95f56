import os
import subprocess
import sys

import pytest

MODEL = (
    "--treatment a --mediator m --outcome y --mediator-family gaussian --outcome-family gaussian"
    " --terms main"
)


@pytest.mark.slow
def test_no_cache_holds_and_a_damaged_entry_is_replaced(data, tmp_path):
    data.to_csv(tmp_path / "d.csv", index=False)
    folder = tmp_path / "cache"

    def run(*more):
        command = [
            sys.executable,
            "-m",
            "zoib_jax",
            "run",
            str(tmp_path / "d.csv"),
            *MODEL.split(),
            *more,
        ]
        settings = {"JAX_COMPILATION_CACHE_DIR": str(folder), "PYTHONIOENCODING": "cp1252"}
        return subprocess.run(command, env=os.environ | settings, capture_output=True, check=True)

    first = run("--no-cache")
    assert not list(folder.glob("*"))
    run()
    entry = max(folder.glob("*-cache"), key=lambda file: file.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    again = run()
    assert entry.stat().st_size > 100
    assert (again.stdout, again.stderr) == (first.stdout, first.stderr)


@pytest.mark.slow
def test_the_user_s_cache_keeps_to_its_limit(tmp_path):
    code = f"""
import pathlib, jax, platformdirs
from zoib_jax._cli import cache
platformdirs.user_cache_path = lambda _: pathlib.Path({str(tmp_path)!r})
cache.MOST_BYTES = 10_000
cache.configure(True)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
for size in range(1, 12):
    jax.jit(lambda x: x + 1)(jax.numpy.arange(size))
"""
    settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    subprocess.run([sys.executable, "-W", "error", "-c", code], env=settings, check=True)
    assert 5_000 < sum(file.stat().st_size for file in tmp_path.rglob("*-cache")) <= 10_000
