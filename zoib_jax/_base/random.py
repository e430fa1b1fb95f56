"""Threefry-2x32, unrolled, and the JAX key type built on it.

On CPUs JAX runs Threefry as a loop that XLA neither fuses nor vectorises, and it then costs more
than the arithmetic it feeds.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import define_prng_impl
from jax.typing import ArrayLike

from zoib_jax._base.arrays import AnyArray
from zoib_jax._base.compile import computed_once

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


@jax.jit  # so that its hundred operations are traced once for each shape
def _threefry(key: Any, counter: ArrayLike, high_word: ArrayLike = 0) -> tuple[Array, Array]:
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    left = jnp.asarray(high_word, jnp.uint32) + schedule[0]
    right = jnp.asarray(counter) + schedule[1]
    for stage in range(5):
        for bits in _ROTATIONS[stage % 2]:
            left = left + right
            right = left ^ ((right << np.uint32(bits)) | (right >> np.uint32(32 - bits)))
        left = left + schedule[(stage + 1) % 3]
        right = right + schedule[(stage + 2) % 3] + np.uint32(stage + 1)
    return left, right


def _counters(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    left, right = _threefry(key, _counters(shape))
    if width == 64:
        return left.astype(jnp.uint64) << np.uint64(32) | right.astype(jnp.uint64)
    return (left ^ right).astype(f"uint{width}")


_UNROLLED = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
    split=lambda key, shape: jnp.stack(_threefry(key, _counters(shape)), axis=-1),
    random_bits=_bits,
    fold_in=lambda key, data: jnp.stack(_threefry(key, jnp.asarray(data, jnp.uint32))),
    name="zoib_jax_threefry",
    tag="zfry",
)


def seeds(seed: int, purpose: str, count: int) -> np.ndarray:
    """Key data[count, 2]. Entry i depends on the seed, the purpose and i, but not on `count`."""
    sequence = np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode()))
    return sequence.generate_state(2 * count).reshape(count, 2)


def as_key(data: AnyArray) -> Array:
    """A key that gives the same bits as JAX's default key."""
    return jax.random.wrap_key_data(jnp.asarray(data), impl=_UNROLLED)


def standard_key(data: Any) -> Array:
    """JAX's own Threefry key, the only kind that all of its samplers accept."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def uniform_pair(key_data: Any, replicate: ArrayLike, rows: AnyArray) -> tuple[Array, Array]:
    """Two independent float32 uniforms for each row number, never 0 or 1.

    They depend on the key, the replicate and the row alone, so not on how the work is divided.
    """
    first, second = (
        computed_once(((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23)
        for bits in _threefry(key_data, rows.astype(jnp.uint32), replicate)
    )
    return first, second
