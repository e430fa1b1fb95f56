"""Ask a richer model, and the raw data, the question that a result answers."""

import functools
from collections.abc import Callable

import numpy as np

from zoib_jax._base.errors import Caution, InputError, collect_warnings
from zoib_jax._checks import messages
from zoib_jax._checks.raw import Gap, RawData
from zoib_jax._checks.richer import Richer
from zoib_jax._counterfactual.population import Population
from zoib_jax._effects.integration import Method, Request
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._extensions.extension import Extension, is_on_paths
from zoib_jax._records.record import Comparison, Record
from zoib_jax._records.shifts import FAILING_SHIFT, MOST_WIDENING, Move
from zoib_jax._results.estimates import Estimates, record_of

Estimator = Callable[[FitEngine, Population, Method], Estimates]
"""An estimand with its options, for any engine."""

_MOST_TO_RANK = 250_000  # extensions × rows
_PRODUCT_SHIFT = 1.5  # SDs, from which a 95% interval misses one time in three
_MOST_K = 32  # noise cancels between two models, so a comparison needs no more


class Review:
    """One result's checks. Each is worked out when it is first needed."""

    def __init__(
        self,
        engine: FitEngine,
        richer: Richer,
        raw_data: RawData | None,
        question: tuple[Estimator, Population, Method],
        record: Record,
    ) -> None:
        """`raw_data` is that of the richer model, if the result is about the sampled rows."""
        self._engine = engine
        self._richer = richer
        self.raw_data = raw_data
        self._ask, self._population, method = question
        K = record.precision.K
        self._method = method._replace(K=K and int(np.clip(K, 2, _MOST_K)))
        self.record = record
        self.request: Request | None = record.request
        self._answer = functools.cache(self._answer_of)

    def _answer_of(self, engine: FitEngine) -> Record:
        population = self._richer.population_for(engine, self._population)
        with collect_warnings():  # they are about the approximation
            return record_of(self._ask(engine, population, self._method))

    def _between(self, before: FitEngine, after: FitEngine) -> Move:
        return Move.between(self.record, self._answer(before), self._answer(after))

    @functools.cached_property
    def move(self) -> Move | None:
        """What all extensions do together. None if there are none, or if they give no result."""
        if not self._richer.extensions:
            return None
        try:
            return self._between(self._richer.fitted, self._richer.extended)
        except InputError:
            return None

    def move_by(self, extension: Extension) -> Move | None:
        """What one extension does, when it is the last to be added."""
        try:
            return self._between(self._richer.lacking(extension), self._richer.extended)
        except InputError:
            return None

    def causes(self) -> list[Extension]:
        """The extensions that matter by themselves, worst first, or else the worst three."""
        severities = {
            x: move.severity(FAILING_SHIFT) if (move := self.move_by(x)) else np.inf
            for x in self._richer.extensions
        }
        ranked = sorted(severities, key=severities.__getitem__, reverse=True)
        return [x for x in ranked if severities[x] > 1] or ranked[:3]

    def lacking_terms(self, limit: float, *, thorough: bool = False) -> list[Caution]:
        """Unless `thorough`, many extensions of a large study are named without being ranked."""
        study = self._engine.study
        if refused := [x for x in self._richer.search.refused if is_on_paths(study, x)]:
            return [messages.not_addable(study, refused)]
        if self.move is None:
            extensions = self._richer.extensions
            return [messages.not_computable(study, extensions)] if extensions else []
        if self.move.severity(limit) <= 1:
            return []
        causes = self._richer.extensions
        if thorough or len(causes) * len(study.frame) <= _MOST_TO_RANK:
            causes = self.causes()
        return [self.move.caution(messages.lacking_terms(study, causes))]

    def likely_product(self) -> list[Caution]:
        """A warning if a product of treatment and mediator would matter, though no test finds it.

        Such tests have little power, and the product alone separates the two indirect effects.
        """
        richer = self._richer
        if not richer.possible_products:
            return []
        try:
            move = self._between(richer.extended, richer.with_products)
        except InputError:
            return []
        if move.shifts.max() <= _PRODUCT_SHIFT:
            return []
        return [messages.likely_product(self._engine.study, richer.possible_products, move)]

    def comparison(self, *, warned: bool) -> Comparison | None:
        if self.move is None:
            return None
        richer = self._richer
        lacking = messages.lacking_terms(self._engine.study, richer.extensions)
        return Comparison(
            self._answer(richer.fitted), self._answer(richer.extended), lacking, warned
        )

    @property
    def meets_raw_data(self) -> bool:
        is_quantile = self.record.context.question.name == "quantiles"
        return self.raw_data is not None and (is_quantile or self.request is not None)

    def gaps(self, least: float, *, as_fitted: bool = False) -> list[Gap]:
        """The richer model's estimates, or else the fitted one's, beside the raw data's.

        Gaps above `least` SDs are tested.
        """
        if not self.meets_raw_data or (self._richer.extensions and self.move is None):
            return []
        assert self.raw_data is not None
        change = np.zeros(len(self.record.index))
        if self.move is not None and not as_fitted:
            change = self.move.change
        if self.request is None:
            return list(self.raw_data.of_quantiles(self.record, change))
        return list(self.raw_data.of_means(self.record, self.request, change, least))

    def clash(self, gap: Gap, limit: float) -> Caution | None:
        """The warning, if a gap is both large and clear."""
        if not gap.fails(limit):
            return None
        assert self.raw_data is not None
        at_fault = gap.variable
        if self.request is not None:
            at_fault = self.raw_data.at_fault(gap, self.request.target)
        extended = self.move is not None
        return messages.clash(self._engine.study, self.record, gap, at_fault, extended=extended)

    @functools.cached_property
    def by_sandwich(self) -> Move | None:
        """What a sandwich covariance does, if some rows vary more than their family allows."""
        if not self._richer.excesses:
            return None
        try:
            move = self._between(self._richer.extended, self._richer.with_sandwich)
        except InputError:
            return None
        return move._replace(shifts=0 * move.shifts)

    def too_narrow(self) -> list[Caution]:
        move = self.by_sandwich
        if move is None or move.widenings.max() <= MOST_WIDENING:
            return []
        variable, ratio, _ = self._richer.excesses[0]
        return [messages.too_narrow(self._engine.study, move, variable, ratio)]

    def clashes(self, limit: float) -> list[Caution]:
        for gap in sorted(self.gaps(limit), key=lambda gap: -gap.shift):
            if caution := self.clash(gap, limit):
                return [caution]
        return self.missed_rows()

    def missed_rows(self) -> list[Caution]:
        """Without a model-free estimate, as for a dose, the residuals of each half stand in."""
        if self.raw_data is None or self.raw_data.model_free or self.request is None:
            return []
        is_level = self.record.context.question.name == "means"
        for variable in (x for x in self._richer.study.variables[::-1] if not x.is_nominal):
            target = self.request.target if variable.kind == "outcome" else "mean"
            if missed := self.raw_data.missed(variable, target, by_arm=is_level):
                return [messages.missed_rows(self._engine.study, variable, *missed)]
        return []
