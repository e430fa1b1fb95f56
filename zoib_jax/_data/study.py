"""The rows of an analysis and its models, assembled from data that have been checked."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.parser.types import Term

from zoib_jax._base.errors import InputError, suggestion
from zoib_jax._data.columns import is_categorical, observed_levels
from zoib_jax._data.design import Design
from zoib_jax._data.formulas import UNCENTRED, Names, quoted
from zoib_jax._data.groups import Factor, Varying, is_constant_within
from zoib_jax._data.labels import Codes
from zoib_jax._data.parts import CONFOUNDER, Provenance, Response, Specification
from zoib_jax._data.priors import require_known
from zoib_jax._data.random_terms import RandomTerm, random_terms
from zoib_jax._data.responses import numeric_values, scale_of
from zoib_jax._data.roles import offset_columns
from zoib_jax._data.treatment import MOST_ARMS, has_arms
from zoib_jax._families.base import Family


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
            UNCENTRED if provenance.rules == 1 else "",
        )
        self._designs: dict[Any, Design] = {}
        self.model_frame = self.for_formulas(frame.drop(columns=columns[:-1]))
        for column, family in zip(columns[:-1], families, strict=False):
            self.model_frame[column] = numeric_values(family, frame[column])
        terms = [
            random_terms(self.names, family, specification.groups, provenance.rules)
            for family in families
        ]
        # Each grouping column, and the columns of the data that it combines.
        self.grouping = {t.factor: t.columns for own in terms for by in own.values() for t in by}
        self.responses = tuple(
            self._response(
                kind,
                _role(kind, columns[k], kinds),
                family,
                columns[:k],
                self.exposures(families[:k]) if provenance.rules >= 3 else [],
                terms[k],
            )
            for k, (kind, family) in enumerate(specification.families)
        )
        self.intermediates, self.outcome = self.responses[:-1], self.responses[-1]
        self.post_treatment = self.responses[: len(specification.post_treatment)]
        self.mediators = self.intermediates[len(self.post_treatment) :]
        self.factors = self._factors()
        if specification.priors:
            require_known(
                specification.priors,
                [key for r in self.responses for key, fixed in r.keys.items() if not fixed],
                [key for factor in self.factors for key in factor.keys],
            )

    def exposures(self, families: Sequence[Family]) -> list[str]:
        """The columns in these families' offsets that vary between rows."""
        return [
            name
            for family in families
            for name in offset_columns(self.names, family)
            if self.frame[name].nunique() > 1
        ]

    @functools.cached_property
    def parents(self) -> list[tuple[int, ...]]:
        """The numbers of the earlier responses that each one is regressed on."""
        numbered = list(enumerate(self.responses))
        return [
            tuple(k for k, r in numbered if r.column in own.variables) for own in self.responses
        ]

    def _factors(self) -> list[Factor]:
        """One with slopes comes first, and else the one with more groups."""
        found = []
        for name in self.grouping:
            terms = [
                self._varying(r, parameter, name)
                for r in self.responses
                for parameter, factor in r.varying
                if factor == name
            ]
            found.append(Factor(self.frame[name], terms, self.specification.correlate_groups))
        if len(found) > 1 and all(factor.has_slopes for factor in found):
            raise InputError(
                f"Only one grouping column can have random slopes. Give {found[1].column!r} just "
                f"(1 | {quoted(found[1].column)})."
            )
        return sorted(found, key=lambda factor: (not factor.has_slopes, -len(factor.levels)))

    def _varying(self, response: Response, parameter: str, factor: str) -> Varying:
        design = response.varying[parameter, factor]
        cohorts = []
        for term in (term for term in response.random[parameter] if term.factor == factor):
            columns = design.columns_of(list(term.effects))
            cohorts += [columns] if term.correlated else [[column] for column in columns]
        steps = [r.column for r in self.intermediates]
        if response is not self.outcome:
            steps.append(self.specification.treatment)
        to_user_units = response.unit_change(parameter, design)[0]
        return Varying(
            response.role,
            parameter,
            design,
            to_user_units,
            sorted(cohorts),
            design.columns_using(*steps),
        )

    @property
    def outermost(self) -> Factor:
        return min(self.factors, key=lambda factor: len(factor.levels))

    @functools.cached_property
    def crossed(self) -> bool:
        """Whether groups of one factor span several of the other's, both ways."""
        return not all(self.is_of_groups(self.outermost.column, f.column) for f in self.factors)

    def is_of_groups(self, column: str, factor: str) -> bool:
        return is_constant_within(self.frame[column], self.frame[factor], self.provenance.sizes)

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
        random = response.random_texts(response.location)
        return f"{quoted(response.column)} ~ {' + '.join([*kept, add, *random])}"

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

    @property
    def weights(self) -> np.ndarray:
        """The survey weights of all rows, with a mean of 1 in each data set."""
        return np.concatenate([self.survey_weights(rows) for rows in self.parts])

    def clusters(self, rows: slice) -> np.ndarray:
        """The resampling unit of each row, numbered from 0."""
        column = self.outermost.column if self.factors else self.specification.cluster
        if column is None:
            return np.arange(rows.stop - rows.start, dtype=np.int32)
        return pd.factorize(self.frame[column].iloc[rows])[0].astype(np.int32)

    def arms(self, rows: slice) -> np.ndarray:
        """The arm of each row, numbered from 0. All doses count as one."""
        column = self.frame[self.specification.treatment]
        return pd.factorize(column.iloc[rows])[0] * has_arms(column)

    def _response(
        self,
        kind: str,
        role: str,
        family: Family,
        upstream: list[str],
        exposures: list[str],
        random: dict[str, list[RandomTerm]],
    ) -> Response:
        column, right_side = self.names.split(family.formula)
        constant = [name for name in self.grouping if self.is_of_groups(column, name)]
        level = min(constant, key=lambda name: self.frame[name].nunique(), default=None)
        # A covariate that no formula uses is not among the columns.
        covariates = [name for name in self.specification.covariates if name in self.frame]
        others = list(dict.fromkeys([*upstream, *covariates, *exposures]))
        if level is not None:
            others = [name for name in others if self.is_of_groups(name, level)]
        main = self.main_effects(others) if right_side is None else self.names.parse(right_side)
        varying = {
            (name, factor): self._random_design([t for t in terms if t.factor == factor])
            for name, terms in random.items()
            for factor in dict.fromkeys(term.factor for term in terms)
            if factor not in constant or right_side is not None
        }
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
        units = np.arange(len(values))
        if level is not None:
            parts = np.repeat(np.arange(len(self.parts)), self.provenance.sizes)
            units = (
                pd.Series(units)
                .groupby([parts, pd.factorize(self.frame[level])[0]])
                .transform("first")
                .to_numpy()
            )
        y = scale.to_unit(values)
        return Response(
            kind,
            role,
            column,
            family,
            scale,
            y,
            designs,
            main,
            stated,
            varying,
            random,
            level,
            units,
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

    def _random_design(self, terms: Sequence[RandomTerm]) -> Design:
        """Effects that are uncorrelated at the user's origin would not be so at another."""
        effects = SimpleFormula([effect for term in terms for effect in term.effects])
        first, *others = terms
        centred = not others and first.has_intercept and (first.correlated or len(effects) == 1)
        return self._design(effects, by_arm=False, centred=centred)

    def _design(self, terms: SimpleFormula, by_arm: bool = True, centred: bool = True) -> Design:
        by_arm &= self.specification.heterogeneous
        key = (by_arm, centred, *map(str, terms))
        if key not in self._designs:
            treatment, arms = self.specification.treatment, None
            if by_arm and treatment in self.names.used_in(terms):
                arms = (treatment, observed_levels(self.model_frame[treatment]))
                if len(arms[1]) > MOST_ARMS:
                    raise InputError(
                        f"heterogeneous=True fits each arm apart, but {treatment!r} takes "
                        f"{len(arms[1])} values. Write the interactions in a formula instead."
                    )
                terms = self._without_treatment(terms)
            self._designs[key] = Design(terms, self.names, self.model_frame, arms, centred)
        return self._designs[key]

    def _without_treatment(self, terms: SimpleFormula) -> SimpleFormula:
        treatment = [self.specification.treatment]
        factors = (
            [f for f in term.factors if self.names.used_in([f]) != treatment] for term in terms
        )
        return SimpleFormula(list(dict.fromkeys(Term(kept) for kept in factors if kept)))
