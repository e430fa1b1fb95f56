"""The rows of an analysis and its models, assembled from data that have been checked."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.parser.types import Term

from zoib_jax._base.errors import InputError, suggestion
from zoib_jax._data.columns import is_categorical, observed_levels
from zoib_jax._data.design import Design
from zoib_jax._data.formulas import Names, quoted
from zoib_jax._data.labels import Codes
from zoib_jax._data.priors import Prior, require_known
from zoib_jax._data.responses import Scale, numeric_values, scale_of
from zoib_jax._data.treatment import MOST_ARMS, has_arms
from zoib_jax._families.base import Family
from zoib_jax._families.discrete import DiscreteFamily
from zoib_jax._families.law import Law

CONFOUNDER = "post-treatment confounder"


@dataclass(frozen=True)
class Specification:
    """The model as the user stated it."""

    treatment: str
    mediator: Family | tuple[Family, ...]  # a tuple holds several
    outcome: Family
    covariates: tuple[str, ...]
    heterogeneous: bool = False
    control: Any = None
    treated: Any = None
    cluster: str | None = None
    weights: str | None = None
    post_treatment: tuple[Family, ...] = ()
    priors: tuple[Prior, ...] = ()

    @property
    def families(self) -> list[tuple[str, Family]]:
        """Each modelled variable's kind and family, in causal order."""
        mediators = self.mediator if isinstance(self.mediator, tuple) else (self.mediator,)
        return [
            *((CONFOUNDER, family) for family in self.post_treatment),
            *(("mediator", family) for family in mediators),
            ("outcome", self.outcome),
        ]

    def with_families(self, families: Sequence[Family]) -> "Specification":
        """With others in place of all of its own, in causal order."""
        first = len(self.post_treatment)
        mediators = tuple(families[first:-1])
        return dataclasses.replace(
            self,
            post_treatment=tuple(families[:first]),
            mediator=mediators if len(mediators) > 1 else mediators[0],
            outcome=families[-1],
        )


class Provenance(NamedTuple):
    """Where the rows came from. Multiply imputed data sets are stacked, one after another."""

    sizes: tuple[int, ...]  # rows used of each data set
    given: int  # rows handed in, over all data sets
    positions: np.ndarray  # of each row used, within its data set
    missing: dict[str, int]  # missing values by column
    codes: Mapping[str, Codes] = {}  # of the file's value labels, by column
    labels: Mapping[str, str] = {}  # the file's descriptions of the columns


@dataclass(frozen=True)
class Response:
    """A modelled variable."""

    kind: str  # "mediator", "outcome" or CONFOUNDER
    role: str  # its model's name: "outcome", "mediator" if it is the only one, or else its column
    column: str
    family: Family
    scale: Scale
    y: np.ndarray  # on the unit scale
    designs: dict[str, Design]
    terms: SimpleFormula  # of the family's main formula
    stated: dict[str, dict[int, tuple[float, float]]]  # (mean, SD) by column; an offset has (1, 0)

    @functools.cached_property
    def law(self) -> Law:
        return Law.of(self.family)

    @property
    def keys(self) -> dict[tuple[str, str, str], bool]:
        """Each coefficient's (model, parameter, term), and whether it is an offset's."""
        return {
            (self.role, name, term): self.stated[name].get(k, (0, 1))[1] == 0
            for name, design in self.designs.items()
            for k, term in enumerate(design.columns)
        }

    @property
    def on_mass(self) -> np.ndarray:
        """Which rows lie on a point mass."""
        return np.isin(self.y, self.family.atoms)

    @property
    def scored_by_mass(self) -> np.ndarray:
        """Which rows have a probability for their likelihood, and not a density."""
        return self.on_mass | self.family.counts

    @property
    def named_atoms(self) -> dict[float, Any]:
        """Each point mass on the unit scale, with its level or its value in the user's units."""
        atoms = self.family.atoms
        names = getattr(self.family, "levels", None) or self.from_unit(np.array(atoms)).tolist()
        return dict(zip(atoms, names, strict=True))

    def from_unit(self, y: np.ndarray) -> np.ndarray:
        """Values in the user's units, with each point mass at exactly its stated value."""
        family, values = self.family, self.scale.from_unit(np.asarray(y, float))
        if family.counts:
            return (values - self.scale.offset).round() + self.scale.offset
        if isinstance(family, DiscreteFamily):
            middles = np.convolve(family.atoms, [0.5, 0.5], "valid")
            return np.array(family.scores)[np.searchsorted(middles, y)]
        return np.where(y == self.law.support[1], family.limits[1], values)

    def unit_change(self, parameter: str) -> tuple[np.ndarray, np.ndarray]:
        """(matrix, shift) such that user's coefficients = matrix · standardised ones + shift."""
        design = self.designs[parameter]
        unit = next(p.unit for p in self.family.parameters if p.name == parameter)
        if unit == "location":
            return design.to_user_units * self.scale.span, design.intercepts * self.scale.offset
        return design.to_user_units, design.intercepts * (unit == "log_scale") * np.log(
            self.scale.span
        )


def _role(kind: str, column: str, kinds: Sequence[str]) -> str:
    if kind != CONFOUNDER and kinds.count(kind) == 1:
        return kind
    return f"{column} ({kind})" if column in ("mediator", "outcome") else column


class Study:
    """Checked rows, and the models of the variables that follow the treatment, in causal order."""

    def __init__(
        self, specification: Specification, frame: pd.DataFrame, provenance: Provenance
    ) -> None:
        self.specification, self.frame, self.provenance = specification, frame, provenance
        kinds, families = zip(*specification.families, strict=True)
        columns = [Names(frame.columns).split(family.formula)[0] for family in families]
        self.names = Names(
            frame.columns,
            {
                k: v
                for k, v in provenance.codes.items()
                if is_categorical(frame[k]) and k not in columns[:-1]
            },
        )
        self._designs: dict[Any, Design] = {}
        self.model_frame = self.for_formulas(frame.drop(columns=columns[:-1]))
        for column, family in zip(columns[:-1], families, strict=False):
            self.model_frame[column] = numeric_values(family, frame[column])
        self.responses = tuple(
            self._response(kind, _role(kind, columns[k], kinds), family, columns[:k])
            for k, (kind, family) in enumerate(specification.families)
        )
        self.intermediates, self.outcome = self.responses[:-1], self.responses[-1]
        self.post_treatment = self.responses[: len(specification.post_treatment)]
        self.mediators = self.intermediates[len(self.post_treatment) :]
        if specification.priors:
            require_known(
                specification.priors,
                [key for r in self.responses for key, fixed in r.keys.items() if not fixed],
            )

    @functools.cached_property
    def parents(self) -> list[tuple[int, ...]]:
        """The numbers of the earlier responses that each one is regressed on."""
        used = ({name for d in r.designs.values() for name in d.variables} for r in self.responses)
        return [tuple(k for k, r in enumerate(self.responses) if r.column in own) for own in used]

    @property
    def designs(self) -> list[Design]:
        return list(self._designs.values())

    @functools.cached_property
    def parts(self) -> list[slice]:
        """The rows of each imputed data set."""
        ends = np.cumsum(self.provenance.sizes).tolist()
        return [
            slice(end - size, end) for end, size in zip(ends, self.provenance.sizes, strict=True)
        ]

    @functools.cached_property
    def predictors(self) -> list[str]:
        """The columns that formulas use, other than the treatment and the responses."""
        used = {name for design in self.designs for name in design.variables}
        used -= {self.specification.treatment, *(r.column for r in self.responses)}
        return [name for name in self.frame.columns if name in used]

    def mediator_number(self, name: Any) -> int:
        """A mediator's place among the responses. The only one needs no name."""
        columns = [mediator.column for mediator in self.mediators]
        if name is None and len(columns) > 1:
            raise InputError(
                f"This fit has several mediators. Name one, as in mediator={columns[0]!r}."
            )
        name = columns[0] if name is None else name
        if not isinstance(name, str) or name not in columns:
            raise InputError(f"{name!r} is no mediator of this fit. {suggestion(name, columns)}")
        return len(self.post_treatment) + columns.index(name)

    def rewritten(self, response: Response, add: str, without: str | None = None) -> str:
        """A response's formula with one more term, and without those that use a column."""
        terms = (t for t in list(response.terms)[1:] if without not in self.names.used_in([t]))
        # A spline or a polynomial holds its variable's straight line already.
        kept = [
            t
            for t in map(self.names.written, map(str, terms))
            if not add.startswith((f"bs({t},", f"poly({t},"))
        ]
        return f"{quoted(response.column)} ~ {' + '.join([*kept, add])}"

    def codes(self, column: str) -> Codes:
        return self.provenance.codes.get(column, {})

    def for_formulas(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Booleans as 0 and 1, so that they work in arithmetic."""
        changed = frame.reset_index(drop=True)
        for name, column in changed.items():
            if is_categorical(column) and column.cat.categories.dtype == bool:
                changed[name] = column.astype(float)
        return changed

    def survey_weights(self, rows: slice) -> np.ndarray:
        if self.specification.weights is None:
            return np.ones(rows.stop - rows.start)
        weights = self.frame[self.specification.weights].to_numpy()[rows]
        return weights / weights.mean()

    def clusters(self, rows: slice) -> np.ndarray:
        """The resampling unit of each row, numbered from 0."""
        if self.specification.cluster is None:
            return np.arange(rows.stop - rows.start, dtype=np.int32)
        return pd.factorize(self.frame[self.specification.cluster].iloc[rows])[0].astype(np.int32)

    def arms(self, rows: slice) -> np.ndarray:
        """The arm of each row, numbered from 0. All doses count as one."""
        column = self.frame[self.specification.treatment]
        return pd.factorize(column.iloc[rows])[0] * has_arms(column)

    def _response(self, kind: str, role: str, family: Family, upstream: list[str]) -> Response:
        column, right_side = self.names.split(family.formula)
        main = (
            self.main_effects([*upstream, *self.specification.covariates])
            if right_side is None
            else self.names.parse(right_side)
        )
        designs, stated = {}, {}
        for p in family.parameters:
            terms = main if p.formula is None else self.names.parse(p.formula)
            offset = list(self.names.parse(p.offset))[1:] if p.offset else []
            design = designs[p.name] = self._design(
                SimpleFormula(list(dict.fromkeys([*terms, *offset])))
            )
            own = {
                x.term: (x.mean, x.sd) for x in self.specification.priors if x[:2] == (role, p.name)
            }
            stated[p.name] = {k: own[name] for k, name in enumerate(design.columns) if name in own}
            stated[p.name].update(dict.fromkeys(design.columns_of(offset), (1.0, 0.0)))
        values = numeric_values(family, self.frame[column])
        scale = scale_of(family, values)
        return Response(
            kind, role, column, family, scale, scale.to_unit(values), designs, main, stated
        )

    def main_effects(self, others: list[str]) -> SimpleFormula:
        """The formula that adds up the treatment and these other columns."""
        spec = self.specification
        terms = [self.names.alias(name) for name in (spec.treatment, *others)]
        column = self.model_frame[spec.treatment]
        # A few numbers may be mere codes for arms, so no straight line is assumed through them.
        if not is_categorical(column) and 2 < len(levels := observed_levels(column)) <= MOST_ARMS:  # noqa: SIM102
            if spec.control in levels and spec.treated in levels:
                terms[0] = f"C({terms[0]})"
        return SimpleFormula(Formula.from_spec(" + ".join(terms)))  # type: ignore[arg-type]

    def _design(self, terms: SimpleFormula) -> Design:
        key = tuple(map(str, terms))
        if key not in self._designs:
            treatment, arms = self.specification.treatment, None
            if self.specification.heterogeneous and treatment in self.names.used_in(terms):
                arms = (treatment, observed_levels(self.model_frame[treatment]))
                if len(arms[1]) > MOST_ARMS:
                    raise InputError(
                        f"heterogeneous=True fits each arm apart, but {treatment!r} takes "
                        f"{len(arms[1])} values. Write the interactions in a formula instead."
                    )
                terms = self._without_treatment(terms)
            self._designs[key] = Design(terms, self.names, self.model_frame, arms)
        return self._designs[key]

    def _without_treatment(self, terms: SimpleFormula) -> SimpleFormula:
        treatment = [self.specification.treatment]
        factors = (
            [f for f in term.factors if self.names.used_in([f]) != treatment] for term in terms
        )
        return SimpleFormula(list(dict.fromkeys(Term(kept) for kept in factors if kept)))
