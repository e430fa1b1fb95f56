"""The answers to a scale's items."""

from typing import NamedTuple

import numpy as np


class Answers(NamedTuple):
    values: np.ndarray  # [row, item], with NaN for no answer. High always means a high score
    pivot: float  # the lowest answer plus the highest; a reversed item is this less its value
