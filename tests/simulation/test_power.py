"""Power curves, and studies of other estimands."""

import functools

import numpy as np
import pandas as pd
import pytest
import worlds
from scipy import stats

import zoib_jax as zj

QUICK = {"chains": 1, "draws": 300, "warmup": 50}
SLOPES = {("mediator", "mu", "a"): 0.5, ("outcome", "mu", "m"): 0.5, ("outcome", "mu", "a"): 0.15}
NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y"), "covariates": []}


@pytest.mark.slow
@pytest.mark.exhaustive
def test_power_matches_the_closed_form_of_a_normal_model_and_resumes(tmp_path, monkeypatch):
    world, options = (
        worlds.scenario(SLOPES, **NORMAL),
        {"fit_options": QUICK, "directory": tmp_path},
    )
    curve = zj.power_curve(world, [240, 80], 100, **options)
    table = curve.summary(0.999).xs("tau", level="effect")
    n = table.index.to_numpy()
    expected = stats.nct.sf(stats.t.ppf(0.975, n - 2), n - 2, 0.4 / np.sqrt(1.25 * 4 / n))
    assert ((table["lower"] < expected) & (expected < table["upper"])).all()
    assert len(curve.plot().axes) == 5
    assert "| 80 | Total |" in curve.to_markdown()
    monkeypatch.setattr("zoib_jax._simulation.replication._run_replicate", None)
    assert zj.power_curve(world, [80, 240], 100, **options).summary().equals(curve.summary())


@pytest.mark.slow
def test_a_study_of_paths():
    slopes = {
        ("m", "mu", "a"): 1.0,
        ("w", "mu", "m"): 0.5,
        ("w", "mu", "a"): 0.2,
        ("outcome", "mu", "w"): 2.0,
    }
    world = worlds.scenario(slopes, **NORMAL | {"mediator": [zj.Gaussian("m"), zj.Gaussian("w")]})
    table = zj.simulation_study(
        world, 240, 12, estimand="path_effects", fit_options=QUICK
    ).summary()
    assert table["truth"].to_dict() == pytest.approx(
        {"direct": 0, "via_m": 1, "via_w": 0.4, "tau": 1.4}, abs=1e-5
    )
    np.testing.assert_array_less(table["bias"].abs(), 4.5 * table["bias_se"])


def test_a_power_table_counts_rows_and_groups(monkeypatch):
    @functools.wraps(zj.fit)
    def refuse(*_, **__):
        raise zj.InputError("no fit is needed here")

    monkeypatch.setattr("zoib_jax._simulation.replication.fit", refuse)
    frame = worlds.rows().assign(person=np.arange(600) // 20)
    world = worlds.scenario(SLOPES, frame, **NORMAL, groups="person")
    curve, said = worlds.caught(lambda: zj.power_curve(world, [40, 800], 2))
    assert curve.summary()["groups of person"].xs("tau", level="effect").to_dict() == {
        40: 2,
        800: 40,
    }
    assert "Groups of person" in curve.to_markdown()
    assert "n counts rows" in curve.to_markdown()
    assert said.count("make only") == said.count("40 rows make only 2 groups of 'person'") == 1


def test_a_scenario_refuses_stacked_imputations():
    stacked = pd.concat([worlds.rows().assign(Imputation_=k) for k in (1, 2)])
    with pytest.raises(zj.InputError, match="stack 2 imputed data sets.*Scenario.from_fit"):
        worlds.scenario(frame=stacked)
