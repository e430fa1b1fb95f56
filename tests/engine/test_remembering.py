"""A fit keeps its latest runs for its checks and its report, which changes no result."""

import pickle

import numpy as np
import pytest
import worlds

from zoib_jax._analysis.answering import engine_of
from zoib_jax._engine import base, remembering
from zoib_jax._engine.remembering import reusing_runs
from zoib_jax._gformula.driver import map_draws


@pytest.fixture
def fresh(fit, monkeypatch):
    monkeypatch.setattr(engine_of(fit), "_runs", {})
    return fit


@pytest.fixture
def runs(fresh, monkeypatch):
    """The kernels that have run on the fit's own draws."""
    kernels = []

    def counted(kernel, model, pieces, draws, *rest):
        if len(draws.simulation_key) == engine_of(fresh).count:
            kernels.append(kernel)
        return map_draws(kernel, model, pieces, draws, *rest)

    monkeypatch.setattr(base, "map_draws", counted)
    return kernels


def test_a_run_is_reused_only_on_request_and_serves_other_contrasts(fresh, runs):
    fresh.effects(K=4)
    runs.clear()
    with reusing_runs():
        means = fresh.potential_outcomes(K=4)
    assert not runs
    assert means.draws.equals(fresh.potential_outcomes(K=4).draws)
    assert len(runs) == 1


@pytest.mark.parametrize(
    "other",
    [
        {"K": 6},
        {"seed": 5},
        {"lambdas": [0.0, 0.02]},
        {"control": 1, "treated": 0},
        {"at": {"x": 0.5}},
        {"where": np.arange(len(worlds.standard_data())) % 2 == 0},
    ],
    ids=lambda other: next(iter(other)),
)
def test_another_question_is_not_given_a_kept_run(fresh, other):
    usual = {"scale": "linear", "lambdas": [0.0, 0.01], "K": 4}
    with worlds.unwarned():
        kept = fresh.sensitivity(**usual).draws.to_numpy()
        with reusing_runs():
            given = fresh.sensitivity(**usual | other).draws.to_numpy()
        computed = fresh.sensitivity(**usual | other).draws.to_numpy()
    assert np.array_equal(given, computed)
    assert not np.array_equal(given, kept)


def test_a_reused_run_warns_again(fresh):
    for _ in range(2):
        with reusing_runs(), pytest.warns(UserWarning, match="With K = 1"):
            fresh.effects(K=1)


@pytest.mark.parametrize(("limit", "value"), [("_MOST_RUNS", 1), ("_MOST_BYTES", 1)])
def test_runs_beyond_a_limit_are_forgotten(fresh, runs, monkeypatch, limit, value):
    monkeypatch.setattr(remembering, limit, value)
    fresh.effects(K=4)
    fresh.effects(K=6)
    runs.clear()
    with reusing_runs():
        fresh.effects(K=4)
    assert len(runs) == 1


def test_a_pickle_holds_no_runs(fresh):
    engine = engine_of(fresh)
    fresh.effects(K=4)
    size = len(pickle.dumps(engine))
    fresh.effects(K=6)
    assert len(pickle.dumps(engine)) == size


def test_to_change_a_summary_does_not_change_the_next(fresh):
    result = fresh.effects(K=4)
    first = result.summary()
    expected = first.to_dict()
    first.iloc[:] = 0.0
    first.index.name = "changed"
    assert result.summary().to_dict() == expected
    assert result.summary().index.name == "effect"
