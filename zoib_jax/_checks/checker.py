"""The checks of one fit. What they work out is kept, since every result asks again."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from zoib_jax._base.errors import Caution, InputError, collect_warnings, issue
from zoib_jax._base.progress import Progress
from zoib_jax._base.text import Name, Text
from zoib_jax._checks.amounts import extreme_draws, missed_mean
from zoib_jax._checks.assessment import assess
from zoib_jax._checks.dispersion import overdispersion
from zoib_jax._checks.messages import after_data_faults, not_checked
from zoib_jax._checks.raw import USUAL, RawData
from zoib_jax._checks.review import Estimator, Review
from zoib_jax._checks.richer import Richer
from zoib_jax._checks.sparse_bounds import sparse_bounds, warn_if_prior_made
from zoib_jax._checks.subgroups import unmodelled_subgroup
from zoib_jax._checks.tails import simulated_tails
from zoib_jax._counterfactual.population import Population, select
from zoib_jax._effects import decompositions, natural
from zoib_jax._effects.integration import Method
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._engine.remembering import reusing_runs
from zoib_jax._extensions.extension import extended
from zoib_jax._model.blocks import Block
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable
from zoib_jax._records.context import Question
from zoib_jax._records.record import Record
from zoib_jax._records.shifts import FAILING_SHIFT, WARNING_SHIFT
from zoib_jax._results.checks import Assessment, Finding
from zoib_jax._results.estimates import Estimates, record_of, with_record
from zoib_jax._screening.data_faults import complete_rows, data_faults
from zoib_jax._screening.derived import check_derived, check_set_covariates

Result = TypeVar("Result", bound=Estimates)


_KEPT_POPULATIONS = 2


@contextlib.contextmanager
def _guarded() -> Iterator[None]:
    """A check that breaks down is reported, and does not cost the user the result."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (ValueError, ArithmeticError, RuntimeError) as error:
        issue([not_checked(error)])


class Checker:
    """Results are of all imputed data sets, and the checks are of the first."""

    def __init__(self, engine: FitEngine) -> None:
        self._engine = engine
        self._first = engine.first
        self._raw_data: dict[Any, RawData] = {}
        self._main_review: Review | None = None  # of the main effects with every default

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies start afresh."""
        return type(self), (self._engine,)

    @functools.cached_property
    def richer(self) -> Richer:
        with Progress("Checking the model", 1, self._engine.show):
            return Richer(self._first.study, self._first.settings, self._first.layout)

    @functools.cached_property
    def _sparse_bounds(self) -> list[Block]:
        return sparse_bounds(self._first)

    @functools.cached_property
    def _tails(self) -> dict[str, Caution]:
        with _guarded():
            return simulated_tails(self._first) if self._engine.context.uncertain else {}
        return {}

    @property
    def _main_question(self) -> Question:
        return Question(decompositions.kind_of(self._engine.study), options=("control",))

    def _ask_main(self, engine: FitEngine, population: Population, method: Method) -> Estimates:
        return decompositions.decomposed(engine, population, method, self._main_question)

    def checked(
        self,
        ask: Callable[[FitEngine, Population, Method], Result],
        population: Population,
        method: Method,
        means_of: Sequence[Variable],
    ) -> Result:
        """An estimand's result, with a warning if a richer model or the raw data give another.

        `means_of` are the variables whose means it averages over simulated values.
        """
        engine = self._engine
        if population.set_columns:
            check_set_covariates(self._first.study, population.set_columns)
        if tails := [self._tails[v.column] for v in means_of if v.column in self._tails]:
            return self._despite(tails, functools.partial(ask, engine, population), method)
        result = ask(engine, population, method)
        record = record_of(result)
        if not engine.context.uncertain:
            return result
        self._warn_of_sparse_bounds(population, method, record)
        with _guarded():
            if engine.study.outcome in means_of and (faults := self._of_an_amount(record)):
                issue(faults[:1])
                return result
            return with_record(result, self._reviewed(ask, population, method, record))
        return result

    @functools.cached_property
    def _missed_mean(self) -> list[Caution]:
        return missed_mean(self._first)

    def _of_an_amount(self, record: Record) -> list[Caution]:
        """Faults that make any further check of these means pointless."""
        if not self._engine.study.outcome.law.long_tailed:
            return []
        if not record.context.is_ratio and self._missed_mean:
            return self._missed_mean
        return extreme_draws(record)

    def _reviewed(
        self, ask: Estimator, population: Population, method: Method, record: Record
    ) -> Record:
        if record.context.question.name.endswith("sensitivity"):  # it is judged at a shift of 0
            review = self._of_main(population, USUAL)
        else:
            review = self._review(ask, population, method, record)
        lacking = review.lacking_terms(WARNING_SHIFT)
        problems = self._wrong_family(review, population) + lacking
        if not problems and record.context.question.name in decompositions.KINDS:
            problems = review.likely_product()
        issue(self._after_data_faults(problems))
        if review.record is not record:
            return record
        return record._replace(comparison=review.comparison(warned=bool(lacking)))

    @functools.cached_property
    def _data_faults(self) -> list[Caution]:
        return data_faults(self._first.study)

    @functools.cached_property
    def _has_derived_covariate(self) -> bool:
        complete = complete_rows(self._first.study)
        with collect_warnings():
            return complete is not None and check_derived(complete)

    def _after_data_faults(self, problems: list[Caution]) -> list[Caution]:
        if (
            problems and self._has_derived_covariate
        ):  # more terms in it would only make things worse
            remedy = "First leave out the covariate that was computed from others."
            return [Caution(x.code, x.finding, remedy) for x in problems]
        return (
            list(map(after_data_faults, problems)) if problems and self._data_faults else problems
        )

    @staticmethod
    def _despite(
        tails: list[Caution], compute: Callable[[Method], Result], method: Method
    ) -> Result:
        """The result at a small K, with the warnings of `tails`. No larger K would settle it."""
        try:
            with collect_warnings():
                result = compute(method._replace(K=method.K or 2))
        except InputError as error:
            raise InputError(error.text, " ", tails[0]) from None
        issue(tails)
        return result

    def _warn_of_sparse_bounds(
        self, population: Population, method: Method, record: Record
    ) -> None:
        engine, request = self._engine, record.request
        if record.context.question.name in decompositions.KINDS and self._sparse_bounds:
            same = method.suited_to(engine, population, request)._replace(K=record.precision.K)
            warn_if_prior_made(engine, self._sparse_bounds, population, same, request, record)

    def _wrong_family(self, review: Review, population: Population) -> list[Caution]:
        """Where the raw data cannot answer the question itself, the main effects stand in."""
        # One wrong family shows in several ways, so it gets at most one warning.
        cautions = review.clashes(WARNING_SHIFT) or review.too_narrow()
        at = self.richer.search.richer
        rows = population.of_data_set(self._engine.study)
        if other := unmodelled_subgroup(at, rows, in_level=False):
            return other
        if cautions and (other := unmodelled_subgroup(at, rows, in_level=True)):
            return other
        if not cautions and not review.meets_raw_data and not self._tails:
            everyone = select(self._engine.study, population.control, population.treated)
            cautions = self._of_main(everyone, USUAL._replace(K=2)).clashes(WARNING_SHIFT)
        if cautions and cautions == review.too_narrow() and overdispersion(self._first):
            return []  # the fit has already said that its intervals are too narrow
        return cautions

    def _review(
        self, ask: Estimator, population: Population, method: Method, record: Record
    ) -> Review:
        engine, richer = self._first, self.richer
        is_main = record.context.question == self._main_question and self._is_usual(population)
        is_main &= method == USUAL
        if is_main and self._main_review is not None:
            self._main_review.record = record
            return self._main_review
        population = population.of_data_set(self._engine.study)
        raw_data = None
        if population.frame is engine.study.model_frame and not population.new_groups:
            key = (population.control, population.treated, population.selected.tobytes())
            if key not in self._raw_data:
                best = richer.extended if richer.extensions else engine
                kept = list(self._raw_data.items())[1 - _KEPT_POPULATIONS :]
                self._raw_data = dict(kept) | {
                    key: RawData(best, richer.population_for(best, population))
                }
            raw_data = self._raw_data[key]
        review = Review(engine, richer, raw_data, (ask, population, method), record)
        if is_main:
            self._main_review = review
        return review

    def _is_usual(self, population: Population) -> bool:
        spec = self._engine.study.specification
        same_arms = (population.control, population.treated) == (spec.control, spec.treated)
        return same_arms and not population.description and not population.new_groups

    def _asked(self, ask: Estimator, population: Population, method: Method) -> Review:
        with collect_warnings(), reusing_runs():
            record = record_of(ask(self._engine, population, method))
        return self._review(ask, population, method, record)

    def _of_main(self, population: Population, method: Method) -> Review:
        if self._main_review is not None and self._is_usual(population) and method == USUAL:
            return self._main_review
        return self._asked(self._ask_main, population, method)

    def study_for(self, population: Population) -> Study:
        """The study with its extensions, unless they are harmless to these rows' main effects."""
        with _guarded():
            if self._engine.context.uncertain and self.richer.extensions:
                move = None if self._tails else self._of_main(population, USUAL).move
                if move is None or move.severity(FAILING_SHIFT) > 1:
                    return self.richer_study
        return self._engine.study

    @functools.cached_property
    def richer_study(self) -> Study:
        """The study of all data sets, with the extensions."""
        return extended(self._engine.study, self.richer.extensions)

    @property
    def main_effects(self) -> Record:
        """The record of the main effects, with every default."""
        if self._main_review is not None:
            return self._main_review.record
        method = USUAL._replace(K=2 if self._tails else None)
        with collect_warnings(), reusing_runs():
            return record_of(self._ask_main(self._engine, select(self._engine.study), method))

    @functools.cached_property
    def assessment(self) -> Assessment:
        study = self._engine.study
        if not self._engine.context.uncertain:
            return Assessment([], [], [], "", ["anything, since all draws are equal"])
        gross = {
            Text("simulated tail of ", Name(column)): text for column, text in self._tails.items()
        }
        if not gross and study.outcome.law.long_tailed:
            faults = self._of_an_amount(self.main_effects)
            gross = {Text("mean of ", Name(study.outcome.column)): text for text in faults}
        if gross:
            findings = [
                Finding(name, np.nan, np.nan, np.nan, np.nan, np.nan, True) for name in gross
            ]
            rest = "any other fault, which must wait until that is mended"
            return Assessment(findings, list(gross.values()), [], "", [rest])
        everyone = select(study)
        others = (decompositions.mediator_effect, natural.potential_outcomes)
        with collect_warnings() as failures, _guarded():
            reviews = [self._of_main(everyone, USUAL)]
            reviews += [self._asked(ask, everyone, USUAL) for ask in others]
            assessment = assess(study, self.richer, reviews)
            return assessment._replace(problems=self._after_data_faults(assessment.problems))
        return Assessment([], failures[-1:], [], "", [])
