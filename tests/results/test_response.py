"""The outcome's fitted mean against the mediator."""

import dataclasses
import io

import jax
import numpy as np
import pandas as pd
import worlds
from matplotlib.text import Text
from scipy import stats

import zoib_jax as zj
from zoib_jax._analysis.fit import fitted
from zoib_jax._engine.response import responses

DATA = worlds.standard_data()
NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}


def texts_of(figure):
    figure.savefig(io.BytesIO(), dpi=20)
    return {text.get_text() for text in figure.findobj(Text)}


def test_the_curve_is_the_true_mean_over_all_rows_and_masses_stand_apart():
    fit = worlds.known(worlds.scenario())
    (response,) = responses(fit._engine)
    m = response.arms[0].fitted.index.to_numpy()
    assert list(m[response.is_mass]) == [0, 1]
    for a, arm in enumerate(response.arms):
        truth = worlds.Zoib(worlds.OUTCOME, a, m[:, None], DATA.x.to_numpy()).mean.mean(axis=1)
        np.testing.assert_allclose(arm.fitted["estimate"], truth, atol=1e-3)
    line = fit.plot("response").axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), response.arms[0].fitted["estimate"][1:-1])


def test_a_time_to_an_event_gives_the_risk_by_the_horizon():
    slopes = {("outcome", "mu", k): b for k, b in {"Intercept": -2, "a": -0.4, "m": 0.5}.items()}
    outcome = zj.Survival("t", event="e", horizon=5, start=1, cuts=[2])
    world = worlds.scenario(slopes, mediator=zj.Gaussian("m"), outcome=outcome, censoring=6)
    for a, arm in enumerate(responses(worlds.known(world)._engine)[0].arms):
        truth = -np.expm1(-4 * np.exp(-2 - 0.4 * a + 0.5 * arm.fitted.index.to_numpy()))
        np.testing.assert_allclose(arm.fitted["estimate"], truth, rtol=1e-6)


def test_observed_risks_allow_for_censoring():
    rng, rows = np.random.default_rng(1), worlds.rows(8000)
    m = rng.integers(2, size=len(rows))
    time, end = rng.exponential(np.where(m, 2, 6)), rng.uniform(0, 6, len(rows))
    data = rows.assign(m=m, t=np.minimum(time, end), e=1 * (time < end))
    model = {"mediator": zj.Bernoulli("m"), "outcome": zj.Survival("t", event="e", horizon=3)}
    fit = worlds.arbitrary(worlds.study(data, **model))
    for arm in responses(fit._engine)[
        0
    ].arms:  # the share with an event would be 0.08 or more lower
        np.testing.assert_allclose(arm.bins, [[0, 1], -np.expm1([-3 / 6, -3 / 2])], atol=0.04)
    assert "Risk of e = 1 by time 3 (t)" in texts_of(fit.plot("response"))


def test_a_weighted_bootstrap_of_a_dose_is_centred_on_its_original_estimate():
    rng = np.random.default_rng(1)
    data = DATA.assign(a=rng.uniform(0, 10, len(DATA)), w=np.exp(DATA.x))[:200]
    with worlds.unwarned():
        study = worlds.study(data, **NORMAL, weights="w", control=8, treated=2)
    parts = fitted(worlds.arbitrary(study))
    original = jax.tree.map(lambda x: x[:, 0] + 0.1, parts.posterior.coefficients)
    posterior = dataclasses.replace(parts.posterior, original=original)
    fit = zj.Fit(parts._replace(posterior=posterior), False)
    draws = fit.coefficients().draws["outcome"]["mu"]
    estimate = fit.coefficients().summary()["estimate"]["outcome"]["mu"]
    for dose, arm in zip((8, 2), responses(fit._engine)[0].arms, strict=True):
        at = {"Intercept": 1, "a": dose, "m": arm.fitted.index}
        x = pd.DataFrame(at | {"x": np.average(data.x, weights=data.w)}).to_numpy()
        reach = np.quantile(draws @ x.T, [0.025, 0.975], axis=0) - x @ estimate
        reach *= stats.t.ppf(0.975, len(data) - 1) / stats.norm.ppf(0.975)
        expected = [x @ estimate, *(x @ estimate + reach)]
        np.testing.assert_allclose(arm.fitted.T, expected, atol=1e-9)
        assert arm.rows.shape[1] == ((data.a - dose).abs() < 3).sum()


def test_each_mediator_has_a_panel_with_its_levels_over_groups_and_imputations():
    data = DATA.assign(g=DATA.index // 20, y=1 * (DATA.y > 0.4))
    data["job"] = np.random.default_rng(1).choice(["farm", "shop", "office"], len(data))
    data["m"] = pd.cut(DATA.m, [-1, 0.3, 0.6, 1], labels=["low", "middle", "high"])
    model = {"mediator": [zj.Ordinal("m"), zj.Nominal("job")], "outcome": zj.Bernoulli("y")}
    with worlds.unwarned():
        fit = worlds.arbitrary(worlds.study([data, data], groups="g", **model))
    labels = {"y": "Work", ("y", 1): "found", ("job", "farm"): "$farm$", ("a", 1): "offered"}
    figure = fit.plot("response", labels=labels)
    assert len(figure.axes) == 2
    expected = {"Chance that Work is found", "middle", r"\$farm\$", "fitted, a = offered"}
    assert expected <= texts_of(figure)
    treated = responses(fit._engine)[0].arms[1]
    means = data[data.a == 1].groupby("m", observed=True).y.mean()
    np.testing.assert_allclose(treated.bins[1], means)
