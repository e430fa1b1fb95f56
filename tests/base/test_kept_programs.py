"""Programs on disk, the bound on those in memory, and the trial of an untested JAX."""

import gc
import gzip
import os
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
import worlds
from hypothesis import given
from hypothesis import strategies as st

import zoib_jax as zj
from zoib_jax._base.programs import disk, options, program
from zoib_jax._base.programs.program import Program
from zoib_jax._engine.fitted_means import _summary
from zoib_jax._families.law import Law

MEAN = (Law.of(zj.LogNormal("y")), "mean")
ETA = {"mu": np.float32([0, 1]), "sigma": np.float32([0, 0]), "alpha": np.float32([-50, -50])}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "folder", lambda: tmp_path / "programs")
    return tmp_path / "programs"


@pytest.fixture
def compilations(monkeypatch):
    """Each program that is traced adds its function's name."""
    names, compile_ = [], Program._compile

    def counted(self, *arguments):
        names.append(self._function.__name__)
        return compile_(self, *arguments)

    monkeypatch.setattr(Program, "_compile", counted)
    return names


def means(static=MEAN):
    """From a `Program` with nothing in memory, as in a new process."""
    computed = Program(_summary)(static, ETA)
    np.testing.assert_allclose(computed, np.exp([0.5, 1.5]), rtol=1e-6)


def test_a_kept_program_is_not_traced_again_and_is_private(folder, compilations):
    settings = dict(jax.config.values)
    means(), means()
    assert len(compilations) == len(list(folder.iterdir())) == 1
    assert sys.platform == "win32" or folder.stat().st_mode & 0o777 == 0o700
    assert dict(jax.config.values) == settings


def test_another_version_processor_or_setting_takes_no_entry(folder, compilations, monkeypatch):
    class Processor:
        def fingerprint(self):
            return 1

    means()
    monkeypatch.setattr(disk, "_SOFTWARE", b"another")
    means()
    monkeypatch.setattr(program, "get_topology_for_devices", lambda _: Processor())
    means()
    with jax.enable_x64(True):
        means()
    monkeypatch.setenv(options.PLAIN_SWITCH, "1")
    means()
    assert len(compilations) == len(list(folder.iterdir())) == 5


@given(st.integers(0, 10**6), st.integers(0, 255), st.booleans())
def test_a_damaged_entry_is_never_believed(tmp_path_factory, place, byte, is_cut):
    with pytest.MonkeyPatch.context() as patch:
        folder = tmp_path_factory.mktemp("damaged") / "programs"
        patch.setattr(disk, "folder", lambda: folder)
        value = list(range(300))
        disk.kept(lambda: "key", lambda: value)
        (entry,) = folder.iterdir()
        content = bytearray(entry.read_bytes())
        content[place % len(content)] = byte
        entry.write_bytes(content[: place % len(content)] if is_cut else content)
        assert disk.kept(lambda: "key", lambda: value) == value
        assert disk.kept(lambda: "key", pytest.fail) == value  # it is whole again


def test_an_entry_under_another_s_name_is_ignored(folder):
    for key in "ab":
        disk.kept(lambda key=key: key, lambda key=key: key)
    first, second = folder.iterdir()
    second.write_bytes(first.read_bytes())
    assert [disk.kept(lambda k=key: k, lambda k=key: k) for key in "ab"] == ["a", "b"]


def test_a_user_s_code_is_never_kept(folder, compilations):
    means((Law.of(Subclass("y")), "mean"))
    offset = np.float32(3)
    assert Program(lambda _, x: x + offset)(None, np.float32(1)) == 4
    assert len(compilations) == 2
    assert not list(folder.glob("*"))


class Subclass(zj.LogNormal):
    pass


@pytest.mark.skipif(sys.platform == "win32", reason="It has no such modes.")
def test_a_folder_that_others_can_reach_is_not_used(folder, compilations):
    means()
    folder.chmod(0o777)
    means()
    assert len(compilations) == 2


def test_a_folder_that_cannot_be_made_only_costs_time(tmp_path, monkeypatch, compilations):
    (tmp_path / "home").touch()
    monkeypatch.setattr(disk, "folder", lambda: tmp_path / "home" / "programs")
    means(), means()
    assert len(compilations) == 2


def test_the_folder_keeps_to_its_size_and_to_its_own_files(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 10_000)
    rng = np.random.default_rng(0)
    first = disk.kept(lambda: 0, lambda: rng.bytes(2000))
    (folder / "notes.txt").write_bytes(bytes(50_000))
    for key in range(1, 12):
        for file in folder.iterdir():  # a clock may be too coarse to order them
            os.utime(file, (0, file.stat().st_mtime - 10))
        assert disk.kept(lambda: 0, pytest.fail) == first  # one in use stays
        disk.kept(lambda key=key: key, lambda: rng.bytes(2000))
    assert 8000 < sum(file.stat().st_size for file in folder.glob("*-program")) <= 10_000
    assert (folder / "notes.txt").exists()


def test_writers_and_pruners_at_once_get_whole_values(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 300_000)

    def value(key):
        return np.random.default_rng(key).bytes(100_000)

    keys = list(range(5)) * 20
    with ThreadPoolExecutor(8) as pool:
        values = pool.map(lambda key: disk.kept(lambda: key, lambda: value(key)), keys)
    assert list(values) == list(map(value, keys))


def test_the_oldest_programs_leave_memory_with_their_models(monkeypatch, compilations):
    class Model:
        pass

    scaled = Program(lambda _, x: 2 * x)
    monkeypatch.setattr(program, "_programs", weakref.WeakSet([scaled]))
    monkeypatch.setattr(program, "MOST_IN_MEMORY", 3)
    favourite, references = Model(), []
    for _ in range(5):
        references.append(weakref.ref(model := Model()))
        assert scaled(model, np.float32(1)) == scaled(favourite, np.float32(1)) == 2
    gc.collect()
    assert [reference() is None for reference in references] == [True] * 3 + [False] * 2
    assert len(compilations) == 6


@pytest.fixture
def untested(monkeypatch, folder):
    monkeypatch.setattr(options, "TESTED_RELEASES", set())
    options._verdict.cache_clear()
    yield
    options._verdict.cache_clear()


@pytest.mark.parametrize(
    ("trial", "verdict", "is_remembered"),
    [("pass", True, True), ("import os; os.abort()", False, True), ("1 / 0", False, False)],
)
@pytest.mark.usefixtures("untested")
def test_an_untested_release_is_tried_once(monkeypatch, tmp_path, trial, verdict, is_remembered):
    monkeypatch.chdir(tmp_path)  # for any core dump
    monkeypatch.setattr(options, "_TRIAL", ("-c", trial))
    assert options.are_usable() == verdict
    means()
    options._verdict.cache_clear()
    monkeypatch.setattr(options, "_TRIAL", ("-c", "1 / 0" if verdict else "pass"))
    assert (options.are_usable() == verdict) == is_remembered


@pytest.mark.slow
@pytest.mark.usefixtures("untested")
def test_this_release_passes_the_trial():
    assert options.are_usable()


SITTING = """
import sys, warnings, numpy as np, pandas as pd, zoib_jax as zj
from zoib_jax._base.programs.program import Program
warnings.simplefilter("ignore")
if sys.argv[2] == "again":
    Program._compile = None
data = pd.read_csv(sys.argv[1])
model = {"treatment": "private_arm", "covariates": ["private_x"], "draws": 40, "warmup": 40}
outcome = zj.Survival("private_time", event="private_event", horizon=1.0)
fit = zj.fit(data, mediator=zj.Nominal("private_kind"), outcome=outcome, terms="main", **model)
print(fit.effects().draws.sum().tolist())
fit = zj.fit(data, mediator="private_score", outcome=zj.Poisson("private_count"), **model)
print(fit.effects().draws.sum().tolist())
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_the_entries_hold_no_data(tmp_path):
    rng, rows = np.random.default_rng(0), worlds.standard_data()[:200]
    columns = {
        "arm": rows.a,
        "x": rows.x,
        "score": rows.m,
        "kind": rng.choice(["private_p", "private_q", "private_r"], 200),
        "count": rng.poisson(3, 200),
        "time": rng.exponential(size=200),
        "event": rng.integers(2, size=200),
    }
    table = rows.assign(**columns)[list(columns)].add_prefix("private_")
    table.to_csv(tmp_path / "d.csv", index=False)
    settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    settings |= {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    first, again = (
        subprocess.check_output(
            [sys.executable, "-c", SITTING, tmp_path / "d.csv", x], env=settings
        )
        for x in ("first", "again")
    )
    assert again == first
    entries = [gzip.decompress(x.read_bytes()) for x in Path(tmp_path).rglob("*.zoib-program")]
    values = [table.private_x.to_numpy(kind)[:2].tobytes() for kind in ("f4", "f8")]
    assert len(entries) > 5
    assert not [secret for secret in (b"private_", *values) for x in entries if secret in x]
