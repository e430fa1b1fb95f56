"""Warnings about a mediator or an outcome whose values belie its stated bounds."""

import numpy as np

from zoib_jax._base.calls import keyword, setting
from zoib_jax._base.errors import warn
from zoib_jax._base.text import Quoted, Text, sentence
from zoib_jax._base.wording import examples, show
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
        _check_narrow_range(variable, y)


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
        finding = sentence(
            "{name} is {value} in {count} rows and never {bound}, as if values on that bound had "
            "been squeezed inward. They then distort the whole fit.",
            name=Quoted(variable.column),
            value=show(variable.from_unit(y[np.abs(y - unit_bound).argmin()])),
            count=count,
            bound=show(bound),
        )
        how = Text("ZOIB, OrderedBeta and Tobit give")
        if variable.law.long_tailed:
            how = Text(setting(inflation="zero"), " gives")
        remedy = Text(f"Put them back at {show(bound)}, where ", how, " them a point mass.")
        warn("squeezed_bound", finding, remedy)


def _check_narrow_range(variable: Variable, y: np.ndarray) -> None:
    filled = np.ptp(y)
    values = variable.from_unit(y)
    # Small shares are real. A pile at the far end is a scale's own ceiling or floor.
    piled = np.mean(y == (y.max() if y.mean() < 0.5 else y.min())) >= max(0.02, 3 / len(y))
    least = 0.005 if variable.scale.span == 1 else 0.02
    if filled < (0.1 if piled else least):
        finding = sentence(
            "{name} runs only from {span}, which is {filled:.1%} of its stated bounds ({bounds}).",
            name=Quoted(variable.column),
            span=f"{values.min():.4g} to {values.max():.4g}",
            filled=filled,
            bounds=examples(variable.family.limits),
        )
        question = "Are those in other units, such as percent for a fraction? If so, correct "
        warn("bounds_too_wide", finding, Text(question, keyword("bounds"), "."))
