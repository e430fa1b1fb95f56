"""The uniforms that variables are simulated from, and the noise that they leave."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import erf, erf_inv

from zoib_jax._base import limits
from zoib_jax._base.arrays import AnyArray
from zoib_jax._base.compile import computed_once, widest
from zoib_jax._base.random import uniform_pair
from zoib_jax._gformula.worlds import PARTNER

_LEAST = 2.0**-24
_FIRST_LATENT = 340  # the first slot of random effects, unless the variables need more


class Ranks(NamedTuple):
    """The uniforms U_ik of replicate k of K: step 3 of Algorithm 1.

    Different variables, streams and waves never share any.
    """

    key: AnyArray
    rows: Array  # the rows' numbers
    k: Array
    K: Array
    variables: int  # how many the model has
    stratified: bool = False
    rho: Any = None  # the partner stream's correlation
    wave: Any = None  # its number, if the variables recur

    def __call__(self, variable: int, streams: Sequence[int]) -> Array:
        """u[case, row], or u[1, row] if all cases have one stream."""
        if PARTNER not in streams:
            distinct = streams if len(set(streams)) > 1 else streams[:1]
            # Uniforms are made two at a time. Even steps keep a variable to one of the two.
            return self._uniform(np.array(distinct) * 2 * self.variables + variable)
        u, spare = (self._uniform(np.array([k])) for k in (variable, self.variables - 1 + variable))
        score = self.rho * erf_inv(2 * u - 1) + jnp.sqrt(1 - self.rho**2) * erf_inv(2 * spare - 1)
        partner = jnp.where(self.rho == 1, u, jnp.clip((1 + erf(score)) / 2, _LEAST, 1 - _LEAST))
        return jnp.where(np.equal(streams, PARTNER)[:, None], computed_once(partner), u)

    def normals(self, count: int) -> Array:
        """Standard normal scores[count, row], for the random effects of new groups."""
        # Each stream takes 2 · variables slots, and no estimand has more streams than variables.
        first = max(_FIRST_LATENT, 2 * self.variables**2)
        return np.float32(2**0.5) * erf_inv(2 * self._uniform(first + 2 * np.arange(count)) - 1)

    def _uniform(self, slots: np.ndarray) -> Array:
        """u[slot, row], where each slot numbers an independent sequence of uniforms."""
        second = self.key[1] if self.wave is None else self.key[1] + self.wave

        def plain(replicate: Array) -> Array:
            keys = (self.key[0] + (slots[:, None] // 2).astype(np.uint32), second)
            return uniform_pair(keys, replicate, self.rows)[slots[0] % 2]

        if not self.stratified:
            return plain(self.k)
        # The even and the odd replicates are designs of their own, so they still show the noise.
        half, position = self.k % 2, self.k // 2
        if not slots.any() and self.wave is None:
            u = (position + plain(self.k)) / ((self.K + 1 - half) // 2).astype(jnp.float32)
        else:  # a randomly shifted Kronecker sequence
            steps = self._steps(slots)[:, None]
            u = plain(self.K + half) + (position * steps % 1).astype(jnp.float32)
            u = u - jnp.floor(u)
        return jnp.clip(u, _LEAST, 1 - _LEAST)

    def _steps(self, slots: np.ndarray) -> AnyArray:
        """Waves with the same steps would have related ranks."""
        if self.wave is None:
            return _kronecker_steps(int(slots.max()) + 1)[slots]
        by_wave = _kronecker_steps(limits.WAVES * 4 * self.variables).reshape(limits.WAVES, -1)
        return jnp.asarray(by_wave[:, slots])[self.wave]


def _kronecker_steps(count: int) -> np.ndarray:
    """Roots of distinct primes have no rational relation, so the sequence fills the cube."""
    is_prime = np.ones(20 * count, bool)  # which holds enough primes for any count up to 10⁷
    for n in range(2, math.isqrt(len(is_prime)) + 1):
        is_prime[n * n :: n] = False
    is_prime[[0, 1, 5]] = False  # the root of 5 comes first, since it spreads points best
    return np.sqrt(np.r_[5, np.flatnonzero(is_prime)][:count]) % 1


def noise_weight(k: Any, K: Array) -> Array:
    """Replicate k's weight in a contrast of the even with the odd ones.

    The contrast has mean 0 and the variance of the replicates' mean. Unlike a variance it is
    linear, so it also gives the noise of any difference between results.
    """
    is_odd = k & 1
    alike = (K + 1 - is_odd) >> 1  # how many replicates have its parity
    others = (K - alike).astype(widest())
    return (1 - 2 * is_odd) * jnp.sqrt(others / alike / K / K)
