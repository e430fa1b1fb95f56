"""Imputation under the bootstrap, with weights and with clusters."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import worlds
from scipy.special import expit

import zoib_jax as zj
from zoib_jax._missing.chain import Chain
from zoib_jax._missing.gaps import side_study, values_to_impute
from zoib_jax._missing.parameters import sampler_of

NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}


def in_clusters():
    """Whole clusters are treated, and have effects of their own."""
    data, rng = worlds.rows(), np.random.default_rng(1)
    data["g"] = data.index // 15
    effects = rng.normal(size=(2, 40))[:, data.g]
    data["a"] = data.g % 2
    data["m"] = 0.5 * data.a + effects[0] + rng.normal(size=len(data))
    data["y"] = 0.4 * data.m + effects[1] + rng.normal(size=len(data))
    return data.assign(w=rng.lognormal(0, 0.7, len(data))), rng


@pytest.mark.parametrize("design", [{}, {"weights": "w"}, {"weights": "w", "cluster": "g"}])
@pytest.mark.parametrize("of_covariate", [True, False], ids=["least squares", "mode"])
def test_coefficients_are_drawn_with_the_covariance_of_the_design(design, of_covariate):
    data, rng = in_clusters()
    with worlds.unwarned():  # of the clusters, where they are left out
        study = worlds.study(data, **NORMAL, **design)
    variable = study.variables[0]
    if of_covariate:
        study = side_study(study, zj.Gaussian("v"), data.m.to_numpy(), ["x"], grouped=False)
        variable = study.outcome
    sampler = sampler_of(study)
    draws = [sampler.draw(rng).coefficients[variable.model]["mu"] for _ in range(200)]
    draws = variable.location.in_user_units(np.array(draws))
    covariance = {"cov_type": "HC0"} if design else {}
    if "cluster" in design:
        covariance = {"cov_type": "cluster", "cov_kwds": {"groups": data.g}}
    theirs = smf.wls("m ~ a + x", data, weights=data.w if design else 1).fit(**covariance)
    # Both limits are 3.5 standard errors of 200 draws.
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - theirs.params), 0.25 * theirs.bse)
    np.testing.assert_allclose(draws.std(axis=0), theirs.bse, rtol=0.175)


def test_imputed_values_keep_the_differences_between_clusters():
    """Without random intercepts, the standard error would be a third too small."""
    data, rng = in_clusters()
    given = data.assign(m=data.m.mask(rng.random(len(data)) < 0.4))
    study = worlds.study(given, "model", **NORMAL, cluster="g")
    chain = Chain(study, values_to_impute(study), rng, {})

    def error(table):
        return smf.ols("m ~ a + x", table).fit("pinv", "cluster", {"groups": data.g}).bse["a"]

    errors = []
    for _ in range(20):
        chain.sweep()
        errors.append(error(chain.completion()))
    assert np.mean(errors[10:]) == pytest.approx(error(data), rel=0.12)


@pytest.mark.slow
def test_a_weighted_sample_with_gaps_gives_the_population_s_effects(tmp_path):
    """Half of the people respond to the treatment, but they are a fifth of the sample."""
    n, rng = 3000, np.random.default_rng(1)
    data, responds = worlds.rows(n), rng.random(n) < 0.2
    data["w"] = np.where(responds, 0.5 / 0.2, 0.5 / 0.8)
    data["m"] = 1.2 * data.a * responds + 0.4 * data.x + rng.normal(size=n)
    data["y"] = 0.3 * data.a + 0.6 * data.m + 0.3 * data.x + rng.normal(size=n)
    lost = rng.random((2, n)) < expit(1.5 * data.y.to_numpy() - 2.5)
    given = data.assign(m=data.m.mask(lost[0]), x=data.x.mask(lost[1]))
    options = {"inference": "bootstrap", "weights": "w", "missing": "model", "draws": 200}
    fit = worlds.fit(given, **NORMAL, **options)
    with worlds.unwarned():  # the mediator's spread differs by arm
        effects = fit.effects()
    worlds.covers(effects, [0.36, 0.36, 0.3, 0.3, 0.66], most_sd=0.07, sds=3)
    assert len(effects.draws) == 200

    # The estimate is the mean over the data sets, and its variance follows Rubin's rules.
    tables = (fit.data.iloc[start : start + n] for start in range(0, len(fit.data), n))
    models = [smf.wls("y ~ a + m + x", x, weights=x.w).fit(cov_type="HC0") for x in tables]
    estimates = pd.DataFrame(model.params for model in models)
    variances = np.mean([model.bse**2 for model in models], axis=0) + 1.1 * estimates.var()
    ours = fit.coefficients().summary().loc["outcome", "mu"]
    np.testing.assert_allclose(ours["estimate"], estimates.mean(), atol=1e-4)
    np.testing.assert_allclose(ours["sd"], np.sqrt(variances), rtol=0.175)

    fit.save(tmp_path / "fit.zoib")
    again = zj.load(tmp_path / "fit.zoib")
    assert repr(again) == repr(fit)
    with worlds.unwarned():
        pd.testing.assert_frame_equal(again.effects().summary(), effects.summary())
