"""Extensions: the ways in which one regression of a study can be made richer."""

import collections
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from formulaic.parser.types import Term

from zoib_jax._families.law import formula_argument
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.event_time import EventTime
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.priors import Key
from zoib_jax._model.specification import Specification
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_LONGEST_FORMULA = 70  # characters that a message quotes whole


class Extension(NamedTuple):
    model: str  # as in `Variable`
    parameters: tuple[str, ...]  # several if one formula serves them all, as for cutpoints
    terms: tuple[str, ...]  # as in a formula; none if it correlates the random effects instead
    what: str  # in words, such as "curve in age"
    columns: tuple[str, ...]  # those that its terms use
    builds_on: tuple[str, ...] = ()  # terms that must stay for it to make sense
    flexibility: int = 0  # of a smooth curve, which replaces a stiffer one in its column
    comes_first: bool = False  # before any other in its column, which could explode in a tail

    def replaces(self, other: "Extension") -> bool:
        ours, theirs = ((x.model, x.parameters, x.columns) for x in (self, other))
        return ours == theirs and self.flexibility > other.flexibility > 0

    @property
    def is_random(self) -> bool:
        return any("|" in term for term in self.terms)

    def needs(self, other: "Extension") -> bool:
        together = (self.model, self.parameters) == (other.model, other.parameters)
        return together and self != other and not set(self.builds_on).isdisjoint(other.terms)


def extended(study: Study, extensions: Sequence[Extension]) -> Study:
    if not extensions:
        return study
    keys = (
        Key(x.model, name, term) for x in extensions for name in x.parameters for term in x.terms
    )
    correlated = any(not x.terms for x in extensions)
    return study.with_terms(list(dict.fromkeys(keys)), correlate_groups=correlated)


def without(extensions: Iterable[Extension], removed: Extension) -> list[Extension]:
    """The extensions less one, and less those that build on it."""
    return [x for x in extensions if x != removed and not x.needs(removed)]


def variable_of(study: Study, extension: Extension) -> Variable:
    return next(variable for variable in study.variables if variable.model == extension.model)


def _is_in_mean(study: Study, extension: Extension) -> bool:
    return extension.parameters[0] == variable_of(study, extension).location.name


def is_on_paths(study: Study, extension: Extension) -> bool:
    """Whether it extends a mean by the treatment and the mediators alone."""
    in_mean = _is_in_mean(study, extension)
    return in_mean and {study.specification.treatment, *study.modelled} >= set(extension.columns)


def are_partners(study: Study, first: Extension, second: Extension) -> bool:
    """Whether they let two steps of a path vary together, by group or with one covariate.

    Each can be harmless alone. Together they add a covariance to the indirect effect.
    """
    early, late = sorted(
        (first, second), key=lambda x: study.variables.index(variable_of(study, x))
    )
    mediator = variable_of(study, early).column
    in_means = _is_in_mean(study, early) and _is_in_mean(study, late)
    steps = (early.columns[0], late.columns[0]) == (study.specification.treatment, mediator)
    if not (in_means and steps and early.columns[1:] == late.columns[1:]):
        return False
    return len(early.columns) == 2 or (early.is_random and late.is_random)


def are_akin(study: Study, first: Extension, second: Extension) -> bool:
    """Whether one fault would call for both."""
    if first.what == second.what or (first.is_random and second.is_random):
        return True
    if first.columns == second.columns:
        return "curve" in first.what and "curve" in second.what
    # A covariate that changes the effect of the treatment may change that of the mediator too.
    on_paths = {study.specification.treatment, *study.modelled}
    ours, theirs = (set(x.columns) - on_paths for x in (first, second))
    return len(first.columns) == len(second.columns) == 2 and len(ours) == 1 and ours == theirs


def _place(study: Study, extension: Extension) -> str:
    """The regression that it extends, such as "sigma of m"."""
    variable = variable_of(study, extension)
    name = extension.parameters[0]
    if name == variable.location.name:
        return variable.column
    return f"{formula_argument(variable.family, name) or name} of {variable.column}"


def name_of(study: Study, extension: Extension) -> str:
    """Its row in the table of tests."""
    place = _place(study, extension)
    return extension.what + f", for {place}" * (place != study.outcome.column)


def in_words(study: Study, extension: Extension) -> str:
    """Such as "a curve in age for 'y'"."""
    variable = variable_of(study, extension)
    predictor = variable.predictors[extension.parameters[0]]
    place = repr(variable.column)
    if isinstance(variable, EventTime):
        if predictor.name.startswith("competing"):
            place = f"a competing cause of {place}"
        if predictor.role == "spread":
            place += f" (in its {formula_argument(variable.family, predictor.name)})"
    elif len(extension.parameters) > 1 and predictor is not variable.location:
        place = f"the {formula_argument(variable.family, predictor.name)} of {place}"
    elif predictor.role == "spread":
        place = f"the spread ({predictor.name}) of {place}"
    elif predictor is not variable.location:
        place = f"the {predictor.parameter.meaning} ({predictor.name}) of {place}"
    first = extension.what.split()[0]
    article = {"effect": "an ", "interaction": "an ", "separate": ""}.get(first, "a ")
    return f"{article}{extension.what} {'on' if first == 'effect' else 'for'} {place}"


def remedies(study: Study, extensions: Sequence[Extension]) -> list[str]:
    """What a user would type to add them, by regression. Empty if some need more than that."""
    if not all(set(x.columns) <= set(study.frame) for x in extensions):
        return []
    found = ["correlate_groups=True"] * any(not x.terms for x in extensions)
    richer = extended(study, extensions)
    for x in (x for x in extensions if x.terms):
        variable = variable_of(richer, x)
        predictor = variable.predictors[x.parameters[0]]
        argument = formula_argument(variable.family, predictor.name)
        right_side = _right_side(richer, predictor)
        column = repr(variable.column)
        if predictor.parameter.formula is None:
            whole, where = repr(f"{quoted(variable.column)} ~ {right_side}"), "the formula"
        elif argument is None:
            return []
        else:
            whole, where = f"{argument}={'~ ' + right_side!r} for {column}", f"the {argument}"
        if len(whole) > _LONGEST_FORMULA:
            own = (y for y in extensions if (y.model, y.parameters) == (x.model, x.parameters))
            terms = (
                predictor.random_texts
                if x.is_random
                else [t for y in own if not y.is_random for t in y.terms]
            )
            whole = f"{' + '.join(terms)} in {where} of {column}"
        found.append(whole)
    return list(dict.fromkeys(found))


def fixed_terms(study: Study, predictor: Predictor) -> list[Term]:
    """Those of a predictor's formula and those added, without the intercept and any offset."""
    names = study.names
    offset = list(names.parse(predictor.parameter.offset)) if predictor.parameter.offset else []
    variable = next(v for v in study.variables if v.model == predictor.model)
    own = predictor.parameter.formula
    terms = list(variable.formula if own is None else names.parse(own))
    for key in study.specification.added_terms:
        if (key.model, key.parameter) == (predictor.model, predictor.name):
            terms += names.parse(key.term)
    return [term for term in dict.fromkeys(terms) if term not in offset and str(term) != "1"]


def _right_side(study: Study, predictor: Predictor) -> str:
    """A predictor's whole formula, added terms included."""
    texts = [study.names.written(str(term)) for term in fixed_terms(study, predictor)]
    return " + ".join([*texts, *predictor.random_texts]) or "1"


def written_out(study: Study) -> Specification | None:
    """The same model with its added terms in formulas, or None if a family cannot take them."""
    spec = study.specification
    if not spec.added_terms:
        return spec
    families = []
    for variable in study.variables:
        grown = {key.parameter for key in spec.added_terms if key.model == variable.model}
        changes = _formulas(study, variable, grown) if grown else {}
        if changes is None:
            return None
        families.append(dataclasses.replace(variable.family, **changes))
    return dataclasses.replace(spec, added_terms=()).with_families(families)


def _formulas(study: Study, variable: Variable, grown: set[str]) -> dict[str, Any] | None:
    """The arguments that give a family the terms that were added to its `grown` parameters."""
    family, location = variable.family, variable.location
    main_grows = location.parameter.formula is None and location.name in grown
    by_argument: dict[str | None, set[str]] = collections.defaultdict(set)
    changed = set()
    for name, predictor in variable.predictors.items():
        is_main = predictor is location and main_grows
        argument = "formula" if is_main else formula_argument(family, name)
        by_argument[argument].add(_right_side(study, predictor))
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
