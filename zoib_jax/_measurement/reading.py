"""Read each scale's items, and give the tables a column with their mean."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from zoib_jax._base.calls import Code, keyword
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import Text, listed, sentence
from zoib_jax._base.wording import examples
from zoib_jax._data import labels
from zoib_jax._data.columns import is_categorical, observed_levels, require_columns, tidy
from zoib_jax._data.items import Answers
from zoib_jax._data.missing_codes import missing_codes
from zoib_jax._data.provenance import Provenance
from zoib_jax._families.categorical.ordinal import MOST_LEVELS
from zoib_jax._families.scale import Scale
from zoib_jax._inference.true_scores.one_factor import OneFactor, one_factor
from zoib_jax._measurement.end_codes import check_ends
from zoib_jax._model.specification import Specification

_FEWEST_ITEMS = 3  # from which their errors can be estimated
_CLEARLY_AGAINST = 2.0  # standard errors
_A_COPY, _FEWEST_TO_COMPARE = 0.999, 20  # a correlation, and the rows that show it
_MOST_TO_LIST = 200  # distinct answers, among which codes for missing are sought

ByScale = dict[str, Answers]


def read_scales(
    tables: Sequence[pd.DataFrame], spec: Specification
) -> tuple[list[pd.DataFrame], list[ByScale]]:
    """Each table with the scores, which take the place of any columns so named, and its answers."""
    if not spec.scales or not all(map(len, tables)):
        return list(tables), []
    _check_roles(spec)
    with_scores, answers = [], []
    for table in tables:
        scored = table.copy(deep=False)
        answers.append({name: _answers(table, scale) for name, scale in spec.scales.items()})
        for name, (values, _) in answers[-1].items():
            factor = one_factor(values, np.ones(len(values)))
            _refuse_copies(spec.scales[name], values)
            _refuse_opposed_items(spec.scales[name], factor)
            scored[name] = factor.scores(values)
        with_scores.append(scored)
    return with_scores, answers


def with_answers(
    provenance: Provenance, answers: Sequence[ByScale], spec: Specification
) -> Provenance:
    """With the answers in the rows used. A fit keeps nothing of any other row."""
    kept: list[ByScale] = []
    for number, (by_scale, rows) in enumerate(zip(answers, provenance.slices, strict=False)):
        members = provenance.surveys[number].members if provenance.surveys else None
        used = provenance.positions[rows]
        kept.append({})
        for name, (values, pivot) in by_scale.items():
            values = values if members is None else values[members]
            _refuse_constant_items(spec.scales[name], values[used])
            masked = np.full((used.max() + 1, values.shape[1]), np.nan)
            masked[used] = values[used]
            kept[-1][name] = Answers(masked, pivot)
    return provenance._replace(answers=tuple(kept))


def _check_roles(spec: Specification) -> None:
    others = {spec.treatment, *spec.covariates, *spec.scales}
    others |= {family.formula for _, family in spec.families}
    owners: dict[str, str] = {}
    for name, scale in spec.scales.items():
        if (
            len(scale.items) < _FEWEST_ITEMS
            and name not in (spec.reliability or {})
            and name in spec.noisy
        ):
            template = (
                "The scale {name!r} has only two items, and the size of their errors can only be "
                "estimated from three. Add an item, or state the reliability of their mean, as in "
                "{example}."
            )
            example = Code(f"reliability={{{name!r}: 0.7}}", f"--reliability {name} 0.7")
            raise InputError(sentence(template, name=name, example=example))
        for item in scale.items:
            if item in others or item in owners:
                role = f"of {owners[item]!r}" if item in owners else "a variable of the model"
                raise InputError(
                    f"{item!r} is an item of {name!r}, and also {role}. Its error would then count "
                    "twice. Give each column one role."
                )
            owners[item] = name


def _answers(table: pd.DataFrame, scale: Scale) -> Answers:
    require_columns(table, scale.items)
    values = np.column_stack([_numbers(table, item, scale) for item in scale.items])
    _refuse_constant_items(scale, values)
    check_ends(scale, values)
    pivot = float(np.nanmin(values) + np.nanmax(values))
    return Answers(np.where(np.isin(scale.items, scale.reverse), pivot - values, values), pivot)


def _numbers(table: pd.DataFrame, item: str, scale: Scale) -> np.ndarray:
    column = tidy(table[item])
    column.attrs = table.attrs
    codes = table.attrs.get(labels.VALUE_CODES, {}).get(item, {})
    levels = observed_levels(column.dropna())
    labels.warn_of_non_answers(column, codes)
    if len(levels) <= _MOST_TO_LIST and (stray := missing_codes(levels, codes)):
        raise InputError(
            f"The item {item!r} holds {examples(stray)} in {column.isin(stray).sum()} rows, far "
            "from its other answers, as a code for a missing value would be. Set it to missing (",
            labels.as_missing(column, [codes.get(level, level) for level in stray]),
            ").",
        )
    if scale.ordinal and len(levels) > MOST_LEVELS:
        raise InputError(
            f"The item {item!r} has {len(levels)} distinct answers, too many for ordered "
            "categories. Leave out ",
            Code("ordinal=True", "--ordinal"),
            ".",
        )
    if not is_categorical(column):
        return column.to_numpy(float)
    numbers = pd.to_numeric(column.astype(object).map(lambda x: codes.get(x, x)), errors="coerce")
    if numbers.count() == column.count():
        return numbers.to_numpy(float)
    if column.cat.ordered:
        return np.where(column.isna(), np.nan, column.cat.codes + 1.0)
    raise InputError(
        f"The item {item!r} holds {examples(column[numbers.isna()].dropna().unique())}, whose "
        "order is not clear. Recode its answers as numbers, or make it an ordered categorical."
    )


def _refuse_constant_items(scale: Scale, values: np.ndarray) -> None:
    for item, answers in zip(scale.items, values.T, strict=True):
        if pd.Series(answers).nunique() < 2:
            raise InputError(
                f"The item {item!r} has fewer than two distinct answers in the rows used, so it "
                f"measures nothing. Leave it out of {scale.name!r}."
            )


def _refuse_copies(scale: Scale, values: np.ndarray) -> None:
    correlations = pd.DataFrame(values).corr(min_periods=_FEWEST_TO_COMPARE).abs().to_numpy()
    for first, second in np.argwhere(np.triu(correlations > _A_COPY, 1))[:1].tolist():
        raise InputError(
            f"The items {scale.items[first]!r} and {scale.items[second]!r} are copies, so they "
            f"would seem to have no error. Leave one of them out of {scale.name!r}."
        )


def _refuse_opposed_items(scale: Scale, factor: OneFactor) -> None:
    """`factor` is that of the items after any reversal."""
    is_opposed = factor.standardised < 0
    weights = factor.pairs * factor.standardised
    with_the_rest = (weights * factor.correlations).sum(axis=1)
    errors = np.sqrt(factor.pairs @ factor.standardised**2)
    if not (with_the_rest < -_CLEARLY_AGAINST * errors)[is_opposed].any():
        return
    opposed = [item for item, x in zip(scale.items, is_opposed, strict=True) if x]
    wanted = [item for item in scale.items if (item in opposed) != (item in scale.reverse)]
    how = Text("leave out ", keyword("reverse"))
    if wanted:
        how = Text("use ", Code(f"reverse={wanted!r}", f"--reverse {' '.join(wanted)}"))
    template = (
        "In the scale {name!r}, {items} {run} against the other items{after}. If a high answer "
        "there means the opposite, {how}. If the items are not of one scale, leave some out."
    )
    raise InputError(
        sentence(
            template,
            name=scale.name,
            items=listed(map(repr, opposed)),
            run="runs" if len(opposed) == 1 else "run",
            after=", after the reversals" if scale.reverse else "",
            how=how,
        )
    )
