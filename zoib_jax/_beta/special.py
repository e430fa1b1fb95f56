"""The special functions that a sampler spends its time in, cheaper than JAX's own."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
# log(1 + x) / x on [0, 1], to the precision of float32.
_LOG1P_FIT = Chebyshev.interpolate(lambda x: np.log1p(x) / x, 8, [0, 1])
_LOG1P_RATIO = [float(c) for c in _LOG1P_FIT.convert(kind=Polynomial).coef]


def _series(x: Array) -> tuple[int, Sequence[float]]:
    """The shift and the Stirling terms that reach the precision of x's type."""
    return (8, _STIRLING) if x.dtype == jnp.float64 else (3, _STIRLING[:3])


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@jax.custom_jvp
def log_gamma(x: Array) -> Array:
    """log Γ(x) for x > 0 by a shifted Stirling series, several times cheaper than `gammaln`."""
    shift, terms = _series(x)
    shifted = x + shift
    inverse = 1 / shifted
    # Each factor is divided by `shifted`, so that the product cannot overflow.
    rising = math.prod(((x + k) * inverse for k in range(1, shift)), start=x * inverse)
    stirling = (x - 0.5) * jnp.log(shifted) - shifted + inverse * _horner(terms, inverse**2)
    return stirling + 0.5 * math.log(2 * math.pi) - jnp.log(rising)


@log_gamma.defjvp
def _log_gamma_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    shift, terms = _series(x)
    inverse = 1 / (x + shift)
    derivative_terms = [(2 * k + 1) * term for k, term in enumerate(terms)]
    digamma = jnp.log(x + shift) - inverse * (0.5 + inverse * _horner(derivative_terms, inverse**2))
    # Σ 1/(x + k) over a common denominator: one division instead of `shift`.
    above = jnp.ones_like(x)
    below = x * inverse
    for k in range(1, shift):
        ratio = (x + k) * inverse
        above, below = above * ratio + below, below * ratio
    return log_gamma(x), (digamma - inverse * above / below) * tangents[0]


def log_gamma_ratio(x: Array) -> Array:
    """log[Γ(x) / (x / e)ˣ], without the cancellation that a large x would bring."""
    shift, terms = _series(x)
    shifted = x + shift
    rising = math.prod(((x + k) / shifted for k in range(1, shift)), start=x / shifted)
    stirling = x * jnp.log1p(shift / x) - shift + _horner(terms, shifted**-2) / shifted
    return stirling + jnp.log(2 * math.pi / shifted) / 2 - jnp.log(rising)


@jax.custom_jvp
def log_sigmoid(x: Array) -> Array:
    """Shares one exponential between value and derivative, and in float32 needs no logarithm."""
    small = jnp.exp(-jnp.abs(x))
    if x.dtype == jnp.float64:
        return jnp.minimum(x, 0) - jnp.log(1 + small)
    return jnp.minimum(x, 0) - small * _horner(_LOG1P_RATIO, small)


@log_sigmoid.defjvp
def _log_sigmoid_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    small = jnp.exp(-jnp.abs(x))
    # JAX takes 0 for positive in the derivative of |x|, so the second derivative must do so too.
    return log_sigmoid(x), jnp.where(x >= 0, small, 1) / (1 + small) * tangents[0]


def log_rising_ratio(x: Array, n: Array) -> Array:
    """log[Γ(x + n) / (Γ(x) xⁿ)], which tends to 0 as x grows, without the cancellation."""
    shift, terms = _series(x)
    low = x + shift
    high = low + n
    series = _horner(terms, high**-2) / high - _horner(terms, low**-2) / low
    shifted = sum(jnp.log1p(n / (x + k)) for k in range(shift))
    return (high - 0.5) * jnp.log1p(n / low) - n + n * jnp.log1p(shift / x) + series - shifted
