"""Which column plays which part, checked before any row is looked at."""

import itertools
import re
from collections import Counter

import pandas as pd

from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.wording import examples
from zoib_jax._data.columns import require_columns
from zoib_jax._families.base import Family
from zoib_jax._families.parameters import parameter_roles
from zoib_jax._formulas.parsing import Names, quoted
from zoib_jax._formulas.random_terms import random_terms
from zoib_jax._model.specification import Specification


def offset_columns(names: Names, family: Family) -> list[str]:
    """The columns that a family's offsets use, such as a count's exposure."""
    return [
        name for p in family.parameters if p.offset for name in names.used_in(names.parse(p.offset))
    ]


def roles(
    frame: pd.DataFrame, spec: Specification
) -> tuple[list[str], list[str], dict[str, tuple[str, ...]]]:
    """The modelled columns in causal order, the other predictors, and the grouping factors.

    Each factor comes with the columns that it combines, which are mostly just itself.
    """
    names = Names(frame.columns)
    for name in spec.groups:
        parts = re.split(r"\s*[/:]\s*", name)
        if name not in frame and all(part in frame for part in parts):
            raise InputError(
                f"groups= takes columns, and {name!r} is none. For nested or combined groups, add "
                f"(1 | {name}) to the formulas."
            )
    require_columns(frame, [spec.treatment, *spec.groups, *spec.follow_up_columns.values()])
    of_time = spec.follow_up_columns
    kinds, families = zip(*spec.families, strict=True)
    variables = [names.split(family.formula)[0] for family in families]
    parts = [f"{'the' if kinds.count(kind) == 1 else 'a'} {kind}" for kind in kinds]
    for name in (name for name in spec.moderators if name in (spec.treatment, *variables)):
        raise InputError(
            f"A moderator must come before the treatment, and {name!r} does not. For a product of "
            "the treatment and a mediator, write the formula, as in 'y ~ a * m + x'."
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
    uses = [_variables(names, spec, family, variables[:k]) for k, family in enumerate(families)]
    for k, found in enumerate(uses):
        own = f"the {kinds[k]}" if len(variables) == 2 else repr(variables[k])
        for name in set(found) & {*variables[k:], of_time.get("event")}:
            raise InputError(
                f"{name!r} is among the predictors of {own}, but it does not come before {own}. "
                "Remove it from that formula"
                + (", or list the mediators in another order." if len(variables) > 2 else ".")
            )
    if of_time.get("entry") in (*variables, spec.treatment, of_time.get("event", "")):
        raise InputError(f"{of_time['entry']!r} cannot also be the column of entry times.")
    _check_links(spec, variables, uses)
    taken = (spec.treatment, *variables)
    for argument, name in spec.sampling_columns.items():
        if name in taken:
            raise InputError(f"{name!r} cannot also be the {argument} column.")
    used = dict.fromkeys(name for found in uses for name in found)
    factors = _factors(names, spec, variables, [*taken, *used])
    of_design = [*spec.sampling_columns.values(), *itertools.chain(*factors.values())]
    for name in set(spec.auxiliary) & {*used, *of_design}:
        raise InputError(
            f"{name!r} is part of the causal model, so it helps to impute already. Take it out of "
            "auxiliary=."
        )
    return variables, [name for name in used if name not in taken], factors


def _factors(
    names: Names, spec: Specification, variables: list[str], others: list[str]
) -> dict[str, tuple[str, ...]]:
    by_family = [
        {
            t.factor: t.columns
            for own in random_terms(names, family, spec.groups).values()
            for t in own
        }
        for _, family in spec.families
    ]
    factors: dict[str, tuple[str, ...]] = {name: (name,) for name in spec.groups}
    for own in by_family:
        factors |= own
    for factor, columns in factors.items():
        for name in set(columns) & set(variables) - {factor}:
            raise InputError(
                f"{name!r} comes after the treatment, so it cannot define the groups of "
                f"{factor!r}. Give it a random slope instead."
            )
    for name in set(factors) & set(others):
        raise InputError(
            f"{name!r} is a grouping column, and so cannot also be a covariate or another variable "
            "of the model. Give it one role."
        )
    if len(factors) > 2:
        raise InputError(
            f"There can be two grouping columns, and not {examples(factors)}. Drop the least "
            "important."
        )
    if spec.correlate_groups and not factors:
        raise InputError(
            "correlate_groups=True needs random effects. Name their column with groups=."
        )
    for (_, family), own in zip(spec.families, by_family, strict=True):
        for name in set(spec.groups) - set(own):
            warn(
                f"The formula {family.formula!r} stands as written, so it has no random intercept "
                f"for {name!r}. Add (1 | {quoted(name)}), unless the variable is constant within "
                "groups."
            )
    return factors


def _refuse_two_roles(given: list[tuple[str, str]]) -> None:
    for (name, role), count in Counter(given).items():
        other = next((r for n, r in given if n == name and r != role), None)
        if other or count > 1:
            raise InputError(
                f"{name!r} is given twice, as {other or role} and as {role}. Give each column one "
                "role."
            )


def _variables(names: Names, spec: Specification, family: Family, earlier: list[str]) -> list[str]:
    right_side = names.split(family.formula)[1]
    main = (
        [spec.treatment, *earlier, *spec.covariates]
        if right_side is None
        else names.used_in(names.parse(right_side))
    )
    by_parameter = {
        p.name: main if p.formula is None else names.used_in(names.parse(p.formula))
        for p in family.parameters
    }
    terms = (term for own in random_terms(names, family, ()).values() for term in own)
    others = [*(names.used_in(term.effects) for term in terms), offset_columns(names, family)]
    found = list(dict.fromkeys(itertools.chain(*by_parameter.values(), *others)))
    # A covariate in the spread's formula alone removes no confounding.
    means = (by_parameter[k] for k, role in parameter_roles(family).items() if role != "spread")
    adjusted = set(itertools.chain(*means, *others))
    if unused := [name for name in spec.covariates if name not in adjusted]:
        warn(
            f"The formula {family.formula!r} stands as written, so it does not adjust for the "
            f"listed covariates {examples(unused)}. Add them to it if they are confounders."
        )
    return found


def _check_links(spec: Specification, variables: list[str], uses: list[list[str]]) -> None:
    """Every variable must lie on some path from the treatment to the outcome."""
    for k, (kind, family) in enumerate(spec.families[:-1]):
        lost = "the indirect effect" if kind == "mediator" else "its part in every effect"
        if not any(variables[k] in found for found in uses[k + 1 :]):
            raise InputError(
                f"{variables[k]!r} is missing from the formula of the outcome, so {lost} would be "
                f"zero by construction. Add it to {spec.outcome.formula!r}."
            )
        if {spec.treatment, *variables[:k]}.isdisjoint(uses[k]):
            raise InputError(
                f"{spec.treatment!r} is missing from the formula of the {kind}, so {lost} would be "
                f"zero by construction. Add it to {family.formula!r}."
            )
    if spec.treatment not in uses[-1]:
        warn(
            f"The treatment {spec.treatment!r} is missing from the outcome's formula, so the "
            "direct effect is zero by construction. Add it, unless you mean to assume that."
        )
    for name in variables[: len(spec.post_treatment)]:
        if name not in uses[-1]:
            warn(
                f"The post-treatment confounder {name!r} is missing from the outcome's formula, so "
                "nothing adjusts for it. Add it, unless it affects the mediators alone."
            )
