"""Checks on the exposures of counts."""

import itertools
from collections.abc import Iterator

import pandas as pd

from zoib_jax._base.errors import Caution, InputError
from zoib_jax._base.text import Quoted, sentence
from zoib_jax._base.wording import examples
from zoib_jax._data.columns import is_categorical
from zoib_jax._families.counts.base import RateFamily
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.remedies import offering, with_formulas, with_term
from zoib_jax._model.specification import Specification
from zoib_jax._model.study import Study


def check_exposures(frame: pd.DataFrame, spec: Specification) -> list[str]:
    """Refuse an exposure that is not above 0. Returns the columns that are exposures."""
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


def unadjusted_exposures(study: Study) -> Iterator[Caution]:
    """A caution for each later model that leaves out a count's exposure."""
    for count in study.intermediates:
        for name, later in itertools.product(study.exposures(count.family), study.after(count)):
            usable = later.constant_within is None or study.is_of_groups(
                name, later.constant_within
            )
            if not usable or name in later.location.design.inputs:
                continue
            finding = sentence(
                "The model of {later} does not adjust for {exposure}, the exposure of {count}. If "
                "{exposure} also affects {later}, the indirect effects are confounded.",
                later=Quoted(later.column),
                exposure=Quoted(name),
                count=Quoted(count.column),
            )
            change = with_formulas(study, {later.location: with_term(later.location, quoted(name))})
            remedy = offering("Fit it with ", change, ".") or "Add it to that formula."
            yield Caution("unadjusted_exposure", finding, remedy)
