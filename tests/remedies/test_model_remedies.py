"""The changes that warnings about formulas and families advise."""

import advice
import numpy as np
import pytest
import worlds
from numpyro.distributions import Normal

import zoib_jax as zj
from zoib_jax._model.remedies import with_family

pytestmark = pytest.mark.slow

MODEL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y"), "covariates": ["x"]}


def table():
    data, rng = worlds.rows(), np.random.default_rng(1)
    data["g"] = data.index // 20
    data["w"] = data.a + rng.normal(size=len(data))
    data["m"] = data.a + rng.normal(size=30)[data.g] + rng.normal(size=len(data))
    data["y"] = data.m + rng.normal(size=30)[data.g] + rng.normal(size=len(data))
    return data


DATA = table()


def with_outcome(formula, **options):
    return MODEL | {"outcome": zj.Gaussian(formula)} | options


def drawn(code, data, **arguments):
    _, warnings = advice.warned(lambda: worlds.study(data, **arguments))
    return next(warning for warning in warnings if warning.code == code)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a + m", {}),
        ("y ~ a + m", {"inference": "bootstrap"}),
        ("y ~ a + m + (1 | g)", {"groups": "g"}),
    ],
)
def test_listed_covariates_join_a_written_formula(formula, options):
    remedy = advice.follow("unadjusted_covariates", DATA, **with_outcome(formula, **options))
    assert remedy.changes == {"outcome": zj.Gaussian(f"{formula} + x")}


def test_the_treatment_joins_the_outcome_s_formula():
    advice.follow("no_direct_effect", DATA, **with_outcome("y ~ m + x"))


def test_a_confounder_joins_the_outcome_s_formula():
    model = with_outcome("y ~ a + m + x", post_treatment=zj.Gaussian("w"))
    advice.follow("unadjusted_confounder", DATA, **model)


def test_a_random_intercept_joins_a_written_formula():
    advice.follow("no_random_intercept", DATA, **with_outcome("y ~ a + m + x", groups="g"))


def test_no_term_is_offered_that_a_fit_would_refuse_or_ignore():
    of_groups = DATA.assign(a=DATA.g % 2, m=DATA.groupby("g").m.transform("mean"))
    model = MODEL | {"mediator": zj.Gaussian("m ~ a"), "groups": "g"}
    for code in ("unadjusted_covariates", "no_random_intercept"):
        assert not drawn(code, of_groups, **model).remedy.changes
    gaps = DATA.assign(z=DATA.w.mask(DATA.index < 9))
    formulas = {"mediator": zj.Gaussian("m ~ a"), "outcome": zj.Gaussian("y ~ a + m")}
    warning = drawn("unadjusted_covariates", gaps, **formulas, covariates=["z"], missing="raise")
    assert not warning.remedy.changes
    assert warning.columns == ("m", "z")
    amounts, outcome = DATA.assign(y=np.exp(DATA.y / 3)), zj.Gamma("y", mu="~ a + m")
    warning = drawn("unadjusted_covariates", amounts, **MODEL | {"outcome": outcome})
    assert not warning.remedy.changes


def scores(top):
    return DATA.assign(y=np.floor(DATA.y.rank(method="first") * (top + 1) / (len(DATA) + 1)))


@pytest.mark.parametrize(("top", "kind"), [(4, zj.Ordinal), (20, zj.BetaBinomial)])
def test_a_score_with_few_values_gets_a_discrete_family(top, kind):
    outcome = zj.ZOIB("y ~ a + m + x", (0, top))
    remedy = advice.follow("few_values", scores(top), **MODEL | {"outcome": outcome})
    assert type(remedy.changes["outcome"]) is kind
    assert remedy.changes["outcome"].formula == outcome.formula


@pytest.mark.parametrize(
    "options",
    [
        {"outcome": zj.ZOIB("y", (0, 4)), "priors": {("outcome", "phi", "a"): Normal()}},
        {"outcome": zj.ZOIB("y", (0, 4), mu="~ a * m + x")},
    ],
)
def test_another_family_is_only_named_where_it_would_lose_priors_or_terms(options):
    remedy = drawn("few_values", scores(4), **MODEL | options).remedy
    assert remedy == "Use zj.Ordinal, or else zj.BetaBinomial."


def test_another_family_keeps_no_inflation_that_rules_out_a_bound():
    outcome = zj.BetaBinomial("y", (0, 20), inflation="zero")
    with worlds.unwarned():
        study = worlds.study(scores(20), **MODEL | {"outcome": outcome})
        change = with_family(study, study.outcome, "ZOIB", bounds=(0, 20))
        worlds.study(scores(20), **MODEL | change.arguments)


def test_cuts_in_another_unit_are_left_out():
    times = np.random.default_rng(2).exponential(3, len(DATA))
    data = DATA.assign(y=np.minimum(times, 6), d=1 * (times < 6))
    outcome = zj.Survival("y", event="d", horizon=4, cuts=[365, 730])
    advice.follow("cuts_outside_events", data, **MODEL | {"outcome": outcome})
