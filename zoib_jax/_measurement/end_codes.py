"""Find a code such as 0, 6 or 8 for "don't know" at an end of items that run from 1 to 5."""

import numpy as np
import pandas as pd

from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Text, listed, sentence
from zoib_jax._families.scale import Scale

_MOST_LEVELS = 13
_APART = 3  # steps between the highest answer and the next, which no item has used
_CLEARLY_INSIDE = 3.0  # standard errors


def check_ends(scale: Scale, values: np.ndarray) -> None:
    """`values`[row, item] are the answers, before any reversal."""
    levels = np.unique(values[~np.isnan(values)])
    if not 3 < len(levels) <= _MOST_LEVELS:
        return
    steps = np.diff(levels)
    if (steps[:-1] == 1).all() and steps[-1] >= _APART:
        finding = _holding(scale, values, levels[-1])
        reason = f", though no other answer is above {levels[-2]:g}, as with a code for missing."
        raise InputError(finding, reason, " Set it to missing.")
    for end, inner in ((levels[0], levels[1]), (levels[-1], levels[-2])):
        if _distance_beyond(values, end, inner) < -_CLEARLY_INSIDE:
            reason = (
                f", but those rows' other answers are less extreme than beside a {inner:g}. That "
                'is how a code for "don\'t know" looks.'
            )
            finding = Text(_holding(scale, values, end), reason)
            warn("missing_code_as_answer", finding, "If it is one, set it to missing.")


def _distance_beyond(values: np.ndarray, end: float, inner: float) -> float:
    """By how many standard errors an end predicts the other items to lie beyond its neighbour."""
    rest = pd.DataFrame(np.where(values == end, np.nan, values))
    rest = (rest - rest.mean()) / rest.std()
    correlations = np.nan_to_num(rest.corr()) * (1 - np.eye(values.shape[1]))
    predicted = np.sign(end - inner) * np.nan_to_num(rest) @ correlations
    # One row can hold an end in many items, so each row counts once.
    at_end, at_inner = (
        (predicted * marks).sum(axis=1)[marks.any(axis=1)] / marks.sum(axis=1)[marks.any(axis=1)]
        for marks in (values == end, values == inner)
    )
    error = predicted.std() * np.sqrt(1 / len(at_end) + 1 / len(at_inner))
    return float((at_end.mean() - at_inner.mean()) / max(error, 1e-9))


def _holding(scale: Scale, values: np.ndarray, code: float) -> Text:
    items = (item for item, x in zip(scale.items, values.T, strict=True) if code in x)
    return sentence(
        "In the scale {name!r}, {count} answers to {items} are {code:g}",
        name=scale.name,
        count=np.count_nonzero(values == code),
        items=listed(map(repr, items)),
        code=code,
    )
