"""Name a family that suits a variable's values better than its own."""

import math

import numpy as np

from zoib_jax._base.errors import show
from zoib_jax._families.beta import FEW_VALUES
from zoib_jax._model.event_time import EventTime
from zoib_jax._model.variable import Variable

_PILE = 0.03  # of the rows, on one end
_LARGE_COUNT = 100  # whole numbers with such a mean are more likely a rounded amount


def _options(variable: Variable) -> list[tuple[str, str]]:
    """The families that could hold the values, best first, each with its further arguments."""
    y = variable.recorded
    lower, upper = variable.family.limits
    piled_low, piled_high = (
        np.mean(y == end) >= max(_PILE, 3 / len(y)) for end in (y.min(), y.max())
    )
    lower = y.min() if math.isinf(lower) and piled_low else lower
    if math.isinf(upper) and piled_high and math.isfinite(lower) and not variable.law.step:
        upper = y.max()
    whole = bool((y % 1 == 0).all())
    skewed = np.mean((y - y.mean()) ** 3) > 0.8 * y.std() ** 3
    distinct = len(np.unique(y))
    bounds = f", ({show(lower)}, {show(upper)})"
    found = []
    if distinct == 2:
        found.append(("Bernoulli", ""))
    if math.isfinite(upper - lower):
        if 2 < distinct <= FEW_VALUES:
            found.append(("Ordinal", ""))
        if whole and FEW_VALUES < upper - lower <= 100:
            found.append(("BetaBinomial", f"{bounds}, inflation='both'"))
        if distinct > FEW_VALUES:
            found += [("ZOIB", bounds), ("Tobit", bounds)]
    elif y.min() >= 0 and whole and ((skewed and y.mean() < _LARGE_COUNT) or variable.law.step):
        found += [("NegativeBinomial", ""), ("NegativeBinomial", ", inflation='zero'")]
    elif y.min() >= 0 and skewed:
        zeros = ", inflation='zero'" if y.min() == 0 else ""
        found += [("Gamma", zeros), ("LogNormal", zeros)]
    elif piled_low:
        found.append(("Tobit", f", ({show(lower)}, None)"))
    return found


def other_family(variable: Variable) -> str:
    """Such as "zj.NegativeBinomial('visits')", or nothing if no built-in family is more apt."""
    family = variable.family
    if variable.is_nominal or isinstance(variable, EventTime):
        return ""
    for name, arguments in _options(variable):
        is_inflated = getattr(family, "inflation", "none") != "none"
        if name != type(family).__name__ or ("inflation" in arguments and not is_inflated):
            return f"zj.{name}({variable.column!r}{arguments})"
    return ""
