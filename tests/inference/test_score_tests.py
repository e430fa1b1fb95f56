"""Modes and tests without sampling, against statsmodels and against their own levels."""

import functools

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import worlds
from scipy import stats

import zoib_jax as zj
from zoib_jax._extensions.modes import Modes
from zoib_jax._inference.asymptotic import score_tests

COUNT = 60  # data sets, where a test's level is measured


def outcome_mode(data, outcome, **options):
    with worlds.unwarned():
        study = worlds.study(data, mediator=zj.Gaussian("m ~ a + x"), outcome=outcome, **options)
    return Modes(study).of(study).modes[-1], study


def made(seed, groups=30):
    rng = np.random.default_rng([seed, 1])
    data = worlds.rows(seed=seed).assign(g=np.arange(worlds.ROWS) * groups // worlds.ROWS)
    return data.assign(m=data.a + rng.normal(size=len(data))), rng


def test_the_mode_and_the_score_test_are_those_of_a_logistic_regression():
    data, rng = made(0)
    data["y"] = 1 * (0.5 * data.m + 0.3 * data.x**2 + rng.logistic(size=len(data)) > 0.5)
    mode, study = outcome_mode(data, zj.Bernoulli("y"))
    theirs = sm.GLM(data.y, study.outcome.location.design.factual, sm.families.Binomial()).fit()
    np.testing.assert_allclose(mode.theta, theirs.params, atol=2e-3)
    np.testing.assert_allclose(mode.covariance, theirs.cov_params(), atol=1e-4)
    extra = data[["x"]].to_numpy() ** 2
    scores = mode.scores([0], extra)
    statistic = np.ravel(theirs.score_test(exog_extra=extra)[0])[0]
    assert scores.total[0] ** 2 / scores.by_model[0, 0] == pytest.approx(statistic, rel=0.02)
    assert score_tests.score_test(mode, [0], data[["x"]].to_numpy()).degrees_of_freedom == 0


def test_random_effects_are_integrated_out_as_in_a_mixed_model():
    data, rng = made(0)
    data["y"] = data.m + rng.normal(size=30)[data.g] + rng.normal(size=len(data))
    data["z"] = rng.normal(size=30)[data.g]
    mode, _ = outcome_mode(data, zj.Gaussian("y ~ a + m + x + (1 | g)"))
    theirs = smf.mixedlm("y ~ a + m + x + z", data, groups="g").fit()
    scores = mode.scores([0], data[["z"]].to_numpy())
    z = scores.total[0] / np.sqrt(scores.by_model[0, 0])
    assert z == pytest.approx(theirs.tvalues["z"], rel=0.1, abs=0.02)


def p_of_a_curve_under_uneven_spread(seed):
    data, rng = made(seed)
    data["y"] = data.m + np.exp(0.6 * data.x) * rng.standard_t(4, len(data))
    mode, _ = outcome_mode(data, zj.Gaussian("y"))
    return score_tests.score_test(mode, [0], data[["x"]].to_numpy() ** [2, 3])


def p_of_a_spread_under_heavy_tails(seed):
    data, rng = made(seed)
    data["y"] = data.m + rng.lognormal(0, 1, len(data))
    mode, _ = outcome_mode(data, zj.Gaussian("y"))
    return score_tests.score_test(mode, [1], data[["x"]].to_numpy() ** [1, 2, 3])


@functools.cache
def grouped_mode(seed):
    data, rng = made(seed, 10)
    data["y"] = data.m + rng.normal(size=10)[data.g] + rng.normal(size=len(data))
    return outcome_mode(data, zj.Gaussian("y ~ a + m + x + (1 | g)"))[0], data, rng


def p_of_a_column_of_ten_groups(seed):
    mode, data, rng = grouped_mode(seed)
    return score_tests.score_test(mode, [0], rng.normal(size=(10, 1))[data.g])


def p_of_a_random_slope(seed):
    mode, data, _ = grouped_mode(seed)
    return score_tests.variance_test(mode, 0, data.m.to_numpy(), data.g.to_numpy(np.int32))


@pytest.mark.slow
@pytest.mark.parametrize(
    "test",
    [
        p_of_a_curve_under_uneven_spread,
        p_of_a_spread_under_heavy_tails,
        p_of_a_column_of_ten_groups,
        p_of_a_random_slope,
    ],
)
@pytest.mark.exhaustive
def test_a_needless_term_is_seldom_significant_and_yet_is_tested(test):
    p = np.exp([test(seed).log_p for seed in range(COUNT)])
    assert np.sum(p < 0.05) <= stats.binom.ppf(0.995, COUNT, 0.05)
    assert p.min() > 0.01 / COUNT
    assert np.median(p) < 0.75
