"""Write down the code that gave a result."""

import datetime
from collections.abc import Collection, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from zoib_jax._base.wording import plain

_MOST_VALUES = 20_000


def as_code(value: Any, stand_in: str) -> str:
    """A value as one would type it or, if it is huge or has no such form, a variable's name."""
    if isinstance(value, Distribution):
        named = {name: np.asarray(getattr(value, name, None)) for name in value.arg_constraints}
        if type(value).__module__.startswith("numpyro") and _rebuilds(value, named):
            return call_as_code(f"dist.{type(value).__name__}", (), named)
    if isinstance(value, pd.DataFrame) and value.size <= _MOST_VALUES:
        return f"pd.DataFrame({as_code(value.to_dict('list'), stand_in)})"
    if isinstance(value, Mapping):
        pairs = (f"{_key(k, stand_in)}: {as_code(v, stand_in)}" for k, v in value.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, np.ndarray | jax.Array):
        value = np.asarray(value)[()]  # a scalar, if it has no axis
    if isinstance(value, Collection) and not isinstance(value, str | bytes | pd.DataFrame):
        if getattr(value, "size", len(value)) > _MOST_VALUES:
            return f"your_{stand_in}"
        return f"[{', '.join(as_code(v, stand_in) for v in value)}]"
    if isinstance(value, float) and np.isinf(value):
        return "None"  # an open bound
    return _scalar(value) or f"your_{stand_in}"


def _key(key: Any, stand_in: str) -> str:
    if isinstance(key, tuple):
        return f"({''.join(f'{_key(part, stand_in)}, ' for part in key).rstrip()})"
    return _scalar(key) or f"your_{stand_in}"


def _scalar(value: Any) -> str | None:
    """Code that needs no import but pandas's."""
    if value is pd.NA or value is pd.NaT:
        return "None"
    if isinstance(value, pd.Interval):
        return f"pd.Interval({_scalar(value.left)}, {_scalar(value.right)}, {value.closed!r})"
    if isinstance(value, pd.Period):
        return f"pd.Period({str(value)!r}, {value.freqstr!r})"
    if isinstance(value, datetime.datetime | np.datetime64):
        return f"pd.Timestamp({str(pd.Timestamp(value))!r})"
    if isinstance(value, datetime.date):
        return f"pd.Timestamp({str(value)!r}).date()"
    if isinstance(value, datetime.time):
        return f"pd.Timestamp({str(value)!r}).time()"
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return f"pd.Timedelta({str(pd.Timedelta(value))!r})"
    value = float(value) if isinstance(value, Decimal | Fraction) else plain(value)
    if isinstance(value, float) and not np.isfinite(value):
        return f"float({str(value)!r})"
    return repr(value) if isinstance(value, str | int | float | None) else None


def _rebuilds(distribution: Distribution, named: Mapping[str, Any]) -> bool:
    """Whether its parameters alone make it again. Those of a truncated one do not."""
    try:
        type(distribution)(**named)
    except (TypeError, ValueError, AssertionError):
        return False
    return True


def call_as_code(
    name: str, positional: tuple[Any, ...], named: Mapping[str, Any], known: Mapping[str, str] = {}
) -> str:
    """`known` has the code of some keywords' values."""
    given = [as_code(value, "values") for value in positional]
    keywords = (f"{k}={known.get(k) or as_code(v, k)}" for k, v in named.items())
    return f"{name}({', '.join([*given, *keywords])})"
