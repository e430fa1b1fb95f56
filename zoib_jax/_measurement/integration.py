"""Join the blocks that the true scores tie together, and integrate those scores out."""

import jax
import numpy as np
from scipy import linalg

from zoib_jax._base.errors import warn
from zoib_jax._base.random import seeds
from zoib_jax._extensions.modes import AtMode, Modes, Normals, approximate
from zoib_jax._inference.block_data import BlockData, Joint, pad_on_host
from zoib_jax._inference.nuts.whitening import FLOAT32_NOISE_LIMIT
from zoib_jax._inference.posterior import by_draw
from zoib_jax._inference.true_scores.likelihood import Arrays, Likelihood, Rows, Shared
from zoib_jax._inference.true_scores.search import Integral, Start
from zoib_jax._measurement.terms import Terms, is_moved
from zoib_jax._model.blocks import Block, by_predictor, with_random_effects
from zoib_jax._model.plan import Plan
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.study import Study

# The log of an SD is the link of these parameters times such a number.
_LOG_SDS = {"sigma": 1.0, "phi": -0.5}
_MOST_ERROR = 0.5  # standard errors


class Integration:
    """It takes the data sets of a joint study in turn, and gathers a draw of their true scores."""

    def __init__(self, seed: int, are_alike: bool) -> None:
        """Data sets that `are_alike` are completions of one table."""
        self._rng = np.random.default_rng(seeds(seed, "true scores", 1)[0])
        self._are_alike = are_alike
        self._last: Integral | None = None
        self._true_scores: list[dict[str, np.ndarray]] = []

    @property
    def true_scores(self) -> dict[str, np.ndarray]:
        """In the user's units, for all data sets so far."""
        parts = self._true_scores
        return jax.tree.map(lambda *x: np.concatenate(x), *parts) if parts else {}

    def blocks(self, study: Study, plan: Plan) -> list[Block]:
        """All blocks of a data set, with their random effects."""
        models = [variable.model for variable in study.variables if variable.column in study.noisy]
        tied = [block for block in plan.blocks if block.predictors[0].model in models]
        tied += [
            block
            for block in plan.blocks
            if block.predictors[0].model not in models
            and any(is_moved(study, p) for p in block.predictors)
        ]
        blocks = with_random_effects(plan.blocks, study.factors, tied)
        if tied:
            blocks[0] = self._integrated(study, plan, blocks[0], tied[-1])
        return blocks

    def _integrated(self, study: Study, plan: Plan, block: Block, last: Block) -> Block:
        by_scale = {x.model_of_errors: x.parameters for x in study.noisy.values() if x.parameters}
        blanks = [np.zeros((len(study.frame), x.matrix.shape[1])) for x in by_scale.values()]
        designs = [*block.data.designs, *blanks]
        data = block.data._replace(designs=designs, response=last.data.response)
        likelihood, arrays = _laid_out(study, plan, block, data)
        prior = data.whole_prior(data.widths)
        near = self._last
        if near is None or len(near.centre) != sum(data.widths) or study.factors:
            naive = Modes(study).of(study)
            start = _start(naive, block, data, arrays.weights.sum())
            if study.factors:
                offsets = _random_parts(naive, block, len(designs), len(arrays.weights))
                arrays = arrays._replace(rows=arrays.rows._replace(offsets=offsets))
        else:
            rule = (near.dtype, near.fineness, near.follows)
            start = Start(near.centre, near.covariance, *rule, self._are_alike)
        integral = self._last = Integral(likelihood, arrays, prior, start)
        if integral.error > _MOST_ERROR and near is None:
            finding = (
                "The true scores could only be integrated out roughly: the two finest rules differ "
                f"by {integral.error:.1f} standard errors. That happens where a sharp curve in "
                "noisy scores explains nearly all of another variable."
            )
            warn(
                "rough_integration", finding, "Use fewer noisy variables, or fewer curves in them."
            )
        self._true_scores.append(_balanced(study, *integral.true_scores(self._rng)))
        return block._replace(data=data._replace(integral=integral), scales=by_scale)


def _laid_out(study: Study, plan: Plan, block: Block, data: BlockData) -> tuple[Likelihood, Arrays]:
    padded = pad_on_host(data, data.widths, study.sampling.weights)

    def padded_rows(values: np.ndarray) -> np.ndarray:
        return values.take(np.arange(len(padded.weights)), axis=-1, mode="clip")

    noisy = list(study.noisy.values())
    factored = Terms(study)
    terms = [factored.of(p, plan.coordinates[p]) for p in block.predictors]
    assert isinstance(data.log_likelihood, Joint)
    likelihood = Likelihood(
        data.log_likelihood,
        tuple(x.errors for x in noisy),
        tuple(factored.curved),
        tuple(tuple(term.curves for term in of_predictor) for of_predictor in terms),
    )
    rows = Rows(
        *padded,
        [[padded_rows(term.slopes) for term in of_predictor] for of_predictor in terms],
        [padded_rows(x.y) for x in noisy],
        [padded_rows(x.statistics) for x in noisy],
    )
    shared = Shared(
        factored.curves,
        [[term.coefficients for term in of_predictor] for of_predictor in terms],
        [x.parameters for x in noisy],
        np.array([-2 * np.log(x.error_sd) for x in noisy]),
        np.array([_barrier(study, p) for p in block.predictors]) / padded.weights.sum(),
    )
    return likelihood, Arrays(rows, shared)


def _barrier(study: Study, predictor: Predictor) -> float:
    """The power in a prior that keeps a variance from 0, where the likelihood no longer falls.

    A true score's mean carries that of its items' SDs, and its spread that of its reliability. The
    latter is what removes most of a slope's bias, which differs between a mode and a mean.
    """
    power = 1.0 if study.sampling.is_resampled else 2.0
    if study.variable_of(predictor.model).column not in study.noisy:
        return power * _LOG_SDS.get(predictor.name, 0.0)
    return power if predictor.role == "spread" else 1.0


def _start(naive: AtMode, block: Block, data: BlockData, rows: float) -> Start:
    """θ and a rough covariance, from the fit that takes the recorded scores for true."""
    thetas = by_predictor(naive.blocks, ([x.theta[k] for k in x.places] for x in naive.modes))
    covariances = by_predictor(
        naive.blocks, ([x.covariance[k, k] for k in x.places] for x in naive.modes)
    )
    of_scales = sum(data.widths[len(block.predictors) :])
    return Start(
        np.concatenate([*(thetas[p] for p in block.predictors), np.zeros(of_scales)]),
        linalg.block_diag(*(covariances[p] for p in block.predictors), np.eye(of_scales) / rows),
        _dtype(naive),
    )


def _dtype(naive: AtMode) -> type:
    """float32, unless its rounding shows in that fit."""
    errors = ((x.rows.values - x.rows.rounded)[x.weights > 0] for x in naive.modes if not x.factors)
    return (
        np.float32 if all(np.linalg.norm(x) < FLOAT32_NOISE_LIMIT for x in errors) else np.float64
    )


def _random_parts(naive: AtMode, block: Block, height: int, width: int) -> np.ndarray:
    """[predictor, row], from one draw of that fit's random effects. A mode would overfit."""
    draws = by_draw(approximate(naive, Normals(2), (), ()).effects)
    effects = naive.study.effects_by_row({name: x[0] for name, x in draws.items()})
    parts = np.zeros((height, width))
    for k, predictor in enumerate(block.predictors):
        for term in predictor.random:
            values = (effects[term] * term.design.factual.T).sum(axis=0)
            parts[k, : len(values)] += values
    return parts


def _balanced(study: Study, means: np.ndarray, draws: np.ndarray) -> dict[str, np.ndarray]:
    """The draws by column, with noise that is unrelated to anything else in the sample.

    Their means and covariances are then the expected ones, so that one draw is enough.
    """
    count = len(study.frame)
    means, noise = means[:, :count].T, (draws - means)[:, :count].T
    first = next(variable for variable in study.variables if variable.column in study.noisy)
    others = [
        x.as_numbers * x.seen[:, None] for x in study.variables if x.column not in study.noisy
    ]
    known = np.hstack([first.location.design.factual, means, *others])
    roots = np.sqrt(study.sampling.weights)[:, None]
    if count > 4 * known.shape[1]:
        noise = noise - known @ np.linalg.lstsq(known * roots, noise * roots)[0]
        noise *= np.sqrt(count / (count - known.shape[1]))
    pairs = zip(study.noisy.values(), (means + noise).T, strict=True)
    return {x.column: x.scale.from_unit(values) for x, values in pairs}
