"""Columns of times that are timedeltas. They are counted in days."""

import dataclasses

import pandas as pd

from zoib_jax._base.errors import InputError
from zoib_jax._data.columns import require_columns
from zoib_jax._families.survival import DAY, Survival, is_in_days, settled
from zoib_jax._formulas.parsing import Names
from zoib_jax._model.specification import Specification


def holds_timedeltas(column: pd.Series) -> bool:
    return column.dtype.kind == "m" or pd.api.types.infer_dtype(column) == "timedelta"


def with_times_as_numbers(
    frames: list[pd.DataFrame], spec: Specification
) -> tuple[list[pd.DataFrame], Specification]:
    """The tables with any timedeltas of a `Survival` outcome in days, and a family that says so."""
    family = spec.outcome
    if not isinstance(family, Survival):
        return frames, spec
    time = Names(frames[0].columns).split(family.formula)[0]
    names = [time] if family.entry is None else [time, family.entry]
    for frame in frames:
        require_columns(frame, names)
    plain = [name for frame in frames for name in names if not holds_timedeltas(frame[name])]
    if len(plain) == len(frames) * len(names):
        # A fitted family counts days, and so do the plain numbers that are simulated from it.
        if is_in_days(family) and not settled(family)[2]:
            raise InputError(
                f"{time!r} holds no timedeltas, so its unit is unknown, and a timedelta cannot be "
                "set against it. Give the horizon, the start and the cuts as numbers in that unit."
            )
        return frames, spec
    if plain:
        raise InputError(
            f"Some of the times are timedeltas, but {plain[0]!r} holds none, so its unit is "
            "unknown. Convert it with pd.to_timedelta."
        )
    frames = [frame.assign(**{name: _days(frame[name]) for name in names}) for frame in frames]
    return frames, dataclasses.replace(spec, outcome=dataclasses.replace(family, _in_days=True))


def _days(column: pd.Series) -> pd.Series:
    return pd.to_timedelta(column.astype(object)) / DAY
