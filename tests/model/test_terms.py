"""Adding a term to a model is one operation."""

import numpy as np
import pandas as pd
import pytest
import worlds
from scipy.interpolate import CubicSpline

import zoib_jax as zj
from zoib_jax._analysis.fit import fitted
from zoib_jax._analysis.preparation import screen
from zoib_jax._model.priors import Key


@pytest.fixture(scope="module")
def grouped(data):
    return data.assign(g=data.index // 20)


@pytest.mark.parametrize(
    ("parameter", "term", "written"),
    [
        ("mu", "a:m", zj.Gaussian("y ~ a + m + x + a:m")),
        ("mu", "I(m**2)", zj.Gaussian("y ~ a + m + x + I(m**2)")),
        ("mu", "(1 + m | g)", zj.Gaussian("y ~ a + m + x + (1 + m | g)")),
        ("sigma", "x", zj.Gaussian("y", sigma="~ x")),
    ],
)
def test_an_added_term_gives_the_model_that_its_formula_gives(
    grouped, parameter, term, written, tmp_path
):
    mediator = zj.Gaussian("m ~ a + x + (1 | g)")
    before = worlds.study(grouped, mediator=mediator, outcome=zj.Gaussian("y ~ a + m + x"))
    columns = list(before.outcome.regression.predictors[parameter].design.columns)
    added = worlds.arbitrary(before.with_terms([Key("outcome", parameter, term)]))
    expected = worlds.arbitrary(worlds.study(grouped, mediator=mediator, outcome=written))
    pd.testing.assert_frame_equal(added.coefficients().draws, expected.coefficients().draws)
    assert before.outcome.regression.predictors[parameter].design.columns == columns

    added.save(tmp_path / "fit.zoib")
    again = zj.load(tmp_path / "fit.zoib")
    pd.testing.assert_frame_equal(again.coefficients().draws, expected.coefficients().draws)


@pytest.mark.slow
def test_an_added_term_reaches_one_parameter_and_the_effects(data):
    study = worlds.study(data)
    added = worlds.arbitrary(study.with_terms([Key("outcome", "mu", "a:m")]))
    plain = dict.fromkeys(("alpha", "gamma", "phi"), "~ a + m + x")
    written = worlds.study(data, outcome=zj.ZOIB("y ~ a + m + x + a:m", **plain))
    widths = [len(p.keys) for p in fitted(added).study.outcome.regression.predictors.values()]
    assert widths == [4, 4, 5, 4]
    with worlds.unwarned():  # arbitrary coefficients do not fit the data
        effects, expected = added.effects(2), worlds.arbitrary(written).effects(2)
    np.testing.assert_array_equal(effects.draws, expected.draws)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("(1 + m | g)", "an intercept twice"),
        ("(1 | x)", "random effects for 'x', which the study lacks"),
        ("I(2 * x)", "collinear|combination"),
        ("np.abs(m * x - 1)", "abs"),
    ],
)
def test_a_term_that_cannot_be_added_is_refused_before_any_fit(grouped, term, message):
    study = worlds.study(grouped, groups="g")
    with pytest.raises(zj.InputError, match=message):
        screen(study.with_terms([Key("outcome", "mu", term)]))


def test_an_added_slope_is_correlated_with_its_intercept(grouped):
    study = worlds.study(grouped, groups="g").with_terms([Key("outcome", "mu", "(0 + m | g)")])
    assert study.outcome.location.random_texts == ["(1 + m | g)"]


def test_a_curve_and_its_line_span_the_natural_splines(data):
    knots = [-1, 0, 0.5, 2]
    study = worlds.study(data, outcome=zj.Gaussian(f"y ~ a + m + x + curve(x, {knots})"))
    design = study.outcome.location.design.factual
    spline = CubicSpline(knots, [3, -1, 2, 0], bc_type="natural")
    inside = data.x.clip(-1, 2)
    values = spline(inside) + spline(inside, 1) * (data.x - inside)
    assert design.shape[1] == 6
    np.testing.assert_allclose(design @ np.linalg.lstsq(design, values)[0], values, atol=1e-9)
    with pytest.raises(zj.InputError, match="three or more ascending knots"):
        worlds.study(data, outcome=zj.Gaussian("y ~ a + m + x + curve(x, [1, 0, 2])"))
