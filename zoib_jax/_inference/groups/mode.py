"""The centre of the posterior of a block with random effects, and its Hessian there.

Newton steps for β and the effects alternate with Fellner and Schall's for the covariances. The
gradients and Hessians are averaged over the effects' uncertainty: at the joint mode, the effects
would soak up part of the rows' spread.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg, sparse

from zoib_jax._inference.block_data import Grouping
from zoib_jax._inference.expansion import RowExpansion
from zoib_jax._inference.groups.posterior import Structure
from zoib_jax._inference.priors import Normal

_MOST_STEPS = 40
_MOST_DENSE = 1000  # effects of a second factor


def with_eigenvalues(matrices: np.ndarray, change: Any) -> np.ndarray:
    values, vectors = np.linalg.eigh((matrices + matrices.swapaxes(-1, -2)) / 2)
    return vectors * change(values)[..., None, :] @ vectors.swapaxes(-1, -2)


class GroupEstimates:
    """A grouping's running estimates. Effects are ordered as [group, effect]."""

    def __init__(self, grouping: Grouping, rows: int, predictors: int, seed: int) -> None:
        self.grouping = grouping
        self.structure = Structure(grouping.predictors, grouping.cohorts)
        self.width = len(grouping.predictors)
        extra = rows - len(grouping.codes)
        self.codes = np.r_[grouping.codes, np.arange(extra) % grouping.count]
        self.columns = np.pad(grouping.columns, [(0, 0), (0, extra)])
        places = (
            (np.array(grouping.predictors)[:, None] * rows + np.arange(rows)).ravel(),
            (self.codes * self.width + np.arange(self.width)[:, None]).ravel(),
        )
        size = (predictors * rows, grouping.count * self.width)
        self.design = sparse.csr_array((self.columns.ravel(), places), size)
        self.together = linalg.block_diag(*(np.ones((k, k)) for k in grouping.cohorts))
        self.effects = np.zeros((grouping.count, self.width))
        self.covariance: Any = None
        self.variances = np.zeros((grouping.count, self.width, self.width))
        self.signs = np.random.default_rng(seed).choice([-1.0, 1.0], (*self.effects.shape, 1))

    def jitter(self) -> np.ndarray:
        """A move of the predictors that has the effects' uncertainty."""
        square_roots = with_eigenvalues(self.variances, lambda x: np.sqrt(x.clip(0)))
        return self.design @ (square_roots @ self.signs).ravel()

    def by_group(self, left: Any, right: Any) -> np.ndarray:
        """[group, effect, effect]: the submatrices on the diagonal of leftᵀ · right."""
        lefts, rights = (
            [x.tocsc()[:, k :: self.width] for k in range(self.width)] for x in (left, right)
        )
        return np.array([[(a * b).sum(axis=0) for a in lefts] for b in rights]).T

    def condition(self, hessian: np.ndarray, score: np.ndarray, coupling: np.ndarray) -> None:
        self.hessian = with_eigenvalues(hessian, lambda x: x.clip(0))
        self.score = score.reshape(self.effects.shape)
        self.coupling = coupling
        self.information = np.einsum("jqq->jq", self.hessian)
        squares = np.sum(self.information**2, axis=0) + 1e-12
        self.asinh_scales = np.minimum((2 / squares) ** 0.25, 1)
        if self.covariance is None:
            self.covariance = np.diag(1 / np.maximum(self.information.mean(axis=0), 4))
        precision = np.linalg.inv(self.covariance)
        self.variances = np.linalg.inv(self.hessian + precision)
        starts = np.arange(len(self.effects) + 1)
        self.solver = sparse.bsr_array((self.variances, starts[:-1], starts)).tocsr()
        self.gradient = (self.score - self.effects @ precision).ravel()

    def tie_together(self, hessian: np.ndarray) -> None:
        """Allow for the Hessian[effect, effect] between groups, which a crossed factor brings.

        Without it, the effects would not make up for a move of the intercept as they should.
        """
        precision = np.linalg.inv(self.covariance)
        whole = hessian + np.kron(np.eye(len(self.effects)), precision)
        with contextlib.suppress(linalg.LinAlgError):  # as can happen far from the mode
            self.solver = linalg.cho_solve(linalg.cho_factor(whole), np.eye(len(whole)))

    @property
    def coupling_alone(self) -> np.ndarray:
        """[group, effect, β]: the coupling under which a group alone would move as it does."""
        moves = (self.solver @ self.coupling).reshape(*self.effects.shape, -1)
        return np.linalg.solve(self.variances, moves)

    def update_covariance(self) -> float:
        """Take one Fellner-Schall step. Returns the largest change in a log variance."""
        squares = self.effects.T @ self.effects
        spread = self.variances.sum(axis=0)
        informed = len(self.effects) - np.diag(np.linalg.solve(self.covariance, spread))
        sd = np.sqrt((np.diag(squares) + self.asinh_scales**2) / (informed.clip(0) + 1)).clip(max=5)
        pooled = (squares + spread) * self.together + 3 * np.diag(sd**2)
        rescaling = sd / np.sqrt(np.diag(pooled))
        before = self.covariance
        self.covariance = pooled * np.outer(rescaling, rescaling)
        return float(np.abs(np.log(sd**2 / np.diag(before))).max())


class _Step(NamedTuple):
    beta: np.ndarray
    effects: list[np.ndarray]
    hessian: np.ndarray  # of β, with the effects integrated out


def _newton(
    factors: Sequence[GroupEstimates],
    x: np.ndarray,
    gradients: np.ndarray,
    hessians: np.ndarray,
    beta: np.ndarray,
    prior: Normal,
) -> _Step:
    """The factors are eliminated in turn. With very many crossed groups that is approximate."""
    weights = sparse.block_array([list(map(sparse.diags_array, x)) for x in hessians], format="csr")
    weighted = weights @ x
    gradients = gradients.ravel()
    first = factors[0]
    hessian = x.T @ weighted + prior.precision(beta) * np.eye(len(beta))
    gradient = x.T @ gradients - prior.gradient(beta)
    for factor in factors:
        z = factor.design
        system = [factor.by_group(z, weights @ z), z.T @ gradients, z.T @ weighted]
        if factor is not first:
            crossing = first.design.T @ weights @ z
            solved = first.solver @ crossing
            through = (
                factor.by_group(crossing, solved),
                solved.T @ first.gradient,
                solved.T @ first.coupling,
            )
            system = [whole - part for whole, part in zip(system, through, strict=True)]
        factor.condition(*system)
        if factor is not first and factor.effects.size <= _MOST_DENSE:
            factor.tie_together((z.T @ weights @ z - crossing.T @ solved).toarray())
        solved = factor.solver @ factor.coupling
        hessian = hessian - factor.coupling.T @ solved
        gradient = gradient - solved.T @ factor.gradient
    hessian = with_eigenvalues(hessian, lambda x: np.maximum(np.abs(x), prior.least_precision))
    step = np.linalg.solve(hessian, gradient)
    effects = [f.solver @ (f.gradient - f.coupling @ step) for f in factors]
    if len(factors) > 1:
        effects[0] -= first.solver @ (crossing @ effects[1])
    return _Step(step, effects, hessian)


class GroupedMode(NamedTuple):
    beta: np.ndarray
    factors: list[GroupEstimates]
    eta: np.ndarray  # [predictor, row]
    rows: RowExpansion  # averaged over the effects' uncertainty
    hessian: np.ndarray  # of β, with the effects integrated out


def find_grouped_mode(
    expand: Callable[[np.ndarray], RowExpansion],
    designs: Sequence[np.ndarray],
    weights: np.ndarray,
    groupings: Sequence[Grouping],
    beta: np.ndarray,
    prior: Normal,
    tolerance: float,
    earlier: Sequence[GroupEstimates] = (),
) -> GroupedMode:
    """Search from β, until no predictor and no log variance moves by more than `tolerance`.

    The random effects start from any `earlier` estimates.
    """
    x = linalg.block_diag(*designs)
    shape = (len(designs), len(weights))
    used = np.tile(weights > 0, len(designs))
    factors = [GroupEstimates(g, *shape[::-1], seed) for seed, g in enumerate(groupings)]
    for new, old in zip(factors, earlier, strict=False):
        new.effects, new.covariance, new.variances = old.effects, old.covariance, old.variances

    def predictors(beta: np.ndarray, effects: Sequence[np.ndarray]) -> np.ndarray:
        return x @ beta + sum(f.design @ b.ravel() for f, b in zip(factors, effects, strict=True))

    change = np.inf
    for count in range(_MOST_STEPS + 1):
        eta = predictors(beta, [f.effects for f in factors])
        jitter = sum(f.jitter() for f in factors)
        both = (expand((eta + side * jitter).reshape(shape)) for side in (1, -1))
        rows = jax.tree.map(lambda a, b: (a + b) / 2, *both)
        step = _newton(factors, x, rows.gradients, rows.hessians, beta, prior)
        if change < tolerance or count == _MOST_STEPS:
            break
        size = np.abs(predictors(step.beta, step.effects)[used]).max()
        damping = min(1 / len(factors) ** 0.5, 1 / max(size, 1e-9))
        beta = beta + damping * step.beta
        change = size
        for factor, move in zip(factors, step.effects, strict=True):
            factor.effects = factor.effects + damping * move.reshape(factor.effects.shape)
            if size < 2 or count > 4:
                change = max(change, factor.update_covariance())
    return GroupedMode(beta, factors, eta.reshape(shape), rows, step.hessian)
