"""Run the chosen inference on every block of every data set, and gather the draws."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from zoib_jax._base.errors import examples, warn
from zoib_jax._data.identification import isolating_columns
from zoib_jax._data.study import Response, Study
from zoib_jax._inference.bootstrap import bootstrap_blocks
from zoib_jax._inference.posterior import ByParameter, Posterior, Settings
from zoib_jax._inference.problem import Regression
from zoib_jax._inference.sampler import sample_blocks

_ROWS_A_COEFFICIENT = 5
_SMALL_SAMPLE = 50


class _Block(NamedTuple):
    response: Response
    parameters: tuple[str, ...]
    regression: Regression
    estimated: list[np.ndarray]  # which columns of each design; the others' coefficients are 0

    @property
    def name(self) -> str:
        return f"{self.response.role} {', '.join(self.parameters)}"

    @property
    def description(self) -> str:
        meanings = [p.meaning for p in self.response.family.parameters if p.name in self.parameters]
        return f"{self.response.column!r} ({'; '.join(meanings[:2])})"


def _block(response: Response, parameters: tuple[str, ...], regression: Regression) -> _Block:
    """Leave out terms that would give one row a spread of its own.

    Its mean is then fitted exactly and its spread can shrink without end: a funnel that no sampler
    crosses, and a likelihood without a maximum.
    """
    designs, estimated = list(regression.designs), [np.ones(w, bool) for w in regression.widths]
    for k, name in enumerate(parameters[1:], 1):
        design = response.designs[name]
        lone = isolating_columns(designs[k], regression.rows, design.intercepts)
        if lone:
            warn(
                f"A single row cannot give a spread, so in the {name} regression of "
                f"{response.column!r} these coefficients are fixed at 0: "
                f"{examples(design.columns[j] for j in lone)}. Merge rare levels to avoid this."
            )
            estimated[k][lone] = False
            designs[k] = designs[k][:, estimated[k]]
    return _Block(response, parameters, regression._replace(designs=designs), estimated)


def estimate(study: Study, settings: Settings, show: bool | None) -> Posterior:
    run = _sample if settings.inference == "nuts" else _resample
    parts = []
    for number, rows in enumerate(study.parts):
        blocks = [_block(r, *found) for r in study.responses for found in r.regressions(rows)]
        _warn_if_small(blocks)
        parts.append(run(study, rows, blocks, settings, show, f"data set {number}"))

    def joined(field: str, axis: int = 0) -> Any:
        return jax.tree.map(lambda *x: np.concatenate(x, axis), *(getattr(p, field) for p in parts))

    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    return Posterior(
        joined("coefficients"),
        parts[0].blocks,
        notes,
        joined("statistics", axis=1),
        joined("original"),
        joined("resample_keys"),
    )


def _by_parameter(blocks: Sequence[_Block], arrays: Sequence[Sequence[np.ndarray]]) -> ByParameter:
    named: ByParameter = {"mediator": {}, "outcome": {}}
    for block, values in zip(blocks, arrays, strict=True):
        for name, estimated, found in zip(block.parameters, block.estimated, values, strict=True):
            named[block.response.role][name] = np.zeros((*found.shape[:-1], len(estimated)))
            named[block.response.role][name][..., estimated] = found
    return named


def _sample(
    study: Study,
    rows: slice,
    blocks: list[_Block],
    settings: Settings,
    show: bool | None,
    purpose: str,
) -> Posterior:
    found = sample_blocks([block.regression for block in blocks], settings, show, purpose)
    notes = [
        f"The model of {block.description} is partly held up by the prior: the data are separated "
        "or sparse there, as is usual at a bound that few rows reach. Those coefficients should "
        "not be interpreted."
        for block, draws in zip(blocks, found, strict=True)
        if draws.held_by_prior
    ]
    return Posterior(
        _by_parameter(blocks, [draws.coefficients for draws in found]),
        [block.name for block in blocks],
        notes,
        jax.tree.map(lambda *values: np.stack(values), *(draws.statistics for draws in found)),
    )


def _resample(
    study: Study,
    rows: slice,
    blocks: list[_Block],
    settings: Settings,
    show: bool | None,
    purpose: str,
) -> Posterior:
    regressions = [block.regression for block in blocks]
    found = bootstrap_blocks(
        regressions, study.survey_weights(rows), study.clusters(rows), settings, show, purpose
    )
    notes = [
        f"The likelihood of {block.description} has no unique maximum in "
        f"{'the data' if fits.separated else f'{fits.penalised} of {settings.draws} resamples'} "
        "(separation, or an absent level), so those fits are lightly penalised, as by a "
        f"Normal(0, {settings.prior_scale:g}²) prior."
        for block, fits in zip(blocks, found.blocks, strict=True)
        if fits.penalised
    ]
    if found.failed:
        notes.append(f"{found.failed} resamples could not be fitted, and were replaced by others.")
    if found.failed > 0.01 * settings.draws:
        warn(
            f"{notes[-1]} Intervals may be too narrow; merge rare levels, simplify the model "
            "(phi='~ 1'), or use inference='nuts'."
        )
    return Posterior(
        _by_parameter(blocks, [[x[None] for x in fits.resampled] for fits in found.blocks]),
        [block.name for block in blocks],
        notes,
        original=_by_parameter(blocks, [[x[None] for x in fits.original] for fits in found.blocks]),
        resample_keys=found.keys[None],
    )


def _warn_if_small(blocks: Sequence[_Block]) -> None:
    def rows_a_coefficient(block: _Block) -> float:
        return block.regression.rows.sum() / sum(block.regression.widths)

    worst = min(blocks, key=rows_a_coefficient)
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
