"""Linear changes of variable that make a block's posterior round. NUTS stays exact under them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import eigh  # NumPy's leaves BLAS threads spinning on the chains' cores

from zoib_jax._base.compile import FAST_CODE, FAST_COMPILE, Program
from zoib_jax._base.progress import Progress
from zoib_jax._families.base import RowLikelihood
from zoib_jax._inference.block_data import Padded, linear_predictors, on_device
from zoib_jax._inference.mode import Expansion, expansion, find_mode_from_host, is_short
from zoib_jax._inference.nuts.chains import Density, Target, Ungrouped

# Rounding noise in the log posterior above which float32 would start to cost acceptances.
FLOAT32_NOISE_LIMIT = 0.02
_LARGE = 200_000  # design entries from which optimised code repays its compile time


class Whitened(NamedTuple):
    density: Density
    target: Target
    log_posterior_at_centre: float
    held_by_prior: bool


def _expand(
    log_likelihood: RowLikelihood, data: Padded, precision: Array, theta: Array
) -> tuple[Expansion, list[Array], Array, Array, Array]:
    penalised, exact, slopes = expansion(log_likelihood, data, precision, theta)
    eta = linear_predictors(data.designs, theta)
    rounded = log_likelihood(*jax.tree.map(lambda x: x.astype(jnp.float32), (eta, data.statistics)))
    return penalised, eta, exact, rounded, slopes


_expand_small = Program(_expand, FAST_COMPILE)
_expand_large = Program(_expand, FAST_CODE)


def expander(log_likelihood: RowLikelihood, data: Padded, precision: np.float64) -> Any:
    """θ -> the expansion, predictors, log-likelihoods in float64 and float32, and slopes."""
    program = _expand_large if data.designs[0].size > _LARGE else _expand_small
    return functools.partial(program, log_likelihood, data, precision)


def is_held_by_prior(curvature: np.ndarray, prior_scale: float, widths_used: np.ndarray) -> bool:
    """Whether in some direction the data say little more than the prior, as under separation."""
    flattest = np.linalg.eigvalsh(curvature[np.ix_(widths_used, widths_used)])[0]
    return bool(flattest < min(15 / prior_scale**2, 0.15) or flattest < 1.05 / prior_scale**2)


def used_columns(data: Padded) -> np.ndarray:
    return np.concatenate([np.asarray(design).any(axis=1) for design in data.designs])


def whiten_at_mode(
    log_likelihood: RowLikelihood,
    data: Padded,
    prior_scale: float,
    progress: Progress | None = None,
    near: np.ndarray | None = None,
) -> Whitened:
    """Whiten by the curvature at the mode or, from a point `near` it, at one close enough."""
    precision = np.float64(prior_scale**-2)
    expand = expander(log_likelihood, data, precision)
    weights = np.asarray(data.weights)

    def step(theta: np.ndarray) -> Expansion:
        if progress:
            progress.advance(0)  # which ends the search after Ctrl-C
        return expand(theta)[0]

    if near is None:
        start = np.zeros(sum(map(len, data.designs)))
        theta, _ = find_mode_from_host(step, weights.sum(), start)
    else:
        is_last = functools.partial(is_short, list(map(np.asarray, data.designs)))
        theta, _ = find_mode_from_host(step, weights.sum(), near, damping=0.0, is_last=is_last)
    (_, _, curvature), eta, exact, rounded, _ = jax.tree.map(np.asarray, expand(theta))
    values, vectors = eigh((curvature + curvature.T) / 2)
    root = vectors / np.sqrt(np.maximum(values, precision)) @ vectors.T
    target = Target(data, precision, theta, root, eta, exact)  # type: ignore[arg-type]
    return Whitened(
        Ungrouped(log_likelihood),
        in_fastest_type(target, rounded),
        float(exact.sum() - precision * (theta @ theta) / 2),
        is_held_by_prior(curvature, prior_scale, used_columns(data)),
    )


def in_fastest_type(target: Target, rounded: np.ndarray) -> Target:
    """float32 wherever its rounding is harmless, to judge by the rows' log-likelihoods in it."""
    errors = (target.log_likelihood_at_centre - rounded)[np.asarray(target.data.weights) > 0]
    dtype = np.float32 if np.linalg.norm(errors) < FLOAT32_NOISE_LIMIT else np.float64
    return on_device(target, lambda x: np.asarray(x, dtype if x.dtype.kind == "f" else None))


def reshaping(positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """A further whitening matrix from warm-up draws[n, d] and the gradients at them.

    It is the root of the geometric mean of the draws' covariance and the inverse of the gradients'
    covariance. That is exact for a normal posterior however few the draws, and a good compromise
    for a skewed one.
    """

    def covariance(values: np.ndarray) -> np.ndarray:
        centred = values.astype(float) - values.mean(axis=0)
        products = np.einsum("ni,nj->ij", centred, centred)  # no BLAS, whose threads would spin
        return (products + 10 * np.eye(values.shape[1])) / len(values)

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = eigh(matrix)
        return vectors * np.maximum(values, 1e-12) ** exponent @ vectors.T

    half, inverse_half = (power(covariance(gradients), sign / 2) for sign in (1, -1))
    return power(inverse_half @ power(half @ covariance(positions) @ half, 0.5) @ inverse_half, 0.5)
