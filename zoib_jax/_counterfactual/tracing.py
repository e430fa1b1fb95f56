"""Tabulate a function of one variable, with knots wherever it bends or jumps."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from zoib_jax._base import limits
from zoib_jax._gformula.curves import Curve, EvenTable, KnotTable, Line, LogTable
from zoib_jax._model.variable import Variable

TOLERANCE = 1e-4  # in SDs of a design column

_EVEN_KNOTS = 16385
_MOST_KNOTS = 200_000
_MOST_COUNTS = 1_000_000
_REACH = 8.0  # SDs past the observed values, on a side where the variable has no bound
_LEAST_AMOUNT = 1e-13  # in SDs
_AMOUNT_REACH = 1e4  # times the greatest observed
_SINGLE = np.finfo(np.float32)


class Trace(NamedTuple):
    """A function's values at knots on the unit scale."""

    knots: np.ndarray
    values: np.ndarray
    spacing: Literal["even", "geometric"] | None = None  # geometric ones may follow a knot at 0
    steps: bool = False  # whether it jumps anywhere but at a point mass

    def __call__(self, m: np.ndarray) -> np.ndarray:
        return np.interp(m, self.knots, self.values)

    def as_curve(self) -> tuple[Curve, float, float]:
        """(curve, intercept, slope), such that the function is intercept + slope · curve."""
        knots, values = self.knots, self.values
        slope = (values[-1] - values[0]) / (knots[-1] - knots[0])
        if np.allclose(values, values[0] + slope * (knots - knots[0]), 0, 1e-10):
            return Line(), values[0] - slope * knots[0], slope
        if self.spacing == "even":
            return EvenTable(knots[[0, -1]], values), 0.0, 1.0
        if self.spacing == "geometric":
            positive = EvenTable(np.log(knots[knots > 0][[0, -1]]), values[knots > 0])
            return LogTable(positive, values[0]), 0.0, 1.0
        flat = np.diff(values) == 0
        needed = np.r_[True, ~(flat[1:] & flat[:-1]), True]
        return KnotTable(knots[needed], values[needed]), 0.0, 1.0


def differs(approximate: np.ndarray, exact: np.ndarray) -> np.ndarray:
    return np.abs(approximate - exact) > TOLERANCE * np.maximum(np.abs(exact), 1)


def first_knots(variable: Variable) -> np.ndarray:
    if variable.law.discrete:
        return np.array(variable.law.atoms)
    lower, upper = variable.law.support
    if step := variable.law.step:
        last = round(min(upper, 4 * variable.y.max() + 100) / step)
        remedy = "Use it as a plain term, in products if need be."
        limits.enforce(
            f"counts of {variable.column!r} for a curved term", last, _MOST_COUNTS, remedy
        )
        return np.arange(last + 1) * step if math.isinf(upper) else np.linspace(0, 1, last + 1)
    if variable.law.long_tailed:
        positive = np.geomspace(_LEAST_AMOUNT, _AMOUNT_REACH * variable.y.max(), _EVEN_KNOTS)
        return np.r_[variable.law.atoms, positive]
    return np.linspace(
        lower if math.isfinite(lower) else variable.y.min() - _REACH,
        upper if math.isfinite(upper) else variable.y.max() + _REACH,
        _EVEN_KNOTS,
    )


def _single(values: np.ndarray) -> np.ndarray:
    """Knots must stay distinct in float32, where kernels flush the smallest numbers to 0."""
    return np.where(np.abs(values) < 2 * _SINGLE.tiny, 0, values.astype(np.float32)).astype(float)


def trace(function: Callable[[np.ndarray], np.ndarray], variable: Variable) -> Trace | None:
    """The function as a table, or None if no table of a sensible size holds it."""
    knots = first_knots(variable)
    if variable.law.discrete or variable.law.step:
        return Trace(knots, function(knots), None if variable.law.discrete else "even")
    values, exact = np.split(function(np.r_[knots, (knots[1:] + knots[:-1]) / 2]), [len(knots)])
    bent = differs((values[1:] + values[:-1]) / 2, exact)
    if variable.law.long_tailed and not bent[knots[:-1] > 0].any():
        return Trace(knots, values, "geometric")
    if not bent.any():
        return Trace(knots, values, "even")

    # The nearest values that a kernel simulates beside a point mass.
    beside = [
        1 - _SINGLE.epsneg if atom else _SINGLE.tiny * (1 if knots[0] == 0 else -1)
        for atom in variable.law.atoms
    ]
    knots = np.union1d(_single(knots), np.array(beside, float))
    values = function(knots)
    unsettled = np.ones(len(knots) - 1, bool)
    while unsettled.any():
        if len(knots) > _MOST_KNOTS:
            return None
        low = knots[:-1][unsettled]
        high = knots[1:][unsettled]
        middle = _single((low + high) / 2)
        bent = differs(np.interp(middle, knots, values), function(middle))
        bent &= (low < middle) & (middle < high)
        low = low[bent]
        high = high[bent]
        new = _single(np.linspace(low, high, 17)[1:-1])
        new = np.unique(new[(new > low) & (new < high)])
        order = np.argsort(np.r_[knots, new])
        is_new = order >= len(knots)
        values = np.r_[values, function(new) if len(new) else []][order]
        knots = np.r_[knots, new][order]
        unsettled = is_new[1:] | is_new[:-1]

    adjacent = np.diff(knots) <= 4 * np.maximum(np.abs(knots[1:]) * _SINGLE.eps, _SINGLE.tiny)
    margin = np.abs(knots[1:, None] - np.array(variable.law.atoms)).min(axis=1, initial=np.inf)
    steps = adjacent & differs(values[1:], values[:-1]) & (margin > 1e-5)
    return Trace(knots, values, steps=bool(steps.any()))
