"""Checks on scalar arguments."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from zoib_jax._base.errors import InputError
from zoib_jax._base.wording import examples, show


def whole_number(name: str, value: Any, least: int, most: int = 2**31 - 1) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(
            f"{name} must be a whole number from {least} to {most:,}, not {show(value)}."
        )
    return int(value)


def seed_number(value: Any) -> int:
    return whole_number("seed", value, 0, 2**63 - 1)


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above 0, not {show(value)}.")
    return float(value)


def one_of(name: str, value: Any, options: Collection[Any]) -> None:
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise InputError(f"{name} must be one of {examples(options, 10)}, not {show(value)}.")


def finite_numbers(name: str, values: Any) -> np.ndarray:
    """One number or several, as a vector without repeats, in the order given."""
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a list of numbers, not {values!r}.") from None
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"{name} must be a number or a flat, non-empty list of numbers.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, not {examples(array[~np.isfinite(array)])}.")
    return np.array(list(dict.fromkeys(array.tolist())))


def probabilities(name: str, values: Any, *, closed: bool = False) -> np.ndarray:
    array = finite_numbers(name, values)
    outside = (array < 0) | (array > 1) if closed else (array <= 0) | (array >= 1)
    if outside.any():
        span = "from 0 to 1" if closed else "strictly between 0 and 1"
        raise InputError(f"{name} must lie {span}, not {examples(array[outside])}.")
    return array
