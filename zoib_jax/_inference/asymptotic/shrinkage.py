"""Learn the prior scales of many further columns, by their marginal likelihood.

Near a mode that lacks them, the likelihood of their coefficients is about normal. So their score
and their information say all that is needed, and no other model has to be fitted.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from zoib_jax._inference.block_data import calibrated
from zoib_jax._inference.sampling_design import SamplingDesign

# The prior variances that are tried. A column has a size of about 1, and so has a large effect.
_VARIANCES = np.geomspace(1e-8, 1, 81)
_WIDTHS = (4, 8, 16, 32, 48, 64, 96, 128, 160)  # a few, so that like models share programs
_ALWAYS_KEPT = 32
# The data's precision over the prior's, for a direction to be known at all, and to be well known.
_INFORMED, _WELL_INFORMED = 1e-4, 0.25


class WorkingModel(NamedTuple):
    """A regression at its mode, as a weighted least-squares problem."""

    gradients: np.ndarray  # of each row's log-likelihood, by its linear predictor
    weights: np.ndarray  # each row's information on that
    designs: Sequence[Any]  # [row, column], dense or sparse: the terms that it has already
    precision: Any  # of their coefficients' prior
    remainder: np.ndarray  # the gradient of their log posterior, which a search leaves near 0
    sampling: SamplingDesign | None  # unless the rows are independent


def least_squares(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, sampling: SamplingDesign
) -> tuple[WorkingModel, np.ndarray]:
    """The working model of a linear regression of the standardised y, and its coefficients."""
    y = (y - y.mean()) / (y.std() or 1)
    weights = calibrated(weights, y)
    ridge = np.eye(x.shape[1])  # the columns may be collinear
    coefficients = linalg.solve((x.T * weights) @ x + ridge, x.T @ (weights * y), assume_a="pos")
    residuals = y - x @ coefficients
    spare = max(1 - x.shape[1] / np.count_nonzero(weights), 0.1)
    variance = max(np.average(residuals**2, weights=weights) / spare, 1e-6)
    gradients = weights * residuals / variance
    remainder = np.zeros(x.shape[1])
    model = WorkingModel(gradients, weights / variance, [x], ridge / variance, remainder, sampling)
    return model, coefficients


class Evidence(NamedTuple):
    """What the data say of some further columns, net of the terms that the model has."""

    score: np.ndarray
    information: np.ndarray
    excess: np.ndarray  # for each kind, how many times the model's variance its score has

    def given(self, directions: np.ndarray) -> "Evidence":
        """That which is left once directions[column, :] are in, with standard normal priors."""
        coupling = self.information @ directions
        moves = _posterior_solve(directions.T @ coupling, coupling.T)
        score = self.score - moves.T @ (directions.T @ self.score)
        return Evidence(score, self.information - coupling @ moves, self.excess)

    def mean(self, directions: np.ndarray) -> np.ndarray:
        """The columns' coefficients, at the mode of those directions."""
        information = directions.T @ self.information @ directions
        return directions @ _posterior_solve(information, directions.T @ self.score)


def _posterior_solve(information: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.linalg.solve(information + np.eye(len(information)), right)


def evidence_on(
    model: WorkingModel, chunks: Iterable[tuple[slice, np.ndarray]], kinds: Sequence[slice]
) -> Evidence:
    """`chunks` gives the columns' values, some rows at a time. `kinds` divides the columns.

    A kind's score may vary more than the model allows, as under a wrong family or with clusters.
    One random sum of its columns measures the excess.
    """
    width = kinds[-1].stop
    signs = np.random.default_rng(0).choice([-1.0, 1.0], width)
    probes = linalg.block_diag(*(signs[kind, None] for kind in kinds))
    score, information = np.zeros(width), np.zeros((width, width))
    coupling = np.zeros((len(model.remainder), width))
    probed = np.zeros((len(model.weights), len(kinds)))
    for rows, columns in chunks:
        root = np.sqrt(model.weights[rows, None])
        weighted = root * columns
        score += model.gradients[rows] @ columns
        information += weighted.T @ weighted
        weighted *= root
        coupling += np.vstack([x[rows].T @ weighted for x in model.designs])
        probed[rows] = columns @ probes

    weights = sparse.diags_array(model.weights)
    blocks = [[sparse.csc_array(x.T @ (weights @ z)) for z in model.designs] for x in model.designs]
    hessian = sparse.block_array(blocks) + sparse.csc_array(model.precision)
    moves = splu(sparse.csc_array(hessian), "MMD_AT_PLUS_A").solve(coupling)
    score -= moves.T @ model.remainder
    information -= coupling.T @ moves

    absorbed = moves @ probes
    ends = np.cumsum([x.shape[1] for x in model.designs])[:-1]
    for x, part in zip(model.designs, np.split(absorbed, ends), strict=True):
        probed -= x @ part
    shares = model.gradients[:, None] * probed
    if model.sampling is not None:
        shares = model.sampling.shares(shares)
    sandwich = (shares**2).sum(axis=0) + (absorbed * (model.precision @ absorbed)).sum(axis=0)
    by_model = (probes * (information @ probes)).sum(axis=0)
    excess = np.maximum(sandwich / np.maximum(by_model, 1e-9), 1)
    return Evidence(score, (information + information.T) / 2, excess)


class Rule(NamedTuple):
    """When a kind's columns stay in the model."""

    least_gain: float  # in log marginal likelihood; with less, its scale counts as nil
    # If not 0, it always stays, with a prior variance of at least so many times the data's.
    floor: float = 0.0


class Scale(NamedTuple):
    """The prior SD that a kind's coefficients share."""

    sd: float
    gain: float  # in log marginal likelihood


def _scale(evidence: Evidence, kind: slice, excess: float, rule: Rule) -> Scale:
    values, vectors = linalg.eigh(evidence.information[kind, kind])
    informed = values > 1e-3
    if not informed.any():
        return Scale(0.0, -np.inf)
    values, scores = values[informed], evidence.score[kind] @ vectors[:, informed] / np.sqrt(excess)
    variances = np.maximum(_VARIANCES, min(rule.floor / values.max(), _VARIANCES[-1]))
    ratios = variances[:, None] * values
    gains = (scores**2 * variances[:, None] / (1 + ratios) - np.log1p(ratios)).sum(axis=1) / 2
    best = gains.argmax()
    return Scale(float(np.sqrt(variances[best])), float(gains[best]))


def learned_scales(
    evidence: Evidence, kinds: Sequence[slice], rules: Sequence[Rule]
) -> dict[int, Scale]:
    """The scale of each kind that stays, by its number.

    The kind with the most to gain goes in first, and the others are judged on what it leaves. So a
    kind that only resembles the true one gets no credit for it.
    """
    scales: dict[int, Scale] = {}
    identity = np.eye(len(evidence.score))
    while True:
        left = (k for k in range(len(kinds)) if k not in scales)
        tried = {k: _scale(evidence, kinds[k], evidence.excess[k], rules[k]) for k in left}
        staying = [
            k
            for k, scale in tried.items()
            if scale.gain > rules[k].least_gain or (rules[k].floor and scale.sd)
        ]
        if not staying:
            return scales
        best = max(staying, key=lambda k: tried[k].gain)
        scales[best] = tried[best]
        evidence = evidence.given(tried[best].sd * identity[:, kinds[best]])


def leading_directions(information: np.ndarray, sds: np.ndarray, beside: int) -> np.ndarray:
    """[column, direction]: the part of the prior, with these SDs, on which the data say most.

    With the `beside` others that a term has, they fill one of a few widths. Spare ones are 0.
    """
    used = np.flatnonzero(sds)
    scaled: np.ndarray = information * np.outer(sds, sds)
    scaled = scaled[np.ix_(used, used)]
    values, vectors = np.linalg.eigh(scaled)
    informed, well_informed = (int(np.sum(values > x)) for x in (_INFORMED, _WELL_INFORMED))
    wanted = beside + max(min(informed, _ALWAYS_KEPT - beside), well_informed)
    count = next((width for width in _WIDTHS if width >= wanted), _WIDTHS[-1]) - beside
    kept = min(count, informed)
    directions = np.zeros((len(sds), count))
    directions[used, :kept] = sds[used, None] * vectors[:, ::-1][:, :kept]
    return directions
