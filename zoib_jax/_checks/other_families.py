"""Name a family that suits a variable's values better than its own."""

import math
from typing import Any

import numpy as np

from zoib_jax._base.calls import Change
from zoib_jax._families.bounded.beta import FEW_VALUES
from zoib_jax._model.remedies import with_family
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_PILE = 0.03  # of the rows, on one end
_LARGE_COUNT = 100  # whole numbers with such a mean are more likely a rounded amount


def _options(variable: Variable) -> list[tuple[str, dict[str, Any]]]:
    """The families that could hold the values, best first, each with its further arguments."""
    y = variable.observation.recorded[variable.seen]
    lower, upper = variable.family.limits
    pile = max(_PILE, 3 / len(y))
    piled_low, piled_high = (np.mean(y == end) >= pile for end in (y.min(), y.max()))
    lower = y.min() if math.isinf(lower) and piled_low else lower
    if math.isinf(upper) and piled_high and math.isfinite(lower) and not variable.law.step:
        upper = y.max()
    whole = bool((y % 1 == 0).all())
    skewed = np.mean((y - y.mean()) ** 3) > 0.8 * y.std() ** 3
    distinct = len(np.unique(y))
    bounds = {"bounds": (float(lower), float(upper))}
    options: list[tuple[str, dict[str, Any]]] = []
    if distinct == 2:
        options.append(("Bernoulli", {}))
    if math.isfinite(upper - lower):
        if 2 < distinct <= FEW_VALUES:
            options.append(("Ordinal", {}))
        if whole and FEW_VALUES < upper - lower <= 100:
            options.append(("BetaBinomial", bounds | {"inflation": "both"}))
        if distinct > FEW_VALUES:
            options += [("ZOIB", bounds), ("Tobit", bounds)]
    elif y.min() >= 0 and whole and ((skewed and y.mean() < _LARGE_COUNT) or variable.law.step):
        options += [("NegativeBinomial", {}), ("NegativeBinomial", {"inflation": "zero"})]
    elif y.min() >= 0 and skewed:
        zeros = {"inflation": "zero" if y.min() == 0 else "none"}
        options += [("Gamma", zeros), ("LogNormal", zeros)]
    elif piled_low:
        options.append(("Tobit", {"bounds": (float(lower), None)}))
    return options


def other_family(study: Study, variable: Variable) -> Change | None:
    """None if no built-in family is more apt."""
    family = variable.family
    if variable.is_nominal or variable.event_time:
        return None
    is_inflated = getattr(family, "inflation", "none") != "none"
    for name, settings in _options(variable):
        inflates = settings.get("inflation", "none") != "none"
        if name != type(family).__name__ or (inflates and not is_inflated):
            return with_family(study, variable, name, **settings)
    return None
