"""Refuse a column of numbers that some text has spoilt, with the remedy for that kind of text."""

import re

import pandas as pd

from zoib_jax._base.calls import Change, Code, keyword
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import Text, sentence
from zoib_jax._base.wording import examples
from zoib_jax._data.labels import AS_CATEGORY

MOST_NUMERIC_LABELS = 30  # more levels than this that look like numbers are taken for numbers
_NA_VALUES = keyword("na_values")
_SIGNS = "$€£¥₹%"
_DECORATED = rf"-?[\d,.'\u2212 {_SIGNS}]*\d[,. {_SIGNS}]*"
_BRACKETED = rf"[{_SIGNS}]? ?\([{_SIGNS}]?[\d.,]+%?\)"
# Such a number keeps its value when its commas are dropped. "1.250" may be a thousand or more.
_PLAIN_NUMBER = r"(?![1-9]\d{0,2}\.\d{3}$)-?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d+)?"


def refuse_spoilt_numbers(values: pd.Series, share: float) -> None:
    """`share` is how much of the column must look like numbers, plain or not."""
    unreadable = pd.to_numeric(values, errors="coerce").isna()
    if not unreadable.any():
        return
    text = values.astype(str)
    cells = text.unique()
    are_labels = all(re.fullmatch(r"\(\d+\)", cell) for cell in cells)  # as (1), (2) and (3) are
    pattern = re.compile(_DECORATED if are_labels else f"{_DECORATED}|{_BRACKETED}")
    numerals = [cell for cell in cells if len(cell) < 100 and pattern.fullmatch(cell)]
    if (~unreadable | text.isin(numerals)).mean() <= share:
        return
    spoilt = values[unreadable]
    remedy = _remedy(values.name, list(text[unreadable].unique()))
    if len(cells) <= MOST_NUMERIC_LABELS:
        remedy = Text(remedy, sentence(" If it really holds labels, {x}.", x=AS_CATEGORY))
    raise InputError(
        f"{values.name!r} looks numeric, but holds {examples(spoilt.unique())} (rows "
        f"{examples(spoilt.index)}). ",
        remedy,
    )


def _remedy(name: object, spoilt: list[str]) -> str:
    signs = "".join(sign for sign in _SIGNS if any(sign in cell for cell in spoilt))
    has_brackets = any(re.fullmatch(_BRACKETED, cell) for cell in spoilt)
    if len(signs) > 1:
        return f"It mixes {examples(list(signs))}. Convert it to one unit, and leave out the sign."
    if not signs and not has_brackets:
        marking = sentence("Correct those values, or set them to missing ({x}).", x=_NA_VALUES)
        comma = sentence(" A file with decimal commas is read with {x}.", x=Change(decimal=","))
        return Text(marking, comma if any("," in cell for cell in spoilt) else "")

    code = f"data[{name!r}].astype('string').str.replace('[{signs}, ()]', '', regex=True)"
    remedy = f"Save it as plain numbers, without the {signs!r}"
    if has_brackets:
        code = code.replace(".astype('string')", ".astype('string').str.replace('(', '-')")
        remedy = "If brackets mark negative numbers, as in accounts, save it with minus signs"
    bare = [re.sub(f"[{signs} ()]", "", cell) for cell in spoilt]
    if all(cell and re.fullmatch(_PLAIN_NUMBER, cell) for cell in bare):
        return Text(remedy, Code(f", or use {code}.astype(float)", ""), ".")
    return f"{remedy}."
