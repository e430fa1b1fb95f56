"""Resolve what the user stated into the terms of each predictor."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from formulaic import SimpleFormula
from formulaic.parser.types import Term

from zoib_jax._base.calls import Unstated, stated_fields
from zoib_jax._data.columns import is_categorical, observed_levels
from zoib_jax._data.treatment import MOST_ARMS
from zoib_jax._families.base import Family, Parameter
from zoib_jax._formulas.parsing import Names, formula_of
from zoib_jax._formulas.random_terms import RandomTerm, random_terms, terms_in, with_added
from zoib_jax._model.rows import Rows


class Formula(NamedTuple):
    """The terms of one predictor."""

    fixed: Sequence[Term]  # with the intercept first
    random: Sequence[RandomTerm]

    @classmethod
    def read(cls, names: Names, text: str) -> "Formula":
        return cls(list(names.parse(text)), terms_in(names, text))

    def text(self, names: Names) -> str:
        """The inverse of `read`."""
        fixed = (names.written(str(term)) for term in self.fixed)
        return " + ".join([*fixed, *(term.text(names) for term in self.random)])

    def plus(self, names: Names, text: str) -> "Formula":
        fixed = list(dict.fromkeys([*self.fixed, *names.parse(text)]))
        return Formula(fixed, with_added(names, self.random, text))


Formulas = Mapping[str, Mapping[str, Formula]]
"""By the name of their model, and then by parameter."""


def in_text(formulas: Formulas, names: Names) -> dict[str, dict[str, str]]:
    return {model: {k: x.text(names) for k, x in own.items()} for model, own in formulas.items()}


def from_text(texts: Mapping[str, Mapping[str, str]], rows: Rows) -> Formulas:
    """The inverse of `in_text`."""
    return {
        model: {name: Formula.read(rows.names, text) for name, text in own.items()}
        for model, own in texts.items()
    }


def resolved(rows: Rows) -> dict[str, dict[str, Formula]]:
    """The formulas as written, and the default ones where a family names just its column."""
    names, spec = rows.names, rows.specification
    formulas: dict[str, dict[str, Formula]] = {}
    for number, (_, family) in enumerate(spec.families):
        right_side = names.split(family.formula)[1]
        main = _default_terms(rows, number) if right_side is None else names.parse(right_side)
        random = random_terms(names, family, spec.groups)
        by_parameter = formulas[rows.models[number]] = {}
        for p in family.parameters:
            fixed = main if p.formula is None else names.parse(p.formula)
            by_parameter[p.name] = Formula(list(fixed), random[p.name])
    return formulas


def with_added_terms(rows: Rows, formulas: Formulas, model: str, parameter: str) -> Formula:
    formula = formulas[model][parameter]
    for key in rows.specification.added_terms:
        if (key.model, key.parameter) == (model, parameter):
            formula = formula.plus(rows.names, key.term)
    return formula


def has_default_terms(rows: Rows, family: Family, parameter: Parameter) -> bool:
    """Whether it takes the main terms of a family that names just its column."""
    return parameter.formula is None and rows.names.split(family.formula)[1] is None


def is_left_to_the_library(rows: Rows, family: Family, parameter: Parameter) -> bool:
    """Whether the user wrote no formula for it. By default it may still be constant."""
    if rows.names.split(family.formula)[1] is not None:
        return False
    if parameter.formula is None or isinstance(parameter.formula, Unstated):
        return True
    stated = stated_fields(family).values()
    return not any(isinstance(text, str) and text == parameter.formula for text in stated)


def _default_terms(rows: Rows, number: int) -> SimpleFormula:
    """The sum of the treatment, the earlier variables, the covariates and earlier exposures.

    Each moderator adds its products with the treatment and the earlier mediators.
    """
    spec, alias = rows.specification, rows.names.alias
    # A covariate that no formula uses is not among the columns.
    others = rows.modelled[:number] + [name for name in spec.covariates if name in rows.frame]
    others += [name for _, family in spec.families[:number] for name in rows.exposures(family)]
    if factors := rows.constant_within(rows.modelled[number], rows.grouping):
        others = [name for name in others if rows.is_of_groups(name, factors[0])]
    terms = [alias(name) for name in (spec.treatment, *others)]
    treatment = rows.model_frame[spec.treatment]
    levels = observed_levels(treatment)
    # A few numbers may be mere codes for arms, so no straight line is assumed through them.
    is_coded = 2 < len(levels) <= MOST_ARMS and {spec.control, spec.treated} <= set(levels)
    if is_coded and not is_categorical(treatment):
        terms[0] = f"C({terms[0]})"
    mediators = rows.modelled[len(spec.post_treatment) : number]
    on_paths = [terms[0], *(alias(name) for name in mediators if name in others)]
    moderators = [alias(name) for name in spec.moderators if name in others]
    terms += [f"{term}:{moderator}" for moderator in moderators for term in on_paths]
    return SimpleFormula(formula_of(" + ".join(terms)))
