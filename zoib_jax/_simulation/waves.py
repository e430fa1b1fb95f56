"""A study of waves whose coefficients are known: its true effects, and data drawn from it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from zoib_jax._base import arguments
from zoib_jax._base.errors import InputError, collect_warnings
from zoib_jax._base.wording import label
from zoib_jax._data.columns import tidy
from zoib_jax._effects.integration import Method
from zoib_jax._families.categorical.base import DiscreteFamily
from zoib_jax._inference.posterior import ByParameter, Posterior, Settings
from zoib_jax._model.specification import Specification
from zoib_jax._records.context import Question
from zoib_jax._results.estimates import Estimates
from zoib_jax._results.fitted import Fitted
from zoib_jax._simulation.placeholders import placeholder
from zoib_jax._simulation.process import SIMULATED_VALUES, CoefficientValues, Process
from zoib_jax._waves import natural_course, notation
from zoib_jax._waves.course import Course
from zoib_jax._waves.description import as_given
from zoib_jax._waves.effects import effects
from zoib_jax._waves.engine import WaveEngine
from zoib_jax._waves.histories import population_of
from zoib_jax._waves.preparation import as_one_wave, panel_of, prepare_course
from zoib_jax._waves.tables import Panel


class WaveProcess(Process):
    """Unless `missing` says otherwise, each simulated person lacks what the study's own lacked."""

    def __init__(
        self,
        course: Course,
        values: Any,
        changes: CoefficientValues,
        missing: Any = None,
        fitted: ByParameter | None = None,
    ) -> None:
        """Each person keeps their treatments, unless there are `fitted` coefficients[column].

        It then treats people as their past predicts, and has the fit's shrunk terms too.
        """
        super().__init__(course, values, changes, {})
        self.course = course
        self.gaps = _gaps(course) if missing is None else {}
        self.dropout = 0.0 if missing is None else _dropout(missing)
        self._coefficients = {
            x.model: {**(fitted or {}).get(x.model, {}), **self.standardised(x)}
            for x in course.variables
        }
        self._of_treatment: ByParameter = {}
        if fitted is not None:
            draws = natural_course.treatment_draws(course, 64)  # they come in opposite pairs
            self._of_treatment = jax.tree.map(lambda x: x.mean(axis=0), draws)

    def _truth(self, kind: str) -> pd.Series:
        course = self.course
        runs = len(course.data_sets)
        coefficients = jax.tree.map(lambda x: np.tile(x, (runs, 1, 1)), self._coefficients)
        settings = Settings("nuts", 1, 1, 0, 1.0, None, 0)
        engine = WaveEngine(course, Posterior(coefficients, [], []), settings, False)
        population = population_of(course)._replace(sampled=False)
        K = min(-(-SIMULATED_VALUES // (runs * len(course.wide.frame))), 10**6)
        how = Method("stratified", max(K, 2), None, True)
        with collect_warnings():
            record = effects(engine, population, how, Question(kind))
        return pd.Series(record.values.draws.mean(axis=0), record.index, name="truth")

    def people(self, n: int | None, rng: np.random.Generator) -> pd.DataFrame:
        """A simulated table like that of the course's people."""
        course, wide = self.course, self.course.wide
        count = len(wide.first.frame)
        rows = np.arange(count) if n is None else rng.integers(len(wide.frame), size=n)
        known = {}
        if not self._of_treatment:
            every = natural_course.recorded(course, rows)
            known = {x.column: every[x.column] for x in course.of_treatment.variables}
        coefficients = jax.tree.map(lambda x: x[None], self._coefficients | self._of_treatment)
        values = natural_course.completed(course, coefficients, rows, known, rng)
        table = course.people.frame.iloc[rows].copy()
        table.index = table.index if n is None else pd.RangeIndex(1, n + 1)
        for variable in wide.variables:
            column = pd.Series(values[variable.column][0], table.index)
            if isinstance(variable.family, DiscreteFamily):
                column = column.map(dict(zip(variable.family.scores, variable.levels, strict=True)))
            table[variable.column] = column.astype(table[variable.column].dtype)
        for name, gaps in self.gaps.items():
            table[name] = table[name].mask(gaps[rows])
        waves_seen = rng.geometric(self.dropout or 1e-12, len(table))
        for number in range(len(course.timeline.waves)):
            for stem in (*course.timeline.repeated, course.outcome.column):
                if later := course.timeline.column(stem, number):
                    table[later] = table[later].mask(number >= waves_seen)
        return table

    @property
    def lost(self) -> list[Any]:
        return [*self.gaps, *([self.dropout] if self.dropout else [])]

    def estimated(self, fit: Fitted, kind: str, K: int | None) -> Estimates:
        assert isinstance(fit.study, Course)
        engine = WaveEngine(fit.study, fit.posterior, fit.settings, False)
        how = Method("monte_carlo", K, None, True)
        return Estimates(effects(engine, population_of(fit.study), how, Question(kind)))

    def data(
        self, n: int | None, rng: np.random.Generator, stop: int | None = None
    ) -> pd.DataFrame:
        return as_given(self.course, self.people(n, rng))


def _dropout(missing: Any) -> float:
    if not isinstance(missing, Mapping) or list(missing) != ["dropout"]:
        raise InputError(
            "With waves, missing takes the share of people who drop out after each wave, as in "
            f"{{'dropout': 0.1}}, not {missing!r}."
        )
    return float(arguments.probabilities("dropout", [missing["dropout"]], closed=True)[0])


def _gaps(course: Course) -> dict[str, np.ndarray]:
    """Who lacks each column, other than after their event."""
    wide, timeline = course.wide, course.timeline
    gaps = {name: ~wide.is_observed(name) for name in course.people.frame}
    ended = np.zeros(len(wide.frame), bool)
    for number in range(len(timeline.waves)) if timeline.is_event else ():
        for stem in timeline.repeated:
            gaps[timeline.sources(number)[stem]] &= ~ended
        events = wide.frame[timeline.sources(number)[course.outcome.column]]
        ended = ended | (events == course.outcome.levels[1]).to_numpy()
    return {name: rows for name, rows in gaps.items() if rows.any()}


def stated_process(
    table: pd.DataFrame, spec: Specification, coefficients: CoefficientValues, missing: Any
) -> WaveProcess:
    """The table needs the people, their treatments, and any values at a baseline."""
    assert spec.waves is not None
    waves = dataclasses.replace(spec.waves, event=bool(spec.waves.event))
    templates = (notation.column_of(family) for _, family in spec.families)
    slots = [""] if waves.is_long else list(map(label, waves.waves))
    names = [template.replace(notation.SLOT, slot) for template in templates for slot in slots]
    table = table.assign(**{name: np.nan for name in names if name not in table})
    with collect_warnings():
        panel, stated, covariates = panel_of(table, dataclasses.replace(spec, waves=waves))
        if as_one_wave(panel, stated) is not None:
            raise InputError("There is just one wave. State its scenario without waves=.")
        panel = _with_placeholders(panel, stated)
        course = prepare_course(panel, stated, covariates, "raise", 10.0, False)
    return WaveProcess(course, 0.0, coefficients, missing)


def _with_placeholders(panel: Panel, stated: Specification) -> Panel:
    """Designs need some values of each variable. Those at a baseline stay."""
    assert stated.waves is not None
    rng = np.random.default_rng(0)
    count = len(panel.people)
    first = count * (stated.waves.baseline is not None)
    repeated = panel.repeated.copy()
    for stem, (kind, family) in zip(repeated.columns[1:], stated.families, strict=True):
        column = repeated[stem].astype(object)
        column.iloc[first:] = rng.permutation(placeholder(family, len(column) - first))
        if kind == "outcome" and stated.waves.event:  # nobody's follow-up may end early
            column.iloc[first:-count] = placeholder(family, 1)[0]
        is_repeated = stated.waves.is_long or notation.SLOT in notation.column_of(family)
        if kind == "outcome" and not is_repeated:
            column.iloc[first:-count] = np.nan
        repeated[stem] = tidy(column)
    return panel._replace(repeated=repeated)
