import jax
import jax.numpy as jnp
import numpy as np
import worlds

from zoib_jax._base import random


def test_unrolled_threefry_gives_jax_s_own_bits():
    data = jnp.array([123, 456], jnp.uint32)

    @worlds.jit_briefly
    def bits(key):
        return jax.random.bits(jax.random.fold_in(jax.random.split(key, 3)[2], 7), (5, 2))

    np.testing.assert_array_equal(bits(random.as_key(data)), bits(jax.random.wrap_key_data(data)))
