"""Every kernel against brute-force SciPy, for fixed coefficients."""

import pathlib
import re

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import worlds
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit, logit
from worlds import MEDIATOR, OUTCOME, Zoib

import zoib_jax as zj
from zoib_jax._gformula import driver, quantile, shifts
from zoib_jax._gformula.tiles import Tile, cut

NEW = pd.DataFrame({"x": [-1.0, 0.2, 1.3]})
X = NEW.x.to_numpy()


@pytest.fixture(scope="module")
def known():
    return worlds.known(worlds.scenario(), draws=64)


@pytest.fixture(scope="module")
def truth():
    return worlds.true_effects(X)


def test_quadrature_is_within_1e_6_of_scipy(known, truth):
    table = known.effects(method="quadrature", newdata=NEW).summary()
    np.testing.assert_allclose(table["estimate"], truth, rtol=0, atol=1e-6)
    assert (table["quadrature_error"] < 1e-6).all()


def test_monte_carlo_converges_without_drift(known, truth):
    for K in (2, 50, 2000):
        result = known.effects(K, newdata=NEW)
        worlds.agrees(result, truth, slack=3e-6)
    assert result.summary()["mcse_simulation"].max() < 1e-5


@pytest.mark.slow
def test_the_table_agrees_with_direct_tfp(known):
    table, direct = (known.effects(newdata=NEW, icdf=kind).draws for kind in ("table", "direct"))
    np.testing.assert_allclose(table, direct, atol=1e-6)
    assert not table.equals(direct)


@pytest.mark.slow
def test_u_shaped_mediators_go_to_tfp():
    mediator = {**MEDIATOR, "phi": (-2.0, 0.5, 1.0)}
    fit = worlds.known(worlds.scenario(worlds.keyed(mediator)))
    truth = worlds.true_effects(X, mediator)
    worlds.agrees(fit.effects(4, newdata=NEW), truth, noise=8e-3)
    np.testing.assert_allclose(
        fit.effects(method="quadrature", newdata=NEW).draws.mean(), truth, atol=1e-6
    )


@pytest.mark.parametrize(("on", "summary"), [("floor", "zero"), ("ceiling", "one")])
def test_effects_on_the_bounds(known, on, summary):
    worlds.agrees(
        known.effects(10, on=on, newdata=NEW), worlds.true_effects(X, summary=summary, error=1e-6)
    )


def test_quantile_effects_match_the_inverted_mixture_cdf(known):
    ranks = (np.arange(4000)[:, None] + 0.5) / 4000

    mediators = [Zoib(MEDIATOR, b, X).ppf(ranks) for b in (0, 1)]

    def quantile(q, a, b):
        outcome = Zoib(OUTCOME, a, mediators[b], X)
        if outcome.cdf(0).mean() >= q or outcome.cdf(1).mean() < q:
            return float(q > 0.5)
        return optimize.brentq(lambda y: outcome.cdf(y).mean() - q, 0, 1)

    qs = [0.02, 0.3, 0.5, 0.75, 0.99]
    result = known.quantile_effects(qs, K=60, newdata=NEW)
    worlds.agrees(result, [worlds.contrasts(lambda a, b, q=q: quantile(q, a, b)) for q in qs], 1e-4)
    table = result.summary()
    assert (result.draws[[0.02, 0.99]] == 0).all(axis=None)
    assert table["share_zero"].groupby("quantile").mean().tolist() == [1, 0, 0, 0, 1]
    assert table.loc[0.02, "z"].isna().all()


@given(st.lists(st.integers(0, 9), min_size=8, max_size=8).filter(any), st.integers(0, 2**23 - 1))
@example([0, 0, 3, 0, 1, 0, 0, 0], 0)
@example([0, 0, 3, 0, 1, 0, 0, 0], 2**23 - 1)
def test_resampling_by_counting_picks_the_rows_of_a_search(weights, bits):
    ends, offset = 8 * np.cumsum(weights) / sum(weights), (bits + 0.5) / 2**23
    rows = quantile._resample(ends.astype(np.int32), np.float32(ends % 1), np.float32(offset))
    assert rows.tolist() == np.searchsorted(ends, np.arange(8) + offset, side="right").tolist()


@pytest.mark.slow
def test_quantiles_resample_rows_by_their_weights():
    """A subgroup spread unevenly over several tiles of rows has that subgroup's quantiles."""
    frame = worlds.rows(5000).assign(x=np.r_[np.tile([1.0, 0, 0, 0], 500), np.full(3000, 3.0)])
    coefficients = {("outcome", "mu", "a:x"): 1.0, ("outcome", "mu", "x"): 1.0}
    families = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y ~ a * x + m")}
    fit = worlds.known(worlds.scenario(coefficients, frame, **families), 64)

    def quantile(a):
        centres = np.array([1, 3]) * (1 + a)
        return optimize.brentq(lambda y: stats.norm.cdf(y, centres) @ [1 / 7, 6 / 7] - 0.2, -9, 9)

    draws = fit.quantile_effects(0.2, where={"x": [1, 3]}).draws[0.2, "tau"]
    assert draws.mean() == pytest.approx(quantile(1) - quantile(0), abs=4.5 * draws.sem())
    draws = fit.effects(where={"x": [1, 3]}).draws["tau"]
    assert draws.mean() == pytest.approx(19 / 7, abs=4.5 * draws.sem())
    # The Bayesian bootstrap gives a mean the variance s² / (n + 1).
    assert draws.std() == pytest.approx(2 * np.sqrt(6 / 49 / 3501), rel=0.3)


@pytest.mark.parametrize("rho", [0.0, 0.6, 1.0])
def test_logit_sensitivity_matches_the_paper_s_integral(known, rho):
    z = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(2**15))[..., None]
    scores = (z[:, 0], rho * z[:, 0] + np.sqrt(1 - rho**2) * z[:, 1])
    m = [Zoib(MEDIATOR, a, X).ppf(stats.norm.cdf(scores[a])) for a in (0, 1)]
    lambdas = [-3.0, 0.0, 1.5]

    def cell(lam, a, b):
        return expit(logit(Zoib(OUTCOME, a, m[b], X).mean) + lam * (m[a] - m[b])).mean()

    expected = [worlds.contrasts(lambda a, b, lam=lam: cell(lam, a, b)) for lam in lambdas]
    worlds.agrees(known.sensitivity("logit", lambdas, rho, K=20, newdata=NEW), expected, 5e-5)


def test_linear_sensitivity_matches_proposition_2(known, truth):
    varpi = (Zoib(MEDIATOR, 1, X).mean - Zoib(MEDIATOR, 0, X).mean).mean()
    assert known.mediator_effect(newdata=NEW).draws["varpi"].mean() == pytest.approx(
        varpi, abs=1e-6
    )
    lambdas = [-0.3, 0.0, 0.2]
    expected = [truth + lam * varpi * np.array([-1, -1, 1, 1, 0]) for lam in lambdas]
    worlds.agrees(known.sensitivity("linear", lambdas, newdata=NEW), expected)
    exact = known.sensitivity("linear", lambdas, method="quadrature", newdata=NEW)
    np.testing.assert_allclose(exact.summary()["estimate"], np.ravel(expected), atol=1e-6)

    points = known.sensitivity("linear", [0.0, 0.3, 0.6], K=50, newdata=NEW).tipping_points()
    assert points.loc[("delta_0", "estimate"), "lambda"] == pytest.approx(
        truth[0] / varpi, abs=1e-3
    )
    assert (points.loc["tau", "note"] == "none in range").all()
    with pytest.warns(zj.AnalysisWarning, match="outside its bounds, from λ = 4"):
        known.sensitivity("linear", [0.0, 4.0, 9.0], newdata=NEW)


def test_a_long_logit_grid_is_interpolated_without_loss(known):
    grid = np.linspace(-3, 1, 41)
    long, short = (
        known.sensitivity("logit", x, newdata=NEW).draws for x in (grid, grid[[1, 17, 30]])
    )
    np.testing.assert_allclose(long[list(grid[[1, 17, 30]])], short, atol=3e-7)


def test_a_prior_on_lambda_is_integrated_into_one_posterior(truth):
    fit = worlds.known(worlds.scenario(), draws=1024)
    varpi = (Zoib(MEDIATOR, 1, X).mean - Zoib(MEDIATOR, 0, X).mean).mean()
    row = (
        fit.sensitivity("linear", prior=dist.Normal(0.1, 0.1), newdata=NEW)
        .summary()
        .loc[("prior", "delta_0")]
    )
    assert row["estimate"] == pytest.approx(truth[0] - 0.1 * varpi, abs=4.5 * 0.1 * varpi / 32)
    assert row["sd"] == pytest.approx(0.1 * varpi, rel=0.1)


def test_controlled_effects_and_the_four_way_decomposition(known, truth):
    def controlled(m):
        return (Zoib(OUTCOME, 1, m, X).mean - Zoib(OUTCOME, 0, m, X).mean).mean()

    found = known.controlled_direct_effects([0, 0.3], newdata=NEW).summary()["estimate"]
    np.testing.assert_allclose(found, [controlled(0), controlled(0.3)], atol=1e-6)
    parts = known.four_way(0.3, method="quadrature", newdata=NEW).summary()["estimate"]
    expected = [
        controlled(0.3),
        truth[2] - controlled(0.3),
        truth[1] - truth[0],
        truth[0],
        truth[4],
    ]
    np.testing.assert_allclose(parts, expected, atol=1e-6)


@pytest.mark.parametrize(
    "estimand",
    [
        lambda fit, seed: fit.effects(seed=seed, newdata=NEW),
        lambda fit, seed: fit.quantile_effects(
            [0.3, 0.4, 0.5, 0.6, 0.7], K=3, seed=seed, newdata=NEW
        ),
        lambda fit, seed: fit.quantile_effects([0.3, 0.5, 0.7], K=10, seed=seed, newdata=NEW),
        lambda fit, seed: fit.sensitivity("logit", [-3.0, 0.0, 1.5], seed=seed, newdata=NEW),
    ],
    ids=["average", "quantile", "quantile in rounds", "logit"],
)
@pytest.mark.slow
@pytest.mark.exhaustive
def test_reported_errors_match_the_spread_over_seeds(known, estimand):
    tables = [estimand(known, seed).summary() for seed in range(50)]
    spread = np.std([table["estimate"] for table in tables], axis=0, ddof=1)
    reported = np.sqrt(np.mean([table["mcse_simulation"] ** 2 for table in tables], axis=0))
    # An SD from 50 values has a relative error of 0.1.
    np.testing.assert_allclose(spread / reported, 1, atol=0.35)


def test_results_do_not_depend_on_the_chunk_size(known, monkeypatch):
    usual = known.effects(newdata=NEW).draws
    monkeypatch.setattr(driver, "_CPU_CHUNKS", [(5, 2**27)])
    np.testing.assert_allclose(known.effects(newdata=NEW).draws, usual, atol=1e-6)


def test_no_kernel_names_a_family():
    """Kernels reach fitted families only through `Law`, and users' through `foreign`."""
    names = r"zoib(?!_jax)|tobit|beta|gaussian|bernoulli|ordinal|poisson|binomial"
    for file in pathlib.Path(driver.__file__).parent.glob("*.py"):
        text = file.read_text("utf-8")
        assert not re.findall(names, text, re.IGNORECASE), file.name
        assert set(re.findall(r"_families\W+(\w+)", text)) <= {"law", "foreign"}, file.name


@pytest.mark.parametrize("rows", [600, 2048])
def test_an_average_of_equal_rows_keeps_its_digits(rows):
    """Equal terms are the worst case, since their rounding errors all point one way."""
    weights = cut(np.full(rows, 1 / rows, "f"), pad_with_zeros=True)[0]
    means = np.linspace(0.3, 0.9, 64, dtype="f")
    found = jax.jit(Tile(None, weights, (), None).average)(means[:, None] * np.ones_like(weights))
    np.testing.assert_allclose(found, means, rtol=1e-6)


@pytest.mark.parametrize("mean", [0, 1e-30, 0.3, 1, 1 + 2**-23])
def test_a_logit_shift_holds_at_means_on_the_bounds(mean):
    lambdas = np.float32([-50, np.log(2**-23), -1, 0, 1, 50])
    tile = Tile(None, cut(np.ones(1, "f"), pad_with_zeros=True)[0], (), None)
    m = np.float32([[0], [0], [1], [1], [1], [1]])
    with jax.enable_x64(True):
        means = jax.numpy.full((4, 1), mean, "float32")
        found = shifts.logit(tile, lambdas, means, m, typical=0 * means)
    inside = min(mean, 1)
    expected = expit(logit(inside) + lambdas.astype(float)) - inside
    np.testing.assert_allclose(np.asarray(found.moved)[:, 1], expected, atol=1e-6)
