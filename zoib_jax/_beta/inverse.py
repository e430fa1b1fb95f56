"""The beta inverse CDF, straight from TensorFlow Probability."""

import collections
import contextlib
import functools
import importlib
import threading
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jax
import jax.core
import jax.interpreters.xla
import jax.numpy as jnp
import scipy.special
from jax import Array
from jax.scipy.special import betainc, betaln

from zoib_jax._base.compile import usual_rules
from zoib_jax._beta.float64 import in_float64

_DROPPED = "pytype_aval_mappings"
_import_lock = threading.Lock()


@contextlib.contextmanager
def _names_that_tfp_expects() -> Iterator[None]:
    """TFP registers its shape types in a table that JAX has dropped.

    It gets a stand-in, briefly.
    """
    lacking = [m for m in (jax.core, jax.interpreters.xla) if not hasattr(m, _DROPPED)]
    for module in lacking:
        setattr(module, _DROPPED, collections.defaultdict(lambda: None))
    try:
        yield
    finally:
        for module in lacking:
            delattr(module, _DROPPED)


@functools.cache
def import_tfp(substrate: str) -> ModuleType:
    """TFP's `math` for "jax" or for "numpy", from the stable release or the nightly."""
    # TFP's import edits the warning filters and uses deprecated JAX names.
    with _import_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            with _names_that_tfp_expects():
                name = f"tensorflow_probability.substrates.{substrate}.math"
                math = importlib.import_module(name)
                dir(math)  # TFP loads its modules on first use
            return math
        except (ImportError, AttributeError) as error:
            raise ImportError(
                f"TensorFlow Probability does not import: {error}\n"
                "Its stable and nightly builds share a folder, so removing one damages the other. "
                "Run:\n  pip uninstall -y tensorflow-probability tfp-nightly && "
                "pip install tensorflow-probability"
            ) from error


def tfp_version() -> str:
    return str(importlib.import_module("tensorflow_probability").__version__)


def solve(a: Any, b: Any, u: Any, xp: ModuleType = jnp) -> Any:
    """TFP's inverse in float64, which a caller in JAX must enable. Always inside [0, 1]."""
    substrate, special = ("jax", jax.scipy.special) if xp is jnp else ("numpy", scipy.special)
    a, b, u = xp.broadcast_arrays(*(xp.asarray(value, xp.float64) for value in (a, b, u)))
    a, b = xp.clip(a, 1e-30, 1e30), xp.clip(b, 1e-30, 1e30)
    mean = a / (a + b)
    # Past this size continued fractions stall, while the normal limit is good to 1e-6.
    narrow = a + b > 1e7
    normal = mean + special.ndtri(u) * xp.sqrt(mean * (1 - mean) / (a + b))
    # At exactly ½, TFP takes its first guess for converged, and is then off by up to 0.16.
    rank = xp.where(u == 0.5, 0.5 + 1e-15, u)
    invert = import_tfp(substrate).betaincinv
    value = invert(xp.where(narrow, 1.0, a), xp.where(narrow, 1.0, b), rank)
    value = xp.where(narrow, normal, value)
    # Where vanishing shapes defeat TFP, the beta is a coin flip between its ends.
    value = xp.where(xp.isnan(value), u > 1 - mean, value)
    return xp.where(xp.isnan(a + b + u), xp.nan, xp.clip(value, 0, 1))


def _cdf_by_a(a: Array, b: Array, x: Array) -> Array:
    """JAX's incomplete beta has no derivative in its shapes, hence a central difference."""
    step = 1e-5 * jnp.minimum(a, 10 * jnp.sqrt(a))
    return (betainc(a + step, b, x) - betainc(a - step, b, x)) / (2 * step)


def _cdf_by_b(a: Array, b: Array, x: Array) -> Array:
    return -_cdf_by_a(b, a, 1 - x)


def _density(a: Array, b: Array, x: Array) -> Array:
    return jnp.exp((a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) - betaln(a, b))


def _cdf_gradient(a: Array, b: Array, x: Array) -> list[Array]:
    """The CDF's derivatives in a, b and x; zero at the ends of the support."""
    inside = (x > 0) & (x < 1)
    return [
        jnp.where(inside, in_float64(derivative, a, b, jnp.where(inside, x, 0.5)), 0)
        for derivative in (_cdf_by_a, _cdf_by_b, _density)
    ]


@jax.custom_jvp
def beta_icdf(a: Array, b: Array, u: Array) -> Array:
    """The u-quantile of Beta(a, b), solved in float64 and returned in the inputs' type."""
    return in_float64(solve, a, b, u)


@beta_icdf.defjvp
@usual_rules()
def _beta_icdf_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    a, b, u = primals
    x = beta_icdf(a, b, u)
    by_a, by_b, density = _cdf_gradient(a, b, x)
    stretch = jnp.where(density > jnp.finfo(x.dtype).tiny, 1 / density, 0)
    return x, stretch * (tangents[2] - by_a * tangents[0] - by_b * tangents[1])


@jax.custom_jvp
def beta_cdf(a: Array, b: Array, x: Array) -> Array:
    """The CDF of Beta(a, b), computed in float64 and differentiable in all three arguments."""
    return in_float64(betainc, a, b, x)


@beta_cdf.defjvp
@usual_rules()
def _beta_cdf_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    by_a, by_b, density = _cdf_gradient(*primals)
    return beta_cdf(*primals), by_a * tangents[0] + by_b * tangents[1] + density * tangents[2]
