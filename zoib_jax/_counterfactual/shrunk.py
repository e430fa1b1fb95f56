"""A shrunk term under each treatment, as a function of the variables that the kernels simulate.

Its columns are products by construction, so nothing has to be factored.
"""

import itertools
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from zoib_jax._counterfactual.designs import with_constants
from zoib_jax._gformula.curves import Cubics, Curve, Indicator
from zoib_jax._gformula.mechanisms import Regressors
from zoib_jax._model.shrunk.bases import INDICATOR_SIZE, Basis, Index, Levels
from zoib_jax._model.shrunk.design import (
    Part,
    Product,
    ShrunkDesign,
    combined,
    multiplied,
    places_of,
    width_of,
)
from zoib_jax._model.specification import Arm
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_SAME_LEVEL = 1e-4  # on the unit scale; levels and counts are much further apart

_Curves = tuple[tuple[Basis, int], ...]
"""A product of one column of each of some bases."""


def _curve(variable: Variable, basis: Basis, column: int) -> Curve:
    """One column of a simulated variable's basis, as a function of its unit-scale value."""
    assert not isinstance(basis, Index)
    if isinstance(basis, Levels):
        # Of two levels, only the second has a column.
        atom = variable.law.atoms[column - len(basis.levels)]
        return Indicator(*np.array([atom, _SAME_LEVEL, basis.shares[column], basis.size]))
    spline = basis.spline
    if (jump := column - spline.weights.shape[1]) >= 0:
        atom = variable.scale.to_unit(basis.masses[jump])
        tolerance = _SAME_LEVEL if variable.law.step else 0
        return Indicator(*np.array([atom, tolerance, basis.shares[jump], INDICATOR_SIZE]))
    offset, span = variable.scale
    shifted = None
    to_z = np.array([offset - spline.centre, span]) / spline.sd
    if spline.origin is not None:
        shifted = np.array([offset - spline.origin, span])
        to_z = np.array([-spline.centre, 1]) / spline.sd
    knots = spline.knots if column else spline.knots[:0]  # the line needs none
    weights = spline.weights[: 2 + len(knots), column]
    return Cubics(shifted, to_z, np.array(spline.ends), knots, weights)


class ShrunkCounterfactual:
    """It offers what the layout needs of a `Counterfactual`."""

    def __init__(
        self, study: Study, design: ShrunkDesign, only: Collection[str] | None = None
    ) -> None:
        self._variables = study.simulated
        self._columns = [variable.column for variable in self._variables]
        self._simulated = self._columns if only is None else only
        self._shrinkage = design.shrinkage

    def steps(self, variable: int) -> list[str]:
        """It jumps only at point masses."""
        return []

    def _number(self, basis: Basis) -> int:
        return self._columns.index(basis.inputs[0])

    def _is_simulated(self, part: Part) -> bool:
        return part.basis.inputs[0] in self._simulated

    def _by_curves(self) -> dict[_Curves, dict[Product, np.ndarray]]:
        """For each product of curves, the directions[column, :] of what it is multiplied by."""
        products, directions = self._shrinkage.products, self._shrinkage.directions
        by_curves: dict[_Curves, dict[Product, np.ndarray]] = {(): {}}
        for product, place in zip(products, places_of(products), strict=True):
            moving = [k for k, part in enumerate(product) if self._is_simulated(part)]
            rest = tuple(part for part in product if not self._is_simulated(part))
            weights = directions[place].reshape(*(part.width for part in product), -1)
            weights = np.moveaxis(weights, moving, range(len(moving)))
            weights = weights.reshape(-1, width_of(rest), directions.shape[1])
            parts = (product[k] for k in moving)
            columns = ([(x.basis, c) for c in range(x.start, x.stop)] for x in parts)
            for curves, of_curves in zip(itertools.product(*columns), weights, strict=True):
                known = by_curves.setdefault(curves, {})
                known[rest] = known.get(rest, 0) + of_curves
        return by_curves

    def regressors(
        self,
        frame: pd.DataFrame,
        treatments: Sequence[Arm],
        held: Mapping[int, np.ndarray] = {},
        factual: np.ndarray | None = None,
    ) -> Regressors:
        """As `Counterfactual.regressors`. Its curves are exact, so `held` changes nothing."""
        width = self._shrinkage.directions.shape[1]
        by_curves = self._by_curves()
        fixed = by_curves.pop(())
        by_arm = [self._shrinkage.values(with_constants(frame, arm)) for arm in treatments]
        weights = np.vstack([np.zeros((0, width)), *fixed.values()])
        base = np.stack([combined(list(fixed), x, len(frame), weights) for x in by_arm])

        multipliers = list(dict.fromkeys(itertools.chain(*by_curves.values())))
        places = dict(zip(multipliers, places_of(multipliers), strict=True))
        slope = np.stack([multiplied(multipliers, x, slice(0, len(frame))) for x in by_arm])
        # In one order, so that like models share a program.
        ordered = sorted(by_curves, key=lambda curves: [(self._number(b), c) for b, c in curves])
        selection = np.zeros((len(ordered), slope.shape[-1], width))
        for number, curves in enumerate(ordered):
            for multiplier, directions in by_curves[curves].items():
                selection[number, places[multiplier]] = directions
        variables = self._variables
        products = tuple(
            {self._number(b): _curve(variables[self._number(b)], b, c) for b, c in curves}
            for curves in ordered
        )
        return Regressors(base, slope, selection, products)
