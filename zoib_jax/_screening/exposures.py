"""Checks on the exposures of counts."""

from collections.abc import Iterator

import pandas as pd

from zoib_jax._base.errors import InputError, examples
from zoib_jax._data.columns import is_categorical
from zoib_jax._families.counts import RateFamily
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.specification import Specification
from zoib_jax._model.study import Study


def check_exposures(frame: pd.DataFrame, spec: Specification) -> list[str]:
    """Refuse an exposure without a logarithm. Returns the columns that are exposures."""
    names = [f.exposure for _, f in spec.families if isinstance(f, RateFamily) and f.exposure]
    for name in names:
        column = frame[name]
        if not is_categorical(column) and len(bad := column[column <= 0]):
            raise InputError(
                f"The exposure {name!r} is {examples(bad.unique())} in rows {examples(bad.index)}, "
                "but must be above 0. A row without exposure says nothing about a rate, so drop "
                "those rows, or correct them."
            )
    return names


def unadjusted_exposures(study: Study) -> Iterator[str]:
    """A caution for each later model that leaves out a count's exposure."""
    for number, count in enumerate(study.intermediates):
        for name in study.exposures(count.family):
            for later in study.variables[number + 1 :]:
                usable = later.level is None or study.is_of_groups(name, later.level)
                if usable and name not in later.location.design.inputs:
                    yield (
                        f"The model of {later.column!r} does not adjust for {name!r}, the exposure "
                        f"of {count.column!r}. If {name!r} also affects {later.column!r}, the "
                        "indirect effects are confounded. Fit it with the formula "
                        f"{later.rewritten(quoted(name))!r}."
                    )
