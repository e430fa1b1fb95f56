"""Run the chosen inference on every block of every data set, and gather the draws."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from zoib_jax._base.errors import InputError, warn
from zoib_jax._data.blocks import Unit, units
from zoib_jax._data.regressions import Plan, Problem, plan, rare_levels
from zoib_jax._data.study import Study
from zoib_jax._inference.bootstrap import NoMaximum, Units, bootstrap_blocks
from zoib_jax._inference.convergence import convergence
from zoib_jax._inference.posterior import ByParameter, Posterior, Settings
from zoib_jax._inference.problem import BlockDraws
from zoib_jax._inference.sampler import sample_blocks

_ROWS_A_COEFFICIENT = 5
_SMALL_SAMPLE = 50


def estimate(
    study: Study, settings: Settings, progress: bool | None, widening: float = 1
) -> Posterior:
    """`widening` multiplies the SD of every prior."""
    run = (
        functools.partial(_sample, widening=widening) if settings.inference == "nuts" else _resample
    )
    parts, notes = [], []
    for number, rows in enumerate(study.parts):
        plans = {r.role: plan(r, rows, settings.prior_scale) for r in study.responses}
        _warn_if_small(_problems(plans))
        parts.append(run(study, rows, plans, settings, progress, f"data set {number}"))
        notes += [note for own in plans.values() for note in own.notes] + parts[-1].notes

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


def _problems(plans: Mapping[str, Plan]) -> list[Problem]:
    return [problem for own in plans.values() for problem in own.problems]


def _by_parameter(plans: Mapping[str, Plan], arrays: Sequence[Sequence[np.ndarray]]) -> ByParameter:
    """From each problem's estimates, in the order of `_problems`."""
    named: ByParameter = {role: {} for role in plans}
    for problem, values in zip(_problems(plans), arrays, strict=True):
        named[problem.response.role].update(zip(problem.parameters, values, strict=True))
    shape = arrays[0][0].shape[:-1]
    return {role: own.coefficients(named[role], shape) for role, own in plans.items()}


def _sample(
    study: Study,
    rows: slice,
    plans: Mapping[str, Plan],
    settings: Settings,
    progress: bool | None,
    purpose: str,
    widening: float,
) -> Posterior:
    blocks = units(study, plans, rows, widening)
    settings = settings._replace(prior_scale=settings.prior_scale * widening)
    found = sample_blocks([block.regression for block in blocks], settings, progress, purpose)
    notes, by_name = [], {}
    for block, draws in zip(blocks, found, strict=True):
        if draws.held_by_prior and not block.regression.penalised:
            notes.append(
                f"The model of {' or '.join(p.description for p in block.problems)} is partly "
                f"held up by the prior: the data are "
                "separated or sparse there, as is usual at a bound that few rows reach. Those "
                "coefficients should not be interpreted."
            )
        arrays = iter(draws.coefficients)
        for problem in block.problems:
            own = by_name[problem.name] = [next(arrays) for _ in problem.parameters]
            for suspect in _rare_spreads(rows, [problem]):
                chosen = [own[problem.parameters.index(name)] for name in problem.spreads]
                spreads = np.moveaxis(np.concatenate(chosen, axis=-1), -1, 0)
                if draws.statistics["diverging"].any() or convergence(spreads)["rhat"].max() > 1.05:
                    warn(f"The sampler diverges, or its chains disagree. {suspect}")
    return Posterior(
        _by_parameter(plans, [by_name[problem.name] for problem in _problems(plans)]),
        [block.name for block in blocks],
        notes,
        jax.tree.map(lambda *values: np.stack(values), *(draws.statistics for draws in found)),
        groups=_by_factor(study, settings, blocks, found),
    )


def _by_factor(
    study: Study, settings: Settings, blocks: Sequence[Unit], found: Sequence[BlockDraws]
) -> dict[str, dict[str, np.ndarray]]:
    shape = (settings.chains, settings.draws)
    groups: dict[str, dict[str, np.ndarray]] = {
        f.column: {
            "effects": np.zeros((*shape, len(f.effects), len(f.levels)), np.float32),
            "root": np.zeros((*shape, len(f.effects), len(f.effects))),
        }
        for f in study.factors
    }
    for block, draws in zip(blocks, found, strict=True):
        for (column, numbers), own in zip(block.effects.items(), draws.groups, strict=True):
            groups[column]["effects"][:, :, numbers] = own["effects"]
            groups[column]["root"][:, :, np.array(numbers)[:, None], numbers] = own["root"]
    return groups


def _resample(
    study: Study,
    rows: slice,
    plans: Mapping[str, Plan],
    settings: Settings,
    progress: bool | None,
    purpose: str,
) -> Posterior:
    problems = _problems(plans)
    resampled = Units(study.survey_weights(rows), study.clusters(rows), study.arms(rows))
    try:
        found = bootstrap_blocks(
            [p.regression for p in problems], resampled, settings, progress, purpose
        )
    except NoMaximum as error:
        raise InputError(" ".join([str(error), *_rare_spreads(rows, problems)])) from None
    notes = [
        f"The likelihood of {problem.description} has no unique maximum in "
        f"{'the data' if fits.separated else f'{fits.penalised} of {settings.draws} resamples'} "
        "(separation, or an absent level), so those fits are lightly penalised, as by a "
        f"Normal(0, {settings.prior_scale:g}²) prior."
        for problem, fits in zip(problems, found.blocks, strict=True)
        if fits.penalised and not problem.regression.penalised
    ]
    if found.lacking_an_arm:
        notes.append(
            f"{found.lacking_an_arm} resamples lacked an arm of "
            f"{study.specification.treatment!r}, and were replaced by others."
        )
    if found.failed:
        notes.append(f"{found.failed} resamples could not be fitted, and were replaced by others.")
    if found.failed > 0.01 * settings.draws:
        remedy = (
            "Intervals may be too narrow; merge rare levels, simplify the model (phi='~ 1'), or "
            "use inference='nuts'."
        )
        warn(" ".join([notes[-1], remedy, *_rare_spreads(rows, problems)]))
    return Posterior(
        _by_parameter(plans, [[x[None] for x in fits.resampled] for fits in found.blocks]),
        [problem.name for problem in problems],
        notes,
        original=_by_parameter(plans, [[x[None] for x in fits.original] for fits in found.blocks]),
        resample_keys=found.keys[None],
    )


def _rare_spreads(rows: slice, problems: Sequence[Problem]) -> Iterator[str]:
    """A sentence for each regression of a spread in which a level has very few rows."""
    for problem in problems:
        for name in problem.spreads:
            rare = list(rare_levels(problem.response.designs[name], rows, problem.regression.rows))
            if rare:
                yield (
                    f"In the model of {problem.response.column!r}, very few rows inform the {name} "
                    f"of {', '.join(rare[:5])}. Merge rare levels, or give all rows one spread "
                    f"with {name}='~ 1'."
                )


def _warn_if_small(problems: Sequence[Problem]) -> None:
    def rows_a_coefficient(problem: Problem) -> float:
        return problem.regression.rows.sum() / sum(problem.regression.widths)

    worst = min(problems, key=rows_a_coefficient)
    if (
        rows_a_coefficient(worst) < _ROWS_A_COEFFICIENT
        or len(worst.regression.rows) < _SMALL_SAMPLE
    ):
        warn(
            f"The sample is small for this model: {worst.regression.rows.sum()} rows inform the "
            f"{sum(worst.regression.widths)} coefficients of {worst.description}. Separation is "
            "likely, and results then lean on the prior. Use fewer covariates or simpler "
            "regressions (phi='~ 1'), and see whether another prior_scale changes the conclusions."
        )
