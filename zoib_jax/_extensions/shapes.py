"""The curves and jumps that a numeric predictor could have, as terms and as columns."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from zoib_jax._base.text import Equals, Name, Text
from zoib_jax._base.wording import show
from zoib_jax._counterfactual.features import FEWEST_ON_A_MASS
from zoib_jax._extensions.extension import Kind
from zoib_jax._formulas.curve import curve
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.variable import Variable

FEW_VALUES = 5  # up to here, a knot at each value frees them all
_PILE = 0.1  # of the rows, at one end of a covariate
# The quantiles of the knots, by Harrell's rule for up to five, and the rows that each set needs.
_KNOTS = {(0.05, 0.275, 0.5, 0.725, 0.95): 50, tuple(np.linspace(0.02, 0.98, 9)): 400}


class Shape(NamedTuple):
    kind: Kind
    term: str
    description: str
    values: np.ndarray  # [row, column], uncorrelated with each other and with the straight line
    flexibility: int  # as in `Extension`


def _rounded(values: np.ndarray, distinct: np.ndarray) -> np.ndarray:
    """With just the digits that tell most values apart, so that a formula stays readable."""
    width = np.ptp(np.quantile(distinct, [0.25, 0.75]))
    return np.round(values, 1 - math.floor(math.log10(width))) + 0.0


def _spline(name: str, x: np.ndarray, knots: np.ndarray) -> tuple[str, np.ndarray]:
    typed = [float(show(knot)) for knot in knots]
    return f"curve({name}, [{', '.join(map(show, typed))}])", curve(x, typed)


def knots_at(x: np.ndarray, distinct: np.ndarray, quantiles: tuple[float, ...]) -> np.ndarray:
    """Where a pile of equal values would take several knots, it counts as one row."""
    knots = np.quantile(x, quantiles)
    if len(np.unique(knots)) < len(knots):
        values, counts = np.unique(x, return_counts=True)
        knots = np.quantile(np.repeat(values, np.minimum(counts, np.sort(counts)[-2])), quantiles)
    return np.unique(_rounded(knots, distinct))


def _smooth(name: str, x: np.ndarray, straight_tails: bool) -> Iterator[tuple[str, np.ndarray]]:
    """From stiff to flexible."""
    distinct = np.unique(x)
    if len(distinct) > 3 and not straight_tails:
        centre = 0.0 if abs(x.mean()) < 2 * x.std() else float(_rounded(x.mean(), distinct))
        base = f"({name} {'-' if centre > 0 else '+'} {show(abs(centre))})" if centre else name
        yield f"I({base}**2)", (x[:, None] - centre) ** 2
    if len(distinct) <= FEW_VALUES:
        if len(set(map(show, distinct))) == len(distinct):
            yield _spline(name, x, distinct)
        return
    sets = [quantiles for quantiles, rows in _KNOTS.items() if len(x) >= rows]
    if straight_tails:
        sets.insert(0, (0.1, 0.5, 0.9))  # in place of the square
    most = 2
    for quantiles in sets:
        if most < len(knots := knots_at(x, distinct, quantiles)) < len(distinct):
            most = len(knots)
            yield _spline(name, x, knots)


def _logarithm(name: str, x: np.ndarray, lowest: float) -> Iterator[tuple[str, np.ndarray]]:
    if len(np.unique(x)) <= FEW_VALUES:
        return
    if lowest > 0 and x.max() > 5 * x.min():
        yield f"np.log({name})", np.log(x)[:, None]
    elif lowest >= 0 and x.max() + 1 > 5 * (x.min() + 1):
        yield f"np.log1p({name})", np.log1p(x)[:, None]


def masses_of(x: np.ndarray, variable: Variable | None) -> list[float]:
    """The values that may differ from their neighbours: a family's point masses, or piled ends."""
    if variable is None:
        ends = (x.min(), x.max()) if len(np.unique(x)) > FEW_VALUES else ()
        values = [end for end in ends if np.mean(x == end) >= _PILE and float(show(end)) == end]
    else:
        values = [] if variable.law.discrete else list(variable.named_atoms.values())
    return [v for v in values if FEWEST_ON_A_MASS <= np.sum(x == v) <= len(x) - FEWEST_ON_A_MASS]


def shapes(
    column: str, x: np.ndarray, variable: Variable | None, *, straight_tails: bool
) -> list[Shape]:
    """The shapes of a column with values x[row]. `variable` is its model, if it is simulated.

    With `straight_tails` there is no square, which would explode where simulated values stray.
    """
    name = quoted(column)
    line = np.column_stack([np.ones(len(x)), (x - x.mean()) / x.std()]) / np.sqrt(len(x))

    def shape(
        kind: Kind, term: str, description: str, values: np.ndarray, flexibility: int = 0
    ) -> Shape:
        values = values - line @ (line.T @ values)
        sizes, directions = np.linalg.eigh(values.T @ values)
        kept = sizes > 1e-12 * sizes[-1]
        values = values @ (directions[:, kept] / np.sqrt(sizes[kept]))
        # All shapes are in memory at once, so they are kept in single precision.
        return Shape(kind, term, description, values.astype(np.float32), flexibility)

    never_zero = variable is not None and variable.law.long_tailed and not variable.law.atoms
    lowest = x.min() if variable is None or never_zero else variable.family.limits[0]
    result = []
    for mass in masses_of(x, variable):
        words = Text("jump at ", Equals(column, float(mass)))
        term = f"I({name} == {show(mass)})"
        result.append(shape(Kind.JUMP, term, words, 1.0 * (x[:, None] == mass)))
    words = Text("curve in ", Name(column))
    for term, values in _logarithm(name, x, lowest):
        result.append(shape(Kind.LOGARITHM, term, Text("logarithmic ", words), values))
    for flexibility, (term, values) in enumerate(_smooth(name, x, straight_tails), 1):
        result.append(shape(Kind.SMOOTH, term, words, values, flexibility))
    return result
