"""A block's mode and its Hessian there, in NumPy, so that another design compiles nothing."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from zoib_jax._inference.asymptotic.shrinkage import WorkingModel
from zoib_jax._inference.block_data import BlockData, pad_on_host
from zoib_jax._inference.expansion import (
    Expansion,
    RowExpansion,
    expand_rows,
    predictors_on_host,
    summed,
)
from zoib_jax._inference.groups.mode import (
    GroupEstimates,
    find_grouped_mode,
    with_eigenvalues,
)
from zoib_jax._inference.mode import find_mode_from_host, is_short
from zoib_jax._inference.sampling_design import SamplingDesign

_TOLERANCE = 0.004  # of the search with random effects
_STRAIGHT = 1e-7
_LAST_STEP = 1e-4  # its squared length, in standard errors
_ROUGH_TOLERANCE = 0.1
# A direction flatter than this is one of separation. Its posterior has one long tail, which leads
# away from the data, and a normal with the same Hessian would also reach the other way.
_FLATTEST = 1.0
_FURTHEST_RESIDUAL = 3.0  # SDs
_NARROWEST = 1e-12  # variance of a direction, as a share of the widest one's


class Scores(NamedTuple):
    """The scores of some new columns, net of what the block's own coefficients would absorb."""

    total: np.ndarray  # [column]
    by_row: np.ndarray  # [row, column]: each row's share of the error in the total
    by_model: np.ndarray  # the total's covariance, if the family is right
    of_groups: np.ndarray  # the part of that which comes from the random effects


class Laplace:
    """The normal approximation to a block's posterior.

    Random effects are integrated out, with their covariance held at its estimate.
    """

    def __init__(
        self,
        block: BlockData,
        sampling: SamplingDesign,
        start: np.ndarray,
        near: "Laplace | None" = None,
    ) -> None:
        """With `near`, the same block in much the same data, a rough search starts from there."""
        self.block = block
        self.survey = sampling if sampling.is_survey else None
        self.prior = block.whole_prior(block.widths)
        self._padded = pad_on_host(block._replace(designs=()), (), sampling.weights)
        self._designs = [design.T for design in block.designs]
        ends = itertools.accumulate(block.widths, initial=0)
        self.places = list(itertools.starmap(slice, itertools.pairwise(ends)))  # of each predictor
        weights = self.weights = np.asarray(self._padded.weights)[: len(block.rows)]
        self.factors: list[GroupEstimates] = []
        earlier: list[GroupEstimates] = []
        is_last, tolerance = None, _TOLERANCE
        if near is not None:
            start, earlier = near.theta, near.factors
            is_last = functools.partial(is_short, self._designs)
            tolerance = _ROUGH_TOLERANCE
        if not earlier:
            damping = 0.0 if start.any() else 1e-3
            start, self.hessian = find_mode_from_host(
                self._expansion, weights.sum(), start, _LAST_STEP, damping, is_last
            )
        self.theta: np.ndarray = start
        if block.groupings:
            self.theta, self.factors, _, self.rows, _ = find_grouped_mode(
                self._expand_rows,
                block.designs,
                weights,
                block.groupings,
                start,
                self.prior,
                tolerance,
                earlier,
            )
            self._integrate_effects()

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        flattest = self.prior.least_precision
        return with_eigenvalues(self.hessian, lambda x: 1 / np.maximum(np.abs(x), flattest))

    @functools.cached_property
    def rows(self) -> RowExpansion:
        """Each row's expansion at the mode."""
        return self._expand_rows(self._predictors(self.theta))

    def _predictors(self, theta: np.ndarray) -> np.ndarray:
        return predictors_on_host(self._designs, theta)

    def _expand_rows(self, eta: np.ndarray) -> RowExpansion:
        rows = expand_rows(self.block.log_likelihood, self._padded, eta)
        # A likelihood with a kink, as Laplace's distribution has, is straight everywhere else. The
        # products of its gradients then stand in for its Hessians, which they equal on average.
        straight = np.abs(np.einsum("kki->ki", rows.hessians)) < _STRAIGHT * rows.gradients**2
        if (straight.sum(axis=1) > 0.9 * self.block.rows.sum()).any():
            weights = self.weights
            products = rows.gradients[:, None] * rows.gradients / np.where(weights > 0, weights, 1)
            return rows._replace(hessians=products)
        return rows

    def _summed(self, theta: np.ndarray, rows: RowExpansion) -> Expansion:
        return summed(rows, self._designs, self.weights, self.prior, theta)

    def _expansion(self, theta: np.ndarray) -> Expansion:
        return self._summed(theta, self._expand_rows(self._predictors(theta)))

    def _integrate_effects(self) -> None:
        """Factorise the random effects' Hessian, and integrate them out of that of θ."""
        count = len(self.block.rows)
        z = sparse.hstack([factor.design for factor in self.factors], format="csr")
        by_predictor = [z[k * count : (k + 1) * count] for k in range(len(self.places))]

        def weighted(weights: np.ndarray) -> Any:
            return sum(
                sparse.diags_array(w) @ x for w, x in zip(weights, by_predictor, strict=True)
            )

        self._effect_gradients = weighted(self.rows.gradients)  # [row, effect]
        self._effect_hessians = [weighted(x).T.tocsr() for x in self.rows.hessians]  # [effect, row]
        self._effect_precision = sparse.block_diag(
            [
                sparse.kron(sparse.eye_array(len(f.effects)), np.linalg.inv(f.covariance))
                for f in self.factors
            ],
            format="csr",
        )
        hessian = self._effect_precision + sum(
            hessians @ x for hessians, x in zip(self._effect_hessians, by_predictor, strict=True)
        )
        self._solver = splu(sparse.csc_array(hessian), "MMD_AT_PLUS_A")
        pairs = zip(self._effect_hessians, self.block.designs, strict=True)
        coupling = np.hstack([hessians @ x for hessians, x in pairs])
        self._absorbed = self._solver.solve(coupling)  # [effect, θ]: how the effects follow θ
        self.hessian = self._summed(self.theta, self.rows).hessian - coupling.T @ self._absorbed

    def _row_scores(self, moves: np.ndarray) -> np.ndarray:
        """Each row's score for moves[θ, column] of the coefficients alone."""
        parts = zip(self.rows.gradients, self.block.designs, self.places, strict=True)
        return np.sum(
            [gradient[:, None] * (x @ moves[place]) for gradient, x, place in parts], axis=0
        )

    def scores(self, predictors: Sequence[int], columns: np.ndarray) -> Scores:
        """The scores of columns[row, :], which are added to each of these predictors."""
        _, gradients, hessians, _ = self.rows
        by_row = np.hstack([gradients[k, :, None] * columns for k in predictors])
        variance = np.block(
            [[(columns.T * hessians[k, j]) @ columns for j in predictors] for k in predictors]
        )
        coupling = np.block(
            [
                [x.T @ (hessians[j, k, :, None] * columns) for k in predictors]
                for j, x in enumerate(self.block.designs)
            ]
        )
        if self.factors:
            with_effects = np.hstack([self._effect_hessians[k] @ columns for k in predictors])
            coupling -= self._absorbed.T @ with_effects
        moves = self.covariance @ coupling
        by_row -= self._row_scores(moves)
        variance -= (coupling.T + self.prior.precision(self.theta) * moves.T) @ moves
        if not self.factors:
            return Scores(by_row.sum(axis=0), by_row, variance, np.zeros_like(variance))
        effects = self._solver.solve(with_effects)
        variance -= with_effects.T @ effects
        effects -= self._absorbed @ moves
        by_row -= self._effect_gradients @ effects
        centre = np.concatenate([factor.effects.ravel() for factor in self.factors])
        total = by_row.sum(axis=0) + effects.T @ (self._effect_precision @ centre)
        return Scores(total, by_row, variance, effects.T @ (self._effect_precision @ effects))

    def working_model(self, predictor: int, *, is_spread: bool) -> WorkingModel:
        """One linear predictor's, with the others held where they are."""
        x, place = self.block.designs[predictor], self.places[predictor]
        gradients = self.rows.gradients[predictor]
        weights = self.rows.hessians[predictor, predictor].clip(0)
        shares = self.weights
        if is_spread:  # a row's Hessian is then mostly noise, around much the same mean in all rows
            weights = shares * weights.sum() / shares.sum()
        # Without this, one far row would be overwhelming evidence for any term that can reach it.
        least = (gradients / _FURTHEST_RESIDUAL) ** 2 / np.where(shares > 0, shares, 1)
        weights = np.maximum(weights, least)
        designs = [x]
        precision = sparse.diags_array(self.prior.precision(self.theta)[place])
        remainder = gradients @ x - self.prior.gradient(self.theta)[place]
        if self.factors:
            rows = slice(predictor * len(x), (predictor + 1) * len(x))
            designs.append(sparse.hstack([f.design[rows] for f in self.factors], format="csr"))
            precision = sparse.block_diag([precision, self._effect_precision])
            effects = np.concatenate([factor.effects.ravel() for factor in self.factors])
            of_effects = self._effect_gradients.sum(axis=0) - self._effect_precision @ effects
            remainder = np.r_[remainder, of_effects]
        return WorkingModel(gradients, weights, designs, precision, remainder, self.survey)

    def influence(self, columns: Any = slice(None)) -> Scores:
        """Some entries of θ in the form of scores: their values, and the sources of their error."""
        moves = self.covariance[:, columns]
        by_row = self._row_scores(moves)
        of_priors = (self.prior.precision(self.theta) * moves.T) @ moves
        if self.factors:
            effects = self._absorbed @ moves
            by_row -= self._effect_gradients @ effects
            of_priors += effects.T @ (self._effect_precision @ effects)
        return Scores(self.theta[columns], by_row, moves[columns], of_priors)

    def shares(self, by_row: np.ndarray) -> np.ndarray:
        """The independent parts of the sums of by_row[row, column]."""
        return by_row if self.survey is None else self.survey.shares(by_row)

    @functools.cached_property
    def sandwich(self) -> np.ndarray:
        """The covariance of θ, if the family has the wrong spread or shape."""
        scores = self.influence()
        shares = self.shares(scores.by_row)
        return shares.T @ shares + scores.of_groups

    def _variances(self, curvatures: np.ndarray) -> np.ndarray:
        variances = 1 / np.maximum(np.abs(curvatures), max(self.prior.least_precision, _FLATTEST))
        # Rows that are fitted without error pin some directions beyond what float64 can factor.
        return variances.clip(_NARROWEST * variances.max())

    def draws(self, normals: np.ndarray, order: np.ndarray, *, robust: bool) -> np.ndarray:
        """θ[draw, :] from standard normals[draw, :], with the sandwich covariance if `robust`.

        A model and its extension give matching draws if they share their normals, and `order` lists
        their common coefficients first.
        """
        if robust:
            covariance = with_eigenvalues(
                self.sandwich, lambda x: x.clip(_NARROWEST * x[-1], 1 / _FLATTEST)
            )
        else:
            covariance = with_eigenvalues(self.hessian, self._variances)
        backwards = order[::-1]
        cholesky = linalg.cholesky(covariance[np.ix_(backwards, backwards)], lower=True)
        steps = np.empty_like(normals)
        steps[:, backwards] = normals[:, backwards] @ cholesky.T
        return self.theta + steps

    def effects(self, thetas: np.ndarray, normals: Sequence[np.ndarray]) -> list[dict[str, Any]]:
        """Each factor's draws given thetas[draw, :], from its normals[draw, effect, group].

        They are laid out as in `Posterior.groups`, as one chain.
        """
        by_factor = []
        start = 0
        for factor, z in zip(self.factors, normals, strict=True):
            absorbed = self._absorbed[start : start + factor.effects.size]
            start += factor.effects.size
            moves = ((self.theta - thetas) @ absorbed.T).reshape(-1, *factor.effects.shape)
            noise = np.einsum("jqr,drj->djq", np.linalg.cholesky(factor.variances), z)
            cholesky = np.tile(np.linalg.cholesky(factor.covariance), (1, len(thetas), 1, 1))
            effects = (factor.effects + moves + noise).swapaxes(1, 2)
            by_factor.append({"effects": effects[None], "root": cholesky})
        return by_factor
