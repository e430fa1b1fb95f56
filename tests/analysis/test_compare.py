"""Ranking fits."""

import numpy as np
import pandas as pd
import pytest
import worlds
from scipy import stats
from scipy.special import logsumexp

import zoib_jax as zj
from zoib_jax._analysis import compare

NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y"), "covariates": []}


@pytest.mark.slow
def test_chunks_of_rows_give_the_whole_s_scores(fit, monkeypatch):
    whole, sizes, smoothed = zj.compare([fit, fit]), [], compare._smoothed

    def watched(log_likelihood, efficiency):
        sizes.append(log_likelihood.size)
        return smoothed(log_likelihood, efficiency)

    monkeypatch.setattr(compare, "_VALUES_A_CHUNK", 380_000)  # 600 rows are no multiple of 7
    monkeypatch.setattr(compare, "_smoothed", watched)
    pd.testing.assert_frame_equal(zj.compare([fit, fit]), whole)
    assert max(sizes) <= 380_000


def test_a_mediator_of_groups_is_scored_once_a_group_and_only_against_the_like(data):
    data = data.assign(g=data.index // 20, a=data.index // 20 % 2)
    data["m"] = data.groupby("g").x.transform("first")
    with worlds.unwarned():
        grouped, flat = (
            worlds.arbitrary(worlds.study(data, **NORMAL, groups=g)) for g in ("g", None)
        )
        with pytest.raises(zj.InputError, match="score 30 and 600 values of 'm'.*model='outcome'"):
            zj.compare([grouped, flat])
        assert len(zj.compare([grouped, flat], model="outcome")) == 2
        row = zj.compare([grouped, grouped], model="mediator").iloc[0]
    draws, groups = grouped.coefficients().draws["mediator"], data[::20]
    means = draws["mu"].to_numpy() @ [np.ones(30), groups.a]
    scores = stats.norm.logpdf(groups.m, means, np.exp(draws["sigma"].to_numpy()))
    assert row["elpd"] + row["p_loo"] == pytest.approx(logsumexp(scores, 0, 1 / 32).sum())


def test_too_few_draws_are_refused():
    with pytest.raises(zj.InputError, match="only 16 draws"):
        zj.compare([worlds.known(worlds.scenario())] * 2)


@pytest.mark.parametrize(("draws", "limit"), [(32, 0.336), (400, 0.616), (4000, 0.7)])
def test_the_pareto_limit_follows_the_number_of_draws(data, monkeypatch, draws, limit):
    """The limits are those of Vehtari and others (2024), which ArviZ calls `good_k`."""

    def smoothed(log_likelihood, efficiency):
        shapes = np.zeros(len(log_likelihood))
        shapes[:3] = limit - 0.001, limit + 0.001, 2
        return np.array([0 * shapes, 0 * shapes, shapes])

    monkeypatch.setattr(compare, "_smoothed", smoothed)
    monkeypatch.setattr(compare, "pointwise_likelihood", lambda *_: np.zeros((1, len(data))))
    fit = worlds.known(worlds.scenario(), draws)
    with pytest.warns(zj.AnalysisWarning, match=f"2 with Pareto k above {limit:.2g}"):
        assert list(zj.compare([fit, fit])["unreliable"]) == [2, 2]


@pytest.mark.slow
def test_fits_that_imputed_are_scored_where_neither_did_with_the_draws_of_all_data_sets():
    data, rng = worlds.rows(), np.random.default_rng(1)
    data["m"] = data.a + rng.normal(size=len(data))
    data["y"] = data.m + data.x + rng.normal(size=len(data))
    data = data.assign(x=data.x.mask(data.index < 30), y=data.y.mask(data.index >= 580))
    options = {"missing": "model", "chains": 2, "draws": 200}
    with worlds.unwarned():  # the chains are short
        fits = {
            name: worlds.fit(data, **NORMAL | {"covariates": covariates}, **options)
            for name, covariates in {"adjusted": ["x"], "crude": []}.items()
        }
        table = zj.compare(fits, model="outcome")
    assert list(table.index) == ["adjusted", "crude"]
    rows = data.dropna().assign(Intercept=1)
    for name, fit in fits.items():
        draws = fit.coefficients().draws["outcome"]
        means = draws["mu"].to_numpy() @ rows[draws["mu"].columns].to_numpy().T
        scores = stats.norm.logpdf(rows.y, means, np.exp(draws["sigma"].to_numpy()))
        in_sample = table.loc[name, "elpd"] + table.loc[name, "p_loo"]
        assert in_sample == pytest.approx(logsumexp(scores, 0, 1 / 400).sum())
    assert table.loc["adjusted", "p_loo"] == pytest.approx(5, abs=1.5)
