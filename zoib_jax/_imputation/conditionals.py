"""The joint model of an incomplete table, as a model for each column given the earlier ones.

Incomplete covariates come first, then the causal model, and last the auxiliary columns.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from zoib_jax._base.errors import InputError
from zoib_jax._base.wording import unused_name
from zoib_jax._data.columns import is_categorical
from zoib_jax._families.base import Family
from zoib_jax._families.gaussian import Gaussian
from zoib_jax._families.sequential import Sequential
from zoib_jax._imputation.power_scale import PowerScale
from zoib_jax._inference.regression import Regression
from zoib_jax._model.gaps import fullest_first, side_study, units_of
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_MOST_LEVELS = 50
_SPARE_ROWS = 5
_FEW_VALUES = 15
_PILE = 0.1  # of the rows, on one value
_REACH = 10  # times the observed range

Donors = Callable[[np.ndarray], np.ndarray]
"""From a model's values, in its own units, to observed rows whose values they stand for."""


class Conditional(NamedTuple):
    """One column's model. The chain writes imputed values into its variable and its designs."""

    column: str
    study: Study
    variable: Variable
    rows: np.ndarray  # the numbers of those to impute
    # With neither of these, the model's values are the column's own.
    donors: Donors | None
    scale: PowerScale | None = None

    def values(self, own: np.ndarray, column: Any) -> Any:
        """The model's values in the form of `column`, an array that holds the observed ones."""
        if self.scale is not None:
            return self.scale.values(own)
        return own if self.donors is None else column.take(self.donors(own))


def conditionals(
    incomplete: Study, wanted: Mapping[str, np.ndarray], rng: np.random.Generator
) -> list[Conditional]:
    """A new set of models, in which the `wanted` rows start from random observed values."""
    frame = incomplete.frame.copy()
    for name, rows in wanted.items():
        picks = rng.choice(np.flatnonzero(frame[name].notna()), len(frame))
        source = np.where(rows, picks[units_of(incomplete, name)], np.arange(len(frame)))
        frame[name] = frame[name].array.take(source)
    study = Study(incomplete.specification, frame, incomplete.provenance, incomplete.prior_scale)

    def rows_of(name: str) -> np.ndarray:
        return np.flatnonzero(wanted.get(name, ()))

    found = []
    earlier = [name for name in study.covariates if name not in wanted]
    for name in (name for name in wanted if name in study.covariates):
        found.append(_of_other_column(study, name, earlier, rows_of(name)))
        _refuse_if_determined(found[-1], incomplete)
        earlier.append(name)
    for variable in study.variables:
        rows = rows_of(variable.column)
        observed = np.setdiff1d(np.flatnonzero(variable.seen), rows)
        donors = _nearest(variable.from_unit(variable.y), observed) if variable.levels else None
        found.append(Conditional(variable.column, study, variable, rows, donors))
        earlier.append(variable.column)
    for name in fullest_first(incomplete, study.specification.auxiliary):
        found.append(_of_other_column(study, name, earlier, rows_of(name)))
        _refuse_if_determined(found[-1], incomplete)
        earlier.append(name)
    return found


def _nearest(values: np.ndarray, observed: np.ndarray) -> Donors:
    distinct, first = np.unique(values[observed], return_index=True)
    middles = (distinct[1:] + distinct[:-1]) / 2
    return lambda own: observed[first[np.searchsorted(middles, own)]]


def _of_other_column(
    study: Study, name: str, earlier: Sequence[str], rows: np.ndarray
) -> Conditional:
    """The model of a covariate or of an auxiliary column."""
    column = study.frame[name]
    observed = np.setdiff1d(np.flatnonzero(column.notna()), rows)
    response = unused_name("response", set(study.frame))
    family: Family = Gaussian(response)
    donors, scale = None, None
    has_levels = is_categorical(column) or column.nunique() == 2
    if has_levels or any(name in design.factors for design in study.designs):
        values = _level_numbers(column)
        family = Sequential(response, levels=range(column.nunique()))
        donors = _nearest(np.array(family.scores)[np.nan_to_num(values).astype(int)], observed)
    elif name not in study.covariates:
        values = column.to_numpy(float)
    elif is_continuous(column.iloc[observed]):
        x = column.to_numpy(float)
        scale = PowerScale(x[observed], _limits(study, name, x[observed]))
        scale.choose(x, np.ones((len(x), 1)))
        values = scale.scores(x)
    else:
        values, donors = _normal_scores(column.to_numpy(float), observed)
    own = side_study(study, family, values, earlier, grouped=True)
    variable = own.outcome
    count = variable.counted[observed].sum()
    if count < (width := len(variable.location.keys)) + _SPARE_ROWS:
        raise InputError(
            f"{name!r} has only {count} observed values, too few for a model with {width} "
            "coefficients to impute from. Leave the column out, or use fewer covariates."
        )
    return Conditional(name, own, variable, rows, donors, scale)


def is_continuous(observed: pd.Series) -> bool:
    """Whether a covariate is imputed on a continuous scale, and not among its observed values."""
    return observed.nunique() > _FEW_VALUES and observed.value_counts(normalize=True).max() < _PILE


def _limits(study: Study, name: str, observed: np.ndarray) -> tuple[float, float]:
    """How far imputed values may go: not below 0 if none is, nor where a term is undefined."""
    low, high = observed.min(), observed.max()
    reach = _REACH * (high - low)
    found = []
    for end, limit in ((low, low / 2 if low >= 0 else low - reach), (high, high + reach)):
        probe = study.model_frame.iloc[:1].assign(**{name: limit})
        try:
            for design in study.designs:
                design.moving(probe, [name])
        except InputError:
            limit = end
        found.append(limit)
    return found[0], found[1]


def _refuse_if_determined(own: Conditional, incomplete: Study) -> None:
    """A model without error would leave the sampler no room to move."""
    variable = own.variable
    if variable.levels:
        return
    rows = incomplete.frame[[own.column, *variable.inputs]].notna().all(axis=1).to_numpy()
    x = variable.location.design.factual[rows]
    y = incomplete.frame[own.column].to_numpy(float)[rows]
    if (
        len(y) >= x.shape[1] + _SPARE_ROWS
        and Regression(x, y, np.ones(len(y))).residuals.std() < 1e-4 * y.std()
    ):
        raise InputError(
            f"{own.column!r} follows exactly from the other columns. Use it to fill their gaps, "
            "and then leave it out."
        )


def _level_numbers(column: pd.Series) -> np.ndarray:
    """The commonest level is 0, so that each step of the model has as many rows as can be."""
    if (count := column.nunique()) > _MOST_LEVELS:
        raise InputError(
            f"{column.name!r} has {count} levels, and at most {_MOST_LEVELS} can be modelled for "
            "imputation. Merge levels, or give its missing values a level of their own."
        )
    codes = pd.factorize(column)[0]
    places = np.argsort(np.argsort(-np.bincount(codes[codes >= 0]), kind="stable"))
    return np.where(codes >= 0, places[codes], np.nan)


def _normal_scores(x: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, Donors]:
    """A covariate's ranks on a normal scale. Imputed values are then always ones that occur."""
    ascending = observed[np.argsort(x[observed], kind="stable")]
    count = len(ascending)
    ends = [np.searchsorted(x[ascending], x, side) for side in ("left", "right")]  # type: ignore[call-overload]

    def donors(scores: np.ndarray) -> np.ndarray:
        return ascending[np.minimum((special.ndtr(scores) * count).astype(int), count - 1)]

    return special.ndtri(np.mean(ends, axis=0) / count), donors
