"""Write down the code that gave a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from zoib_jax._base.errors import plain

_MOST_VALUES = 20_000


def as_code(value: Any, stand_in: str) -> str:
    """A value as one would type it or, if it is huge or has no such form, a variable's name."""
    if isinstance(value, Distribution):
        named = {name: np.asarray(getattr(value, name, None)) for name in value.arg_constraints}
        if type(value).__module__.startswith("numpyro") and _rebuilds(value, named):
            return call_as_code(f"dist.{type(value).__name__}", (), named)
    if isinstance(value, pd.DataFrame) and value.size <= _MOST_VALUES:
        return f"pd.DataFrame({as_code(value.to_dict('list'), stand_in)})"
    if hasattr(value, "tolist") and np.size(value) <= _MOST_VALUES:
        value = value.tolist()
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{k!r}: {as_code(v, stand_in)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple | range | set) and len(value) <= _MOST_VALUES:
        return f"[{', '.join(as_code(v, stand_in) for v in value)}]"
    if isinstance(value, float) and np.isinf(value):
        return "None"  # an open bound
    value = plain(value)
    return repr(value) if isinstance(value, str | int | float | None) else f"your_{stand_in}"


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
