"""Scores that several items measure, with errors whose sizes are estimated."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import linalg, special

from zoib_jax._inference.true_scores.errors import ContinuousItems, NormalErrors, OrdinalItems
from zoib_jax._inference.true_scores.likelihood import Linear
from zoib_jax._inference.true_scores.one_factor import OneFactor, one_factor
from zoib_jax._model.observations.base import Observation
from zoib_jax._model.observations.noisy import Noisy


@dataclass(frozen=True, eq=False, kw_only=True)
class ByItems(Noisy):
    """The loadings average 1 and the intercepts 0, so the true score has the unit of their mean.

    `error_sd` and `reliability` are first estimates, and so are the parameters at θ = 0.
    """

    answers: np.ndarray  # [row, item]
    factor: OneFactor  # of the answers

    def of_rows(self, rows: slice) -> Self:
        return dataclasses.replace(super().of_rows(rows), answers=self.answers[rows])

    @property
    def errors(self) -> NormalErrors:
        return ContinuousItems()

    @property
    def statistics(self) -> np.ndarray:
        return np.vstack([np.nan_to_num(self.answers.T), ~np.isnan(self.answers.T)])

    @property
    def _keeping_the_mean(self) -> np.ndarray:
        """[item, direction]: the ways in which the items can change, but not their mean."""
        return linalg.helmert(self.answers.shape[1]).T

    @property
    def parameters(self) -> Linear:
        factor, moves = self.factor, self._keeping_the_mean
        origin = np.r_[factor.loadings, factor.intercepts, np.log(factor.error_sds)]
        return Linear(origin, linalg.block_diag(moves, moves, np.eye(len(moves))))

    def _or_first(self, parameters: np.ndarray | None) -> np.ndarray:
        """Draws from the prior have no parameters of the items."""
        return self.parameters.origin if parameters is None else parameters

    def loadings(self, parameters: np.ndarray) -> np.ndarray:
        """[..., item], from parameters[..., :]."""
        slopes = parameters[..., : self.answers.shape[1]]
        return slopes / slopes.mean(axis=-1, keepdims=True)

    def standardised_loadings(self, parameters: np.ndarray) -> np.ndarray:
        """Each item's correlation with the true scores in `y`."""
        signals = self.loadings(parameters) * self.y[self.seen].std()
        return signals / np.hypot(signals, np.exp(np.split(parameters, 3)[2]))

    def error_variance(self, parameters: np.ndarray) -> float:
        """That of the items' mean, in a complete row."""
        variances = np.exp(2 * np.split(parameters, 3)[2])
        return float(variances.mean() / len(variances))

    def with_errors(
        self, true_scores: np.ndarray, parameters: Any, rng: np.random.Generator
    ) -> np.ndarray:
        loadings, intercepts, log_sds = np.split(self._or_first(parameters), 3)
        return rng.normal(intercepts + loadings * true_scores[:, None], np.exp(log_sds))


@dataclass(frozen=True, eq=False, kw_only=True)
class ByOrdinalItems(ByItems):
    """The mean slope and mean first threshold are fixed, near where the items' mean has them."""

    levels: list[np.ndarray]  # each item's distinct answers, ascending
    shares: list[np.ndarray]  # of the rows up to each level but the last

    @property
    def errors(self) -> OrdinalItems:
        return OrdinalItems(tuple(map(len, self.levels)))

    @property
    def statistics(self) -> np.ndarray:
        marks = (
            x == levels[:, None] for x, levels in zip(self.answers.T, self.levels, strict=True)
        )
        return np.vstack([self.scores, self.completeness / self.error_sd**2, *marks])

    @property
    def parameters(self) -> Linear:
        factor, moves = self.factor, self._keeping_the_mean
        standardised = factor.standardised.clip(-0.9, 0.9)
        sds = 1 / np.sqrt(1 - standardised**2)  # of the latent responses
        slopes = standardised * sds / factor.true_sd
        pairs = zip(sds, self.shares, strict=True)
        thresholds = [sd * special.ndtri(shares) for sd, shares in pairs]
        firsts = np.array([x[0] for x in thresholds]) + slopes * factor.means.mean()
        log_gaps = np.log(np.concatenate(list(map(np.diff, thresholds))))
        matrix = linalg.block_diag(moves, moves, np.eye(len(log_gaps)))
        return Linear(np.r_[slopes, firsts, log_gaps], matrix)

    def standardised_loadings(self, parameters: np.ndarray) -> np.ndarray:
        """They are those of the latent responses."""
        signals = parameters[: len(self.levels)] * self.y[self.seen].std()
        return signals / np.hypot(signals, 1)

    def _by_item(self, parameters: np.ndarray) -> Any:
        """Each item's slope, thresholds and levels."""
        slopes = parameters[: len(self.levels)]
        return zip(slopes, self.errors.thresholds(parameters, np), self.levels, strict=True)

    def error_variance(self, parameters: np.ndarray) -> float:
        total = 0.0
        for slope, thresholds, levels in self._by_item(parameters):
            up_to = special.ndtr(thresholds - slope * self.y[self.seen, None])
            chances = np.diff(up_to, prepend=0, append=1)
            total += np.mean(chances @ levels**2 - (chances @ levels) ** 2)
        return total / len(self.levels) ** 2

    def with_errors(
        self, true_scores: np.ndarray, parameters: Any, rng: np.random.Generator
    ) -> np.ndarray:
        return np.column_stack(
            [
                levels[np.searchsorted(thresholds, rng.normal(slope * true_scores))]
                for slope, thresholds, levels in self._by_item(self._or_first(parameters))
            ]
        )


def by_items(
    exact: Observation, answers: np.ndarray, weights: np.ndarray, ordinal: bool
) -> ByItems:
    """`exact` has the items' mean, and answers[row, item] are in the user's units."""
    answers = exact.scale.to_unit(answers)
    factor = one_factor(answers, weights)
    fields: dict[str, Any] = vars(exact) | {
        "scores": exact.y,
        "completeness": (~np.isnan(answers)).mean(axis=1),
        "error_sd": factor.error_sd,
        "reliability": factor.reliability,
        "answers": answers,
        "factor": factor,
    }
    if not ordinal:
        return ByItems(**fields)
    counted = [np.unique(x[~np.isnan(x)], return_counts=True) for x in answers.T]
    shares = [counts.cumsum()[:-1] / counts.sum() for _, counts in counted]
    return ByOrdinalItems(**fields, levels=[levels for levels, _ in counted], shares=shares)
