"""Refuse to impute around a column that was computed from others, such as a stored square.

Imputed apart from its source, it would no longer be that function of it. Imputed from its source,
it has no error, so its model has no mode and the source's values can never move.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.calls import keyword
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import joined, listed, sentence
from zoib_jax._data.columns import is_categorical
from zoib_jax._formulas.parsing import quoted
from zoib_jax._missing.gaps import numeric_frame
from zoib_jax._model.study import Study
from zoib_jax._screening.derived import explained, is_curve, plainest

_FEWEST_ROWS, _MOST_ROWS = 20, 500
_FEWEST_UNUSUAL = 5  # rows off a column's commonest value, below which chance explains a match
_MOST_LEVELS = 8
_EXACT = 0.02  # of the error that a straight line leaves
_PROMISING = 0.5  # of its squared error

# Of two functions that undo each other, the one that people store more often comes first.
_FUNCTIONS = {
    "I({}**2)": lambda x: [(x - np.nanmean(x)) ** 2],
    "np.log({})": lambda x: [np.log(x)],
    "np.log1p({})": lambda x: [np.log1p(x)],
    "I({}**3)": lambda x: [(x - np.nanmean(x)) ** 2, (x - np.nanmean(x)) ** 3],
    "np.sqrt({})": lambda x: [np.sqrt(x)],
    "I(1 / {})": lambda x: [1 / x],
    "np.exp({})": lambda x: [np.exp(x - np.nanmax(x))],
}
_PRODUCT = "{}:{}"
_RATIOS = {"{}:I(1 / {})": 1, "{}:I(1 / {}**2)": 2}  # by the power of the divisor


class StoredTerm(NamedTuple):
    text: str  # as in a formula
    sources: tuple[str, ...]


class _Recipe(NamedTuple):
    """A way to compute a column from others."""

    template: str
    sources: tuple[str, ...]
    values: np.ndarray  # [row, column]: what it adds to the sources' straight lines


def refuse_stored_terms(study: Study, imputed: Collection[str]) -> None:
    """`imputed` are the columns that have values to impute."""
    auxiliary = study.specification.auxiliary
    stored = {
        name: term
        for name, term in _stored_terms(study).items()
        if name in auxiliary or any(column in imputed for column in (name, *term.sources))
    }
    if not stored:
        return
    findings = [f"{k!r} is computed from {listed(map(repr, x.sources))}" for k, x in stored.items()]
    remedies: list[str] = [
        sentence("Take {name!r} out of {auxiliary}.", name=name, auxiliary=keyword("auxiliary"))
        for name in stored
        if name in auxiliary
    ]
    if terms := {name: term for name, term in stored.items() if name not in auxiliary}:
        changes = listed([f"{term.text} in place of {name!r}" for name, term in terms.items()])
        formulas = listed(_rewritten(study, terms))
        remedies.append(f"Write {changes}, as in {formulas}." if formulas else f"Write {changes}.")
    for name, term in stored.items():
        for source in term.sources:
            if (study.frame[name].notna() & study.frame[source].isna()).any():
                remedies.append(f"First fill the gaps of {source!r} that {name!r} determines.")
    raise InputError(
        listed(findings), ", which imputation would not respect. ", joined(" ", remedies)
    )


def _rewritten(study: Study, stored: Mapping[str, StoredTerm]) -> Iterator[str]:
    """The main formulas with the terms in place of the columns, where that is plain."""
    names = study.names
    texts = {names.alias(name): term.text for name, term in stored.items()}
    for number, variable in enumerate(study.variables):
        terms = variable.location.common.terms
        factors = [f for term in terms for f in term.factors if stored.keys() & names.used_in([f])]
        if not factors or any(str(factor) not in texts for factor in factors):
            continue
        later = set(study.modelled[number:])
        too_late = {name for name, term in stored.items() if later.intersection(term.sources)}
        written = (
            ":".join(texts.get(str(f)) or names.written(str(f)) for f in term.factors)
            for term in terms
            if too_late.isdisjoint(names.used_in([term]))
        )
        yield repr(f"{quoted(variable.column)} ~ {variable.location.right_side(written)}")


def _stored_terms(study: Study) -> dict[str, StoredTerm]:
    """The covariates and auxiliary columns that are exact functions of other columns."""
    spec = study.specification
    frame = numeric_frame(study).mask(study.frame.isna().reset_index(drop=True))
    unmodelled = [*study.covariates, *spec.auxiliary]
    usable = [*study.modelled, *unmodelled]
    frame = frame[[spec.treatment, *usable]]
    shuffled = np.random.default_rng(0).permutation(len(frame))
    fullest = np.argsort(frame.isna().sum(axis=1).to_numpy()[shuffled], kind="stable")
    sample = frame.iloc[shuffled[fullest[:_MOST_ROWS]]]
    columns = {name: x for name in sample if (x := _as_numbers(sample[name])) is not None}
    suspects = [name for name in unmodelled if name in columns and columns[name].shape[1] == 1]

    stored: dict[str, StoredTerm] = {}

    def note(name: str, template: str, sources: tuple[str, ...]) -> None:
        is_source = any(name in term.sources for term in stored.values())
        # The outcome and auxiliary columns are in no formula, so they give no term to write.
        has_term = {study.outcome.column, *spec.auxiliary}.isdisjoint(sources)
        if name in (*stored, *sources) or is_source or not (has_term or name in spec.auxiliary):
            return
        if template == _PRODUCT or stored.keys().isdisjoint(sources):
            parts = [stored.get(x, StoredTerm(quoted(x), (x,))) for x in sources]
            roots = dict.fromkeys(root for part in parts for root in part.sources)
            stored[name] = StoredTerm(template.format(*(part.text for part in parts)), tuple(roots))

    with np.errstate(all="ignore"):
        if suspects:
            values = _standardised(np.hstack([columns[name] for name in suspects]))
            matches = []
            for recipe in _recipes(columns):
                lines = np.hstack([columns[source] for source in recipe.sources])
                for k, is_rough in _matches(lines, recipe.values, values):
                    matches.append((is_rough, suspects[k], recipe.template, recipe.sources))
            # A square is close to a logarithm over a short range, so exact matches go first.
            for _, name, template, sources in sorted(matches, key=lambda match: match[0]):
                note(name, template, sources)
    banded = [name for name in unmodelled if frame[name].nunique() <= _MOST_LEVELS]
    for name, source in itertools.product(banded, usable):
        if name != source and (steps := _steps(frame[name], frame[source])):
            note(name, steps, (source,))
    quantities = [name for name in usable if name in columns and not is_categorical(frame[name])]
    for source, name in itertools.product(quantities, suspects):
        if name == source or name not in quantities:
            continue
        if spline := _spline(columns[name][:, 0], columns[source][:, 0]):
            note(name, spline, (source,))
    return stored


def _as_numbers(column: pd.Series) -> np.ndarray | None:
    """[row, term]: the column or its indicators, with its gaps. None if it has many levels."""
    if not is_categorical(column):
        return column.to_numpy(float)[:, None] if column.nunique() > 1 else None
    codes, levels = pd.factorize(column)
    if not 1 < len(levels) <= _MOST_LEVELS:
        return None
    return np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.arange(1, len(levels)))


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = values - np.nanmean(values, axis=0)
    return centred / np.maximum(np.nanstd(centred, axis=0), 1e-300)


def _recipes(columns: Mapping[str, np.ndarray]) -> Iterator[_Recipe]:
    quantities = {k: x for k, x in columns.items() if len(np.unique(x[~np.isnan(x)])) > 2}
    for template, function in _FUNCTIONS.items():
        for name, x in quantities.items():
            values = np.hstack(function(x))
            if np.isfinite(values[~np.isnan(x[:, 0])]).all():
                yield _Recipe(template, (name,), values)
    standard = {name: _standardised(x) for name, x in columns.items()}
    for (first, x), (second, z) in itertools.combinations(standard.items(), 2):
        yield _Recipe(_PRODUCT, (first, second), (x[:, :, None] * z[:, None]).reshape(len(x), -1))
    for (first, x), (second, z) in itertools.permutations(quantities.items(), 2):
        if np.nanmin(z) > 0:
            for template, power in _RATIOS.items():
                yield _Recipe(template, (first, second), x / z**power)


def _matches(
    lines: np.ndarray, further: np.ndarray, values: np.ndarray
) -> Iterator[tuple[int, bool]]:
    """The columns of values[row, :] that need the further terms, and then fit up to rounding.

    With each comes whether any error is left.
    """
    basis = np.hstack([np.ones((len(lines), 1)), lines, further])
    rows = ~np.isnan(basis).any(axis=1)
    if rows.sum() < _FEWEST_ROWS:
        return
    basis, values = basis[rows], values[rows]
    basis[:, 1:] = _standardised(basis[:, 1:])
    simple = 1 + lines.shape[1]
    for k in np.flatnonzero(_is_promising(basis, simple, values)):
        seen = ~np.isnan(values[:, k])
        unusual = seen.sum() - np.unique(values[seen, k], return_counts=True)[1].max(initial=0)
        if seen.sum() < _FEWEST_ROWS or unusual < _FEWEST_UNUSUAL:
            continue
        if explained(basis[seen, :simple], basis[seen], values[seen, k, None], _EXACT)[0]:
            fitted = basis[seen] @ np.linalg.lstsq(basis[seen], values[seen, k])[0]
            yield int(k), not np.allclose(fitted, values[seen, k], atol=1e-7)


def _is_promising(basis: np.ndarray, simple: int, values: np.ndarray) -> np.ndarray:
    """Whether the terms after the first `simple` remove much of each column's squared error.

    Each column has its own gaps, so all the regressions are solved as one batch.
    """
    seen = ~np.isnan(values)
    values = np.where(seen, values, 0)
    size = basis.shape[1]
    squares = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    grams = (seen.T @ squares).reshape(-1, size, size) + 1e-9 * np.eye(size)
    parts = np.linalg.solve(np.linalg.cholesky(grams), (values.T @ basis)[..., None])[..., 0] ** 2
    before = (values**2).sum(axis=0) - parts[:, :simple].sum(axis=1)
    return parts[:, simple:].sum(axis=1) > _PROMISING * before


def _steps(column: pd.Series, source: pd.Series) -> str | None:
    """The template of a column that cuts its source into bands, and says nothing more.

    A band that is known where its source is not helps to impute it, and may stay.
    """
    if is_categorical(source) or not source.hasnans or (column.notna() & source.isna()).any():
        return None
    bands = source.groupby(column, observed=True).agg(["min", "max", "count"]).sort_values("min")
    if len(bands) < 2 or source.nunique() <= len(bands):
        return None
    ends = list(zip(bands["max"], bands["min"][1:], strict=False))
    is_large = bands["count"].min() >= _FEWEST_UNUSUAL and bands["count"].sum() >= _FEWEST_ROWS
    if not is_large or any(below >= above for below, above in ends):
        return None
    steps = " + ".join(f"I({{0}} > {plainest(below, above)})" for below, above in ends)
    return steps if len(ends) == 1 else f"({steps})"


def _spline(values: np.ndarray, source: np.ndarray) -> str | None:
    """The template of any other curve, such as a hinge, a cap or a rank."""
    seen = ~np.isnan(values + source)
    values, source = values[seen], source[seen]
    is_large = len(values) >= 2 * _FEWEST_ROWS and len(np.unique(values)) > _MOST_LEVELS
    if not is_large or not is_curve(values, source):
        return None
    if abs(np.corrcoef(values, source)[0, 1]) > 1 - 1e-9:  # a straight line has its own refusal
        return None
    knots = np.quantile(np.unique(source), [0.05, 0.35, 0.65, 0.95])
    digits = 2 - int(np.floor(np.log10(np.diff(knots).min())))
    return f"curve({{}}, {knots.round(digits).tolist()})"
