"""A logistic regression as one part of a family's likelihood."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from zoib_jax._beta.special import log_sigmoid
from zoib_jax._families.base import LikelihoodPart


def log_likelihood(eta: Sequence[Array], sign: Array) -> Array:
    return log_sigmoid(sign[0] * eta[0])


def logistic_part(name: str, rows: np.ndarray, event: np.ndarray, shrink: bool) -> LikelihoodPart:
    """The parameter `name` is the log-odds of the event, in these rows."""
    sign = np.where(event, 1.0, -1.0)[None]
    return LikelihoodPart((name,), log_likelihood, rows, sign, event, shrink)
