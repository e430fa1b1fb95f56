"""Intervals allow for a finite number of imputations."""

import numpy as np
import pytest
import worlds
from scipy import stats

import zoib_jax as zj
from zoib_jax._inference.pooling import pooling
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._results.fitted import Fitted

NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y"), "covariates": []}


def fit_with_slopes(study, slopes):
    """The treatment's slope in the mediator's model has these draws[data set, draw]."""
    coefficients = {
        v.model: {
            k: np.zeros((*slopes.shape, len(p.keys))) for k, p in v.regression.predictors.items()
        }
        for v in study.variables
    }
    coefficients["mediator"]["mu"][..., 1] = slopes / study.mediators[0].scale.span
    settings = Settings("samples", 1, slopes.shape[1], 0, 10.0, None, 0)
    return zj.Fit(Fitted(study, Posterior(coefficients, [], []), settings, []), False)


@pytest.mark.parametrize("means", [(0.5, 1.5), (0.0, 0.4, 1.1), (1.0, 1.0), np.linspace(0, 2, 20)])
def test_summaries_follow_rubin_s_rules(data, means):
    m, scores = len(means), stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    fit = fit_with_slopes(worlds.study([data] * m, **NORMAL), np.add.outer(means, scores))
    extra = (1 + 1 / m) * np.var(means, ddof=1)
    rubin = stats.t(
        (m - 1) * (1 + 1 / max(extra, 1e-9)) ** (1 if m < 5 else 2),
        np.mean(means),
        np.sqrt(1 + extra),
    )
    row = fit.coefficients().summary(0.9).loc["mediator", "mu", "a"]
    assert row["sd"] == pytest.approx(np.sqrt(1 + extra), rel=1e-3)
    assert row["upper"] - row["lower"] == pytest.approx(np.ptp(rubin.interval(0.9)), rel=0.01)
    # The draws are a mixture of normals, stretched as a normal would be to give Rubin's t.
    tail, centre = row["p_value"] / 2, np.mean(means)
    stretch = (rubin.ppf(tail) - centre) / stats.norm.ppf(tail, 0, np.sqrt(1 + np.var(means)))
    assert tail == pytest.approx(stats.norm.cdf(centre - centre / stretch, means).mean(), rel=0.01)


def test_very_few_imputations_draw_a_warning_if_they_differ(data):
    other = data.assign(x=np.where(data.index % 4, data.x, 0.1))
    with pytest.warns(zj.AnalysisWarning, match="only 2 imputations, and 25% of the rows differ"):
        worlds.study([data, other])
    assert not worlds.caught(lambda: worlds.study([data, other] * 3))[1]


@pytest.mark.parametrize("count", [2, 3, 5, 20])
@pytest.mark.parametrize("missing_share", [0.1, 0.5])
def test_intervals_cover(count, missing_share):
    """Each column is a study whose truth is 0, with a variance of 1 within a data set."""
    rng, between, studies = np.random.default_rng(0), missing_share / (1 - missing_share), 4000
    estimates = rng.normal(0, np.sqrt(1 + between), studies) + rng.normal(
        0, np.sqrt(between), (count, studies)
    )
    draws = (estimates[:, None] + np.array([[-1.0], [1.0]])).reshape(-1, studies)
    reach = 1.96 * draws.std(axis=0) * pooling(draws, count, np.inf).stretch(0.025)
    assert 0.93 < np.mean(np.abs(draws.mean(axis=0)) < reach) < 0.975
