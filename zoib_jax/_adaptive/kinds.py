"""The kinds of curves and products that are shrunk. All of one kind share a prior scale."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from zoib_jax._families.base import Role
from zoib_jax._inference.asymptotic.shrinkage import Rule
from zoib_jax._model.shrunk.bases import Basis, Index, Levels, Quantity
from zoib_jax._model.shrunk.design import Part, Product, width_of

_MOST_COLUMNS = 120  # of a kind in the covariates alone
_MOST_WITH_PATHS = 64  # of a kind that also has the treatment or a mediator
_STIFF = 2  # the curves of a column that enter products
_FEW_COVARIATES = 5  # with more, products of two curves are too many to learn anything from

# The closer a kind is to the effects, the less evidence it needs to stay.
_OF_PATHS, _OF_MODERATION, _OF_COVARIATES = Rule(0.05), Rule(0.5), Rule(1.0)
_ALWAYS = Rule(0.0, floor=1.0)
_MORE_EVIDENCE: dict[Role, float] = {"location": 0.0, "mass": 1.0, "spread": 1.5}


class Kind(NamedTuple):
    products: Sequence[Product]
    rule: Rule
    is_capped: bool = False


class Inputs(NamedTuple):
    """The bases of what one variable depends on."""

    treatment: Sequence[Basis]  # one, or none if a formula leaves it out
    mediators: Sequence[Basis]  # with any post-treatment confounders
    covariates: Sequence[Basis]  # the strongest first
    moderators: Sequence[Basis]  # those among them that the user declared
    indices: Sequence[Index]


def lines(bases: Iterable[Basis]) -> list[Part]:
    return [Part(x, 0, len(x.levels) if isinstance(x, Levels) else 1) for x in bases]


def _curves(bases: Iterable[Basis], most: int | None = None) -> list[Part]:
    counts = {x: x.spline.weights.shape[1] - 1 for x in bases if not isinstance(x, Levels)}
    return [Part(x, 1, 1 + min(count, most or count)) for x, count in counts.items() if count]


def _jumps(bases: Iterable[Basis]) -> list[Part]:
    starts = {x: x.spline.weights.shape[1] for x in bases if isinstance(x, Quantity) and x.masses}
    return [Part(x, start, start + len(x.masses)) for x, start in starts.items()]


def _kind(rule: Rule, products: Iterable[Product], most: int = _MOST_WITH_PATHS) -> Kind:
    """As many of the products as have room, in their order."""
    kept, room, is_capped = [], most, False
    for product in products:
        if width_of(product) <= room:
            kept.append(product)
            room -= width_of(product)
        else:
            is_capped = True
    return Kind(kept, rule, is_capped)


def _crossed(*parts: Sequence[Part]) -> list[Product]:
    """Each product of one part from each list, with all of a strong covariate's before the next."""
    products = (product[::-1] for product in itertools.product(*parts[::-1]))
    return [x for x in products if len({part.basis for part in x}) == len(x)]


def _pairs(parts: Sequence[Part]) -> list[Product]:
    return [(left, right) for k, right in enumerate(parts) for left in parts[:k]]


def without_mediators(inputs: Inputs) -> list[Kind]:
    """The kinds in the covariates, and in the treatment with those."""
    a, x = lines(inputs.treatment), lines(inputs.covariates)
    curves, stiff = _curves(inputs.covariates), _curves(inputs.covariates, _STIFF)
    if sum(part.width for part in curves) > _MOST_COLUMNS:
        curves = stiff
    with_levels = [part for part in x if not _curves([part.basis])]
    indices = [*lines(inputs.indices), *_curves(inputs.indices, _STIFF)]
    kinds = [
        _kind(_OF_COVARIATES, _crossed(curves), _MOST_COLUMNS),
        _kind(_OF_COVARIATES, _crossed(_jumps(inputs.covariates))),
        _kind(_OF_COVARIATES, _pairs(x), _MOST_COLUMNS),
        _kind(_OF_COVARIATES, _crossed(stiff, with_levels)),
        _kind(_OF_COVARIATES, _crossed(_curves(inputs.indices))),
        _kind(_OF_PATHS, _crossed(_curves(inputs.treatment))),
        _kind(_OF_MODERATION, _crossed(a, x)),
        _kind(_OF_MODERATION, _crossed(a, stiff)),
        _kind(_OF_COVARIATES, _crossed(a, indices)),
    ]
    if len(stiff) <= _FEW_COVARIATES:
        numbers = [part for part in x if part not in with_levels]
        kinds.append(_kind(_OF_COVARIATES, _crossed(numbers, stiff) + _pairs(stiff), _MOST_COLUMNS))
    return [kind for kind in kinds if kind.products or kind.is_capped]


def _with_mediators(inputs: Inputs) -> list[Kind]:
    a, m, x = map(lines, (inputs.treatment, inputs.mediators, inputs.covariates))
    bent = [*_curves(inputs.mediators, _STIFF), *_jumps(inputs.mediators)]
    indices = [*lines(inputs.indices), *_curves(inputs.indices, _STIFF)]
    return [
        _kind(_OF_PATHS, _crossed(_curves(inputs.mediators))),
        _kind(_OF_PATHS, _crossed(_jumps(inputs.mediators))),
        _kind(_OF_PATHS, _crossed(a, bent)),
        _kind(_OF_PATHS, _crossed(_curves(inputs.treatment, _STIFF), m)),
        _kind(_OF_MODERATION, _pairs(m)),
        _kind(_OF_MODERATION, _crossed(m, x)),
        _kind(_OF_MODERATION, _crossed(m, _curves(inputs.covariates, _STIFF))),
        _kind(_OF_MODERATION, _crossed(a, m, x)),
        _kind(_OF_COVARIATES, _crossed(bent, x)),
        _kind(_OF_COVARIATES, _crossed(m, indices)),
    ]


def _of_moderators(inputs: Inputs) -> list[Kind]:
    """Effects are wanted at each value of these, so other covariates must not dilute them."""
    a, m, w = map(lines, (inputs.treatment, inputs.mediators, inputs.moderators))
    curves = _curves(inputs.moderators)
    products = (_crossed(curves), _crossed(a, curves), _crossed(m, curves), _crossed(a, m, w))
    return [_kind(_OF_PATHS, x) for x in products]


def kinds_for(
    inputs: Inputs, role: Role, present: set[frozenset[str]], unshrunk: Sequence[Kind]
) -> list[Kind]:
    """The kinds of one predictor, whose formula has terms in these sets of columns.

    A location or a mass starts with the `unshrunk` kinds, on which the fitted scores are built.
    """

    def absent(products: Iterable[Product]) -> list[Product]:
        return [x for x in products if frozenset(p.basis.inputs[0] for p in x) not in present]

    a, m, x = map(lines, (inputs.treatment, inputs.mediators, inputs.covariates))
    main = [_kind(_OF_PATHS, absent(_crossed(a))), _kind(_OF_PATHS, absent(_crossed(m)))]
    main.append(_kind(_OF_COVARIATES, absent(_crossed(x)), _MOST_COLUMNS))
    if role == "spread":
        curves = (_curves(bases, _STIFF) for bases in (inputs.mediators, inputs.covariates))
        products = [absent(_crossed(a, m)), _crossed(a, x), *map(_crossed, curves)]
        kinds = [*main, *(_kind(_OF_COVARIATES, x) for x in products)]
    else:
        # A mass that no predictor moves is seldom the path of an effect.
        rule = _ALWAYS if present else _OF_PATHS
        kinds = [*unshrunk, *main, _kind(rule, absent(_crossed(a, m)))]
        kinds += [*_with_mediators(inputs), *_of_moderators(inputs)]
    more = _MORE_EVIDENCE[role]
    return [
        kind._replace(rule=kind.rule._replace(least_gain=kind.rule.least_gain + more))
        for kind in kinds
        if kind.products or kind.is_capped
    ]
