"""Designs under each treatment, as functions of a mediator that the kernels will simulate.

Formulaic cannot run inside JAX, so each column is factored into

    X(row, arm, m) = base(row, arm) + slope(row, arm) · curve(m),

with the curve either m itself or a table, which may jump. The factoring is found numerically and
verified against formulaic; a column that fails is refused by name.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base.errors import InputError, examples
from zoib_jax._data.design import Design
from zoib_jax._data.study import Study
from zoib_jax._data.tracing import Trace, differs, first_knots, trace
from zoib_jax._gformula.curves import Table
from zoib_jax._gformula.world import Regressors


def with_constant(frame: pd.DataFrame, column: str, level: Any) -> pd.DataFrame:
    changed = frame.copy(deep=False)
    changed[column] = pd.Series(level, index=frame.index, dtype=frame[column].dtype)
    return changed


class Counterfactual:
    """One design's dependence on the mediator."""

    def __init__(self, study: Study, design: Design) -> None:
        self._study, self._design = study, design
        self._moving = np.flatnonzero(design.columns_using(study.mediator.column))
        self._curve_of = np.zeros(len(self._moving), int)
        self._linear = design.is_linear_in(study.mediator.column)
        # Each curve is 0 at the origin and 1 at its peak.
        self._origin = 0.0 if self._linear else float(study.mediator.y[0])
        self._traces: list[Trace] = []
        self._exact: list[Callable[[np.ndarray], np.ndarray]] = []
        if not self._linear:
            self._find_curves()
        elif len(self._moving):
            self._traces = [Trace(np.array([0.0, 1.0]), np.array([0.0, 1.0]))]

    @property
    def steps(self) -> list[str]:
        """The columns that jump where the mediator has no point mass."""
        return [
            self._design.columns[column]
            for column, number in zip(self._moving, self._curve_of, strict=True)
            if self._traces[number].steps
        ]

    def _in_user_units(self, m: Any) -> np.ndarray:
        """Values off a bound stay off it, however near."""
        mediator = self._study.mediator
        values = mediator.from_unit(m)
        if mediator.law.discrete:
            return values
        inside = np.nextafter(mediator.family.limits, mediator.family.limits[::-1])
        return np.where(np.isin(m, mediator.law.support), values, np.clip(values, *inside))

    def _with_values(self, frame: pd.DataFrame, values: np.ndarray) -> np.ndarray:
        changed = frame.copy(deep=False)
        changed[self._study.mediator.column] = np.broadcast_to(values, len(frame))
        return self._design.matrix(changed)

    def _at(self, frame: pd.DataFrame, m: Any) -> np.ndarray:
        return self._with_values(frame, self._in_user_units(m))

    def _change(self, row: int, column: Any, peak: float, values: np.ndarray) -> np.ndarray:
        """How a column changes from the origin in one row, at values in the user's units."""
        points = np.r_[self._in_user_units(self._origin), values]
        found = self._with_values(self._study.model_frame.iloc[np.full(len(points), row)], points)
        return (found[1:, column] - found[0, column]) / peak

    def _find_curves(self) -> None:
        """Trace each column in the row where the mediator moves it most."""
        frame, mediator = self._study.model_frame, self._study.mediator
        change = self._design.factual - self._at(frame, self._origin)
        rows = np.abs(change[:, self._moving]).argmax(axis=0)
        # Observed values show a spike that even knots would miss.
        probes = np.r_[first_knots(mediator), mediator.y[rows]]
        probed = {
            row: self._change(row, self._moving, 1.0, self._in_user_units(probes))
            for row in set(rows)
        }
        shapes: list[np.ndarray] = []
        for k, (row, column) in enumerate(zip(rows, self._moving, strict=True)):
            values = probed[row][:, k]
            peak = values[np.abs(values).argmax()] or 1.0
            same = [np.abs(values / peak - known).max() < 1e-11 for known in shapes]
            self._curve_of[k] = same.index(True) if any(same) else len(shapes)
            if not any(same):
                shapes.append(values / peak)
                self._add_curve(int(row), int(column))

    def _add_curve(self, row: int, column: int) -> None:
        mediator = self._study.mediator

        def function(m: np.ndarray) -> np.ndarray:
            return self._change(row, column, 1.0, self._in_user_units(m))

        if not mediator.law.discrete:
            observed = np.unique(self._study.model_frame[mediator.column][~mediator.on_mass])
            observed, step = observed[:: len(observed) // 2**16 + 1], 1e-13 * mediator.scale.span
            step = np.maximum(step, 4 * np.spacing(np.abs(observed)))
            around = np.r_[observed, observed - step, observed + step]
            at, *sides = np.split(self._change(row, column, 1.0, around), 3)
            if (spikes := differs(sides[0], at) & differs(sides[1], at)).any():
                raise InputError(
                    f"The term {self._design.columns[column]} singles out "
                    f"{examples(observed[spikes])}, but the model of "
                    f"{mediator.column!r} has no point mass there, and never simulates it. Use a "
                    "threshold such as I(m > 3), or a family with that mass: zj.ZOIB, zj.Tobit "
                    "or zj.Ordinal."
                )
        found = trace(function, mediator)
        if found is None:
            raise self._refusal(column)
        peak = found.values[np.abs(found.values).argmax()] or 1.0
        self._traces.append(found._replace(values=found.values / peak))
        self._exact.append(functools.partial(self._change, row, column, peak))

    def _refusal(self, column: int) -> InputError:
        return InputError(
            f"The term {self._design.columns[column]} cannot be honoured for counterfactual values "
            f"of {self._study.mediator.column!r}. A term must be a function of the mediator alone "
            "(a power, a threshold, a spline), which may be multiplied by other variables."
        )

    def regressors(
        self, frame: pd.DataFrame, levels: Sequence[Any], held: np.ndarray | None = None
    ) -> Regressors:
        """Arrays[arm, row, column] for these rows under the two treatment levels.

        With `held`, the only values that the mediator will take, in the user's units, the curves
        are exact at those. Rounding could otherwise put one on the wrong side of a threshold.
        """
        arms = [with_constant(frame, self._study.specification.treatment, a) for a in levels]
        base = np.stack([self._at(arm, self._origin) for arm in arms])
        slope = np.zeros((2, len(frame), len(self._moving)))
        selection = np.zeros((len(self._traces), len(self._moving), base.shape[-1]))
        selection[self._curve_of, np.arange(len(self._moving)), self._moving] = 1
        for a, arm in enumerate(arms):
            for number, found in enumerate(self._traces):
                own, peak = self._curve_of == number, found.knots[found.values.argmax()]
                columns = self._moving[own]
                slope[a][:, own] = self._at(arm, peak)[:, columns] - base[a][:, columns]
            if not self._linear:
                self._verify_rows(arm, base[a], slope[a], seed=a)

        curves = []
        for number, found in enumerate(self._traces):
            curve, offset, factor = found.as_curve()
            if held is not None and isinstance(curve, Table):
                unit = self._study.mediator.scale.to_unit(held).astype(np.float32)
                knots, first = np.unique(unit, return_index=True)
                values = self._exact[number](held[first])
                curve = Table(np.r_[knots, knots[-1] + 1], np.r_[values, values[-1]])
            own = self._curve_of == number
            base[..., self._moving[own]] += slope[..., own] * offset
            slope[..., own] *= factor
            curves.append(curve)
        return Regressors(base, slope, selection, tuple(curves))

    def _verify_rows(
        self, arm: pd.DataFrame, base: np.ndarray, slope: np.ndarray, seed: int
    ) -> None:
        """Compare with formulaic at scattered values, in every row and in at least 4,096 cases."""
        rows, mediator = np.arange(max(len(arm), 4096)) % len(arm), self._study.mediator
        rng = np.random.default_rng(seed)
        m = rng.choice(first_knots(mediator), len(rows))
        if mediator.law.atoms:
            m = np.where(rng.random(len(m)) < 0.2, rng.choice(mediator.law.atoms, len(m)), m)
        curves = np.array([found(m) for found in self._traces])[self._curve_of].T
        factored = base[:, self._moving][rows] + slope[rows] * curves
        wrong = differs(factored, self._at(arm.iloc[rows], m)[:, self._moving]).any(axis=0)
        if wrong.any():
            raise self._refusal(self._moving[wrong.argmax()])
