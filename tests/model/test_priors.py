"""Stated priors, and fits from other people's samples."""

import jax
import numpy as np
import pandas as pd
import pytest
import worlds
from numpyro import handlers
from numpyro.distributions import Cauchy, Normal
from numpyro.infer import MCMC, NUTS, Predictive

import zoib_jax as zj

NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}
STATED = {"Intercept": (40.0, 0.5), "a": (-3.0, 0.2), "m": (2.0, 30.0), "x": (0.5, 0.01)}
PRIORS = {("outcome", "mu", term): Normal(*prior) for term, prior in STATED.items()}
PRIORS["outcome", "sigma", "Intercept"] = Normal(np.log(20), 1e-4)


@pytest.fixture(scope="module")
def scaled(data):
    return data.assign(x=50 + 10 * data.x, y=100 * data.y)


@pytest.fixture(scope="module")
def informed(scaled):
    return worlds.fit(scaled, **NORMAL, priors=PRIORS)


def test_tight_priors_give_the_conjugate_answer(scaled, informed, tmp_path):
    x, (mean, sd) = (
        np.c_[np.ones(len(scaled)), scaled[["a", "m", "x"]]],
        np.transpose([*STATED.values()]),
    )
    covariance = np.linalg.inv(x.T @ x / 20**2 + np.diag(sd**-2))
    expected, spread = (
        covariance @ (x.T @ scaled.y / 20**2 + mean / sd**2),
        np.diag(covariance) ** 0.5,
    )
    table = informed.coefficients().summary().xs(("outcome", "mu"), level=["model", "parameter"])
    np.testing.assert_array_less(np.abs(table["estimate"] - expected), 4.5 * table["mcse_total"])
    np.testing.assert_allclose(table["sd"], spread, rtol=0.07)
    assert not informed.diagnostics().notes

    informed.save(tmp_path / "fit.zoib")
    assert "Normal(-3, 0.2²) on outcome / mu / a" in repr(zj.load(tmp_path / "fit.zoib"))


def test_the_numpyro_model_has_the_same_priors(scaled):
    model = zj.numpyro_model(scaled, **worlds.MODEL | NORMAL, priors=PRIORS)
    predictive = Predictive(model, num_samples=2000, return_sites=["outcome_mu"])
    drawn = worlds.jit_briefly(predictive)(jax.random.key(0))["outcome_mu"]
    mean, sd = np.transpose([*STATED.values()])
    np.testing.assert_array_less(np.abs(drawn.mean(axis=0) - mean), 4.5 * sd / np.sqrt(2000))
    np.testing.assert_allclose(drawn.std(axis=0), sd, rtol=0.07)


def test_the_prior_check_simulates_from_the_prior(scaled, informed):
    check, treated = informed.prior_check(400), scaled[scaled.a == 1]
    means = check.draws["y", "a = 1", "mean"]
    expected = 40 - 3 + 2 * treated.m.mean() + 0.5 * treated.x.mean()
    assert means.mean() == pytest.approx(expected, abs=4.5 * means.sem())
    assert means.std() == pytest.approx(30 * treated.m.mean(), rel=0.15)
    assert "Prior predictive" in repr(check)
    assert len(check.plot().axes) == 4


def test_prior_sensitivity_is_the_fit_with_other_priors(scaled, informed):
    table = informed.prior_sensitivity(10).summary()
    wider = {key: Normal(prior.loc, 10 * prior.scale) for key, prior in PRIORS.items()}
    with worlds.unwarned():  # these priors pull the total effect away from the data
        direct = worlds.fit(scaled, **NORMAL, priors=wider, prior_scale=100).effects().summary()
    np.testing.assert_allclose(
        table.loc[10.0, "estimate"], direct["estimate"], atol=0.1 * direct["sd"].min()
    )
    assert table.loc[(10.0, "zeta_0"), "shift"] > 3
    assert (table.loc[1.0, "shift"].abs() < 1e-9).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {("outcome", "mu", "xx"): Normal()}}, r"Did you mean \('outcome', 'mu', 'x'\)"),
        ({"priors": {("outcome", "mu", "x"): Cauchy()}}, "must be NumPyro's Normal.*Cauchy"),
        ({"priors": {"x": Normal()}}, r"key is \(model, parameter, term\)"),
        ({"priors": PRIORS, "inference": "bootstrap"}, "priors= needs inference='nuts'"),
    ],
)
def test_bad_priors_are_refused(data, options, message):
    with pytest.raises(zj.InputError, match=message):
        worlds.fit(data, **NORMAL, **options)


@pytest.fixture(scope="module")
def open_top(data):
    """A model with an empty bound, and draws from its prior."""
    model = zj.numpyro_model(data[data.y < 1], **worlds.MODEL, prior_scale=0.3)
    hidden = handlers.block(model, hide=["mediator", "outcome"])
    return model, worlds.jit_briefly(Predictive(hidden, num_samples=40))(jax.random.key(0))


@pytest.mark.parametrize("latent", [True, False])
def test_a_dict_of_samples_makes_a_fit_that_claims_no_convergence(open_top, latent, tmp_path):
    model, samples = open_top
    with pytest.warns(zj.AnalysisWarning, match="independent"):  # as draws from the prior are
        fit = zj.from_samples(
            model, {k: v for k, v in samples.items() if k.endswith("ised") == latent}
        )
    draws = fit.coefficients().draws["outcome"]
    np.testing.assert_allclose(draws["mu"], samples["outcome_mu"], atol=1e-5)
    assert (draws["gamma"] == [-50, 0, 0, 0]).all(axis=None)
    fit.save(tmp_path / "fit.zoib")
    diagnostics = zj.load(tmp_path / "fit.zoib").diagnostics()
    assert np.isnan([diagnostics.max_rhat, diagnostics.min_ess]).all()
    assert diagnostics.divergences is None
    assert "convergence and accuracy are unknown" in repr(fit)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda s: {k: v for k, v in s.items() if "phi" not in k},
            "lack the site 'mediator_phi_st",
        ),
        (lambda s: {k: v[0] for k, v in s.items()}, r"must be \[draw, 3\]"),
        (lambda s: s | {"outcome_mu_standardised": np.ones((20, 4))}, "different numbers of draws"),
        (lambda s: {k: v * np.nan for k, v in s.items()}, "holds NaN"),
        (lambda s: list(s), "MCMC or a dict"),
    ],
)
def test_bad_samples_are_refused(open_top, change, message):
    with pytest.raises(zj.InputError, match=message):
        zj.from_samples(open_top[0], change(open_top[1]))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_plain_nuts_agrees_with_fit_and_reaches_every_result(data, tmp_path):
    data = data[data.y < 1]
    model = zj.numpyro_model(data, **worlds.MODEL)
    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=1000, **options)
    mcmc.run(jax.random.key(0))
    ours, theirs = worlds.fit(data), zj.from_samples(model, mcmc)
    a, b = ours.effects().summary(), theirs.effects().summary()
    error = np.hypot(a["mcse_total"], b["mcse_total"])
    np.testing.assert_array_less(np.abs(a["estimate"] - b["estimate"]), 4.5 * error)
    np.testing.assert_allclose(a["sd"], b["sd"], rtol=0.1)
    assert theirs.diagnostics().max_rhat < 1.01
    assert theirs.diagnostics().divergences == 0
    theirs.save(tmp_path / "fit.zoib")
    again = zj.load(tmp_path / "fit.zoib")
    pd.testing.assert_frame_equal(again.effects().summary(), b)
    assert "own sampler" in again.report()
    assert again.to_datatree()["sample_stats"]["diverging"].shape == (4, 1000)
    assert np.isfinite(ours.prior_check(20).summary()["predicted"]).all()


@pytest.mark.parametrize("groups", [None, "g"])
def test_mean_field_draws_get_a_warning_and_correlated_ones_do_not(data, groups):
    data, rng = data.assign(g=data.index // 20), np.random.default_rng(0)
    model = zj.numpyro_model(data, **worlds.MODEL | NORMAL, groups=groups)
    sites = jax.eval_shape(Predictive(model, num_samples=500), jax.random.key(0))
    independent = {k: rng.normal(0.5, 0.05, x.shape) for k, x in sites.items()}
    with pytest.warns(zj.AnalysisWarning, match="mean-field.*too short"):
        zj.from_samples(model, independent)
    with pytest.warns(zj.AnalysisWarning, match="same in every draw.*too short"):
        zj.from_samples(model, {k: np.full(x.shape, 0.5) for k, x in sites.items()})
    x = model.study.outcome.regression.predictors["mu"].design.factual
    exact = rng.multivariate_normal(np.zeros(4), np.linalg.inv(x.T @ x), 500)
    said = worlds.caught(
        lambda: zj.from_samples(model, independent | {"outcome_mu_standardised": exact})
    )[1]
    assert not said
