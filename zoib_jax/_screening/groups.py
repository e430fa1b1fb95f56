"""Find faults that are made when data are prepared for a multilevel model."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from zoib_jax._base import limits
from zoib_jax._base.calls import setting
from zoib_jax._base.errors import warn
from zoib_jax._base.text import Quoted, Text, sentence
from zoib_jax._data.columns import is_categorical
from zoib_jax._data.treatment import has_arms
from zoib_jax._inference.model_free.glm import Glm
from zoib_jax._model.groups import FEW_GROUPS, first_rows
from zoib_jax._model.remedies import offering
from zoib_jax._model.study import Study
from zoib_jax._screening.changes import without_covariate

_LEVEL = 1e-4
_TOO_EXACT = 0.2  # times the variance that sampling alone gives to groups' means
_MOST_SHARED = 0.25  # of the cells' variance, between the cells of one ID


class _Means(NamedTuple):
    means: np.ndarray  # [group]
    sizes: np.ndarray
    within: float  # the variance of the rows around them
    df: int  # its degrees of freedom

    @classmethod
    def of(cls, values: np.ndarray, codes: np.ndarray) -> "_Means":
        sizes = np.bincount(codes)
        means = np.bincount(codes, values) / sizes
        df = max(len(values) - len(sizes), 1)
        return cls(means, sizes, np.sum((values - means[codes]) ** 2) / df + 1e-300, df)

    def ratio(self, *terms: np.ndarray) -> tuple[float, float]:
        """F of the means around their regression on terms[group], and the chance of a lower one."""
        x = np.column_stack([np.ones(len(self.means)), *terms])
        residuals = Glm(x, self.means, 1.0 * self.sizes).residuals
        df = len(x) - x.shape[1]
        ratio = self.sizes @ residuals**2 / df / self.within
        return ratio, special.fdtr(df, self.df, ratio)

    def is_too_exact(self, *terms: np.ndarray) -> bool:
        if len(self.means) < FEW_GROUPS or self.df < len(self.means) / 2:
            return False
        ratio, chance = self.ratio(*terms)
        return bool(ratio < _TOO_EXACT and chance < _LEVEL)


def check_group_means(study: Study) -> bool:
    """Warn of a mediator that was split into its groups' means and the rest, and say if so."""
    frame = study.model_frame
    treatment = study.specification.treatment
    groups = {name: pd.factorize(frame[name])[0] for name in study.grouping}
    if cluster := study.specification.cluster:
        groups[cluster] = pd.factorize(study.sampling.clusters)[0]
    arms = pd.factorize(frame[treatment])[0]
    whole = [name for name, codes in groups.items() if (arms == arms[first_rows(codes)]).all()]
    is_split = False
    for mediator in (
        v for v in study.intermediates if v.constant_within is None and not v.is_nominal
    ):
        m = mediator.y
        for name in whole:
            if _Means.of(m, groups[name]).is_too_exact():
                is_split = True
                _warn_of_centring(study, mediator.column, name)
                break
        for name in (name for name in study.covariates if not is_categorical(frame[name])):
            codes, values = pd.factorize(frame[name])
            if len(values) < FEW_GROUPS or len(values) > len(m) / 1.5:
                continue
            means = _Means.of(m, codes)
            if means.is_too_exact(np.asarray(values, float)) and not means.is_too_exact():
                is_split = True
                _warn_of_group_mean(study, mediator.column, name)
    return is_split


def _can_correlate(study: Study) -> bool:
    sizes = [len(factor.effects) for factor in study.factors]
    return bool(sizes) and max(sizes) <= limits.CORRELATED_EFFECTS


def _warn_of_centring(study: Study, mediator: str, groups: str) -> None:
    finding = sentence(
        "{mediator} has the same mean in every group of {groups}, as if it had been centred within "
        "them. But {treatment} is given to whole groups, so centring removes its effect, and the "
        "indirect effect with it.",
        mediator=Quoted(mediator),
        groups=Quoted(groups),
        treatment=Quoted(study.specification.treatment),
    )
    sharing = sentence(", with {x} for what a group shares", x=setting(correlate_groups=True))
    remedy = Text("Use the uncentred mediator", sharing if _can_correlate(study) else "", ".")
    warn("centred_mediator", finding, remedy)


def _warn_of_group_mean(study: Study, mediator: str, name: str) -> None:
    finding = sentence(
        "{name} appears to be the group's mean of {mediator}. As a covariate it is held fixed, so "
        "the part of every effect that runs through it is lost.",
        name=Quoted(name),
        mediator=Quoted(mediator),
    )
    words = "Leave it out"
    arguments: dict[str, Any] = {}
    if _can_correlate(study):
        words += ", and tell slopes within groups from those between them by correlated effects"
        arguments = {"correlate_groups": True}
    change = without_covariate(study, name, **arguments)
    warn("group_mean_covariate", finding, Text(words, offering(": ", change), "."))


def _outer_columns(study: Study, factor: str) -> Iterator[str]:
    """The columns within which a factor's IDs could restart."""
    frame = study.frame
    treatment = study.specification.treatment
    count = frame[factor].nunique()
    others = [name for name in study.grouping if name != factor]
    if has_arms(frame[treatment]):
        others.append(treatment)
    others += [name for name in study.covariates if is_categorical(frame[name])]
    for name in others:
        is_inner = name in study.grouping and frame[name].nunique() > 2 * count
        if not study.is_of_groups(name, factor) and not is_inner:
            yield name


def _shared_by_id(
    residuals: np.ndarray, ids: np.ndarray, outer: np.ndarray
) -> tuple[float, float] | None:
    """The share of the cells' variance that cells with one ID have in common, and its error.

    None if the cells have no effects of their own.
    """
    cells = pd.factorize(ids.astype(np.int64) * (outer.max() + 1) + outer)[0]
    first = np.unique(cells, return_index=True)[1]
    residuals = residuals - _Means.of(residuals, outer).means[outer]
    by_cell = _Means.of(residuals, cells)
    if by_cell.df < len(first) / 2 or len(first) < 2 * FEW_GROUPS:
        return None
    ratio, chance = by_cell.ratio()
    if ratio < 1.5 or 1 - chance > _LEVEL:
        return None
    variances = by_cell.means**2 - by_cell.within / by_cell.sizes
    if outer.max() == 1:  # a slope that varies gives an effect to the cells of one arm alone
        by_side = _Means.of(variances, outer[first]).means
        if by_side.min() < by_side.max() / 5:
            return 1.0, 0.0
    by_id = _Means.of(by_cell.means, ids[first])
    pairs = by_id.sizes @ (by_id.sizes - 1)
    if pairs < len(first) / 2:
        return None
    covariance = (np.sum((by_id.means * by_id.sizes) ** 2) - by_cell.means @ by_cell.means) / pairs
    error = np.mean(by_cell.means**2) * np.sqrt(2 / pairs)
    return covariance / variances.mean(), error / variances.mean()


def check_restarting_ids(study: Study) -> None:
    """Warn if the rows of one ID are alike within another column's levels, but not across them."""
    sloped = [factor.column for factor in study.factors if factor.has_slopes]
    ids = [name for name, parts in study.grouping.items() if len(parts) == 1 and name not in sloped]
    # The groups inside an outer group make its cells differ, without any slip.
    ids = [name for name in ids if study.crossed or name == study.factors[0].column]
    pairs = [(name, outer) for name in ids for outer in _outer_columns(study, name)]
    if not pairs:
        return
    residuals = [
        Glm(v.location.design.factual, y, study.sampling.weights).residuals
        for v in study.variables
        if v.constant_within is None
        for y in v.as_numbers.T
    ]
    for name, outer in pairs:
        codes = [pd.factorize(study.frame[column])[0] for column in (name, outer)]
        shares = list(filter(None, (_shared_by_id(values, *codes) for values in residuals)))
        if not shares:
            continue
        shared, error = np.mean(shares, axis=0)
        if shared < min(_MOST_SHARED, 2 * error) + error / 2:
            finding = sentence(
                "The IDs in {ids} seem to restart within {outer}: rows with one ID are alike "
                "within a level of {outer}, but unrelated across them. Different groups are then "
                "merged, and the intervals are too narrow.",
                ids=Quoted(name),
                outer=Quoted(outer),
            )
            remedy = f"If so, give each group an ID of its own, made from {outer!r} and {name!r}."
            warn("restarting_ids", finding, remedy)
            return
