"""The few sizes that arrays are padded to, so that a slightly different model compiles nothing.

They depend on the size alone, and never on what ran before, since padding can change the rounding.
"""

import itertools
import math
from collections.abc import Iterable

VECTOR = 16  # float32 values in the widest register
_CHEAP_ENTRIES = 10_240  # of a design


def padded_rows(count: int) -> int:
    """Six sizes to a doubling, in whole vectors: on average 6% is padding."""
    sizes = (VECTOR * round(2 ** (step / 6)) for step in itertools.count())
    return next(size for size in sizes if size >= count)


def padded_columns(count: int, rows: float = math.inf) -> int:
    """With few rows, wide steps cost less time than the programs that they save."""
    step = next((step for step in (32, 16) if step * rows <= _CHEAP_ENTRIES), 4)
    return count if count <= 2 else -(-count // step) * step


def shared_width(width: int, others: Iterable[int], rows: int) -> int:
    """A design's padded width. Designs of nearly equal width get the same one."""
    near = (other for other in (width, *others) if abs(other - width) <= 2)
    return padded_columns(max(near), rows)
