"""Choose the rows that an analysis can use, and say what is lost."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.wording import label
from zoib_jax._data import columns, labels
from zoib_jax._data.gaps import patterns_of
from zoib_jax._data.provenance import Provenance
from zoib_jax._data.treatment import has_arms, rows_by_arm
from zoib_jax._model.specification import Specification
from zoib_jax._screening.lost_rows import cost_of_dropping
from zoib_jax._screening.skip_patterns import skip_patterns

_NOT_MODELLED = "A missing treatment, group or weight is never imputed."


class Used(NamedTuple):
    """The columns that an analysis uses."""

    names: list[str]
    modelled: list[str]
    identifiers: list[str | None]  # of groups and clusters, whose values are mere labels
    essential: list[str]  # without which a row cannot be used, even with missing="model"


def usable_rows(
    frames: list[pd.DataFrame], spec: Specification, used: Used, missing: str
) -> tuple[pd.DataFrame, Provenance]:
    """The rows in tidy columns. Only with missing="model" can they have gaps."""
    table = _stacked(frames, used)
    if missing == "model" and spec.follow_up_columns:  # without these, a time says nothing
        lacking = table[list(spec.follow_up_columns.values())].isna().any(axis=1).to_numpy()
        table[used.modelled[-1]] = table[used.modelled[-1]].mask(lacking)
    absent = table.isna()
    counts = {str(name): int(count) for name, count in absent.sum().items() if count}
    needed = used.essential if missing == "model" else used.names
    usable = ~absent[needed].any(axis=1).to_numpy()
    patterns = []
    skipped = ""
    if counts:
        _refuse_empty_columns(table, spec, used)
        first = table.iloc[: len(frames[0])]
        patterns = patterns_of(first.isna(), rows_by_arm(first[spec.treatment]))
        skipped = _check_skip_patterns(first, spec, used, missing)
    if not usable.all():
        by_column = ", ".join(f"{name!r}: {counts[name]}" for name in needed if name in counts)
        loss = f"{(~usable).sum()} of {len(table)} rows have missing values ({by_column})."
        if missing == "raise" or usable.sum() < 2:
            raise InputError(
                f"{loss} Use missing='model', remove or impute them, or leave out the emptiest "
                "columns."
            )
        can_keep = (~absent[used.essential].any(axis=1)).sum() > usable.sum()
        remedy = skipped or (
            cost_of_dropping(table, usable, spec, used.modelled) if can_keep else _NOT_MODELLED
        )
        warn(f"{loss} All models use the other {usable.sum()}. {remedy}")
    ends = np.cumsum([len(frame) for frame in frames])
    kept = [np.flatnonzero(part) for part in np.split(usable, ends[:-1])]
    if not all(map(len, kept)):
        raise InputError(
            "One of the imputed data sets has no complete rows. Remove it from the list."
        )
    return table[usable].copy(), Provenance(
        tuple(map(len, kept)),
        len(table),
        np.concatenate(kept),
        counts,
        labels.attribute(frames[0], labels.VALUE_CODES, used.names),
        labels.attribute(frames[0], labels.VARIABLE_LABELS, used.names),
        patterns=patterns,
        keeps_incomplete=missing == "model",
    )


def _check_skip_patterns(table: pd.DataFrame, spec: Specification, used: Used, missing: str) -> str:
    """Refuse one, unless dropping its rows leaves a model to fit. Then say what is dropped."""
    apart = {*used.essential, *used.modelled, *spec.auxiliary, *spec.follow_up_columns.values()}
    covariates = [name for name in used.names if name not in apart]
    groups = list(filter(None, used.identifiers))
    messages = []
    for pattern in skip_patterns(
        table[table[spec.treatment].notna()], covariates, used.modelled, groups, spec.auxiliary
    ):
        remedy = pattern.remedy(table, used.modelled, spec.auxiliary)
        messages.append(f"{pattern.finding} {remedy}")
        if missing != "drop" or pattern.leaves_one_level:
            raise InputError(messages[-1])
    return next(iter(messages), "")


def _stacked(frames: list[pd.DataFrame], used: Used) -> pd.DataFrame:
    for frame in frames:
        columns.require_columns(frame, used.names)
    parts = [frame[used.names] for frame in frames]
    stacked = pd.concat(parts) if len(parts) > 1 else parts[0]
    if stacked.empty:
        raise InputError("The data have no rows. Check any filter applied to them.")
    tidy = {
        name: columns.tidy(stacked[name], labels_only=name in used.identifiers).array
        for name in used.names
    }
    return pd.DataFrame(tidy, index=stacked.index)


def _refuse_empty_columns(table: pd.DataFrame, spec: Specification, used: Used) -> None:
    """Name a column that has no values, or none in one of the arms compared."""
    for name in table.columns[table.count() == 0]:
        raise InputError(
            f"{name!r} is missing in every row, so nothing can be learnt from it. Check how it was "
            "read, or leave the column out."
        )
    arms = table[spec.treatment]
    if not has_arms(arms):
        return
    for name, by_arm in table.notna().groupby(arms.to_numpy(object)).any().items():
        for level in by_arm.index[~by_arm]:
            if by_arm.sum() < 2 or label(level) in (label(spec.control), label(spec.treated)):
                remedy = (
                    "If that arm has no groups, give each of its rows an ID of its own."
                    if name in used.identifiers
                    else "Check how it was read or merged."
                    + " Or else leave the column out." * (name not in used.modelled)
                )
                raise InputError(
                    f"{name!r} is missing in every row with {spec.treatment} = {label(level)}, so "
                    f"the arms cannot be compared with it, and nothing could impute it. {remedy}"
                )
