"""From a screened course to its draws: adapt, impute and estimate each stage."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from zoib_jax._adaptive.choice import open_places
from zoib_jax._analysis.estimation import estimate
from zoib_jax._analysis.pipeline import choice_or_main_terms
from zoib_jax._base.blas import blas_threads_for
from zoib_jax._base.errors import collect_warnings
from zoib_jax._base.progress import Progress
from zoib_jax._base.random import seeds
from zoib_jax._base.text import Text
from zoib_jax._data.columns import is_categorical
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._missing.incomplete import imputed
from zoib_jax._model.study import Study
from zoib_jax._results.fitted import Fitted
from zoib_jax._waves.course import Course
from zoib_jax._waves.preparation import at_waves, once_for_all_waves
from zoib_jax._waves.stages import stage_study


def fit_course(course: Course, settings: Settings, progress: bool | None) -> Fitted:
    """The fit, with warnings that are still to be issued."""
    timeline = course.timeline
    with collect_warnings() as cautions, once_for_all_waves(), blas_threads_for(course.wide.size):
        if timeline.spec.terms == "adaptive":
            course = _adapted(course, progress)
        course, settings = _imputed(course, settings, progress)
        parts = []
        with Progress("Fitting the waves", len(course.stages), progress) as bar:
            for stage, numbers in zip(course.stages, timeline.stages, strict=True):
                with at_waves(timeline, numbers):
                    own = _settings_of(settings, numbers)
                    parts.append(estimate(stage, own, len(course.stages) == 1 and progress))
                bar.advance(1)
    posterior, draws = _joined(course, parts)
    return Fitted(course, posterior, settings._replace(draws=draws), cautions)


def _adapted(course: Course, progress: bool | None) -> Course:
    """Terms are chosen in the rows that have all their predictors, before any are imputed."""
    stages = []
    with Progress("Choosing the terms", len(course.stages), progress) as bar:
        for stage, numbers in zip(course.stages, course.timeline.stages, strict=True):
            with at_waves(course.timeline, numbers):
                if places := open_places(stage, []):
                    stage = choice_or_main_terms(stage, places).applied_to(stage)
            stages.append(stage)
            bar.advance(1)
    return Course(course.people, stages)


def _imputed(course: Course, settings: Settings, progress: bool | None) -> tuple[Course, Settings]:
    wide, settings = imputed(course.wide, settings, progress, None)
    if wide.provenance.imputation is None:
        return course, settings
    frame = wide.frame[course.people.frame.columns].copy()
    for variable in course.stages[-1].variables:  # a covariate's model knows of no bounds
        column = course.timeline.column(variable.column, -1)
        if column and not is_categorical(frame[column]):
            observed = course.people.frame[column]
            frame[column] = frame[column].clip(observed.min(), observed.max())
    people = course.people._replace(frame=frame, provenance=wide.provenance)

    def completed(stage: Study, numbers: range) -> Study:
        terms = (lambda _: stage.formulas, stage.adaptation)
        return stage_study(people, numbers, stage.prior_scale, stage.is_resampled, terms)

    return Course(people, list(map(completed, course.stages, course.timeline.stages))), settings


def _settings_of(settings: Settings, numbers: range) -> Settings:
    """Stages must share their resamples of the people, but not the random numbers of chains."""
    if settings.inference == "bootstrap":
        return settings
    return settings._replace(seed=int(seeds(settings.seed, f"wave {numbers[0]}", 1)[0, 0]))


def _joined(course: Course, parts: Sequence[Posterior]) -> tuple[Posterior, int]:
    """One posterior of all stages, and the draws of each of its chains."""
    if parts[0].resample_keys is not None:
        parts = _of_shared_resamples(parts)
    notes = [
        Text(f"At {course.timeline.in_words(numbers)}: ", note)
        for part, numbers in zip(parts, course.timeline.stages, strict=True)
        for note in part.notes
    ]
    posterior = Posterior(
        {model: x for part in parts for model, x in part.coefficients.items()},
        [block for part in parts for block in part.blocks],
        list(notes),
        jax.tree.map(lambda *x: np.concatenate(x), *(part.statistics for part in parts)),
        parts[0].original and {k: x for part in parts for k, x in (part.original or {}).items()},
        parts[0].resample_keys,
    )
    return posterior, jax.tree.leaves(posterior.coefficients)[0].shape[1]


def _of_shared_resamples(parts: Sequence[Posterior]) -> list[Posterior]:
    """A resample that failed in one stage was replaced there alone, and so counts nowhere."""
    keys: Any = [np.ascontiguousarray(x.resample_keys).view(np.uint64)[..., 0] for x in parts]
    shared = [
        functools.reduce(np.intersect1d, of_data_set) for of_data_set in zip(*keys, strict=True)
    ]
    count = min(map(len, shared))
    data_sets = np.arange(len(shared))[:, None]
    kept = []
    for part, own in zip(parts, keys, strict=True):
        pairs = zip(own, shared, strict=True)
        places = (data_sets, np.array([np.flatnonzero(np.isin(*pair))[:count] for pair in pairs]))
        arrays = (part.coefficients, part.resample_keys)
        coefficients, resamples = jax.tree.map(lambda x, places=places: x[places], arrays)
        kept.append(dataclasses.replace(part, coefficients=coefficients, resample_keys=resamples))
    return kept
