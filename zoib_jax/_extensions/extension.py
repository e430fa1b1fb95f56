"""Extensions: the ways in which one regression of a study can be made richer."""

import enum
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from zoib_jax._base.calls import Change
from zoib_jax._base.text import Jargon, Name, Quoted, Text
from zoib_jax._families.law import formula_argument
from zoib_jax._model.group_columns import group_columns
from zoib_jax._model.priors import Key
from zoib_jax._model.remedies import with_formulas
from zoib_jax._model.study import Study


class Kind(enum.Enum):
    MAIN_EFFECT = enum.auto()
    HAZARD_TREND = enum.auto()
    JUMP = enum.auto()
    LOGARITHM = enum.auto()
    SMOOTH = enum.auto()
    FREE_OFFSET = enum.auto()
    PRODUCT = enum.auto()
    CURVED_PRODUCT = enum.auto()
    RANDOM = enum.auto()
    BETWEEN_GROUPS = enum.auto()  # a slope between groups that differs from that within them


_CURVES = {Kind.LOGARITHM, Kind.SMOOTH, Kind.CURVED_PRODUCT}
_ARTICLES = {
    Kind.MAIN_EFFECT: "an ",
    Kind.PRODUCT: "an ",
    Kind.CURVED_PRODUCT: "an ",
    Kind.BETWEEN_GROUPS: "",
}


class Extension(NamedTuple):
    model: str  # as in `Regression`
    parameters: tuple[str, ...]  # several if one formula serves them all, as for cutpoints
    kind: Kind
    terms: tuple[str, ...]  # as in a formula; none if it correlates the random effects instead
    description: str  # such as "curve in age"
    columns: tuple[str, ...]  # those that its terms use
    builds_on: tuple[str, ...] = ()  # terms that must stay for it to make sense
    flexibility: int = 0  # of a smooth curve, which replaces a stiffer one in its column
    comes_first: bool = False  # before any other in its column, which could explode in a tail

    def replaces(self, other: "Extension") -> bool:
        ours, theirs = ((x.model, x.parameters, x.columns) for x in (self, other))
        return ours == theirs and self.flexibility > other.flexibility > 0

    def is_curved_in(self, columns: Collection[str]) -> bool:
        return self.kind in _CURVES and self.columns[-1] in columns

    def needs(self, other: "Extension") -> bool:
        together = (self.model, self.parameters) == (other.model, other.parameters)
        return together and self != other and not set(self.builds_on).isdisjoint(other.terms)


def extended(study: Study, extensions: Sequence[Extension]) -> Study:
    """The study with their terms, and with any columns about groups that those use."""
    if not extensions:
        return study
    if absent := {column for x in extensions for column in x.columns} - set(study.frame):
        made = group_columns(study).items()
        study = study.with_columns({name: x.values for name, x in made if name in absent})
    keys = (Key(x.model, p, term) for x in extensions for p in x.parameters for term in x.terms)
    correlated = any(not x.terms for x in extensions)
    return study.with_terms(list(dict.fromkeys(keys)), correlate_groups=correlated)


def without(extensions: Iterable[Extension], removed: Extension) -> list[Extension]:
    """The extensions less one, and less those that build on it."""
    return [x for x in extensions if x != removed and not x.needs(removed)]


def _is_in_mean(study: Study, extension: Extension) -> bool:
    return extension.parameters[0] == study.variable_of(extension.model).location.name


def is_on_paths(study: Study, extension: Extension) -> bool:
    """Whether it extends a mean by the treatment and the mediators alone."""
    return _is_in_mean(study, extension) and set(study.on_paths) >= set(extension.columns)


def are_partners(study: Study, first: Extension, second: Extension) -> bool:
    """Whether they let two steps of a path vary together, by group or with one covariate.

    Each can be harmless alone. Together they add a covariance to the indirect effect.
    """
    early, late = sorted((first, second), key=lambda x: study.models.index(x.model))
    mediator = study.variable_of(early.model).column
    in_means = _is_in_mean(study, early) and _is_in_mean(study, late)
    steps = (early.columns[0], late.columns[0]) == (study.specification.treatment, mediator)
    if not (in_means and steps and early.columns[1:] == late.columns[1:]):
        return False
    return len(early.columns) == 2 or early.kind is late.kind is Kind.RANDOM


def are_akin(study: Study, first: Extension, second: Extension) -> bool:
    """Whether one fault would call for both."""
    if first.description == second.description or first.kind is second.kind is Kind.RANDOM:
        return True
    if first.columns == second.columns:
        return {first.kind, second.kind} <= _CURVES
    # A covariate that changes the effect of the treatment may change that of the mediator too.
    ours, theirs = (set(x.columns) - set(study.on_paths) for x in (first, second))
    return len(first.columns) == len(second.columns) == 2 and len(ours) == 1 and ours == theirs


def name_of(study: Study, extension: Extension) -> Text:
    """Its row in the table of tests, such as "curve in age, for sigma of m"."""
    variable = study.variable_of(extension.model)
    name = extension.parameters[0]
    if name != variable.location.name:
        argument = formula_argument(variable.family, name) or name
        return Text(extension.description, f", for {argument} of ", Name(variable.column))
    if variable is study.outcome:
        return Text(extension.description)
    return Text(extension.description, ", for ", Name(variable.column))


def in_words(study: Study, extension: Extension) -> Text:
    """Such as "a curve in age for 'y'"."""
    article = _ARTICLES.get(extension.kind, "a ")
    preposition = " on " if extension.kind is Kind.MAIN_EFFECT else " for "
    place = place_in_words(study, extension.model, extension.parameters)
    return Text(article, extension.description, preposition, place)


def place_in_words(study: Study, model: str, parameters: Sequence[str]) -> Text:
    """Such as "the spread (phi) of 'y'"."""
    variable = study.variable_of(model)
    predictor = variable.regression.predictors[parameters[0]]
    column = Quoted(variable.column)
    argument = formula_argument(variable.family, predictor.name)
    if predictor is variable.location:
        return Text(column)
    if variable.event_time:
        cause = "a competing cause of " if predictor.name.startswith("competing") else ""
        part = Jargon(f" (in its {argument})", "") if predictor.role == "spread" else ""
        return Text(cause, column, part)
    if len(parameters) > 1:
        return Text(f"the {argument} of ", column)
    meaning = "spread" if predictor.role == "spread" else predictor.parameter.meaning
    return Text(f"the {meaning}", Jargon(f" ({predictor.name})", ""), " of ", column)


def as_change(study: Study, extensions: Sequence[Extension]) -> Change | None:
    """What a user would type to add them, unless they need more than other formulas."""
    if not all(set(x.columns) <= set(study.frame) for x in extensions):
        return None
    richer = extended(study, extensions)
    right_sides = {}
    for x in extensions:
        if x.terms:
            predictor = richer.variable_of(x.model).regression.predictors[x.parameters[0]]
            right_sides[predictor] = predictor.right_side()
    return with_formulas(study, right_sides, correlate_groups=richer.correlates_groups)
