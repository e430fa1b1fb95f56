"""Bounds and levels that no row reaches, or few do."""

import jax
import numpy as np
import pandas as pd
import pytest
import worlds
from numpyro import handlers
from scipy import optimize
from scipy.special import expit, log_expit

import zoib_jax as zj
from zoib_jax._model.plan import Plan


def small_shares(seed=0):
    rng, data = np.random.default_rng(seed), worlds.rows()
    mu = expit(0.5 * (data.a - 0.5))
    data["m"] = rng.beta(15 * mu, 15 * (1 - mu))
    mu = expit(-4.5 + data.m + 0.3 * data.a)
    return data.assign(y=rng.beta(800 * mu, 800 * (1 - mu)))


@pytest.mark.parametrize(
    "options",
    [{}, {"heterogeneous": True}, {"inference": "bootstrap", "draws": 64}],
    ids=["plain", "heterogeneous", "bootstrap"],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot settle whether there is one")
def test_an_empty_bound_adds_nothing_and_keeps_its_rows(options):
    data = small_shares()
    without = {
        "mediator": zj.ZOIB("m", inflation="none"),
        "outcome": zj.ZOIB("y", inflation="none"),
    }
    default, right = worlds.fit(data, **options), worlds.fit(data, **without, **options)
    np.testing.assert_allclose(default.effects().draws, right.effects().draws, atol=1e-7)
    table = default.coefficients().summary().sort_index().loc[("outcome", "gamma")]
    assert len(table) == (6 if "heterogeneous" in options else 4)
    assert (table["sd"] == 0).all()
    assert (table["estimate"][~table.index.str.startswith("Intercept")] == 0).all()
    assert any("is at that bound" in note for note in default.diagnostics().notes)
    with pytest.warns(zj.AnalysisWarning, match="No row of 'y' is at its floor"):
        assert default.effects(on="floor").draws.abs().max(axis=None) < 1e-15


@pytest.mark.slow
def test_a_bound_that_one_arm_never_reaches_is_fixed_in_that_arm(data):
    changed = data.assign(y=data.y.mask((data.a == 1) & (data.y == 0), 0.3))
    fit = worlds.fit(changed, heterogeneous=True)
    shares = fit.check(200).draws["y"].xs("share at 0", axis=1, level="statistic")
    assert (shares["a = 1"] == 0).all()
    assert shares["a = 0"].mean() == pytest.approx((data.y[data.a == 0] == 0).mean(), abs=0.01)


def test_a_bound_may_be_empty_in_just_one_imputation(data):
    fit = worlds.fit([data, data.assign(y=data.y.mask(data.y == 1, 0.9))])
    intercepts = fit.coefficients().draws["outcome", "gamma", "Intercept"].to_numpy().reshape(2, -1)
    assert intercepts[0].std() > 0.1
    assert (intercepts[1] < -40).all()
    assert fit.diagnostics().max_rhat < 1.01


def test_the_public_model_fixes_the_same_coefficients():
    model = zj.numpyro_model(small_shares(), **worlds.MODEL)
    sites = handlers.trace(handlers.seed(model, jax.random.key(0))).get_trace()
    np.testing.assert_array_equal(sites["outcome_gamma"]["value"], [-50, 0, 0, 0])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_ordered_beta_without_rows_at_its_bounds_is_a_beta():
    options = {"inference": "bootstrap", "draws": 16, "mediator": zj.Gaussian("m")}
    families = zj.OrderedBeta("y"), zj.ZOIB("y", inflation="none", phi="~ 1")
    ordered, beta = (worlds.fit(small_shares(), outcome=f, **options).effects(20) for f in families)
    np.testing.assert_allclose(ordered.draws, beta.draws, atol=1e-7)


@pytest.mark.parametrize("seen", [(1, 2, 4), (2, 3, 4), (3, 4, 5)])
@pytest.mark.slow
def test_unused_ordinal_levels_hold_no_mass_and_keep_the_scores(data, seen):
    words = ["never", "rarely", "at times", "often", "always"]
    scores = np.take(seen, np.digitize(data.y, [0.25, 0.55]))
    labels = pd.Categorical.from_codes(scores - 1, words, ordered=True)
    options = {"mediator": zj.Gaussian("m"), "inference": "bootstrap", "draws": 16}
    with worlds.unwarned():
        right, labelled = (
            worlds.fit(data.assign(y=y), outcome=zj.Ordinal("y"), **options)
            for y in (scores, labels)
        )
        np.testing.assert_allclose(labelled.effects(20).draws, right.effects(20).draws, atol=2e-5)
    assert "always = 5" in repr(labelled)


@pytest.fixture(scope="module")
def sparse():
    """Two rows at the upper bound of a small share."""
    changed = small_shares()
    changed.loc[changed.m.nlargest(2).index, "y"] = 1
    return changed


@pytest.mark.slow
def test_a_sparse_bound_that_widens_an_interval_is_named_and_shrink_mends_it(sparse):
    wide, said = worlds.caught(lambda: worlds.fit(sparse).effects())
    assert "'y' (log-odds of the upper bound), with 2 rows" in said
    assert "shrink=True" in said
    narrow, said = worlds.caught(
        lambda: worlds.fit(sparse, outcome=zj.ZOIB("y", shrink=True)).effects()
    )
    assert "shrink" not in said
    assert narrow.summary().loc["delta_0", "sd"] < wide.summary().loc["delta_0", "sd"] / 1.5


@pytest.mark.slow
def test_shrink_is_the_stated_prior(sparse):
    """Slopes get the SD √(events / slopes), which the bootstrap applies as a penalty."""
    outcome = zj.ZOIB("y", shrink=True)
    fit = worlds.fit(sparse, outcome=outcome, inference="bootstrap", draws=10)
    x, sign = (
        fit._study.outcome.regression.predictors["gamma"].design.factual,
        2 * (sparse.y == 1) - 1,
    )
    sds = np.r_[10, np.full(3, np.sqrt(2 / 3))]
    best = optimize.minimize(
        lambda b: ((b / sds) ** 2).sum() / 2 - log_expit(sign * (x @ b)).sum(), np.zeros(4)
    )
    np.testing.assert_allclose(fit._posterior.original["outcome"]["gamma"][0], best.x, atol=1e-4)


@pytest.mark.parametrize("rows", [2, 4])
def test_a_few_equal_rows_get_no_spread_of_their_own(data, rows):
    changed = data.assign(
        x=np.where(data.index < rows, "refused", np.where(data.x > 0, "u", "v")),
        y=data.y.mask(data.index < rows, 0.5),
    )
    with worlds.unwarned():
        outcome = worlds.study(changed).outcome
    with pytest.warns(zj.AnalysisWarning, match=f"x = 'refused' \\({rows} of the rows.*phi"):
        coordinates = Plan([outcome]).coordinates
    assert np.count_nonzero(coordinates[outcome.regression.predictors["phi"]].scales == 0) == 1


def test_divergences_are_put_down_to_the_rare_level(data, monkeypatch):
    from zoib_jax._analysis import estimation

    def diverging(*arguments):
        blocks = sample(*arguments)
        blocks[-1].statistics["diverging"][0, 0] = 1
        return blocks

    sample = estimation.sample_blocks
    monkeypatch.setattr(estimation, "sample_blocks", diverging)
    rare = data.index.isin(data.index[(data.y % 1 > 0) & (data.m % 1 > 0)][:8])
    _, said = worlds.caught(
        lambda: worlds.fit(data.assign(x=np.where(rare, "rare", "usual")), draws=50)
    )
    assert "very few rows inform the phi of x = 'rare' (8 of the rows)" in said
