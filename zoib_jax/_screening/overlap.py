"""Warnings about arms that have too little in common to be compared."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base.calls import keyword
from zoib_jax._base.errors import warn
from zoib_jax._base.text import Equals, Level, Quoted, Text, joined, sentence, some_levels
from zoib_jax._base.wording import examples
from zoib_jax._counterfactual.features import covariate_terms
from zoib_jax._data.columns import is_categorical
from zoib_jax._data.treatment import has_arms
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_MOST_APART = 0.6  # share of an arm
_FEWEST_ROWS = 10  # in an arm, to know its range
_FEWEST_OF_A_PART = 30  # the same in a subgroup or at a dose, of which there can be many
_MOST_ROWS = 20_000
_BY_CHANCE = 1e-4


def _share_apart(values: np.ndarray, treated: np.ndarray) -> float:
    """The larger share of one arm that lies outside the central 98% of the other."""

    def beyond(arm: np.ndarray, other: np.ndarray) -> float:
        low = np.quantile(other, 0.01, method="lower")
        high = np.quantile(other, 0.99, method="higher")
        return float(np.mean((arm < low) | (arm > high)))

    arms = values[treated], values[~treated]
    return max(beyond(*arms), beyond(*arms[::-1]))


def check_overlap(study: Study, pair: Sequence[Any] = ()) -> None:
    """Check a control and a treated level, by default those of the fit."""
    spec = study.specification
    pair = pair or (spec.control, spec.treated)
    arms = study.frame[spec.treatment]
    is_fitted_pair = {*pair} == {spec.control, spec.treated}
    fewest = _FEWEST_ROWS if is_fitted_pair or has_arms(arms) else _FEWEST_OF_A_PART
    _check_rows(study, pair, np.ones(len(arms), bool), fewest, "")
    if has_arms(arms) and arms.nunique() > 2:
        _check_levels(study, arms, pair)


def check_overlap_within(study: Study, pair: Sequence[Any], rows: np.ndarray, words: str) -> None:
    """Check the two levels among some rows, which `words` describe."""
    _check_rows(study, pair, rows, _FEWEST_OF_A_PART, Text(" among ", words))


def is_absent(arm: np.ndarray, rows: np.ndarray) -> bool:
    """Whether none of these rows is in the arm, and they are too many for that to be chance."""
    return not (arm & rows).any() and (1 - arm.mean()) ** rows.sum() < _BY_CHANCE


def check_values(study: Study, pair: Sequence[Any], column: str, values: Sequence[float]) -> None:
    """Warn if a numeric covariate is set to values that one of the two arms does not reach."""
    frame = study.frame
    x, arms = frame[column], frame[study.specification.treatment]
    for level in pair if has_arms(arms) else ():
        arm = (arms == level).to_numpy()
        low, high = x[arm].min(), x[arm].max()
        beyond = [v for v in values if x.min() <= v < low or high < v <= x.max()]
        if beyond and any(is_absent(arm, side.to_numpy()) for side in (x < low, x > high)):
            finding = sentence(
                "With {arm}, {name} was observed only from {span}, so effects at {beyond} are an "
                "extrapolation.",
                arm=Equals(arms.name, level),
                name=Quoted(column),
                span=f"{low:.6g} to {high:.6g}",
                beyond=examples(beyond),
            )
            warn("value_beyond_arm", finding)


def _check_levels(study: Study, arms: pd.Series, pair: Sequence[Any]) -> None:
    """With more than two arms, a covariate's level can be in several, and yet not in both."""
    for name in study.covariates:
        column = study.frame[name]
        if not is_categorical(column):
            continue
        counts = pd.crosstab(column.to_numpy(object), arms.to_numpy(object))
        counts = counts[(counts > 0).sum(axis=1) > 1]  # a level in one arm has its own warning
        for level in filter(counts.columns.__contains__, pair):
            arm = (arms == level).to_numpy()
            empty = counts.index[counts[level] == 0]
            if lacking := [x for x in empty if is_absent(arm, (column == x).to_numpy())]:
                finding = sentence(
                    "These levels of {name} never occur with {arm}: {levels}. Effects for their "
                    "rows are an extrapolation.",
                    name=Quoted(name),
                    arm=Equals(arms.name, level),
                    levels=some_levels(name, lacking),
                )
                where = keyword("where")
                remedy = sentence("Merge the levels, or choose the other rows with {x}.", x=where)
                warn("level_absent_from_arm", finding, remedy)


def _check_rows(
    study: Study, pair: Sequence[Any], chosen: np.ndarray, fewest: int, among: str
) -> None:
    spec = study.specification
    arms = study.frame[spec.treatment]
    is_complete = study.frame[study.frame.columns.difference(spec.auxiliary)].notna().all(axis=1)
    rows = np.flatnonzero(chosen & arms.isin(pair) & is_complete)
    if len(rows) > _MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
    treated = (arms.iloc[rows] == pair[1]).to_numpy()
    if min(treated.sum(), (~treated).sum()) < fewest:
        return
    frame = study.model_frame.iloc[rows]
    x = covariate_terms(study, rows, pair)
    between = Text(Equals(arms.name, pair[1]), " and ", Level(arms.name, pair[0]), among)

    for mediator in study.intermediates:
        m = max(mediator.as_numbers[rows].T, key=lambda values: _share_apart(values, treated))
        _check_mediator(mediator, m, x, treated, between)

    numeric = [name for name in study.covariates if not is_categorical(frame[name])]
    apart = {name: _share_apart(frame[name].to_numpy(), treated) for name in numeric}
    named = [name for name, share in apart.items() if share > _MOST_APART]
    share = max(apart.values(), default=0)
    if not named and study.covariates and (share := _jointly_apart(x, treated)) > _MOST_APART:
        named = study.covariates
    if named:
        finding = sentence(
            "The arms {between} barely overlap in {names}: {share:.0%} of one lies beyond the "
            "range of the other, so every effect is an extrapolation.",
            between=between,
            names=joined(", ", map(Quoted, named)),
            share=share,
        )
        remedy = (
            "Keep only the rows where both arms occur, and check that these come before the "
            "treatment."
        )
        warn("poor_covariate_overlap", finding, remedy)


def _check_mediator(
    mediator: Variable, m: np.ndarray, x: np.ndarray, treated: np.ndarray, between: str
) -> None:
    shares = {"": _share_apart(m, treated)}
    if not mediator.law.atoms or mediator.on_mass.mean() < 0.2:
        slopes = np.linalg.lstsq(np.column_stack([x, treated]), m, rcond=1e-10)[0][:-1]
        shares[" for like covariates"] = _share_apart(m - x @ slopes, treated)
    if where := [words for words, share in shares.items() if share > _MOST_APART]:
        finding = sentence(
            "The arms {between} barely overlap in the {name}: {share:.0%} of one lies beyond the "
            "range of the other. Direct and indirect effects are then an extrapolation of the "
            "outcome's model.",
            between=between,
            name=Text(f"{mediator.kind} ", Quoted(mediator.column), where[0]),
            share=shares[where[0]],
        )
        remedy = "Report the total effect, and see how far other formulas move the rest."
        warn("poor_mediator_overlap", finding, remedy)


def _jointly_apart(x: np.ndarray, treated: np.ndarray) -> float:
    """The share of one arm that lies beyond the other along their linear discriminant.

    Each row is scored by a fit without it, since many terms would otherwise separate any arms.
    """
    if x.shape[1] > len(x) / 2:
        return 0.0
    weights = x @ np.linalg.pinv(x.T @ x, rcond=1e-10, hermitian=True)
    leverage = np.einsum("ij,ij->i", weights, x)
    fitted = x @ (weights.T @ treated)
    score = (fitted - leverage * treated) / np.maximum(1 - leverage, 1e-6)
    # With few distinct rows, leaving one out parts ties by arm. Both views must agree.
    return min(_share_apart(score, treated), _share_apart(fitted.round(9), treated))
