"""The engine of a fit with waves."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from zoib_jax._data.columns import as_numbers
from zoib_jax._engine.base import Job
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._engine.layout import Layout
from zoib_jax._gformula.mechanisms import Theta
from zoib_jax._gformula.tiles import Model, Shared, cut
from zoib_jax._gformula.waves import Inputs, Run, Wave
from zoib_jax._inference.posterior import ByParameter, Posterior, Settings
from zoib_jax._waves.course import Course


class _Laid(NamedTuple):
    run: Run
    wave: Wave

    @property
    def form(self) -> Any:
        """Waves with one form can be the steps of one scan."""
        leaves, structure = jax.tree.flatten(self.wave)
        return self.run[:2], structure, list(map(np.shape, leaves))


class WaveEngine(FitEngine):
    """Its variables are those of the last wave. A population's arms are histories."""

    undefined_because = (
        "Either a subgroup is so small that resamples miss it, or a variable feeds on its own past "
        "until it overflows. Widen the subgroup, or write an unbounded lag as np.log1p(lag(x))."
    )

    def __init__(
        self, course: Course, posterior: Posterior, settings: Settings, show: bool | None
    ) -> None:
        super().__init__(course, posterior, settings, show, Layout(course.wide))
        self.course = course
        self.variables = course.stages[-1].variables
        self._layouts = list(map(Layout, course.stages))
        self._last: tuple[pd.DataFrame, Any, tuple[tuple[Run, ...], Inputs]] | None = None

    def thetas(self, coefficients: ByParameter, dtype: Any) -> tuple[Theta, ...]:
        """By stage, and then in causal order."""
        return tuple(
            [layout.theta(x, coefficients[x.model], dtype) for x in stage.variables]
            for layout, stage in zip(self._layouts, self.course.stages, strict=True)
        )

    def arrays(self, job: Job, data_set: int, dtype: Any) -> tuple[Model, Shared]:
        model, shared = self.layout.averaging(job, data_set, dtype, self.is_bootstrap)
        population = job.population
        key = (population.control, population.treated, population.selected.tobytes(), data_set)
        last = self._last
        if last is None or last[0] is not population.frame or last[1] != key:
            people = self.layout.rows_of(population, data_set)
            laid = self._runs(people, (population.control, population.treated), dtype)
            last = self._last = (population.frame, key, laid)
        runs: Any = last[2][0]
        return model._replace(mechanisms=runs), shared._replace(inputs=(last[2][1],))

    def _runs(
        self, people: pd.DataFrame, histories: Any, dtype: Any
    ) -> tuple[tuple[Run, ...], Inputs]:
        numbers = range(len(self.course.timeline.waves))
        every = map(functools.partial(self._laid, people, histories, dtype), numbers)
        runs, arrays = [], []
        for _, alike in itertools.groupby(every, lambda laid: laid.form):
            forms, waves = zip(*alike, strict=True)
            stages = np.array([form.stages[0] for form in forms], np.int32)
            runs.append(forms[0]._replace(stages=tuple(np.unique(stages).tolist())))
            stacked = jax.tree.map(lambda *x: np.stack(x), *waves)
            arrays.append(stacked._replace(stage=stages - stages[0]))
        baseline = np.zeros((len(self.variables), len(people)), dtype)
        for values, variable in zip(baseline, self.variables, strict=True):
            if column := self.course.timeline.column(variable.column, -1):
                values[:] = variable.scale.to_unit(as_numbers(people[column]))
        return tuple(runs), Inputs(arrays, cut(baseline))

    def _laid(self, people: pd.DataFrame, histories: Any, dtype: Any, number: int) -> _Laid:
        course, timeline = self.course, self.course.timeline
        place = course.stage_of(number)
        stage, layout = course.stages[place], self._layouts[place]
        backs = {timeline.treatment: 0} | {name: k for name, (_, k) in timeline.lags.items()}
        # A treatment at the baseline stays each person's own.
        columns = [x for x in stage.specification.arm(None) if backs[x] <= number]
        arms = [{x: history[number - backs[x]] for x in columns} for history in histories]
        rows, variables = course.rows_at(number, people), course.measured_at(number)
        sources = (timeline.lags.get(x.column, (x.column, 0)) for x in stage.simulated)
        run = Run(
            tuple(layout.mechanism(variable)[0] for variable in variables),
            tuple((timeline.modelled.index(stem), back) for stem, back in sources),
            (place,),
        )
        scales = np.tile([0.0, 1.0], (len(self.variables), 1))
        for scale, own, last in zip(scales, variables, self.variables, strict=False):
            scale[:] = last.scale.to_unit(own.scale.offset), own.scale.span / last.scale.span
        inputs = [layout.inputs(variable, rows, arms, dtype) for variable in variables]
        return _Laid(
            run, Wave(np.array(number, np.uint32), np.array(0), scales.astype(dtype), inputs)
        )
