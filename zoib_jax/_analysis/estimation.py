"""Run the chosen inference on every block of every data set, and gather the draws."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.placement import lacks_float64
from zoib_jax._base.progress import Progress
from zoib_jax._inference.bootstrap import NoMaximum, bootstrap_blocks
from zoib_jax._inference.convergence import convergence
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._inference.sampler import Tunings, sample_blocks
from zoib_jax._model.blocks import Block, by_factor, by_predictor, with_random_effects
from zoib_jax._model.plan import Plan
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.rare_levels import rare_levels
from zoib_jax._model.study import Study

_ROWS_A_COEFFICIENT = 5
_EVENTS_A_SLOPE = 4
_SMALL_SAMPLE = 50
_NO_FLOAT64 = "This machine's accelerator has no float64, so the analysis runs on its CPU."


def estimate(
    study: Study, settings: Settings, progress: bool | None, widening: float = 1
) -> Posterior:
    """Draws of all coefficients. `widening` multiplies the SD of every prior."""
    # The fit's own completions of a table are many and alike. They share one warm-up and one bar.
    alike = study.provenance.imputation is not None
    sample = functools.partial(_sample, widening=widening, tunings={} if alike else None)
    run = _resample if study.sampling.is_resampled else sample
    parts, notes = [], [_NO_FLOAT64] * lacks_float64()
    with Progress("Sampling", len(study.data_sets), alike and progress) as bar:
        for number, data_set in enumerate(study.data_sets):
            plan = Plan(data_set.variables)
            if not (alike and number):
                _warn_if_small(data_set, plan.blocks)
            show = False if alike else progress
            parts.append(run(data_set, plan, settings, show, f"data set {number}"))
            notes += plan.notes + parts[-1].notes
            bar.advance(1)

    def joined(field: str) -> Any:
        return jax.tree.map(lambda *x: np.concatenate(x), *(getattr(p, field) for p in parts))

    blocks = list(dict.fromkeys(block for part in parts for block in part.blocks))
    return Posterior(
        joined("coefficients"),
        blocks,
        list(dict.fromkeys(notes)),
        {name: _joined_statistic(name, blocks, parts) for name in parts[0].statistics},
        joined("original"),
        joined("resample_keys"),
        joined("groups"),
    )


def _joined_statistic(name: str, blocks: list[str], parts: Sequence[Posterior]) -> np.ndarray:
    """[block, chain, draw]. A bound can be empty, and so unsampled, in just some imputations."""
    shape = (len(blocks), len(parts), *parts[0].statistics[name].shape[1:])
    values = np.full(shape, float(name == "acceptance_rate"))
    for k, part in enumerate(parts):
        values[[blocks.index(block) for block in part.blocks], k] = part.statistics[name]
    return values.reshape(len(blocks), -1, shape[-1])


def _sample(
    study: Study,
    plan: Plan,
    settings: Settings,
    progress: bool | None,
    purpose: str,
    widening: float,
    tunings: Tunings | None,
) -> Posterior:
    blocks = with_random_effects(plan.blocks, study.factors)
    data = [block.data.widened(widening) for block in blocks]
    found = sample_blocks(data, settings, progress, purpose, tunings)
    thetas = by_predictor(blocks, (draws.coefficients for draws in found))
    suspects = _rare_spreads(study, plan)
    notes = []
    for block, draws in zip(blocks, found, strict=True):
        if draws.held_by_prior and not block.data.penalised:
            widest = max(block.predictors, key=lambda p: thetas[p].std(axis=(0, 1)).max(initial=0))
            notes.append(
                f"The model of {block.description} is partly held up by the prior: the data are "
                "separated or sparse there, as is usual at a bound that few rows reach. The "
                f"widest of its {widest.name} coefficients should not be interpreted."
            )
        for predictor, advice in suspects.items():
            if predictor in block.predictors:
                rhat = convergence(np.moveaxis(thetas[predictor], -1, 0))["rhat"].max()
                disagree = rhat > 1.05 and tunings is None  # those runs are too short to tell
                if draws.statistics["diverging"].any() or disagree:
                    warn(f"The sampler diverges, or its chains disagree. {advice}")
    return Posterior(
        plan.coefficients(thetas),
        [block.name for block in blocks],
        notes,
        jax.tree.map(lambda *values: np.stack(values), *(draws.statistics for draws in found)),
        groups=by_factor(study.factors, blocks, [draws.groups for draws in found]),
    )


def _resample(
    study: Study, plan: Plan, settings: Settings, progress: bool | None, purpose: str
) -> Posterior:
    blocks = plan.blocks
    advice = _rare_spreads(study, plan).values()
    try:
        found = bootstrap_blocks(
            [block.data for block in blocks], study.sampling, settings, progress, purpose
        )
    except NoMaximum as error:
        raise InputError(" ".join([str(error), *advice])) from None
    notes = [
        f"The likelihood of {block.description} has no unique maximum in "
        f"{'the data' if fits.separated else f'{fits.penalised} of {settings.draws} resamples'} "
        "(separation, or an absent level), so those fits are lightly penalised, as by a Normal(0, "
        f"{block.data.prior.sd:g}²) prior."
        for block, fits in zip(blocks, found.estimates, strict=True)
        if fits.penalised and not block.data.penalised
    ]
    if found.lacking_an_arm:
        notes.append(
            f"{found.lacking_an_arm} resamples lacked an arm of {study.specification.treatment!r}, "
            "and were replaced by others."
        )
    if found.failed:
        notes.append(f"{found.failed} resamples could not be fitted, and were replaced by others.")
    if found.failed > 0.01 * settings.draws:
        remedy = (
            "Intervals may be too narrow. Merge rare levels, give the formulas fewer terms, or "
            "use inference='nuts'."
        )
        warn(" ".join([notes[-1], remedy, *advice]))
    resampled = plan.coefficients(by_predictor(blocks, (own.resampled for own in found.estimates)))
    original = plan.coefficients(by_predictor(blocks, (own.original for own in found.estimates)))
    resampled, original, keys = jax.tree.map(lambda x: x[None], (resampled, original, found.keys))
    return Posterior(resampled, [block.name for block in blocks], notes, {}, original, keys)


def _rare_spreads(study: Study, plan: Plan) -> dict[Predictor, str]:
    """Advice for each regression of a spread in which a level has very few rows."""
    columns = {variable.model: variable.column for variable in study.variables}
    return {
        p: (
            f"In the model of {columns[p.model]!r}, very few rows inform the {p.name} of "
            f"{', '.join(rare[:5])}. Merge rare levels, or give all rows one spread with "
            f"{p.name}='~ 1'."
        )
        for block in plan.blocks
        for p in block.predictors
        if p.role == "spread"
        and block.uncensored is None
        and (rare := list(rare_levels(p.design, block.data.rows)))
    }


def _warn_if_small(study: Study, blocks: Sequence[Block]) -> None:
    for block in blocks:
        slopes = block.data.widths[0] - 1
        if block.uncensored is not None and block.uncensored < _EVENTS_A_SLOPE * slopes:
            merged = ", or merge rare causes" * (block.predictors[0].name != "mu")
            warn(
                f"Only {block.uncensored} events inform the {slopes} slopes of "
                f"{block.description}, which may then be exaggerated. Use fewer covariates{merged}."
            )
            return
    worst = min(blocks, key=lambda block: block.data.rows.sum() / sum(block.data.widths))
    rows, width = worst.data.rows.sum(), sum(worst.data.widths)
    if rows < _ROWS_A_COEFFICIENT * width or len(worst.data.rows) < _SMALL_SAMPLE:
        spreads = [p for p in worst.predictors if p.role == "spread" and len(p.keys) > 1]
        spreads *= worst.uncensored is None
        simpler = f" or a constant spread ({spreads[0].name}='~ 1')" if spreads else ""
        warn(
            f"The sample is small for this model: {rows} rows inform the {width} coefficients of "
            f"{worst.description}. Results may then lean on the prior. Use fewer covariates"
            f"{simpler}, and see whether another prior_scale changes the conclusions."
        )
