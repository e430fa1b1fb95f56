"""Check the mediator and the outcome against their families, and put them on the unit scale."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.calls import Change, Code, family_name, flag_of, keyword
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Equals, Quoted, Text, joined, listed, sentence
from zoib_jax._base.wording import as_typed, examples, show
from zoib_jax._data import meanings
from zoib_jax._data.columns import is_categorical, observed_levels
from zoib_jax._data.labels import Codes, as_missing, composed
from zoib_jax._data.missing_codes import is_usual_code, missing_codes
from zoib_jax._families.base import Family
from zoib_jax._families.categorical.base import DiscreteFamily
from zoib_jax._families.categorical.nominal import Nominal
from zoib_jax._families.categorical.ordinal import MOST_LEVELS, Ordinal
from zoib_jax._families.law import in_steps, unit_support

BOUND_TOLERANCE = 1e-6  # as a share of the scale; covers float32's rounding
FINE_TOLERANCE = 1e-12  # at a bound that is 0 or holds no mass, where small values are real
_LEVELS = keyword("levels")


class UnitScale(NamedTuple):
    """user's value = offset + span × unit value."""

    offset: float
    span: float

    def to_unit(self, values: Any) -> Any:
        return (values - self.offset) / self.span

    def from_unit(self, values: Any) -> Any:
        return self.offset + self.span * values


def scale_of(family: Family, values: np.ndarray) -> UnitScale:
    bounds = [bound for bound in family.limits if math.isfinite(bound)]
    if len(bounds) == 2:
        return UnitScale(bounds[0], bounds[1] - bounds[0])
    if in_steps(family):
        return UnitScale(bounds[0], 1.0)
    return UnitScale(bounds[0] if bounds else float(values.mean()), float(values.std(ddof=1)))


def numeric_values(family: Family, column: pd.Series) -> np.ndarray:
    """A checked column as numbers in the user's units."""
    if isinstance(family, DiscreteFamily):
        scores = dict(zip(family.levels or (), family.scores, strict=True))
        return column.astype(object).map(scores).to_numpy(dtype=float)
    return column.to_numpy(dtype=float)


def as_predictor(family: Family, column: pd.Series) -> Any:
    """A checked column as later formulas see it: numbers, or else unordered levels."""
    values = numeric_values(family, column)
    if not isinstance(family, Nominal):
        return values
    levels = list(map(as_typed, family.levels or ()))
    return pd.Categorical.from_codes(values.astype(int), pd.Index(levels))


def check_response(family: Family, column: pd.Series, codes: Codes) -> tuple[Family, pd.Series]:
    """The family with its levels filled in, and the column with near-bound values on the bound."""
    name = str(column.name)
    if (absent := column.isna().to_numpy()).any():
        family, seen = check_response(family, column[~absent], codes)
        source = np.where(absent, -1, np.cumsum(~absent) - 1)
        return family, pd.Series(seen.array.take(source, allow_fill=True), column.index, name=name)
    if column.nunique() < 2:
        raise InputError(
            f"{name!r} is {examples(column[:1])} in every row used, so there is nothing to model. "
            "Check the column, and any filter applied to the data."
        )
    if isinstance(family, DiscreteFamily):
        with_levels = _with_inferred_levels if family.levels is None else _with_stated_levels
        family, column = with_levels(family, column, codes)
    else:
        column = _snap_to_bounds(family, _as_numbers(column, codes))
        if in_steps(family):
            column = _in_whole_steps(family, column)
        if not set(family.atoms) <= set(unit_support(family)):
            raise InputError(
                f"{type(family).__name__} has point masses at {examples(family.atoms)} on the unit "
                "scale, but they may only lie on its bounds."
            )
    values = numeric_values(family, column)
    family.validate(scale_of(family, values).to_unit(values), name)
    return family, column


def _as_numbers(column: pd.Series, codes: Codes) -> pd.Series:
    if not is_categorical(column):
        return column
    numbers = pd.to_numeric(column.astype(object).map(lambda v: codes.get(v, v)), errors="coerce")
    if numbers.isna().any():
        first, second, third = map(family_name, ("Bernoulli", "Ordinal", "Nominal"))
        raise InputError(
            f"{column.name!r} must be numeric, but holds "
            f"{examples(column[numbers.isna()].unique())}. Recode it, ",
            sentence("or model it with {x}, {y} or {z}.", x=first, y=second, z=third),
        )
    return numbers.astype(float)


def _snap_to_bounds(family: Family, column: pd.Series) -> pd.Series:
    lower, upper = family.limits
    span = scale_of(family, column.to_numpy()).span
    outside = (column < lower - BOUND_TOLERANCE * span) | (column > upper + BOUND_TOLERANCE * span)
    if outside.any():
        bounds = Code("bounds=(lower, upper)", flag_of("bounds"))
        remedy = sentence("state the scale's real bounds with {x}, or use another family", x=bounds)
        if not hasattr(family, "bounds"):
            remedy = sentence("use another family, such as {x}", x=family_name("Gaussian"))
        elif column.min() >= 0 and column.skew() > 1:
            amounts = listed(map(family_name, ("Gamma", "LogNormal")))
            remedy = Text(remedy, "; ", amounts, " take skewed amounts that have no upper bound")
        raise InputError(
            f"{column.name!r} lies outside its bounds ({show(lower)}, {show(upper)}) in "
            f"{outside.sum()} of {len(column)} rows, with values such as "
            f"{examples(column[outside].value_counts().index)} (rows "
            f"{examples(column.index[outside], 3)}). If these are codes for missing, set them to ",
            sentence("missing; otherwise {remedy}.", remedy=remedy),
        )
    column = column.clip(lower, upper)
    for bound, unit_bound in zip(family.limits, unit_support(family), strict=True):
        coarse = bound != 0 and unit_bound in family.atoms
        near = (column - bound).abs() <= (BOUND_TOLERANCE if coarse else FINE_TOLERANCE) * span
        column = column.mask(near, bound)
    return column


def _in_whole_steps(family: Family, column: pd.Series) -> pd.Series:
    lower = family.limits[0]
    nearest = (column - lower).round() + lower
    if len(between := column[(column - nearest).abs() > BOUND_TOLERANCE]):
        remedy = sentence(
            "Give the count or sum itself, with any {exposure}; for a mean score use {scores}, and "
            "for an amount {gamma}.",
            exposure=keyword("exposure"),
            scores=joined(" or ", map(family_name, ("ZOIB", "Tobit"))),
            gamma=family_name("Gamma"),
        )
        raise InputError(
            f"{type(family).__name__} needs whole steps from {show(lower)}, but {column.name!r} "
            f"holds {examples(between.unique())} (rows {examples(between.index, 3)}). ",
            remedy,
        )
    return nearest


def _with_inferred_levels(family: Any, column: pd.Series, codes: Codes) -> tuple[Family, pd.Series]:
    """`family` is a `DiscreteFamily`."""
    seen = observed_levels(column)
    if stray := missing_codes(seen, codes):
        raise InputError(
            f"{column.name!r} holds {examples(stray)}, far from its other levels, as a code for a "
            f"missing value would be. It is in {column.isin(stray).sum()} rows, and would be "
            "fitted as a level of its own. ",
            _missing_or_real(column, [codes.get(level, level) for level in stray]),
        )
    if isinstance(family, Nominal):
        return dataclasses.replace(family, levels=seen), column
    as_numbers = pd.to_numeric(pd.Series([codes.get(v, v) for v in seen]), errors="coerce")
    labelled = as_numbers.isna().any() and column.cat.ordered
    if labelled and isinstance(family, Ordinal) and len(column.cat.categories) > 2:
        levels = column.cat.categories.tolist()
    elif len(seen) == 2 and (pair := _failure_and_success(family, column, codes)):
        levels = pair
    elif as_numbers.notna().all():
        levels = np.unique(as_numbers.astype(float)).tolist()
        if isinstance(family, Ordinal) and 2 < len(levels) <= MOST_LEVELS:
            _check_stray_levels(column, levels)
        column = _as_numbers(column, codes)
    elif column.cat.ordered:
        levels = seen
    else:
        raise InputError(
            f"The order of the levels of {column.name!r} ({examples(seen, 8)}) is not clear. ",
            sentence("List them from lowest to highest with {levels}, ", levels=_LEVELS),
            sentence("or use {nominal} if they have no order.", nominal=family_name("Nominal")),
        )
    return dataclasses.replace(family, levels=levels), column


def _missing_or_real(column: pd.Series, stray: list[Any]) -> Text:
    return sentence(
        "If it is a code for missing, set it to missing ({change}). If it is real, confirm it by "
        "listing all levels with {levels}.",
        change=as_missing(column, stray),
        levels=_LEVELS,
    )


def _with_stated_levels(family: Any, column: pd.Series, codes: Codes) -> tuple[Family, pd.Series]:
    """`family` is a `DiscreteFamily`."""
    family = dataclasses.replace(family, levels=[composed(level) for level in family.levels])
    if codes and not any(isinstance(level, str) for level in family.levels):
        column = _as_numbers(column, codes)
    seen = observed_levels(column)
    if unlisted := [level for level in seen if level not in family.levels]:
        raise InputError(
            f"{column.name!r} holds {examples(unlisted)}, not among its levels "
            f"({examples(family.levels, 10)}). ",
            sentence("Correct those values, or add them to {levels}.", levels=_LEVELS),
        )
    if isinstance(family, Nominal):  # an empty level has no place in an order to keep
        family = dataclasses.replace(family, levels=[x for x in family.levels or () if x in seen])
    return family, column


def _failure_and_success(family: Any, column: pd.Series, codes: Codes) -> list[Any] | None:
    """Two levels in the order of their wording, or None if their codes or categories decide."""
    name, seen = column.name, observed_levels(column)
    numbers = pd.to_numeric(pd.Series([codes.get(x, x) for x in seen]), errors="coerce")
    is_coded = numbers.notna().all()
    by_code = [seen[k] for k in numbers.argsort()] if is_coded else seen
    low, high = (meanings.label_of(level, codes) for level in by_code)
    if ordered := meanings.order_by_wording(seen, codes):
        # A "failure" is the lower level of a success, but the higher one of a breakdown.
        lower = meanings.label_of(ordered[0], codes)
        is_marked = codes.get(lower) == 1 and 0 in codes.values()
        is_marked |= meanings.mentions(name, "fail")
        is_doubtful = meanings.fate_of(lower) == "event" and is_marked
    elif not is_coded:
        return None if column.cat.ordered else meanings.order_by_negation(seen)
    else:
        fates = meanings.fate_of(low), meanings.fate_of(high)
        is_doubtful = meanings.negates(high, low) and not meanings.mentions(name, high)
        is_doubtful |= fates == ("event", "censored") and not meanings.flags_censoring(name)
    if is_doubtful:
        raise InputError(
            f"The name, the labels and the codes of {name!r} do not agree on which of "
            f"{examples([low, high])} is counted, and the wrong choice would reverse its effects. "
            "List them with the counted one last, ",
            sentence("as in {levels}.", levels=Change(levels=list(map(as_typed, by_code[::-1])))),
        )
    if not ordered and sorted(numbers) == [1, 2] and not meanings.negates(low, high):
        finding = sentence(
            "{name} is coded 1 and 2, and effects are on the chance of the higher value, {high}.",
            name=Quoted(name),
            high=Equals(name, high),
        )
        change = Change(family=dataclasses.replace(family, levels=list(map(as_typed, by_code))))
        remedy = sentence("Confirm that with {change}, or swap those levels.", change=change)
        warn("assumed_success", finding, remedy)
    return ordered


def _check_stray_levels(column: pd.Series, levels: list[float]) -> None:
    """Warn of numbers that lie apart from the rest of an ordinal scale, as missing codes do."""
    values = np.array(levels)
    gaps = np.diff(values)
    step = np.quantile(gaps, 0.25, method="lower")
    runs = np.split(values, np.flatnonzero(gaps > 1.5 * step) + 1)
    core = max(runs, key=lambda run: (len(run), -abs(run[0] - 1)))
    stray = []
    for side in (values[values > core[-1]], values[values < core[0]][::-1]):
        inner = np.array(core)
        for value in side:
            coded = len(core) > 2 and (is_usual_code(value) or value < 0 <= core[0])
            if coded or np.abs(inner - value).min() > max(5 * step, 2 * np.ptp(inner)):
                stray.append(value)
            else:
                inner = np.append(inner, value)
    if stray:
        finding = sentence(
            "{name} holds {stray}, far from its other levels, and effects take that as a score.",
            name=Quoted(column.name),
            stray=examples(stray),
        )
        warn("stray_level", finding, _missing_or_real(column, stray))
