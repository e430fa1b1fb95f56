"""The multiply robust effects, and the checks that lean on them."""

import numpy as np
import pandas as pd
import pytest
import worlds
from scipy import stats
from scipy.special import expit

import zoib_jax as zj
from zoib_jax._effects.pilot import Pilot
from zoib_jax._inference.model_free.robust import RobustEstimator

NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}


def robust(data, **options):
    """The estimator needs no draws."""
    with worlds.unwarned():
        study = worlds.study(data, **{**NORMAL, **options})
    return worlds.pinned(study).robust_effects().summary()


def test_the_reference_figures_on_jobs():
    families = {"mediator": zj.Gaussian("job_seek"), "outcome": zj.Gaussian("depress2")}
    covariates = ["econ_hard", "depress1", "sex", "age"]
    table = robust(zj.datasets.jobs(), treatment="treat", covariates=covariates, **families)
    np.testing.assert_allclose(
        table["estimate"], [-0.01321, -0.00926, -0.03671, -0.03277, -0.04598], atol=5e-6
    )
    # The reference errors take the four regressions as known; ours count their estimation too.
    np.testing.assert_allclose(table["sd"], [0.01127, 0.00845, 0.04058, 0.04005, 0.04145], rtol=0.1)


def test_influence_is_the_derivative_in_a_row_s_weight(data):
    a, one = data.a.to_numpy(), np.ones(len(data))
    arms = np.array([a == 0, a == 1]) & (data.index % 7 > 0)  # some rows are in a third arm
    x, weights = np.c_[one, data.x], 1 + data.x.to_numpy() ** 2
    terms = tuple(np.c_[x, data.m, k * one, k * data.m] for k in (0, 1))

    def cells(weights):
        found = RobustEstimator(data.y.to_numpy() ** 2, arms, weights, x, np.c_[x, data.m], terms)
        return [found.cell(a, b) for a in (0, 1) for b in (0, 1)]

    for row in (0, 1, 2):
        up, down = (cells(weights * (1 + step * (data.index == row))) for step in (1e-3, -1e-3))
        slopes = [(u.estimate - d.estimate) / 2e-3 for u, d in zip(up, down, strict=True)]
        np.testing.assert_allclose([c.influence[row] for c in cells(weights)], slopes, 1e-3, 1e-9)


def confounded(n, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "a": 1 * (rng.random(n) < expit(0.5 * x))}), rng


def test_unbiased_where_only_the_outcome_s_model_is_wrong():
    data, rng = confounded(200_000, 0)
    data["m"] = 0.5 * data.a + 0.3 * data.x + rng.normal(size=len(data))
    data["y"] = data.m**3 / 3 + 0.2 * data.a + data.x**2 + rng.normal(size=len(data))
    indirect = (0.5**3 + 3 * 0.5 * 1.09) / 3
    table = robust(data)
    truth = [indirect, indirect, 0.2, 0.2, indirect + 0.2]
    np.testing.assert_array_less(abs(table["estimate"] - truth), 3.5 * table["sd"])
    assert table["sd"].max() < 0.015


def test_unbiased_where_only_the_mediator_s_model_is_wrong():
    data, rng = confounded(200_000, 1)
    data["m"] = 0.3 * data.x + rng.exponential(1 + 0.4 * data.a)
    data["y"] = (0.5 + 0.5 * data.a) * data.m + data.x + rng.normal(size=len(data))
    table = robust(data)
    np.testing.assert_array_less(
        abs(table["estimate"] - [0.2, 0.4, 0.5, 0.7, 0.9]), 3.5 * table["sd"]
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_intervals_cover_with_clusters_and_weights():
    """Whole clusters are treated, and rows with x > 0 are sampled three times as often."""
    covered = []
    for seed in range(200):
        rng, site = np.random.default_rng([seed, 3]), np.arange(1200) // 30
        data = pd.DataFrame({"site": site, "a": site % 2, "x": rng.normal(size=1200)})
        data["m"] = 0.5 * data.a + 0.4 * rng.normal(size=40)[site] + rng.normal(size=1200)
        data["y"] = (
            data.m + data.a * data.x + 0.5 * rng.normal(size=40)[site] + rng.normal(size=1200)
        )
        data["w"] = np.where(data.x > 0, 1, 3)
        table = robust(data[rng.random(1200) < 1 / data.w], cluster="site", weights="w")
        truth = np.array([0.5, 0.5, 0, 0, 0.5])
        covered.append((table["lower"] < truth) & (truth < table["upper"]))
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.045)  # three SEs


def test_imputations_follow_rubin_s_rules(data):
    parts = [data.assign(y=data.y + shift * data.a) for shift in (0, 0.1, 0.2)]
    alone, pooled = robust(data), robust(parts)
    np.testing.assert_allclose(
        pooled["estimate"] - alone["estimate"], [0, 0, 0.1, 0.1, 0.1], atol=1e-9
    )
    assert pooled.loc["tau", "sd"] ** 2 == pytest.approx(alone.loc["tau", "sd"] ** 2 + 4 / 3 * 0.01)


def test_pooled_intervals_have_barnard_and_rubin_s_degrees_of_freedom(data):
    """With 12 clusters in each arm, complete data would have 11."""
    data = data.assign(g=data.groupby("a").cumcount() % 12 + 12 * data.a)
    parts = [data.assign(y=data.y + shift * data.a) for shift in (0, 0.01, 0.03, 0.04)]
    alone = [robust(part, cluster="g") for part in parts]
    within = np.mean([table["sd"] ** 2 for table in alone], axis=0)
    between = np.var([table["estimate"] for table in alone], axis=0, ddof=1)
    increase = (1 + 1 / 4) * between / within
    with np.errstate(divide="ignore"):
        large_sample = 3 * (1 + 1 / increase) ** 2
    observed = 12 / 14 * 11 / (1 + increase)
    expected = stats.t.ppf(0.975, 1 / (1 / large_sample + 1 / observed))
    for table, quantile in [
        (alone[0], stats.t.ppf(0.975, 11)),
        (robust(parts, cluster="g"), expected),
    ]:
        np.testing.assert_allclose((table["upper"] - table["estimate"]) / table["sd"], quantile)


def test_subgroups_arms_and_what_is_refused(fit, data):
    part = fit.robust_effects(where=data.x > 0)
    with worlds.unwarned():
        own = worlds.pinned(worlds.study(data[data.x > 0])).robust_effects()
    np.testing.assert_allclose(part.summary()["estimate"], own.summary()["estimate"], atol=1e-5)
    assert fit.robust_effects(control=1).draws["tau"].mean() == pytest.approx(
        -fit.robust_effects().draws["tau"].mean()
    )
    with pytest.raises(zj.InputError, match="cannot be subtracted"):
        part - fit.robust_effects()
    with pytest.raises(zj.InputError, match="For a dose"):
        robust(data.assign(a=data.index / 600), control=0, treated=0.5)


def test_the_pilot_regression_adjusts_as_the_outcome_s_model_does():
    data, rng = worlds.rows().assign(site=np.resize([1, 2, 3], 600)), np.random.default_rng(1)
    hidden = 2 * (data.site == 2) + data.x**2
    data["m"] = data.a + hidden + rng.normal(size=600)
    data["y"] = 0.5 * data.m - hidden + rng.normal(size=600)
    outcome = zj.Gaussian("y ~ a * m + C(site) + poly(x, 2)")
    study = worlds.study(data, mediator=zj.Gaussian("m"), outcome=outcome)
    x = np.c_[data.m, np.ones(600), data.a, data.site == 2, data.site == 3, data.x, data.x**2]
    slope = np.linalg.lstsq(x, data.y)[0][0] * data.m.std() / data.y.std()
    assert Pilot(study, "linear", 0).coefficient() == pytest.approx(slope)
