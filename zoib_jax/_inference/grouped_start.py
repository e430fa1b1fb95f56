"""Where a block with random effects is expanded. It sets only the sampler's speed.

Newton steps for β and the effects alternate with Fellner and Schall's for the covariances. Slopes
and curvatures are averaged over the effects' uncertainty: at the joint mode, the effects would soak
up part of the rows' spread.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, sparse

from zoib_jax._base.compile import FAST_COMPILE, Program
from zoib_jax._base.progress import Progress
from zoib_jax._families.base import RowLikelihood
from zoib_jax._inference.block_data import Grouping, Padded
from zoib_jax._inference.grouped import Grouped, Level, Shape
from zoib_jax._inference.membership import membership
from zoib_jax._inference.mode import find_mode_from_host, row_expansion
from zoib_jax._inference.nuts import Target
from zoib_jax._inference.whitening import (
    Whitened,
    expander,
    in_fastest_type,
    is_held_by_prior,
    used_columns,
)

_MOST_STEPS = 40
_CLOSE_ENOUGH = 0.02  # the largest move of a predictor, or relative change of a variance


def expand_rows(log_likelihood: RowLikelihood, data: Padded, eta: Array) -> tuple[Array, ...]:
    rounded = log_likelihood(list(eta.astype(jnp.float32)), data.statistics.astype(jnp.float32))
    return *row_expansion(log_likelihood, data, eta), rounded


_expand_rows = Program(expand_rows, FAST_COMPILE)


def _with_eigenvalues(matrices: np.ndarray, change: Any) -> np.ndarray:
    values, vectors = np.linalg.eigh((matrices + matrices.swapaxes(-1, -2)) / 2)
    return vectors * change(values)[..., None, :] @ vectors.swapaxes(-1, -2)


class _Factor:
    """A grouping's running estimates. Effects are ordered as [group, effect]."""

    def __init__(self, grouping: Grouping, rows: int, predictors: int, seed: int) -> None:
        self.grouping = grouping
        self.shape = Shape(grouping.predictors, grouping.cohorts)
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
        roots = _with_eigenvalues(self.variances, lambda x: np.sqrt(x.clip(0)))
        return self.design @ (roots @ self.signs).ravel()

    def blocks(self, left: Any, right: Any) -> np.ndarray:
        """The diagonal blocks of leftᵀ · right."""
        lefts, rights = (
            [x.tocsc()[:, k :: self.width] for k in range(self.width)] for x in (left, right)
        )
        return np.array([[(a * b).sum(axis=0) for a in lefts] for b in rights]).T

    def condition(self, curvature: np.ndarray, slope: np.ndarray, coupling: np.ndarray) -> None:
        self.curvature = _with_eigenvalues(curvature, lambda x: x.clip(0))
        self.slope = slope.reshape(self.effects.shape)
        self.coupling = coupling
        self.information = np.einsum("jqq->jq", self.curvature)
        self.knees = np.minimum((2 / (np.sum(self.information**2, axis=0) + 1e-12)) ** 0.25, 1)
        if self.covariance is None:
            self.covariance = np.diag(1 / np.maximum(self.information.mean(axis=0), 4))
        precision = np.linalg.inv(self.covariance)
        self.variances = np.linalg.inv(self.curvature + precision)
        count = len(self.effects)
        self.solver = sparse.bsr_array(
            (self.variances, np.arange(count), np.arange(count + 1))
        ).tocsr()
        self.gradient = (self.slope - self.effects @ precision).ravel()

    def update_covariance(self) -> float:
        """Take one Fellner-Schall step. Returns the largest change in a log variance."""
        squares = self.effects.T @ self.effects
        spread = self.variances.sum(axis=0)
        informed = len(self.effects) - np.diag(np.linalg.solve(self.covariance, spread))
        sd = np.sqrt((np.diag(squares) + self.knees**2) / (informed.clip(0) + 1)).clip(max=5)
        pooled = (squares + spread) * self.together + 3 * np.diag(sd**2)
        factor = sd / np.sqrt(np.diag(pooled))
        before = self.covariance
        self.covariance = pooled * np.outer(factor, factor)
        return float(np.abs(np.log(sd**2 / np.diag(before))).max())

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """The covariance in the sampler's coordinates, and rough posterior SDs of those."""
        sd = np.sqrt(np.diag(self.covariance))
        reliable = self.information * sd**2 / (1 + self.information * sd**2)
        errors = sd / np.sqrt(2 * np.sum(reliable**2, axis=0) + 1e-9) / np.hypot(sd, self.knees)
        root = np.linalg.cholesky(self.covariance)
        pairs = [(i, j) for i, j, _, _ in self.shape.pairs]
        partial = [np.arctanh(root[i, j] / np.linalg.norm(root[i, j:])) for i, j in pairs]
        shared = [(reliable[:, i] @ reliable[:, j] + 3) ** -0.5 for i, j in pairs]
        return np.r_[np.arcsinh(sd / self.knees), partial], np.r_[errors.clip(max=0.8), shared]

    def level(self, crossing: Any) -> Level:
        pull = self.slope + np.einsum("jqr,jr->jq", self.curvature, self.effects)
        coupling = self.coupling.reshape(*self.effects.shape, -1).T
        return Level(
            membership(self.codes, self.grouping.count),
            self.columns,
            self.effects.T,
            np.moveaxis(self.curvature, 0, -1),
            pull.T,
            coupling.reshape(len(coupling), -1),
            crossing,
            self.knees,
            np.float64(self.grouping.sd_scale),
        )


class _Step(NamedTuple):
    beta: np.ndarray
    effects: list[np.ndarray]
    curvature: np.ndarray  # of β, with the effects integrated out


def _newton(
    factors: Sequence[_Factor],
    x: np.ndarray,
    slopes: np.ndarray,
    bends: np.ndarray,
    beta: np.ndarray,
    precision: float,
) -> _Step:
    """The factors are eliminated in turn. Between crossed groups that is only approximate."""
    weights = sparse.block_array(
        [[sparse.diags_array(w) for w in row] for row in bends], format="csr"
    )
    weighted = weights @ x
    slopes = slopes.ravel()
    first = factors[0]
    curvature = x.T @ weighted + precision * np.eye(len(beta))
    gradient = x.T @ slopes - precision * beta
    for factor in factors:
        z = factor.design
        own = [factor.blocks(z, weights @ z), z.T @ slopes, z.T @ weighted]
        if factor is not first:
            crossing = first.design.T @ weights @ z
            solved = first.solver @ crossing
            through = (
                factor.blocks(crossing, solved),
                solved.T @ first.gradient,
                solved.T @ first.coupling,
            )
            own = [whole - part for whole, part in zip(own, through, strict=True)]
        factor.condition(*own)
        solved = factor.solver @ factor.coupling
        curvature = curvature - factor.coupling.T @ solved
        gradient = gradient - solved.T @ factor.gradient
    curvature = _with_eigenvalues(curvature, lambda values: np.maximum(np.abs(values), precision))
    step = np.linalg.solve(curvature, gradient)
    effects = [f.solver @ (f.gradient - f.coupling @ step) for f in factors]
    if len(factors) > 1:
        effects[0] -= first.solver @ (crossing @ effects[1])
    return _Step(step, effects, curvature)


def whiten_with_groups(
    log_likelihood: RowLikelihood,
    data: Padded,
    groupings: Sequence[Grouping],
    prior_scale: float,
    progress: Progress,
) -> Whitened:
    precision: Any = np.float64(prior_scale**-2)
    weights = np.asarray(data.weights)
    x = linalg.block_diag(*(np.asarray(design).T for design in data.designs))
    shape = (len(data.designs), len(weights))
    used = np.tile(weights > 0, len(data.designs))
    factors = [_Factor(grouping, *shape[::-1], seed) for seed, grouping in enumerate(groupings)]
    plain = expander(log_likelihood, data, precision)
    beta, _ = find_mode_from_host(
        lambda theta: plain(theta)[0], weights.sum(), np.zeros(x.shape[1])
    )

    def predictors(beta: np.ndarray, effects: Sequence[np.ndarray]) -> np.ndarray:
        return x @ beta + sum(f.design @ b.ravel() for f, b in zip(factors, effects, strict=True))

    def expand(eta: np.ndarray) -> Any:
        progress.advance(0)  # which ends the search after Ctrl-C
        return jax.device_get(_expand_rows(log_likelihood, data, eta.reshape(shape)))

    change = np.inf
    for count in range(_MOST_STEPS + 1):
        eta = predictors(beta, [f.effects for f in factors])
        jitter = sum(f.jitter() for f in factors)
        _, slopes, bends, _ = jax.tree.map(
            lambda a, b: (a + b) / 2, expand(eta + jitter), expand(eta - jitter)
        )
        step = _newton(factors, x, slopes, bends, beta, precision)
        if change < _CLOSE_ENOUGH or count == _MOST_STEPS:
            break
        size = np.abs(predictors(step.beta, step.effects)[used]).max()
        damping = min(1 / len(factors) ** 0.5, 1 / max(size, 1e-9))
        beta = beta + damping * step.beta
        change = size
        for factor, move in zip(factors, step.effects, strict=True):
            factor.effects = factor.effects + damping * move.reshape(factor.effects.shape)
            if size < 2 or count > 4:
                change = max(change, factor.update_covariance())

    crossings: list[Any] = [None] * len(factors)
    if len(factors) > 1:
        inner, outer = factors
        between = bends[np.ix_(inner.shape.predictors, outer.shape.predictors)]
        crossings[0] = inner.columns[:, None] * between * outer.columns
    centres, errors = zip(*(factor.coordinates() for factor in factors), strict=True)
    root = linalg.block_diag(
        _with_eigenvalues(step.curvature, lambda x: x**-0.5), np.diag(np.concatenate(errors))
    )
    exact, _, _, rounded = expand(eta)
    levels = tuple(factor.level(own) for factor, own in zip(factors, crossings, strict=True))
    target = Target(
        data, precision, np.r_[beta, *centres], root, list(eta.reshape(shape)), exact, levels
    )
    return Whitened(
        Grouped(log_likelihood, tuple(factor.shape for factor in factors)),
        in_fastest_type(target, rounded),
        float(exact.sum() - precision * (beta @ beta) / 2),
        is_held_by_prior(step.curvature, prior_scale, used_columns(data)),
    )
