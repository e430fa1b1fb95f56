"""Faulty and awkward data: each works, warns, or is refused before any sampling."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import worlds
from hypothesis import given
from hypothesis import strategies as st

import zoib_jax as zj


def assert_same_model(left, right):
    for ours, theirs in zip(left.variables, right.variables, strict=True):
        np.testing.assert_allclose(ours.y, theirs.y, atol=1e-6)
        np.testing.assert_allclose(
            ours.regression.predictors["mu"].design.factual,
            theirs.regression.predictors["mu"].design.factual,
            atol=1e-5,
        )


@pytest.fixture(scope="module")
def plain(data):
    return worlds.study(data)


def spoilt(column, value, row=5):
    return column.astype(object).mask(column.index == row, value)


def labels(d, rare):
    return np.where(rare, "rare", np.where(d.x > 0, "p", "q"))


@pytest.mark.parametrize(
    ("codes", "options"),
    [
        (["Control", "Treat"], {}),
        (["placebo", "Drug"], {}),
        (["usual care", "CBT"], {}),
        ([False, True], {}),
        ([-1, 1], {}),
        (["red", "blue"], {"control": "red"}),
        (["red", "blue"], {"treated": "blue"}),
        (pd.Categorical(["z", "b"], ["z", "b", "unused"], ordered=True), {}),
        (pd.array([False, True], "boolean"), {}),
    ],
)
def test_treatment_codings(data, plain, codes, options):
    study = worlds.study(data.assign(a=pd.Series(codes).take(data.a).array), **options)
    assert (study.specification.control, study.specification.treated) == tuple(codes)
    assert_same_model(study, plain)


def test_one_and_two_says_which_is_the_control(data):
    with pytest.warns(zj.AnalysisWarning, match="lower value, a = 1, is taken as the control"):
        worlds.study(data.assign(a=data.a + 1))
    assert worlds.study(data.assign(a=data.a + 1), control=2).specification.treated == 1


def test_swapping_the_control_reverses_the_total_effect(fit):
    swapped = fit.effects(control=1)
    np.testing.assert_allclose(swapped.draws["tau"], -fit.effects().draws["tau"], atol=1e-6)
    assert "a = 0 against 1 (control)" in repr(swapped)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"a": lambda d: d.a.map({0: "A", 1: "B"})}, {}, "'A', 'B'.*control="),
        ({"a": lambda d: d.a.map({0: "A", 1: "B"}).astype("category")}, {}, "not clear"),
        ({"a": 1}, {}, "'a' must take two values"),
        ({"a": lambda d: d.index % 3}, {}, r"takes 3 values \(0, 1, 2\)"),
        ({}, {"control": 3}, "control is 3"),
        ({}, {"control": 1, "treated": 1}, "both 1"),
        ({"age": 1}, {"covariates": ["Agee"]}, "no column 'Agee'. Did you mean 'age'"),
        ({}, {"outcome": "y ~ a + m + xx"}, "no column 'xx'. Did you mean 'x'"),
        (
            {"x": lambda d: spoilt(d.x, "1.o5")},
            {},
            r"'x' looks numeric, but holds '1.o5' \(rows 5\)",
        ),
        ({"x": lambda d: spoilt(d.x, ".").astype(str)}, {}, r"'x' looks numeric, but holds '\.'"),
        ({"x": lambda d: spoilt(d.x, ".").astype(str).astype("category")}, {}, "looks numeric"),
        ({"x": lambda d: (d.index % 40).astype(str) + "%"}, {}, "looks numeric"),
        ({"x": lambda d: spoilt(d.x, np.inf)}, {}, "'x' is infinite in rows 5"),
        ({"x": lambda d: "P" + d.index.astype(str)}, {}, "'x'.*like an ID"),
        ({"x": pd.Timestamp("2020-01-01")}, {}, "'x' holds datetime"),
        ({"x": 3.0}, {}, "'x' is constant"),
        ({"z": lambda d: 2 * d.x + 1}, {"covariates": ["x", "z"]}, "collinear: 'x', 'z'"),
        ({"x": lambda d: d.a}, {}, "collinear: 'a', 'x'"),
        ({"y": lambda d: spoilt(d.y, 99)}, {}, r"'y' lies outside.*99 \(rows 5\).*missing"),
        ({"m": lambda d: spoilt(d.m, -9)}, {}, "'m' lies outside.*-9"),
        ({"y": lambda d: 1 + 4 * d.y}, {}, r"outside its bounds \(0, 1\).*bounds="),
        ({"y": lambda d: d.y.round()}, {}, "zj.Bernoulli"),
        ({"y": lambda d: (2 * d.y).round() / 2}, {}, "zj.Ordinal"),
        ({"y": 0.5}, {}, "nothing to model"),
        ({}, {"outcome": zj.ZOIB("y", inflation="zero")}, "equals its bound 1"),
        ({"y": lambda d: np.where(d.y > 0.5, "u", "v")}, {"outcome": zj.Bernoulli("y")}, "levels="),
        ({}, {"outcome": zj.Ordinal("y")}, "at most 30"),
        ({}, {"outcome": "y ~ a + x"}, "'m' is missing from the formula of the outcome"),
        ({}, {"mediator": "m ~ a + x + y"}, "'y' is among the predictors of the mediator"),
        ({}, {"mediator": zj.ZOIB("m", phi="~ y")}, "'y' is among the predictors"),
        ({}, {"covariates": ["x", "m"]}, "'m' is given twice"),
        ({}, {"outcome": "m"}, "'m' is given twice"),
        ({}, {"outcome": "y ~ 0 + a + m + x"}, "no intercept"),
        ({}, {"outcome": "y ~ a + m + (x"}, "Cannot read the formula"),
        ({}, {"outcome": "np.log(y) ~ a + m + x"}, "must be one column"),
        ({}, {"outcome": "y ~ a + m + bs(x, df=100000)"}, "Too many design columns"),
        (
            {"g": lambda d: d.index % 90},
            {"outcome": "y ~ a + m + x + C(g):C(g + 1)"},
            "Too many design columns",
        ),
        ({"x": lambda d: spoilt(d.x, np.nan)}, {"missing": "raise"}, "1 of 600 rows.*'x': 1"),
        ({}, {"draws": 10**9}, "Too many draws"),
        ({}, {"chains": 0}, "chains must be"),
        ({}, {"prior_scale": -1}, "prior_scale must be"),
        ({}, {"seed": 1.5}, "seed must be"),
        ({}, {"inference": "vi"}, "'nuts', 'bootstrap'"),
        (
            {"w": lambda d: d.x},
            {"weights": "w", "inference": "bootstrap"},
            "'w' must not be negative",
        ),
    ],
)
def test_refusals(data, change, options, message, monkeypatch):
    monkeypatch.setattr(
        "zoib_jax._analysis.pipeline.estimate", lambda *_: pytest.fail("sampling began")
    )
    with pytest.raises(zj.InputError, match=message):
        worlds.fit(data.assign(**change), **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"x": lambda d: d.index + 1001}, {}, "'x' looks like an ID"),
        ({"x": lambda d: labels(d, d.index == 0)}, {}, "Only one row.*'rare'"),
        (
            {"x": lambda d: labels(d, (d.index < 40) & (d.a == 1))},
            {},
            "one arm of 'a' only: 'rare'",
        ),
        ({"x": lambda d: np.where(d.x > 0, "male", "Male")}, {}, "differ only in case"),
        ({"y": lambda d: (6 * d.y).round() / 6}, {}, "only 7 distinct values.*zj.Ordinal"),
        ({"x": lambda d: d.x + 2020}, {"outcome": "y ~ a + m + x + I(x**2)"}, "nearly collinear"),
        ({}, {"outcome": "y ~ a + m"}, "does not adjust for the listed covariates 'x'"),
        ({}, {"outcome": "y ~ m + x"}, "zero by construction"),
    ],
)
def test_warnings(data, change, options, message):
    with pytest.warns(zj.AnalysisWarning, match=message):
        worlds.study(data.assign(**change), **options)


@pytest.mark.parametrize(
    "index",
    [range(600), [7] * 600, [f"r{k}" for k in range(600)]],
    ids=["range", "repeated", "text"],
)
def test_missing_values_leave_both_models_the_same_rows(data, index):
    holed = data.astype({"a": "Int64", "x": "Float64"}).assign(unused=np.nan)
    for column, row in (("m", 1), ("y", 2), ("x", 3), ("x", 1), ("a", 8)):
        holed.loc[row, column] = None
    holed.index = index
    before = holed.copy()
    with pytest.warns(zj.AnalysisWarning, match=r"4 of 600 rows.*'a': 1, 'm': 1, 'y': 1, 'x': 2"):
        study = worlds.study(holed)
    assert_same_model(study, worlds.study(data.drop([1, 2, 3, 8])))
    pd.testing.assert_frame_equal(holed, before)


awkward = st.sampled_from(
    ["my var", "a.b", "âge", "class", "C", "np", "I", "1", "Intercept", "x`y", "a~b", "_zj0_"]
)


@given(
    st.lists(awkward | st.text(min_size=1).filter(str.strip), min_size=4, max_size=4, unique=True)
)
def test_any_column_names(data, plain, names):
    a, x, m, y = names
    study = worlds.study(
        data.set_axis(names, axis=1), treatment=a, mediator=m, outcome=y, covariates=[x]
    )
    assert_same_model(study, plain)
    terms = ["`Intercept`" if name == "Intercept" else name for name in (a, m, x)]
    assert study.outcome.regression.predictors["mu"].design.columns == ["Intercept", *terms]


def test_awkward_names_in_formulas(data, plain):
    renamed = data.rename(columns={"a": "class", "x": "âge.1", "m": "self efficacy", "y": "C"})
    outcome = "C ~ C(class) + I(`self efficacy` * 2) + scale(âge.1)"
    study = worlds.study(
        renamed, treatment="class", mediator="self efficacy", outcome=outcome, covariates=["âge.1"]
    )
    assert_same_model(study, plain)


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, lambda d: d.astype("float32")]
)
def test_other_tables_and_types(data, plain, convert):
    assert_same_model(worlds.study(convert(data)), plain)


def test_unused_levels_are_dropped(data):
    x = pd.Categorical(labels(data, False), ["never", "q", "p"])
    assert worlds.study(data.assign(x=x)).variables[0].regression.predictors[
        "mu"
    ].design.columns == [
        "Intercept",
        "a",
        "x[T.p]",
    ]


def test_rounding_errors_count_as_on_the_bound(data):
    values = [1 - 1e-16, 1 + 2e-16, float(np.float32(1 - 6e-8)), -1e-9, 1e-17, 1e-9, 1 - 1e-5]
    study = worlds.study(data.assign(y=np.r_[values, data.y[7:]]))
    np.testing.assert_array_equal(study.outcome.y[:7], [1, 1, 1, 0, 0, 1e-9, 1 - 1e-5])


def test_stated_bounds_are_kept(data):
    study = worlds.study(data.assign(y=2 + 5 * data.y), outcome=zj.ZOIB("y", bounds=(1, 7)))
    assert study.outcome.y.min() == pytest.approx(1 / 6)


@pytest.fixture(scope="module")
def inside():
    """The standard data, with no outcome on a bound."""
    never = (-30, 0, 0, 0)
    return worlds.standard_data(outcome={**worlds.OUTCOME, "alpha": never, "gamma": never})


@pytest.mark.parametrize(
    "emptied",
    [
        lambda d: d.y == 0,
        lambda d: d.y == 1,
        lambda d: d.y % 1 == 0,
        lambda d: (d.y == 0) & (d.a == 1),
    ],
    ids=["no zeros", "no ones", "neither", "zeros in one arm"],
)
def test_empty_bounds_work_quietly(data, inside, emptied):
    changed = data.assign(y=data.y.mask(emptied(data), inside.y))
    fit = worlds.fit(changed)
    assert fit.diagnostics().notes
    adjusted = np.linalg.lstsq(np.column_stack([np.ones(600), changed[["a", "x"]]]), changed.y)[0][
        1
    ]
    total = fit.effects().summary().loc["tau"]
    assert total["estimate"] == pytest.approx(adjusted, abs=2 * total["sd"])


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("effects", {"K": 0}, "K must be"),
        ("effects", {"K": 2.5}, "K must be"),
        ("effects", {"method": "exact"}, "method must be"),
        ("quantile_effects", {"qs": [0.5, 1]}, "strictly between 0 and 1, not 1"),
        ("quantile_effects", {"qs": []}, "non-empty"),
        ("quantile_effects", {"K": 10**6}, "Too many simulated values"),
        ("sensitivity", {"rho": -0.1}, "rho must lie from 0 to 1"),
        ("sensitivity", {"lambdas": [0, np.inf]}, "must be finite"),
        ("sensitivity", {"lambdas": np.nan}, "must be finite"),
        ("sensitivity", {"scale": "probit"}, "scale must be"),
        ("sensitivity", {"method": "quadrature"}, "does not cover"),
        ("sensitivity", {"prior": 3}, "NumPyro distribution"),
        ("controlled_direct_effects", {"mediator": 2}, "cannot be held at 2"),
    ],
)
def test_bad_arguments(fit, method, options, message):
    with pytest.raises(zj.InputError, match=message):
        getattr(fit, method)(**options)


@pytest.mark.parametrize("bounds", [(5, 1), (1, 1), (0, np.inf), (0, np.nan), 5, "ab"])
def test_bad_bounds(bounds):
    with pytest.raises(zj.InputError, match="bounds"):
        zj.ZOIB("y", bounds)


@pytest.mark.parametrize("categorical", [False, True])
def test_half_a_character_is_refused_by_name(data, categorical):
    levels = pd.Index(["u", "caf\udce9"], dtype=object)
    x = pd.Series(pd.Categorical.from_codes(data.index // 2 % 2, levels))
    with pytest.raises(zj.InputError, match="'x' holds 'caf.udce9'.*encoding"):
        worlds.study(data.assign(x=x if categorical else x.astype(object)))


def test_no_choice_is_offered_from_nothing(data):
    with pytest.raises(zj.InputError, match="There are none"):
        worlds.pinned(worlds.study(data, covariates=[])).effects(at={"x": 1})
