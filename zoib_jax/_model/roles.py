"""Which column plays which part, checked before any model is built."""

import itertools
import re

import pandas as pd

from zoib_jax._base.calls import Code, keyword
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Quoted, Text, joined, sentence
from zoib_jax._base.wording import examples
from zoib_jax._data.columns import require_columns
from zoib_jax._families.base import Family
from zoib_jax._families.parameters import parameter_roles
from zoib_jax._formulas.parsing import Names, quoted
from zoib_jax._formulas.random_terms import random_terms
from zoib_jax._model.remedies import offering, with_longer_formula
from zoib_jax._model.rows import offset_columns
from zoib_jax._model.specification import Specification

Factors = dict[str, tuple[str, ...]]
"""Each grouping factor, with the columns that it combines. Mostly that is just itself."""


def roles(frame: pd.DataFrame, spec: Specification) -> tuple[list[str], list[str], Factors]:
    """The modelled columns in causal order, the other predictors, and the grouping factors."""
    names = Names(frame.columns)
    for name in spec.groups:
        if name not in frame and all(part in frame for part in re.split(r"\s*[/:]\s*", name)):
            template = (
                "{groups} takes columns, and {name!r} is none. For nested or combined groups, add "
                "(1 | {name}) to the formulas."
            )
            raise InputError(sentence(template, groups=keyword("groups"), name=name))
    of_time = spec.follow_up_columns
    require_columns(frame, [spec.treatment, *spec.groups, *of_time.values()])
    kinds, families = zip(*spec.families, strict=True)
    variables = [names.split(family.formula)[0] for family in families]
    taken = (spec.treatment, *variables)
    parts = [f"{'the' if kinds.count(kind) == 1 else 'a'} {kind}" for kind in kinds]
    if late := [name for name in spec.moderators if name in taken]:
        raise InputError(
            f"A moderator must come before the treatment, and {late[0]!r} does not. For a product "
            "of the treatment and a mediator, write the formula, as in 'y ~ a * m + x'."
        )
    _refuse_two_roles(
        [
            (spec.treatment, "the treatment"),
            *zip(variables, parts, strict=True),
            *((name, "the event") for part, name in of_time.items() if part == "event"),
            *((name, "a covariate") for name in spec.covariates),
            *((name, "an auxiliary column") for name in spec.auxiliary),
        ]
    )
    uses = [inputs_of(names, spec, family, variables[:k]) for k, family in enumerate(families)]
    for k, inputs in enumerate(uses):
        response = f"the {kinds[k]}" if len(variables) == 2 else repr(variables[k])
        if late := [name for name in inputs if name in (*variables[k:], of_time.get("event"))]:
            raise InputError(
                f"{late[0]!r} is among the predictors of {response}, but it does not come before "
                f"{response}. Remove it from that formula"
                + (", or list the mediators in another order." if len(variables) > 2 else ".")
            )
    if of_time.get("entry") in (*taken, of_time.get("event", "")):
        raise InputError(f"{of_time['entry']!r} cannot also be the column of entry times.")
    _check_links(spec, variables, uses)
    for argument, name in spec.sampling_columns.items():
        if name in taken and argument != "strata":  # a survey may sample by anything
            raise InputError(f"{name!r} cannot also be the {argument} column.")
    used = dict.fromkeys(itertools.chain(*uses))
    factors = _factors(names, spec, variables, [*taken, *used])
    in_model = {*used, spec.cluster, spec.weights, *itertools.chain(*factors.values())}
    if twice := in_model.intersection(spec.auxiliary):
        template = (
            "{name!r} is part of the causal model, so it helps to impute already. Take it out of "
            "{auxiliary}."
        )
        raise InputError(
            sentence(template, name=min(map(str, twice)), auxiliary=keyword("auxiliary"))
        )
    for number in range(len(variables)):
        _warn_of_lacking_terms(frame, spec, variables[: number + 1], factors)
    return variables, [name for name in used if name not in taken], factors


def _factors_of(names: Names, spec: Specification, family: Family) -> Factors:
    terms = itertools.chain(*random_terms(names, family, spec.groups).values())
    return {term.factor: term.columns for term in terms}


def _factors(names: Names, spec: Specification, variables: list[str], others: list[str]) -> Factors:
    factors: Factors = {name: (name,) for name in spec.groups}
    for _, family in spec.families:
        factors |= _factors_of(names, spec, family)
    for factor, columns in factors.items():
        if late := set(columns) & set(variables) - {factor}:
            raise InputError(
                f"{min(late)!r} comes after the treatment, so it cannot define the groups of "
                f"{factor!r}. Give it a random slope instead."
            )
    if twice := factors.keys() & others:
        raise InputError(
            f"{min(twice)!r} is a grouping column, and so cannot also be a covariate or another "
            "variable of the model. Give it one role."
        )
    if len(factors) > 2:
        raise InputError(
            f"There can be two grouping columns, and not {examples(factors)}. Drop the least "
            "important."
        )
    if spec.correlate_groups and not factors:
        flag = Code("correlate_groups=True", "--correlate-groups")
        template = "{flag} needs random effects. Name their column with {groups}."
        raise InputError(sentence(template, flag=flag, groups=keyword("groups")))
    return factors


def _refuse_two_roles(given: list[tuple[str, str]]) -> None:
    first: dict[str, str] = {}
    for name, role in given:
        if name in first:
            raise InputError(
                f"{name!r} is given twice, as {role} and as {first[name]}. Give each column one "
                "role."
            )
        first[name] = role


def inputs_of(
    names: Names, spec: Specification, family: Family, earlier: list[str], *, spreads: bool = True
) -> list[str]:
    """The columns that a family's terms use, with or without those of its `spreads`."""
    inputs = []
    roles = parameter_roles(family)
    for p in family.parameters:
        formula = names.split(family.formula)[1] if p.formula is None else p.formula
        if spreads or roles[p.name] != "spread":
            default = [spec.treatment, *earlier, *spec.covariates]
            inputs += default if formula is None else names.used_in(names.parse(formula))
    for term in itertools.chain(*random_terms(names, family, ()).values()):
        inputs += names.used_in(term.effects)
    return list(dict.fromkeys(inputs + offset_columns(names, family)))


def _check_links(spec: Specification, variables: list[str], uses: list[list[str]]) -> None:
    """Every variable must lie on some path from the treatment to the outcome."""
    for k, (kind, family) in enumerate(spec.families[:-1]):
        lost = "the indirect effect" if kind == "mediator" else "its part in every effect"
        if not any(variables[k] in inputs for inputs in uses[k + 1 :]):
            raise InputError(
                f"{variables[k]!r} is missing from the formula of the outcome, so {lost} would be "
                f"zero by construction. Add it to {spec.outcome.formula!r}."
            )
        if {spec.treatment, *variables[:k]}.isdisjoint(uses[k]):
            raise InputError(
                f"{spec.treatment!r} is missing from the formula of the {kind}, so {lost} would be "
                f"zero by construction. Add it to {family.formula!r}."
            )


def _warn_of_lacking_terms(
    frame: pd.DataFrame, spec: Specification, variables: list[str], factors: Factors
) -> None:
    """Warn of what the formula of the last of these variables leaves out."""
    names = Names(frame.columns)
    *earlier, column = variables
    kind, family = spec.families[len(earlier)]

    def adding(terms: str, columns: list[str]) -> Text:
        """A fit may refuse a new column with gaps, or a new term for a variable of whole groups."""
        for grouping in factors.values():
            pairs = frame[[*grouping, column]].dropna().astype(str).drop_duplicates()
            if not pairs.duplicated(list(grouping)).any():
                return Text(".")
        if frame.loc[:, frame.columns.isin(columns)].isna().any(axis=None):
            return Text(".")
        return Text(offering(": ", with_longer_formula(spec, len(earlier), terms)), ".")

    stands = sentence("The formula of {column} stands as written, so it ", column=Quoted(column))
    # A covariate in the spread's formula alone removes no confounding.
    adjusted = inputs_of(names, spec, family, earlier, spreads=False)
    if unused := [name for name in spec.covariates if name not in adjusted]:
        listed = joined(", ", map(Quoted, unused))
        change = adding(" + ".join(map(quoted, unused)), unused)
        warn(
            "unadjusted_covariates",
            Text(stands, "does not adjust for the listed covariates ", listed, "."),
            Text("Add them to it if they are confounders", change),
        )
    inputs = inputs_of(names, spec, family, earlier)
    if kind == "outcome" and spec.treatment not in inputs:
        template = (
            "The treatment {name} is missing from the outcome's formula, so the direct effect is "
            "zero by construction."
        )
        remedy = Text("Add it, unless you mean to assume that", adding(quoted(spec.treatment), []))
        warn("no_direct_effect", sentence(template, name=Quoted(spec.treatment)), remedy)
    for name in earlier[: len(spec.post_treatment)]:
        if kind == "outcome" and name not in inputs:
            template = (
                "The post-treatment confounder {name} is missing from the outcome's formula, so "
                "nothing adjusts for it."
            )
            remedy = Text("Add it, unless it affects the mediators alone", adding(quoted(name), []))
            warn("unadjusted_confounder", sentence(template, name=Quoted(name)), remedy)
    for name in spec.groups:
        if name not in _factors_of(names, spec, family):
            term = f"(1 | {quoted(name)})"
            advice = f"Add {term}, unless the variable is constant within groups"
            finding = Text(stands, "has no random intercept for ", Quoted(name), ".")
            warn("no_random_intercept", finding, Text(advice, adding(term, [])))
