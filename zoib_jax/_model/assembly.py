"""Build each variable's predictors from its family's formulas."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic import SimpleFormula
from formulaic.parser.types import Term

from zoib_jax._base.errors import InputError
from zoib_jax._data.columns import is_categorical, observed_levels
from zoib_jax._data.responses import Scale, numeric_values, scale_of
from zoib_jax._data.treatment import MOST_ARMS, rows_by_arm
from zoib_jax._families.base import Parameter
from zoib_jax._families.law import Law
from zoib_jax._families.parameters import parameter_roles
from zoib_jax._families.survival import Hazards, Survival
from zoib_jax._formulas.design import Design
from zoib_jax._formulas.parsing import formula_of
from zoib_jax._formulas.random_terms import RandomTerm, random_terms
from zoib_jax._model.event_time import EventTime, crude_outcomes, follow_up_of
from zoib_jax._model.predictor import Predictor, unit_change
from zoib_jax._model.priors import Key
from zoib_jax._model.rows import Rows
from zoib_jax._model.specification import CONFOUNDER
from zoib_jax._model.terms import Common, Offset, Random
from zoib_jax._model.variable import Variable


class Assembly:
    """Builds a study's variables. Equal formulas share a design, which is kept in `designs`."""

    def __init__(self, rows: Rows, prior_scale: float, designs: dict[Any, Design]) -> None:
        self._rows = rows
        self._prior_scale = prior_scale
        self._designs = designs
        spec = rows.specification
        self._models = [self._model_name(number) for number in range(len(rows.modelled))]
        self._random = [
            random_terms(
                rows.names, family, spec.groups, rows.provenance.rules, self._added(number)
            )
            for number, (_, family) in enumerate(spec.families)
        ]
        # Each grouping column, and the columns of the data that it combines.
        self.grouping = {
            t.factor: t.columns for own in self._random for by in own.values() for t in by
        }

    def _model_name(self, number: int) -> str:
        kinds = [kind for kind, _ in self._rows.specification.families]
        kind = kinds[number]
        column = self._rows.modelled[number]
        if kind != CONFOUNDER and kinds.count(kind) == 1:
            return kind
        return f"{column} ({kind})" if column in ("mediator", "outcome") else column

    def _added(self, number: int) -> list[tuple[str, str]]:
        """The (parameter, term) pairs that were added to a variable's model."""
        added = self._rows.specification.added_terms
        return [(key.parameter, key.term) for key in added if key.model == self._models[number]]

    def variable(self, number: int) -> Variable:
        """The variable with this place in the causal order."""
        rows = self._rows
        model = self._models[number]
        kind, family = rows.specification.families[number]
        column, right_side = rows.names.split(family.formula)
        constant = rows.constant_within(column, self.grouping)
        level = next(iter(constant), None)
        if right_side is None:
            main = self._default_formula(number, level)
        else:
            main = rows.names.parse(right_side)
            constant = []  # a formula's random terms stand as written
        values = numeric_values(family, rows.filled[column])
        if isinstance(family, Survival):  # a hazard is in events for each unit of time
            scale = Scale(0.0, 1 / family.horizon)
        else:
            scale = scale_of(family, values)
        roles = parameter_roles(family)
        predictors = {}
        for p in family.parameters:
            written = [term for term in self._random[number][p.name] if term.factor not in constant]
            factors = dict.fromkeys(term.factor for term in written)
            by_factor = ([term for term in written if term.factor == factor] for factor in factors)
            random = tuple(self._random_term(number, p, scale, own) for own in by_factor)
            common, offset = self._fixed_terms(number, p, main)
            predictors[p.name] = Predictor(model, p, roles[p.name], scale, common, offset, random)
        units = np.arange(len(values)) if level is None else rows.first_of_group(level)
        seen = rows.frame[column].notna().to_numpy()
        modelled = (main, predictors, level, units, seen)
        if not isinstance(family, Survival):
            y = scale.to_unit(values)
            return Variable(kind, model, column, Law.of(family), scale, y, family, *modelled)
        follow_up = follow_up_of(family, rows.frame, column, family.horizon)
        y = np.zeros(len(seen))
        for part in rows.data_sets:
            arms = rows_by_arm(rows.frame[rows.specification.treatment].iloc[part]).values()
            y[part] = crude_outcomes(family, follow_up.of(part), [x & seen[part] for x in arms])
        law = Hazards.of(family)
        return EventTime(kind, model, column, law, Scale(0.0, 1.0), y, family, *modelled, follow_up)

    def _default_formula(self, number: int, level: str | None) -> SimpleFormula:
        """The sum of the treatment, the earlier variables, the covariates and earlier exposures.

        Each moderator adds its products with the treatment and the earlier mediators.
        """
        rows = self._rows
        spec = self._rows.specification
        # A covariate that no formula uses is not among the columns.
        others = rows.modelled[:number] + [name for name in spec.covariates if name in rows.frame]
        if rows.provenance.rules >= 3:
            others += [
                name for _, family in spec.families[:number] for name in rows.exposures(family)
            ]
        if level is not None:
            others = [name for name in others if rows.is_of_groups(name, level)]
        terms = [rows.names.alias(name) for name in (spec.treatment, *others)]
        treatment = rows.model_frame[spec.treatment]
        levels = observed_levels(treatment)
        # A few numbers may be mere codes for arms, so no straight line is assumed through them.
        is_coded = 2 < len(levels) <= MOST_ARMS and {spec.control, spec.treated} <= set(levels)
        if is_coded and not is_categorical(treatment):
            terms[0] = f"C({terms[0]})"
        mediators = rows.modelled[len(spec.post_treatment) : number]
        on_paths = [terms[0], *(rows.names.alias(name) for name in mediators if name in others)]
        moderators = [rows.names.alias(name) for name in spec.moderators if name in others]
        terms += [f"{term}:{moderator}" for moderator in moderators for term in on_paths]
        return SimpleFormula(formula_of(" + ".join(terms)))

    def _fixed_terms(
        self, number: int, parameter: Parameter, main: SimpleFormula
    ) -> tuple[Common, Offset]:
        names = self._rows.names
        terms = list(main if parameter.formula is None else names.parse(parameter.formula))
        for name, text in self._added(number):
            terms += names.parse(text) if name == parameter.name else []
        offset = list(names.parse(parameter.offset))[1:] if parameter.offset else []
        design = self._design(SimpleFormula(list(dict.fromkeys(terms + offset))), by_arm=True)
        priors = {prior.key: prior for prior in self._rows.specification.priors}
        keys = (Key(self._models[number], parameter.name, term) for term in design.columns)
        stated = {column: priors[key] for column, key in enumerate(keys) if key in priors}
        return Common(design, self._prior_scale, stated), Offset(design.columns_of(offset))

    def _random_term(
        self, number: int, parameter: Parameter, scale: Scale, written: Sequence[RandomTerm]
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
        names = (self._models[number], parameter.name, first.factor)
        return Random(*names, design, written, to_user_units, on_path)

    def _design(
        self, terms: SimpleFormula, *, by_arm: bool = False, centred: bool = True
    ) -> Design:
        """A formula's design. With `by_arm`, heterogeneous=True gives each arm its own columns."""
        rows = self._rows
        by_arm &= rows.specification.heterogeneous
        key = (by_arm, centred, *map(str, terms))
        if key not in self._designs:
            treatment = rows.specification.treatment
            arms = None
            if by_arm and treatment in rows.names.used_in(terms):
                levels = observed_levels(rows.model_frame[treatment])
                if len(levels) > MOST_ARMS:
                    raise InputError(
                        f"heterogeneous=True fits each arm apart, but {treatment!r} takes "
                        f"{len(levels)} values. Write the interactions in a formula instead."
                    )
                arms = (treatment, levels)
                factors = (
                    [f for f in t.factors if rows.names.used_in([f]) != [treatment]] for t in terms
                )
                terms = SimpleFormula(list(dict.fromkeys(Term(kept) for kept in factors if kept)))
            self._designs[key] = Design(terms, rows.names, rows.model_frame, arms, centred)
        return self._designs[key]
