import os
import subprocess
import sys

import pytest

MODEL = (
    "--treatment a --mediator m --outcome y --mediator-family gaussian --outcome-family gaussian"
    " --terms main"
)


@pytest.mark.slow
@pytest.mark.exhaustive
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
    entry = max(folder.rglob("*.zoib-program"), key=lambda file: file.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    again = run()
    assert entry.stat().st_size > 100
    assert (again.stdout, again.stderr) == (first.stdout, first.stderr)
    # The new entry came from JAX's own cache, which shares the folder.
    assert run().stdout == first.stdout
