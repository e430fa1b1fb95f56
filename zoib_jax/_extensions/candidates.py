"""List the extensions of any regression, each with the columns that would test it."""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.text import Name, Text, listed
from zoib_jax._data.columns import is_categorical
from zoib_jax._extensions.extension import Extension, Kind
from zoib_jax._extensions.shapes import Shape, shapes
from zoib_jax._families.law import formula_argument
from zoib_jax._formulas.design import Design
from zoib_jax._formulas.main_terms import lacking_main_terms
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.adaptation import Place
from zoib_jax._model.group_columns import group_columns, mean_in_group
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_FEWEST_ROWS_FOR_SLOPES = 2.5  # in the average group


class Candidate(NamedTuple):
    extension: Extension
    multiplicands: tuple[np.ndarray, ...]  # [row, column]; its columns are the products of theirs
    cells: tuple[np.ndarray, ...] = ()  # each row's level, for each multiplicand with levels
    groups: np.ndarray | None = None  # each row's group, if it is a random effect

    @property
    def width(self) -> int:
        return math.prod(x.shape[1] for x in self.multiplicands)

    def values(self) -> np.ndarray:
        """[row, column]. They are made when needed, since all products would fill the memory."""
        return functools.reduce(
            lambda x, z: (x[:, :, None] * z[:, None]).reshape(len(x), -1), self.multiplicands
        )


class _Effect(NamedTuple):
    """A term that uses one column."""

    column: str
    term: str
    values: np.ndarray  # [row, column], centred
    cells: tuple[np.ndarray, ...]  # as in `Candidate`


Extend = Callable[..., Extension]
"""`Extension`, with its model and parameters filled in."""


def _interaction(*names: str | Name) -> Text:
    return Text("interaction of ", listed(names))


def _product(extend: Extend, left: _Effect, rights: list[_Effect], new: bool = False) -> Candidate:
    """`left` times one term, or times a line and its curve. A `new` curve is added too."""
    right = rights[-1]
    terms = [effect.term for effect in rights]
    is_curved = len(terms) > 1
    right_name = Text("a curve in " if is_curved else "", Name(right.column))
    extension = extend(
        Kind.CURVED_PRODUCT if is_curved else Kind.PRODUCT,
        (*(terms[1:] if new else ()), *(f"{left.term}:{term}" for term in terms)),
        _interaction(Name(left.column), right_name),
        (left.column, right.column),
        builds_on=(left.term, *terms),
    )
    return Candidate(extension, (left.values, right.values), left.cells + right.cells)


def _separate_slopes(column: str, factor: str) -> Text:
    return Text("separate slopes of ", Name(column), " within and between groups of ", Name(factor))


def _factors_of_terms(design: Design) -> set[frozenset[str]]:
    return {frozenset(design.names.written(str(f)) for f in t.factors) for t in design.terms}


def _suits_true_scores(study: Study, candidate: Candidate) -> bool:
    """A true score is normal, so it has no pile or logarithm. Nor can it have a random slope."""
    extension = candidate.extension
    is_smooth = extension.kind not in (Kind.JUMP, Kind.LOGARITHM, Kind.RANDOM)
    return is_smooth or study.noisy.keys().isdisjoint(extension.columns)


def sharing_a_formula(variable: Variable, predictors: Sequence[Predictor]) -> list[list[Predictor]]:
    """These predictors, in sets that are extended together."""
    by_argument: dict[str, list[Predictor]] = {}
    for p in predictors:
        by_argument.setdefault(formula_argument(variable.family, p.name) or p.name, []).append(p)
    return list(by_argument.values())


def with_location(variable: Variable) -> list[Predictor]:
    """The location, and the predictors that are extended together with it."""
    together = sharing_a_formula(variable, list(variable.regression.predictors.values()))
    return next(predictors for predictors in together if variable.location in predictors)


class Catalogue:
    """The candidates for a study and its extensions.

    `study` is the one given, with the columns about groups that extensions may need.
    """

    def __init__(
        self,
        study: Study,
        allows: Callable[[Extension], bool] = lambda _: True,
        places: Collection[Place] | None = None,
    ) -> None:
        """With `places`, only those predictors have candidates."""
        self._allows = allows
        self._places = places
        self._of_groups = group_columns(study)
        new = {k: x.values for k, x in self._of_groups.items() if k not in study.frame}
        self.study = study.with_columns(new)
        self._frame = self.study.model_frame
        self._simulated = {variable.column: variable for variable in study.intermediates}
        self._drawn = {variable.column: variable for variable in study.simulated}  # with any lags
        self._treatment = study.specification.treatment
        self._shapes = functools.cache(self._shapes_of)
        self._effects = functools.cache(self._effects_in)
        self._plain = functools.cache(self._plain_effect)

    def candidates(
        self, study: Study, variable: Variable, predictors: Sequence[Predictor]
    ) -> Iterator[Candidate]:
        """Those of predictors that share a formula, in an extension of the catalogue's study."""
        predictor = predictors[0]
        place = (predictor.model, predictor.name)
        if self._places is not None and place not in self._places:
            return
        if place in study.adaptation.predictors:
            return  # it has every extension already, if only in shrunk form
        extend = functools.partial(Extension, variable.model, tuple(p.name for p in predictors))
        sources = [self._left_out(extend, variable, predictor)]
        # Cutpoints and pieces of a baseline are too many for each to have curves and products.
        if len(predictors) == 1 or predictor is variable.location:
            sources += [self._curves(extend, predictor), self._products(extend, predictor)]
        if predictor is variable.location:
            sources.append(self._products_of_three(extend, predictor))
        if predictor is variable.location and study.factors:
            sources.append(self._of_the_groups(extend, variable))
            if variable.constant_within is None:
                sources.append(self._random(extend, study, variable))
        for candidate in itertools.chain(*sources):
            if not (self._allows(candidate.extension) and _suits_true_scores(study, candidate)):
                continue
            if predictor.design.arms and candidate.extension.terms and candidate.groups is None:
                arms = predictor.design.factual[:, predictor.design.intercepts]
                cells = (*candidate.cells, arms.argmax(axis=1))
                candidate = candidate._replace(
                    multiplicands=(*candidate.multiplicands, arms), cells=cells
                )
            yield candidate

    def path_products(self, variable: Variable) -> Iterator[Candidate]:
        """The products of the treatment and the mediators that a variable's location lacks."""
        location = variable.location
        extend = functools.partial(
            Extension, variable.model, tuple(p.name for p in with_location(variable))
        )
        present = _factors_of_terms(location.design)
        effects = self._effects(location.design)
        for a in effects.get(self._treatment, [])[:1]:
            for m in (effects[column][0] for column in self._simulated if column in effects):
                if frozenset((a.term, m.term)) not in present:
                    yield _product(extend, a, [m])

    def _cells(self, column: str, design: Design | None) -> tuple[np.ndarray, ...]:
        values = self._frame[column]
        has_levels = is_categorical(values) or values.nunique() == 2
        if has_levels or (design is not None and column in design.factors):
            return (pd.factorize(values)[0],)
        return ()

    def _effects_in(self, design: Design) -> dict[str, list[_Effect]]:
        """The design's terms that use one column each, by column."""
        by_column: dict[str, list[_Effect]] = {}
        for term in design.terms:
            if len(used := design.names.used_in([term])) == 1 and len(term.factors) == 1:
                values = design.values_of(term)
                text = design.names.written(str(term))
                if np.ptp(values, axis=0).all():
                    effect = _Effect(used[0], text, values, self._cells(used[0], design))
                    by_column.setdefault(used[0], []).append(effect)
        return by_column

    def _plain_effect(self, column: str) -> _Effect:
        """A column as a term, coded as in the first of the study's formulas that has it."""
        for design in (variable.location.design for variable in self.study.variables):
            for effect in self._effects(design).get(column, []):
                if effect.term in (quoted(column), f"C({quoted(column)})"):
                    return effect
        series = self._frame[column]
        coded = pd.get_dummies(series, drop_first=True) if is_categorical(series) else series
        values = coded.to_numpy(float).reshape(len(series), -1)
        cells = self._cells(column, None)
        return _Effect(column, quoted(column), values - values.mean(axis=0), cells)

    def _may_predict(self, variable: Variable, column: str) -> bool:
        return variable.constant_within is None or self.study.is_of_groups(
            column, variable.constant_within
        )

    def _left_out(
        self, extend: Extend, variable: Variable, predictor: Predictor
    ) -> Iterator[Candidate]:
        design = predictor.design
        earlier = self.study.modelled[: self.study.models.index(variable.model)]
        present = {*design.inputs, *([self._treatment] if design.arms else [])}
        absent = [
            self._plain(column)
            for column in (self._treatment, *earlier, *self.study.covariates)
            if column not in present and self._may_predict(variable, column)
        ]
        for effect in (*absent, *self._main_effects(design)):
            kind, words = Kind.MAIN_EFFECT, "effect of "
            if variable.event_time and predictor.role == "spread":
                kind, words = Kind.HAZARD_TREND, "non-proportional hazard in "
            extension = extend(
                kind, (effect.term,), Text(words, Name(effect.column)), (effect.column,)
            )
            yield Candidate(extension, (effect.values,), effect.cells)

    def _main_effects(self, design: Design) -> Iterator[_Effect]:
        """Those of the columns that the design has only inside products."""
        for main in lacking_main_terms(design, self.study.model_frame):
            text = design.names.written(str(main.factor))
            yield _Effect(main.column, text, main.values, self._cells(main.column, design))

    def _shapes_of(self, column: str, straight_tails: bool) -> list[Shape]:
        x = self._frame[column].to_numpy(float)
        return shapes(column, x, self._drawn.get(column), straight_tails=straight_tails)

    def _curves(self, extend: Extend, predictor: Predictor) -> Iterator[Candidate]:
        design = predictor.design
        by_column = self._effects(design)
        for column, effects in by_column.items():
            if effects[0].cells:
                continue
            simulated = self._drawn.get(column)
            strays = simulated is not None and not np.isfinite(simulated.law.support).all()
            present = [effect.term for effect in effects]
            if column in predictor.offset.exposures:
                # An exposure's own logarithm has a fixed slope, so another base gives a free one.
                words = Text("free slope of log(", Name(column), ")")
                terms = (f"np.log2({quoted(column)})",)
                extension = extend(Kind.FREE_OFFSET, terms, words, (column,), comes_first=True)
                yield Candidate(extension, (effects[0].values,))
            may_explode = strays and predictor.parameter.unit != "location"
            possible = self._shapes(column, may_explode)
            for shape in (shape for shape in possible if shape.term not in present):
                extension = extend(
                    shape.kind,
                    (shape.term,),
                    shape.description,
                    (column,),
                    builds_on=(present[0],),
                    flexibility=shape.flexibility,
                    comes_first=may_explode and shape.kind is Kind.LOGARITHM,
                )
                yield Candidate(extension, (shape.values,))
            if len(effects) == 1 and self._treatment in by_column and column != self._treatment:
                # Arms that bend opposite ways show no common curve.
                for shape in [shape for shape in possible if shape.flexibility][:1]:
                    rights = [effects[0], _Effect(column, shape.term, shape.values, ())]
                    yield _product(extend, by_column[self._treatment][0], rights, new=True)

    def _products(self, extend: Extend, predictor: Predictor) -> Iterator[Candidate]:
        """Each two columns' first terms, and the treatment with any curves that follow those."""
        design = predictor.design
        present = _factors_of_terms(design)
        effects = self._effects(design)
        order = dict.fromkeys([self._treatment, *self._simulated, *effects])
        for first, second in itertools.combinations((effects[k] for k in order if k in effects), 2):
            left = first[0]
            for right in second if left.column == self._treatment else second[:1]:
                if frozenset((left.term, right.term)) not in present:
                    rights = [right] if right is second[0] else [second[0], right]
                    yield _product(extend, left, rights)

    def _products_of_three(self, extend: Extend, predictor: Predictor) -> Iterator[Candidate]:
        """A moderator of both the treatment and a mediator may moderate their interaction too."""
        present = _factors_of_terms(predictor.design)
        effects = {column: terms[0] for column, terms in self._effects(predictor.design).items()}
        if (a := effects.pop(self._treatment, None)) is None:
            return
        mediators = [effects.pop(column) for column in self._simulated if column in effects]
        for m, w in itertools.product(mediators, effects.values()):
            is_moderator = all(frozenset((x.term, w.term)) in present for x in (a, m))
            if not is_moderator or frozenset((a.term, m.term, w.term)) in present:
                continue
            pair = f"{a.term}:{m.term}"
            lacks_pair = frozenset((a.term, m.term)) not in present
            extension = extend(
                Kind.PRODUCT,
                (pair, f"{pair}:{w.term}") if lacks_pair else (f"{pair}:{w.term}",),
                _interaction(*(Name(x.column) for x in (a, m, w))),
                (a.column, m.column, w.column),
                builds_on=(pair, f"{a.term}:{w.term}", f"{m.term}:{w.term}"),
            )
            last = np.column_stack([np.ones(len(w.values)), w.values]) if lacks_pair else w.values
            yield Candidate(extension, (a.values, m.values, last), a.cells + m.cells + w.cells)

    def _of_the_groups(self, extend: Extend, variable: Variable) -> Iterator[Candidate]:
        """A group's size, and its mean of the treatment."""
        design = variable.location.design
        effects = self._effects(design)
        on_paths = [effects[k][0] for k in (self._treatment, *self._simulated) if k in effects]
        for column, (factor, kind, _) in self._of_groups.items():
            if column in design.inputs or not self._may_predict(variable, column):
                continue
            effect = self._plain(column)
            if kind == "treatment":
                words = _separate_slopes(self._treatment, factor)
                extension = extend(Kind.BETWEEN_GROUPS, (effect.term,), words, (column,))
                yield Candidate(extension, (effect.values,))
                continue
            size = Text("group size in ", Name(factor))
            extension = extend(
                Kind.MAIN_EFFECT, (effect.term,), Text("effect of ", size), (column,)
            )
            yield Candidate(extension, (effect.values,))
            for other in on_paths:
                extension = extend(
                    Kind.PRODUCT,
                    (effect.term, f"{other.term}:{effect.term}"),
                    _interaction(Name(other.column), size),
                    (other.column, column),
                    (other.term,),
                )
                with_main = np.column_stack([np.ones(len(effect.values)), other.values])
                yield Candidate(extension, (with_main, effect.values))

    def _random(self, extend: Extend, study: Study, variable: Variable) -> Iterator[Candidate]:
        """Random intercepts and slopes, and causes that a group's mediator and outcome share."""
        effects = self._effects(variable.location.design)
        for factor in study.factors:
            name = factor.column
            written = ":".join(map(quoted, study.grouping[name]))
            codes = factor.codes
            term = next((t for t in variable.location.random if t.factor == name), None)
            if term is None:
                words = Text("random intercept for ", Name(name))
                extension = extend(Kind.RANDOM, (f"(1 | {written})",), words, (name,))
                yield Candidate(extension, (np.ones((len(codes), 1)),), groups=codes)
                continue
            may_slope = len(codes) >= _FEWEST_ROWS_FOR_SLOPES * len(factor.levels) and not any(
                other.has_slopes for other in study.factors if other is not factor
            )
            for column in (self._treatment, *self._simulated):
                if column not in effects or study.is_of_groups(column, name):
                    continue
                effect = effects[column][0]
                if may_slope and column not in term.design.inputs:
                    words = Text("random slope of ", Name(column), " by ", Name(name))
                    terms = (f"(0 + {effect.term} | {written})",)
                    builds_on = (effect.term, f"(1 | {written})")
                    extension = extend(Kind.RANDOM, terms, words, (column,), builds_on)
                    for values in effect.values.T:
                        yield Candidate(extension, (values[:, None],), groups=codes)
                if column == self._treatment:
                    continue
                mediator = study.variables[study.modelled.index(column)]
                theirs = [t for t in mediator.location.random if t.factor == name]
                if theirs and not {term, *theirs} <= set(factor.joint):
                    x, m, seen = (
                        mediator.location.design.factual,
                        mediator.as_numbers,
                        mediator.seen,
                    )
                    residuals = (m - x @ np.linalg.lstsq(x[seen], m[seen])[0]).T * seen
                    means = np.column_stack([mean_in_group(study, name, r) for r in residuals])
                    words = _separate_slopes(column, name)
                    yield Candidate(extend(Kind.BETWEEN_GROUPS, (), words, (column,)), (means,))
