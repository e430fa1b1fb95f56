import os
import subprocess
import sys

import pytest

from zoib_jax._cli import cache

MODEL = (
    "--treatment a --mediator m --outcome y --mediator-family gaussian --outcome-family gaussian"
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


def test_the_cache_keeps_its_latest_entries_up_to_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    for age, name in enumerate(["c-cache", "a-cache", "b-cache", "other"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    cache.prune(tmp_path)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a-cache", "c-cache", "other"]
