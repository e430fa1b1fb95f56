"""The adaptive model of a study, step by step. See docs/method.md."""

import functools
import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from zoib_jax._adaptive.mediator_scales import with_suitable_scales
from zoib_jax._adaptive.shrinking import Shrinker
from zoib_jax._base.errors import Caution, InputError
from zoib_jax._extensions.candidate_tests import testable_path_products
from zoib_jax._extensions.candidates import Catalogue
from zoib_jax._extensions.extension import Extension, Kind, extended, in_words, without
from zoib_jax._extensions.feigned_curves import held_straight
from zoib_jax._extensions.modes import AtMode, Modes
from zoib_jax._extensions.search import Search, SearchResult, design_cautions, is_plainly_needed
from zoib_jax._model.adaptation import Adaptation, Place
from zoib_jax._model.formulas import Formulas, is_left_to_the_library
from zoib_jax._model.shrunk.design import Shrinkage
from zoib_jax._model.study import Study

_ROWS_A_COEFFICIENT = 6
_LOOSEST = 1.5  # posterior SD of a standardised coefficient; a looser one is close to separation
_STILL_NEEDED = math.log(
    0.01
)  # or half the log p-value with which a term came in, if that is laxer
_OF_GROUPS = (Kind.RANDOM, Kind.BETWEEN_GROUPS)
_TAME = (Kind.JUMP, *_OF_GROUPS)


class Choice(NamedTuple):
    """It is made in one data set, and holds for any other of the same study."""

    formulas: Formulas  # with each mediator on its scale
    products: Sequence[Extension]  # of the treatment and the mediators
    supported: Sequence[Extension]
    notable: Mapping[Place, Sequence[str]]
    adaptation: Adaptation  # without the words for those three

    def applied_to(self, study: Study) -> Study:
        study = extended(study.with_formulas(self.formulas), [*self.products, *self.supported])
        notable = (self.notable[place] for place in self.adaptation.shrinkages)
        adaptation = self.adaptation._replace(
            always=[in_words(study, x) for x in self.products],
            supported=list(dict.fromkeys(in_words(study, x) for x in self.supported)),
            notable=list(dict.fromkeys(itertools.chain(*notable))),
        )
        return study.adapted(adaptation)

    def simpler(self, study: Study) -> Iterator["Choice"]:
        """Ever smaller parts of it. First go the terms that change how much each row counts."""
        every = set(self.adaptation.predictors)
        of_outcome = {place for place in every if place[0] == study.outcome.model}
        steps = [
            ("further terms in the spreads", _spreads(study), ()),
            ("further random effects", set(), _OF_GROUPS),
            ("further terms in the outcome's model", of_outcome, ()),
            ("further terms in the mediators' models", every, ()),
        ]
        choice = self
        for words, places, kinds in steps:
            supported = [
                x
                for x in choice.supported
                if (x.model, x.parameters[0]) not in places and x.kind not in kinds
            ]
            shrinkages = {k: x for k, x in choice.adaptation.shrinkages.items() if k not in places}
            if (supported, shrinkages) != (choice.supported, choice.adaptation.shrinkages):
                withheld = [*choice.adaptation.withheld, words]
                adaptation = choice.adaptation._replace(shrinkages=shrinkages, withheld=withheld)
                choice = choice._replace(supported=supported, adaptation=adaptation)
                yield choice


def open_places(study: Study, cautions: Sequence[Caution], *, every: bool = False) -> list[Place]:
    """The predictors whose terms the library may choose or, with `every`, is asked to.

    A stated prior is about a coefficient of a stated model, whose meaning must not change. And a
    covariate that was computed from a mediator makes any further term a worse one.
    """
    if any(caution.code == "derived_covariate" for caution in cautions):
        return []
    return [
        (p.model, p.name)
        for variable in study.variables
        for p in variable.regression.predictors.values()
        if every
        or (is_left_to_the_library(study, variable.family, p.parameter) and not p.common.stated)
    ]


def choose(study: Study, places: Collection[Place]) -> Choice:
    """The adaptive model of one data set, in these of its predictors.

    Spreads come last, since whatever a mean still lacks would look like an unequal spread.
    """
    spreads = _spreads(study).intersection(places)
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
        modes = Modes(study)
        scaled = with_suitable_scales(study, places, modes)
        products = _path_products(scaled.study, places, modes)
        current = extended(scaled.study, products)
        straight = held_straight(current, modes)
        shrinker = Shrinker(Catalogue(current).study, scaled.origins, straight)
        supported: list[Extension] = []
        for stage in filter(None, (set(places) - spreads, spreads)):
            current = current.with_shrinkages(shrinker.shrinkages)
            may_add = functools.partial(_may_add, current, straight)
            result = Search(Catalogue(current, may_add, stage), modes).run()
            at = result.richer
            shrinker.shrink(at, stage)
            kept = _without_stand_ins(result, shrinker.shrinkages, modes)
            if len(kept) < len(result.extensions):
                at = modes.of(extended(result.fitted.study, kept))
                shrinker.shrink(at, stage)
            supported += kept
            current = at.study
    adaptation = Adaptation(
        tuple(places),
        shrinker.shrinkages,
        scales=scaled.words,
        straight=straight,
        is_capped=shrinker.is_capped,
    )
    return Choice(scaled.study.formulas, products, supported, shrinker.notable, adaptation)


def _without_stand_ins(
    result: SearchResult, shrinkages: Mapping[Place, Shrinkage], modes: Modes
) -> list[Extension]:
    """A search's extensions, less those that passed only for want of a term that is now shrunk.

    One in the covariates alone stays, since a fitted score can be a copy of it.
    """
    kept = list(result.extensions)
    fixed = [
        x for x in kept if x.kind not in _OF_GROUPS and (x.model, x.parameters[0]) in shrinkages
    ]
    fixed = [x for x in fixed if not set(x.columns).isdisjoint(result.richer.study.on_paths)]
    if not fixed:
        return kept
    whole = modes.of(result.richer.study.with_shrinkages(shrinkages))
    for extension in fixed:
        reduced = extended(result.fitted.study, without(result.extensions, extension))
        limit = max(_STILL_NEEDED, result.extensions[extension] / 2)
        if not is_plainly_needed(whole, reduced, limit):
            kept = without(kept, extension)
    return kept


def _spreads(study: Study) -> set[Place]:
    return {(p.model, p.name) for p in study.predictors if p.role == "spread"}


def _may_add(study: Study, straight: Collection[str], extension: Extension) -> bool:
    """Where an unbounded mediator's tail could explode, its further terms are left to shrinkage.

    Shrunk terms level off beyond the data, and those of a formula do not.
    """
    if extension.is_curved_in(straight):
        return False
    variable = study.variable_of(extension.model)
    unbounded = {v.column for v in study.simulated if not v.is_bounded}
    if extension.kind in _TAME or variable.is_bounded or unbounded.isdisjoint(extension.columns):
        return True
    if variable.regression.predictors[extension.parameters[0]].role == "spread":
        return False
    is_product = extension.kind in (Kind.PRODUCT, Kind.MAIN_EFFECT)
    if study.specification.stage:  # over waves, a square would be squared again and again
        return is_product and len(unbounded.intersection(extension.columns)) == 1
    return is_product or not variable.grows_exponentially


def _path_products(study: Study, places: Collection[Place], modes: Modes) -> list[Extension]:
    """The products of the treatment and each mediator, in every location with enough data.

    The others are shrunk, which keeps them from separating.
    """
    catalogue = Catalogue(study)
    at = modes.of(study)
    products: list[Extension] = []
    for variable in study.variables:
        if (variable.model, variable.location.name) in places:
            wanted = [x.extension for x in testable_path_products(catalogue, at, variable)]
            if wanted and _can_bear(study, wanted, modes):
                products += wanted
    return products


def _can_bear(study: Study, products: Sequence[Extension], modes: Modes) -> bool:
    try:
        richer = extended(study, products)
        if len(design_cautions(richer)) > len(design_cautions(study)):
            return False
    except InputError:  # as when the mediator does not vary in one arm
        return False
    return _pins_down(modes.of(richer), {key for p in study.predictors for key in p.keys})


def _pins_down(at: AtMode, old: Collection[object]) -> bool:
    """Whether the data do so for each coefficient that is not among the `old`."""
    for block, mode in zip(at.blocks, at.modes, strict=True):
        if new := [k for k, key in enumerate(at.keys(block)) if key not in old]:
            if block.data.rows.sum() < _ROWS_A_COEFFICIENT * sum(block.data.widths):
                return False
            if not (mode.covariance.diagonal()[new] < _LOOSEST**2).all():
                return False
    return True
