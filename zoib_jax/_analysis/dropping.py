"""Name missing="drop" in a refusal that only the incomplete rows bring about."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

from zoib_jax._base.calls import Change, keyword, setting
from zoib_jax._base.errors import InputError, collect_warnings
from zoib_jax._base.text import Text, sentence
from zoib_jax._model.specification import Specification
from zoib_jax._model.study import Study

Checker = Callable[[Specification, str], Study]
"""It runs all of a call's checks on its data, for a model and a value of `missing`."""


@contextlib.contextmanager
def offering_drop(
    checked: Checker, spec: Specification, missing: str, kind: type[InputError] = InputError
) -> Iterator[None]:
    """A refusal of this `kind` in the body gets the offer, if the complete rows pass the checks."""
    try:
        yield
    except kind as refusal:
        if missing != "model" or not (offer := _offer(checked, spec)):
            raise
        raise InputError(refusal.text, " ", offer) from None


def _offer(checked: Checker, spec: Specification) -> Text | None:
    try:
        with collect_warnings():
            study = checked(dataclasses.replace(spec, auxiliary=()), "drop")
    except InputError:
        return None
    used, given = study.provenance.row_counts
    if used == given:
        return None
    how = Text(Change(missing="drop"))
    if spec.auxiliary:
        how = Text(setting(missing="drop"), " and without ", keyword("auxiliary"))
    template = "To use only the {used} complete rows of {given} instead, fit with {how}."
    return sentence(template, used=used, given=given, how=how)
