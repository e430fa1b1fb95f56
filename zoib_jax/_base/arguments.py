"""Checks on scalar arguments."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from zoib_jax._base.calls import argument
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import Piece
from zoib_jax._base.wording import examples, show


def _refusal(name: str | Piece, rule: str) -> InputError:
    """A `name` of one word is an argument's, which the command spells as its flag."""
    is_argument = type(name) is str and name.isidentifier()
    return InputError(argument(str(name)) if is_argument else name, f" must {rule}.")


def whole_number(name: str | Piece, value: Any, least: int, most: int = 2**31 - 1) -> int:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or not least <= int(value) <= most:
        raise _refusal(name, f"be a whole number from {least} to {most:,}, not {show(value)}")
    return int(value)


def seed_number(value: Any) -> int:
    return whole_number("seed", value, 0, 2**63 - 1)


def positive_number(name: str | Piece, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise _refusal(name, f"be a finite number above 0, not {show(value)}")
    return float(value)


def one_of(name: str | Piece, value: Any, options: Collection[Any]) -> None:
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise _refusal(name, f"be one of {examples(options, 10)}, not {show(value)}")


def finite_numbers(name: str | Piece, values: Any) -> np.ndarray:
    """One number or several, as a vector without repeats, in the order given."""
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise _refusal(name, f"be a number or a list of numbers, not {values!r}") from None
    if array.ndim != 1 or array.size == 0:
        raise _refusal(name, "be a number or a flat, non-empty list of numbers")
    if not np.isfinite(array).all():
        raise _refusal(name, f"be finite, not {examples(array[~np.isfinite(array)])}")
    return np.array(list(dict.fromkeys(array.tolist())))


def probabilities(name: str | Piece, values: Any, *, closed: bool = False) -> np.ndarray:
    array = finite_numbers(name, values)
    outside = (array < 0) | (array > 1) if closed else (array <= 0) | (array >= 1)
    if outside.any():
        span = "from 0 to 1" if closed else "strictly between 0 and 1"
        raise _refusal(name, f"lie {span}, not {examples(array[outside])}")
    return array
