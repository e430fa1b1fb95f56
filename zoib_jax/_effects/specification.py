"""Tests of the model where a misfit would bend the effects. They use the first data set."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from zoib_jax._base.errors import InputError, show, warn
from zoib_jax._data.features import mass_indicators
from zoib_jax._data.formulas import quoted
from zoib_jax._data.parts import Response
from zoib_jax._data.population import Population, select
from zoib_jax._effects.decompositions import on_mediators
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._effects.integration import Method, Request, averages
from zoib_jax._effects.linearised import Linearised
from zoib_jax._effects.robust import ModelFree
from zoib_jax._gformula import estimands
from zoib_jax._inference.robust import RobustEstimator, covariance
from zoib_jax._results.checks import Finding
from zoib_jax._results.text import number

SIGNIFICANCE = 0.002  # of each of up to six tests; with more mediators, they share it
_NEGLIGIBLE_GAP = 0.5  # SDs of the model's estimate
_PRIOR_S_PULL = 0.1  # SDs by which a right model's posterior mean may stray unexplained
_PROBING_K, _PROBING_ROWS = 8, 2000


class Checker:
    """A fit's tests, each run once."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._tests: dict[tuple[Any, Any], _Tests] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._evaluator,)

    def _of(self, population: Population) -> "_Tests":
        levels = (population.control, population.treated)
        return self._tests.setdefault(levels, _Tests(self._evaluator, population))

    @functools.cached_property
    def findings(self) -> list[Finding]:
        return self._of(select(self._evaluator.study)).all()

    def warn_if_totals_clash(self, population: Population, total: np.ndarray) -> None:
        """`total` is the effect over all rows in each draw, in the user's units."""
        found = self._of(population).clash(total / self._evaluator.study.outcome.scale.span)
        if found and found.problem:
            warn(found.problem)


class _Tests:
    def __init__(self, evaluator: Evaluator, population: Population) -> None:
        self._evaluator, self._study, self._population = evaluator, evaluator.study, population
        self._level = SIGNIFICANCE / math.comb(len(self._study.responses), 2)
        self._influences: dict[str, np.ndarray] = {}  # on the model's effect on each variable

    @functools.cached_property
    def _linearised(self) -> Linearised:
        return Linearised(self._evaluator)

    @functools.cached_property
    def _model_free(self) -> ModelFree | None:
        try:
            return ModelFree(self._study, self._population, self._study.parts[0])
        except InputError:  # a dose, or too few rows
            return None

    def _effect(
        self, request: Request, row: int, evaluator: Evaluator, K: int = _PROBING_K
    ) -> np.ndarray:
        if evaluator.probing:  # a probe's relative error depends on K·√rows
            rows = self._study.provenance.sizes[0]
            K = min(K, math.ceil(K * math.sqrt(_PROBING_ROWS / rows)))
        method = (
            Method("monte_carlo", None, None, True)
            .suited_to(evaluator, self._population, request)
            ._replace(K=K)
        )
        return averages(evaluator, self._population, method, request).effects[:, 0, row]

    def _total(self, evaluator: Evaluator, K: int = _PROBING_K) -> np.ndarray:
        return self._effect(
            Request(estimands.natural(len(self._study.responses))), -1, evaluator, K
        )

    def all(self) -> list[Finding]:
        study, found = self._study, []
        if free := self._model_free:
            found.append(
                self._gap(study.outcome, free.outcome, self._total(self._evaluator, 2), self._total)
            )
            for row, mediator in enumerate(study.intermediates):
                compute = functools.partial(self._effect, on_mediators(self._evaluator), row)
                found.append(
                    self._gap(mediator, free.on(mediator), compute(self._evaluator), compute)
                )
        residual = [
            f for k in range(len(study.intermediates), 0, -1) for f in self._residual_tests(k)
        ]
        return [finding for finding in found if finding] + residual

    def clash(self, total: np.ndarray) -> Finding | None:
        """The test of the total effect, unless its gap is too small to matter, which costs
        little."""
        if not self._evaluator.uncertain or self._model_free is None:
            return None
        return self._gap(self._study.outcome, self._model_free.outcome, total, self._total, True)

    def _gap(
        self,
        response: Response,
        estimator: RobustEstimator,
        values: np.ndarray,
        compute: Callable[[Evaluator], np.ndarray],
        unless_small: bool = False,
    ) -> Finding | None:
        evaluator, free, span = self._evaluator, self._model_free, response.scale.span
        assert free is not None
        parts = len(self._study.parts)
        draws = values[: (len(values) - evaluator.copies) // parts]
        original = values[len(values) - evaluator.copies :][: evaluator.copies // parts]
        ours, sd = (original if evaluator.copies else draws).mean(), draws.std()
        control, treated = estimator.arms
        theirs = treated.estimate - control.estimate
        large = abs(ours - theirs) > _NEGLIGIBLE_GAP * sd
        if unless_small and not large:
            return None
        # Averaging over the covariates moves both estimates alike.
        influence = np.subtract(*(c.influence - c.of_covariates for c in (treated, control)))
        if not self._study.factors:  # else the model-free variance stands, which is the larger
            if response.role not in self._influences:
                self._influences[response.role] = self._linearised.influence(compute)
            influence -= self._influences[response.role]
        variance = free.covariance(influence[None])[0, 0] + sd**2 * (
            _PRIOR_S_PULL**2 + 2 / len(draws)
        )
        p_value = 2 * special.stdtr(free.freedom, -abs(ours - theirs) / np.sqrt(variance))
        name = {"outcome": "total effect", "mediator": "effect on the mediator"}.get(
            response.role, f"effect on {response.column}"
        )
        problem = (
            f"The model's {name}, {number(ours * span)}, clashes with the model-free estimate, "
            f"{number(theirs * span)} (p = {p_value:.1g}). "
        ) + (
            "One of the models misdescribes the data. fit.check() looks for the cause, and "
            "fit.robust_effects() does without the families."
            if response is self._study.outcome
            else f"Try another family for {response.column!r}, or heterogeneous=True, and compare "
            "with fit.robust_effects()."
        )
        failed = large and p_value < self._level
        return Finding(name, ours * span, theirs * span, p_value, problem * bool(failed))

    def _candidates(self, mediator: Response) -> Iterator[tuple[str, str, np.ndarray]]:
        """What a later model might lack of a mediator: in words, as a term, and as columns[row,
        :]."""
        study, rows = self._study, self._study.parts[0]
        treatment = study.specification.treatment
        m, name = mediator.y[rows], quoted(mediator.column)
        if not mediator.law.discrete:
            for atom, on in mass_indicators(mediator, m).items():
                value = show(mediator.named_atoms[atom])
                yield (
                    f"jump at {mediator.column} = {value}",
                    f"I({name} == {value})",
                    1.0 * on[:, None],
                )
        z = (m - m.mean()) / m.std()
        curve = f"bs({name}, df=4)" if len(np.unique(m)) > 7 else f"I({name}**2)"
        yield f"curve in {mediator.column}", curve, np.column_stack([z**2, z**3])
        arms = study.arms(rows)
        by_arm = arms[:, None] == np.arange(1, arms.max() + 1)
        by = by_arm if arms.any() else study.model_frame[[treatment]].to_numpy(float)[rows]
        term = f"{quoted(treatment) if by.shape[1] == 1 else f'C({quoted(treatment)})'}:{name}"
        yield (
            f"interaction of {treatment} and {mediator.column}",
            term,
            (by - by.mean(axis=0)) * z[:, None],
        )

    def _products(self, mediators: Sequence[Response]) -> Iterator[tuple[str, str, np.ndarray]]:
        for pair in itertools.combinations(mediators, 2):
            first, second = (r.column for r in pair)
            z = math.prod((r.y - r.y.mean()) / r.y.std() for r in pair)[self._study.parts[0], None]  # type: ignore[index]
            yield f"interaction of {first} and {second}", f"{quoted(first)}:{quoted(second)}", z

    def _group_means(
        self, mediators: Sequence[Response], later: Response
    ) -> Iterator[tuple[str, str, np.ndarray]]:
        """They matter if a group's random effects share a cause. No term in a formula mends
        that."""
        study, rows = self._study, self._study.parts[0]
        for factor in (
            () if study.specification.correlate_groups or later.level else study.factors[:1]
        ):
            for mediator in (m for m in mediators if m.level is None):
                means = pd.Series(mediator.y[rows]).groupby(factor.codes[rows]).transform("mean")
                yield (
                    f"group's mean of {mediator.column}",
                    "",
                    means.to_numpy()[:, None] / mediator.y.std(),
                )

    def _residual_tests(self, number: int) -> Iterator[Finding]:
        """Score tests of a response's mean, valid under any spread, weights and clusters."""
        study, rows, outcome = self._study, self._study.parts[0], self._study.responses[number]
        earlier = study.responses[:number]
        design = outcome.designs[outcome.location]
        if study.crossed:  # no clusters are independent
            return
        x, clusters = design.factual[rows], study.clusters(rows)
        candidates = []
        for words, term, columns in itertools.chain(
            *map(self._candidates, earlier),
            self._products(earlier),
            self._group_means(earlier, outcome),
        ):
            new = columns - x @ np.linalg.lstsq(x, columns, rcond=1e-10)[0]
            basis, sizes, _ = np.linalg.svd(new, full_matrices=False)
            if (
                lacking := sizes > 0.02 * np.linalg.norm(columns - columns.mean(axis=0)) + 1e-6
            ).any():
                candidates.append((words, term, basis[:, lacking].T))
        if not candidates:
            return
        terms = np.vstack([basis for *_, basis in candidates]) * study.survey_weights(rows)
        terms = terms * outcome.counted[rows]
        sums, influence, from_draws = self._linearised.residual_sums(outcome, terms)
        spare = max(1 - x.shape[1] / len(x), 0.1)
        spread, start = covariance(influence, clusters) / spare + from_draws, 0
        for words, term, basis in candidates:
            own, start = slice(start, start + len(basis)), start + len(basis)
            statistic = sums[own] @ np.linalg.pinv(spread[own, own]) @ sums[own]
            p_value = float(special.chdtrc(len(basis), statistic))
            problem = (
                f"The model of {outcome.column!r} misses {'an' if words[0] == 'i' else 'a'} "
                f"{words} (p = {p_value:.1g}), which can move much of the effect between the "
                f"direct and the indirect path. "
            ) + (
                f"Try the formula {study.rewritten(outcome, term)!r}."
                if term
                else "Try correlate_groups=True."
            )
            where = "" if outcome is study.outcome else f", for {outcome.column}"
            yield Finding(words + where, np.nan, np.nan, p_value, problem * (p_value < self._level))
