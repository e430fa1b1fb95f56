"""Warn when a bound that few rows reach makes up much of an effect's uncertainty."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.special import logit

from zoib_jax._base.errors import collect_warnings, warn
from zoib_jax._base.text import Text, listed, sentence
from zoib_jax._counterfactual.population import Population
from zoib_jax._effects.integration import Method, Request, averages
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._inference.posterior import by_draw
from zoib_jax._model.blocks import Block
from zoib_jax._model.remedies import offering, with_families
from zoib_jax._records.record import Record
from zoib_jax._records.shifts import row_name

_DRAWS = 128
_EVENTS_A_SLOPE = 3  # with more, a wide posterior is the data's own
_LOOSE = 2.0  # posterior SD in log-odds, for a standardised predictor
_MOST_WIDENING = 1.5


def sparse_bounds(engine: FitEngine) -> list[Block]:
    """The regressions of a bound that are sparse, unshrunk and loose."""
    blocks = []
    for block in engine.plan.blocks:
        if not block.events or block.data.penalised:
            continue
        (predictor,) = block.predictors
        draws = by_draw(engine.posterior.coefficients[predictor.model][predictor.name])
        widest = np.linalg.eigvalsh(np.atleast_2d(np.cov(draws, rowvar=False)))[-1]
        loose = widest > min(_LOOSE, 0.7 * block.data.prior.sd) ** 2
        if loose and block.events < _EVENTS_A_SLOPE * (sum(block.data.unshrunk_widths) - 1):
            blocks.append(block)
    return blocks


def warn_if_prior_made(
    engine: FitEngine,
    blocks: Sequence[Block],
    population: Population,
    method: Method,
    request: Request,
    record: Record,
) -> None:
    """Compare some draws of a result with the same ones under a constant chance of each bound."""
    coefficients = {model: dict(x) for model, x in engine.posterior.coefficients.items()}
    for block in blocks:
        (predictor,) = block.predictors
        beta = coefficients[predictor.model][predictor.name]
        chance = np.mean(block.data.statistics[0][block.data.rows] > 0)
        constant = logit(chance) * predictor.design.intercepts
        varies = np.ptp(beta, axis=(0, 1)) > 0
        coefficients[predictor.model][predictor.name] = np.where(varies, constant, beta)
        if predictor.shrunk:
            name = predictor.shrunk.name
            coefficients[predictor.model][name] = 0 * coefficients[predictor.model][name]
    posterior = dataclasses.replace(engine.posterior, coefficients=coefficients)
    other = FitEngine(engine.study, posterior, engine.settings, False, engine.layout)
    draws = np.unique(np.arange(_DRAWS) * engine.draw_count // _DRAWS)
    with collect_warnings():  # the result has given them
        effects = averages(other, population, method, request, draws).effects[:, 0]
    both = (record.values.draws[draws], request.measure.span * effects)
    fitted, constant = (np.ptp(np.quantile(x, [0.025, 0.975], axis=0), axis=0) for x in both)
    ratios = fitted / np.maximum(constant, record.precision.rounding)
    if ratios.max() > _MOST_WIDENING:
        finding = sentence(
            "The prior holds up the model of {sparse}, and makes the interval of {effect} about "
            "{ratio:.1f} times as wide.",
            sparse=listed(Text(b.description, f", with {b.events} rows") for b in blocks),
            effect=row_name(record, int(ratios.argmax())),
            ratio=ratios.max(),
        )
        models = {block.predictors[0].model for block in blocks}
        variables = [v for v in engine.study.variables if v.model in models]
        edits = {v: {"shrink": True} for v in variables if hasattr(v.family, "shrink")}
        change = with_families(engine.study, edits) if edits else None
        remedy = Text("Give that regression fewer terms", offering(", or use ", change), ".")
        warn("sparse_bound", finding, remedy)
