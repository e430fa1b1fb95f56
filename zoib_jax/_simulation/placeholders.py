"""Values that a family could take, for designs that are built before any is simulated."""

import numpy as np
from scipy.special import ndtri

from zoib_jax._base.errors import InputError
from zoib_jax._families.base import Family
from zoib_jax._families.categorical.base import DiscreteFamily
from zoib_jax._families.categorical.bernoulli import Bernoulli
from zoib_jax._families.law import in_steps, unit_support


def placeholder(family: Family, count: int) -> np.ndarray:
    if isinstance(family, DiscreteFamily):
        if family.levels is None and not isinstance(family, Bernoulli):
            raise InputError(f"To simulate {family.formula!r}, give its levels=.")
        return np.resize(np.array(family.levels or (0, 1), object), count)
    ranks = (np.arange(count) + 0.5) / count
    lower, upper = family.limits
    if in_steps(family):
        return lower + np.floor(ranks * min(upper - lower + 1, 12 if np.isinf(upper) else np.inf))
    if np.isfinite([lower, upper]).all():
        values = lower + (upper - lower) * ranks
    elif np.isfinite([lower, upper]).any():
        values = lower - np.log(ranks) if np.isfinite(lower) else upper + np.log(ranks)
    else:
        return ndtri(ranks)
    # Some rows lie on each point mass, or a term such as I(m == 0) would be constant.
    for start, (bound, atom) in enumerate(zip(family.limits, unit_support(family), strict=True)):
        if atom in family.atoms:
            values[start::7] = bound
    return values
