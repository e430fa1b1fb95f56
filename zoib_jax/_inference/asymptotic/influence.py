"""Each row's first-order share in the error of a block's estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import eigh

from zoib_jax._base.compile import usual_rules
from zoib_jax._base.placement import on_host
from zoib_jax._inference.block_data import BlockData, pad, shared_widths, unpadded_columns
from zoib_jax._inference.nuts.whitening import expander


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
    """Blocks are padded as for sampling, whose compiled program then serves here too."""
    linearisations = []
    for block, theta, widths in zip(blocks, thetas, shared_widths(blocks), strict=True):
        used = unpadded_columns(block, widths)
        padded = np.zeros(len(used))
        padded[used] = theta
        with jax.enable_x64(True), usual_rules(), on_host():
            data = pad(block, widths, weights)
            expansion, *_, gradients = jax.device_get(
                expander(block.log_likelihood, data, block.whole_prior(widths))(padded)
            )
        hessian = expansion.hessian[np.ix_(used, used)]
        values, vectors = eigh((hessian + hessian.T) / 2)
        directions = vectors / np.sqrt(np.maximum(np.abs(values), block.prior.least_precision))
        linearisations.append(
            Linearisation(block.designs, gradients[:, : len(weights)], directions)
        )
    return linearisations
