"""The outcome's fitted mean against each mediator, by arm, and the data to hold it against.

It is worked out on the host, from a few hundred rows and draws, since it is only to be looked at.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from zoib_jax._base.text import Equals, Level, Name, Text
from zoib_jax._counterfactual.curves import with_values
from zoib_jax._counterfactual.designs import with_constants
from zoib_jax._data.columns import is_categorical
from zoib_jax._data.treatment import has_arms
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._engine.fitted_means import Eta, expected, predictors_by_draw
from zoib_jax._inference.model_free.follow_up import risks
from zoib_jax._inference.pooling import pooling
from zoib_jax._inference.posterior import Posterior
from zoib_jax._model.observations.event_time import EventTime, crude_outcomes
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable
from zoib_jax._records.response import ArmResponse, Response

_ROWS, _DRAWS = 200, 200
_RANKED_ROWS = 20_000  # from which those rows are picked
_STEPS = 13  # of the grid, both evenly spaced and at even ranks
_MOST_BINS, _ROWS_A_BIN = 8, 25
_FEWEST_ROWS = 5  # for a mean to be shown
_TAIL = 0.025


def responses(engine: FitEngine) -> list[Response]:
    with np.errstate(all="ignore"):  # a draw may overflow, which the figure then shows
        return [_response(engine, mediator) for mediator in engine.study.mediators]


def _response(engine: FitEngine, mediator: Variable) -> Response:
    study = engine.study
    spec = study.specification
    values, is_mass = _grid(study, mediator)
    rows, weights = _typical_rows(engine, mediator, values[len(values) // 2])
    repeated = np.tile(rows, len(values))
    frame = _held(study, repeated, mediator, np.repeat(values, len(rows)))
    arms = []
    for level, (name, in_arm) in zip((spec.control, spec.treated), _arms(study), strict=True):
        in_world = with_constants(frame, spec.arm(level))
        fitted = _band(engine, repeated, in_world, weights).set_axis(values)
        data = _data(study, mediator, in_arm)
        arms.append(ArmResponse(Text(Equals(spec.treatment, level)), name, fitted, *data))
    return Response(mediator, study.outcome, is_mass, arms)


def _values(study: Study, mediator: Variable) -> np.ndarray:
    """As formulas see them. Nominal levels go by their numbers."""
    column = study.model_frame[mediator.column]
    return (column.cat.codes if is_categorical(column) else column).to_numpy(float)


def _grid(study: Study, mediator: Variable) -> tuple[np.ndarray, np.ndarray]:
    """Some values that rows have, so that every term takes them, and which are point masses."""
    values, on_mass = _values(study, mediator)[mediator.seen], mediator.on_mass[mediator.seen]
    masses, inside = np.unique(values[on_mass]), values[~on_mass]
    between = np.unique(inside)
    if len(between) > 2 * _STEPS:
        by_rank = np.quantile(inside, np.linspace(0.01, 0.99, _STEPS))
        wanted = np.r_[by_rank, np.linspace(by_rank[0], by_rank[-1], _STEPS)]
        between = between[np.searchsorted(between, wanted).clip(max=len(between) - 1)]
    grid = np.union1d(masses, between)
    return grid, np.isin(grid, masses)


def _held(study: Study, rows: np.ndarray, mediator: Variable, values: Any) -> pd.DataFrame:
    frame = study.model_frame.iloc[rows].reset_index(drop=True)
    return with_values(frame, {mediator.column: values})


def _typical_rows(
    engine: FitEngine, mediator: Variable, value: float
) -> tuple[np.ndarray, np.ndarray]:
    """Some rows and their weights, which stand for all that have the outcome's other inputs.

    They are evenly spread over the fitted means, so that their average is far closer to that of all
    rows than a random sample's would be.
    """
    study = engine.study
    is_known = np.ones(len(study.frame), bool)
    for other in study.intermediates:
        if other is not mediator and other.column in study.outcome.regression.inputs:
            is_known &= other.seen
    rows, weights = np.flatnonzero(is_known), study.sampling.weights
    if len(rows) <= _ROWS:
        return rows, weights[rows] / weights[rows].sum()
    rows = np.random.default_rng(0).permutation(rows)[:_RANKED_ROWS]
    spec = study.specification
    frame = with_constants(_held(study, rows, mediator, value), spec.arm(spec.control))
    etas = predictors_by_draw(engine, study.outcome, rows, frame, 8)
    rows = rows[np.argsort(sum(eta[study.outcome.location.name] for eta in etas))]
    shares = np.cumsum(weights[rows]) / weights[rows].sum()
    return rows[np.searchsorted(shares, (np.arange(_ROWS) + 0.5) / _ROWS)], np.ones(_ROWS) / _ROWS


def _means(outcome: Variable, eta: Eta) -> np.ndarray:
    """Each row's mean or, for a time to an event, its risk by the horizon."""
    if time := outcome.event_time:
        edges = np.unique(time.edges.clip(time.start / time.family.horizon, 1))
        return risks(np.moveaxis(time.rates_on(edges, eta), -1, 0), edges)[:, -1]
    return outcome.scale.from_unit(expected(outcome, eta))


def _band(
    engine: FitEngine, rows: np.ndarray, frame: pd.DataFrame, weights: np.ndarray
) -> pd.DataFrame:
    """The weighted mean of each run of rows, with its 95% interval."""
    study, outcome = engine.study, engine.study.outcome
    sets = len(study.provenance.sizes)

    def curves(source: FitEngine, count: int) -> np.ndarray:
        etas = predictors_by_draw(source, outcome, rows, frame, count)
        return np.array([_means(outcome, eta).reshape(-1, len(weights)) @ weights for eta in etas])

    draws = curves(engine, min(sets * -(-_DRAWS // sets), engine.draw_count))
    estimate = draws.mean(axis=0)
    if (original := engine.posterior.original) is not None:
        as_draws = Posterior(jax.tree.map(lambda x: x[None], original), [], [])
        estimate = curves(FitEngine(study, as_draws, engine.settings, False), sets).mean(axis=0)
    ends = np.quantile(draws, [_TAIL, 1 - _TAIL], axis=0)
    stretch = pooling(draws, sets, study.sampling.degrees_of_freedom).stretch(_TAIL)
    lower, upper = estimate + stretch * (ends - estimate)
    return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper})


def _arms(study: Study) -> Iterator[tuple[str, np.ndarray]]:
    """The rows of the first data set that go with the control, and with the treated level."""
    spec = study.specification
    column = study.first.frame[spec.treatment]
    levels = (spec.control, spec.treated)
    if has_arms(column) and all((column == level).any() for level in levels):
        yield from ((Text(Equals(spec.treatment, x)), (column == x).to_numpy()) for x in levels)
        return
    is_treated = (column - spec.treated).abs() < (column - spec.control).abs()
    for level, rows in zip(levels, (~is_treated, is_treated), strict=True):
        name = Text(Name(spec.treatment), " nearer to ", Level(spec.treatment, level))
        yield name, rows.to_numpy()


def _data(study: Study, mediator: Variable, in_arm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One arm's rows and their bins, as in `ArmResponse`. Imputed values are no data."""
    outcome = study.outcome
    observed = study.is_observed(mediator.column) & study.is_observed(outcome.column)
    rows = np.flatnonzero(in_arm & observed[: len(in_arm)])
    x, weights = _values(study, mediator)[rows], study.sampling.weights[rows]
    bins = _bins(x, mediator.on_mass[rows])
    if time := outcome.event_time:
        y, bins = _pseudo_outcomes(time, rows, bins)
    else:
        y = outcome.observation.recorded[rows]
    means = [[np.average(z[k], weights=weights[k]) for k in bins] for z in (x, y)]
    if outcome.event_time:  # a censored time has no value to show
        return np.array([x, np.full(len(x), np.nan)]), np.array([means[0], np.clip(means[1], 0, 1)])
    return np.array([x, y]), np.array(means)


def _bins(x: np.ndarray, on_mass: np.ndarray) -> list[np.ndarray]:
    """The rows of each point mass, and of about equal parts of the rest. Ties stay together."""
    bins = [x == mass for mass in np.unique(x[on_mass])]
    if len(inside := x[~on_mass]):
        count = np.clip(len(inside) // _ROWS_A_BIN, 1, _MOST_BINS)
        codes = np.searchsorted(np.quantile(inside, np.arange(1, count) / count), x)
        bins += [~on_mass & (codes == code) for code in range(count)]
    return [rows for rows in bins if rows.sum() >= _FEWEST_ROWS]


def _pseudo_outcomes(
    time: EventTime, rows: np.ndarray, bins: list[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Values whose mean in a bin is its risk, and the bins that are followed long enough for it."""
    follow_up = time.follow_up.of(rows)

    def is_followed(in_bin: np.ndarray) -> bool:
        last = follow_up.exit[in_bin].argmax()
        return follow_up.exit[in_bin][last] >= 1 or follow_up.cause[in_bin][last] > 0

    bins = list(filter(is_followed, bins))
    return crude_outcomes(time.family, follow_up, bins), bins
