"""Any kind of table as a pandas one. A column that cannot be converted fails only when used."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from zoib_jax._base import limits
from zoib_jax._base.errors import InputError
from zoib_jax._data.labels import Unreadable


def unreadable(what: str, rows: int) -> pd.Series:
    return pd.Series([Unreadable(what)] * rows, dtype=object)


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas table with text column names, from pandas, Polars, Arrow or a dict of columns."""
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(dict(data))
        except ValueError as error:
            finding = f"The data are no table ({error})."
            raise InputError(f"{finding} Give columns of one length.") from None
    elif type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names"):
        data = _by_column(data.column_names, data.columns, len(data), lambda c: c.to_pandas())
    elif not isinstance(data, pd.DataFrame):
        import narwhals

        table = narwhals.from_native(data, eager_only=True, pass_through=True)
        if not isinstance(table, narwhals.DataFrame):
            raise InputError(
                f"The data must be a pandas, Polars or Arrow table, not {type(data).__name__}. "
                "zj.read_table reads one from a file."
            )
        # Column by column, because Polars' own conversion needs PyArrow.
        data = _by_column(table.columns, table.iter_columns(), len(table), _from_narwhals)
    limits.enforce("rows", len(data), limits.ROWS, "Analyse a random sample of them.")
    return data.rename(columns=str)


def _by_column(
    names: list[str], columns: Any, rows: int, convert: Callable[[Any], Any]
) -> pd.DataFrame:
    limits.enforce("rows", rows, limits.ROWS, "Analyse a random sample of them.")
    converted = {}
    for position, column in enumerate(columns):
        try:
            converted[position] = pd.Series(convert(column))
        except (KeyboardInterrupt, SystemExit, MemoryError):
            raise
        except BaseException as error:  # Polars panics with an exception that is no Exception
            converted[position] = unreadable(f"values that cannot be converted ({error})", rows)
    return pd.DataFrame(converted).set_axis(names, axis=1)


def _from_narwhals(column: Any) -> Any:
    if column.dtype.is_nested():
        return unreadable("lists or records", len(column))
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list())  # NumPy would round long identifiers to floats
    if column.dtype.is_numeric():
        return column.to_numpy()
    levels = getattr(column.dtype, "categories", None)
    values = column.to_list()
    return pd.Categorical(values, levels, ordered=True) if levels else values
