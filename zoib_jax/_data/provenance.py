"""Where the rows of an analysis came from."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from zoib_jax._data.labels import Codes


class Provenance(NamedTuple):
    """Multiply imputed data sets are stacked, one after another."""

    sizes: tuple[int, ...]  # rows used of each data set
    given: int  # rows handed in, over all data sets
    positions: np.ndarray  # of each row used, within its data set
    missing: dict[str, int]  # missing values by column
    codes: Mapping[str, Codes] = {}  # the file's value labels, by column
    labels: Mapping[str, str] = {}  # the file's descriptions of the columns
    rules: int = 3  # the saved format by whose rules the designs are built
