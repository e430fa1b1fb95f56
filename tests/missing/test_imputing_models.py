"""The imputation's models: the shape of their residuals, their chosen terms and their upkeep."""

import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import worlds
from scipy import stats
from scipy.special import expit

import zoib_jax as zj
from zoib_jax._adaptive.choice import choose, open_places
from zoib_jax._engine.fitted_means import log_density
from zoib_jax._inference.replication import Resamples
from zoib_jax._inference.sampling_design import SamplingDesign
from zoib_jax._missing.chain import Chain
from zoib_jax._missing.densities import density_of
from zoib_jax._missing.gaps import values_to_impute
from zoib_jax._missing.pilot import adapted
from zoib_jax._missing.residuals import Residuals

NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}
ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: (rng.lognormal(0, 0.8, n) - 1.377) / 1.304,
}
PATHS = {
    "line": lambda a, m: 0.3 * m,
    "product": lambda a, m: (0.3 + 0.5 * a) * m,
    "curve": lambda a, m: 0.3 * m + 0.3 * m**2,
}


def world(path, errors, n=3000):
    """Data that lack a third of the mediator, where the outcome is high, and the true effects."""
    data, rng = worlds.rows(n), np.random.default_rng(1)
    noise, error = rng.normal(size=n), ERRORS[errors](rng, n)

    def cell(a, b):
        m = 0.5 * b + 0.3 * data.x + noise
        return m, 0.3 * a + PATHS[path](a, m) + 0.3 * data.x + error

    m, y = cell(data.a, data.a)
    lost = rng.random(n) < expit(1.5 * (y - y.quantile(0.73)))
    return data.assign(m=m.mask(lost), y=y), worlds.contrasts(lambda a, b: cell(a, b)[1].mean())


def independent(n):
    return SamplingDesign(np.ones(n), np.arange(n), np.arange(n), np.zeros(n), Resamples(n), False)


def test_a_long_tail_in_just_the_imputed_rows_gets_no_mixture():
    rng = np.random.default_rng(0)
    whole = np.arange(2000) >= 100
    z = rng.normal(size=2000) + 6 * ~whole
    assert Residuals(independent(2000), whole | True, whole | True).mixture(z, rng)
    assert not Residuals(independent(2000), whole | True, whole).mixture(z, rng)


@pytest.mark.parametrize("errors", ERRORS)
def test_residuals_get_a_mixture_only_if_they_are_not_normal(errors):
    rng = np.random.default_rng(0)
    z = ERRORS[errors](rng, 2000)
    every = np.ones(len(z), bool)
    residuals = Residuals(independent(len(z)), every, every)
    mixtures = [residuals.mixture(z, rng) for _ in range(10)]
    if errors == "normal":
        assert not any(mixtures)
        return
    assert stats.ks_2samp(mixtures[-1].drawn((20_000,), rng), z).statistic < 0.05
    grid, step = np.linspace(-30, 30, 6001, retstep=True)
    area = np.exp(mixtures[-1].log_density(grid)).sum() * step
    assert area == pytest.approx(np.sqrt(2 * np.pi))


def test_skewed_residuals_do_not_steepen_the_slope_of_an_imputed_mediator():
    """A normal model of them gives a slope near 0.55."""
    study = worlds.study(world("line", "skewed")[0], "model", **NORMAL)
    chain = Chain(study, values_to_impute(study), np.random.default_rng(0), {})
    slopes = []
    for _ in range(40):
        chain.sweep()
        slopes.append(smf.ols("y ~ a + m + x", chain.completion()).fit().params[["a", "m"]])
    np.testing.assert_allclose(np.mean(slopes[15:], axis=0), 0.3, atol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "errors"),
    worlds.variants([("curve", "normal"), ("product", "normal"), ("line", "skewed")]),
)
def test_the_first_fit_is_right_with_a_third_of_the_mediator_missing(path, errors):
    data, truth = world(path, errors)
    with worlds.unwarned():  # the chains are short
        effects = zj.fit(data, **worlds.MODEL | NORMAL, chains=2, draws=200).effects()
    worlds.covers(effects, truth, most_sd=0.065, sds=3)


@pytest.mark.slow
def test_designs_and_predictors_stay_in_step_with_the_imputed_values():
    """A sweep only adds changes to them: in main terms, products, shrunk and random terms."""
    data, rng = worlds.rows(), np.random.default_rng(1)
    n = len(data)
    data[["u", "v"]] = rng.normal(size=(n, 2))
    data = data.assign(site=rng.choice(list("ABC"), n), g=data.index // 20)
    risk = data.x + data.u + data.v + (data.site == "A")
    data["m"] = data.a + np.sin(risk) + 0.3 * risk + 0.5 * rng.normal(size=n)
    slopes = rng.normal(size=30)[data.g]
    data["y"] = slopes * data.m + np.abs(risk) + data.u * (data.site == "B") + rng.normal(size=n)
    columns = ["x", "u", "site", "m"]
    data[columns] = data[columns].mask(rng.random((n, 4)) < 0.03)
    model = NORMAL | {"outcome": zj.Gaussian("y ~ a * m + x + u + v + site + (1 + m | g)")}
    with worlds.unwarned():
        study = worlds.study(data, "model", **model, covariates=["x", "u", "v", "site"])
    chooser = functools.partial(choose, places=open_places(study, [], every=True))
    with np.errstate(all="ignore"):
        study = adapted(study, chooser, rng, {})
        chain = Chain(study, values_to_impute(study), rng, {})
        for _ in range(3):
            chain.sweep()
    bases = {type(x).__name__ for term in study.shrunk for x in term.design.shrinkage.bases}
    assert "Index" in bases  # which is made of quantities and levels

    frame = study.of_table(chain.completion(), study.provenance).model_frame
    for one in chain._models:
        regression, owner = one.variable.regression, one.conditional.study
        matrices = regression.matrices(frame)
        for design, matrix in matrices.items():
            np.testing.assert_allclose(design.factual, matrix, atol=1e-8)
        coefficients, effects = chain._parameters[owner]
        by_row = owner.effects_by_row(effects)
        eta = regression.linear_predictors(matrices, coefficients[regression.model], by_row)
        pd.testing.assert_frame_equal(pd.DataFrame(one.eta), pd.DataFrame(eta), atol=1e-8)


def test_labels_have_the_same_distribution_in_numpy_as_in_their_family():
    data, rng = worlds.standard_data(), np.random.default_rng(1)
    data["site"] = pd.Series(rng.choice(list("ABC"), len(data))).mask(data.index < 9)
    study = worlds.study(data, "model", **NORMAL, covariates=["site"])
    variable = Chain(study, values_to_impute(study), rng, {})._models[0].variable
    eta = {"beyond_0": np.full(3, 0.8), "beyond_1": np.full(3, -0.3)}
    levels = np.array(variable.family.atoms)
    expected = log_density(variable, eta, levels)
    density = density_of(variable)
    np.testing.assert_allclose(density.at(eta, levels), expected)
    counts = np.unique(density.drawn(eta, 10_000, rng), return_counts=True)[1]
    np.testing.assert_allclose(counts / counts.sum(), np.exp(expected), atol=0.01)
