"""Warnings about a mediator or an outcome whose values belie its stated bounds."""

import numpy as np

from zoib_jax._base.errors import warn
from zoib_jax._base.wording import show
from zoib_jax._model.variable import Variable

_NEAR = 0.01  # of the scale's length


def check_bounds(variable: Variable) -> None:
    if variable.law.discrete or variable.law.step or variable.event_time:
        return
    y = variable.y[variable.seen]
    for bound, unit_bound in zip(variable.family.limits, variable.law.support, strict=True):
        if np.isfinite(bound):
            _check_squeezed(variable, y, bound, unit_bound)
    if variable.law.support == (0.0, 1.0):
        _check_sliver(variable, y)


def _check_squeezed(variable: Variable, y: np.ndarray, bound: float, unit_bound: float) -> None:
    """Look for a pile just inside a bound that no row reaches."""
    distances, counts = np.unique(np.abs(y - unit_bound), return_counts=True)
    nearest = distances[0]
    count = counts[0]
    by_sample_size = abs(2 * len(y) * nearest - 1) < 0.25  # (y·(n - 1) + ½) / n
    if nearest == 0 or not (nearest <= _NEAR * (1 + 1e-6) or by_sample_size):
        return
    # Rounded shares also tie at their smallest value, but their next values are as near and common.
    apart = distances[1] > 4 * nearest
    piled = count >= 3 and (apart or count >= 3 * counts[1:6].max())
    typed = nearest < 2e-5 and abs((np.log10(nearest) + 0.5) % 1 - 0.5) < 1e-4
    if piled or (typed and apart):
        value = variable.from_unit(y[np.abs(y - unit_bound).argmin()])
        families = "ZOIB, OrderedBeta and Tobit give"
        if variable.law.long_tailed:
            families = "inflation='zero' gives"
        warn(
            f"{variable.column!r} is {show(value)} in {count} rows and never {show(bound)}, as if "
            "values on that bound had been squeezed inward. They then distort the whole fit. Put "
            f"them back at {show(bound)}, where {families} them a point mass."
        )


def _check_sliver(variable: Variable, y: np.ndarray) -> None:
    filled = np.ptp(y)
    values = variable.from_unit(y)
    # Small shares are real. A pile at the far end is a scale's own ceiling or floor.
    piled = np.mean(y == (y.max() if y.mean() < 0.5 else y.min())) >= max(0.02, 3 / len(y))
    if filled < (0.1 if piled else 0.005 if variable.scale.span == 1 else 0.02):
        lower, upper = variable.family.limits
        warn(
            f"{variable.column!r} runs only from {values.min():.4g} to {values.max():.4g}, which "
            f"is {filled:.1%} of its stated bounds ({show(lower)}, {show(upper)}). Are those in "
            "other units, such as percent for a fraction? If so, correct bounds=."
        )
