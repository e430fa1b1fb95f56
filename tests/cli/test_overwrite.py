"""--overwrite replaces one analysis by another, and touches nothing else."""

import json
import os

import pytest

import zoib_jax as zj
from zoib_jax._cli import folder as output

RECORD = {"version": "0.1.0", "seed": 0, "diagnostics": {}}


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes an analysis that is just its files, by name."""
    monkeypatch.setattr(output, "_files", dict)
    monkeypatch.setattr(output, "as_json", lambda _: RECORD)
    return lambda files: output.write(tmp_path, True, files)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_earlier_results_go_and_other_files_stay(tmp_path, write):
    write({"fit.zoib": b"old", "four_way.csv": b"old"})
    (tmp_path / "notes.txt").write_bytes(b"mine")
    write({"fit.zoib": b"new"})
    files = contents(tmp_path)
    assert json.loads(files.pop("results.json"))["files"] == ["fit.zoib", "results.json"]
    assert files == {"fit.zoib": b"new", "notes.txt": b"mine"}


@pytest.mark.parametrize("has_analysis", [False, True])
def test_a_user_s_file_with_the_name_of_a_result_is_kept(tmp_path, write, has_analysis):
    if has_analysis:
        write({"fit.zoib": b"old"})
    (tmp_path / "tests.csv").write_bytes(b"my test scores")
    before = contents(tmp_path)
    with pytest.raises(zj.InputError, match="'tests.csv', named like a result"):
        write({"fit.zoib": b"new", "tests.csv": b"new"})
    assert contents(tmp_path) == before


def test_results_without_a_list_of_their_files_are_replaced(tmp_path, write):
    (tmp_path / "results.json").write_text(json.dumps(RECORD))
    (tmp_path / "four_way.csv").touch()
    write({"fit.zoib": b"new"})
    assert set(contents(tmp_path)) == {"fit.zoib", "results.json"}


def test_a_file_that_excel_holds_open_is_named(tmp_path, write, monkeypatch):
    def unless_open(source, target, replace=os.replace):
        if tmp_path / "effects.csv" in (source, target):
            raise PermissionError(13, "Access is denied", str(source))
        replace(source, target)

    write(dict.fromkeys(["fit.zoib", "effects.csv", "report.html"], b"old"))
    before = contents(tmp_path)
    monkeypatch.setattr(os, "replace", unless_open)
    with pytest.raises(zj.InputError, match="effects.csv.*open in another program, close it"):
        write(dict.fromkeys(["fit.zoib", "effects.csv", "report.html"], b"new"))
    assert contents(tmp_path) == before
