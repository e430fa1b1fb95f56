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
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base import limits
from zoib_jax._base.text import listed
from zoib_jax._counterfactual.curves import Curves, refusal, with_values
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
    return (
        part for size in range(len(product) + 1) for part in itertools.combinations(product, size)
    )


class Counterfactual:
    """One design's dependence on the simulated variables."""

    def __init__(self, study: Study, design: Design) -> None:
        self._treatments = list(study.specification.arm(None))
        self._design = design
        self._shapes = {
            number: Curves(design, variable, study.model_frame)
            for number, variable in enumerate(study.intermediates)
            if variable.column in design.inputs
        }
        self._columns: dict[Product, list[int]] = collections.defaultdict(list)
        for column, name in enumerate(design.columns):
            own = tuple(
                (v, s.curve_of[column]) for v, s in self._shapes.items() if column in s.curve_of
            )
            limits.enforce(
                f"mediators in the term {name}", len(own), limits.MEDIATORS_IN_A_TERM, "Drop it."
            )
            if own:
                self._columns[own].append(column)

    def steps(self, variable: int) -> list[str]:
        """The columns that jump where a variable has no point mass."""
        shapes = self._shapes.get(variable)
        if shapes is None:
            return []
        return [
            self._design.columns[c] for c, k in shapes.curve_of.items() if shapes.traces[k].steps
        ]

    def _at(self, before: np.ndarray, frame: pd.DataFrame, values: Mapping[int, Any]) -> np.ndarray:
        """The rows' design at unit-scale values; other variables are at their origins."""
        given = {
            s.variable.column: s.in_user_units(values.get(v, s.origin))
            for v, s in self._shapes.items()
        }
        return self._design.changed(before, with_values(frame, given), [*self._treatments, *given])

    def _corners(
        self, arm: pd.DataFrame, base: np.ndarray
    ) -> dict[tuple[Product, Product], np.ndarray]:
        """Each product's columns, with a part of its variables at their peaks and the rest at 0.

        Corners that do not contradict each other share a call of formulaic.
        """
        found: dict[tuple[Product, Product], np.ndarray] = {
            (product, ()): base[:, columns] for product, columns in self._columns.items()
        }
        calls: list[tuple[dict[int, float], list[tuple[Product, Product]]]] = []
        for product in self._columns:
            for part in filter(None, _parts(product)):
                values = {
                    v: self._shapes[v].peak(k) if (v, k) in part else self._shapes[v].origin
                    for v, k in product
                }
                call = next((c for c in calls if {**values, **c[0]} == {**c[0], **values}), None)
                if call is None:
                    calls.append(call := ({}, []))
                call[0].update(values)
                call[1].append((product, part))
        for values, corners in calls:
            matrix = self._at(base, arm, values)
            found.update({corner: matrix[:, self._columns[corner[0]]] for corner in corners})
        return found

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
        corners = [self._corners(arm, own) for arm, own in zip(arms, base, strict=True)]
        if not all(shapes.linear for shapes in self._shapes.values()):
            for seed, arm in enumerate(arms):
                self._verify_rows(factual, arm, corners[seed], seed)

        factors = sorted({factor for product in self._columns for factor in product})
        curves = {(v, k): self._shapes[v].curve(k, held.get(v)) for v, k in factors}
        slopes = [base[..., :0]]
        places = []
        for product, columns in self._columns.items():
            for part in _parts(product):
                # A corner's weight is Π t or 1 - t, with t = offset + factor · curve. This is its
                # coefficient of the curves in `part`.
                weights = {
                    f: (-curves[f][2], curves[f][2])
                    if f in part
                    else (1 - curves[f][1], curves[f][1])
                    for f in product
                }
                slope = np.stack([_blend(own, product, weights) for own in corners])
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
        for number, shapes in self._shapes.items():
            m = rng.choice(first_knots(shapes.variable), len(rows))
            atoms = shapes.variable.law.atoms
            values[number] = (
                np.where(rng.random(len(m)) < 0.2, rng.choice(atoms, len(m)), m) if atoms else m
            )
        exact = self._at(factual[rows], arm.iloc[rows], values)
        corners = {corner: matrix[rows] for corner, matrix in corners.items()}
        for product, columns in self._columns.items():
            t = {(v, k): self._shapes[v].along(k, values[v])[:, None] for v, k in product}
            factored = _blend(corners, product, {f: (1 - t[f], t[f]) for f in product})
            if (wrong := differs(factored, exact[:, columns]).any(axis=0)).any():
                names = [repr(self._shapes[v].variable.column) for v, _ in product]
                raise refusal(self._design.columns[columns[wrong.argmax()]], listed(names))


def _blend(corners: Mapping[Any, np.ndarray], product: Product, weights: Mapping[Any, Any]) -> Any:
    """The sum over a product's corners, where each factor has a weight at 0 and one at its peak."""
    return sum(
        corners[product, part] * math.prod(weights[factor][factor in part] for factor in product)
        for part in _parts(product)
    )
