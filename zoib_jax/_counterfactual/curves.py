"""How each column of a design moves with one simulated variable."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base.errors import InputError
from zoib_jax._base.wording import examples
from zoib_jax._counterfactual.tracing import Trace, differs, first_knots, trace
from zoib_jax._data.columns import is_categorical
from zoib_jax._families.base import refusal
from zoib_jax._formulas.design import Design
from zoib_jax._gformula.curves import Curve, KnotTable
from zoib_jax._model.variable import Variable


def with_values(frame: pd.DataFrame, values: dict[str, Any]) -> pd.DataFrame:
    """The table with other values of simulated variables. Nominal levels go by their numbers."""
    changed = frame.copy(deep=False)
    for column, value in values.items():
        by_row: Any = np.broadcast_to(value, len(frame))
        if is_categorical(frame[column]):
            by_row = pd.Categorical.from_codes(by_row.astype(int), dtype=frame[column].dtype)
        changed[column] = by_row
    return changed


def unsupported_term(term: str, variables: str) -> InputError:
    return InputError(
        f"The term {term} cannot be honoured for counterfactual values of {variables}. A term must "
        "be a function of one mediator (a power, a threshold, a spline), which may be multiplied "
        "by other variables or by such functions of other mediators."
    )


class Curves:
    """The distinct curves in a variable. Each is 0 at `origin` and 1 at its peak."""

    def __init__(self, design: Design, variable: Variable, frame: pd.DataFrame) -> None:
        self._design, self.variable, self._frame = design, variable, frame
        moving = np.flatnonzero(design.columns_using(variable.column))
        self.curve_of = dict.fromkeys(moving.tolist(), 0)
        self.linear = design.is_linear_in(variable.column) and not variable.is_nominal
        self.origin = 0.0 if self.linear else float(variable.y[0])
        self.traces: list[Trace] = []
        self._exact: list[Callable[[np.ndarray], np.ndarray]] = []
        if self.linear:
            self.traces = [Trace(np.array([0.0, 1.0]), np.array([0.0, 1.0]))]
        else:
            self._find_curves(moving)

    def peak(self, number: int) -> float:
        return float(self.traces[number].knots[self.traces[number].values.argmax()])

    def along(self, number: int, m: np.ndarray) -> np.ndarray:
        return m if self.linear else self.traces[number](m)

    def curve(self, number: int, held: np.ndarray | None) -> tuple[Curve, float, float]:
        """One curve for the kernels, with the intercept and slope of `Trace.as_curve`.

        With `held`, the only values that the variable will take, in the user's units, it is exact
        at those. Rounding could otherwise put one on the wrong side of a threshold.
        """
        curve, intercept, slope = self.traces[number].as_curve()
        if held is not None and isinstance(curve, KnotTable):
            unit = self.variable.scale.to_unit(held).astype(np.float32)
            knots, first = np.unique(unit, return_index=True)
            values = self._exact[number](held[first])
            curve = KnotTable(np.r_[knots, knots[-1] + 1], np.r_[values, values[-1]])
        return curve, intercept, slope

    def in_user_units(self, m: Any) -> np.ndarray:
        """Unit-scale values in the user's units. Those off a bound stay off it, however near."""
        variable = self.variable
        values = variable.from_unit(m)
        if variable.law.discrete or variable.law.step:
            return values
        inside = np.nextafter(variable.family.limits, variable.family.limits[::-1])
        return np.where(np.isin(m, variable.law.support), values, np.clip(values, *inside))

    def _at(self, frame: pd.DataFrame, values: np.ndarray) -> np.ndarray:
        """The design's columns that move with the variable."""
        column = self.variable.column
        return self._design.moving(with_values(frame, {column: values}), [column])

    def _change(self, row: int, column: Any, peak: float, values: np.ndarray) -> np.ndarray:
        """How a column changes from the origin in one row, at values in the user's units."""
        points = np.r_[self.in_user_units(self.origin), values]
        matrix = self._at(self._frame.iloc[np.full(len(points), row)], points)
        matrix = matrix[:, np.searchsorted(list(self.curve_of), column)]
        return (matrix[1:] - matrix[0]) / peak

    def _find_curves(self, moving: np.ndarray) -> None:
        """Trace each column in the row where the variable moves it most."""
        at_origin = self._at(self._frame, self.in_user_units(self.origin))
        rows = np.abs(self._design.factual[:, moving] - at_origin).argmax(axis=0)
        # Observed values show a spike that even knots would miss.
        probes = self.in_user_units(np.r_[first_knots(self.variable), self.variable.y[rows]])
        probed = {row: self._change(row, moving, 1.0, probes) for row in set(rows)}
        distinct: list[np.ndarray] = []
        for k, (row, column) in enumerate(zip(rows, moving.tolist(), strict=True)):
            values = probed[row][:, k]
            peak = values[np.abs(values).argmax()] or 1.0
            same = [np.abs(values / peak - known).max() < 1e-11 for known in distinct]
            self.curve_of[column] = same.index(True) if any(same) else len(distinct)
            if not any(same):
                distinct.append(values / peak)
                self._add_curve(int(row), column)

    def _add_curve(self, row: int, column: int) -> None:
        variable = self.variable

        def function(m: np.ndarray) -> np.ndarray:
            return self._change(row, column, 1.0, self.in_user_units(m))

        if not (variable.law.discrete or variable.law.step):
            observed = np.unique(self._frame[variable.column][~variable.on_mass])
            observed = observed[:: len(observed) // 2**16 + 1]
            step = 1e-13 * (observed if variable.law.long_tailed else variable.scale.span)
            step = np.maximum(step, 4 * np.spacing(np.abs(observed)))
            around = np.r_[observed, observed - step, observed + step]
            at, *sides = np.split(self._change(row, column, 1.0, around), 3)
            if (spikes := differs(sides[0], at) & differs(sides[1], at)).any():
                raise refusal(
                    "The term {term} singles out {values}, but the model of {column!r} has no "
                    "point mass there, and never simulates it. Use a threshold such as I(m > 3), "
                    "or a family with that mass: {ZOIB}, {Tobit} or {Ordinal}.",
                    term=self._design.columns[column],
                    values=examples(observed[spikes]),
                    column=variable.column,
                )
        traced = trace(function, variable)
        if traced is None:
            raise unsupported_term(self._design.columns[column], repr(variable.column))
        peak = traced.values[np.abs(traced.values).argmax()] or 1.0
        self.traces.append(traced._replace(values=traced.values / peak))
        self._exact.append(functools.partial(self._change, row, column, peak))
