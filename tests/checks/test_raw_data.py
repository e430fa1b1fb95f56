"""Where no term helps, results are set beside the raw data, and another family is named."""

import numpy as np
import pytest
import worlds

import zoib_jax as zj

pytestmark = pytest.mark.slow


def mediated(n=worlds.ROWS):
    data, rng = worlds.rows(n), np.random.default_rng(1)
    return data.assign(m=0.4 * data.a + rng.normal(size=n)), rng


@pytest.mark.exhaustive
def test_tobit_on_skewed_costs_misses_the_means_and_the_named_family_does_not():
    data, rng = mediated(2000)
    amounts = rng.gamma(0.5, 200 * np.exp(0.3 * data.a + 0.1 * data.m))
    data["y"] = (rng.random(len(data)) > 0.25) * amounts
    fit = worlds.fit(data, mediator=zj.Gaussian("m"), outcome=zj.Tobit("y", (0, None)))
    said = worlds.caught(fit.potential_outcomes)[1].splitlines()[0]
    assert "clashes with the model-free estimate" in said
    assert "The Tobit family does not describe 'y'" in said
    assert "clashes" in fit.check(20).verdict
    family = eval(said[said.index("zj.Gamma") : said.index(", or compare")])
    means = (
        worlds.fit(data, mediator=zj.Gaussian("m"), outcome=family).potential_outcomes().summary()
    )
    means = means.loc[["y_00", "y_11"]]
    np.testing.assert_array_less(
        np.abs(means["estimate"] - data.groupby("a").y.mean().to_numpy()), means["sd"]
    )


def test_quantile_effects_are_held_to_the_arms_own_quantiles():
    """The arms differ in skew alone, which no term of a normal model can give."""
    data, rng = mediated(2000)
    data["y"] = np.where(data.a == 1, 1, -1) * (rng.exponential(size=len(data)) - 1)
    fit = worlds.fit(data, mediator=zj.Gaussian("m"), outcome=zj.Gaussian("y"))
    fit.effects()
    said = worlds.caught(lambda: fit.quantile_effects(0.5))[1]
    raw = data.groupby("a").y.median().diff().iloc[1]
    theirs = float(said.split("model-free estimate, ")[1].split(",")[0])
    assert theirs == pytest.approx(raw, abs=0.02)


def test_intervals_that_a_sandwich_would_widen_are_reported():
    data, rng = mediated()
    data["y"] = rng.poisson(rng.gamma(0.7, 5 / 0.7, len(data)))
    with worlds.unwarned():
        fit = worlds.fit(data, mediator=zj.Gaussian("m"), outcome=zj.Poisson("y"))
    check = fit.check(20)
    assert "Try outcome=zj.NegativeBinomial('y')" in check.verdict
    widening = check.tests.loc["excess variation in y", "widening"]
    assert 1 + widening == pytest.approx(np.sqrt(data.y.var() / data.y.mean()), rel=0.25)


def test_a_dose_is_checked_by_its_residuals():
    data, rng = mediated(2000)
    data["a"] = rng.uniform(0, 2, len(data))
    data["y"] = (rng.random(len(data)) > 0.25) * rng.gamma(0.3, 100, len(data))
    families = {"mediator": zj.Gaussian("m"), "outcome": zj.Tobit("y", (0, None))}
    with worlds.unwarned():
        fit = worlds.fit(data, **families, control=0.5, treated=1.5)
    assert "The model misses the mean of 'y' where a" in worlds.caught(fit.potential_outcomes)[1]


def test_a_simulated_tail_is_named_instead_of_a_larger_k():
    data, rng = worlds.rows(2000), np.random.default_rng(1)

    def visits(a):
        return rng.poisson(rng.gamma(1.1, np.exp(1.5 + 0.3 * a + 0.4 * data.x) / 1.1)).clip(0, 70)

    def stays(m):
        return np.exp(-1.5 + 0.65 * np.log1p(m))

    data["m"] = visits(data.a)
    data["y"] = rng.poisson(stays(data.m))
    total = np.mean([stays(visits(1)) - stays(visits(0)) for _ in range(200)])
    with worlds.unwarned():
        fit = worlds.fit(
            data, mediator=zj.NegativeBinomial("m"), outcome=zj.Poisson("y"), draws=125
        )
    said = worlds.caught(fit.effects)[1]
    assert said.startswith("The mean of 'y' is driven by a simulated tail")
    assert said.endswith("outcome=zj.Poisson('y ~ a + x + np.log1p(m)').")
    assert fit.check(20).problems == [said]
    fit.mediator_effect()
    with worlds.unwarned():  # the chains are short
        better = fit.refined()
    assert "np.log1p(m)" in repr(better)
    row = better.effects().summary().loc["tau"]
    assert row["estimate"] == pytest.approx(total, abs=3 * row["sd"])
