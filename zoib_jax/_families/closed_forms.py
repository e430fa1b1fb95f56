"""The commonest likelihoods and their gradients in NumPy.

On few rows, a call of JAX costs more than this arithmetic, and compiling it more than any search.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from zoib_jax._families import logistic
from zoib_jax._families.base import Family, RowLikelihood, WholeLikelihood
from zoib_jax._families.categorical.bernoulli import Bernoulli
from zoib_jax._families.gaussian import Gaussian

ClosedForm = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From η[..., predictor, row] and the one statistic[row] to the log-likelihood and its gradient."""

_LOG_ROOT_2_PI = float(np.log(2 * np.pi) / 2)


def _normal(eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, log_sd = eta[..., 0, :], eta[..., 1, :]
    inverse_sd = np.exp(-log_sd)
    z = (y - mean) * inverse_sd
    return -z * z / 2 - log_sd - _LOG_ROOT_2_PI, np.stack([z * inverse_sd, z * z - 1], axis=-2)


def _logistic(eta: np.ndarray, statistic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The statistic is positive in the rows with the event."""
    signs = np.where(statistic > 0, 1, -1).astype(eta.dtype)
    values = special.log_expit(signs * eta)
    return values[..., 0, :], -signs * np.expm1(values)


def is_logistic(family: Family) -> bool:
    """A subclass may have another distribution."""
    return type(family) is Bernoulli and family.link == "logit"


def closed_form_of(log_likelihood: RowLikelihood) -> ClosedForm | None:
    if log_likelihood is logistic.log_likelihood:
        return _logistic
    if not isinstance(log_likelihood, WholeLikelihood) or log_likelihood.absent:
        return None
    if is_logistic(log_likelihood.family):
        return _logistic
    return _normal if type(log_likelihood.family) is Gaussian else None
