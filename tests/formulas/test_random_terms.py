"""lme4's notation for random effects, and the advice for what is not supported."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import worlds
from numpyro.distributions import Normal

import zoib_jax as zj
from zoib_jax._counterfactual.population import select

G = zj.Gaussian


@pytest.fixture(scope="module")
def nested():
    rng, rows = np.random.default_rng(0), np.arange(600)
    data = worlds.rows().assign(school=rows // 20, room=rows // 5 % 4, t=rng.uniform(1, 3, 600))
    data["m"] = 3 + data.a + rng.normal(size=600)
    intercepts, slopes = rng.normal(size=(2, 30))[:, data.school]
    data["y"] = data.a + intercepts + (0.5 + 0.4 * slopes) * data.m + rng.normal(size=600)
    return data.assign(k=rng.poisson(3, 600), week=7)


def study(data, outcome, mediator="1", **options):
    families = {"mediator": G(f"m ~ a + {mediator}"), "outcome": G(f"y ~ a + m + {outcome}")}
    return worlds.study(data, **families, covariates=[], **options)


def spreads(study):
    return [term for factor in study.factors for _, _, term in factor.keys]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("(1 + m || school)", ["sd(Intercept | school)", "sd(m | school)"]),
        ("(1 | school) + (0 + m | school)", ["sd(Intercept | school)", "sd(m | school)"]),
        ("(0 + m | school)", ["sd(m | school)"]),
        ("(m - 1 | school)", ["sd(m | school)"]),
        ("(0 + m + x | school)", ["sd(m | school)", "sd(x | school)", "cor(m, x | school)"]),
        ("(1 | school/room)", ["sd(Intercept | school:room)", "sd(Intercept | school)"]),
        ("(1 | school:room)", ["sd(Intercept | school:room)"]),
    ],
)
def test_each_notation_gives_lme4_s_variances(nested, term, expected):
    assert spreads(study(nested, term)) == expected


@pytest.mark.slow
def test_nested_groups_are_those_of_unique_ids(nested):
    written = worlds.arbitrary(study(nested, "(1 | school/room)"))
    by_hand = worlds.arbitrary(
        study(nested.assign(id=nested.index // 5), "(1 | school) + (1 | id)")
    )
    with worlds.unwarned():
        for options in ({}, {"newdata": nested[100:140].assign(id=nested.index[100:140] // 5)}):
            assert written.effects(2, **options).draws.equals(by_hand.effects(2, **options).draws)
    more = zj.simulate(worlds.arbitrary(study(nested, "(1 | school:room)")), 2000).data
    assert len(study(more, "(1 | school:room)").factors[0].levels) == 400


def test_slopes_on_both_paths_stay_correlated_and_others_do_not(nested):
    actual = spreads(study(nested, "(1 + m || school)", "(1 + a || school)"))
    assert [term for term in actual if "cor" in term] == ["cor(mediator mu a, m | school)"]
    with pytest.warns(zj.AnalysisWarning, match="slopes of 'a', 'm'.*lacks their covariance"):
        study(nested, "(1 + m || school)", "(1 + a || school)", correlate_groups=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "intercept"), [("(1 + m || school)", "1"), ("(0 + m | school)", "0")]
)
def test_uncorrelated_slopes_match_statsmodels(nested, term, intercept):
    """The mediator is far from 0, so effects that were independent at its mean would differ."""
    fit = zj.fit(
        nested, treatment="a", terms="main", mediator=G("m"), outcome=G(f"y ~ a + m + {term}")
    )
    model = smf.mixedlm(
        "y ~ a + m", nested, groups="school", re_formula=intercept, vc_formula={"m": "0 + m"}
    )
    actual = model.fit()
    expected = [*actual.fe_params, *np.sqrt([*np.diag(actual.cov_re), *actual.vcomp])]
    table = fit.coefficients().summary().loc["outcome"].loc["mu"]
    np.testing.assert_array_less(np.abs(table["estimate"] - expected), 0.5 * table["sd"])
    np.testing.assert_allclose(table["sd"][:3], actual.bse_fe, rtol=0.12)


@pytest.mark.parametrize(
    "ids",
    [
        lambda g: pd.Timestamp("2020-01-01") + pd.to_timedelta(g, "D"),
        lambda g: (pd.Timestamp("2020-01-01") + pd.to_timedelta(g, "D")).dt.date,
        lambda g: 2024010100001.0 + g,
        lambda g: 2**60 + g,
        lambda g: 1e9 + g / 1000,
        lambda g: (" site " + g.astype(str)).astype("category"),
    ],
)
def test_newdata_takes_the_fitted_groups_whatever_their_type(nested, ids):
    data = nested.assign(school=ids(nested.school))
    studied = study(data, "(1 | school)")
    population = select(studied, newdata=data[::-1])
    codes = studied.factors[0].codes_of(population.frame["school"])
    np.testing.assert_array_equal(codes, studied.factors[0].codes[::-1])
    assert len(set(codes)) == 30


SD_PRIOR = {"groups": "school", "priors": {("outcome", "mu", "sd(Intercept | school)"): Normal()}}


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        (zj.Poisson("k ~ a + m + offset(log(t))"), {}, "give the family exposure='t'"),
        (zj.Poisson("k", exposure="room"), {}, "exposure 'room' is 0 in rows 0, 1, .*drop those"),
        (zj.Poisson("k ~ a + m + (1 + m | p | school)"), {}, r"brms's \|ID\|.*not needed"),
        (zj.Poisson("k ~ a + m + (1 | school) + (m | school)"), {}, "an intercept twice"),
        (zj.Poisson("k ~ a + m + (1 | school + room)"), {}, "Cannot read the groups"),
        (zj.Poisson("k ~ a + m + (1 | school:m)"), {}, "'m' comes after the treatment"),
        (zj.BetaBinomial("k | trials(t) ~ a + m", (0, 20)), {}, "trials cannot vary by row"),
        (
            zj.Poisson("k"),
            {"groups": "therapist"},
            "'therapist' is missing in every row with a = 0",
        ),
        (zj.Poisson("k"), {"groups": "school/room"}, r"add \(1 \| school/room\) to the formulas"),
        (zj.Poisson("k"), SD_PRIOR, "SDs and correlations take no stated prior"),
    ],
)
def test_refusals_name_their_cause(nested, outcome, options, message):
    data = nested.assign(therapist=nested.school.where(nested.a == 1))
    with pytest.raises(zj.InputError, match=message):
        worlds.study(data, mediator=G("m"), outcome=outcome, covariates=[], **options)
