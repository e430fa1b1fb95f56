"""Hold an adaptive model's total effect against the model-free estimate, before it is sampled.

Under heavy tails, a model with a better likelihood can fit the arms' means worse. The library chose
that model, so it must not stand with just a warning.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._adaptive.choice import Choice
from zoib_jax._base.errors import InputError, collect_warnings
from zoib_jax._checks.raw import USUAL, RawData
from zoib_jax._counterfactual.population import select
from zoib_jax._effects import decompositions
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._extensions.modes import Modes, Normals, approximate, draws_for
from zoib_jax._inference.posterior import Settings
from zoib_jax._model.study import Study
from zoib_jax._records.context import Question

_BY_CHANCE = 2.0  # SDs of the gap
_CLOSER = 0.5  # model-free standard errors, for a simpler model to be worth its lost terms


class _Total(NamedTuple):
    estimate: float
    sd: float


def _approximate_engine(study: Study, settings: Settings) -> FitEngine:
    at = Modes(study).of(study)
    count = draws_for(study)
    robust = at.modes if study.sampling.is_resampled else ()
    posterior = approximate(at, Normals(count), (), robust)
    return FitEngine(study, posterior, settings._replace(chains=1, draws=count), False)


def _effects(engine: FitEngine) -> pd.DataFrame | None:
    """The draws of the main effects, unless they overflow."""
    question = Question(decompositions.kind_of(engine.study), options=("control",))
    try:
        return decompositions.decomposed(engine, select(engine.study), USUAL, question).draws
    except InputError:
        return None


def _total(effects: pd.DataFrame | None) -> _Total:
    return _Total(np.inf, 0.0) if effects is None else _Total(*effects["tau"].agg(["mean", "std"]))


def _keeps_the_split(before: pd.DataFrame | None, after: pd.DataFrame | None) -> bool:
    """Whether no effect moves against the total by more than its SD.

    The raw data vouch for the total alone. A wrong family can leave a gap that a straight line
    closes only by moving the indirect effect into the direct one.
    """
    if before is None or after is None:
        return after is not None
    moves = after.mean() - before.mean()
    return bool((moves * np.sign(moves["tau"]) >= -before.std()).all())


def _is_within_chance(model: _Total, free: _Total) -> bool:
    """The two share the model's error, as in Hausman's test, but a gap of 1 SE always passes."""
    variance = max(free.sd**2 - model.sd**2, (free.sd / _BY_CHANCE) ** 2)
    return abs(model.estimate - free.estimate) <= _BY_CHANCE * math.sqrt(variance)


def held_to_the_total(
    choice: Choice, study: Study, chosen_study: Study, settings: Settings
) -> Choice:
    """The choice or, if its total effect strays, the richest part of it whose total strays less.

    `chosen_study` is the study with the whole choice applied.
    """
    with np.errstate(all="ignore"), collect_warnings():  # they are about the approximation
        engine = _approximate_engine(chosen_study, settings)
        model_free = RawData(engine, select(engine.study)).total_effect()
        if model_free is None:
            return choice
        effects = _effects(engine)
        free, chosen = _Total(*model_free), _total(effects)
        if _is_within_chance(chosen, free):
            return choice
        best, gap = choice, abs(chosen.estimate - free.estimate)
        for simpler in choice.simpler(study):
            others = _effects(_approximate_engine(simpler.applied_to(study), settings))
            total = _total(others)
            is_closer = abs(total.estimate - free.estimate) < gap - _CLOSER * free.sd
            if is_closer and _keeps_the_split(effects, others):
                best, gap = simpler, abs(total.estimate - free.estimate)
                if _is_within_chance(total, free):
                    break
    return best
