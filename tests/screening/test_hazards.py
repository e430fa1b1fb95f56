"""Data that would give a wrong number are named, and their harmless likenesses are not."""

import re

import numpy as np
import pandas as pd
import pytest
import worlds
from hypothesis import given
from hypothesis import strategies as st

import zoib_jax as zj

NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}


def normal(n=600, seed=0, shift=1.0):
    rng, data = np.random.default_rng([seed, 1]), worlds.rows(n, seed)
    data["m"] = 5 + shift * data.a + 0.3 * data.x + rng.normal(size=n)
    return data.assign(
        y=rng.normal(size=n), age=rng.uniform(20, 60, n), g=rng.choice(list("pqr"), n)
    )


def said(data, **options):
    return worlds.caught(lambda: worlds.study(data, **options))[1]


@pytest.mark.parametrize(
    ("column", "source", "term"),
    [
        (lambda d: d.m**2, "m", "I(m**2)"),
        (lambda d: (d.m - d.m.mean()) ** 2, "m", "I(m**2)"),
        (lambda d: (d.m**2).round(), "m", "I(m**2)"),
        (lambda d: np.log(d.m).round(3), "m", "np.log(m.clip("),
        (lambda d: d.m > 5.5, "m", "I(m > 5.5)"),
        (lambda d: pd.qcut(d.m, 3, labels=["low", "mid", "high"]), "m", "bs(m, df=4)"),
        (lambda d: d.m * d.a, "m", "m * a"),
        (lambda d: ((d.m - d.m.mean()) * (d.a - 0.5)).round(1), "m", "m * a"),
        (lambda d: (d.m * d.x).round(), "m", "m * x"),
        (lambda d: d.m * d.age, "m", "m * age"),
        (lambda d: (d.m - 5) * (d.age - 40), "m", "m * age"),
        (lambda d: d.m * (d.g == "q"), "m", "m * g"),
        (lambda d: d.m * d.a * d.x, "m", "m * a * x"),
        (lambda d: d.m**2 * d.a, "m", "(m + I(m**2)) * a"),
        (lambda d: d.a * d.x, "a", "a * x"),
        (lambda d: d.a * (d.age - 40), "a", "a * age"),
    ],
)
def test_a_computed_column_is_named_with_the_formula_to_write(column, source, term):
    data = normal().assign(c=column)
    text = said(data, **{**NORMAL, "outcome": zj.Gaussian("y ~ a + m + x + c")})
    assert f"'c' appears to be computed from '{source}'" in text
    assert text.count("computed from") == 1
    assert f" + x + {term}" in text
    formula = text.split("itself: ")[1].split("'")[1]
    assert "computed" not in said(data, **{**NORMAL, "outcome": zj.Gaussian(formula)})


def test_a_square_survives_rounding_both_columns_and_a_dose_has_one_too():
    data = normal().assign(c=lambda d: d.m**2).round(1)
    assert "'c' appears to be computed from 'm'" in said(data, **NORMAL, covariates=["c"])
    dosed = normal().assign(a=lambda d: d.age, c=lambda d: d.age**2)
    assert "I(a**2)" in said(dosed, **NORMAL, covariates=["c"], control=30, treated=40)


@given(st.integers(0, 10**6), st.sampled_from([40, 100, 600]))
def test_true_covariates_are_not_taken_for_computed_ones(seed, n):
    data, rng = normal(n, seed), np.random.default_rng([seed, 2])
    data = data.assign(
        baseline=data.m - data.a + 0.3 * rng.normal(size=n),
        rare=np.arange(n) < 6,
        skewed=rng.lognormal(0, 2, n),
        count=rng.poisson(1, n),
        ratio=data.age / data.m,  # made from a covariate, and not the other way round
        product=data.a * data.x,
    )
    covariates = ["x", "age", "g", "baseline", "rare", "skewed", "count"]
    assert "computed" not in said(data, **NORMAL, covariates=covariates)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": lambda d: d.y.clip(1e-6, 1)}, {}, "'y' is 1e-06 in .* never 0.*Put them back"),
        ({"m": lambda d: d.m.clip(0, 0.999)}, {}, "'m' is 0.999 in .* never 1"),
        ({"y": lambda d: (d.y * 599 + 0.5) / 600}, {}, "'y' is 0.000833.*squeezed"),
        ({}, {"outcome": zj.ZOIB("y", (0, 100))}, r"'y' runs only from 0 to 1.*1.0%.*bounds="),
        (
            {"y": lambda d: 1 + 4 * d.y},
            {"outcome": zj.Tobit("y", (0, 100))},
            "runs only from 1 to 5",
        ),
        ({"m": lambda d: d.m * 0.4 + 0.55 * d.a}, {}, "barely overlap in the mediator 'm'"),
        ({"x": lambda d: d.x + 6 * d.a}, {}, "barely overlap in 'x'.*Keep only"),
        (
            {"z": lambda d: d.x + 0.3 * d.a + 0.05 * np.sin(d.index**2)},
            {"covariates": ["x", "z"]},
            "barely overlap in 'x', 'z'",
        ),
        (
            {"y": lambda d: (1 + 4 * d.y).round().mask(d.index < 9, 40)},
            {"outcome": zj.Ordinal("y")},
            "'y' holds 40, far from.*na_values",
        ),
    ],
)
def test_warnings_name_the_column_and_the_remedy(data, change, options, message):
    with pytest.warns(zj.AnalysisWarning) as caught:
        worlds.study(data.assign(**change), **options)
    assert any(re.search(message, str(warning.message)) for warning in caught)


def test_harmless_likenesses_are_quiet(data):
    rng = np.random.default_rng(1)
    shares = rng.beta(6, 300, len(data))
    for y, family in [
        (shares, "y"),
        (shares.round(3), "y"),
        (100 * shares, zj.ZOIB("y", (0, 100))),
        (rng.beta(0.3, 3, len(data)), "y"),
        (rng.choice([0, 1, 2, 5, 10], len(data)), zj.Ordinal("y")),
        (rng.choice([-2, -1, 0, 1, 2], len(data)), zj.Ordinal("y")),
        (rng.choice([1, 2, 3, 99], len(data)), zj.Ordinal("y", levels=[1, 2, 3, 99])),
    ]:
        assert said(data.assign(y=y), outcome=family) == ""
    assert said(normal(shift=2), **NORMAL) == ""
