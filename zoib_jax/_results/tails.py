"""The p-values that agree with the equal-tailed intervals of some draws."""

from collections.abc import Callable

import numpy as np

_HALVINGS = 44  # of the range of tails, after which a p-value has 13 decimals


def two_sided_tails(
    values: np.ndarray, stretched: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """For values[draw, quantity], one minus the highest level whose interval excludes 0.

    Quantiles are interpolated as by `np.quantile`, so draws at exactly 0 count for both sides.
    `stretched(quantiles[side, quantity], tails[quantity])` gives the interval's ends. A quantity
    that does not vary has no p-value.
    """
    ordered = np.sort(values, axis=0)
    last, columns = len(ordered) - 1, np.arange(ordered.shape[1])
    including, excluding = np.zeros(len(columns)), np.full(len(columns), 0.5)
    for _ in range(_HALVINGS):
        tails = (including + excluding) / 2
        places = last * np.array([tails, 1 - tails])
        before = places.astype(int)
        low, high = ordered[before, columns], ordered[np.minimum(before + 1, last), columns]
        lower, upper = stretched(low + (places - before) * (high - low), tails)
        excludes = (lower > 0) | (upper < 0)
        including = np.where(excludes, including, tails)
        excluding = np.where(excludes, tails, excluding)
    p_values = np.where(including > 0, 2 * excluding, 0.0)
    return np.where(ordered[-1] > ordered[0], p_values, np.nan)
