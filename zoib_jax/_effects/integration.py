"""How the mediators are integrated out, and what all estimands share."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, get_args

import jax
import numpy as np
import pandas as pd

from zoib_jax._base import arguments
from zoib_jax._base.calls import Change
from zoib_jax._base.errors import Caution, InputError, issue_at_once, warn
from zoib_jax._base.text import Quoted, Text, listed, sentence
from zoib_jax._counterfactual.population import Population
from zoib_jax._effects.scales import Measure
from zoib_jax._engine.base import Engine, Job, Replicates, size_of
from zoib_jax._gformula.average import MonteCarlo, OutcomeSummary
from zoib_jax._gformula.estimands import Estimand, under_both_arms, untouched
from zoib_jax._gformula.quadrature import Quadrature
from zoib_jax._gformula.worlds import Schedule, schedule
from zoib_jax._records.context import Context
from zoib_jax._records.noise import MOST_K, settled
from zoib_jax._records.record import Precision, Record, concatenated, without_rounding

MethodName = Literal["monte_carlo", "stratified", "quadrature"]


_QUADRATURE_SIZES = (8, 16, 32, 64, 128, 256)
_QUADRATURE_TOLERANCE = 1e-6  # on the unit scale
ROUNDING = 2e-7  # of a mean of float32 values on the unit scale
_NEGLIGIBLE = 1e-4  # beside the largest quantity of a result
_VALUES_FOR_A_SIZE = 1000
_USE_STRATIFIED = Text(" Use ", Change(method="stratified"), ".")
# K is raised unasked only while a result takes under a minute on two cores.
_FIRST_K, _UNASKED_K = 2, 2048
_UNASKED_VALUES = 3 * 10**9
_SLOW_INVERSE = 100  # table look-ups
_COST_OF_SIZE = 1.7  # the power of a schedule's size by which its time grows


class Request(NamedTuple):
    """The averages that are asked for."""

    estimand: Estimand
    target: OutcomeSummary = "mean"
    measure: Measure = Measure()  # the scale on which means are compared
    held: Mapping[int, np.ndarray] = {}  # as in `Job`
    shift: str | None = None  # the scale of a sensitivity analysis, of the natural effects alone
    mediator: int = 0  # the number of the confounded mediator
    lambdas: np.ndarray | None = None  # [draw, λ]
    rho: float = 1.0  # the copula's correlation
    # If effects are wanted at some levels or times: each one's number, and where it is taken.
    rows: Sequence[tuple[int, float | None]] = ()
    repeats: int = 1  # as in `Job`, before any `rows` are counted

    def schedule(self, engine: Engine) -> Schedule:
        means = list(self.estimand.places)
        count = len(engine.variables)
        if self.shift is None:
            return schedule(engine.parents, means)
        ends = under_both_arms(count, self.mediator)[::-1] + untouched(count, self.mediator)
        if self.shift == "linear":
            return schedule(engine.parents, means + ends)
        return schedule(engine.parents, means, ends + untouched(count, self.mediator, partner=True))


class Averaged(NamedTuple):
    effects: np.ndarray  # [run, λ, effect], on the unit scale
    out_of_bounds: np.ndarray  # [run, λ]
    precision: Precision

    def only(self, chosen: Any) -> "Averaged":
        """With just these effects."""
        precision = self.precision.mapped(lambda x: x[..., chosen])
        precision = precision._replace(tolerance=precision.tolerance[chosen])
        return Averaged(self.effects[..., chosen], self.out_of_bounds, precision)


class Method(NamedTuple):
    """How the mediators are integrated out."""

    name: str  # a `MethodName` or, where nothing need be simulated, "sum" or "exact"
    K: int | None  # None raises it until the noise is small
    seed: int | None
    tabulated: bool

    @classmethod
    def checked(cls, name: str, K: int | None, seed: int | None, icdf: str) -> "Method":
        arguments.one_of("method", name, get_args(MethodName))
        arguments.one_of("icdf", icdf, ("table", "direct"))
        seed = None if seed is None else arguments.seed_number(seed)
        K = None if K is None else arguments.whole_number("K", K, 1, MOST_K)
        return cls(name, K, seed, icdf == "table")

    def suited_to(self, engine: Engine, population: Population, request: Request) -> "Method":
        """Exact where nothing is simulated, or just one discrete variable and no K is given."""
        if population.new_groups:
            if self.name == "quadrature":
                raise InputError("Quadrature does not integrate over new groups.", _USE_STRATIFIED)
            return self
        simulated = [engine.variables[v] for v in request.schedule(engine).simulated]
        if not simulated:
            return self._replace(name="exact")
        if self.name == "quadrature" and len(simulated) > 1:
            columns = listed(Quoted(variable.column) for variable in simulated)
            lead = "Quadrature integrates over one variable, and these effects need "
            raise InputError(lead, columns, ".", _USE_STRATIFIED)
        is_summable = len(simulated) == 1 and simulated[0].law.summable
        if is_summable and self.name != "quadrature" and self.K is None:
            return self._replace(name="sum")
        if self.K is None:
            warn_if_slow(engine, population, request.schedule(engine), _FIRST_K)
        return self

    def run(self, compute: Callable[["Method"], Record], usual_K: int = _FIRST_K) -> Record:
        """`compute` at the user's K, or else at one that keeps noise out of the intervals."""
        record = _at_K(compute, self, self.K or usual_K)
        if self.K is None and record.precision.K is not None:
            record = record._replace(at_K=functools.partial(_at_K, compute, self))
        return settled(record)


USUAL = Method("monte_carlo", None, None, True)


def _at_K(compute: Callable[[Method], Record], method: Method, K: int) -> Record:
    return compute(method._replace(K=K))


def effect_index(levels: Mapping[str, Any], effects: Any) -> pd.Index:
    if not levels:
        return pd.Index(effects, name="effect")
    return pd.MultiIndex.from_product([*levels.values(), effects], names=[*levels, "effect"])


def recorded(
    engine: Engine,
    values: np.ndarray,
    precision: Precision,
    span: Any,
    index: pd.Index,
    context: Context,
) -> Record:
    """The record of unit-scale values[run, ...], in the user's units."""
    precision = precision.mapped(lambda x: span * engine.split(x).draws)
    # If all effects are tiny, as for one dollar of income, their size is no sign of a zero.
    tolerance = np.minimum(precision.tolerance, _NEGLIGIBLE * np.abs(values).max())
    tolerance = span * np.broadcast_to(tolerance, values.shape[1:]).ravel()
    precision = precision._replace(rounding=span * ROUNDING, tolerance=tolerance)
    scaled = jax.tree.map(lambda x: span * x, engine.split(values))
    return without_rounding(Record(scaled, index, context, precision))


def _tolerance(
    engine: Engine, request: Request, means: np.ndarray, derivatives: np.ndarray
) -> np.ndarray:
    """Each effect's `Precision.tolerance`, from means[run, λ, place] and the link's derivatives."""
    sizes = np.abs(means)
    for place, (number, _) in enumerate(request.estimand.places):
        variable = engine.variables[number]
        if variable.law.support[0] < 0:  # values of both signs can have a mean far below their size
            typical = np.median(np.abs(variable.y[:_VALUES_FOR_A_SIZE]))
            sizes[..., place] = np.maximum(sizes[..., place], typical)
    linked = (derivatives * (sizes @ request.estimand.pooling)).max(axis=0).min(axis=0)
    return ROUNDING * linked @ np.abs(request.estimand.contrasts)


def simulated(engine: Engine, job: Job, K: int, noise: np.ndarray, extra_cost: float) -> Precision:
    """A simulated result's precision. `extra_cost` is the kernel's own, in table look-ups."""
    cost = engine.icdf_cost(job.schedule) + extra_cost
    waves = job.schedule.waves
    cost *= waves * (size_of(job.schedule) / waves) ** _COST_OF_SIZE
    affordable = int(_UNASKED_VALUES / (engine.count * engine.rows(job.population) * cost))
    return Precision(noise if K > 1 else None, K, min(affordable, _UNASKED_K))


def warn_if_slow(engine: Engine, population: Population, plan: Schedule, K: int) -> None:
    """Warn beforehand if a slow inverse CDF will make even the first K take minutes."""
    cost = engine.icdf_cost(plan)
    minutes = engine.count * engine.rows(population) * K * cost / _UNASKED_VALUES
    if cost >= _SLOW_INVERSE and minutes >= 2:
        simulated = (engine.variables[number] for number in plan.simulated)
        slowest = max(simulated, key=lambda variable: variable.law.icdf_cost(variable.y))
        finding = sentence(
            "This may take about {minutes:.0f} minutes on two cores, because the large counts of "
            "{column} are slow to simulate.",
            minutes=minutes,
            column=Quoted(slowest.column),
        )
        remedy = "Fewer draws, or a continuous family for it, would be faster."
        issue_at_once(Caution("slow_simulation", finding, remedy))


def averages(
    engine: Engine,
    population: Population,
    method: Method,
    request: Request,
    only: np.ndarray | None = None,
) -> Averaged:
    """The effects in each run, or in `only` some, by a method that `suited_to` has settled."""
    job = Job(request.schedule(engine), population, request.held, request.lambdas, only)
    job = job._replace(repeats=request.repeats)
    if not request.rows:
        return _averages(engine, job, method, request)
    # One run for each level or time keeps the kernel's memory, and its program, the same.
    points = list(dict.fromkeys(at for _, at in request.rows))
    job = job._replace(repeats=request.repeats * len(points))
    at_points = joined([_averages(engine, job._replace(at=at), method, request) for at in points])
    count = len(request.estimand.names)
    return at_points.only([points.index(at) * count + effect for effect, at in request.rows])


def joined(parts: Sequence[Averaged]) -> Averaged:
    """The effects of several runs, side by side."""
    effects = np.concatenate([part.effects for part in parts], axis=-1)
    precision = concatenated([part.precision for part in parts])
    precision = precision._replace(most_K=precision.most_K // len(parts))
    return Averaged(effects, parts[0].out_of_bounds, precision)


def _shares_outside(means: np.ndarray, outside: np.ndarray | None) -> np.ndarray:
    return np.zeros(means.shape[:2]) if outside is None else outside


def _averages(engine: Engine, job: Job, method: Method, request: Request) -> Averaged:
    if method.name in ("sum", "quadrature"):
        return _without_simulation(engine, job, request, method.name)
    K = 1 if method.name == "exact" else method.K
    assert K is not None
    kernel = MonteCarlo(request.target, request.shift, method.name == "stratified")
    replicates = Replicates(K, method.seed, method.tabulated or method.name == "exact")
    (means, outside), noise = engine.run(
        kernel, job, replicates, (np.int32(K), np.float32(request.rho))
    )
    pooling, contrasts = request.estimand.pooling, request.estimand.contrasts
    values, derivatives = request.measure.link(means @ pooling)
    noise = (derivatives * (noise @ pooling)) @ contrasts
    if method.name == "exact":
        precision = Precision(np.zeros_like(noise))
    else:
        shifts = 0 if request.lambdas is None else request.lambdas.shape[1]
        precision = simulated(engine, job, K, noise, shifts / 10)
    precision = precision._replace(tolerance=_tolerance(engine, request, means, derivatives))
    return Averaged(values @ contrasts, _shares_outside(means, outside), precision)


def _without_simulation(engine: Engine, job: Job, request: Request, method: str) -> Averaged:
    def rules(size: int, only: np.ndarray | None) -> list[Averaged]:
        by_rule = []
        kernel = Quadrature(size, request.target, request.shift)
        for means, outside in engine.run(kernel, job._replace(only=only)):
            values, derivatives = request.measure.link(means @ request.estimand.pooling)
            effects = values @ request.estimand.contrasts
            error = np.zeros_like(effects) if method == "quadrature" else None
            tolerance = _tolerance(engine, request, means, derivatives)
            precision = Precision(
                np.zeros_like(effects), quadrature_error=error, tolerance=tolerance
            )
            by_rule.append(Averaged(effects, _shares_outside(means, outside), precision))
        return by_rule

    (inner,) = job.schedule.simulated
    law = engine.variables[inner].law
    if law.summable:
        return rules(round(1 / law.step) + 1 if law.step else len(law.atoms), job.only)[0]
    return _by_quadrature(
        engine, inner, rules, np.arange(engine.count) if job.only is None else job.only
    )


def _by_quadrature(
    engine: Engine,
    inner: int,
    rules: Callable[[int, np.ndarray], list[Averaged]],
    draws: np.ndarray,
) -> Averaged:
    """Double each draw's nodes until its rule agrees with a coarser one.

    That is a rule on the same nodes where the law has one, and else the rule before.
    """
    if reason := engine.against_quadrature(inner):
        remedy = Text(". Use ", Change(method="monte_carlo"), " or 'stratified'.")
        raise InputError("Quadrature cannot honour ", reason, remedy)
    is_nested = engine.variables[inner].law.coarser_rule(_QUADRATURE_SIZES[0]) is not None
    first, *sizes = _QUADRATURE_SIZES if is_nested else _QUADRATURE_SIZES[1:]
    best, *coarser = rules(first, draws)
    error = np.abs(best.effects - (coarser[0].effects if coarser else np.inf))
    for size in sizes:
        if len(unsettled := np.flatnonzero(error.max(axis=(1, 2)) > _QUADRATURE_TOLERANCE)):
            finer, *coarser = rules(size, draws[unsettled])
            before: np.ndarray = best.effects[unsettled]
            change = np.abs(finer.effects - before)
            # A kink can fool the nested rule, so the change from the last size counts too.
            error[unsettled] = np.max(
                [change, *(np.abs(finer.effects - c.effects) for c in coarser)], axis=0
            )
            best.effects[unsettled] = finer.effects
            best.out_of_bounds[unsettled] = finer.out_of_bounds
    tolerated = np.maximum(0.01 * best.effects.std(axis=0), _QUADRATURE_TOLERANCE)
    if (error.mean(axis=0) > tolerated).any():
        simulation = Change(method="monte_carlo")
        warn(
            "unsettled_quadrature",
            "The quadrature has not settled, because the outcome changes sharply with the "
            "mediator.",
            Text("See quadrature_error in the summary, or use ", simulation, "."),
        )
    return best._replace(precision=best.precision._replace(quadrature_error=error))


def averaged(
    engine: Engine,
    population: Population,
    method: Method,
    request: Request,
    context: Context,
    index: pd.Index | None = None,
) -> Record:
    """A request's effects in the user's units, as precisely as the method calls for."""
    index = effect_index({}, request.estimand.names) if index is None else index
    compute = functools.partial(recorded_runs, [(engine, population)], request, index, context)
    return method.suited_to(engine, population, request).run(compute)


def recorded_runs(
    runs: Sequence[tuple[Engine, Population]],
    request: Request,
    index: pd.Index,
    context: Context,
    method: Method,
) -> Record:
    """The runs' effects side by side. They share random numbers, so their noise largely cancels."""
    request = request._replace(repeats=len(runs))
    effects, _, precision = joined([averages(*run, method, request) for run in runs])
    return recorded(runs[0][0], effects, precision, request.measure.span, index, context)
