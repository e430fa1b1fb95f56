"""Check a fit with waves: its natural course against the data, and whether older waves matter."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from zoib_jax._base.calls import Change
from zoib_jax._base.errors import Caution
from zoib_jax._base.random import seeds
from zoib_jax._base.text import Quoted, Text, listed, sentence
from zoib_jax._base.wording import label, number
from zoib_jax._data.columns import is_categorical
from zoib_jax._extensions.modes import Modes
from zoib_jax._inference.asymptotic.shrinkage import evidence_on
from zoib_jax._inference.posterior import Posterior, by_draw
from zoib_jax._model.variable import Variable
from zoib_jax._waves import natural_course
from zoib_jax._waves.course import Course
from zoib_jax._waves.natural_course import Values

USUAL_REPLICATES = 40
_MOST_PEOPLE = 2500
_SIGNIFICANCE = 0.002  # shared among the regressions
_OF_COURSE = 0.05  # shared among the statistics, whose tests are cautious: the model has seen them
_LEAST_GAP = 0.05  # SDs of the variable
_LEAST_SHARE = 0.005  # of a row's variance, that older waves must explain


class Statistic(NamedTuple):
    """One of a variable at one wave."""

    variable: str
    wave: object
    statistic: str
    observed: float  # among those who were seen
    completed: float  # with the others simulated from their last values
    simulated: float
    lower: float
    upper: float
    p_value: float
    gap: float  # in SDs of the variable


def course_beside_data(
    course: Course, posterior: Posterior, replicates: int, seed: int
) -> pd.DataFrame:
    """Dropouts differ from those who stay, so the data are completed before they are compared."""
    rng = np.random.default_rng(seeds(seed, "natural course", 1)[0])
    count = len(course.wide.first.frame)
    people = np.sort(rng.permutation(count)[:_MOST_PEOPLE])
    chains = len(jax.tree.leaves(posterior.coefficients)[0]) // len(course.data_sets)
    draws = by_draw(posterior.of_data_set(0, chains).coefficients)
    coefficients = jax.tree.map(lambda x: x[np.arange(replicates) * len(x) // replicates], draws)
    coefficients |= natural_course.treatment_draws(course, replicates)
    known = natural_course.recorded(course, people)
    seen = {
        name: np.where(course.wide.first.is_observed(name)[people], values, np.nan)[None]
        for name, values in known.items()
    }
    samples = [natural_course.completed(course, coefficients, people, x, rng) for x in (known, {})]
    weights = course.wide.first.sampling.weights[people]
    rows = _statistics(course, [seen, *samples], weights)
    return pd.DataFrame(rows).set_index(["variable", "wave", "statistic"])


def _statistics(course: Course, samples: list[Values], weights: np.ndarray) -> Iterator[Statistic]:
    timeline = course.timeline
    by_column = {variable.column: variable for variable in course.wide.variables}
    for stem in (timeline.treatment, *timeline.modelled):
        for k, wave in enumerate(timeline.waves):
            if (variable := by_column.get(timeline.sources(k).get(stem, ""))) is None:
                continue
            values = [sample[variable.column] for sample in samples]
            is_risk = timeline.is_event and stem == course.outcome.column
            for name, parts in _summaries(variable, values, is_risk).items():
                moments = [_moments(x, weights) for x in parts]
                sd = float(np.nanmean(moments[1][1]))
                yield Statistic(stem, wave, name, *_compared([x[0] for x in moments], sd))
                if name == "mean" and len(variable.levels) != 2:
                    yield Statistic(stem, wave, "sd", *_compared([x[1] for x in moments], sd))


def _summaries(variable: Variable, values: list[np.ndarray], is_risk: bool) -> dict[str, list]:
    """What is averaged, by its name. In a simulated life, only an event leaves a gap."""
    if is_risk:
        lower, upper = variable.family.limits
        seen, *simulated = ((x - lower) / (upper - lower) for x in values)
        return {"risk": [seen * np.nan, *(np.nan_to_num(x, nan=1) for x in simulated)]}
    if not variable.is_nominal:
        return {"mean": values}
    return {
        f"share {label(level)}": [np.where(np.isnan(x), np.nan, x == k) for x in values]
        for k, level in list(enumerate(variable.levels))[1:]
    }


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the SD of each draw of values[draw, person]."""
    shares = weights * ~np.isnan(values)
    totals = shares.sum(axis=1, keepdims=True)
    shares = shares / np.where(totals > 0, totals, np.nan)
    means = (shares * np.nan_to_num(values)).sum(axis=1)
    return means, np.sqrt((shares * np.nan_to_num(values - means[:, None]) ** 2).sum(axis=1))


def _compared(draws: list[np.ndarray], sd: float) -> list[float]:
    (observed,), completed, simulated = draws
    gaps = completed - simulated
    gap, error = np.nanmean(gaps), np.nanstd(gaps, ddof=1)
    p_value = 2 * special.stdtr(len(gaps) - 1, -abs(gap) / error) if error > 0 else 1.0
    lower, upper = np.nanmean(simulated) + np.array([-1.96, 1.96]) * error
    means = (np.nanmean(completed), np.nanmean(simulated))
    return [observed, *means, lower, upper, p_value, gap / sd if sd else 0.0]


def is_astray(table: pd.DataFrame) -> pd.Series:
    """For each row of `course_beside_data`."""
    return (table["p_value"] < _OF_COURSE / len(table)) & (table["gap"].abs() > _LEAST_GAP)


def cautions_of_course(table: pd.DataFrame) -> list[Caution]:
    if not len(astray := table[is_astray(table)]):
        return []
    variable, wave, statistic = worst = astray["gap"].abs().idxmax()
    finding = sentence(
        "Left to itself, the model does not retrace the data. At wave {wave}, it gives {name} a "
        "{statistic} of {simulated}, where the data have {completed}.{more}",
        wave=label(wave),
        name=Quoted(variable),
        statistic=statistic.replace("sd", "standard deviation"),
        simulated=number(astray.loc[worst, "simulated"]),
        completed=number(astray.loc[worst, "completed"]),
        more=f" It misses {len(astray) - 1} more statistics." if len(astray) > 1 else "",
    )
    remedy = "Try another family, more lags, or coefficients for each wave."
    return [Caution("natural_course_astray", finding, remedy)]


def older_waves(course: Course) -> pd.DataFrame:
    """For each regression, the score test of each variable's mean in the waves beyond its lags."""
    rows = {}
    for stage, numbers in zip(course.stages, course.timeline.stages, strict=True):
        first = stage.first
        if not (values := _older_means(course, numbers)).size:
            continue
        people = np.searchsorted(course.wide.first.provenance.positions, first.provenance.positions)
        waves = np.searchsorted(
            [course.timeline.times[k] for k in numbers], first.frame[course.timeline.time]
        )
        columns = values[waves, people]
        with np.errstate(all="ignore"):
            at = Modes(first).of(first)
        for variable in first.variables:
            if (model := at.working_model(variable.location)) is None:
                continue
            model = model._replace(sampling=first.sampling)
            evidence = evidence_on(model, [(slice(None), columns)], [slice(0, columns.shape[1])])
            inverse = np.linalg.pinv(evidence.information, 1e-6, hermitian=True)
            statistic = evidence.score @ inverse @ evidence.score / evidence.excess[0]
            degrees = max(round(np.trace(inverse @ evidence.information)), 1)
            share = max(statistic - degrees, 0) / np.count_nonzero(variable.seen)
            rows[variable.model] = (variable.column, share, special.chdtrc(degrees, statistic))
    table = pd.DataFrame.from_dict(rows, "index", columns=["variable", "share", "p_value"])
    is_clear = table["p_value"] < _SIGNIFICANCE / max(len(table), 1)
    return table.assign(failed=is_clear & (table["share"] > _LEAST_SHARE)).rename_axis("model")


def _older_means(course: Course, numbers: range) -> np.ndarray:
    """[wave, person, column], standardised, and 0 where there are no older waves."""
    timeline, frame = course.timeline, course.wide.first.model_frame
    columns = []
    for stem in timeline.with_past:
        depth = max(count for name, count in timeline.lags.values() if name == stem)
        scores = {}
        for k in range(-1, numbers[-1] - depth):
            if name := timeline.column(stem, k):
                values = frame[name]
                values = 1.0 * (values.cat.codes > 0) if is_categorical(values) else values
                scores[k] = ((values - values.mean()) / (values.std() or 1)).to_numpy()
        if scores:
            older = ([x for k, x in scores.items() if k < wave - depth] for wave in numbers)
            columns.append([np.mean(x or [np.zeros(len(frame))], axis=0) for x in older])
    return np.moveaxis(np.array(columns), 0, -1)


def cautions_of_lags(course: Course, tests: pd.DataFrame) -> list[Caution]:
    if not len(failed := tests[tests["failed"]]):
        return []
    finding = sentence(
        "Waves older than the lags still help to predict {names}. They may then confound the "
        "effects, as a lasting trait of each person would.",
        names=listed(map(Quoted, failed["variable"].unique())),
    )
    settings = course.timeline.settings
    if all(course.names.split(x.formula)[1] for _, x in course.specification.families):
        return [
            Caution("lacking_lags", finding, "Add lag(y), lag(y, 2) or the like to the formulas.")
        ]
    more = Change(waves=dataclasses.replace(settings, lags=settings.lags + 1))
    return [Caution("lacking_lags", finding, Text("Use more lags: ", more, "."))]
