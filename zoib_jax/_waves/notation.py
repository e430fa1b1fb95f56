"""The two things that formulas can say of waves: `score{}` in a wide table, and `lag(score)`."""

import dataclasses
import re
from collections.abc import Callable, Iterator

from zoib_jax._base import limits
from zoib_jax._base.errors import InputError
from zoib_jax._families.base import Family
from zoib_jax._families.law import formula_argument
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.specification import Specification

SLOT = "{}"
_TEMPLATE = re.compile(r"`([^`]*)`|([\w.]*\{\}[\w.]*)")
_LAG = re.compile(
    r"`[^`]*`|(?<![\w.])lag\s*\((?:\s*(?P<name>`[^`]*`|[\w.]+)\s*(?:,\s*(?P<count>\d+)\s*)?\))?"
)


def lag_name(column: str, count: int) -> str:
    return f"lag({column})" if count == 1 else f"lag({column}, {count})"


def stem_of(template: str) -> str:
    """Such as "score" for "score_{}"."""
    if SLOT not in template:
        return template
    stem = re.sub(r"[\s_.-]*\{\}[\s_.-]*", "_", template, count=1).strip("_")
    if not stem or SLOT in stem:
        raise InputError(f"{template!r} must be a name with one {SLOT} for the wave, as 'y{SLOT}'.")
    return stem


def column_of(family: Family) -> str:
    """The column that a family models, as far as its text can tell."""
    left = re.match(r"((?:`[^`]*`|[^~`])*)~", family.formula)
    return left[1].strip().strip("`") if left else family.formula


def right_sides(family: Family) -> dict[str, str]:
    """The written ones, by the family's argument that holds each."""
    arguments = (formula_argument(family, p.name) for p in family.parameters)
    texts = {name: getattr(family, name) for name in arguments if name and name != "formula"}
    if column_of(family) != family.formula:
        texts["formula"] = re.sub(r"^(?:`[^`]*`|[^~`])*", "", family.formula)
    return {name: text for name, text in texts.items() if isinstance(text, str)}


def rewritten(family: Family, change: Callable[[str], str], column: str | None = None) -> Family:
    """With each right side changed, and perhaps for another column."""
    column = column or column_of(family)
    changed = {k: new for k, old in right_sides(family).items() if (new := change(old)) != old}
    formula = column
    if own := right_sides(family).get("formula"):
        formula = f"{quoted(column)} {changed.get('formula', own)}"
    return dataclasses.replace(family, **changed | {"formula": formula})


def templates_of(spec: Specification) -> dict[str, str]:
    """The treatment and the modelled variables as they were named, by their stems."""
    named = [spec.treatment, *(column_of(family) for _, family in spec.families)]
    stems = list(map(stem_of, named))
    for name, stem in zip(named, stems, strict=True):
        if stems.count(stem) > 1 or {name, stem} & set(spec.covariates):
            raise InputError(
                f"{stem!r} has two roles. Give it one. Earlier waves of the treatment and of the "
                "modelled variables are adjusted for already."
            )
    return dict(zip(stems, named, strict=True))


def with_stems(spec: Specification) -> Specification:
    """The model with "score" in place of "score{}"."""

    def replace(match: re.Match[str]) -> str:
        return quoted(stem_of(match[1] or match[2])) if SLOT in match[0] else match[0]

    families = [
        rewritten(family, lambda text: _TEMPLATE.sub(replace, text), stem_of(column_of(family)))
        for _, family in spec.families
    ]
    return dataclasses.replace(spec.with_families(families), treatment=stem_of(spec.treatment))


def _lags_in(text: str) -> Iterator[tuple[re.Match[str], str, int]]:
    for match in _LAG.finditer(text):
        if match[0].startswith("`"):
            continue
        if not match["name"] or not 0 < int(match["count"] or 1) <= limits.WAVES:
            raise InputError(
                f"In {text!r}, lag() must hold one column, and perhaps a number of waves from 1, "
                "as in lag(y) or lag(y, 2). Put any function around it, as in np.log(lag(y))."
            )
        yield match, match["name"].strip("`"), int(match["count"] or 1)


def written_lags(spec: Specification) -> dict[str, tuple[str, int]]:
    """The column and the count of each lag in the formulas, by the lag's name."""
    texts = (text for _, family in spec.families for text in right_sides(family).values())
    return {lag_name(x, k): (x, k) for text in texts for _, x, k in _lags_in(text)}


def with_lags_as_columns(spec: Specification) -> Specification:
    """The model whose formulas take each lag for a column of that name."""

    def change(text: str) -> str:
        for match, column, count in reversed(list(_lags_in(text))):
            text = text[: match.start()] + quoted(lag_name(column, count)) + text[match.end() :]
        return text

    return spec.with_families([rewritten(family, change) for _, family in spec.families])
