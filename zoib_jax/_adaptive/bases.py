"""Fit the basis of a column: where its knots lie, and what makes its curves orthonormal."""

import dataclasses
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy import linalg

from zoib_jax._base.wording import plain
from zoib_jax._data.columns import is_categorical, observed_levels
from zoib_jax._extensions.shapes import FEW_VALUES, knots_at, masses_of
from zoib_jax._model.shrunk.bases import Index, Levels, Quantity, Spline
from zoib_jax._model.study import Study

# The quantiles of the knots, by Harrell's rule, and the rows that each set needs.
_KNOTS = {
    (0.1, 0.5, 0.9): 0,
    (0.05, 0.275, 0.5, 0.725, 0.95): 50,
    tuple(np.linspace(0.025, 0.975, 7)): 800,
}
_CLOSEST_KNOTS = 0.05  # SDs; float32 could not follow a curve between closer ones
_GRID = 200


def basis_of(
    study: Study, column: str, origin: float | None = None, straight: Collection[str] = ()
) -> Quantity | Levels:
    """With an `origin`, a quantity is taken as the logarithm of its distance from that."""
    variable = next((v for v in study.simulated if v.column == column), None)
    values = study.model_frame[column]
    seen = values[study.frame[column].notna().to_numpy()]
    is_coded = values.nunique() > 2 and any(column in design.factors for design in study.designs)
    if is_categorical(values) or (is_coded and variable is None):
        return _levels(column, seen, every=variable is not None)
    x = seen.to_numpy(float)
    if column in study.noisy:  # a true score has no piles, and noise hides its finer bends
        basis = Quantity(column, _spline(x, origin, sets_of_knots=2))
        return _as_line(basis) if column in straight else basis
    masses = masses_of(x, variable) if x.min() < np.median(np.unique(x)) < x.max() else []
    shares = [float(np.mean(x == mass)) for mass in masses]
    return Quantity(column, _spline(x, origin), masses, shares)


def _levels(column: str, values: pd.Series, *, every: bool) -> Levels:
    """A simulated variable needs `every` level, even one that no row has."""
    levels = list(map(plain, values.cat.categories)) if every else observed_levels(values)
    levels = levels[1:] if len(levels) == 2 else levels
    return Levels(column, levels, [float(np.mean(values == level)) for level in levels])


def index_of(
    column: str, bases: Sequence[Quantity | Levels], slopes: np.ndarray, values: np.ndarray
) -> Index:
    """The sum of these bases' lines that predicts a column, and has these values[row]."""
    return Index(column, [_as_line(basis) for basis in bases], slopes, _spline(values, None))


def _as_line(basis: Quantity | Levels) -> Quantity | Levels:
    if isinstance(basis, Levels):
        return basis
    spline = basis.spline
    line = dataclasses.replace(spline, knots=spline.knots[:0], weights=spline.weights[:2, :1])
    return Quantity(basis.column, line)


def _spline(x: np.ndarray, origin: float | None, sets_of_knots: int = len(_KNOTS)) -> Spline:
    scaled = x if origin is None else np.log(x - origin)
    low, high = np.quantile(scaled, [0.05, 0.95])
    if high > low:  # a few far values would make up all of a product
        scaled = scaled.clip(2 * low - high, 2 * high - low)
    is_binary = len(np.unique(scaled)) == 2
    centre, sd = scaled.mean(), (np.ptp(scaled) / 2 if is_binary else scaled.std()) or 1.0
    z = (scaled - centre) / sd
    knots = _knots(z, sets_of_knots)
    line = np.eye(2 + len(knots))[:, 1:2]
    spline = Spline(origin, float(centre), float(sd), (z.min(), z.max()), knots, line)
    if not len(knots):
        return spline
    return dataclasses.replace(spline, weights=np.hstack([line, _curves(spline.powers(x), knots)]))


def _knots(z: np.ndarray, sets: int) -> np.ndarray:
    """Three or more, or else none."""
    knots = distinct = np.unique(z)
    if len(distinct) > FEW_VALUES:
        quantiles = [quantiles for quantiles, rows in _KNOTS.items() if len(z) >= rows][:sets][-1]
        knots = knots_at(z, distinct, quantiles)
    knots = knots[np.diff(knots, prepend=-np.inf) > _CLOSEST_KNOTS]
    return knots if len(knots) >= 3 else knots[:0]


def _curves(powers: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The weights[power, curve] of natural splines that are orthogonal to each other and the line.

    They go from stiff to flexible, with the sizes 1, ½, ⅓ and so on.
    """
    # A natural spline is straight beyond its last knot, where the squares and cubes must cancel.
    natural = linalg.null_space(np.stack([np.ones(len(knots)), knots]))
    values = powers[:, 2:] @ natural
    weights = np.vstack([-np.linalg.lstsq(powers[:, :2], values)[0], natural])
    values = powers @ weights
    sizes, directions = linalg.eigh(values.T @ values / len(values))
    kept = sizes > 1e-10
    weights = weights @ (directions[:, kept] / np.sqrt(sizes[kept]))
    grid = np.linspace(knots[0], knots[-1], _GRID)
    curvatures = np.maximum(grid[:, None] - knots, 0) @ weights[2:]
    by_roughness = np.linalg.eigh(curvatures.T @ curvatures)[1]
    return weights @ by_roughness / np.arange(1, len(by_roughness) + 1)
