"""Work is placed by its size. The CPU stands in for an accelerator, and takes its code paths."""

import collections
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
import worlds

import zoib_jax as zj
from zoib_jax._base import placement
from zoib_jax._base.compile import usual_rules
from zoib_jax._base.programs.program import Program
from zoib_jax._inference import sampler

NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}


@pytest.fixture
def places(monkeypatch):
    """The names of the programs that ran on the "host" and on the "card"."""
    by_place, call = collections.defaultdict(set), Program.__call__

    def watched(program, *arguments):
        with usual_rules():
            by_place["host" if placement.on_cpu() else "card"].add(program._function.__name__)
        return call(program, *arguments)

    monkeypatch.setattr(placement, "platform", lambda: "gpu")
    monkeypatch.setattr(Program, "__call__", watched)
    return by_place


@pytest.fixture(scope="module")
def on_the_cpu():
    data = worlds.rows().assign(m=np.random.default_rng(1).normal(size=worlds.ROWS))
    data["y"] = data.m + np.random.default_rng(2).normal(size=worlds.ROWS)
    fit = worlds.fit(data, **NORMAL)
    return data, fit.coefficients(), fit.effects()


@pytest.mark.slow
def test_a_small_analysis_samples_on_the_host_and_gives_the_cpu_s_results(on_the_cpu, places):
    data, coefficients, effects = on_the_cpu
    fit = worlds.fit(data, **NORMAL)
    assert not places["card"]
    assert fit.coefficients().draws.equals(coefficients.draws)
    np.testing.assert_allclose(fit.effects().draws, effects.draws, atol=1e-5)
    assert places["card"] == {"over_chunks"}


@pytest.mark.slow
def test_large_blocks_go_to_the_cards_in_lockstep(on_the_cpu, places, monkeypatch):
    data, coefficients, _ = on_the_cpu
    monkeypatch.setattr(sampler, "LEAST_TO_SAMPLE", 4 * worlds.ROWS * 5)  # the outcome's alone
    monkeypatch.setattr(sampler, "devices", lambda local: jax.devices()[:1] * 2)
    ours, theirs = (x.summary() for x in (worlds.fit(data, **NORMAL).coefficients(), coefficients))
    assert places["card"] == {"advance_together", "advance_shallowly"}
    assert "advance" in places["host"]
    errors = np.hypot(ours["mcse_total"], theirs["mcse_total"])
    np.testing.assert_array_less(np.abs(ours["estimate"] - theirs["estimate"]), 4 * errors)
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.08)


@pytest.mark.slow
def test_a_bootstrap_on_a_card_gives_the_cpu_s_estimates(on_the_cpu, request):
    def estimates():
        return worlds.fit(on_the_cpu[0], **NORMAL, inference="bootstrap", draws=1500).coefficients()

    expected = estimates()
    places = request.getfixturevalue("places")
    np.testing.assert_allclose(estimates().draws, expected.draws, atol=1e-4)
    assert places["card"] == {"fit_resamples"}


def test_the_rule_goes_by_size_unless_the_user_has_chosen(places, monkeypatch):
    for work, on_host in ((9, True), (10, False)):
        with placement.by_size(work, 10):
            assert placement.on_cpu() == on_host
    monkeypatch.setattr(placement, "_chosen", lambda: "gpu")
    with placement.by_size(9, 10):
        assert jax.config.jax_default_device is None


def test_a_device_without_float64_is_passed_over_with_a_note(on_the_cpu, places, monkeypatch):
    monkeypatch.setattr(placement, "platform", lambda: "metal")
    fit = worlds.fit(on_the_cpu[0], **NORMAL)
    assert fit.effects().draws.equals(on_the_cpu[2].draws)
    assert not places["card"]
    assert "has no float64, so the analysis runs on its CPU" in fit.diagnostics().notes[0]


@pytest.mark.slow
def test_a_worker_can_still_keep_jax_from_taking_a_card_s_memory(tmp_path):
    """That setting is read when JAX first uses a device, which loading a job must not do."""
    (tmp_path / "job").write_bytes(pickle.dumps(worlds.scenario()))
    script = (
        "import pickle, sys, jax, zoib_jax._simulation.replication\n"
        "pickle.load(open(sys.argv[1], 'rb'))\n"
        "jax.config.update('jax_num_cpu_devices', 2)\n"  # this fails once a device is in use
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "job"], check=True)
