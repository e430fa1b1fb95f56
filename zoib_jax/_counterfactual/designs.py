"""Designs under each treatment, as functions of the variables that the kernels will simulate.

Formulaic cannot run inside JAX, so each column is factored. With one mediator in it, that is

    X(row, arm, m) = base(row, arm) + slope(row, arm) · curve(m),

with the curve either m itself or a table, which may jump. With several, every product of their
curves has a slope. The factoring is found numerically and verified against formulaic; a column that
fails is refused by name.
"""

import collections
import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base import limits
from zoib_jax._base.text import listed
from zoib_jax._counterfactual.curves import Curves, unsupported_term, with_values
from zoib_jax._counterfactual.tracing import differs, first_knots
from zoib_jax._formulas.design import Design
from zoib_jax._gformula.mechanisms import Regressors
from zoib_jax._model.specification import Arm
from zoib_jax._model.study import Study

Product = tuple[tuple[int, int], ...]
"""Variables by number, each with the number of one of its curves."""


def with_constants(frame: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    changed = frame.copy(deep=False)
    for column, level in values.items():
        changed[column] = pd.Series(level, index=frame.index, dtype=frame[column].dtype)
    return changed


def _parts(product: Product) -> Iterable[Product]:
    return (x for size in range(len(product) + 1) for x in itertools.combinations(product, size))


class Counterfactual:
    """One design's dependence on the simulated variables."""

    def __init__(self, study: Study, design: Design, only: Collection[str] | None = None) -> None:
        """With `only`, the other variables keep the values that the rows have."""
        self._treatments = list(study.specification.arm(None))
        self._design = design
        self._curves = {
            number: Curves(design, variable, study.model_frame)
            for number, variable in enumerate(study.simulated)
            if variable.column in design.inputs and (only is None or variable.column in only)
        }
        self._columns: dict[Product, list[int]] = collections.defaultdict(list)
        for column, name in enumerate(design.columns):
            product = tuple(
                (v, x.curve_of[column]) for v, x in self._curves.items() if column in x.curve_of
            )
            what = f"mediators in the term {name}"
            limits.enforce(what, len(product), limits.MEDIATORS_IN_A_TERM, "Drop it.")
            if product:
                self._columns[product].append(column)

    def steps(self, variable: int) -> list[str]:
        """The columns that jump where a variable has no point mass."""
        if (curves := self._curves.get(variable)) is None:
            return []
        return [
            self._design.columns[c] for c, k in curves.curve_of.items() if curves.traces[k].steps
        ]

    def _at(self, before: np.ndarray, frame: pd.DataFrame, values: Mapping[int, Any]) -> np.ndarray:
        """The rows' design at unit-scale values; other variables are at their origins."""
        given = {
            curves.variable.column: curves.in_user_units(values.get(v, curves.origin))
            for v, curves in self._curves.items()
        }
        return self._design.changed(before, with_values(frame, given), [*self._treatments, *given])

    def _corners(
        self, arm: pd.DataFrame, base: np.ndarray
    ) -> dict[tuple[Product, Product], np.ndarray]:
        """Each product's columns, with a part of its variables at their peaks and the rest at 0.

        Corners that do not contradict each other share a call of formulaic.
        """
        corners: dict[tuple[Product, Product], np.ndarray] = {
            (product, ()): base[:, columns] for product, columns in self._columns.items()
        }
        calls: list[tuple[dict[int, float], list[tuple[Product, Product]]]] = []
        for product in self._columns:
            for part in filter(None, _parts(product)):
                values = {
                    v: self._curves[v].peak(k) if (v, k) in part else self._curves[v].origin
                    for v, k in product
                }
                call = next((c for c in calls if {**values, **c[0]} == {**c[0], **values}), None)
                if call is None:
                    calls.append(call := ({}, []))
                call[0].update(values)
                call[1].append((product, part))
        for values, shared in calls:
            matrix = self._at(base, arm, values)
            corners.update({corner: matrix[:, self._columns[corner[0]]] for corner in shared})
        return corners

    def regressors(
        self,
        frame: pd.DataFrame,
        treatments: Sequence[Arm],
        held: Mapping[int, np.ndarray] = {},
        factual: np.ndarray | None = None,
    ) -> Regressors:
        """Arrays[arm, row, column] for these rows under the two treatments.

        `held` has the only values that some variables will take, in the user's units. `factual`
        is the design of the rows as they are, if that is at hand.
        """
        factual = self._design.matrix(frame) if factual is None else factual
        arms = [with_constants(frame, arm) for arm in treatments]
        base = np.stack([self._at(factual, arm, {}) for arm in arms])
        corners = [self._corners(arm, matrix) for arm, matrix in zip(arms, base, strict=True)]
        if not all(curves.linear for curves in self._curves.values()):
            for seed, arm in enumerate(arms):
                self._verify_rows(factual, arm, corners[seed], seed)

        used = sorted(set(itertools.chain(*self._columns)))
        curves = {(v, k): self._curves[v].curve(k, held.get(v)) for v, k in used}
        slopes = [base[..., :0]]
        places = []
        for product, columns in self._columns.items():
            for part in _parts(product):
                # A corner's weight is a product of t or 1 - t, with t = intercept + rise · curve.
                # Multiplied out, these give the coefficient of the curves in `part`.
                weights = {}
                for key in product:
                    _, intercept, rise = curves[key]
                    weights[key] = (-rise, rise) if key in part else (1 - intercept, intercept)
                slope = np.stack([_blend(of_arm, product, weights) for of_arm in corners])
                if part:
                    slopes.append(slope)
                    places += [(part, column) for column in columns]
                else:
                    base[..., columns] = slope
        products = list(dict.fromkeys(part for part, _ in places))
        selection = np.zeros((len(products), len(places), base.shape[-1]))
        for k, (part, column) in enumerate(places):
            selection[products.index(part), k, column] = 1
        by_variable = tuple({v: curves[v, k][0] for v, k in part} for part in products)
        return Regressors(base, np.concatenate(slopes, axis=-1), selection, by_variable)

    def _verify_rows(
        self, factual: np.ndarray, arm: pd.DataFrame, corners: Mapping[Any, np.ndarray], seed: int
    ) -> None:
        """Compare with formulaic at scattered values, in every row and in at least 4,096 cases."""
        rows = np.arange(max(len(arm), 4096)) % len(arm)
        rng = np.random.default_rng(seed)
        values = {}
        for number, curves in self._curves.items():
            m = rng.choice(first_knots(curves.variable), len(rows))
            if atoms := curves.variable.law.atoms:
                m = np.where(rng.random(len(m)) < 0.2, rng.choice(atoms, len(m)), m)
            values[number] = m
        exact = self._at(factual[rows], arm.iloc[rows], values)
        corners = {corner: matrix[rows] for corner, matrix in corners.items()}
        for product, columns in self._columns.items():
            t = {(v, k): self._curves[v].along(k, values[v])[:, None] for v, k in product}
            factored = _blend(corners, product, {f: (1 - t[f], t[f]) for f in product})
            if (wrong := differs(factored, exact[:, columns]).any(axis=0)).any():
                names = [repr(self._curves[v].variable.column) for v, _ in product]
                raise unsupported_term(self._design.columns[columns[wrong.argmax()]], listed(names))


def _blend(corners: Mapping[Any, np.ndarray], product: Product, weights: Mapping[Any, Any]) -> Any:
    """The sum over a product's corners, where each curve has a weight at 0 and one at its peak."""
    return sum(
        corners[product, part] * math.prod(weights[key][key in part] for key in product)
        for part in _parts(product)
    )
