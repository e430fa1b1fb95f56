"""The beta inverse CDF, straight from TensorFlow Probability."""

import functools
import importlib.metadata
import threading
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, betaln

_import_lock = threading.Lock()


@functools.cache
def _betaincinv() -> Callable[[Array, Array, Array], Array]:
    # TFP's import edits the warning filters and uses deprecated JAX names.
    with _import_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            from tensorflow_probability.substrates.jax.math import betaincinv
        except (ImportError, AttributeError) as error:
            owners = importlib.metadata.packages_distributions().get("tensorflow_probability")
            raise ImportError(
                f"TensorFlow Probability (installed as {owners}) does not import: {error}\n"
                "Its last stable release is too old for this JAX, and shares a folder with the "
                "nightly build that zoib_jax needs. Run:\n"
                "  pip uninstall -y tensorflow-probability tfp-nightly && pip install tfp-nightly"
            ) from error
    return betaincinv


def solve(a: Array, b: Array, u: Array) -> Array:
    """TFP's inverse in float64, which the caller must have enabled. Always inside [0, 1]."""
    a, b, u = jnp.broadcast_arrays(*(jnp.asarray(value, jnp.float64) for value in (a, b, u)))
    a, b = jnp.clip(a, 1e-30, 1e30), jnp.clip(b, 1e-30, 1e30)
    mean = a / (a + b)
    # Past this size TFP's continued fraction stalls, while the normal limit is good to 1e-6.
    narrow = a + b > 1e7
    normal = mean + jax.scipy.special.ndtri(u) * jnp.sqrt(mean * (1 - mean) / (a + b))
    value = _betaincinv()(jnp.where(narrow, 1.0, a), jnp.where(narrow, 1.0, b), u)
    value = jnp.where(narrow, normal, value)
    # Where vanishing shapes defeat TFP, the beta is a coin flip between its ends.
    value = jnp.where(jnp.isnan(value), u > 1 - mean, value)
    return jnp.where(jnp.isnan(a + b + u), jnp.nan, jnp.clip(value, 0, 1))


@jax.custom_jvp
def beta_icdf(a: Array, b: Array, u: Array) -> Array:
    """The u-quantile of Beta(a, b), solved in float64 and returned in the inputs' type."""
    dtype = jnp.result_type(a, b, u, float)
    with jax.enable_x64(True):
        return solve(a, b, u).astype(dtype)


def _shape_slopes(a: Array, b: Array, x: Array) -> tuple[Array, Array]:
    """∂I/∂a and ∂I/∂b of the incomplete beta, which JAX lacks, by central differences."""
    step_a, step_b = (1e-5 * jnp.minimum(shape, 10 * jnp.sqrt(shape)) for shape in (a, b))
    return (
        (betainc(a + step_a, b, x) - betainc(a - step_a, b, x)) / (2 * step_a),
        (betainc(a, b + step_b, x) - betainc(a, b - step_b, x)) / (2 * step_b),
    )


def _cdf_slopes(a: Array, b: Array, x: Array) -> list[Array]:
    """The CDF's derivatives in a, b and x; zero at the ends of the support."""
    dtype = jnp.result_type(a, b, x, float)
    with jax.enable_x64(True):
        a, b, x = jnp.broadcast_arrays(*(jnp.asarray(value, jnp.float64) for value in (a, b, x)))
        inside = (x > 0) & (x < 1)
        x = jnp.where(inside, x, 0.5)
        density = jnp.exp((a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) - betaln(a, b))
        return [jnp.where(inside, s, 0).astype(dtype) for s in (*_shape_slopes(a, b, x), density)]


@beta_icdf.defjvp
def _beta_icdf_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    a, b, u = primals
    x = beta_icdf(a, b, u)
    by_a, by_b, density = _cdf_slopes(a, b, x)
    stretch = jnp.where(density > jnp.finfo(x.dtype).tiny, 1 / density, 0)
    return x, stretch * (tangents[2] - by_a * tangents[0] - by_b * tangents[1])


@jax.custom_jvp
def beta_cdf(a: Array, b: Array, x: Array) -> Array:
    """The CDF of Beta(a, b), computed in float64 and differentiable in all three arguments."""
    dtype = jnp.result_type(a, b, x, float)
    with jax.enable_x64(True):
        return betainc(*(jnp.asarray(value, jnp.float64) for value in (a, b, x))).astype(dtype)


@beta_cdf.defjvp
def _beta_cdf_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    by_a, by_b, density = _cdf_slopes(*primals)
    return beta_cdf(*primals), by_a * tangents[0] + by_b * tangents[1] + density * tangents[2]
