"""How a predictor's coefficients follow from the numbers that are estimated."""

from typing import NamedTuple

import numpy as np

from zoib_jax._base.calls import Code, flag_of
from zoib_jax._base.errors import warn
from zoib_jax._base.text import sentence
from zoib_jax._model.predictor import Predictor


class Coordinates(NamedTuple):
    """Standardised coefficients are fixed + mixing · (centres + scales · θ).

    Every θ has the same normal prior, which keeps the sampler simple. Arrays start with [column].
    """

    scales: np.ndarray  # 0 fixes a coefficient, and a value below 1 shrinks it
    fixed: np.ndarray  # intercepts that remove the mass at an empty bound; in no likelihood
    centres: np.ndarray  # the means of stated priors
    mixing: np.ndarray  # aligns one θ with each stated prior, and with each product term

    @property
    def basis(self) -> np.ndarray:
        """The change in the coefficients for a unit of each θ, as [column, θ]."""
        return (self.mixing * self.scales)[:, self.scales > 0]

    @property
    def is_plain(self) -> bool:
        """Whether the coefficients change just as θ does."""
        return np.array_equal(self.basis, np.eye(len(self.scales)))

    @property
    def origin(self) -> np.ndarray:
        """The coefficients at θ = 0."""
        return self.fixed + self.mixing @ self.centres

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        return self.origin + np.einsum("...j,ij->...i", theta, self.basis)

    def theta(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `coefficients`."""
        return (coefficients - self.origin) @ np.linalg.pinv(self.basis, 1e-30).T


def with_separate_products(predictor: Predictor, plain: Coordinates) -> Coordinates:
    """With the design's `separating` matrix, except where it would move a fixed coefficient."""
    matrix = predictor.design.separating
    return plain._replace(mixing=np.where(matrix[plain.scales == 0].any(0), plain.mixing, matrix))


def with_stated_priors(predictor: Predictor, plain: Coordinates) -> Coordinates:
    """An offset counts as a coefficient whose prior has a mean of 1 and an SD of 0."""
    stated = {column: (prior.mean, prior.sd) for column, prior in predictor.common.stated.items()}
    stated |= dict.fromkeys(predictor.offset.columns, (1.0, 0.0))
    if not stated:
        return plain
    matrix, shift = predictor.unit_change
    scales, centres = plain.scales.copy(), plain.centres.copy()
    unmixing = np.linalg.inv(plain.mixing)
    for column, (mean, sd) in stated.items():
        if sd and not scales[column]:
            warn(
                "unused_prior",
                f"The prior of {predictor.keys[column]!r} is not used, since the data fix that "
                "coefficient.",
                sentence(
                    "See {notes}.", notes=Code("fit.diagnostics().notes", flag_of("diagnostics"))
                ),
            )
            continue
        size = matrix[column, column]
        unmixing[column] = matrix[column] / size
        centres[column] = (mean - shift[column]) / size
        scales[column] = sd / size / predictor.common.prior.sd
    return Coordinates(scales, plain.fixed, centres, np.linalg.inv(unmixing))
