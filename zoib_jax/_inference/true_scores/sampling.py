"""The posterior of a block whose true scores are integrated out, as NUTS takes it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.progress import Progress
from zoib_jax._inference.block_data import BlockData, Padded, converted
from zoib_jax._inference.expansion import predictors_on_host
from zoib_jax._inference.groups.mode import with_eigenvalues
from zoib_jax._inference.groups.posterior import Grouped
from zoib_jax._inference.groups.start import whiten_with_groups
from zoib_jax._inference.nuts.chains import Target
from zoib_jax._inference.nuts.whitening import Whitened, is_held_by_prior
from zoib_jax._inference.priors import Normal
from zoib_jax._inference.products import product
from zoib_jax._inference.true_scores.likelihood import Likelihood


@dataclass(frozen=True)
class Integrated:
    """The `Density` without random effects."""

    likelihood: Likelihood

    def __call__(self, target: Any, z: Array) -> tuple[Array, Array]:
        move = product(target.whitening, z)
        theta = target.centre + move
        gain, score = self.likelihood.gain_and_score(target.data, theta)
        gradient = target.prior.gradient(theta) - score
        penalty = target.prior.penalty_change(target.centre, move)
        return penalty - gain, product(gradient, target.whitening)


@dataclass(frozen=True)
class IntegratedInGroups(Grouped):
    """The `Density` with them. They have the coordinates that suit the recorded scores."""

    likelihood: Likelihood

    def __call__(self, target: Any, z: Array) -> tuple[Array, Array]:
        def potential(z: Array) -> Array:
            moves, penalty, _, _ = self.unfold(target, z)
            theta = target.centre + product(target.whitening, z[: len(target.centre)])
            theta = theta[: sum(map(len, target.data.designs))]
            eta = list(map(jnp.add, target.eta_at_centre, moves))
            return penalty - self.likelihood.gain(eta, theta, *target.data)

        return jax.value_and_grad(potential)(z)


def whiten_integrated(
    block: BlockData, data: Padded, prior: Normal, progress: Progress
) -> Whitened:
    integral = block.integral
    centre, covariance = integral.centre, integral.covariance
    arrays = integral.arrays._replace(rows=integral.arrays.rows._replace(offsets=None))
    density: Any = Integrated(integral.likelihood)
    target = Target(arrays, prior, centre, with_eigenvalues(covariance, np.sqrt), [], None)  # type: ignore[arg-type]
    if block.groupings:
        naive = whiten_with_groups(block.log_likelihood, data, block.groupings, prior, progress)
        assert isinstance(naive.density, Grouped)
        density = IntegratedInGroups(
            block.log_likelihood, naive.density.structures, integral.likelihood
        )
        target = _with_groups(target, covariance, naive.target)
    target = converted(
        target, lambda x: np.asarray(x, integral.dtype if x.dtype.kind == "f" else None)
    )
    log_posterior = float(arrays.rows.at_centre @ arrays.weights - prior.penalty(centre))
    return Whitened(
        density, target, log_posterior, is_held_by_prior(np.linalg.inv(covariance), prior, data)
    )


def _with_groups(target: Target, covariance: np.ndarray, naive: Target) -> Target:
    """The target of the recorded scores, with the coefficients' centre moved to the true scores'.

    `covariance` is theirs with the random effects held fixed, and so lacks what those add.
    """
    width = len(covariance)
    centre: Any = np.array(naive.centre, float)
    whitening: Any = np.array(naive.whitening, float)
    moves = predictors_on_host(target.data.designs, np.asarray(target.centre) - centre[:width])
    centre[:width] = target.centre
    is_coefficient = np.concatenate([np.any(design, axis=1) for design in target.data.designs])
    root = whitening[:width, :width] * is_coefficient[:, None]
    whitening[:width, :width] = with_eigenvalues(covariance + root @ root.T, np.sqrt)
    eta = list(np.array(naive.eta_at_centre) + moves)
    return target._replace(
        centre=centre, whitening=whitening, eta_at_centre=eta, factors=naive.factors
    )
