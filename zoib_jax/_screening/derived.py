"""Find covariates that were computed from a mediator, the treatment or a moderator.

The g-formula holds covariates fixed, so the part of an effect that runs through one is lost.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from zoib_jax._base.errors import warn
from zoib_jax._base.text import Quoted, Text, sentence
from zoib_jax._base.wording import show
from zoib_jax._data.columns import is_categorical, numbered
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.study import Study
from zoib_jax._screening.changes import without_covariate

_FEWEST_ROWS, _MOST_ROWS = 20, 500
_MOST_PARTNERS = 2000
_MOST_LEVELS = 12
_FEWEST_UNUSUAL = 5  # rows off a column's commonest value, below which chance explains a match


def check_derived(study: Study, table: pd.DataFrame | None = None) -> bool:
    """Warn of each, and say if there is any.

    `table` is the first data set as given, since a factor of a product need not be modelled.
    """
    rows = _sample(study)
    frame = study.model_frame.iloc[rows]
    treatment = study.specification.treatment
    mediators = [variable.column for variable in study.intermediates]
    suspects = _suspects(frame, study.covariates)
    if not suspects or len(rows) < _FEWEST_ROWS:
        return False
    used = [treatment, *mediators, *study.covariates]
    columns = list(frame[used].items())
    if table is not None:
        unused = table.loc[:, ~table.columns.isin(study.frame.columns)].iloc[:, :_MOST_PARTNERS]
        columns += unused.iloc[study.provenance.positions[rows]].items()
    partners = {str(name): x for name, column in columns if (x := _terms(column)) is not None}

    derived: dict[str, tuple[str, str]] = {}
    for source in (*mediators, treatment):
        for name, values in suspects.items():
            if term := _as_function(values, frame[source]):
                derived.setdefault(name, (source, term))
    for name, source, term in _products(suspects, partners, mediators, treatment, used):
        derived.setdefault(name, (source, term))
    for name, (source, term) in derived.items():
        finding = sentence(
            "{name} appears to be computed from {source}. As a covariate it is held fixed while "
            "{source} changes, so the effects are wrong, the total too.",
            name=Quoted(name),
            source=Quoted(source),
        )
        warn("derived_covariate", finding, _remedy(study, name, source, term))
    return bool(derived)


def _sample(study: Study) -> np.ndarray:
    return np.random.default_rng(0).permutation(len(study.frame))[:_MOST_ROWS]


def _remedy(study: Study, name: str, source: str, term: str) -> Text:
    """The term goes to the models after its source that used the column."""
    later = study.variables
    if source in study.modelled:
        later = later[study.modelled.index(source) + 1 :]
    users = [variable for variable in later if name in variable.location.design.inputs]
    if source in study.modelled:
        users.append(study.outcome)
    spanned = source if term in _curves(quoted(source)) else None
    change = without_covariate(study, name, users, term, spanned)
    return sentence("Leave the column out, and write the term itself: {x}.", x=change or term)


def _curves(name: str) -> tuple[str, str]:
    """A cubic and a spline. Each spans the straight line, and so is collinear with a main term."""
    return f"poly({name}, 3)", f"bs({name}, df=4)"


def check_set_covariates(study: Study, columns: Collection[str]) -> None:
    """Warn of covariates that were computed from one of these, and stay put when it is set."""
    frame = study.model_frame.iloc[_sample(study)]
    partners = {name: x for name in study.covariates if (x := _terms(frame[name])) is not None}
    others = _suspects(frame, [name for name in study.covariates if name not in columns])
    # Levels within levels, as of towns in regions, are no slip.
    for column in (k for k in columns if k in partners and not is_categorical(frame[k])):
        term_of = {name: _as_function(values, frame[column]) for name, values in others.items()}
        for partner in (name for name in others if name in partners):
            terms = [partners[column], partners[partner]]
            simple = np.hstack([np.ones((len(frame), 1)), *terms])
            is_product = explained(simple, _crossed(terms), np.column_stack([*others.values()]))
            for name in itertools.compress(others, is_product):
                term_of[name] = term_of[name] or f"{quoted(column)}:{quoted(partner)}"
        for name, term in term_of.items():
            if term and len(frame) >= _FEWEST_ROWS:
                finding = sentence(
                    "{name} appears to be computed from {source}, but stays as it is when {source} "
                    "is set to other values, so these effects are wrong.",
                    name=Quoted(name),
                    source=Quoted(column),
                )
                warn("derived_from_set_covariate", finding, _remedy(study, name, column, term))


def _suspects(frame: pd.DataFrame, names: Sequence[str]) -> dict[str, np.ndarray]:
    columns = {name: _numbers(frame[name]) for name in names}
    return {
        name: values
        for name, values in columns.items()
        if len(values) - np.unique(values, return_counts=True)[1].max() >= _FEWEST_UNUSUAL
    }


def _numbers(column: pd.Series) -> np.ndarray:
    return (column.cat.codes if is_categorical(column) else column).to_numpy(float)


def _terms(column: pd.Series) -> np.ndarray | None:
    """A column as numbers[row, term]: itself, or its indicators. None if it is neither."""
    if pd.api.types.is_any_real_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)[:, None]
    else:
        codes, levels = numbered(column)
        if len(levels) > _MOST_LEVELS or codes.min() < 0:
            return None
        values = 1.0 * (codes[:, None] == np.arange(1, len(levels)))
    if not values.size or not np.isfinite(values).all() or not np.ptp(values):
        return None
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _residuals(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values - basis @ np.linalg.lstsq(basis, values, rcond=1e-10)[0]


def explained(
    simple: np.ndarray, full: np.ndarray, values: np.ndarray, tolerance: float = 0.08
) -> np.ndarray:
    """For each of values[row, column], whether only the full basis gives it, up to rounding.

    `tolerance` is the share of the simple basis's error that may remain in any case.
    """
    # Uncentred values that are far from 0, as timestamps are, would leave only rounding errors.
    values = values - values.mean(axis=0)
    before, after = (np.abs(_residuals(basis, values)) for basis in (simple, full))
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    unit = np.where(gaps > 0, gaps, np.inf).min(axis=0)
    share = after.mean(axis=0) / np.maximum(before.mean(axis=0), 1e-300)
    rounded = (after.max(axis=0) < 0.65 * unit) & (np.ptp(values, axis=0) > 2 * unit)
    is_given = (share < tolerance) | (rounded & (share < 0.6))
    needed = before.mean(axis=0) > 1e-9 * values.std(axis=0)
    return needed & is_given & (len(values) > 3 * full.shape[1] + 10)


def _as_function(values: np.ndarray, source: pd.Series) -> str | None:
    """The term that gives these values from the source alone, if one does."""
    s = _numbers(source)
    name = quoted(str(source.name))
    order = np.lexsort((values, s))
    moves = np.diff(values[order])
    steps = np.flatnonzero(moves)
    single_valued = not moves[np.diff(s[order]) == 0].any()
    if single_valued and (is_categorical(source) or len(np.unique(s)) == 2):
        return name
    if single_valued and len(steps) == 1:
        below, above = s[order][steps[0] : steps[0] + 2]
        if below == s.min() or above == s.max():
            return f"I({name} == {show(below if below == s.min() else above)})"
        return f"I({name} > {plainest(below, above)})"
    one = np.ones((len(s), 1))
    standard = (s - s.mean()) / s.std()
    # A simulated mediator can reach 0, where the observed one does not.
    positive = f"{name}.clip({s.min() / 2:.1g})" if s.min() > 0 else name
    cubic, spline = _curves(name)
    with np.errstate(all="ignore"):
        shapes = {
            name: [standard],
            f"I({name}**2)": [standard, standard**2],
            f"np.log({positive})": [np.log(s)],
            f"np.log1p({positive})": [np.log1p(s)],
            f"np.sqrt({positive})": [np.sqrt(s)],
            f"np.exp({name})": [np.exp(s - s.max())],
            cubic: [standard, standard**2, standard**3],
        }
    bases = {k: np.column_stack([one, *v]) for k, v in shapes.items() if np.isfinite(v).all()}
    errors = {
        k: np.abs(_residuals(basis, values - values.mean())).mean() for k, basis in bases.items()
    }
    best = next(k for k, error in errors.items() if error <= 1.1 * min(errors.values()) + 1e-9)
    if explained(one, bases[best], values[:, None])[0]:
        return best
    return spline if is_curve(values, s) else None


def is_curve(values: np.ndarray, source: np.ndarray) -> bool:
    """Whether the values are a function of the source that turns at most once.

    Values with an error of their own would rise and fall many times along it.
    """
    order = np.lexsort((values, source))
    moves = np.diff(values[order])
    turns = np.count_nonzero(np.diff(np.sign(moves[moves != 0])))
    return bool(turns <= 1 and not moves[np.diff(source[order]) == 0].any())


def plainest(low: float, high: float) -> str:
    """The shortest number from `low` up to `high`."""
    rounded = (round((low + high) / 2, digits) for digits in range(-6, 13))
    return show(next((x for x in rounded if low <= x < high), low))


def _crossed(factors: list[np.ndarray]) -> np.ndarray:
    basis = np.ones((len(factors[0]), 1))
    for terms in factors:
        basis = np.hstack([basis, *(basis * term[:, None] for term in terms.T)])
    return basis


def _dependence(values: np.ndarray, source: np.ndarray) -> float:
    """The strongest rank correlation between the size or spread of one and those of the other."""
    views = [
        pd.Series(view).rank()
        for x in (values[:, 0], source[:, 0])
        for view in (x, np.abs(x - np.median(x)))
    ]
    with np.errstate(all="ignore"):
        return float(np.nanmax(np.abs(np.corrcoef(views)[:2, 2:])))


def _products(
    suspects: dict[str, np.ndarray],
    partners: dict[str, np.ndarray],
    mediators: list[str],
    treatment: str,
    modelled: list[str],
) -> Iterator[tuple[str, str, str]]:
    """(suspect, source, term) wherever a suspect is the product of a source and other columns."""
    if not {treatment, *mediators} <= partners.keys():
        return
    values = np.column_stack(list(suspects.values()))
    covariates = [name for name in partners if name not in (treatment, *mediators)]
    squares = {m: f"I({quoted(m)}**2)" for m in mediators}
    # A product of two mediators belongs to the later one.
    pairs = [
        (m, n) for k, m in enumerate(mediators) for n in (treatment, *mediators[:k], *covariates)
    ]
    partners = {**partners, **{square: partners[m] ** 2 for m, square in squares.items()}}
    for factors in itertools.chain(
        pairs,
        ((treatment, name) for name in covariates),
        ((m, treatment, name) for m in mediators for name in covariates if name in modelled),
        ((m, squares[m], name) for m, name in pairs if name in modelled),
    ):
        terms = [partners[name] for name in factors]
        simple = np.hstack([np.ones((len(values), 1)), *terms])
        for name in itertools.compress(suspects, explained(simple, _crossed(terms), values)):
            # A column made by dividing a true covariate by the source would match as well.
            is_from_source = factors[-1] in modelled or (
                _dependence(suspects[name][:, None], terms[0]) > _dependence(terms[-1], terms[0])
            )
            if is_from_source:
                written = list(map(quoted, factors))
                if factors[1] in squares.values():
                    written[:2] = [f"({written[0]} + {factors[1]})"]
                yield name, factors[0], " * ".join(written)
