"""How the effects of a case-control study depend on the prevalence that it assumes."""

from typing import Any

import numpy as np

from zoib_jax._analysis.refitting import limit_refits, over_refits, refit
from zoib_jax._base.calls import keyword, method
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import sentence
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._model.specification import checked_prevalence
from zoib_jax._records.context import Question
from zoib_jax._results.effects import Refits
from zoib_jax._surveys.case_control import with_prevalence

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
    return refit(study.of_table(study.frame, provenance), engine.settings, engine.show)


def prevalence_sensitivity(engine: FitEngine, prevalences: Any, question: Question) -> Refits:
    study = engine.study
    if (stated := study.specification.prevalence) is None:
        template = "{name} is for a case-control sample. Fit one with {prevalence}."
        name = method("prevalence_sensitivity")
        raise InputError(sentence(template, name=name, prevalence=keyword("prevalence")))
    given = _around(stated) if prevalences is None else np.ravel(prevalences).tolist()
    grid = sorted({stated, *map(checked_prevalence, given)})
    limit_refits("prevalences", grid)

    def at(prevalence: float) -> FitEngine:
        return engine if prevalence == stated else _refitted(engine, prevalence)

    return Refits(over_refits(engine, "prevalence", grid, at, question, " under other prevalences"))
