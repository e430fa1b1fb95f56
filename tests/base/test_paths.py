"""Paths that cannot be used, and writers that are killed."""

import subprocess
import sys

import pytest
import worlds

import zoib_jax as zj
from zoib_jax._base.files import write_atomically

STALLED = """
import os, sys
from zoib_jax._base.files import write_atomically
os.fsync = lambda _: (print("written", flush=True), sys.stdin.read())
write_atomically(sys.argv[1], b"rows")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="which goes by a draft's age")
def test_a_killed_writer_s_draft_is_visible_and_goes_with_the_next_write(tmp_path):
    command = [sys.executable, "-c", STALLED, tmp_path / "fit.zoib"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        (draft,) = tmp_path.iterdir()
        write_atomically(tmp_path / "other", b"text")
        assert draft.read_bytes() == b"rows"  # its writer still lives
        writer.kill()
    assert not draft.name.startswith(".")
    (tmp_path / ".draft-abcd1234").mkdir()
    for name in (".draft-abcd1234/fit.zoib", f".{'0' * 32}.part", "mine.part"):
        (tmp_path / name).write_text("rows")
    write_atomically(tmp_path / "other", b"text")
    assert {file.name for file in tmp_path.iterdir()} == {"other", "mine.part"}


@pytest.mark.parametrize("name", ["file", "file/inside", "n" * 300 + "/inside", "a\0b"])
def test_unusable_paths_get_clear_errors(tmp_path, name):
    (tmp_path / "file").touch()
    world, path = worlds.scenario(), f"{tmp_path}/{name}"
    for action in (
        lambda: zj.simulation_study(world, replicates=2, directory=path),
        lambda: zj.power_curve(world, [100], replicates=2, directory=path),
        lambda: worlds.known(world).save(f"{path}/fit.zoib"),
        lambda: zj.load(f"{path}/fit.zoib"),
        lambda: zj.read_table(f"{path}/data.csv"),
    ):
        with pytest.raises(zj.InputError, match="Cannot (read|write)|There is no file"):
            action()


def test_a_damaged_file_of_a_study_is_named(tmp_path):
    (tmp_path / "study.json").write_text("{")
    with pytest.raises(zj.InputError, match="study.json' is damaged"):
        zj.simulation_study(worlds.scenario(), replicates=2, directory=tmp_path)
