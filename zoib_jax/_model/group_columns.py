"""Columns that describe a row's group, and that only an extension would use."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.wording import label, unused_name
from zoib_jax._data.columns import is_categorical, observed_levels
from zoib_jax._model.study import Study


class GroupColumn(NamedTuple):
    factor: str
    kind: str  # "size", for the logarithm of a group's rows, or "treatment", for its mean of that
    values: np.ndarray


def mean_in_group(study: Study, factor: str, values: np.ndarray) -> np.ndarray:
    """For each row, the mean of values[row] in its group and data set."""
    return pd.Series(values).groupby(study.first_of_group(factor)).transform("mean").to_numpy()


def group_columns(study: Study) -> dict[str, GroupColumn]:
    """By name. A refined study has some already, and they keep their names."""
    treatment = study.specification.treatment
    arms = study.model_frame[treatment]
    if is_categorical(arms):
        levels = observed_levels(arms)[1:]
        doses = {f"share_{treatment}_{label(x)}": (arms == x).to_numpy(float) for x in levels}
    else:
        doses = {f"mean_{treatment}": arms.to_numpy(float)}
    columns = {}
    for factor in (factor.column for factor in study.factors):
        first = study.first_of_group(factor)
        candidates = {
            f"log_size_of_{factor}": GroupColumn(factor, "size", np.log(np.bincount(first)[first]))
        }
        if not study.is_of_groups(treatment, factor):
            for name, dose in doses.items():
                means = mean_in_group(study, factor, dose)
                candidates[f"{name}_in_{factor}"] = GroupColumn(factor, "treatment", means)
        for name, column in candidates.items():
            name = name.replace("`", "")
            if name in study.frame and not np.array_equal(study.frame[name], column.values):
                name = unused_name(name, set(study.frame))
            if np.ptp(column.values) > 1e-9 * np.abs(column.values).max():
                columns[name] = column
    return columns


def with_group_columns(
    study: Study, frame: pd.DataFrame, names: Iterable[str], *, new_groups: bool
) -> pd.DataFrame:
    """Other rows, with their groups' values of these columns. New groups are like fitted ones."""
    added = {}
    for name in names:
        values = study.model_frame[name].to_numpy()
        if new_groups:
            added[name] = np.random.default_rng(0).choice(values, len(frame))
        else:
            factor = next(f for f in study.factors if study.is_of_groups(name, f.column))
            first = np.unique(factor.codes, return_index=True)[1]
            added[name] = values[first[factor.codes_of(frame[factor.column])]]
    return frame.assign(**added)
