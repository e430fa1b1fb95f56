"""The posterior of a block with random effects, in coordinates that NUTS crosses in few steps.

A group's effects are b = L·u with u standard normal. Expanding the log-likelihood gives u, given
all else, a normal law with precision A = I + Lᵀ H L and mean A⁻¹ Lᵀ r. The sampler moves z in

    u = A⁻¹ Lᵀ r + R⁻ᵀ z,   A = R Rᵀ.

That is only a change of variables, so it is exact. It is centred for groups that say much and
non-centred for those that say little, and costs O(groups) a gradient.

An SD is |c · sinh t|, for an asinh scale c. So t acts as its logarithm where the data hold it away
from 0, and has no long tail where they do not. The sign is shared with the correlations, and drops
out of the covariance.
"""

import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._families.base import RowLikelihood
from zoib_jax._inference.block_data import linear_predictors
from zoib_jax._inference.groups.membership import Membership, by_group, by_row
from zoib_jax._inference.nuts.chains import Target
from zoib_jax._inference.priors import LKJ_CONCENTRATION, HalfT
from zoib_jax._inference.products import product, total


class FactorArrays(NamedTuple):
    """One factor's arrays. In those of a second factor, the first is integrated out."""

    members: Membership
    columns: Any  # [effect, row]
    centre: Any  # [effect, group]
    hessian: Any  # H[effect, effect, group]
    score: Any  # r[effect, group] at the centre
    coupling: Any  # [coefficient, effect · group]: how r falls with β
    crossing: Any  # [effect, the second factor's effect, row]: how it falls with those
    asinh_scales: Any  # [effect]: the SD below which its coordinate is no longer a logarithm
    prior: HalfT  # of the SDs


class Structure(NamedTuple):
    """A factor's effects: the linear predictor of each, and the sizes of their cohorts."""

    predictors: tuple[int, ...]
    cohorts: tuple[int, ...]

    @property
    def pairs(self) -> list[tuple[int, int, int, int]]:
        """Each correlation's row and column, and the first effect and the size of its cohort."""
        starts = itertools.accumulate(self.cohorts, initial=0)
        return [
            (i, j, start, size)
            for start, size in zip(starts, self.cohorts, strict=False)
            for i in range(start, start + size)
            for j in range(start, i)
        ]

    @property
    def size(self) -> int:
        return len(self.predictors) + len(self.pairs)


def _cholesky(structure: Structure, factor: FactorArrays, free: Array) -> tuple[Array, Array]:
    """L and its prior's potential, from each SD's t and the partial correlations' atanh."""
    count = len(structure.predictors)
    signed = factor.asinh_scales * jnp.sinh(free[:count])
    potential = jnp.sum(factor.prior.penalty(signed) - jnp.log(jnp.cosh(free[:count])))
    rows: Any = [[0.0 * signed[0]] * count for _ in range(count)]
    left = list(signed)
    for k, (i, j, start, size) in enumerate(structure.pairs, count):
        rows[i][j], left[i] = left[i] * jnp.tanh(free[k]), left[i] / jnp.cosh(free[k])
        potential += (2 * LKJ_CONCENTRATION + size - 2 - (j - start)) * jnp.log(jnp.cosh(free[k]))
    for i in range(count):
        rows[i][i] = left[i]
    return jnp.array(rows), potential


def _conditional(L: Array, hessian: Array, score: Array, z: Array) -> tuple[Array, Array]:
    """The effects b[effect, group] for these z, and the potential of u with the Jacobian.

    It runs Cholesky's factorisation of A for all groups at once.
    """
    count = len(L)

    def times_transpose(values: Array) -> Array:
        return sum(L[k].reshape(-1, *[1] * (values.ndim - 1)) * values[k] for k in range(count))  # type: ignore[return-value]

    identity = jnp.eye(count, dtype=z.dtype)[..., None]
    rest = times_transpose(times_transpose(hessian).swapaxes(0, 1)) + identity
    score = times_transpose(score)
    columns = []
    halves = []
    for _ in range(count):
        inverse = jax.lax.rsqrt(rest[0, 0])
        below, half = rest[1:, 0] * inverse, score[0] * inverse
        rest, score = rest[1:, 1:] - below[:, None] * below, score[1:] - below * half
        columns.append((inverse, below))
        halves.append(half)
    u: list[Array] = []
    for k in reversed(range(count)):
        inverse, below = columns[k]
        u.insert(0, (halves[k] + z[k] - sum(map(operator.mul, below, u))) * inverse)
    potential = sum(x**2 / 2 - jnp.log(inverse) for x, (inverse, _) in zip(u, columns, strict=True))
    return sum(L[:, k, None] * u[k] for k in range(count)), total(potential)  # type: ignore[return-value, arg-type]


class Unfolded(NamedTuple):
    """What a position of the sampler stands for."""

    moves: list[Array]  # of the linear predictors
    potential: Array  # of all priors
    effects: list[Array]
    cholesky_factors: list[Array]


@dataclass(frozen=True)
class Grouped:
    """θ holds β, and then each factor's SDs and correlations."""

    log_likelihood: RowLikelihood
    structures: tuple[Structure, ...]

    def unfold(self, target: Target, z: Array) -> Unfolded:
        width = sum(map(len, target.data.designs))
        dense = len(target.centre)
        step = product(target.whitening, z[:dense])
        beta_step = step[:width]
        free = _split((target.centre + step)[width:], [s.size for s in self.structures])
        potential = target.prior.penalty_change(target.centre[:width], beta_step)
        effects: list[Array] = []
        cholesky_factors: list[Array] = []
        moves = linear_predictors(target.data.designs, beta_step)
        outer = None
        z_by_factor = _split(z[dense:], [factor.centre.size for factor in target.factors])
        for k in reversed(range(len(self.structures))):
            structure, factor = self.structures[k], target.factors[k]
            L, penalty = _cholesky(structure, factor, free[k])
            score = factor.score - product(beta_step, factor.coupling).reshape(factor.score.shape)
            if outer is not None:
                score -= jnp.stack(
                    [by_group(factor.members, (x * outer).sum(axis=0)) for x in factor.crossing]
                )
            b, cost = _conditional(L, factor.hessian, score, z_by_factor[k].reshape(score.shape))
            changes = [by_row(factor.members, x) for x in b - factor.centre]
            by_effect = zip(structure.predictors, factor.columns, changes, strict=True)
            for predictor, column, values in by_effect:
                moves[predictor] += column * values
            potential = potential + penalty + cost
            outer = jnp.stack(changes)
            effects.insert(0, b)
            cholesky_factors.insert(0, L)
        return Unfolded(moves, potential, effects, cholesky_factors)

    def __call__(self, target: Target, z: Array) -> tuple[Array, Array]:
        (moves, penalty), to_z = jax.vjp(
            lambda z: operator.attrgetter("moves", "potential")(self.unfold(target, z)), z
        )
        eta = [start + move for start, move in zip(target.eta_at_centre, moves, strict=True)]
        values, to_eta = jax.vjp(lambda eta: self.log_likelihood(eta, target.data.statistics), eta)
        weights = target.data.weights
        used = target.data.weights > 0
        gradients = [jnp.where(used, x, 0) for x in to_eta(-weights)[0]]
        gain = total(jnp.where(used, values - target.log_likelihood_at_centre, 0), weights)
        return penalty - gain, to_z((gradients, jnp.ones_like(penalty)))[0]


def with_positive_sds(
    structures: Sequence[Structure], target: Target, z: np.ndarray, gradients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mirror images of z[draw, θ] and of its gradients in which every SD's t is positive.

    Draws from both sides of 0 would overstate the spread on either. The target must be as first
    whitened, which is diagonal in these coordinates.
    """
    centre, scale = np.asarray(target.centre), np.diag(target.whitening)
    signs = np.ones_like(z)
    start = len(centre) - sum(structure.size for structure in structures)
    for structure in structures:
        sds = slice(start, start + len(structure.predictors))
        signs[:, sds] = np.copysign(1, centre[sds] + scale[sds] * z[:, sds])
        for place, (i, j, _, _) in enumerate(structure.pairs, sds.stop):
            signs[:, place] = signs[:, start + i] * signs[:, start + j]
        start += structure.size
    return np.where(signs < 0, -z - 2 * centre / scale, z), signs * gradients


def _split(values: Array, sizes: Sequence[int]) -> list[Array]:
    return jnp.split(values, list(itertools.accumulate(sizes))[:-1])


def group_effects(density: Grouped, target: Target, positions: Array) -> list[dict[str, Array]]:
    """Each factor's effects, and their covariance's Cholesky factor, at positions[draw, :]."""
    _, _, effects, cholesky_factors = jax.vmap(lambda z: density.unfold(target, z))(positions)
    return [{"effects": b, "root": L} for b, L in zip(effects, cholesky_factors, strict=True)]
