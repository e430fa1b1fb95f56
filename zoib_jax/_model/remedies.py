"""Changes to the call of `fit`, which keep its other settings and which it would accept.

Each function gives None where no such change exists, so that a warning can leave it out.
"""

import collections
import dataclasses
from collections.abc import Mapping
from typing import Any

from zoib_jax._base.calls import Change, family_name, stated_fields
from zoib_jax._base.errors import Caution, InputError
from zoib_jax._base.text import Text
from zoib_jax._families.base import Family
from zoib_jax._families.law import formula_argument
from zoib_jax._families.parameters import parameter_roles
from zoib_jax._families.registry import built_in
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.specification import Specification
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable


def offering(before: str, change: Change | None, after: str = "") -> Text:
    """Words around a change, or nothing if there is none."""
    return Text() if change is None else Text(before, change, after)


def difference(stated: Specification, wanted: Specification) -> Change:
    """The arguments of `fit` in which two specifications differ."""
    names = "post_treatment mediator outcome covariates moderators correlate_groups".split()
    changes = {}
    for name in names:
        if (value := getattr(wanted, name)) != getattr(stated, name):
            changes[name] = getattr(wanted, f"stated_{name}", value)
    return Change(**{k: list(v) if isinstance(v, tuple) else v for k, v in changes.items()})


def _replacing(spec: Specification, number: int, family: Family) -> Change:
    families = [present for _, present in spec.families]
    families[number] = family
    return difference(spec, spec.with_families(families))


def placed(caution: Caution, spec: Specification, number: int) -> Caution:
    """A warning of code that saw just one variable, with any new family in that one's place.

    Stated priors may be on the present family's scale, so with those another family is only named.
    """
    pieces = list(caution.remedy.pieces)
    for k, piece in enumerate(pieces):
        if isinstance(piece, Change) and (family := piece.arguments.get("family")):
            if spec.priors and type(family) is not type(spec.families[number][1]):
                pieces[k] = family_name(type(family).__name__)
            else:
                pieces[k] = _replacing(spec, number, family)
    return Caution(caution.code, caution.finding, Text(*pieces))


def with_longer_formula(spec: Specification, number: int, terms: str) -> Change | None:
    """More terms in a family's written formula, if its mean follows that. It needs no study."""
    family = spec.families[number][1]
    roles = parameter_roles(family)
    if not any(p.formula is None and roles[p.name] == "location" for p in family.parameters):
        return None
    longer = dataclasses.replace(family, formula=f"{family.formula} + {terms}")
    return _replacing(spec, number, longer)


def with_settings(study: Study, variable: Variable, **settings: Any) -> Change | None:
    """Other arguments for one variable's family."""
    return with_families(study, {variable: settings})


def with_family(
    study: Study, variable: Variable, class_name: str, **settings: Any
) -> Change | None:
    """A built-in family in place of a variable's own, with the terms that it has now."""
    spec = written_out(study)
    # Priors are on the scale of the present family.
    if spec is None or any(prior.model == variable.model for prior in spec.priors):
        return None
    if variable.column in (*spec.noisy, *spec.scales):  # those are normal, whatever is stated
        return None
    formula = variable.family.formula
    location = variable.location
    if location.parameter.formula is not None or study.specification.added_terms:
        formula = f"{quoted(variable.column)} ~ {location.right_side()}"
    kind = built_in(class_name)
    shared = {"exposure", "inflation"} & {field.name for field in dataclasses.fields(kind)}
    if variable.law.support[1] == 1:  # a count's plain mass at a bound may be inflation in a ZOIB
        shared.discard("inflation")
    stated = stated_fields(spec.families[study.models.index(variable.model)][1])
    family = kind(formula, **{k: x for k, x in stated.items() if k in shared} | settings)
    roles = parameter_roles(family)
    for predictor in variable.regression.predictors.values():
        argument = formula_argument(variable.family, predictor.name)
        if predictor is location or argument not in stated:
            continue
        # Masses have the same names in all families, and each has at most one spread.
        alike = (k for k in roles if k == predictor.name or roles[k] == predictor.role == "spread")
        if heir := next((formula_argument(family, name) for name in alike), None):
            family = dataclasses.replace(family, **{heir: stated[argument]})
        elif predictor.common.terms or predictor.random:
            return None
    return with_families(study, {variable: family})


def with_formulas(
    study: Study, right_sides: Mapping[Predictor, str], **arguments: Any
) -> Change | None:
    """Other formulas for some predictors, and any other `arguments` of the specification."""
    spec = written_out(study)
    if spec is None:
        return None
    settings: dict[Variable, Any] = collections.defaultdict(dict)
    for predictor, right_side in right_sides.items():
        variable = study.variable_of(predictor.model)
        if predictor.name == variable.location.name and predictor.parameter.formula is None:
            settings[variable]["formula"] = f"{quoted(variable.column)} ~ {right_side}"
        elif argument := formula_argument(variable.family, predictor.name):
            settings[variable][argument] = f"~ {right_side}"
        else:
            return None
    return with_families(study, settings, **arguments)


def with_term(predictor: Predictor, term: str, without: str | None = None) -> str:
    """A predictor's formula with one more term, and without those that use a column."""
    names = predictor.design.names
    kept = (x for x in predictor.common.terms if without not in names.used_in([x]))
    return predictor.right_side(dict.fromkeys([*(names.written(str(x)) for x in kept), term]))


def constant_spread(study: Study, predictor: Predictor) -> Change | None:
    if any(x.key in predictor.keys for x in study.specification.priors):
        return None
    return with_formulas(study, {predictor: "1"})


def bootstrap(study: Study) -> Change | None:
    """The bootstrap takes no random effects and no priors."""
    if study.sampling.is_resampled or study.factors or study.specification.priors:
        return None
    return Change(inference="bootstrap")


def nuts(study: Study) -> Change | None:
    """NUTS takes no sampling design."""
    if not study.sampling.is_resampled or study.sampling.is_survey:
        return None
    return Change(inference="nuts")


def with_families(study: Study, edits: Mapping[Variable, Any], **arguments: Any) -> Change | None:
    """Each edit is a new family, or settings for the present one."""
    spec = written_out(study)
    if spec is None:
        return None
    families = [family for _, family in spec.families]
    try:
        for variable, edit in edits.items():
            k = study.models.index(variable.model)
            is_family = isinstance(edit, Family)
            families[k] = edit if is_family else dataclasses.replace(families[k], **edit)
    except InputError:
        return None
    wanted = dataclasses.replace(spec.with_families(families), **arguments)
    change = difference(study.specification, wanted)
    return change if change.arguments else None


def written_out(study: Study) -> Specification | None:
    """The same model with its added terms in formulas, or None if a family cannot take them."""
    spec = study.specification
    if spec.waves or spec.stage:  # the terms of some waves are no argument of the user's call
        return None
    if not spec.added_terms:
        is_chosen = bool(study.adaptation.predictors)  # and would be chosen again
        return (
            spec
            if is_chosen
            else dataclasses.replace(spec, correlate_groups=study.correlates_groups)
        )
    families = []
    for variable, (_, stated) in zip(study.variables, spec.families, strict=True):
        grown = {key.parameter for key in spec.added_terms if key.model == variable.model}
        changes = _formulas(variable, grown) if grown else {}
        if changes is None:
            return None
        families.append(dataclasses.replace(stated, **changes))
    spec = dataclasses.replace(spec, added_terms=(), correlate_groups=study.correlates_groups)
    return spec.with_families(families)


def _formulas(variable: Variable, grown: set[str]) -> dict[str, Any] | None:
    """The arguments that give a family the terms that were added to its `grown` parameters."""
    family, location = variable.family, variable.location
    main_grows = location.parameter.formula is None and location.name in grown
    by_argument: dict[str | None, set[str]] = collections.defaultdict(set)
    changed = set()
    for name, predictor in variable.regression.predictors.items():
        is_main = predictor is location and main_grows
        argument = "formula" if is_main else formula_argument(family, name)
        by_argument[argument].add(predictor.right_side())
        # A formula that is left unset follows another, which may have grown.
        if predictor.parameter.formula is None:
            follows = main_grows
        else:
            follows = argument is not None and getattr(family, argument) is None
        if name in grown or follows:
            changed.add(argument)
    if None in changed or any(len(by_argument[argument]) > 1 for argument in changed):
        return None
    left_sides = {"formula": f"{quoted(variable.column)} "}
    return {
        name: f"{left_sides.get(name, '')}~ {by_argument[name].pop()}"
        for name in filter(None, changed)
    }
