"""The remedies of warnings about the estimation and about results cure them."""

import advice
import numpy as np
import pytest
import worlds

import zoib_jax as zj
from zoib_jax._analysis import estimation

pytestmark = pytest.mark.slow

G = zj.Gaussian
NORMAL = {"mediator": G("m"), "outcome": G("y"), "covariates": ["x"]}


@pytest.fixture(scope="module")
def linear():
    data, rng = worlds.rows().assign(g=np.arange(worlds.ROWS) // 20), np.random.default_rng(1)
    data["m"] = rng.normal(0.5 * data.a + 0.3 * data.x)
    data["y"] = rng.normal(0.5 * data.m + 0.2 * data.a)
    return data


def remedy_of(code, action):
    return next(warning.remedy for warning in advice.warned(action)[1] if warning.code == code)


def diverging(monkeypatch, when):
    """The last block gets one divergence `when(its data, the settings)`."""

    def sample(blocks, settings, *rest, real=estimation.sample_blocks):
        draws = real(blocks, settings, *rest)
        draws[-1].statistics["diverging"][0, 0] = when(blocks[-1], settings)
        return draws

    monkeypatch.setattr(estimation, "sample_blocks", sample)


def test_longer_chains_agree(linear):
    remedy = advice.follow("chains_disagree", linear, **NORMAL, chains=4, draws=10, warmup=10)
    assert remedy.flags == "--draws 1000 --warmup 200"


def test_more_draws_give_a_larger_effective_sample(linear):
    advice.follow("few_effective_draws", linear, **NORMAL)


def test_chains_from_elsewhere_get_no_change_to_the_call(linear):
    model = zj.numpyro_model(linear, treatment="a", **NORMAL)
    rng, widths = np.random.default_rng(0), {"mediator": 3, "outcome": 4}
    samples = {f"{k}_mu": rng.normal(size=(2, 20, width)) for k, width in widths.items()}
    samples |= {f"{k}_sigma": rng.normal(size=(2, 20, 1)) for k in widths}
    assert not remedy_of("few_effective_draws", lambda: zj.from_samples(model, samples)).changes


def test_a_higher_target_removes_divergences(linear, monkeypatch):
    diverging(monkeypatch, lambda _, settings: settings.target_accept is None)
    assert advice.follow("divergences", linear, **NORMAL).changes == {"target_accept": 0.999}


def test_a_rare_level_loses_its_spread_and_the_rest_stays(linear, monkeypatch):
    diverging(monkeypatch, lambda block, _: block.widths[-1] > 1)
    data = linear.assign(site=np.where(linear.index < 6, "rare", "usual"))
    model = NORMAL | {"outcome": G("y ~ a + m + x", sigma="~ site")}
    remedy = advice.follow("unstable_spread", data, **model)
    assert remedy.changes == {"outcome": G("y ~ a + m + x")}


@pytest.mark.parametrize("options", [{}, {"groups": "g"}], ids=str)
def test_constant_spreads_suit_a_small_sample(linear, options):
    data = linear[:60].assign(g=np.arange(60) // 6)
    spread = "~ a * x + I(x**2) + I(x**3) + np.sin(x) + np.cos(x) + np.abs(x) + a:I(x**2)"
    model = NORMAL | {"mediator": G("m", sigma=spread), "outcome": G("y", sigma=spread)}
    remedy = advice.follow("small_sample", data, **model, **options)
    assert remedy.changes == {"mediator": G("m"), "outcome": G("y")}


def test_nuts_needs_no_resamples_and_is_not_advised_with_clusters(linear, monkeypatch):
    real = estimation.bootstrap_blocks
    monkeypatch.setattr(estimation, "bootstrap_blocks", lambda *x: real(*x)._replace(failed=5))
    model = NORMAL | {"inference": "bootstrap"}
    assert advice.follow("failed_resamples", linear, **model).flags == "--inference nuts"
    model |= {"cluster": "g", "draws": 50}
    assert "nuts" not in remedy_of("failed_resamples", lambda: worlds.fit(linear, **model))


def test_a_moderator_gets_its_products_beside_the_earlier_one(linear):
    def ask(fit):
        return fit.moderation("x", 0, K=2)

    data = linear.assign(z=np.random.default_rng(2).normal(size=len(linear)))
    remedy = advice.follow("unmodelled_moderator", data, ask, **NORMAL, moderators=["z"])
    assert remedy.changes == {"moderators": ["z", "x"]}
    written = worlds.pinned(worlds.study(linear, **NORMAL | {"outcome": G("y ~ a + m + x")}))
    assert not remedy_of("unmodelled_moderator", lambda: ask(written)).changes


@pytest.fixture(scope="module")
def noisy(linear):
    """The mediator's spread differs by arm, so shared ranks leave noise in the effects."""
    data = linear.assign(m=linear.m * (1 + 9 * linear.a))
    data["y"] = data.m + 0.2 * np.random.default_rng(2).normal(size=len(data))
    return data, NORMAL | {"mediator": G("m", sigma="~ a")}


def test_two_replicates_measure_the_noise(noisy):
    data, model = noisy
    advice.follow("unmeasured_noise", data, lambda fit, K=1: fit.effects(K), **model)


def test_more_replicates_remove_the_noise(noisy):
    data, model = noisy
    advice.follow("simulation_noise", data, lambda fit, K=2: fit.effects(K), **model, draws=500)


@pytest.mark.exhaustive
def test_simulation_stands_in_for_a_quadrature_that_does_not_settle(linear):
    def ask(fit, method="quadrature"):
        return fit.effects(method=method)

    data = linear.assign(y=linear.y + 5 * np.tanh(20 * linear.m))
    model = NORMAL | {"mediator": G("m ~ a"), "outcome": G("y ~ a + m + x + np.tanh(20 * m)")}
    advice.follow("unsettled_quadrature", data, ask, **model)


def test_the_mean_stands_in_for_a_bound_that_no_row_reaches(data):
    def ask(fit, on="floor"):
        return fit.effects(2, on=on)

    above = data.assign(y=data.y.mask(data.y == 0, 0.3))
    advice.follow("unreached_bound", above, ask, **worlds.MODEL | {"mediator": G("m")})


def test_impossible_shifts_are_left_out(linear):
    def ask(fit, shifts=(-0.1, 0, 2)):
        return fit.missing_sensitivity(shifts, K=2)

    data = linear.assign(y=(1.0 * (linear.y > 0)).mask(linear.index % 5 == 0))
    model = NORMAL | {"outcome": zj.Bernoulli("y"), "missing": "model"}
    assert advice.follow("impossible_shift", data, ask, **model).changes == {"shifts": [-0.1, 0]}
