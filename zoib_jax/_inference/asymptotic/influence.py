"""Each row's first-order share in the error of a block's estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from zoib_jax._inference.block_data import (
    BlockData,
    pad_on_host,
)
from zoib_jax._inference.expansion import expand_on_host


class Linearisation(NamedTuple):
    designs: Sequence[np.ndarray]
    gradients: np.ndarray  # of each row's weighted log-likelihood, [predictor, row]
    directions: np.ndarray  # [θ, direction]: each is one posterior SD long

    def influence(self, rates: np.ndarray) -> np.ndarray:
        """[quantity, row], for quantities with rates[direction, quantity] along `directions`."""
        ends = np.cumsum([x.shape[1] for x in self.designs])[:-1]
        parts = zip(
            self.designs, np.split(self.directions @ rates, ends), self.gradients, strict=True
        )
        return np.sum([(x @ move).T * gradient for x, move, gradient in parts], axis=0)


def linearise(
    blocks: Sequence[BlockData], thetas: Sequence[np.ndarray], weights: np.ndarray
) -> list[Linearisation]:
    linearisations = []
    for block, theta in zip(blocks, thetas, strict=True):
        data = pad_on_host(block, block.widths, weights)
        prior = block.whole_prior(block.widths)
        (_, _, hessian), rows = expand_on_host(block.log_likelihood, data, prior, theta)
        values, vectors = eigh((hessian + hessian.T) / 2)
        directions = vectors / np.sqrt(np.maximum(np.abs(values), block.prior.least_precision))
        linearisations.append(
            Linearisation(block.designs, rows.gradients[:, : len(weights)], directions)
        )
    return linearisations
