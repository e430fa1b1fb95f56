"""How the effects of a case-control study depend on the prevalence that it assumes."""

from typing import Any

import numpy as np

from zoib_jax._analysis.estimation import estimate
from zoib_jax._base import limits
from zoib_jax._base.calls import keyword, method
from zoib_jax._base.errors import InputError, collect_warnings
from zoib_jax._base.text import sentence
from zoib_jax._counterfactual.population import select
from zoib_jax._effects.decompositions import decomposition, kind_of, table_of
from zoib_jax._effects.integration import USUAL, averaged, effect_index
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._model.specification import checked_prevalence
from zoib_jax._records.context import Question
from zoib_jax._records.record import side_by_side
from zoib_jax._results.effects import PrevalenceSensitivity
from zoib_jax._surveys.case_control import with_prevalence

_MOST_PREVALENCES = 20
_ODDS = (0.5, 2.0)  # times the stated odds, on the default grid


def _around(prevalence: float) -> list[float]:
    """Rounded to two digits of the rarer level's share."""
    odds = np.array(_ODDS) * prevalence / (1 - prevalence)
    digits = 1 - np.floor(np.log10(np.minimum(odds, 1) / (1 + odds))).astype(int)
    return [round(float(x / (1 + x)), int(k)) for x, k in zip(odds, digits, strict=True)]


def _refitted(engine: FitEngine, prevalence: float) -> FitEngine:
    """With the same terms, imputed values and resamples."""
    study = engine.study
    provenance = with_prevalence(study.provenance, study.outcome.y == 1, prevalence)
    study = study.of_table(study.frame, provenance)
    return FitEngine(
        study, estimate(study, engine.settings, engine.show), engine.settings, engine.show
    )


def prevalence_sensitivity(
    engine: FitEngine, prevalences: Any, estimand: str | None, scale: str
) -> PrevalenceSensitivity:
    study = engine.study
    if (stated := study.specification.prevalence) is None:
        template = "{name} is for a case-control sample. Fit one with {prevalence}."
        name = method("prevalence_sensitivity")
        raise InputError(sentence(template, name=name, prevalence=keyword("prevalence")))
    given = _around(stated) if prevalences is None else np.ravel(prevalences).tolist()
    grid = sorted({stated, *map(checked_prevalence, given)})
    limits.enforce("prevalences", len(grid), _MOST_PREVALENCES, "Each is a new fit; ask for fewer.")
    kind = kind_of(study, estimand)
    question = Question(kind, scale=scale, options=("control",))
    decomposition(engine, select(study), question)  # which refuses a slip before any fit
    records = []
    for prevalence in grid:
        with collect_warnings():  # they would repeat those of the fit
            refit = engine if prevalence == stated else _refitted(engine, prevalence)
            population = select(refit.study)
            request, context = decomposition(refit, population, question)
            records.append(averaged(refit, population, USUAL, request, context))
    record = side_by_side(records, effect_index({"prevalence": grid}, table_of(engine, kind).names))
    context = record.context._replace(
        question=Question("prevalence", scale=scale, options=(kind,)),
        title_phrase=(*record.context.title_phrase, " under other prevalences"),
        source=engine.context.source,
    )
    return PrevalenceSensitivity(record._replace(context=context, at_K=None))
