"""Find stray codes, such as 999 for "unknown", and gross outliers. A model takes them for real."""

import numpy as np
from scipy import special

from zoib_jax._base.errors import warn
from zoib_jax._base.text import Quoted, sentence, some_levels
from zoib_jax._base.wording import examples
from zoib_jax._data.columns import is_categorical, observed_levels
from zoib_jax._data.labels import as_missing
from zoib_jax._data.missing_codes import is_usual_code, missing_codes
from zoib_jax._model.remedies import offering
from zoib_jax._model.study import Study

_ROBUST_SDS = 10
_MOST_VALUES = 8  # distinct ones, on one side
_MOST_SHARE = 0.45  # of the rows
_FEWEST_ROWS = 20
_FURTHER = 3.5  # normal scores past the data, to which a skewed tail is followed


def _fair_limit(rest: np.ndarray) -> float:
    """How far the sorted values could reach, as a shifted log-normal with their own skew."""
    values, counts = np.unique(rest, return_counts=True)
    if counts.max() > len(rest) / 4 and len(values) > _FEWEST_ROWS:  # a pile says nothing of a tail
        rest = rest[rest != values[counts.argmax()]]
    top = -special.ndtri(min(5 / len(rest), 0.05))
    middle, near, far = np.quantile(rest, special.ndtr([0, top / 2, top]))
    usual = middle + _ROBUST_SDS * (near - middle) / (top / 2)
    if near == middle:  # mostly one value, so the tail can only be told from its end
        return middle + _ROBUST_SDS * max(rest[-1] - middle, rest.std())
    growth = max((far - near) / (near - middle), 1.001)
    steps = 2 * (top + _FURTHER) / top
    return max(usual, middle + (near - middle) * (growth**steps - 1) / (growth - 1))


def _beyond(x: np.ndarray, sign: int, piles: bool = False) -> np.ndarray:
    """The distinct values that lie apart on the side with this sign; with `piles`, zeros too."""
    ordered = np.sort(sign * x)
    starts = np.flatnonzero(np.diff(ordered)) + 1
    for start in starts[-_MOST_VALUES:]:
        rest, apart = ordered[:start], ordered[start:]
        if len(apart) > _MOST_SHARE * len(x) or rest[0] == rest[-1]:
            continue
        gap = apart[0] - rest[-1]
        values = sign * np.unique(apart)
        # A rating has few whole values, and unlike a count's, its top one is well filled.
        is_rating = np.ptp(rest) <= 6 and np.sum(rest == rest[-1]) >= _FEWEST_ROWS
        if is_rating and gap >= 3 and 9 in values and set(values) <= {7, 8, 9}:
            return values
        if piles and values.tolist() == [0] and len(apart) >= _FEWEST_ROWS and gap > rest.std():
            return values
        if all(map(is_usual_code, values)):
            repeated = len(apart) > len(values)
            below_zero = sign < 0 and rest[-1] <= 0 and len(np.unique(rest)) > _FEWEST_ROWS
            # A pile cannot be the far end of a long tail, and a lone code must leave a wider gap.
            if gap > (2.5 if repeated else 6) * rest.std() and gap > 0.3 * np.ptp(rest):
                return values
            if repeated and below_zero and values.max() <= -7:
                return values
        is_few = len(apart) <= len(x) / 4
        if is_few and gap > (rest[-1] - np.median(rest)) / 2 and apart[0] > _fair_limit(rest):
            return values
    return np.array([])


def check_outliers(study: Study) -> None:
    frame = study.model_frame
    if len(frame) < _FEWEST_ROWS:
        return
    bounded = [v.column for v in study.variables if np.isfinite(v.family.limits).all()]
    without_masses = [v.column for v in study.variables if not v.law.atoms]
    spec = study.specification
    for name in (spec.treatment, *study.modelled, *study.covariates, *spec.auxiliary):
        as_levels = any(name in design.factors for design in study.designs)
        if name in bounded:
            continue
        if as_levels or is_categorical(frame[name]):
            _check_levels(study, name)
            continue
        seen = np.flatnonzero(study.frame[name].notna())
        x = frame[name].to_numpy(float)[seen]
        values = np.concatenate([_beyond(x, -1, name in without_masses), _beyond(x, 1)])
        if not len(values) or _is_tamed(study, name, seen, values):
            continue
        stray = np.isin(x, values)
        rows = study.frame.index[seen][stray]
        finding = sentence(
            "{name} is {values} in {count} (index {rows}), far from its other values, which run "
            "from {span}. So few rows can then decide the effects.",
            name=Quoted(name),
            values=examples(values),
            count="1 row" if len(rows) == 1 else f"{len(rows)} rows",
            rows=examples(rows, 3),
            span=f"{x[~stray].min():.4g} to {x[~stray].max():.4g}",
        )
        change = as_missing(study.frame[name], values) if all(map(is_usual_code, values)) else None
        remedy = sentence(
            "If that is a code for a missing value or a slip, set it to missing{how}. If it is "
            "real, see whether the results hold without those rows.",
            how=offering(" (", change, ")"),
        )
        warn("outlying_values", finding, remedy)


def _check_levels(study: Study, name: str) -> None:
    """A level has a coefficient of its own, so a code there distorts no slope, and may be meant."""
    spec = study.specification
    column = study.frame[name].dropna()
    codes = study.codes(name)
    compared = (spec.control, spec.treated) if name == spec.treatment else ()
    # A label such as "refused" has its own warning.
    levels = missing_codes(observed_levels(column), codes)
    if stray := [level for level in levels if level not in (*compared, *codes)]:
        finding = sentence(
            "{name} is {stray} in {count} rows, which looks like a code for a missing value, but "
            "is fitted as a level of its own.",
            name=Quoted(name),
            stray=some_levels(name, stray),
            count=column.isin(stray).sum(),
        )
        change = as_missing(column, stray)
        remedy = sentence("If it is such a code, set it to missing ({change}).", change=change)
        warn("missing_code_as_level", finding, remedy)


def _is_tamed(study: Study, name: str, rows: np.ndarray, values: np.ndarray) -> bool:
    """Whether a covariate enters only through terms, such as its logarithm, that draw it in."""
    if name not in study.covariates or any(map(is_usual_code, values)):
        return False
    terms = (d.factual[rows][:, d.columns_using(name)] for d in study.designs if name in d.inputs)
    return not any(len(_beyond(t, sign)) for term in terms for t in term.T for sign in (-1, 1))
