"""Linear changes of variable that make a block's posterior round. NUTS stays exact under them."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh  # NumPy's leaves BLAS threads spinning on the chains' cores

from zoib_jax._base.progress import Progress
from zoib_jax._families.base import RowLikelihood
from zoib_jax._inference.block_data import Padded, converted
from zoib_jax._inference.expansion import Expansion, expand_on_host, predictors_on_host
from zoib_jax._inference.mode import find_mode_from_host, is_short
from zoib_jax._inference.nuts.chains import Density, Target, Ungrouped
from zoib_jax._inference.priors import Normal

# Rounding noise in the log posterior above which float32 would start to cost acceptances.
FLOAT32_NOISE_LIMIT = 0.02


class Whitened(NamedTuple):
    density: Density
    target: Target
    log_posterior_at_centre: float
    held_by_prior: bool


def is_held_by_prior(hessian: np.ndarray, prior: Normal, data: Padded) -> bool:
    """Whether in some direction the data say little more than the prior, as under separation."""
    used = np.concatenate([np.asarray(design).any(axis=1) for design in data.designs])
    flattest = np.linalg.eigvalsh(hessian[np.ix_(used, used)])[0]
    least = prior.least_precision
    return bool(flattest < max(min(15 * least, 0.15), 1.05 * least))


def whiten_at_mode(
    log_likelihood: RowLikelihood,
    data: Padded,
    prior: Normal,
    progress: Progress | None = None,
    near: np.ndarray | None = None,
) -> Whitened:
    """Whiten by the Hessian at the mode or, from a point `near` it, at one close enough."""
    expand = functools.partial(expand_on_host, log_likelihood, data, prior)
    weights = np.asarray(data.weights)

    def step(theta: np.ndarray) -> Expansion:
        if progress:
            progress.advance(0)  # which ends the search after Ctrl-C
        return expand(theta)[0]

    if near is None:
        start = np.zeros(sum(map(len, data.designs)))
        theta, _ = find_mode_from_host(step, weights.sum(), start)
    else:
        is_last = functools.partial(is_short, data.designs)
        theta, _ = find_mode_from_host(step, weights.sum(), near, damping=0.0, is_last=is_last)
    (_, _, hessian), rows = expand(theta)
    eta = list(predictors_on_host(data.designs, theta))
    values, vectors = eigh((hessian + hessian.T) / 2)
    whitening = vectors / np.sqrt(np.maximum(values, prior.least_precision)) @ vectors.T
    target = Target(data, prior, theta, whitening, eta, rows.values)  # type: ignore[arg-type]
    return ready_to_sample(Ungrouped(log_likelihood), target, hessian, rows.rounded)


def unwhitened(log_likelihood: RowLikelihood, data: Padded, prior: Normal) -> Whitened:
    """A stand-in with the shapes of `whiten_at_mode`'s target, which takes no search."""
    identity, rows = np.eye(sum(map(len, data.designs))), np.zeros(len(data.weights))
    target = Target(data, prior, 0 * identity[0], identity, [rows] * len(data.designs), rows)  # type: ignore[arg-type, list-item]
    return ready_to_sample(Ungrouped(log_likelihood), target, identity, rows)


def ready_to_sample(
    density: Density, target: Target, hessian: np.ndarray, rounded: np.ndarray
) -> Whitened:
    """Put the target in float32, unless the `rounded` log-likelihoods show harm."""
    data, prior, centre, _, _, exact, _ = target
    errors = (exact - rounded)[np.asarray(data.weights) > 0]
    dtype = np.float32 if np.linalg.norm(errors) < FLOAT32_NOISE_LIMIT else np.float64
    return Whitened(
        density,
        converted(target, lambda x: np.asarray(x, dtype if x.dtype.kind == "f" else None)),
        float(exact.sum() - prior.penalty(centre[: len(hessian)])),
        is_held_by_prior(hessian, prior, data),
    )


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
