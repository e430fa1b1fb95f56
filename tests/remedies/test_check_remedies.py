"""Each change that a check of the model offers is accepted, and ends its warning."""

import advice
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import worlds
from scipy.special import expit

import zoib_jax as zj
from zoib_jax._base.calls import Change

pytestmark = pytest.mark.slow

NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y"), "covariates": ["x"]}


def mediated():
    data, rng = worlds.rows(), np.random.default_rng(1)
    return data.assign(m=0.8 * data.a + rng.normal(size=len(data)), g=data.index // 20), rng


def interacting():
    data, rng = mediated()
    data["y"] = 0.5 * data.m + 1.5 * data.a * data.m + rng.normal(size=len(data))
    return data, rng


def effects(fit):
    return fit.effects()


def means(fit):
    return fit.potential_outcomes()


def with_outcome(family, **options):
    return {**NORMAL, "outcome": family, **options}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"inference": "bootstrap"},
        {"priors": {("outcome", "mu", "m"): dist.Normal(0, 5)}},
        {"moderators": ["x"]},
    ],
    ids=["plain", "bootstrap", "priors", "moderators"],
)
def test_lacking_terms(options):
    remedy = advice.follow("lacking_terms", interacting()[0], effects, **NORMAL, **options)
    formula = remedy.changes["outcome"].formula
    assert "a:m" in formula
    assert ("m:x" in formula) == ("moderators" in options)


@pytest.mark.parametrize(
    "options",
    [
        {"groups": "g"},
        {
            "mediator": zj.Gaussian("m ~ a + x + (1 | g)"),
            "outcome": zj.Gaussian("y ~ a + m + x + (1 | g)"),
        },
    ],
    ids=["by groups=", "in the formula"],
)
def test_the_formula_of_a_richer_model_keeps_the_random_intercept(options):
    data, rng = interacting()
    data["y"] += rng.normal(size=30)[data.g]
    remedy = advice.follow("lacking_terms", data, effects, **NORMAL | options)
    assert remedy.changes == {"outcome": zj.Gaussian("y ~ a + m + x + a:m + (1 | g)")}


def test_likely_product():
    """The product's estimate is exactly 2.1 standard errors, which the search does not accept."""
    data, rng = mediated()
    data["m"] += data.a
    main = np.column_stack([np.ones(len(data)), data[["a", "m", "x"]]])
    basis = np.linalg.qr(np.column_stack([main, data.a * data.m, rng.normal(size=len(data))]))[0]
    data["y"] = 0.1 * data.m + 2.1 * basis[:, -2] + np.sqrt(len(data)) * basis[:, -1]
    remedy = advice.follow("likely_product", data, effects, **NORMAL, terms="main", draws=500)
    assert remedy.changes == {"outcome": zj.Gaussian("y ~ a + m + x + a:m")}


@pytest.mark.parametrize("formula", ["y", "y ~ a + m + x + (1 | g)"])
def test_overdispersion(formula):
    data, rng = mediated()
    data["y"] = rng.poisson(rng.gamma(0.7, 5 / 0.7, len(data)))
    remedy = advice.follow("overdispersion", data, **with_outcome(zj.Poisson(formula)))
    assert remedy.changes == {"outcome": zj.NegativeBinomial(formula)}


def test_missed_mean():
    data, rng = mediated()
    data["y"] = rng.gamma(0.5, 100, len(data))
    remedy = advice.follow("missed_mean", data, effects, **with_outcome(zj.LogNormal("y")))
    assert remedy.changes == {"outcome": zj.Gamma("y")}


def test_wrong_family():
    data, rng = mediated()
    data["y"] = (rng.random(len(data)) > 0.25) * rng.gamma(0.3, 100, len(data))
    remedy = advice.follow("wrong_family", data, means, **with_outcome(zj.Tobit("y", (0, None))))
    assert remedy.changes == {"outcome": zj.Gamma("y", inflation="zero")}


def test_narrow_intervals_of_a_family_whose_means_are_right():
    data, rng = mediated()
    data["y"] = np.where(rng.random(len(data)) < 0.1, 15, 1) * rng.gamma(20, 1, len(data))
    remedy = advice.follow("narrow_intervals", data, effects, **with_outcome(zj.Gamma("y")))
    assert remedy.changes == {"inference": "bootstrap"}


def test_a_remedy_for_narrow_intervals_holds_one_change():
    data, rng = mediated()
    data["y"] = rng.poisson(rng.gamma(0.7, 5 / 0.7, len(data)))
    with worlds.unwarned():
        fit = worlds.fit(data, **with_outcome(zj.Poisson("y")), **advice.SHORT)
    (remedy,) = (x.remedy for x in fit.check(20).problems if x.code == "narrow_intervals")
    assert "inference='bootstrap'" in remedy
    changes = [piece for piece in remedy.pieces if isinstance(piece, Change)]
    assert changes == [Change(outcome=zj.NegativeBinomial("y"))]


def test_stiff_hazard():
    data, rng = mediated()
    data = data.assign(y=rng.weibull(0.3, len(data)), died=1)
    outcome = zj.Survival("y", event="died", horizon=0.5, cuts=[])
    remedy = advice.follow("stiff_hazard", data, means, **with_outcome(outcome))
    assert remedy.changes["outcome"].cuts


def with_a_long_tail():
    data, rng = mediated()
    data["m"] = rng.poisson(rng.gamma(1.1, np.exp(1.5 + 0.3 * data.a + 0.4 * data.x) / 1.1)).clip(
        0, 70
    )
    data["y"] = rng.poisson(np.exp(-0.5 + 0.9 * np.log1p(data.m)))
    return data


@pytest.mark.parametrize(
    ("stated", "offered"),
    [
        ("y", "y ~ a + x + np.log1p(m)"),
        ("y ~ a * m + x", "y ~ a + x + np.log1p(m) + a:np.log1p(m)"),
    ],
)
def test_simulated_tail(stated, offered):
    model = with_outcome(zj.Poisson(stated), mediator=zj.NegativeBinomial("m"))
    remedy = advice.follow("simulated_tail", with_a_long_tail(), effects, **model)
    assert remedy.changes == {"outcome": zj.Poisson(offered)}


def test_no_formula_is_offered_that_drops_a_term_with_a_prior():
    model = with_outcome(zj.Poisson("y"), mediator=zj.NegativeBinomial("m"), **advice.SHORT)
    priors = {("outcome", "mu", "m"): dist.Normal(0, 1)}
    _, drawn = advice.warned(
        lambda: worlds.fit(with_a_long_tail(), **model, priors=priors).effects()
    )
    (remedy,) = (x.remedy for x in drawn if x.code == "simulated_tail")
    assert "np.log1p(m) in its place" in remedy
    assert not remedy.changes


def test_sparse_bound():
    data, rng = worlds.rows(), np.random.default_rng(0)
    mu = expit(0.5 * (data.a - 0.5))
    data["m"] = rng.beta(15 * mu, 15 * (1 - mu))
    mu = expit(-4.5 + data.m + 0.3 * data.a)
    data["y"] = rng.beta(800 * mu, 800 * (1 - mu))
    data.loc[data.m.nlargest(2).index, "y"] = 1
    remedy = advice.follow("sparse_bound", data, effects, **worlds.MODEL, draws=250)
    assert remedy.changes["outcome"].shrink


def test_lacking_lags():
    rng = np.random.default_rng(0)
    a, (m, y) = np.arange(400) % 2, rng.normal(size=(2, 3, 400))
    m[2] += m[0]
    data = pd.DataFrame({"a": a, "y": y[2] + m[2], **{f"m{k}": m[k] for k in range(3)}})
    model = {"mediator": zj.Gaussian("m{}"), "outcome": zj.Gaussian("y")}
    remedy = advice.follow("lacking_lags", data, effects, **model, waves=zj.Waves([0, 1, 2]))
    assert remedy.flags == "--waves 0 1 2 --lags 2"
