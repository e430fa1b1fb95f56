"""The beta inverse CDF and the special functions, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import special

import zoib_jax as zj
from zoib_jax._beta import table as beta_table
from zoib_jax._beta.special import log_gamma, log_sigmoid


@jax.jit
def invert(mu, phi, u):
    return zj.ZeroOneInflatedBeta(0.0, 0.0, mu, phi).icdf(u)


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


def test_log_sigmoid_has_the_right_curvature_even_at_0():
    x = np.float32([-2, -1e-3, 0, 1e-3, 2])
    found = jax.jit(jax.vmap(jax.hessian(log_sigmoid)))(x)
    np.testing.assert_allclose(found, -special.expit(x) * special.expit(-x), rtol=1e-6)
