import jax
import jax.numpy as jnp
import numpy as np
import pytest
import worlds
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import zoib_jax as zj
from zoib_jax._base import random
from zoib_jax._beta import table as beta_table
from zoib_jax._beta.special import log_gamma, log_sigmoid

ZOIB = zj.ZeroOneInflatedBeta
PARAMETERS = (0.15, 0.25, 0.3, 5.0)


@jax.jit
def evaluate(parameters, z):
    d = ZOIB(*parameters)
    return d.log_prob(jnp.array([0, z, 1])), d.cdf(jnp.array([-1, 0, z, 1])), d.mean, d.variance


@jax.jit
def invert(mu, phi, u):
    return ZOIB(0.0, 0.0, mu, phi).icdf(u)


chance = st.floats(0.01, 0.99)


@given(chance, chance, chance, st.floats(0.1, 1000), chance)
def test_distribution_matches_scipy(alpha, gamma, mu, phi, z):
    inside, one = stats.beta(mu * phi, (1 - mu) * phi), (1 - alpha) * gamma
    between = 1 - alpha - one
    with jax.enable_x64(True):
        log_prob, cdf, mean, variance = evaluate((alpha, gamma, mu, phi), z)
    expected = [np.log(alpha), np.log(between) + inside.logpdf(z), np.log(one)]
    np.testing.assert_allclose(log_prob, expected, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(cdf, [0, alpha, alpha + between * inside.cdf(z), 1], atol=1e-9)
    np.testing.assert_allclose(mean, one + between * mu)
    np.testing.assert_allclose(
        variance, one + between * inside.moment(2) - (one + between * mu) ** 2
    )


def test_samples_follow_the_distribution():
    z = np.asarray(ZOIB(*PARAMETERS).sample(jax.random.key(0), (40_000,)))
    assert (z == 0).mean() == pytest.approx(0.15, abs=0.007)
    assert (z == 1).mean() == pytest.approx(0.85 * 0.25, abs=0.008)
    assert stats.kstest(z[(z > 0) & (z < 1)], stats.beta(1.5, 3.5).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_gradients_under_jit_and_vmap_are_finite_and_right():
    def outputs(parameters, z):
        d = ZOIB(*parameters)
        return jnp.stack([d.log_prob(z), d.cdf(z), d.icdf(z), d.mean, d.variance])

    def by_scipy(alpha, gamma, mu, phi, z=0.4):
        inside, between = stats.beta(mu * phi, (1 - mu) * phi), (1 - alpha) * (1 - gamma)
        return np.array(
            [
                np.log(between * inside.pdf(z)),
                alpha + between * inside.cdf(z),
                inside.ppf((z - alpha) / between),
            ]
        )

    slopes = worlds.jit_briefly(jax.vmap(jax.jacrev(outputs, argnums=(0, 1)), (None, 0)))
    by_parameter, by_value = slopes(jnp.array(PARAMETERS), jnp.array([0.0, 0.4, 1.0]))
    assert np.isfinite(by_parameter).all()
    assert np.isfinite(by_value).all()
    steps = 1e-6 * np.eye(4)
    expected = [(by_scipy(*(PARAMETERS + h)) - by_scipy(*(PARAMETERS - h))) / 2e-6 for h in steps]
    np.testing.assert_allclose(by_parameter[1, :3], np.transpose(expected), rtol=1e-3, atol=1e-5)


def test_an_empty_bound_leaves_gradients_finite():
    slope = jax.grad(lambda p: ZOIB(*p).log_prob(0.5))(jnp.array([0.0, 0.0, 0.3, 5.0]))
    np.testing.assert_allclose(slope[:2], [-1, -1])


def stated_range(count=20_000):
    rng = np.random.default_rng(0)

    def spread(limit_low, limit_high):
        # A tenth of the values sit on the edges of the range.
        margin = (limit_high - limit_low) / 18
        return np.clip(
            rng.uniform(limit_low - margin, limit_high + margin, count), limit_low, limit_high
        )

    logit_mu, log_phi = spread(*special.logit([0.001, 0.999])), spread(*np.log([0.05, 1e5]))
    u = special.ndtr(spread(*special.ndtri([1e-5, 1 - 1e-5])))
    u[::20] = 0.5  # where TFP's own iteration stops at its first guess
    return [values.astype(np.float32) for values in (logit_mu, log_phi, u)]


def scipy_quantile(mu, phi, u):
    mu, phi, u = (np.asarray(values, float) for values in (mu, phi, u))
    return special.betaincinv(mu * phi, (1 - mu) * phi, u)


def test_tabulated_inverse_is_within_1e_4_over_the_stated_range():
    logit_mu, log_phi, u = stated_range()
    expected = scipy_quantile(
        special.expit(logit_mu.astype(float)), np.exp(log_phi.astype(float)), u
    )
    with jax.enable_x64(True):
        alone = jax.jit(beta_table.look_up)(beta_table.table(), logit_mu, log_phi, u)
        found = jax.jit(beta_table.look_up_or_solve)(beta_table.table(), logit_mu, log_phi, u)
    assert 0.05 < np.isnan(alone).mean() < 0.5  # both routes are exercised
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)


def test_direct_inverse_is_within_1e_4_over_the_stated_range():
    logit_mu, log_phi, u = stated_range()
    mu, phi = special.expit(logit_mu), np.exp(log_phi)
    np.testing.assert_allclose(invert(mu, phi, u), scipy_quantile(mu, phi, u), rtol=0, atol=1e-4)


def test_inverse_stays_inside_the_unit_interval_beyond_the_stated_range():
    grid = np.meshgrid(
        [-80, -20, 0, 20, 80], [-80, -12, 0, 14, 30, 80], [0, 1e-12, 0.5, 1 - 6e-8, 1]
    )
    logit_mu, log_phi, u = (np.resize(values, 20_000).astype(np.float32) for values in grid)
    with jax.enable_x64(True):
        tabulated = jax.jit(beta_table.look_up_or_solve)(beta_table.table(), logit_mu, log_phi, u)
    for found in (tabulated, invert(special.expit(logit_mu), np.exp(log_phi), u)):
        assert ((np.asarray(found) >= 0) & (np.asarray(found) <= 1)).all()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 3e-6), (np.float64, 1e-11)])
def test_stirling_series_matches_scipy(dtype, tolerance):
    x = np.geomspace(1e-8, 1e12, 500).astype(dtype)
    with jax.enable_x64(True):
        value, slope = jax.jit(jax.vmap(jax.value_and_grad(log_gamma)))(x)
    np.testing.assert_allclose(value, special.gammaln(x.astype(float)), tolerance, tolerance)
    np.testing.assert_allclose(slope, special.digamma(x.astype(float)), tolerance, tolerance)


@pytest.mark.parametrize(("dtype", "rtol", "atol"), [(np.float32, 5e-7, 0), (np.float64, 0, 1e-14)])
def test_log_sigmoid_matches_scipy(dtype, rtol, atol):
    x = np.linspace(-60, 60, 4801).astype(dtype)
    with jax.enable_x64(True):
        value, slope = jax.jit(jax.vmap(jax.value_and_grad(log_sigmoid)))(x)
    np.testing.assert_allclose(value, special.log_expit(x.astype(float)), rtol, atol)
    np.testing.assert_allclose(slope, special.expit(-x.astype(float)), rtol, atol)


def test_unrolled_threefry_gives_jax_s_own_bits():
    data = jnp.array([123, 456], jnp.uint32)

    def bits(key):
        return jax.random.bits(jax.random.fold_in(jax.random.split(key, 3)[2], 7), (5, 2))

    np.testing.assert_array_equal(bits(random.as_key(data)), bits(jax.random.wrap_key_data(data)))
