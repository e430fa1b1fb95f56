"""Ratios, E-values, the benchmarks for λ, and stratified replicates."""

import numpy as np
import pandas as pd
import pytest
import worlds
from scipy.special import logit
from worlds import MEDIATOR, OUTCOME, Zoib

import zoib_jax as zj

NEW = pd.DataFrame({"x": [-1.0, 0.2, 1.3]})
X = NEW.x.to_numpy()


def mean(a, b, summary="mean"):
    return Zoib(MEDIATOR, b, X).expect(lambda m: getattr(Zoib(OUTCOME, a, m, X), summary)).mean()


@pytest.fixture(scope="module")
def known():
    return worlds.known(worlds.scenario(), draws=64)


@pytest.mark.parametrize(("scale", "link"), [("ratio", np.log), ("odds_ratio", logit)])
@pytest.mark.parametrize(("on", "summary"), [("mean", "mean"), ("floor", "zero")])
def test_ratios_match_the_truth(known, scale, link, on, summary):
    truth = worlds.contrasts(lambda a, b: link(mean(a, b, summary)))
    table = known.effects(10, scale=scale, on=on, newdata=NEW).summary()
    error = np.abs(np.log(table["estimate"]) - truth)
    np.testing.assert_array_less(error, 4.5 * table["mcse_simulation"] + 1e-5)
    np.testing.assert_allclose(table["mcse_simulation"], table["sd"] / 8, rtol=0.4)


def test_means_ratios_and_standardised_effects_are_in_the_user_s_units():
    fit = worlds.known(worlds.scenario(outcome=zj.ZOIB("y", (1, 5))))
    cells = np.array([[1 + 4 * mean(a, b) for b in (0, 1)] for a in (0, 1)])
    worlds.agrees(fit.potential_outcomes(newdata=NEW), cells)
    ratios = fit.effects(20, scale="ratio", newdata=NEW).draws.mean()
    np.testing.assert_allclose(
        np.log(ratios), worlds.contrasts(lambda a, b: np.log(cells[a, b])), atol=1e-3
    )
    np.testing.assert_allclose(
        fit.effects(scale="standardised").draws, fit.effects().draws / fit.data.y.std()
    )
    with pytest.raises(zj.InputError, match="'y' is neither binary nor a share"):
        fit.effects(scale="odds_ratio")
    with pytest.raises(zj.InputError, match="cannot be negative"):
        worlds.pinned(worlds.study(fit.data, outcome=zj.Gaussian("y"))).effects(scale="ratio")


@pytest.mark.slow
def test_ratios_multiply_to_the_total_and_are_summarised_on_the_log_scale(fit):
    result = fit.effects(scale="ratio")
    draws, table = result.draws, result.summary()
    np.testing.assert_allclose(draws["delta_1"] * draws["zeta_0"], draws["tau"], rtol=1e-12)
    np.testing.assert_allclose(table["estimate"], np.exp(np.log(draws).mean()))
    np.testing.assert_allclose(table["z"], np.log(draws).mean() / np.log(draws).std())
    for other in (fit.path_effects, fit.interventional_effects):
        parts = other(scale="odds_ratio").draws
        np.testing.assert_allclose(parts.iloc[:, :-1].prod(axis=1), parts["tau"], rtol=1e-12)
    (ax,) = result.plot().axes
    assert (ax.get_xscale(), ax.lines[0].get_xdata()[0]) == ("log", 1)
    with pytest.raises(zj.InputError, match="share of a difference"):
        result.proportion_mediated()


def test_an_e_value_is_the_confounding_that_explains_a_ratio_away(fit):
    for result in (fit.effects(scale="ratio"), fit.effects(scale="ratio", control=1)):
        table, e = result.summary(), result.e_values()
        bias = e**2 / (2 * e - 1)  # Ding and VanderWeele's bound, with both ratios equal
        np.testing.assert_allclose(np.log(bias["estimate"]), np.log(table["estimate"]).abs())
        np.testing.assert_allclose(
            np.log(bias["interval"]), np.log(table[["lower", "upper"]]).abs().min(axis=1)
        )
    with pytest.raises(zj.InputError, match="scale='ratio'"):
        fit.effects().e_values()


def test_the_benchmarks_match_the_jobs_ii_regressions():
    scores = {"mediator": zj.ZOIB("job_seek", (1, 5)), "outcome": zj.ZOIB("depress2", (1, 5))}
    covariates = ["econ_hard", "depress1", "sex", "age"]
    study = worlds.study(zj.datasets.jobs(), treatment="treat", covariates=covariates, **scores)
    with worlds.unwarned():
        result = worlds.pinned(study).sensitivity("linear")
    table = result.benchmarks()
    assert result.pilot == pytest.approx(-0.18055, abs=1e-5)
    assert table.index[0] == "depress1"
    np.testing.assert_allclose(table.iloc[0], [-0.23995 + 0.18055, 0.03744, 0.12740], atol=1e-5)
    marks = [
        line.get_xdata()[0]
        for line in result.plot().axes[0].lines
        if "as strong" in line.get_label()
    ]
    assert marks == list(table["lambda"][:3])


def test_the_verdict_s_confounder_is_one_that_would_do_it():
    """A confounder explains half of what is left of each, and the mediator has no effect at all."""
    data = worlds.rows(20_000)
    hidden, *noise = np.random.default_rng(1).normal(size=(3, len(data)))
    data = data.assign(m=data.a + hidden + noise[0], y=np.sqrt(2) * hidden + noise[1])
    slopes = {("mediator", "mu", "a"): 1.0, ("outcome", "mu", "m"): np.sqrt(0.5)}
    study = worlds.study(data, mediator=zj.Gaussian("m"), outcome=zj.Gaussian("y"))
    verdict = (
        worlds.known(zj.Scenario.from_fit(worlds.pinned(study), slopes))
        .sensitivity("linear")
        .verdict
    )
    assert float(verdict.split("explains ")[1].split("%")[0]) == pytest.approx(50, abs=2)


@pytest.mark.parametrize("K", [7, 100])
@pytest.mark.slow
def test_stratified_replicates_are_unbiased_and_their_error_is_honest(K):
    fit = worlds.known(worlds.scenario(), draws=512)
    result, plain = (
        fit.effects(K, method=name, newdata=NEW) for name in ("stratified", "monte_carlo")
    )
    worlds.agrees(result, worlds.true_effects(X), 2e-6)
    table = result.summary()
    # With pinned coefficients, all of the spread is noise. Its SD is known to within 5%.
    np.testing.assert_allclose(table["mcse_simulation"] * np.sqrt(512), table["sd"], rtol=0.2)
    assert (plain.draws.var() / result.draws.var()).min() > (30 if K == 100 else 1.3)


@pytest.mark.slow
def test_standardised_effects_use_the_weighted_sd(data):
    data = data.assign(y=data.y + 4 * (data.x > 0), w=np.where(data.x > 0, 1, 9))
    normal = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y"), "covariates": []}
    with worlds.unwarned():
        fit = worlds.fit(data, **normal, inference="bootstrap", weights="w", draws=20)
        ratios = fit.effects(2).draws / fit.effects(2, scale="standardised").draws
    np.testing.assert_allclose(ratios, np.repeat(data.y, data.w).std(), rtol=2e-3)
