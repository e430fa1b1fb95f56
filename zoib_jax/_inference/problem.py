"""One independent block of the posterior, as arrays of a shape that compiled code can share."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._families.base import RowLikelihood


class Regression(NamedTuple):
    """A block's standardised designs[row, column], one for each of its linear predictors."""

    log_likelihood: RowLikelihood
    designs: Sequence[np.ndarray]
    rows: np.ndarray
    statistics: np.ndarray

    @property
    def widths(self) -> list[int]:
        return [design.shape[1] for design in self.designs]


class Padded(NamedTuple):
    """A regression's arrays. Padding rows have no weight; padding columns are zero."""

    designs: tuple[Array, ...]  # [column, row], the order in which products vectorise best
    statistics: Array
    weights: Array


def shared_widths(regressions: Sequence[Regression]) -> list[list[int]]:
    """Widths to pad to, so that near-equal blocks of one kind compile once."""
    return [
        np.max(
            [
                other.widths
                for other in regressions
                if other.log_likelihood == own.log_likelihood
                and max(abs(np.subtract(other.widths, own.widths))) <= 2
            ],
            axis=0,
        ).tolist()
        for own in regressions
    ]


def pad(regression: Regression, widths: Sequence[int]) -> Padded:
    """All rows stay, so the shape does not depend on how many of them inform the block."""
    extra = -len(regression.rows) % 16
    by_identity: dict[tuple[int, int], Array] = {}
    for design, width in zip(regression.designs, widths, strict=True):
        if (id(design), width) not in by_identity:
            padded = np.pad(design.T, [(0, width - design.shape[1]), (0, extra)])
            by_identity[id(design), width] = jnp.asarray(padded)
    return Padded(
        tuple(by_identity[id(x), w] for x, w in zip(regression.designs, widths, strict=True)),
        jnp.asarray(np.pad(regression.statistics, [(0, 0), (0, extra)], mode="edge")),
        jnp.asarray(np.pad(regression.rows.astype(float), (0, extra))),
    )


def linear_predictors(designs: Sequence[Array], theta: Array) -> list[Array]:
    parts = jnp.split(theta, np.cumsum([len(design) for design in designs])[:-1].tolist())
    # GPUs would otherwise round the factors to 10 bits, which ruins energy conservation.
    return [jnp.dot(b, x, precision="highest") for b, x in zip(parts, designs, strict=True)]


def unpad(theta: np.ndarray, regression: Regression, widths: Sequence[int]) -> list[np.ndarray]:
    """Split draws[..., padded coefficient] into the draws of each linear predictor."""
    parts = np.split(theta, np.cumsum(widths)[:-1], axis=-1)
    return [part[..., :width] for part, width in zip(parts, regression.widths, strict=True)]


class BlockDraws(NamedTuple):
    coefficients: list[np.ndarray]  # [chain, draw, column] for each linear predictor
    statistics: dict[str, np.ndarray]  # [chain, draw]
    held_by_prior: bool
