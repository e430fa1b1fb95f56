"""Choose each predictor's shrunk term, at the mode of the model that has the unshrunk ones."""

import functools
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from zoib_jax._adaptive.bases import basis_of, index_of
from zoib_jax._adaptive.kinds import Inputs, Kind, kinds_for, lines, without_mediators
from zoib_jax._base.text import Name, Quoted, Text, listed
from zoib_jax._extensions.candidates import sharing_a_formula
from zoib_jax._extensions.extension import place_in_words
from zoib_jax._extensions.modes import AtMode
from zoib_jax._inference.asymptotic.shrinkage import (
    Evidence,
    Rule,
    WorkingModel,
    evidence_on,
    leading_directions,
    learned_scales,
    least_squares,
)
from zoib_jax._model.adaptation import Place
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.shrunk.bases import Basis, Index, Levels, Quantity
from zoib_jax._model.shrunk.design import (
    Part,
    Product,
    Shrinkage,
    bases_of,
    combined,
    in_chunks,
    multiplied,
    places_of,
    width_of,
)
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_FOR_AN_INDEX = 4  # covariates; with fewer, their products hold all that its curves would
_FOR_A_SCORE = Rule(1.5)  # so that chance seldom makes a score, as in a small trial
_NOTABLE = 3.0  # the gain in log marginal likelihood from which a kind is named
_LEADING = 0.5  # of a kind's evidence, for one of its products to be named alone

Origins = Mapping[tuple[str, str], float]
"""By model and mediator, the origin of each logarithmic scale."""


class _Laid(NamedTuple):
    """Some kinds, side by side."""

    products: list[Product]
    places: list[slice]  # of each kind
    rules: list[Rule]

    @classmethod
    def of(cls, kinds: Sequence[Kind]) -> "_Laid":
        kinds = [kind for kind in kinds if kind.products]
        widths = (sum(map(width_of, kind.products)) for kind in kinds)
        ends = itertools.accumulate(widths, initial=0)
        places = list(itertools.starmap(slice, itertools.pairwise(ends)))
        products = [product for kind in kinds for product in kind.products]
        return cls(products, places, [kind.rule for kind in kinds])

    def sds(self, scales: Mapping[int, tuple[float, float]]) -> np.ndarray:
        sds = np.zeros(self.places[-1].stop)
        for number, (sd, _) in scales.items():
            sds[self.places[number]] = sd
        return sds


class Shrinker:
    """It gathers the shrunk terms of a study's extensions, which share its bases and scores."""

    def __init__(self, study: Study, origins: Origins, straight: Collection[str]) -> None:
        """The columns that are `straight` get no curves."""
        self._study = study
        self._origins = origins
        self._count = len(study.frame)
        self._basis = functools.cache(functools.partial(basis_of, study, straight=straight))
        self._values = functools.cache(lambda basis: basis.values(study.model_frame))
        self._linear = functools.cache(self._linear_fit)
        self._index = functools.cache(self._index_for)
        self._score = functools.cache(self._score_for)
        self.shrinkages: dict[Place, Shrinkage] = {}
        self.notable: dict[Place, list[Text]] = {}
        self.is_capped = False

    def _matrix(self, parts: Sequence[Part]) -> np.ndarray:
        """An intercept, and these parts."""
        values = {part.basis: self._values(part.basis) for part in parts}
        return multiplied([(), *((part,) for part in parts)], values, slice(0, self._count))

    def _weights(self, column: str) -> np.ndarray:
        return self._study.sampling.weights * self._study.frame[column].notna().to_numpy()

    def _response(self, column: str) -> np.ndarray:
        """[row, :]: a column on the scale on which later regressions take it."""
        if column == self._study.outcome.column:
            y = self._study.outcome.y
            return (np.log1p(y) if self._study.outcome.law.long_tailed else y)[:, None]
        origin = next((x for (_, name), x in self._origins.items() if name == column), None)
        return self._matrix(lines([self._basis(column, origin)]))[:, 1:]

    def _linear_fit(
        self, column: str, predictors: tuple[Basis, ...]
    ) -> list[tuple[WorkingModel, np.ndarray]]:
        """The linear regression of each of a column's responses."""
        x, weights = self._matrix(lines(predictors)), self._weights(column)
        sampling = self._study.sampling
        return [least_squares(x, y, weights, sampling) for y in self._response(column).T]

    def _slopes(self, column: str, covariates: tuple[Basis, ...]) -> np.ndarray:
        """[response, covariate's column], given the treatment unless that is the column."""
        treatment = self._study.specification.treatment
        others = () if column == treatment else (self._basis(treatment, None),)
        width = sum(part.width for part in lines(covariates))
        fits = self._linear(column, (*covariates, *others))
        return np.array([coefficients[1 : 1 + width] for _, coefficients in fits])

    def _index_for(self, column: str, covariates: tuple[Quantity | Levels, ...]) -> Index:
        slopes = max(self._slopes(column, covariates), key=np.linalg.norm)
        values = self._matrix(lines(covariates))[:, 1:] @ slopes
        return index_of(column, covariates, slopes, values)

    def _inputs(self, study: Study, variable: Variable) -> Inputs:
        location = variable.location
        treatment = study.specification.treatment
        used = study.names.used_in(location.common.terms)
        earlier = [v.column for v in study.before(variable) if v.column in used]
        covariates = tuple(
            self._basis(name, self._origins.get((variable.model, name)))
            for name in study.covariates
            if name in used
        )
        predicted = [treatment, *earlier[-2:], variable.column]
        indices = []
        if covariates:
            slopes = np.vstack([self._slopes(column, covariates) for column in predicted])
            places = places_of((part,) for part in lines(covariates))
            strengths = [np.sum(slopes[:, place] ** 2) for place in places]
            # A curve in a sum is no product of curves, as one in true scores or lags must be.
            drawn = {*study.noisy, *(x.column for x in study.lagged)}
            exact = tuple(x for x in covariates if x.column not in drawn)
            if len(exact) >= _FOR_AN_INDEX:
                indices = [self._index(column, exact) for column in predicted]
            covariates = tuple(covariates[k] for k in np.argsort(strengths, kind="stable")[::-1])
        return Inputs(
            [self._basis(treatment, None)] if treatment in used else [],
            [self._basis(name, self._origins.get((variable.model, name))) for name in earlier],
            covariates,
            [x for x in covariates if x.column in study.specification.moderators],
            indices,
        )

    def _evidence(self, model: WorkingModel, laid: _Laid) -> Evidence:
        values = {basis: self._values(basis) for basis in bases_of(laid.products)}
        return evidence_on(model, in_chunks(laid.products, values, self._count), laid.places)

    def _of_unit_size(self, products: Sequence[Product], weights: np.ndarray) -> np.ndarray:
        values = {basis: self._values(basis) for basis in bases_of(products)}
        sizes = combined(products, values, self._count, weights).std(axis=0)
        return weights[:, sizes > 1e-9] / sizes[sizes > 1e-9]

    def _score_for(
        self, column: str, predictors: tuple[Basis, ...], kinds: tuple[tuple[Product, ...], ...]
    ) -> list[dict[Product, np.ndarray]]:
        """For each response, the coefficients of the products by which a column is not linear."""
        laid = _Laid.of([Kind(products, _FOR_A_SCORE) for products in kinds])
        scores = []
        for model, _ in self._linear(column, predictors) if laid.products else []:
            evidence = self._evidence(model, laid)
            if scales := learned_scales(evidence, laid.places, laid.rules):
                sds = laid.sds(scales)
                mean = evidence.mean(np.diag(sds)[:, sds > 0])
                for weights in self._of_unit_size(laid.products, mean[:, None]).T:
                    parts = (weights[place] for place in places_of(laid.products))
                    scores.append(dict(zip(laid.products, parts, strict=True)))
        return scores

    def _scores(self, inputs: Inputs, kinds: Sequence[Kind]) -> list[dict[Product, np.ndarray]]:
        """The fitted scores: how the treatment and each mediator depend on the covariates.

        They are not shrunk. Otherwise, shrinking a confounder's terms would move their effect onto
        the treatment or the mediator.
        """
        scores = []
        for basis in (*inputs.treatment, *inputs.mediators):
            others = [x for x in inputs.treatment if x is not basis]
            usable = tuple(
                tuple(x for x in kind.products if all(part.basis is not basis for part in x))
                for kind in kinds
            )
            scores += self._score(basis.inputs[0], (*inputs.covariates, *others), usable)
        return scores

    def shrink(self, at: AtMode, places: Collection[Place]) -> None:
        """Choose the shrunk terms of these predictors."""
        for place in places:
            self.shrinkages.pop(place, None)
        for variable in at.study.variables:
            self._shrink_variable(at, variable, places)

    def _shrink_variable(self, at: AtMode, variable: Variable, places: Collection[Place]) -> None:
        predictors = [
            p
            for together in sharing_a_formula(
                variable, list(variable.regression.predictors.values())
            )
            for p in together
            # Cutpoints and pieces of a baseline are too many for each to have curves and products.
            if (p.model, p.name) in places and (len(together) == 1 or p.role == "location")
        ]
        if not predictors:
            return
        inputs = self._inputs(at.study, variable)
        shared = without_mediators(inputs)
        for p in predictors:
            used = (self._study.names.used_in([term]) for term in p.common.terms)
            present = set(map(frozenset, used))
            if p.design.arms:  # each arm has its own copy of every term
                present |= {columns | {p.design.arms[0]} for columns in present}
            kinds = kinds_for(inputs, p.role, present, shared)
            scores = self._scores(inputs, shared) if present and p.role != "spread" else []
            model = at.working_model(p)
            if model is not None and (shrinkage := self._shrinkage(p, model, kinds, scores)):
                self.shrinkages[p.model, p.name] = shrinkage

    def _shrinkage(
        self,
        predictor: Predictor,
        model: WorkingModel,
        kinds: Sequence[Kind],
        scores: list[dict[Product, np.ndarray]],
    ) -> Shrinkage | None:
        laid = _Laid.of(kinds)
        if not laid.products:
            return None
        width = laid.places[-1].stop
        self.is_capped |= any(kind.is_capped for kind in kinds)
        places = places_of(laid.products)
        unshrunk = np.zeros((width, len(scores)))
        for number, score in enumerate(scores):
            for product, weights in score.items():
                unshrunk[places[laid.products.index(product)], number] = weights
        whole = self._evidence(model, laid)
        evidence = whole.given(unshrunk)
        scales = learned_scales(evidence, laid.places, laid.rules)
        if not scales and not scores:
            return None
        shrunk = leading_directions(evidence.information, laid.sds(scales), len(scores))
        directions = np.hstack([unshrunk, shrunk])
        fitted = self._of_unit_size(laid.products, whole.mean(directions)[:, None])
        # A score takes up the evidence for the terms that it is made of, and is no name for them.
        named = learned_scales(whole, laid.places, laid.rules) if scores else scales
        self.notable[predictor.model, predictor.name] = [
            self._in_words(predictor, laid, laid.places[number], whole)
            for number, scale in named.items()
            if scale.gain > _NOTABLE
        ]

        kept = [k for k, place in enumerate(places) if directions[place].any()]
        if not kept:
            return None
        rows = np.concatenate([np.arange(width)[places[k]] for k in kept])
        summaries = np.hstack([unshrunk, fitted])[rows]
        return Shrinkage([laid.products[k] for k in kept], directions[rows], summaries)

    def _in_words(self, predictor: Predictor, laid: _Laid, kind: slice, evidence: Evidence) -> Text:
        """A kind, by the product that has the most evidence."""
        excess = evidence.score**2 / (evidence.information.diagonal() + 1) - 1
        shares = {
            product: max(excess[place].sum(), 0)
            for product, place in zip(laid.products, places_of(laid.products), strict=True)
            if kind.start <= place.start < kind.stop
        }
        leading = max(shares, key=shares.__getitem__)
        alike = "" if shares[leading] >= _LEADING * sum(shares.values()) else " and like terms"
        place = place_in_words(self._study, predictor.model, (predictor.name,))
        words = list(map(_part_in_words, leading))
        if len(leading) > 1:
            return Text("an interaction of ", listed(words), alike, " for ", place)
        if leading[0].start:
            return Text(words[0], alike, " for ", place)
        return Text("an effect of ", words[0], alike, " on ", place)


def _part_in_words(part: Part) -> Text:
    basis = part.basis
    if isinstance(basis, Index):
        name = Text("the covariates' score for ", Quoted(basis.of))
    else:
        name = Text(Name(basis.column))
    if isinstance(basis, Levels) or not part.start:
        return name
    return Text("a curve in " if part.start < basis.spline.weights.shape[1] else "a jump in ", name)
