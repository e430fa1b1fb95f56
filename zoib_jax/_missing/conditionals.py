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
from zoib_jax._extensions.extension import Extension, extended
from zoib_jax._families.base import Family
from zoib_jax._families.categorical.sequential import Sequential
from zoib_jax._families.gaussian import Gaussian
from zoib_jax._inference.model_free.glm import Glm
from zoib_jax._missing.clusters import with_cluster_effects
from zoib_jax._missing.enrichment import supported_extensions
from zoib_jax._missing.gaps import fullest_first, side_study, units_of
from zoib_jax._missing.power_scale import PowerScale
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

LEAST_ERROR = 1e-4  # of a column's SD, below which the other columns determine it
_MOST_LEVELS = 50
_SPARE_ROWS = 5
_FEW_VALUES = 15
_PILE = 0.1  # of the rows, on one value
_REACH = 10  # times the observed range
_CLEAR_GAIN = 15  # in log-likelihood, from another scale
_ROWS_TO_TEST = 10  # complete ones for each coefficient, before any extension is looked for

Extensions = dict[str, list[Extension]]
"""By column. The first chain fills it, so that all chains have the same models."""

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

    def values(self, drawn: np.ndarray, column: Any) -> Any:
        """The model's values in the form of `column`, an array that holds the observed ones."""
        if self.scale is not None:
            return self.scale.values(drawn)
        return drawn if self.donors is None else column.take(self.donors(drawn))


def conditionals(
    incomplete: Study,
    wanted: Mapping[str, np.ndarray],
    rng: np.random.Generator,
    extensions: Extensions,
    start: pd.DataFrame | None = None,
) -> list[Conditional]:
    """A new set of models. The `wanted` rows start from `start`, or from random observed values."""
    frame = (incomplete.frame if start is None else start).copy()
    for name, rows in wanted.items():
        picks = rng.choice(np.flatnonzero(frame[name].notna()), len(frame))
        is_open = rows & frame[name].isna().to_numpy()
        source = np.where(is_open, picks[units_of(incomplete, name)], np.arange(len(frame)))
        frame[name] = frame[name].array.take(source)
    study = incomplete.of_table(frame, incomplete.provenance)

    complete = [name for name in study.covariates if name not in wanted]
    covariates = [name for name in wanted if name in study.covariates]
    auxiliary = fullest_first(incomplete, study.specification.auxiliary)
    causal = with_cluster_effects(study, incomplete, wanted)
    variables = {variable.column: variable for variable in causal.variables}
    models: list[Conditional] = []
    for name in (*covariates, *variables, *auxiliary):
        rows = np.flatnonzero(wanted.get(name, ()))
        if variable := variables.get(name):
            observed = np.setdiff1d(np.flatnonzero(variable.seen), rows)
            donors = _nearest(variable.from_unit(variable.y), observed) if variable.levels else None
            models.append(Conditional(name, causal, variable, rows, donors))
        else:
            earlier = complete + [model.column for model in models]
            side, donors, scale = _of_other_column(study, incomplete, name, earlier, extensions)
            models.append(Conditional(name, side, side.outcome, rows, donors, scale))
    return models


def _nearest(values: np.ndarray, observed: np.ndarray) -> Donors:
    distinct, first = np.unique(values[observed], return_index=True)
    middles = (distinct[1:] + distinct[:-1]) / 2
    return lambda drawn: observed[first[np.searchsorted(middles, drawn)]]


class _Response(NamedTuple):
    """A column as its model sees it."""

    family: Family
    values: np.ndarray
    donors: Donors | None = None
    scale: PowerScale | None = None


def _of_other_column(
    study: Study, incomplete: Study, name: str, earlier: Sequence[str], extensions: Extensions
) -> tuple[Study, Donors | None, PowerScale | None]:
    """The model of a covariate or of an auxiliary column. `study` has its starting values."""
    has_value = incomplete.frame[[name, *earlier]].notna()
    observed = np.flatnonzero(has_value[name])
    whole = has_value.all(axis=1).to_numpy()
    response = _response(study, name, observed, earlier, whole)
    side = side_study(study, response.family, response.values, earlier, grouped=True)
    count = side.outcome.counted[observed].sum()
    if count < (width := len(side.outcome.location.keys)) + _SPARE_ROWS:
        raise InputError(
            f"{name!r} has only {count} observed values, too few for a model with {width} "
            "coefficients to impute from. Leave the column out, or use fewer covariates."
        )
    if not side.outcome.levels:
        _refuse_if_determined(name, side.outcome, incomplete)
    if name not in extensions:
        extensions[name] = []
        # The error from a lacking term grows with the share of gaps, and a standard error shrinks
        # with √rows. So with fewer gaps than √rows, it is a small part of a standard error.
        gaps = len(whole) - len(observed)
        matters = name not in study.covariates or gaps**2 > len(whole)
        if matters and side.outcome.counted[whole].sum() >= _ROWS_TO_TEST * width:
            known = np.where(whole, response.values, np.nan)
            tested = side_study(study, response.family, known, earlier, grouped=True)
            extensions[name] = supported_extensions(tested, has_value.columns[~has_value.all()])
    return extended(side, extensions[name]), response.donors, response.scale


def _response(
    study: Study, name: str, observed: np.ndarray, earlier: Sequence[str], whole: np.ndarray
) -> _Response:
    """`observed` numbers the rows that have the column. `whole` marks those with `earlier` too."""
    column = study.frame[name]
    normal = Gaussian(unused_name("response", set(study.frame)))
    has_levels = is_categorical(column) or column.nunique() == 2
    if has_levels or any(name in design.factors for design in study.designs):
        values = _level_numbers(column, observed)
        family = Sequential(normal.formula, levels=range(column.nunique()))
        scores = np.array(family.scores)[np.nan_to_num(values).astype(int)]
        return _Response(family, values, _nearest(scores, observed))
    x = column.to_numpy(float)
    scale = PowerScale(x[observed], _limits(study, name, x[observed]))
    if name not in study.covariates:  # an auxiliary column keeps its own scale unless it is skewed
        design = side_study(study, normal, x, earlier, grouped=False).outcome.location.design
        is_tested = whole.sum() > len(design.columns) + _SPARE_ROWS
        if not is_tested or scale.choose(x[whole], design.factual[whole]) < _CLEAR_GAIN:
            return _Response(normal, x)
    elif is_continuous(column.iloc[observed]):
        scale.choose(x, np.ones((len(x), 1)))
    if is_continuous(column.iloc[observed]):
        return _Response(normal, scale.scores(x), scale=scale)
    return _Response(normal, *_normal_scores(x, observed))


def is_continuous(observed: pd.Series) -> bool:
    """Whether a covariate is imputed on a continuous scale, and not among its observed values."""
    return observed.nunique() > _FEW_VALUES and observed.value_counts(normalize=True).max() < _PILE


def _limits(study: Study, name: str, observed: np.ndarray) -> tuple[float, float]:
    """How far imputed values may go: not below 0 if none is, nor where a term is undefined."""
    low, high = observed.min(), observed.max()
    reach = _REACH * (high - low)
    curved = [x for x in study.designs if name in x.inputs and not x.coding_of(name)]
    limits = []
    for end, limit in ((low, low / 2 if low >= 0 else low - reach), (high, high + reach)):
        try:
            for design in curved:
                design.moving(study.model_frame.iloc[:1].assign(**{name: limit}), [name])
        except InputError:
            limit = end
        limits.append(limit)
    return limits[0], limits[1]


def _refuse_if_determined(name: str, variable: Variable, incomplete: Study) -> None:
    """A model without error would leave the sampler no room to move."""
    rows = incomplete.frame[[name, *variable.regression.inputs]].notna().all(axis=1).to_numpy()
    x = variable.location.design.factual[rows]
    y = incomplete.frame[name].to_numpy(float)[rows]
    is_large = len(y) >= x.shape[1] + _SPARE_ROWS
    if is_large and Glm(x, y, np.ones(len(y))).residuals.std() < LEAST_ERROR * y.std():
        raise determined(name)


def determined(name: str) -> InputError:
    return InputError(
        f"{name!r} follows exactly from the other columns. Use it to fill their gaps, and then "
        "leave it out. If it is a curve or a product, write that term in the formulas instead."
    )


def _level_numbers(column: pd.Series, observed: np.ndarray) -> np.ndarray:
    """The commonest level is 0, so that each step of the model has as many rows as can be.

    Only the `observed` rows count, since all chains must number the levels alike.
    """
    if (count := column.nunique()) > _MOST_LEVELS:
        raise InputError(
            f"{column.name!r} has {count} levels, and at most {_MOST_LEVELS} can be modelled for "
            "imputation. Merge levels, or give its missing values a level of their own."
        )
    codes = pd.factorize(column, sort=True)[0]
    places = np.argsort(np.argsort(-np.bincount(codes[observed]), kind="stable"))
    return np.where(codes >= 0, places[codes], np.nan)


def _normal_scores(x: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, Donors]:
    """A column's ranks on a normal scale. Imputed values are then always ones that occur."""
    ascending = observed[np.argsort(x[observed], kind="stable")]
    count = len(ascending)
    ends = [np.searchsorted(x[ascending], x, side) for side in ("left", "right")]  # type: ignore[call-overload]

    def donors(scores: np.ndarray) -> np.ndarray:
        return ascending[np.minimum((special.ndtr(scores) * count).astype(int), count - 1)]

    return np.where(np.isnan(x), np.nan, special.ndtri(np.mean(ends, axis=0) / count)), donors
