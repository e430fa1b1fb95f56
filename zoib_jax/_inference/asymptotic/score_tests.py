"""Tests at a block's mode, which hold whatever the spread or shape of its rows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from zoib_jax._inference.asymptotic.laplace import Laplace, Scores

_SPANNED = 1e-5  # of a column's variance; with less left, the design already holds it
_FEWEST_SPARE_UNITS = 3


class Test(NamedTuple):
    """The logarithm of a p-value, which still ranks tests where that is 0."""

    log_p: float
    degrees_of_freedom: int  # how many new directions were tested; 0 if none could be


UNTESTED = Test(0.0, 0)


def log_tail(statistic: float, degrees_of_freedom: float, spare: float = np.inf) -> float:
    """The log p-value of a χ² statistic, whose variance has `spare` degrees of freedom."""
    if np.isinf(spare):
        p = special.chdtrc(degrees_of_freedom, statistic)
        rough = -statistic / 2
    else:
        p = special.fdtrc(degrees_of_freedom, spare, statistic / degrees_of_freedom)
        rough = -spare / 2 * np.log1p(statistic / spare)
    return float(np.log(p) if p > 1e-300 else min(rough, -700))


def _by_predictor(mode: Laplace, predictors: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The rows' gradients, and the diagonals of their Hessians, as [predictor, row]."""
    return mode.rows.gradients[predictors], mode.rows.hessians[predictors, predictors]


def rough_test(mode: Laplace, predictors: Sequence[int]) -> Callable[[np.ndarray], float]:
    """A cheap and cautious log p-value for columns[row, :] that are centred and uncorrelated."""
    gradients, hessians = _by_predictor(mode, predictors)
    variances = np.maximum(gradients**2, hessians)

    def log_p(columns: np.ndarray) -> float:
        statistics = (gradients @ columns) ** 2 / (variances @ (columns * columns) + 1e-300)
        return log_tail(float(statistics.sum()), statistics.size)

    return log_p


def score_test(mode: Laplace, predictors: Sequence[int], columns: np.ndarray) -> Test:
    """Whether the data call for columns[row, :] in these predictors."""
    columns = columns / np.sqrt((columns**2).mean(axis=0) + 1e-300)
    gradients, hessians = _by_predictor(mode, predictors)
    sizes = ((np.abs(hessians) + gradients**2) @ columns**2).ravel() / 2
    return _test(mode, mode.scores(predictors, columns), sizes, predictors)


def wald_test(mode: Laplace, columns: Sequence[int]) -> Test:
    """Whether the data call for these of the block's coefficients."""
    scores = mode.influence(columns)
    places = (k for k, place in enumerate(mode.places) if place.start <= columns[0] < place.stop)
    return _test(mode, scores, np.diag(scores.by_model), list(places))


def _test(mode: Laplace, scores: Scores, sizes: np.ndarray, predictors: Sequence[int]) -> Test:
    """The variance is the sandwich's or the model's, whichever is larger in each direction.

    The sandwich alone is too small where few rows carry a score, as at a bound that few reach
    or under a heavy tail. The model's is first raised by what all rows together exceed it by.
    """
    # Under the alternative the scores have a mean, which is no part of their variance.
    weights = np.ones(len(scores.by_row)) if mode.survey is None else mode.survey.weights
    shares = mode.shares(scores.by_row - np.outer(weights, scores.by_row.mean(axis=0)))
    sandwich = shares.T @ shares + scores.of_groups
    scale = np.sqrt(np.outer(sizes, sizes)) + 1e-300
    gradients, hessians = _by_predictor(mode, predictors)
    excess = max(np.sum(gradients**2) / np.abs(hessians.sum()), 1)
    by_model = excess * (scores.by_model - scores.of_groups) + scores.of_groups
    values, vectors = linalg.eigh((by_model - sandwich) / scale)
    variance = sandwich / scale + vectors * values.clip(0) @ vectors.T
    values, vectors = linalg.eigh(variance)
    whitening = vectors[:, values > _SPANNED] / np.sqrt(values[values > _SPANNED])
    rank = whitening.shape[1]
    units: float = int(mode.block.rows.sum()) - max(mode.block.unshrunk_widths)
    if mode.survey is not None and mode.survey.is_clustered:
        units = min(mode.survey.degrees_of_freedom + 1, len(shares))
    if not rank or units - rank < _FEWEST_SPARE_UNITS:
        return UNTESTED
    statistic = np.sum((scores.total / np.sqrt(sizes + 1e-300) @ whitening) ** 2)
    spare = float(units - rank)
    statistic *= spare / units  # as in Hotelling's test
    if mode.factors:
        # Satterthwaite: what varies between groups has about one degree of freedom a group.
        between = np.trace(whitening.T @ (scores.of_groups / scale) @ whitening) / rank
        groups = min(len(factor.effects) for factor in mode.factors)
        spare = 1 / (1 / spare + between**2 / max(groups - rank - 2, 1))
    return Test(log_tail(statistic, rank, spare), rank)


def variance_test(mode: Laplace, predictor: int, column: np.ndarray, codes: np.ndarray) -> Test:
    """Whether the coefficient of column[row] varies between the groups that `codes` numbers.

    Each group's score is squared, and set against its variance given the group's own effects.
    """
    _, gradients, hessians, _ = mode.rows
    count = codes.max() + 1
    by_row = gradients[predictor] * column
    totals = np.bincount(codes, by_row)
    by_model = np.bincount(codes, hessians[predictor, predictor] * column**2)
    of_groups = np.zeros(count)
    for factor in (x for x in mode.factors if np.array_equal(x.codes, codes)):
        owners = list(factor.structure.predictors)
        products = factor.columns * hessians[predictor, owners] * column
        coupling = [np.bincount(codes, x) for x in products]
        effects = np.einsum("jqr,rj->qj", factor.variances, coupling)
        by_model -= (effects * coupling).sum(axis=0)
        by_row = by_row - (effects[:, codes] * factor.columns * gradients[owners]).sum(axis=0)
        of_groups = np.einsum("qj,qr,rj->j", effects, np.linalg.inv(factor.covariance), effects)
    by_model = by_model.clip(0)
    sandwich = np.bincount(codes, by_row**2) + of_groups
    if not by_model.any():
        return UNTESTED
    variances = by_model * max(sandwich.sum() / by_model.sum(), 1)
    # The sum of squares is near a scaled χ² with the same mean and variance.
    spread = np.sum(np.maximum(variances, sandwich) ** 2)
    scale = spread / variances.sum()
    return Test(log_tail(totals @ totals / scale, variances.sum() / scale), 1)


def excess_variance_test(mode: Laplace, columns: Sequence[int]) -> tuple[int, float, float]:
    """Which of these coefficients has the clearest excess of sandwich over model variance.

    Returns it, the ratio of the two, and the log p-value.
    """
    scores = mode.influence(columns)
    squares = scores.by_row**2
    sandwich = squares.sum(axis=0) + np.diag(scores.of_groups)
    ratios = sandwich / np.diag(scores.by_model)
    errors = np.sqrt(len(squares)) * squares.std(axis=0) / sandwich  # of the ratios' logarithms
    best = int(np.argmax(np.log(ratios) / errors))
    log_p = special.log_ndtr(-np.log(ratios[best]) / errors[best]) + np.log(len(ratios))
    return columns[best], float(ratios[best]), min(float(log_p), 0)
