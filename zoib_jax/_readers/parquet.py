"""Parquet."""

from pathlib import Path

import pandas as pd

from zoib_jax._base.extras import require
from zoib_jax._data.tables import as_frame
from zoib_jax._readers.sheet import Options, Sheet

ENDINGS = (".parquet", ".pq")


def read(file: Path, options: Options) -> Sheet:
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    try:
        return Sheet(pd.read_parquet(file))
    except (ValueError, OverflowError, NotImplementedError, TypeError):
        return Sheet(as_frame(parquet.read_table(file)))  # column by column, so that one may fail
