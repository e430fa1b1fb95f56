"""The library in other people's processes: copies, settings, signals, forks and limits."""

import _thread
import copy
import io
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import joblib
import numpy as np
import pandas as pd
import pytest
import worlds
from matplotlib import font_manager

import zoib_jax as zj
from zoib_jax._base import cores
from zoib_jax._base.programs.options import PLAIN_SWITCH
from zoib_jax._base.programs.program import Program
from zoib_jax._base.threads import in_background, in_threads
from zoib_jax._engine import base as engine
from zoib_jax._gformula import driver, tiles
from zoib_jax._plots import fonts


@pytest.fixture(scope="module")
def originals(data):
    """A fit with a spline, a result of it, and all kinds of result."""
    with worlds.unwarned():
        fit = worlds.fit(
            data, outcome="y ~ a + m + cr(x, df=3)", draws=25, mediator=zj.Gaussian("m")
        )
    high, low = fit.effects(at={"x": 1}), fit.effects(at={"x": 0})
    return (
        fit,
        low,
        [high, fit.check(5), fit.diagnostics(), fit.coefficients(), fit.robust_effects()],
    )


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
@pytest.mark.slow
def test_copies_give_the_same_results(originals, duplicate):
    fit, low, results = originals
    high = results[0]
    for _ in range(5):
        pd.testing.assert_frame_equal(duplicate(fit).effects(at={"x": 1}).draws, high.draws)
    assert [repr(duplicate(result)) for result in results] == list(map(repr, results))
    pd.testing.assert_frame_equal((duplicate(high) - low).draws, (high - low).draws)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
@pytest.mark.exhaustive
def test_fits_and_results_travel_through_joblib_and_dask(fit):
    from distributed import Client

    here = fit.effects(at={"x": 1})
    remote = joblib.Parallel(2)([joblib.delayed(zj.Fit.effects)(fit, at={"x": 1})])
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with Client(n_workers=1, threads_per_worker=1, **local) as client:
        remote.append(client.submit(zj.Fit.effects, client.scatter(fit), at={"x": 1}).result())
    for result in remote:
        assert (result - here).draws.abs().max(axis=None) < 1e-9


def python(code, *, wait=True, **environment):
    paths = os.pathsep.join([os.path.dirname(worlds.__file__), *sys.path])
    process = subprocess.Popen(
        [sys.executable, "-c", "import jax, worlds, numpy as np, zoib_jax as zj\n" + code],
        env=os.environ | environment | {"PYTHONPATH": paths},
        stdout=subprocess.PIPE,
        text=True,
    )
    if not wait:
        return process
    with process:
        return process.communicate(timeout=400)[0]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_strict_jax_settings_another_device_and_plain_xla(fit):
    code = """
from numpyro.distributions import Normal
from zoib_jax._base.programs.program import Program
used, call = set(), Program.__call__
def watched(program, *arguments):
    result = call(program, *arguments)
    used.update(device.id for leaf in jax.tree.leaves(result) for device in leaf.devices())
    assert not any(kind[1] for kind, _ in program.variants)  # whether it is tuned
    return result
Program.__call__ = watched
with jax.default_device(jax.devices()[1]):
    data = worlds.standard_data()
    fit = worlds.fit(data)
    total = fit.effects().summary().loc["tau", "estimate"]
    fit.sensitivity(prior=Normal(0, 1)), fit.check(5), zj.simulate(fit)
    normal = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y"), "inference": "bootstrap"}
    with worlds.unwarned():
        worlds.fit(data, **normal, draws=10).quantile_effects(0.5, 2)
    law = zj.ZeroOneInflatedBeta(0.1, 0.1, np.float32([0.4, 0.5]), 2.0)
    law.log_prob(law.icdf(np.float32([[0.05], [0.5]]))), law.sample(jax.random.key(0), (3,))
print(*used, total)
"""
    settings = {
        "NUMPY_RANK_PROMOTION": "raise",
        "NUMPY_DTYPE_PROMOTION": "strict",
        "DEBUG_NANS": "1",
        "NUM_CPU_DEVICES": "2",
    }
    device, total = python(
        code, **{f"JAX_{k}": v for k, v in settings.items()}, **{PLAIN_SWITCH: "1"}
    ).split()
    row = fit.effects().summary().loc["tau"]
    assert device == "1"
    assert float(total) == pytest.approx(row["estimate"], abs=6 * row["mcse_total"])


def test_the_switch_turns_off_the_tuned_options(monkeypatch):
    program = Program(lambda factor, x: factor * x, one_kernel=True)
    monkeypatch.setenv(PLAIN_SWITCH, "1")
    monkeypatch.setattr("zoib_jax._base.programs.program.as_one_kernel", None)
    assert float(program(2, np.float32(3))) == 6


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "max 100000"}, np.inf),
        ({"cpu.max": "150000 100000"}, 1.5),
        ({"pod/cpu.max": "100000 100000", "pod/job/cpu.max": "400000 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 0.5),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
    ],
)
def test_a_container_s_quota(tmp_path, monkeypatch, files, expected):
    paths = {"proc/self/cgroup": "0::/pod/job"} | {
        f"sys/fs/cgroup/{k}": v for k, v in files.items()
    }
    for name, text in paths.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cores.quota(tmp_path) == expected
    monkeypatch.setattr(cores, "quota", lambda: 0.5)
    assert cores.cores() == 1


@pytest.mark.parametrize(
    "ask", [lambda f: f.effects(7), lambda f: f.quantile_effects([0.3, 0.6], 21)]
)
@pytest.mark.slow
def test_results_do_not_depend_on_how_long_work_is_cut(ask, monkeypatch):
    fit = worlds.known(worlds.scenario(frame=worlds.rows(4200)))
    whole = ask(fit)
    for size in (6_000, 40_000):
        monkeypatch.setattr(tiles, "_CPU_PIECE", size)
        pd.testing.assert_frame_equal(ask(fit).summary(), whole.summary(), atol=1e-9)


@pytest.mark.slow
def test_ctrl_c_ends_the_workers_of_a_long_job():
    """The job would take hours, so the limit below is no measure of speed."""
    code = """
fit = worlds.known(worlds.scenario(frame=worlds.rows(20_000)))
fit.effects(2)
import signal; signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
print(flush=True)
try: fit.effects(1_000_000)
except KeyboardInterrupt: pass
"""
    with python(code, wait=False) as process:
        try:
            process.stdout.readline()
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
        finally:
            process.kill()


def on_a_thread(job):
    in_threads(job, [None], 2)


def beside_nothing(job):
    with in_background(job, None):
        pass


@pytest.mark.parametrize("run", [on_a_thread, beside_nothing])
def test_ctrl_c_on_windows_is_heard_before_the_job_ends(run):
    """Like Ctrl-C on Windows, `interrupt_main` does not wake a thread that waits for a lock."""
    heard, ended = threading.Event(), threading.Event()

    def job(_):
        time.sleep(0.2)  # until the main thread waits
        _thread.interrupt_main()
        heard.wait(30)
        ended.set()

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
    try:
        with pytest.raises(KeyboardInterrupt):
            run(job)
        assert not ended.is_set()
    finally:
        heard.set()
        signal.signal(signal.SIGINT, handler)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
def test_forking_is_refused(fit, data, monkeypatch):
    pool = ProcessPoolExecutor(mp_context=multiprocessing.get_context("fork"))
    with pool, pytest.raises(zj.InputError, match="forks.*spawn"):
        zj.simulation_study(fit, executor=pool)
    monkeypatch.setattr("zoib_jax._base.forking._started_in", [-1])
    with pytest.raises(zj.InputError, match="was forked.*spawn"):
        worlds.fit(data)


@pytest.mark.parametrize(
    "term",
    [
        "C(np.round(x, 3))",
        "bs(x, 5000)",
        "poly(x, 5000)",
        "poly(x, degree=10**4)",
        "bs(x, 80):bs(x + a, df=80)",
        "np.exp(cr(x, 5000))",
        "I(x.round(3).astype('str'))",
    ],
)
def test_limits_come_before_the_memory_is_taken(term, monkeypatch):
    data = worlds.standard_data(3000)
    monkeypatch.setattr(
        "zoib_jax._formulas.design.Design._materialise", lambda *_: pytest.fail("built")
    )
    with pytest.raises(zj.InputError, match="Too many design columns"):
        worlds.study(data, mediator=f"m ~ a + x + {term}")


def test_a_constant_that_never_ends_is_refused(data):
    with pytest.raises(zj.InputError, match="cannot be honoured"):
        worlds.study(data, outcome="y ~ a + m + I(x * 9**9**9)")


@pytest.mark.slow
def test_chunks_count_the_quantiles(monkeypatch):
    """The memory assumed for a draw covers what XLA plans to use."""

    def measure(kernel, model, pieces, draws, arguments, budget, *_):
        with jax.enable_x64(True):
            lowered = jax.jit(driver.over_chunk, static_argnums=0).lower(
                (kernel, model), pieces[0], draws, arguments
            )
        memory = lowered.compile().memory_analysis()
        assert (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 16 < budget.bytes
        raise StopIteration

    monkeypatch.setattr(engine, "map_draws", measure)
    with pytest.raises(StopIteration):
        worlds.known(worlds.scenario()).quantile_effects(np.linspace(0.001, 0.999, 999))


@pytest.mark.slow
def test_results_print_under_cp1252(fit, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", stream)
    dosed = worlds.pinned(
        worlds.study(
            fit.data.assign(a=fit.data.index / 600).rename(columns={"y": "得点"}),
            outcome="得点",
            control=0,
            treated=0.5,
        )
    )
    print(
        fit,
        fit.sensitivity(K=2, lambdas=np.linspace(0, 0.1, 41)),
        dosed,
        dosed.check(2),
        zj.Scenario.from_fit(fit),
        flush=True,
    )
    printed = stream.buffer.getvalue().decode("cp1252")
    assert all(text in printed for text in ("a <= 0.4992", "\\u5f97", "a -> m -> y"))


def test_letters_that_the_default_font_lacks_come_from_another(data):
    """Matplotlib warns of each letter that it cannot draw. Its own STIX fonts have this kana."""
    fit = worlds.pinned(worlds.study(data.rename(columns={"y": "の"}), outcome="の"))
    assert fonts._lacking(font_manager.findfont("DejaVu Sans"), frozenset("の"))
    fit.plot("observed").savefig(io.BytesIO(), dpi=20)
