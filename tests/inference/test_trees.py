import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import hmc_util

from zoib_jax._base.random import branching_key
from zoib_jax._inference.nuts.trees import SHALLOW, build_shallow_tree

FIELDS = "z_proposal z_proposal_pe z_proposal_grad sum_accept_probs num_proposals diverging".split()


@pytest.mark.slow
def test_a_tree_without_loops_is_numpyro_s_own():
    """Steps range from short to so long that trees turn or diverge at each of their leaves."""

    def potential(z):
        return jnp.sum(z**2 / 2 + z**4 / 4)

    def kinetic(_, momentum):
        return momentum @ momentum / 2

    def leapfrog(step, _, state):
        z, momentum, _, gradient = state
        half = momentum - step / 2 * gradient
        value, gradient = jax.value_and_grad(potential)(z := z + step * half)
        return hmc_util.IntegratorState(z, half - step / 2 * gradient, value, gradient)

    def grown(build):
        def one(z, momentum, step, key, depth):
            start = hmc_util.IntegratorState(z, momentum, *jax.value_and_grad(potential)(z))
            arguments = (leapfrog, kinetic, start, jnp.ones(2), step, branching_key(key))
            return build(*arguments, max_tree_depth=(depth, SHALLOW))

        rng = np.random.default_rng(0)
        keys = rng.integers(2**32, size=(2000, 2), dtype=np.uint32)
        cases = (*rng.normal(size=(2, 2000, 2)), rng.uniform(0, 2.5, 2000), keys)
        with jax.enable_x64(True):
            return jax.device_get(jax.jit(jax.vmap(one))(*cases, 1 + (np.arange(2000) % 9 > 0)))

    ours, theirs = grown(build_shallow_tree), grown(hmc_util.build_tree)
    assert set(theirs.num_proposals[theirs.diverging]) == {1, 2, 3}
    for field in FIELDS:
        np.testing.assert_allclose(getattr(ours, field) * 1, getattr(theirs, field) * 1, atol=1e-9)
