"""The design of a shrunk term: many curves and products, reduced to a few directions."""

import functools
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._model.shrunk.bases import Basis

_CHUNK_ROWS = 4096  # all products of all rows would fill the memory


class Part(NamedTuple):
    """Some adjacent columns of a basis, such as its curves."""

    basis: Basis
    start: int
    stop: int

    @property
    def width(self) -> int:
        return self.stop - self.start


Product = tuple[Part, ...]
"""It has a column for each way to take one column of each part. The last part varies fastest."""

Values = Mapping[Basis, np.ndarray]
"""Each basis's values[row, column]."""


def width_of(product: Product) -> int:
    return math.prod(part.width for part in product)


def places_of(products: Iterable[Product]) -> list[slice]:
    """Each product's columns, when they are laid side by side."""
    ends = itertools.accumulate(map(width_of, products), initial=0)
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def bases_of(products: Iterable[Product]) -> list[Basis]:
    return list(dict.fromkeys(part.basis for product in products for part in product))


def multiplied(products: Sequence[Product], values: Values, rows: slice) -> np.ndarray:
    """The products' values[row, column]. A product of no parts is 1."""
    places = places_of(products)
    matrix = np.ones((places[-1].stop if places else 0, rows.stop - rows.start))
    for product, place in zip(products, places, strict=True):
        columns = matrix[place].reshape(*(part.width for part in product), matrix.shape[1])
        for axis, part in enumerate(product):
            factor = values[part.basis][rows, part.start : part.stop].T
            columns *= factor.reshape(part.width, *[1] * (len(product) - axis - 1), -1)
    return matrix.T


def in_chunks(
    products: Sequence[Product], values: Values, count: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """Some of the `count` rows at a time, with the products' values there."""
    for start in range(0, count, _CHUNK_ROWS):
        rows = slice(start, min(start + _CHUNK_ROWS, count))
        yield rows, multiplied(products, values, rows)


def combined(
    products: Sequence[Product], values: Values, count: int, weights: np.ndarray
) -> np.ndarray:
    """The products' values[row, column], times weights[column, :]."""
    result = np.zeros((count, weights.shape[1]))
    for rows, matrix in in_chunks(products, values, count):
        result[rows] = matrix @ weights
    return result


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The coefficients of the products are `directions` times standard normal ones."""

    products: Sequence[Product]
    directions: np.ndarray  # [product's column, direction]; the learned scales are in it
    # [product's column, :]: the few combinations that matter most, for estimators with no prior.
    summaries: np.ndarray

    @functools.cached_property
    def bases(self) -> list[Basis]:
        return bases_of(self.products)

    def values(self, columns: Mapping[str, Any]) -> Values:
        return {basis: basis.values(columns) for basis in self.bases}


class ShrunkDesign:
    """A `Shrinkage` in the fitted rows. It offers what a regression needs of a `Design`."""

    def __init__(self, shrinkage: Shrinkage, frame: pd.DataFrame) -> None:
        self.shrinkage = shrinkage
        self.inputs = list(dict.fromkeys(x for basis in shrinkage.bases for x in basis.inputs))
        self.width = shrinkage.directions.shape[1]
        self.factual = self.matrix(frame)

    def of_rows(self, rows: slice) -> "ShrunkDesign":
        design = object.__new__(ShrunkDesign)
        vars(design).update(vars(self), factual=self.factual[rows])
        return design

    def at(self, frame: pd.DataFrame) -> "ShrunkDesign":
        return ShrunkDesign(self.shrinkage, frame)

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        shrinkage = self.shrinkage
        values = shrinkage.values(frame)
        return combined(shrinkage.products, values, len(frame), shrinkage.directions)

    def summaries(self, frame: pd.DataFrame, later: Collection[str]) -> list[np.ndarray]:
        """The summaries[row, :] of the products without a `later` column, and of the rest."""
        products, weights = self.shrinkage.products, self.shrinkage.summaries
        uses = [any(part.basis.inputs[0] in later for part in product) for product in products]
        moves = np.repeat(uses, list(map(width_of, products)))[:, None]
        sides = [weights * ~moves, weights * moves]
        values = self.shrinkage.values(frame)
        return [combined(products, values, len(frame), x[:, x.any(axis=0)]) for x in sides]
