"""Call a result's columns by their labels, and write down the code that gave it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._data.labels import display_names
from zoib_jax._results.record import Record

_MOST_VALUES = 50


def relabelled(record: Record, labels: Mapping[str, str]) -> Record:
    """The record with its columns called by their labels. The file's own are the default."""
    context = record.context
    labels = {**context.labels, **labels}
    names = display_names(
        [context.treatment, *(v.column for v in context.variables), *labels], labels
    )

    renames = {f"via_{v.column}": f"via_{names[v.column]}" for v in context.variables}
    rows = pd.Series(0, record.index)
    # The term of a column called "Intercept" is in backticks.
    terms = {f"`{k}`" if k == "Intercept" else k: text for k, text in names.items()}
    for level, own in (("effect", renames), ("term", terms), ("mediator", names)):
        if level in rows.index.names:
            rows = rows.rename(own, level=level)
    context = context._replace(
        treatment=names[context.treatment],
        variables=tuple(v._replace(column=names[v.column]) for v in context.variables),
        labels={},
        names=names | {column: names.get(text, text) for column, text in context.names.items()},
    )
    return record._replace(index=rows.index, context=context)


def as_code(value: Any, stand_in: str) -> str:
    """A value as one would type it or, for a table or the like, the name of a variable."""
    if isinstance(value, np.ndarray | np.generic) and value.size <= _MOST_VALUES:
        value = value.tolist()
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{k!r}: {as_code(v, stand_in)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple | range | set) and len(value) <= _MOST_VALUES:
        return f"[{', '.join(as_code(v, stand_in) for v in value)}]"
    if isinstance(value, float) and np.isinf(value):
        return "None"  # an open bound
    return repr(value) if isinstance(value, str | int | float | None) else f"your_{stand_in}"


def call_as_code(name: str, positional: tuple[Any, ...], named: Mapping[str, Any]) -> str:
    given = [as_code(value, "values") for value in positional]
    return f"{name}({', '.join([*given, *(f'{k}={as_code(v, k)}' for k, v in named.items())])})"
