"""A formula's design matrix, standardised for the prior and repeatable on any rows."""

import functools
import threading
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

from zoib_jax._base import limits
from zoib_jax._base.calls import Change
from zoib_jax._base.errors import InputError
from zoib_jax._base.wording import label
from zoib_jax._formulas.curve import curve
from zoib_jax._formulas.parsing import Names
from zoib_jax._formulas.plain_terms import PlainTerms
from zoib_jax._formulas.width import width

# The share of a product that its simpler terms leave unexplained. Below the first limit, float32
# could not follow that residual.
_LEAST_RESIDUAL, _SMALL_RESIDUAL = 1e-4, 0.1
_warnings_lock = threading.Lock()


@stateful_transform
def _extending_spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """`bs`, continuing its end pieces: simulated mediators reach past the observed ones."""
    return basis_spline(x, *args, **{"extrapolation": "extend", **options}, _state=_state)


def _centred(spline: Any) -> Any:
    """A cubic spline without the intercept that its basis would otherwise span."""

    @stateful_transform
    def transform(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        return spline(x, *args, **{"constraints": "center", **options}, _state=_state)

    return transform


_SPLINES = {
    "bs": _extending_spline,
    "curve": lambda x, knots: dict(enumerate(curve(x, knots).T, 1)),
    **{name: _centred(TRANSFORMS[name]) for name in ("cr", "cs", "cc")},
}


def _is_factor(column: str, formula: str, names: Names, frame: pd.DataFrame) -> bool:
    """Whether each value of the column has a coefficient of its own."""
    return (
        frame[column].dtype == "category"
        or any(f"C({names.alias(column)[:-1]}{end}" in formula for end in ("_", "n_"))
        or frame[column].nunique() == 2
    )


class _Part(NamedTuple):
    """Some of a design's terms."""

    terms: list[Term]
    numbers: np.ndarray  # of their columns
    plain: list[Term]  # those that need no call of formulaic
    inputs: list[str]  # of the plain ones
    is_plain: np.ndarray  # for each column
    rest: ModelSpec | None


class Design:
    """Columns are centred, then scaled by their SD or, if two-valued, by their range.

    With `arms`, a (treatment, levels) pair, each level gets its own copy of every column. Without
    `centred`, columns keep their origin and are scaled by their root mean square.

    A design `like` this one, of the same terms in another table, only saves time.
    """

    def __init__(
        self,
        terms: SimpleFormula,
        names: Names,
        frame: pd.DataFrame,
        arms: tuple[str, Sequence[Any]] | None = None,
        centred: bool = True,
        like: "Design | None" = None,
    ) -> None:
        self.names = names
        self.arms = arms
        self._recipe: tuple[Any, tuple[Any, ...]] = (Design, (terms, names, frame, arms, centred))
        self.inputs = names.used_in(terms)
        self._has_intercept = "1" in map(str, terms)
        after_intercept = list(terms)[1:] if self._has_intercept else terms
        self.formula = names.restore(" + ".join(map(str, after_intercept))) or "1"
        aliased = str(terms)
        self.factors = {k: frame[k] for k in self.inputs if _is_factor(k, aliased, names, frame)}
        self._parts: dict[frozenset[str] | None, _Part] = {}
        self._spec: ModelSpec
        self._plain: PlainTerms
        self._plain_columns: list[str]
        if like is not None and like._has_coding_for(terms, self.inputs, frame):  # noqa: SLF001
            self._spec, self._plain = like._spec, like._plain  # noqa: SLF001
            self._refuse_oversize_columns(len(like._plain_columns), len(frame))  # noqa: SLF001
            raw = self._plain.values(self.terms, frame, len(frame))
        else:
            count = width(terms, names.aliased(frame, self.inputs))
            self._refuse_oversize_columns(count, len(frame))
            spec = ModelSpec(formula=terms, output="numpy", na_action="ignore")
            built = self._materialise(spec, frame)
            self._spec = built.model_spec
            self._plain = PlainTerms(self._spec, names, frame)
            raw = np.asarray(built, dtype=float)
        self._plain_columns = names.of_terms(self._spec.column_names)
        self._refuse_oversize_columns(raw.shape[1], len(frame))
        self._refuse_non_finite(raw)

        low = raw.min(axis=0)
        high = raw.max(axis=0)
        two_valued = ((raw == low) | (raw == high)).all(axis=0)
        self.centre = raw.mean(axis=0)
        self.scale = np.where(two_valued, high - low, raw.std(axis=0, ddof=1))
        self.scale[high - low <= 1e-13 * np.abs(high)] = 1.0
        self.centre[0] = 0.0  # the intercept
        if not centred:
            self.centre[:] = 0.0
            root_mean_square = np.sqrt((raw**2).mean(axis=0))
            self.scale = np.where(two_valued, np.maximum(high, -low), root_mean_square)
            self.scale[self.scale == 0] = 1.0
        self.factual = self._standardise(raw, frame)

    def _has_coding_for(self, terms: SimpleFormula, inputs: list[str], frame: pd.DataFrame) -> bool:
        """Any term but a plain one may have learnt from the rows, as a spline does its knots."""
        is_same = inputs == self.inputs and list(map(str, terms)) == list(map(str, self.terms))
        is_plain = all(term in self._plain for term in self.terms)
        return is_same and is_plain and self._plain.can_read(frame, inputs)

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies are built afresh, since formulaic's state cannot be pickled."""
        return self._recipe

    def of_rows(self, rows: slice) -> "Design":
        """The design of some of the fitted rows, with the coding of them all."""
        design = object.__new__(Design)
        vars(design).update(
            vars(self),
            _recipe=(Design.of_rows, (self, rows)),
            separating=self.separating,
            factual=self.factual[rows],
            factors={name: values.iloc[rows] for name, values in self.factors.items()},
        )
        return design

    def at(self, frame: pd.DataFrame) -> "Design":
        """The design of the fitted rows with other values, in the coding that they had."""
        design = object.__new__(Design)
        vars(design).update(
            vars(self),
            _recipe=(Design.at, (self, frame)),
            separating=self.separating,
            factual=self.matrix(frame),
        )
        return design

    @functools.cached_property
    def columns(self) -> list[str]:
        if self.arms is None:
            return self._plain_columns
        treatment, levels = self.arms
        return [f"{name} | {treatment}={label(a)}" for a in levels for name in self._plain_columns]

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The standardised design of other rows, with the fitted levels, knots and scaling."""
        return self._of_part(self._part_with(None), frame)

    def moving(self, frame: pd.DataFrame, variables: Collection[str]) -> np.ndarray:
        """Just the columns of `matrix` that use these variables, at a fraction of its cost."""
        part = self._part_with(frozenset(variables))
        return self._of_part(part, frame) if len(part.numbers) else np.zeros((len(frame), 0))

    def _of_part(self, part: _Part, frame: pd.DataFrame) -> np.ndarray:
        if not self._plain.can_read(frame, part.inputs):  # formulaic converts or refuses them
            raw = np.asarray(self._materialise(self._subset(part.terms), frame), dtype=float)
        else:
            raw = np.empty((len(frame), len(part.numbers)))
            raw[:, part.is_plain] = self._plain.values(part.plain, frame, len(frame))
            if part.rest is not None:
                raw[:, ~part.is_plain] = np.asarray(self._materialise(part.rest, frame), float)
        self._refuse_non_finite(raw, part.numbers)
        return self._standardise(raw, frame, part.numbers)

    def _subset(self, terms: list[Term]) -> ModelSpec:
        return self._spec.subset(terms, ordering="none")

    def _part_with(self, variables: frozenset[str] | None) -> _Part:
        """The terms that use these variables or, with None, all terms."""
        if variables not in self._parts:
            terms = self.terms
            if variables is not None:
                terms = [x for x in terms if variables.intersection(self.names.used_in([x]))]
            indices = self._spec.term_indices
            plain = [term for term in terms if term in self._plain]
            rest = [term for term in terms if term not in self._plain]
            self._parts[variables] = _Part(
                terms,
                np.array([k for term in terms for k in indices[term]], int),
                plain,
                self.names.used_in(plain),
                np.array([term in self._plain for term in terms for _ in indices[term]], bool),
                self._subset(rest) if rest else None,
            )
        return self._parts[variables]

    def coding_of(self, variable: str) -> Callable[[Mapping[str, Any]], np.ndarray] | None:
        """`moving` without pandas and formulaic, if all of the variable's terms are plain.

        It takes arrays of the fitted columns' types.
        """
        part = self._part_with(frozenset([variable]))
        if self.arms or part.rest is not None:
            return None
        centre, scale = self.centre[part.numbers], self.scale[part.numbers]
        return lambda x: (self._plain.values(part.plain, x, len(x[variable])) - centre) / scale

    def changed(
        self, before: np.ndarray, frame: pd.DataFrame, variables: Collection[str]
    ) -> np.ndarray:
        """`matrix`, for rows that differ only in these variables from those that gave `before`."""
        if self.arms is not None and self.arms[0] in variables:
            return self.matrix(frame)
        after = before.copy()
        after[:, self.columns_using(*variables)] = self.moving(frame, variables)
        return after

    def columns_using(self, *variables: str) -> np.ndarray:
        """Which columns are functions of any of these variables."""
        using = np.zeros(len(self.centre), bool)
        for name in variables:
            using[self._numbers_by_input.get(name, [])] = True
        return np.tile(using, len(self.columns) // len(using))

    @functools.cached_property
    def _terms_by_input(self) -> dict[str, list[Term]]:
        terms: dict[str, list[Term]] = {}
        for term in self._spec.term_indices:
            for name in self.names.used_in([term]):
                terms.setdefault(name, []).append(term)
        return terms

    @functools.cached_property
    def _numbers_by_input(self) -> dict[str, list[int]]:
        indices = self._spec.term_indices
        return {
            name: [k for term in terms for k in indices[term]]
            for name, terms in self._terms_by_input.items()
        }

    def inputs_beside(self, variable: str) -> set[str]:
        """The inputs that `moving` reads, when this variable changes."""
        if self.arms is not None:
            return {self.arms[0], *self.inputs}
        moving = set(self._numbers_by_input.get(variable, []))
        return {name for name, numbers in self._numbers_by_input.items() if moving & set(numbers)}

    def columns_of(self, terms: Sequence[Any]) -> list[int]:
        numbers = [k for term in terms for k in self._spec.term_indices[term]]
        return [arm + k for arm in range(0, len(self.columns), len(self.centre)) for k in numbers]

    @property
    def terms(self) -> list[Term]:
        return list(self._spec.terms)

    def values_of(self, term: Term) -> np.ndarray:
        """A term's standardised values[row, column] in the fitted rows, whatever their arm."""
        by_arm = self.factual[:, self.columns_of([term])]
        return by_arm.reshape(len(by_arm), len(self.columns) // len(self.centre), -1).sum(axis=1)

    def is_linear_in(self, variable: str) -> bool:
        """Whether the variable occurs only as itself, alone or in products."""
        factors = (factor for term in self._spec.terms for factor in term.factors)
        alias = self.names.alias(variable)
        return all(
            factor.expr == alias for factor in factors if variable in self.names.used_in([factor])
        )

    @functools.cached_property
    def to_user_units(self) -> np.ndarray:
        """The matrix that turns standardised coefficients into those of the raw columns."""
        one_arm = np.diag(1 / self.scale)
        one_arm[0] -= self.centre / self.scale
        return np.kron(np.eye(len(self.columns) // len(one_arm)), one_arm)

    @functools.cached_property
    def separating(self) -> np.ndarray:
        """A matrix[column, column] that frees each product from the origin of its factors.

        A product with a column far from 0, such as a year, is almost a copy of its other factor,
        and a prior on its coefficient would hold it near 0. Times this matrix, the design has just
        the product's residual in its place, at full size. Other columns stay as they are.
        """
        matrix = np.eye(len(self.columns))
        for k, product in enumerate(self.terms):
            factors = set(product.factors)
            if len(factors) == 1:
                continue
            simpler = self.columns_of([t for t in self.terms[:k] if set(t.factors) < factors])
            simpler = sorted({*simpler, *np.flatnonzero(self.intercepts)})
            for column in self.columns_of([product]):
                x, others = self.factual[:, column], self.factual[:, simpler]
                slopes = np.linalg.lstsq(others, x)[0]
                residual = np.linalg.norm(x - others @ slopes)
                share = residual / (np.linalg.norm(x) or 1)
                is_held_by_prior = share < 0.5 and residual**2 < 1 + slopes @ slopes
                if share > _LEAST_RESIDUAL and (share < _SMALL_RESIDUAL or is_held_by_prior):
                    matrix[simpler, column] = -slopes.round(12) / share
                    matrix[column, column] = 1 / share
        return matrix

    @functools.cached_property
    def intercepts(self) -> np.ndarray:
        return (np.arange(len(self.columns)) % len(self.centre) == 0) & self._has_intercept

    def _standardise(
        self, raw: np.ndarray, frame: pd.DataFrame, numbers: Any = slice(None)
    ) -> np.ndarray:
        standard = (raw - self.centre[numbers]) / self.scale[numbers]
        if self.arms is None:
            return standard
        treatment, levels = self.arms
        membership = np.column_stack([(frame[treatment] == level).to_numpy() for level in levels])
        if not membership.any(axis=1).all():
            remedy = f", compare observed levels of {treatment!r}."
            raise InputError("With ", Change(heterogeneous=True), remedy)
        return np.hstack([standard * member[:, None] for member in membership.T])

    def _materialise(self, spec: ModelSpec, frame: pd.DataFrame) -> Any:
        aliased = self.names.aliased(frame, self.names.used_in(spec.terms))
        try:
            # Formulaic only warns about an unseen level, and then treats it as the reference.
            with _warnings_lock, warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(aliased, context=_SPLINES)
        except (FormulaicError, DataMismatchWarning, TypeError, ValueError, MemoryError) as error:
            reason = self.names.restore((str(error) or "out of memory").splitlines()[0])[:300]
            if isinstance(error, DataMismatchWarning):
                reason += ". A variable used as a category can only take its fitted values."
            raise InputError(f"Cannot evaluate '~ {self.formula}': {reason}") from None

    def _refuse_non_finite(self, raw: np.ndarray, numbers: Any = slice(None)) -> None:
        broken = ~np.isfinite(raw).all(axis=0)
        if broken.any():
            name = np.array(self._plain_columns)[numbers][broken.argmax()]
            raise InputError(
                f"The term {name} is infinite or undefined for some values that its variables "
                "take. Use another term, such as np.log1p for the logarithm of what can be 0."
            )

    def _refuse_oversize_columns(self, count: float, rows: int) -> None:
        count *= len(self.arms[1]) if self.arms else 1
        remedy = f"Merge levels, lower df, or drop terms in '~ {self.formula[:200]}'."
        limits.enforce("design columns", count, limits.DESIGN_COLUMNS, remedy)
        limits.enforce("rows × design columns", count * rows, limits.DESIGN_ENTRIES, remedy)
