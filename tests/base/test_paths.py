"""Paths that cannot be used, and writes that are interrupted or refused."""

import itertools
import os
import signal
import sys

import pytest
import worlds

import zoib_jax as zj
from zoib_jax._base.files import write_atomically, write_together

OLD = {"a": b"old", "b": b"old", "stale": b"old", "notes": b"mine"}
NEW = {"a": b"new", "b": b"new", "c": b"new", "notes": b"mine"}


def contents(folder):
    return {file.name: file.is_file() and file.read_bytes() for file in folder.iterdir()}


def overwrite(folder, monkeypatch, call, number, fault):
    """Replace OLD by NEW, with a fault at one call of the system. Says whether that call came."""
    folder.mkdir()
    for name, content in OLD.items():
        (folder / name).write_bytes(content)
    real, count = getattr(os, call), itertools.count()

    def faulty(*arguments, **options):
        if next(count) == number:
            fault()
        return real(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(os, call, faulty)
        try:
            write_together(folder, dict.fromkeys("abc", b"new"), remove=["stale", "absent"])
        except (KeyboardInterrupt, PermissionError):
            return True
    return False


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def held_open():
    raise PermissionError(13, "Access is denied")


@pytest.mark.parametrize(
    ("call", "fault", "expected"),
    [
        ("mkdir", ctrl_c, OLD),
        ("fsync", ctrl_c, OLD),
        ("replace", ctrl_c, NEW),
        ("unlink", ctrl_c, NEW),
        ("fsync", held_open, OLD),
        ("replace", held_open, OLD),
    ],
)
def test_a_fault_at_any_step_leaves_one_whole_set_of_files(
    tmp_path, monkeypatch, call, fault, expected
):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in itertools.count():
        folder = tmp_path / str(number)
        stopped = overwrite(folder, monkeypatch, call, number, fault)
        assert contents(folder) == (expected if stopped else NEW)
        if not stopped:
            break
    assert number > 1
    assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler


def test_a_process_that_is_killed_never_leaves_old_files_beside_new_ones(tmp_path, monkeypatch):
    for number in range(6):
        folder, seen = tmp_path / str(number), set()

        def look(folder=folder, seen=seen):
            seen.update(contents(folder).values())

        overwrite(folder, monkeypatch, "replace", number, look)
        assert b"mine" in seen
        assert not {b"old", b"new"} <= seen


@pytest.mark.skipif(sys.platform == "win32", reason="which has no such modes")
def test_a_private_file_stays_private(tmp_path):
    (tmp_path / "a").touch(0o600)
    write_atomically(tmp_path / "a", b"rows")
    write_together(tmp_path, {"a": b"more rows"})
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600
    assert contents(tmp_path) == {"a": b"more rows"}


@pytest.fixture(scope="module")
def world():
    return worlds.scenario()


@pytest.mark.parametrize("name", ["file", "file/inside", "n" * 300 + "/inside", "a\0b"])
def test_unusable_paths_get_clear_errors(tmp_path, world, name):
    (tmp_path / "file").touch()
    path = f"{tmp_path}/{name}"
    for action in (
        lambda: zj.simulation_study(world, replicates=2, directory=path),
        lambda: zj.power_curve(world, [100], replicates=2, directory=path),
        lambda: worlds.known(world).save(f"{path}/fit.zoib"),
        lambda: zj.load(f"{path}/fit.zoib"),
        lambda: zj.read_table(f"{path}/data.csv"),
    ):
        with pytest.raises(zj.InputError, match="Cannot (read|write)|There is no file"):
            action()


def test_a_damaged_file_of_a_study_is_named(tmp_path, world):
    (tmp_path / "study.json").write_text("{")
    with pytest.raises(zj.InputError, match="study.json' is damaged"):
        zj.simulation_study(world, replicates=2, directory=tmp_path)
