"""Set a model's estimates beside the raw data's, which no family can bend.

That is possible for whatever involves only one treatment at a time: each arm's mean, its share at a
bound, its quantiles, and the total effects on those.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from zoib_jax._base.errors import InputError
from zoib_jax._base.text import Quoted, Text
from zoib_jax._base.wording import number
from zoib_jax._checks.linearised import Linearised, probed
from zoib_jax._checks.other_families import other_family
from zoib_jax._counterfactual.population import Population
from zoib_jax._effects.integration import Method, Request
from zoib_jax._effects.robust import ModelFree
from zoib_jax._engine.event_times import outcomes_and_fits
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._engine.fitted_means import Eta, expected, predictors_by_draw, typical_predictors
from zoib_jax._inference.model_free.robust import Cell
from zoib_jax._inference.sampling_design import SamplingDesign
from zoib_jax._model.variable import Variable
from zoib_jax._records.record import Record
from zoib_jax._records.shifts import yardstick

USUAL = Method("monte_carlo", None, None, True)
SIGNIFICANCE = 0.002  # of each comparison
_PRIOR_BIAS = 0.1  # SDs by which a right model's posterior mean may stray unexplained
_DRAWS = 16
_KEPT_ESTIMATES = 8
# The quantities that compare whole arms, each with its weights on the control and the treated.
_WEIGHTS = {"tau": (-1, 1), "varpi": (-1, 1), "y_00": (1, 0), "y_11": (0, 1)}


class Gap(NamedTuple):
    """One row of a record, by the model and by the raw data, in the record's units."""

    row: int
    variable: Variable  # whose values it is about
    model: float
    model_free: float
    shift: float  # the gap between them, in SDs
    p_value: float  # NaN if the gap was too small to be worth its test

    def fails(self, limit: float) -> bool:
        """Whether it is both larger than so many SDs and clear."""
        return self.shift > limit and self.p_value < SIGNIFICANCE


class RawData:
    """The comparisons for one population of sampled rows."""

    def __init__(self, engine: FitEngine, population: Population) -> None:
        self._engine = engine
        self._study = engine.study
        self._population = population
        self._influences: dict[object, np.ndarray] = {}
        self._arms = functools.lru_cache(_KEPT_ESTIMATES)(self._arms_of)
        try:
            self.model_free: ModelFree | None = ModelFree(self._study, population)
        except InputError:  # a dose, crossed groups, or too few rows
            self.model_free = None
        if self.model_free and not self.model_free.arms_overlap:
            self.model_free = None

    @functools.cached_property
    def _linearised(self) -> Linearised:
        return Linearised(self._engine)

    @functools.cached_property
    def _hazards(self) -> Eta:
        return typical_predictors(self._engine, self._study.outcome, _DRAWS)

    def _arms_of(self, variable: Variable, target: str, at: float | None) -> Sequence[Cell]:
        free = self.model_free
        assert free is not None
        if variable.event_time:
            y, _ = outcomes_and_fits(self._study, variable.event_time, self._hazards, target, at)
        elif variable is self._study.outcome and target == "mean":
            return free.outcome.arms
        else:
            y = variable.summarised(target, at)
        return free.on(variable, y).arms

    def total_effect(self) -> tuple[float, float] | None:
        """The model-free one on the outcome's mean, in the user's units, and its standard error."""
        if (free := self.model_free) is None:
            return None
        outcome = self._study.outcome
        control, treated = self._arms(outcome, "mean", None)
        variance = free.sampling.covariance((treated.influence - control.influence)[None])[0, 0]
        span = outcome.scale.span
        return span * (treated.estimate - control.estimate), span * np.sqrt(
            variance * free.inflation
        )

    def _estimates(self, record: Record, change: np.ndarray) -> np.ndarray:
        central = record.values.central
        return central[: len(central) // record.context.imputations].mean(axis=0) + change

    def of_means(
        self, record: Record, request: Request, change: np.ndarray, least: float
    ) -> Iterator[Gap]:
        """`change` is added to the record's estimates. Gaps below `least` SDs get no p-value."""
        free = self.model_free
        if free is None:
            return
        estimates, sds = self._estimates(record, change), yardstick(record)
        spans = np.broadcast_to(request.measure.span, len(sds))
        for row, name in enumerate(record.index.get_level_values("effect")):
            if name not in _WEIGHTS:
                continue
            effect, at = request.rows[row] if request.rows else (row, None)
            variable = self._study.variables[effect if name == "varpi" else -1]
            arms = self._arms(variable, request.target, at)
            try:
                values, gradient = request.measure.link(np.array([arm.estimate for arm in arms]))
            except InputError:  # an arm without events has no ratio
                continue
            theirs = spans[row] * values @ _WEIGHTS[name]
            shift = abs(estimates[row] - theirs) / sds[row]
            p_value = np.nan
            if shift > least:
                # Averaging over the covariates moves both estimates alike.
                influence = np.zeros(len(self._study.frame))
                by_arm = [arm.influence - arm.of_covariates for arm in arms]
                influence[free.rows] = gradient * _WEIGHTS[name] @ by_arm
                if not self._study.factors:  # else the model-free variance stands, the larger one
                    key = (record.context.question, row)
                    if key not in self._influences:
                        one_row = request._replace(rows=[(effect, at)])
                        compute = functools.partial(probed, self._population, one_row)
                        self._influences[key] = self._linearised.influence(compute)[0]
                    influence -= self._influences[key]
                variance = self._study.sampling.covariance(spans[row] * influence[None])
                variance = variance[0, 0] * free.inflation
                draws = len(record.values.draws) // record.context.imputations
                variance += sds[row] ** 2 * (_PRIOR_BIAS**2 + 2 / draws)
                p_value = 2 * special.stdtr(
                    free.degrees_of_freedom, -shift * sds[row] / np.sqrt(variance)
                )
            yield Gap(row, variable, estimates[row], theirs, shift, p_value)

    def of_quantiles(self, record: Record, change: np.ndarray) -> Iterator[Gap]:
        """The total effects, against those on quantiles weighted by the inverse propensity."""
        free = self.model_free
        if free is None:
            return
        outcome = self._study.outcome
        y = outcome.scale.span * outcome.y[free.rows]
        estimates, sds = self._estimates(record, change), yardstick(record)
        z = -special.stdtrit(free.degrees_of_freedom, SIGNIFICANCE / 2)
        for row, (q, name) in enumerate(record.index):
            if name != "tau":
                continue
            control, treated = (
                _quantile_interval(y, arm.weights, free.sampling, q, z) for arm in free.outcome.arms
            )
            theirs = treated[1] - control[1]
            gap = estimates[row] - theirs
            side = 1 + int(np.sign(gap))
            reach = np.hypot(treated[side] - treated[1], control[2 - side] - control[1])
            if not (outcome.law.discrete or outcome.law.step):
                # The two estimates share the model's error, as in Hausman's test.
                reach = np.sqrt(max(reach**2 - (z * sds[row]) ** 2 / 2, reach**2 / 2))
            p_value = 2 * special.stdtr(free.degrees_of_freedom, -z * abs(gap) / max(reach, 1e-300))
            yield Gap(row, outcome, estimates[row], theirs, abs(gap) / sds[row], p_value)

    def residuals(self, variable: Variable, target: str = "mean") -> np.ndarray:
        """Each row's value, or whether it is at a bound, less what its model expects."""
        if time := variable.event_time:
            y, fitted = outcomes_and_fits(self._study, time, self._hazards, target, None)
            return y - fitted
        rows = np.arange(len(variable.y))
        etas = predictors_by_draw(self._engine, variable, rows, None, _DRAWS)
        means = np.mean([expected(variable, eta, target) for eta in etas], axis=0)
        return variable.summarised(target) - means

    def misfit(self, variable: Variable, target: str = "mean") -> dict[str, tuple[float, float]]:
        """For each arm, or half of a dose, the mean residual and its standard error."""
        residuals = self.residuals(variable, target)
        weights = self._study.sampling.weights * variable.counted
        sampling = self._study.sampling
        by_arm = {}
        for arm, rows in self._study.arms.items():
            shares = weights * rows / (weights @ rows)
            mean = shares @ residuals
            errors = shares * (residuals - mean)
            variance = max(errors @ errors, np.sum(sampling.shares(errors[:, None]) ** 2), 1e-300)
            by_arm[arm] = (mean, np.sqrt(variance))
        return by_arm

    def missed(
        self, variable: Variable, target: str, *, by_arm: bool
    ) -> tuple[str, str, float] | None:
        """What the model clearly misses, by how much, and how many standard errors that is.

        That is an arm's own mean if `by_arm`, and else the widest gap between two arms.
        """
        misfit = self.misfit(variable, target)
        what, span = f"share at the {target}", 1.0
        if variable.event_time:
            what = "risk"
            if target != "mean":
                what, span = "restricted mean", variable.observation.density_unit
        elif target == "mean":
            what, span = Text("mean of ", Quoted(variable.column)), variable.scale.span
        low, *_, high = sorted(misfit, key=misfit.__getitem__)
        if by_arm:
            arm = max(misfit, key=lambda arm: abs(misfit[arm][0]) / misfit[arm][1])
            (size, error), what = misfit[arm], Text(what, " where ", arm)
        else:
            size = misfit[high][0] - misfit[low][0]
            error = np.hypot(misfit[high][1], misfit[low][1])
            what = Text("difference in the ", what, " between ", high, " and ", low)
        if abs(size) <= -special.ndtri(SIGNIFICANCE / 2) * error:
            return None
        return what, number(abs(size) * span), abs(size) / error

    def at_fault(self, gap: Gap, target: str) -> Variable:
        """The variable whose model causes a gap in a mean: its own, or else an earlier one."""
        earlier = [x for x in self._study.before(gap.variable) if not x.law.discrete]

        def errors(variable: Variable, target: str = "mean") -> float:
            return max(abs(size) / error for size, error in self.misfit(variable, target).values())

        if not earlier or gap.variable.is_nominal or errors(gap.variable, target) > gap.shift / 4:
            return gap.variable
        suspects = [x for x in earlier if errors(x) > 2 or other_family(self._study, x)]
        # An adaptive mean lacks no term, so what is left is the shape of an earlier variable.
        is_adaptive = (
            gap.variable.model,
            gap.variable.location.name,
        ) in self._study.adaptation.predictors
        return max(suspects, key=errors, default=earlier[-1] if is_adaptive else gap.variable)


def _quantile_interval(
    y: np.ndarray, weights: np.ndarray, sampling: SamplingDesign, q: float, z: float
) -> np.ndarray:
    """A weighted quantile, between the ends of Woodruff's interval of z standard errors."""
    used = weights > 0
    y, weights, sampling = y[used], weights[used] / weights.sum(), sampling.of_rows(used)

    def at(ranks: np.ndarray) -> np.ndarray:
        return np.quantile(y, np.clip(ranks, 0, 1), weights=weights, method="inverted_cdf")

    below = y <= at(np.array(q))
    by_cluster = sampling.covariance((weights * (below - weights @ below))[None])[0, 0]
    ranks = q + z * np.sqrt(max(by_cluster, q * (1 - q) * weights @ weights)) * np.array([-1, 0, 1])
    return np.where(ranks < 0, -np.inf, np.where(ranks > 1, np.inf, at(ranks)))
