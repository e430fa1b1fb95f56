"""Columns that were computed from incomplete ones, and honest columns that resemble them."""

import re

import numpy as np
import pandas as pd
import pytest
import worlds
from hypothesis import given, settings
from hypothesis import strategies as st

import zoib_jax as zj
from zoib_jax._inference import mode
from zoib_jax._missing.chain import Chain
from zoib_jax._missing.completions import completed
from zoib_jax._missing.gaps import values_to_impute
from zoib_jax._missing.stored_terms import refuse_stored_terms

NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}


def table(seed=0, n=worlds.ROWS):
    data, rng = worlds.rows(n, seed), np.random.default_rng([seed, 1])
    data["m"] = data.a + rng.normal(size=n)
    data["y"] = data.m + rng.normal(size=n)
    data["height"] = rng.normal(1.7, 0.1, n).round(2)
    data["sex"] = rng.choice(["f", "m"], n)
    data["age"] = np.where(rng.random(n) < 0.3, np.nan, rng.uniform(20, 80, n).round(1))
    return data, rng


DATA = table()[0]
COVARIATES = ["x", "height", "sex", "age"]


def study(data, **options):
    with worlds.unwarned():
        return worlds.study(data, "model", **{**NORMAL, "covariates": COVARIATES, **options})


def screen(data, **options):
    incomplete = study(data, **options)
    refuse_stored_terms(incomplete, values_to_impute(incomplete))


@pytest.mark.parametrize(
    ("values", "term"),
    [
        (DATA.age**2, "I(age**2)"),
        (((DATA.age - 50) ** 2 / 100).round(2), "I(age**2)"),
        (np.log(DATA.age), "np.log(age)"),
        (np.log10(DATA.age).round(2), "np.log(age)"),
        (DATA.age * DATA.x, "x:age"),
        (DATA.age * DATA.a, "a:age"),
        (DATA.age * DATA.m, "m:age"),
        (DATA.age * (DATA.sex == "f"), "sex:age"),
        ((DATA.age / DATA.height**2).round(1), "age:I(1 / height**2)"),
        ((DATA.age > 65).where(DATA.age.notna()).astype(float), "I(age > 65)"),
        (pd.cut(DATA.age, [0, 40, 60, 99]), "(I(age > 40) + I(age > 60))"),
        ((DATA.height**2).where(DATA.age.notna()), "I(height**2)"),
        (np.log(DATA.height).where(DATA.age.notna()), "np.log(height)"),
        (np.maximum(DATA.age - 50, 0), "curve(age, "),
        (DATA.age.clip(upper=65), "curve(age, "),
        ((DATA.age - 50).abs(), "curve(age, "),
        (DATA.age.rank(), "curve(age, "),
    ],
)
def test_the_term_is_named_and_its_formulas_work(values, term):
    data = DATA.assign(z=values)
    with pytest.raises(zj.InputError, match=f"Write {re.escape(term)}.* in place of 'z'") as error:
        screen(data, covariates=[*COVARIATES, "z"])
    formulas = {text[0]: text for text in re.findall("'([my] ~ .*?)'", str(error.value))}
    screen(data, mediator=zj.Gaussian(formulas["m"]), outcome=zj.Gaussian(formulas["y"]))


def test_a_fit_names_them_all_at_once():
    data = DATA.assign(cube=DATA.age**3, square=DATA.age**2, by_arm=DATA.a * DATA.age**2)
    words = "'y ~ a + m + age + I(age**3) + I(age**2) + a:I(age**2)'"
    with worlds.unwarned(), pytest.raises(zj.InputError, match=re.escape(words)):
        worlds.fit(data, **NORMAL, covariates=["age", "cube", "square", "by_arm"], missing="model")


def test_a_column_that_knows_more_than_its_source():
    data = DATA.assign(z=np.log(DATA.age.fillna(DATA.x + 50)))
    with pytest.raises(zj.InputError, match="First fill the gaps of 'age' that 'z' determines"):
        screen(data, covariates=["age", "z"])


def test_an_auxiliary_column():
    with pytest.raises(zj.InputError, match="'z' is computed from 'y'.*out of auxiliary="):
        screen(DATA.assign(z=DATA.y**2), auxiliary=["z"])


def test_complete_columns_and_informative_bands_may_stay():
    band = pd.cut(DATA.age.fillna(DATA.x * 10 + 50), [0, 40, 60, 99])
    screen(DATA.assign(z=DATA.height**2, band=band), covariates=[*COVARIATES, "z", "band"])


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([40, 150, 600]))
def test_close_relations_with_error_may_stay(seed, n):
    data, rng = table(seed, n)
    noise = rng.normal(size=(4, n))
    others = {
        "tenure": (data.age - 20 + noise[0]).round(),
        "curved": (data.age - 50) ** 2 + 30 * noise[1],
        "joint": data.x * data.age + 3 * noise[2],
        "started": 1.7e9 + 1800 * noise[3],
        "rating": rng.integers(1, 6, n),
    }
    screen(data.assign(**others), covariates=[*COVARIATES, *others])


def test_the_chains_stop_at_a_relation_that_the_screen_missed():
    incomplete = study(DATA.assign(z=DATA.age**2), covariates=["age", "z"])
    with pytest.raises(zj.InputError, match="'z' follows exactly from the other columns"):
        completed(incomplete, 10, 0, False, None)


def test_the_chains_go_on_beside_a_pile_without_error():
    rng = np.random.default_rng(2)
    packs = np.where(rng.random(len(DATA)) < 0.2, np.nan, rng.gamma(4, 5, len(DATA)))
    incomplete = study(DATA.assign(z=np.where(DATA.sex == "m", packs, 0)), covariates=["sex", "z"])
    wanted = values_to_impute(incomplete)
    chain = Chain(incomplete, wanted, rng, {})
    with np.errstate(all="ignore"):
        for _ in range(15):
            chain.sweep()
    assert chain.completion()["z"][wanted["z"]].mean() == pytest.approx(20, abs=4)


@pytest.mark.parametrize(("is_last", "most"), [(None, mode.MOST_STEPS), (lambda *_: False, 25)])
def test_a_search_without_a_mode_ends(is_last, most):
    trials = []

    def downhill(theta):
        trials.append(theta)
        return mode.Expansion(-theta.sum(), -np.ones(1), np.eye(1))

    mode.find_mode_from_host(downhill, 1.0, np.zeros(1), is_last=is_last)
    assert len(trials) == most


@pytest.mark.parametrize("origin", [1.7e9, 1.7e12])
def test_a_timestamp_is_not_computed_from_the_mediator(origin):
    rng = np.random.default_rng(3)
    data = DATA.assign(m=rng.integers(0, 2, len(DATA)), t=origin + rng.uniform(0, 1800, len(DATA)))
    model = {"mediator": zj.Bernoulli("m"), "outcome": zj.Gaussian("y"), "covariates": ["t"]}
    assert worlds.caught(lambda: worlds.study(data, **model))[1] == ""
