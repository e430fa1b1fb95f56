"""How the effects depend on the reliability of some scores."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from zoib_jax._adaptive.choice import open_places
from zoib_jax._analysis.pipeline import adapted_and_imputed
from zoib_jax._analysis.refitting import limit_refits, over_refits, refit
from zoib_jax._base.calls import Code, method
from zoib_jax._base.errors import InputError, collect_warnings, issue, warn
from zoib_jax._base.text import Name, Text, listed
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._measurement.cautions import finding_on_baselines, unstated_baselines, warn_of_piles
from zoib_jax._measurement.families import has_size, with_true_scores
from zoib_jax._measurement.possible import (
    TooLow,
    check_reliabilities,
    check_terms,
    check_transforms,
)
from zoib_jax._missing.gaps import before_imputation
from zoib_jax._model.specification import checked_reliability
from zoib_jax._model.study import Study
from zoib_jax._records.context import Question
from zoib_jax._results.description import as_stated
from zoib_jax._results.effects import Refits
from zoib_jax._results.fitted import Fitted

_USUAL = (0.6, 0.7, 0.8, 0.9, 1.0)
_ANY = 0.99  # makes a column noisy, where the value does not matter


def reliability_sensitivity(
    engine: FitEngine, parts: Fitted, given: Any, columns: Any, question: Question
) -> Refits:
    fitted, cautions = parts.study, parts.cautions
    names = _columns(fitted, columns)
    grid = list(_USUAL) if given is None else np.ravel(np.array(given, object)).tolist()
    grid = sorted(set(map(checked_reliability, grid)))
    if not grid:
        raise InputError("The list of reliabilities is empty. Leave it out, or give some.")
    limit_refits("reliabilities", grid)
    study = _with_noise_in(fitted, names)
    grid = [x for x in grid if _is_possible(study, dict.fromkeys(names, x), given is None)]
    _warn_of_baselines(study.first, names)
    with collect_warnings() as piles:
        warn_of_piles(study.first)
    issue(caution for caution in piles if caution not in cautions)

    is_refined = parts.refinement is not None
    places = open_places(study, cautions, every=is_refined) if fitted.adaptation.predictors else []
    settings = as_stated(fitted, engine.settings).for_refitting()

    def at(reliability: float) -> FitEngine:
        stated = fitted.specification.reliability or {}
        present = {stated.get(name, None if name in fitted.noisy else 1.0) for name in names}
        if present == {reliability} and engine.settings.is_ours:
            return engine
        model = study.with_reliabilities(dict.fromkeys(names, reliability))
        with collect_warnings(), contextlib.ExitStack() as head_starts:
            prepared = adapted_and_imputed(model, settings, engine.show, places, head_starts)
        return refit(*prepared, engine.show)

    title = Text(" under other reliabilities of ", listed(map(Name, names)))
    return Refits(over_refits(engine, "reliability", grid, at, question, title))


def _columns(study: Study, given: Any) -> list[str]:
    if given is not None and np.size(given):
        return list(dict.fromkeys(map(str, np.ravel(given))))
    names = [x.column for x in study.mediators if has_size(x.family, study.frame[x.column])]
    if not names:
        raise InputError(
            method("reliability_sensitivity"),
            " needs a score, and each mediator here is binary or nominal. For noisy covariates, "
            "name them with ",
            Code("columns=", "--reliabilities-of"),
            ".",
        )
    return names


def _with_noise_in(fitted: Study, names: Sequence[str]) -> Study:
    """The study as it was stated, with true scores for these columns too."""
    study = before_imputation(fitted)
    spec = study.specification
    stated = {**(spec.reliability or {}), **dict.fromkeys(names, _ANY)}
    spec = dataclasses.replace(spec, reliability=stated)
    codes = study.provenance.codes
    frame, spec = with_true_scores(study.frame, spec, study.modelled, study.covariates, codes)
    study = study.of_table(frame, study.provenance, spec)
    check_transforms(study.first)
    check_terms(study.first)
    return study


def _is_possible(study: Study, reliabilities: dict[str, float], may_skip: bool) -> bool:
    try:
        check_reliabilities(study.first.with_reliabilities(reliabilities))
    except TooLow as refusal:
        if not may_skip:
            raise
        warn("reliability_ruled_out", refusal.finding, "The grid leaves that value out.")
        return False
    return True


def _warn_of_baselines(study: Study, names: Sequence[str]) -> None:
    if baselines := unstated_baselines(study):
        wanted = [*names, *baselines]
        example = Code(f"columns={wanted!r}", f"--reliabilities-of {' '.join(wanted)}")
        remedy = Text("To make them noisy together, use ", example, ".")
        warn("noisy_baseline", finding_on_baselines(baselines), remedy)
