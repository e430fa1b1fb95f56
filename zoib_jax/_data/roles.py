"""Which column plays which part, checked before any row is looked at."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import pandas as pd

from zoib_jax._base import limits
from zoib_jax._base.arguments import one_of
from zoib_jax._base.errors import InputError, examples, warn
from zoib_jax._data.columns import require_columns
from zoib_jax._data.formulas import Names, quoted
from zoib_jax._data.parts import CONFOUNDER, Specification
from zoib_jax._data.priors import as_priors
from zoib_jax._data.random_terms import random_terms
from zoib_jax._families.base import Family
from zoib_jax._families.zoib import ZOIB


def specify(
    treatment: str,
    mediator: Any,
    outcome: Family | str,
    covariates: Any,
    post_treatment: Any = (),
    priors: Any = None,
    groups: Any = None,
    **options: Any,
) -> Specification:
    """The arguments that state a model, in one form."""
    if isinstance(covariates, str) or not isinstance(covariates, Iterable):
        covariates = [] if covariates is None else [covariates]
    one_of("heterogeneous", options.get("heterogeneous", False), (False, True))
    for argument in ("cluster", "weights"):
        if not isinstance(options.get(argument), str | None):
            raise InputError(f"{argument} must be the name of a column. Add it to the data first.")
    one_of("correlate_groups", options.get("correlate_groups", False), (False, True))
    factors = (
        () if groups is None else tuple(groups) if isinstance(groups, list | tuple) else (groups,)
    )
    if not all(isinstance(name, str) for name in factors):
        raise InputError(
            "groups must be the name of a column, or a list of two. Add it to the data first."
        )
    mediators = _as_families("mediator", mediator)
    confounders = _as_families(CONFOUNDER, () if post_treatment is None else post_treatment)
    if not mediators:
        raise InputError("The list of mediators is empty. Name one or more, in causal order.")
    limits.enforce(
        "mediators and post-treatment confounders",
        len(mediators) + len(confounders),
        limits.MEDIATORS,
        "Combine related ones into scores, or study them in separate fits.",
    )
    return Specification(
        str(treatment),
        mediators if len(mediators) > 1 else mediators[0],
        _as_family("outcome", outcome),
        tuple(map(str, covariates)),
        post_treatment=confounders,
        priors=as_priors(priors),
        groups=factors,
        **options,
    )


def _as_families(kind: str, given: Any) -> tuple[Family, ...]:
    several = isinstance(given, list | tuple | pd.Index)
    return tuple(_as_family(kind, one) for one in (given if several else [given]))


def _as_family(kind: str, given: Family | str) -> Family:
    if not isinstance(given, Family | str):
        raise InputError(
            f"The {kind} must be a column name or a family such as zj.ZOIB('y', bounds=(1, 5)), "
            f"not {type(given).__name__}."
            + (" Several go in a list, in causal order." if kind != "outcome" else "")
        )
    return ZOIB(given) if isinstance(given, str) else given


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
    require_columns(frame, [spec.treatment, *spec.groups])
    kinds, families = zip(*spec.families, strict=True)
    responses = [names.split(family.formula)[0] for family in families]
    parts = [f"{'the' if kinds.count(kind) == 1 else 'a'} {kind}" for kind in kinds]
    _refuse_two_roles(
        [
            (spec.treatment, "the treatment"),
            *zip(responses, parts, strict=True),
            *((name, "a covariate") for name in spec.covariates),
        ]
    )
    uses = [_variables(names, spec, family, responses[:k]) for k, family in enumerate(families)]
    for k, found in enumerate(uses):
        own = f"the {kinds[k]}" if len(responses) == 2 else repr(responses[k])
        for name in set(found) & set(responses[k:]):
            raise InputError(
                f"{name!r} is among the predictors of {own}, but it does not come before {own}. "
                "Remove it from that formula"
                + (", or list the mediators in another order." if len(responses) > 2 else ".")
            )
    _check_links(spec, responses, uses)
    taken = (spec.treatment, *responses)
    for argument in ("cluster", "weights"):
        if getattr(spec, argument) in taken:
            raise InputError(f"{getattr(spec, argument)!r} cannot also be the {argument} column.")
    used = dict.fromkeys(name for found in uses for name in found)
    factors = _factors(names, spec, responses, [*taken, *used])
    return responses, [name for name in used if name not in taken], factors


def _factors(
    names: Names, spec: Specification, responses: list[str], others: list[str]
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
        for name in set(columns) & set(responses) - {factor}:
            raise InputError(
                f"{name!r} comes after the treatment, so it cannot define the groups of "
                f"{factor!r}. Give it a random slope instead."
            )
    for name in set(factors) & set(others):
        raise InputError(
            f"{name!r} is a grouping column, and so cannot also be a covariate or another "
            f"variable of "
            "the model. Give it one role."
        )
    if len(factors) > 2:
        raise InputError(
            f"There can be two grouping columns, and not {examples(factors)}. Drop the least "
            f"important."
        )
    if spec.correlate_groups and not factors:
        raise InputError(
            "correlate_groups=True needs random effects. Name their column with groups=."
        )
    for (_, family), own in zip(spec.families, by_family, strict=True):
        for name in set(spec.groups) - set(own):
            warn(
                f"The formula {family.formula!r} stands as written, so it has no random intercept "
                f"for "
                f"{name!r}. Add (1 | {quoted(name)}), unless the variable is constant within "
                f"groups."
            )
    return factors


def _refuse_two_roles(given: list[tuple[str, str]]) -> None:
    for (name, role), count in Counter(given).items():
        other = next((r for n, r in given if n == name and r != role), None)
        if other or count > 1:
            raise InputError(
                f"{name!r} is given twice, as {other or role} and as {role}. Give each column "
                "one role."
            )


def _variables(names: Names, spec: Specification, family: Family, earlier: list[str]) -> list[str]:
    right_side = names.split(family.formula)[1]
    main = (
        [spec.treatment, *earlier, *spec.covariates]
        if right_side is None
        else names.used_in(names.parse(right_side))
    )
    own = [
        main if p.formula is None else names.used_in(names.parse(p.formula))
        for p in family.parameters
    ]
    own += [names.used_in(t.effects) for by in random_terms(names, family, ()).values() for t in by]
    own.append(offset_columns(names, family))
    found = list(dict.fromkeys(name for group in own for name in group))
    if unused := [name for name in spec.covariates if name not in found]:
        warn(
            f"The formula {family.formula!r} stands as written, so it does not adjust for the "
            f"listed covariates {examples(unused)}. Add them to it if they are confounders."
        )
    return found


def _check_links(spec: Specification, responses: list[str], uses: list[list[str]]) -> None:
    """Every variable must lie on some path from the treatment to the outcome."""
    for k, (kind, family) in enumerate(spec.families[:-1]):
        lost = "the indirect effect" if kind == "mediator" else "its part in every effect"
        if not any(responses[k] in found for found in uses[k + 1 :]):
            raise InputError(
                f"{responses[k]!r} is missing from the formula of the outcome, so {lost} would be "
                f"zero by construction. Add it to {spec.outcome.formula!r}."
            )
        if {spec.treatment, *responses[:k]}.isdisjoint(uses[k]):
            raise InputError(
                f"{spec.treatment!r} is missing from the formula of the {kind}, so {lost} would be "
                f"zero by construction. Add it to {family.formula!r}."
            )
    if spec.treatment not in uses[-1]:
        warn(
            f"The treatment {spec.treatment!r} is missing from the outcome's formula, so the "
            f"direct "
            "effect is zero by construction. Add it, unless you mean to assume that."
        )
    for name in responses[: len(spec.post_treatment)]:
        if name not in uses[-1]:
            warn(
                f"The post-treatment confounder {name!r} is missing from the outcome's formula, so "
                "nothing adjusts for it. Add it, unless it affects the mediators alone."
            )
