"""Find codes for a missing value, such as -99, among the levels of a column."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base.wording import show
from zoib_jax._data.labels import Codes, is_non_answer
from zoib_jax._data.meanings import label_of

_CODE = re.compile(r"-?(9+[6-9]|8{2,}|7{2,}|66|9)|-[1-9]")
_UNMISTAKABLE = re.compile(r"-(9*[7-9]|8{2,}|7{2,})|9{2,}")


def is_usual_code(number: float) -> bool:
    """Whether surveys often use this number for a missing value."""
    return bool(_CODE.fullmatch(show(number)))


def missing_codes(levels: Sequence[Any], codes: Codes) -> list[Any]:
    """The levels that are usual codes, and do not continue the series of the others.

    A level with a value label is what its label says.
    """
    numbers = pd.to_numeric(pd.Series([codes.get(x, x) for x in levels], dtype=object), "coerce")
    values = numbers.to_numpy(float)
    known = np.sort(values[np.isfinite(values)])
    stray = [*_above(known), *_below(known)]
    return [
        level
        for level, value in zip(levels, values, strict=True)
        if value in stray and not _is_an_answer(level, codes)
    ]


def _is_an_answer(level: Any, codes: Codes) -> bool:
    text = label_of(level, codes)
    return text in codes and not is_non_answer(text)


def _above(values: np.ndarray) -> np.ndarray:
    for cut in range(len(values)):
        rest, apart = values[:cut], values[cut:]
        is_tail_of_nine = 9 in apart and set(apart) <= {7, 8, 9}
        if apart[0] < 0 or not (is_tail_of_nine or all(map(is_usual_code, apart))):
            continue
        if len(rest) < 2:
            if all(_UNMISTAKABLE.fullmatch(show(x)) for x in apart):
                return apart
            continue
        widest = np.diff(rest).max()
        # Small numbers are honest in a series such as 1, 3, 9, and large ones in 50, 75, 99.
        if apart[0] - rest[-1] >= 3 * widest and (apart[0] > 9 or widest == 1):
            return apart
    return values[:0]


def _below(values: np.ndarray) -> np.ndarray:
    if len(values) > 1 and np.array_equal(values, -values[::-1]):  # a scale around 0
        return values[:0]
    for cut in range(len(values), 0, -1):
        apart, rest = values[:cut], values[cut:]
        if apart[-1] >= 0 or not all(map(is_usual_code, apart)):
            continue
        is_unmistakable = all(_UNMISTAKABLE.fullmatch(show(x)) for x in apart)
        if len(rest) < 2:
            if is_unmistakable and (rest >= 0).all():
                return apart
            continue
        step = np.diff(rest).min()
        if rest[0] - apart[-1] > (3 * step if rest[0] < 0 else step):
            return apart
    return values[:0]
