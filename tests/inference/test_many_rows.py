"""Data too large for a core's cache, which the sampler takes in tiles."""

import jax
import numpy as np
import pytest
import worlds
from scipy import optimize, stats
from scipy.special import expit

from zoib_jax._inference import block_data, sampler
from zoib_jax._inference.nuts import chains as nuts
from zoib_jax._inference.nuts.whitening import whiten_at_mode
from zoib_jax._inference.posterior import Settings

ROWS = 20_001  # the last tile is part padding


@pytest.fixture(scope="module")
def block():
    """The outcome's mean and precision, and their negative log posterior according to SciPy."""
    data = worlds.standard_data(ROWS)
    regression = worlds.blocks(worlds.study(data).outcome)[-1]
    inside = data.y.between(0, 1, inclusive="neither").to_numpy()
    design, y = regression.designs[0][inside], data.y[inside].to_numpy()

    def loss(theta):
        mu, phi = expit(design @ theta[:4]), np.exp(design @ theta[4:])
        return theta @ theta / 200 - stats.beta.logpdf(y, mu * phi, (1 - mu) * phi).sum()

    assert block_data._is_tiled(ROWS)
    return regression, loss


def test_the_tiled_float32_potential_and_gradient_match_scipy(block):
    regression, loss = block
    with jax.enable_x64(True):
        padded = block_data.pad(regression, regression.widths)
        target = whiten_at_mode(regression.log_likelihood, padded, regression.prior).target
    assert target.whitening.dtype == np.float32
    centre, root = np.asarray(target.centre, float), np.asarray(target.whitening, float)
    z = np.random.default_rng(0).normal(0, 2, 8).astype(np.float32)

    def expected(z):
        return loss(centre + root @ z) - loss(centre)

    value, gradient = jax.jit(nuts.Ungrouped(regression.log_likelihood))(target, z)
    assert value == pytest.approx(expected(z), abs=0.02)
    np.testing.assert_allclose(
        gradient, optimize.approx_fprime(z.astype(float), expected, 1e-4), atol=0.002
    )


@pytest.mark.slow
def test_draws_centre_on_scipy_s_mode_at_a_healthy_step_size(block):
    regression, loss = block
    settings = Settings("nuts", 2, 200, 100, 10.0, None, 0)
    (found,) = sampler.sample_blocks([regression], settings, False, "test")
    draws = np.concatenate(found.coefficients, axis=-1).reshape(-1, 8)
    mode = optimize.minimize(lambda theta: loss(theta) / ROWS, np.zeros(8), tol=1e-7).x
    # Four standard errors of a mean of 400 independent draws.
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - mode), 0.2 * draws.std(axis=0))
    assert found.statistics["step_size"].min() > 0.3
