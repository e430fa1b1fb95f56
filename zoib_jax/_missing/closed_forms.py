"""Normal and logistic blocks at their modes, with their derivatives in NumPy.

Each sweep finds every block's mode again, and a call of JAX costs more than all of that arithmetic.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from zoib_jax._families.base import Family
from zoib_jax._families.categorical.bernoulli import Bernoulli
from zoib_jax._families.gaussian import Gaussian
from zoib_jax._inference.asymptotic.laplace import Laplace
from zoib_jax._inference.block_data import WithOffsets
from zoib_jax._inference.expansion import RowExpansion
from zoib_jax._inference.sampling_design import SamplingDesign
from zoib_jax._model.blocks import Block
from zoib_jax._model.study import Study

_NUDGE = 1e-6  # as in `row_expansion`, so that a seed gives the same draws by either way

_ClosedForm = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From η[..., predictor, row] and the one statistic[row] to the log-likelihood and its gradient."""


def _normal(eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, log_sd = eta[..., :1, :], eta[..., 1:, :]
    inverse_sd = np.exp(-log_sd)
    z = (y - mean) * inverse_sd
    return -0.5 * z * z - log_sd, np.concatenate([z * inverse_sd, z * z - 1], axis=-2)


def _logistic(eta: np.ndarray, statistic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The statistic is positive in the rows with the event."""
    signs = np.where(statistic > 0, 1.0, -1.0)
    values = special.log_expit(signs * eta)
    return values, -signs * np.expm1(values)


def is_logistic(family: Family) -> bool:
    """A subclass may have another distribution."""
    return type(family) is Bernoulli and family.link == "logit"


def _closed_form(block: Block, family: Family) -> _ClosedForm | None:
    if isinstance(block.data.log_likelihood, WithOffsets):
        return None
    if block.events is not None or is_logistic(family):
        return _logistic
    return _normal if type(family) is Gaussian else None


class _InClosedForm(Laplace):
    def __init__(
        self,
        form: _ClosedForm,
        block: Block,
        sampling: SamplingDesign,
        start: np.ndarray,
        near: Laplace | None,
    ) -> None:
        self._form = form
        self._weights = block.data.rows * sampling.weights
        super().__init__(block.data, sampling, start, near)

    def _expand_rows(self, eta: np.ndarray) -> RowExpansion:
        weights = self._weights
        nudges = _NUDGE * np.eye(len(eta) + 1, len(eta), k=-1)
        values, gradients = self._form(eta + nudges[..., None], self.block.statistics[0])
        values, gradients = (
            np.where(weights > 0, x, 0) for x in (values[0, 0], gradients * weights)
        )
        return RowExpansion(values, gradients[0], (gradients[0] - gradients[1:]) / _NUDGE, values)


def mode_of(block: Block, study: Study, near: Laplace | None) -> Laplace:
    """`near` is the same block's mode in the last sweep."""
    start = np.zeros(sum(block.data.widths))
    family = study.variable_of(block.predictors[0].model).family
    if not study.factors and (form := _closed_form(block, family)):
        return _InClosedForm(form, block, study.sampling, start, near)
    return Laplace(block.data, study.sampling, start, near)
