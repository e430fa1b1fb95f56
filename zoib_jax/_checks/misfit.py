"""Tests of the model where a misfit would bend the effects. They use the first data set."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
import pandas as pd
from scipy import special

from zoib_jax._base.errors import InputError, show
from zoib_jax._checks.linearised import Linearised
from zoib_jax._effects.decompositions import on_mediators
from zoib_jax._effects.integration import Method, Request, averages
from zoib_jax._effects.robust import ModelFree
from zoib_jax._engine.fitted import FitEngine, Probes
from zoib_jax._formulas.parsing import quoted
from zoib_jax._gformula import estimands
from zoib_jax._inference.robust import RobustEstimator, covariance
from zoib_jax._model.features import mass_indicators
from zoib_jax._model.population import Population
from zoib_jax._model.variable import Variable
from zoib_jax._results.checks import Finding
from zoib_jax._results.record import Values
from zoib_jax._results.text import number

_CORRELATE = "Try correlate_groups=True."
SIGNIFICANCE = 0.002  # of each of up to six tests; with more mediators, they share it
_NEGLIGIBLE_GAP = 0.5  # SDs of the model's estimate
_PRIOR_S_PULL = 0.1  # SDs by which a right model's posterior mean may stray unexplained
_PROBING_K, _PROBING_ROWS = 8, 2000


class Tests:
    def __init__(self, engine: FitEngine, population: Population) -> None:
        self._engine = engine
        self._study = engine.study
        self._population = population
        self._level = SIGNIFICANCE / math.comb(len(self._study.variables), 2)
        self._influences: dict[str, np.ndarray] = {}  # on the model's effect on each variable

    @functools.cached_property
    def _linearised(self) -> Linearised:
        return Linearised(self._engine)

    @functools.cached_property
    def _model_free(self) -> ModelFree | None:
        try:
            return ModelFree(self._study, self._population, self._study.data_sets[0])
        except InputError:  # a dose, or too few rows
            return None

    def _effect(
        self, request: Request, row: int, engine: FitEngine, K: int = _PROBING_K
    ) -> np.ndarray:
        """One row of a request's effects, in each run of an engine."""
        if isinstance(engine, Probes):  # a probe's relative error depends on K·√rows
            rows = self._study.provenance.sizes[0]
            K = min(K, math.ceil(K * math.sqrt(_PROBING_ROWS / rows)))
        method = Method("monte_carlo", None, None, True).suited_to(
            engine, self._population, request
        )
        method = method._replace(K=K)
        return averages(engine, self._population, method, request).effects[:, 0, row]

    def _total(self, engine: FitEngine, K: int = _PROBING_K) -> np.ndarray:
        return self._effect(Request(estimands.natural(len(self._study.variables))), -1, engine, K)

    def all(self) -> list[Finding]:
        study = self._study
        found = []
        if free := self._model_free:
            found.append(
                self._gap(
                    study.outcome,
                    free.outcome,
                    self._engine.split(self._total(self._engine, 2)),
                    self._total,
                )
            )
            for row, mediator in enumerate(study.intermediates):
                compute = functools.partial(self._effect, on_mediators(self._engine), row)
                found.append(
                    self._gap(
                        mediator,
                        free.on(mediator),
                        self._engine.split(compute(self._engine)),
                        compute,
                    )
                )
        residual = [
            f for k in range(len(study.intermediates), 0, -1) for f in self._residual_tests(k)
        ]
        return [finding for finding in found if finding] + residual

    def clash(self, total: Values) -> Finding | None:
        """The test of the total effect. A gap too small to matter skips its costly part."""
        if not self._engine.context.uncertain or self._model_free is None:
            return None
        return self._gap(self._study.outcome, self._model_free.outcome, total, self._total, True)

    def _gap(
        self,
        variable: Variable,
        estimator: RobustEstimator,
        values: Values,
        compute: Callable[[FitEngine], np.ndarray],
        unless_small: bool = False,
    ) -> Finding | None:
        """Test the model's effect on a variable, as `compute` gives it, against the estimator's."""
        free = self._model_free
        assert free is not None
        span = variable.scale.span
        first = jax.tree.map(lambda x: x[: len(x) // len(self._study.data_sets)], values)
        draws = first.draws
        ours = first.central.mean()
        sd = draws.std()
        control, treated = estimator.arms
        theirs = treated.estimate - control.estimate
        large = abs(ours - theirs) > _NEGLIGIBLE_GAP * sd
        if unless_small and not large:
            return None
        # Averaging over the covariates moves both estimates alike.
        influence = np.subtract(*(c.influence - c.of_covariates for c in (treated, control)))
        if not self._study.factors:  # else the model-free variance stands, which is the larger
            if variable.model not in self._influences:
                self._influences[variable.model] = self._linearised.influence(compute)
            influence -= self._influences[variable.model]
        variance = free.covariance(influence[None])[0, 0] + sd**2 * (
            _PRIOR_S_PULL**2 + 2 / len(draws)
        )
        p_value = 2 * special.stdtr(free.freedom, -abs(ours - theirs) / np.sqrt(variance))
        name = {"outcome": "total effect", "mediator": "effect on the mediator"}.get(
            variable.model, f"effect on {variable.column}"
        )
        problem = (
            f"The model's {name}, {number(ours * span)}, clashes with the model-free estimate, "
            f"{number(theirs * span)} (p = {p_value:.1g}). "
        ) + (
            "One of the models misdescribes the data. fit.check() looks for the cause, and "
            "fit.robust_effects() does without the families."
            if variable is self._study.outcome
            else f"Try another family for {variable.column!r}, or heterogeneous=True, and compare "
            "with fit.robust_effects()."
        )
        failed = large and p_value < self._level
        return Finding(name, ours * span, theirs * span, p_value, problem * bool(failed))

    def _candidates(self, mediator: Variable) -> Iterator[tuple[str, str, np.ndarray]]:
        """Terms in a mediator that a later model might lack: in words, as text and as columns."""
        study = self._study
        rows = self._study.data_sets[0]
        treatment = study.specification.treatment
        m = mediator.y[rows]
        name = quoted(mediator.column)
        if not mediator.law.discrete:
            for atom, on in mass_indicators(mediator, m).items():
                value = show(mediator.named_atoms[atom])
                words = f"jump at {mediator.column} = {value}"
                yield words, f"I({name} == {value})", 1.0 * on[:, None]
        z = (m - m.mean()) / m.std()
        curve = f"bs({name}, df=4)" if len(np.unique(m)) > 7 else f"I({name}**2)"
        yield f"curve in {mediator.column}", curve, np.column_stack([z**2, z**3])
        arms = study.arms(rows)
        by_arm = arms[:, None] == np.arange(1, arms.max() + 1)
        by = by_arm if arms.any() else study.model_frame[[treatment]].to_numpy(float)[rows]
        term = f"{quoted(treatment) if by.shape[1] == 1 else f'C({quoted(treatment)})'}:{name}"
        words = f"interaction of {treatment} and {mediator.column}"
        yield words, term, (by - by.mean(axis=0)) * z[:, None]

    def _products(self, mediators: Sequence[Variable]) -> Iterator[tuple[str, str, np.ndarray]]:
        for pair in itertools.combinations(mediators, 2):
            first, second = (r.column for r in pair)
            z = math.prod((r.y - r.y.mean()) / r.y.std() for r in pair)[
                self._study.data_sets[0], None
            ]  # type: ignore[index]
            yield f"interaction of {first} and {second}", f"{quoted(first)}:{quoted(second)}", z

    def _group_means(
        self, mediators: Sequence[Variable], later: Variable
    ) -> Iterator[tuple[str, str, np.ndarray]]:
        """The mediators' group means, which matter if a group's random effects share a cause."""
        study = self._study
        rows = self._study.data_sets[0]
        if not study.factors or study.specification.correlate_groups or later.level:
            return
        for mediator in (m for m in mediators if m.level is None):
            by_group = pd.Series(mediator.y[rows]).groupby(study.factors[0].codes[rows])
            means = by_group.transform("mean").to_numpy()[:, None]
            yield f"group's mean of {mediator.column}", "", means / mediator.y.std()

    def _residual_tests(self, number: int) -> Iterator[Finding]:
        """Score tests of a response's mean, valid under any spread, weights and clusters."""
        study = self._study
        rows = self._study.data_sets[0]
        outcome = self._study.variables[number]
        earlier = study.variables[:number]
        design = outcome.location.design
        if study.crossed:  # no clusters are independent
            return
        x = design.factual[rows]
        clusters = study.clusters(rows)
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
        terms = np.vstack([basis for *_, basis in candidates]) * study.weights[rows]
        terms = terms * outcome.counted[rows]
        sums, influence, from_draws = self._linearised.residual_sums(outcome, terms)
        spare = max(1 - x.shape[1] / len(x), 0.1)
        spread = covariance(influence, clusters) / spare + from_draws
        start = 0
        for words, term, basis in candidates:
            own = slice(start, start + len(basis))
            start = start + len(basis)
            statistic = sums[own] @ np.linalg.pinv(spread[own, own]) @ sums[own]
            p_value = float(special.chdtrc(len(basis), statistic))
            problem = (
                f"The model of {outcome.column!r} misses {'an' if words[0] == 'i' else 'a'} "
                f"{words} (p = {p_value:.1g}), which can move much of the effect between the "
                "direct and the indirect path. "
            )
            problem += f"Try the formula {outcome.rewritten(term)!r}." if term else _CORRELATE
            where = "" if outcome is study.outcome else f", for {outcome.column}"
            yield Finding(words + where, np.nan, np.nan, p_value, problem * (p_value < self._level))
