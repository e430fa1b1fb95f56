"""Build each variable from its column and its formulas."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Term

from zoib_jax._base.calls import Code
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import sentence
from zoib_jax._data.columns import observed_levels
from zoib_jax._data.responses import UnitScale, numeric_values, scale_of
from zoib_jax._data.treatment import MOST_ARMS, rows_by_arm
from zoib_jax._families.base import Family, Parameter
from zoib_jax._families.gaussian import Gaussian
from zoib_jax._families.law import Law
from zoib_jax._families.parameters import parameter_roles
from zoib_jax._families.survival import Hazards, Survival
from zoib_jax._formulas.design import Design
from zoib_jax._formulas.random_terms import RandomTerm
from zoib_jax._inference.priors import HalfT, Normal
from zoib_jax._model.adaptation import Adaptation
from zoib_jax._model.formulas import Formulas, with_added_terms
from zoib_jax._model.observations.base import Observation
from zoib_jax._model.observations.event_time import EventTime, crude_outcomes, follow_up_of
from zoib_jax._model.observations.items import by_items
from zoib_jax._model.observations.noisy import with_stated_errors
from zoib_jax._model.predictor import Predictor, unit_change
from zoib_jax._model.priors import Key
from zoib_jax._model.rare_cases import log_tilt
from zoib_jax._model.regression import Regression
from zoib_jax._model.rows import Rows
from zoib_jax._model.shrunk.design import ShrunkDesign
from zoib_jax._model.terms import Common, Offset, Random, Shrunk
from zoib_jax._model.variable import Variable


class Coding(NamedTuple):
    """How rows become numbers. Imputed data sets share it, so that their coefficients compare."""

    formulas: Formulas  # without any added terms
    observations: Sequence[Observation]  # in causal order
    constant_within: Sequence[Sequence[str]]  # for each, as `Rows.constant_within` gives
    groups: dict[str, pd.Index]  # of each grouping factor
    designs: dict[Any, Any]  # all that have been built, since equal formulas share one
    adaptation: Adaptation
    noisy_covariates: Sequence[Observation]

    @classmethod
    def of(cls, rows: Rows, formulas: Formulas, adaptation: Adaptation) -> "Coding":
        pairs = zip(rows.specification.families, rows.modelled, strict=True)
        observations = [_observation(rows, family, column) for (_, family), column in pairs]
        constant = [rows.constant_within(column, rows.grouping) for column in rows.modelled]
        levels = {name: pd.factorize(rows.frame[name], sort=True)[1] for name in rows.grouping}
        groups = {name: pd.Index(np.asarray(values)) for name, values in levels.items()}
        covariates = [name for name in rows.specification.noisy if name not in rows.modelled]
        noisy = [_observation(rows, Gaussian(name), name) for name in covariates]
        return cls(formulas, observations, constant, groups, {}, adaptation, noisy)

    def of_rows(self, rows: slice) -> "Coding":
        return self._replace(
            observations=[observation.of_rows(rows) for observation in self.observations],
            designs={key: design.of_rows(rows) for key, design in self.designs.items()},
            noisy_covariates=[observation.of_rows(rows) for observation in self.noisy_covariates],
        )

    def at(self, frame: pd.DataFrame, columns: Collection[str]) -> "Coding":
        """The same coding of a table in which these columns have other values."""

        def moved(x: Observation) -> Observation:
            if x.column not in columns:
                return x
            return dataclasses.replace(x, y=x.scale.to_unit(frame[x.column].to_numpy()))

        return self._replace(
            observations=list(map(moved, self.observations)),
            designs={key: design.at(frame) for key, design in self.designs.items()},
            noisy_covariates=list(map(moved, self.noisy_covariates)),
        )


def _observation(rows: Rows, family: Family, column: str) -> Observation:
    spec = rows.specification
    if isinstance(family, Survival):
        return _event_time(rows, family, column)
    if column not in (*spec.noisy, *spec.scales):
        return _exact(rows, family, column)
    exact = _exact(rows, Gaussian(family.formula, sigma=vars(family)["sigma"]), column)
    if column not in spec.noisy:
        return exact
    weights = rows.provenance.weights
    completeness = 1.0 * rows.is_observed(column)
    if column in spec.scales:
        answers = rows.provenance.answers_to(column)
        if column not in (spec.reliability or {}):
            return by_items(exact, answers, weights, spec.scales[column].ordinal)
        completeness = (~np.isnan(answers)).mean(axis=1)
    reliability = (spec.reliability or {})[column]
    return with_stated_errors(exact, reliability, completeness, weights, family.limits)


def _exact(rows: Rows, family: Family, column: str) -> Observation:
    values = numeric_values(family, rows.filled[column])
    scale = scale_of(family, values)
    seen = rows.frame[column].notna().to_numpy()
    return Observation(column, family, Law.of(family), scale, scale.to_unit(values), seen)


def _event_time(rows: Rows, family: Survival, column: str) -> EventTime:
    seen = rows.frame[column].notna().to_numpy()
    follow_up = follow_up_of(family, rows.frame, column, family.horizon)
    if rows.provenance.surveys:
        follow_up = follow_up._replace(weights=rows.provenance.weights)
    y = np.zeros(len(seen))
    for part in rows.provenance.slices:
        arms = rows_by_arm(rows.frame[rows.specification.treatment].iloc[part]).values()
        y[part] = crude_outcomes(family, follow_up.of(part), [x & seen[part] for x in arms])
    return EventTime(column, family, Hazards.of(family), UnitScale(0.0, 1.0), y, seen, follow_up)


class Assembly:
    """Builds a study's variables."""

    def __init__(
        self, rows: Rows, coding: Coding, prior: Normal, earlier: Mapping[Any, Any] = {}
    ) -> None:
        """`earlier` are the designs of another table, as in `Coding`. They only save time."""
        self._earlier = earlier
        self._rows = rows
        self._coding = coding
        self._prior = prior

    def variable(self, number: int) -> Variable:
        """The variable with this place in the causal order."""
        rows = self._rows
        kind, family = rows.specification.families[number]
        observation = self._coding.observations[number]
        model, scale = rows.models[number], observation.scale_of_coefficients
        constant = self._coding.constant_within[number]
        # A variable that is constant within groups gets random terms only from a written formula.
        skipped = constant if rows.names.split(family.formula)[1] is None else ()
        roles = parameter_roles(family)
        predictors = {}
        for p in family.parameters:
            formula = with_added_terms(rows, self._coding.formulas, model, p.name)
            by_factor: dict[str, list[RandomTerm]] = {}
            for term in formula.random:
                if term.factor not in skipped:
                    by_factor.setdefault(term.factor, []).append(term)
            random = tuple(self._random_term(number, p, scale, x) for x in by_factor.values())
            common, offset = self._fixed_terms(model, p, formula.fixed)
            terms = (common, offset, random, self._shrunk_term(model, p))
            predictors[p.name] = Predictor(model, p, roles[p.name], scale, *terms)
        level = next(iter(constant), None)
        units = np.arange(len(rows.frame)) if level is None else rows.first_of_group(level)
        regression = Regression(model, predictors)
        return Variable(kind, observation, regression, level, units, log_tilt(rows, observation))

    def _shrunk_term(self, model: str, parameter: Parameter) -> Shrunk | None:
        shrinkage = self._coding.adaptation.shrinkages.get((model, parameter.name))
        if shrinkage is None:
            return None
        if shrinkage not in self._coding.designs:
            self._coding.designs[shrinkage] = ShrunkDesign(shrinkage, self._rows.model_frame)
        return Shrunk(f"{parameter.name} shrunk", self._coding.designs[shrinkage])

    def _fixed_terms(
        self, model: str, parameter: Parameter, terms: Sequence[Term]
    ) -> tuple[Common, Offset]:
        names = self._rows.names
        offset = list(names.parse(parameter.offset))[1:] if parameter.offset else []
        design = self._design(SimpleFormula(list(dict.fromkeys([*terms, *offset]))), by_arm=True)
        priors = {prior.key: prior for prior in self._rows.specification.priors}
        keys = (Key(model, parameter.name, term) for term in design.columns)
        stated = {column: priors[key] for column, key in enumerate(keys) if key in priors}
        free = [term for term in terms[1:] if term not in offset]
        exposures = [x for x in names.used_in(offset) if f"np.log({names.alias(x)})" in offset]
        common = Common(free, design, self._prior, stated)
        return common, Offset(design.columns_of(offset), exposures)

    def _random_term(
        self, number: int, parameter: Parameter, scale: UnitScale, written: Sequence[RandomTerm]
    ) -> Random:
        first, *others = written
        effects = SimpleFormula([effect for term in written for effect in term.effects])
        # Effects that are uncorrelated at the user's origin would not be so at another.
        centred = not others and first.has_intercept and (first.correlated or len(effects) == 1)
        design = self._design(effects, centred=centred)
        steps = self._rows.modelled[:-1]
        if number < len(steps):  # in the outcome's model, the treatment's slope is the direct path
            steps.append(self._rows.specification.treatment)
        to_user_units, _ = unit_change(parameter, scale, design)
        on_path = design.columns_using(*steps)
        names = (self._rows.models[number], parameter.name, first.factor)
        return Random(*names, design, written, to_user_units, on_path, HalfT())

    def _design(
        self, terms: SimpleFormula, *, by_arm: bool = False, centred: bool = True
    ) -> Design:
        """A formula's design. With `by_arm`, heterogeneous=True gives each arm its own columns."""
        rows = self._rows
        by_arm &= rows.specification.heterogeneous
        key = (by_arm, centred, *map(str, terms))
        if key not in self._coding.designs:
            treatment = rows.specification.treatment
            arms = None
            if by_arm and treatment in rows.names.used_in(terms):
                levels = observed_levels(rows.model_frame[treatment])
                if len(levels) > MOST_ARMS:
                    template = (
                        "{flag} fits each arm apart, but {name!r} takes {count} values. Write the "
                        "interactions in a formula instead."
                    )
                    flag = Code("heterogeneous=True", "--heterogeneous")
                    raise InputError(
                        sentence(template, flag=flag, name=treatment, count=len(levels))
                    )
                arms = (treatment, levels)
                without_arm = (
                    [f for f in t.factors if rows.names.used_in([f]) != [treatment]] for t in terms
                )
                terms = SimpleFormula(list(dict.fromkeys(Term(x) for x in without_arm if x)))
            self._coding.designs[key] = Design(
                terms, rows.names, rows.model_frame, arms, centred, self._earlier.get(key)
            )
        return self._coding.designs[key]
