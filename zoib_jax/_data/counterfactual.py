"""Designs under each treatment, as functions of a mediator that the kernels will simulate.

Formulaic cannot run inside JAX, so each column is factored into

    X(row, arm, m) = base(row, arm) + slope(row, arm) · curve(m),

with the curve either m itself or a fine table. The factoring is found numerically and verified
against formulaic; a column that fails is refused by name.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base.errors import InputError
from zoib_jax._data.design import Design
from zoib_jax._data.study import Study
from zoib_jax._gformula.world import Regressors

_KNOTS = 16385
_REACH = 8.0  # SDs past the observed values, on a side where the mediator has no bound
_TOLERANCE = 1e-4  # in SDs of the column


def with_constant(frame: pd.DataFrame, column: str, level: Any) -> pd.DataFrame:
    changed = frame.copy(deep=False)
    changed[column] = pd.Series(level, index=frame.index, dtype=frame[column].dtype)
    return changed


class Counterfactual:
    """One design's dependence on the mediator."""

    def __init__(self, study: Study, design: Design) -> None:
        self._study, self._design = study, design
        self._moving = np.flatnonzero(design.columns_using(study.mediator.column))
        self._knots = _knots(study)
        self._origin = float(study.mediator.y[0])
        self._curves = np.zeros((0, len(self._knots)))
        self._curve_of = np.zeros(len(self._moving), int)
        self._linear = design.is_linear_in(study.mediator.column)
        if self._linear:
            self._knots, self._origin = np.array([0.0, 1.0]), 0.0
            self._curves = self._knots[None][: len(self._moving)]
        else:
            self._find_curves()

    def _at(self, frame: pd.DataFrame, m: Any) -> np.ndarray:
        mediator = self._study.mediator
        changed = frame.copy(deep=False)
        changed[mediator.column] = mediator.from_unit(np.broadcast_to(m, len(frame)))
        return self._design.matrix(changed)

    def _find_curves(self) -> None:
        """Trace each column over the knots, in the row where the mediator moves it most."""
        frame, knots = self._study.model_frame, self._knots
        change = (
            self._design.factual[:, self._moving] - self._at(frame, self._origin)[:, self._moving]
        )
        rows = np.abs(change).argmax(axis=0)
        # The origin, then the knots and the points halfway between them.
        halves = knots[:0] if self._study.mediator.law.discrete else (knots[1:] + knots[:-1]) / 2
        points = np.concatenate([[self._origin], knots, halves])
        traces = {
            row: self._at(frame.iloc[np.full(len(points), row)], points)[:, self._moving]
            for row in set(rows)
        }
        curves: list[np.ndarray] = []
        for k, row in enumerate(rows):
            trace = traces[row][1:, k] - traces[row][0, k]
            curve, between = trace[: len(knots)], trace[len(knots) :]
            self._verify(np.interp(halves, knots, curve)[:, None], between[:, None], [k])
            peak = curve[np.abs(curve).argmax()] or 1.0
            same = [np.abs(curve / peak - known).max() < 1e-11 for known in curves]
            self._curve_of[k] = same.index(True) if any(same) else len(curves)
            if not any(same):
                curves.append(curve / peak)
        self._curves = np.array(curves)

    def _verify(self, factored: np.ndarray, exact: np.ndarray, which: Sequence[int]) -> None:
        wrong = (np.abs(factored - exact) > _TOLERANCE * np.maximum(np.abs(exact), 1)).any(axis=0)
        if wrong.any():
            name = self._design.columns[self._moving[which[wrong.argmax()]]]
            raise InputError(
                f"The term {name} cannot be honoured for counterfactual values of "
                f"{self._study.mediator.column!r}. A term must be a smooth function of the "
                "mediator "
                "alone (a power, a logarithm, a spline), which may be multiplied by other "
                "variables."
            )

    def regressors(self, frame: pd.DataFrame, levels: Sequence[Any]) -> Regressors:
        """Arrays[arm, row, column] for these rows under the two treatment levels."""
        arms = [with_constant(frame, self._study.specification.treatment, a) for a in levels]
        base = np.stack([self._at(arm, self._origin) for arm in arms])
        slope = np.zeros((2, len(frame), len(self._moving)))
        selection = np.zeros((len(self._curves), len(self._moving), base.shape[-1]))
        selection[self._curve_of, np.arange(len(self._moving)), self._moving] = 1
        for a, arm in enumerate(arms):
            for number, curve in enumerate(self._curves):
                own, peak = self._curve_of == number, self._knots[curve.argmax()]
                columns = self._moving[own]
                slope[a][:, own] = self._at(arm, peak)[:, columns] - base[a][:, columns]
            if not self._linear:
                self._verify_rows(arm, base[a], slope[a], seed=a)

        line = (self._curves[:, -1] - self._curves[:, 0]) / (self._knots[-1] - self._knots[0])
        if np.allclose(self._curves, line[:, None] * (self._knots - self._origin), 0, 1e-10):
            slope *= line[self._curve_of]
            base[..., self._moving] -= slope * self._origin
            return Regressors(base, slope, selection, None, None)
        return Regressors(base, slope, selection, self._knots, self._curves)

    def _verify_rows(
        self, arm: pd.DataFrame, base: np.ndarray, slope: np.ndarray, seed: int
    ) -> None:
        """Compare with formulaic at scattered knots, in every row and in at least 4,096 cases."""
        rows = np.arange(max(len(arm), 4096)) % len(arm)
        picked = np.random.default_rng(seed).integers(len(self._knots), size=len(rows))
        exact = self._at(arm.iloc[rows], self._knots[picked])[:, self._moving]
        factored = (
            base[:, self._moving][rows] + slope[rows] * self._curves[:, picked][self._curve_of].T
        )
        self._verify(factored, exact, range(len(self._moving)))


def _knots(study: Study) -> np.ndarray:
    law, y = study.mediator.law, study.mediator.y
    if law.discrete:
        return np.array(law.atoms)
    lower, upper = law.support
    return np.linspace(
        lower if math.isfinite(lower) else y.min() - _REACH,
        upper if math.isfinite(upper) else y.max() + _REACH,
        _KNOTS,
    )
