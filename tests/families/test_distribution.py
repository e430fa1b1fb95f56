import jax
import jax.numpy as jnp
import numpy as np
import pytest
import worlds
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import zoib_jax as zj

ZOIB = zj.ZeroOneInflatedBeta
PARAMETERS = (0.15, 0.25, 0.3, 5.0)


@jax.jit
def evaluate(parameters, z):
    d = ZOIB(*parameters)
    return d.log_prob(jnp.array([0, z, 1])), d.cdf(jnp.array([-1, 0, z, 1])), d.mean, d.variance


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
    sample = worlds.jit_briefly(lambda key: ZOIB(*PARAMETERS).sample(key, (40_000,)))
    z = np.asarray(sample(jax.random.key(0)))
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

    jacobian = worlds.jit_briefly(jax.vmap(jax.jacrev(outputs, argnums=(0, 1)), (None, 0)))
    by_parameter, by_value = jacobian(jnp.array(PARAMETERS), jnp.array([0.0, 0.4, 1.0]))
    assert np.isfinite(by_parameter).all()
    assert np.isfinite(by_value).all()
    steps = 1e-6 * np.eye(4)
    expected = [(by_scipy(*(PARAMETERS + h)) - by_scipy(*(PARAMETERS - h))) / 2e-6 for h in steps]
    np.testing.assert_allclose(by_parameter[1, :3], np.transpose(expected), rtol=1e-3, atol=1e-5)


def test_an_empty_bound_leaves_gradients_finite():
    gradient = worlds.jit_briefly(jax.grad(lambda p: ZOIB(*p).log_prob(0.5)))
    np.testing.assert_allclose(gradient(jnp.array([0.0, 0.0, 0.3, 5.0]))[:2], [-1, -1])
