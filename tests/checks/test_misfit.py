"""Wrong models are noticed, and right ones are left in peace."""

import numpy as np
import pytest
import worlds

import zoib_jax as zj
from zoib_jax._cli.main import main

NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}


@pytest.fixture(scope="module")
def any_use():
    """The outcome depends only on whether the mediator is 0: δ = 0.12, ζ = 0."""
    data, rng = worlds.rows(), np.random.default_rng(0)
    on = rng.random(len(data)) < np.where(data.a == 1, 0.8, 0.4)
    return data.assign(m=on * rng.beta(1, 3, len(data)), y=rng.beta(3 + 3 * on, 7 - 3 * on))


@pytest.mark.slow
def test_a_jump_is_found_and_its_remedy_mends_the_effects(any_use):
    truth = [0.12, 0.12, 0, 0, 0.12]
    with worlds.unwarned():
        fit = worlds.fit(any_use)
    check = fit.check(20)
    assert "Try the formula 'y ~ a + m + x + I(m == 0)'" in check.problems[0]
    assert repr(check).splitlines()[-1].startswith("Verdict: The model fails")
    worlds.covers(fit.robust_effects(), truth)
    mended = worlds.fit(any_use, outcome="y ~ a + m + x + I(m == 0)")
    worlds.covers(mended.effects(), truth)
    assert mended.check(20).problems == []


@pytest.mark.parametrize("inference", ["nuts", "bootstrap"])
@pytest.mark.parametrize(
    ("mean", "term"), [("0.3 * m**2", "bs(m, df=4)"), ("0.6 * a * m", "a:m"), ("m + a", None)]
)
@pytest.mark.slow
def test_curvature_and_interaction_are_told_apart(mean, term, inference):
    data, rng = worlds.rows(), np.random.default_rng(2)
    data["m"] = 0.5 * data.a + rng.normal(size=len(data))
    data["y"] = data.eval(mean) + rng.normal(size=len(data))
    draws = 1000 if inference == "nuts" else 96
    problems = worlds.fit(data, **NORMAL, inference=inference, draws=draws).check(20).problems
    assert [p.split(" + ")[-1] for p in problems] == ([f"{term}'."] if term else [])


@pytest.mark.slow
def test_effects_warn_when_the_totals_clash_and_the_command_says_so_first(data, tmp_path, capsys):
    """The treatment empties the floor, which this model denies."""
    changed = data.assign(y=data.y.mask((data.a == 0) & (data.index % 3 == 0), 0))
    with pytest.warns(zj.AnalysisWarning, match="total effect.*clashes with the model-free"):
        worlds.fit(changed, outcome=zj.ZOIB("y", alpha="~ x")).effects()
    changed.to_csv(tmp_path / "d.csv", index=False)
    command = "--treatment a --mediator m --outcome y --covariates x --outcome-parameter alpha~x"
    with worlds.unwarned():
        assert main(["run", str(tmp_path / "d.csv"), *command.split(), "--robust"]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("Read this first")
    assert printed.index("clashes") < printed.index("Rows: 600") < printed.index("Multiply robust")


def test_a_wrong_effect_on_the_mediator_is_found(data):
    changed = data.assign(m=data.m.mask((data.a == 0) & (data.index % 3 == 0), 0))
    tests = worlds.fit(changed, mediator=zj.ZOIB("m", alpha="~ x")).check(20).tests
    assert tests.loc["effect on the mediator", "failed"]
