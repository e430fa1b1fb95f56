"""A study's folder resumes with the same call, also if an earlier release wrote it."""

import dataclasses
import functools
import json
import pathlib
import shutil

import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Normal

import zoib_jax as zj

VERSION_1 = pathlib.Path(__file__).parent / "studies"  # never regenerated
STEPS = np.arange(240)
ROWS = pd.DataFrame({"a": STEPS % 2, "x": STEPS * 7 % 16 / 8, "g": STEPS // 6})
NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}
BLOCKS = {"early": [zj.Gaussian("m"), zj.Gaussian("w")], "late": [zj.Gaussian("v")]}
PRIORS = {("outcome", "mu", "m"): Normal(0, 0.5)}
TRUTH = pd.Series({"tau": 0.0}, name="truth")
STUDIES = {
    "plain": ({"mediator": "m", "outcome": "y"}, {}),
    "blocks": (NORMAL | {"mediator": BLOCKS}, {"K": 2, "estimand": "path_effects"}),
    "groups": (
        NORMAL | {"groups": "g", "missing": {"y": 0.1}},
        {"fit_options": {"priors": PRIORS, "outcome": zj.Ordinal("y", levels=["ä", "b"])}},
    ),
    "survival": (NORMAL | {"outcome": zj.Survival("t", event="e", horizon=2)}, {"K": 8}),
}


@functools.cache
def world(name):
    return zj.Scenario(ROWS, coefficients={}, treatment="a", covariates=["x"], **STUDIES[name][0])


def run(name, folder, **changes):
    options = STUDIES[name][1] | changes
    return zj.simulation_study(world(name), replicates=2, directory=folder, **options)


@pytest.fixture(autouse=True)
def fitted(monkeypatch):
    """The numbers of the replicates that were run. Each gives its number as its estimates."""
    numbers = []

    def replicate(job, number):
        numbers.append(number)
        values = [float(number)] * len(job.process.true_effects(job.estimand))
        summary = dict.fromkeys(["estimate", "sd", "lower", "upper"], values)
        return {"replicate": number, "flagged": False, "max_rhat": 1, "divergences": 0, **summary}

    monkeypatch.setattr("zoib_jax._simulation.replication._run_replicate", replicate)
    # A folder holds no true effects, and each world's would have to be compiled.
    monkeypatch.setattr("zoib_jax._simulation.process.Process._truth", lambda *_: TRUTH)
    return numbers


def edit(folder, change):
    description = json.loads((folder / "study.json").read_text())
    change(description)
    (folder / "study.json").write_text(json.dumps(description))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", STUDIES)
def test_only_the_same_call_resumes(tmp_path, fitted, name, version):
    run(name, tmp_path)
    if version == 1:
        shutil.copy(VERSION_1 / f"version-1-{name}.json", tmp_path / "study.json")
    (tmp_path / "1.json").unlink()
    run(name, tmp_path)
    assert fitted == [0, 1, 1]
    options = STUDIES[name][1].get("fit_options", {})
    for changes, cause in [
        ({"seed": 1}, "seed"),
        ({"K": 4}, "K"),
        ({"fit_options": options | {"draws": 50}}, "fit_options"),
        ({"fit_options": options | {"terms": "adaptive"}}, "fit_options"),
        ({"fit_options": options | {"moderators": ["x"]}}, "fit_options"),
    ]:
        with pytest.raises(zj.InputError, match=f"different {cause}\\."):
            run(name, tmp_path, **changes)


def test_a_setting_that_the_folder_lacks_must_be_at_its_default(tmp_path):
    def with_outcome(**fields):
        return run("plain", tmp_path, fit_options={"outcome": zj.ZOIB("y", **fields)})

    with_outcome()
    edit(tmp_path, lambda saved: saved["fit_options"]["values"]["outcome"]["values"].pop("shrink"))
    with_outcome()
    with pytest.raises(zj.InputError, match="different fit_options"):
        with_outcome(shrink=True)


def test_a_family_of_another_class_is_another_study(tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Custom(zj.Gaussian):
        pass

    for _ in range(2):
        run("plain", tmp_path, fit_options={"outcome": Custom("y")})
    with pytest.raises(zj.InputError, match="different fit_options"):
        run("plain", tmp_path, fit_options={"outcome": zj.Gaussian("y")})


def test_a_later_version_is_refused(tmp_path):
    run("plain", tmp_path)
    edit(tmp_path, lambda saved: saved.update(version=99))
    with pytest.raises(zj.InputError, match="later release"):
        run("plain", tmp_path)
