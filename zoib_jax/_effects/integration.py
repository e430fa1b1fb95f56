"""How the mediators are integrated out, and what all estimands share."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from zoib_jax._base import arguments
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.wording import listed
from zoib_jax._data.population import Population
from zoib_jax._effects.engine import Engine, size_of
from zoib_jax._effects.scales import Measure
from zoib_jax._gformula import average
from zoib_jax._gformula.estimands import Estimand, under_both_arms, untouched
from zoib_jax._gformula.worlds import Schedule, schedule
from zoib_jax._results.noise import settled
from zoib_jax._results.record import Context, Precision, Record

MethodName = Literal["monte_carlo", "stratified", "quadrature"]

MOST_K = 1_000_000
_QUADRATURE_SIZES = (8, 16, 32, 64, 128, 256)
_QUADRATURE_TOLERANCE = 1e-6  # on the unit scale
_ROUNDING = 2e-7  # of a mean of float32 values on the unit scale
# K is raised unasked only while a result takes a minute or two on two cores, or else to 16.
_UNASKED_K, _UNASKED_VALUES = 2048, 4 * 10**9


class Request(NamedTuple):
    """Averages that are asked for."""

    estimand: Estimand
    target: str = "mean"
    measure: Measure = Measure()
    held: Mapping[int, np.ndarray] = {}
    shift: str | None = None  # the scale of a sensitivity analysis, of the natural effects alone
    mediator: int = 0  # whose gap is shifted
    lambdas: np.ndarray | None = None  # [draw, λ]
    rho: float = 1.0

    def schedule(self, engine: Engine) -> Schedule:
        means, count = list(self.estimand.places), len(engine.variables)
        if self.shift is None:
            return schedule(engine.parents, means)
        ends = under_both_arms(count, self.mediator)[::-1] + untouched(count, self.mediator)
        if self.shift == "linear":
            return schedule(engine.parents, means + ends)
        return schedule(engine.parents, means, ends + untouched(count, self.mediator, partner=True))


class Found(NamedTuple):
    effects: np.ndarray  # [draw, λ, effect], on the unit scale
    out_of_bounds: np.ndarray  # [draw, λ]
    precision: Precision


class Method(NamedTuple):
    name: str
    K: int | None  # None leaves it to the noise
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
                raise InputError(
                    "Quadrature does not integrate over new groups. Use method='stratified'."
                )
            return self
        simulated = [engine.variables[v] for v in request.schedule(engine).simulated]
        if not simulated:
            return self._replace(name="exact")
        if self.name == "quadrature" and len(simulated) > 1:
            raise InputError(
                "Quadrature integrates over one variable, and these effects need "
                f"{listed([repr(v.column) for v in simulated])}. Use method='stratified'."
            )
        if (
            self.name != "quadrature"
            and self.K is None
            and len(simulated) == 1
            and simulated[0].law.summable
        ):
            return self._replace(name="sum")
        return self

    def run(self, compute: Callable[["Method"], Record], usual_K: int = 2) -> Record:
        """`compute` at the user's K, or else at one that keeps noise out of the intervals."""
        record = _at_K(compute, self, self.K or usual_K)
        if self.K is None and record.precision.K is not None:
            record = record._replace(at_K=functools.partial(_at_K, compute, self))
        return settled(record)


def _at_K(compute: Callable[[Method], Record], method: Method, K: int) -> Record:
    return compute(method._replace(K=K))


def effect_index(levels: Mapping[str, Any], effects: Any) -> pd.Index:
    if not levels:
        return pd.Index(effects, name="effect")
    return pd.MultiIndex.from_product([*levels.values(), effects], names=[*levels, "effect"])


def recorded(
    values: np.ndarray, precision: Precision | None, span: Any, index: pd.Index, context: Context
) -> Record:
    """Unit-scale values[draw, ...] in the user's units. Without a precision they are exact."""

    def scaled(array: np.ndarray | None) -> Any:
        return None if array is None else span * np.asarray(array, float).reshape(len(array), -1)

    precision = precision or Precision(np.zeros(values.shape))
    precision = precision._replace(
        noise=scaled(precision.noise),
        quadrature_error=scaled(precision.quadrature_error),
        rounding=span * _ROUNDING,
    )
    return Record(scaled(values), index, context, precision)


def simulated(
    engine: Engine, population: Population, K: int, noise: np.ndarray, cost: float
) -> Precision:
    """`cost` is that of a replicate, relative to one of the plain average effects."""
    affordable = int(_UNASKED_VALUES / (engine.count * engine.rows(population) * cost))
    return Precision(noise if K > 1 else None, K, int(np.clip(affordable, 16, _UNASKED_K)))


def averages(
    engine: Engine,
    population: Population,
    method: Method,
    request: Request,
    only: np.ndarray | None = None,
) -> Found:
    plan, contrasts = request.schedule(engine), request.estimand.contrasts
    pooling = request.estimand.pooling
    width = 0 if request.lambdas is None else request.lambdas.shape[1]
    run = functools.partial(
        engine.run, schedule=plan, population=population, lambdas=request.lambdas, held=request.held
    )

    if method.name == "sum":  # its memory follows the number of values
        width += round(1 / (engine.variables[plan.simulated[0]].law.step or 1))

    def rules(size: int, only: np.ndarray | None = only) -> list[Found]:
        kernel, found = average.Quadrature(size, request.target, request.shift), []
        for means, outside in run(kernel, width=size + width, dtype=np.float64, only=only):
            effects = request.measure.link(means @ pooling)[0] @ contrasts
            found.append(Found(effects, outside, Precision(np.zeros_like(effects))))
        return found

    if method.name == "quadrature":
        draws = np.arange(engine.count) if only is None else only
        if not engine.variables[plan.simulated[0]].law.summable:
            return _by_quadrature(engine, plan.simulated[0], rules, draws)
    if method.name in ("sum", "quadrature"):
        (found,) = rules(_QUADRATURE_SIZES[0])
        error = found.precision.noise if method.name == "quadrature" else None
        return found._replace(precision=found.precision._replace(quadrature_error=error))
    K = 1 if method.name == "exact" else method.K
    assert K is not None
    (means, outside), noise = run(
        average.MonteCarlo(request.target, request.shift, method.name == "stratified"),
        arguments=(np.int32(K), np.float32(request.rho)),
        seed=method.seed,
        tabulated=method.tabulated or method.name == "exact",
        replicates=K,
        width=max(width, 1),
        only=only,
    )
    values, slopes = request.measure.link(means @ pooling)
    noise, cost = (
        (slopes * (noise @ pooling)) @ contrasts,
        (engine.icdf_cost(plan) + width / 10) * size_of(plan),
    )
    exact = Precision(np.zeros_like(noise))
    precision = exact if method.name == "exact" else simulated(engine, population, K, noise, cost)
    return Found(values @ contrasts, outside, precision)


def _by_quadrature(
    engine: Engine, inner: int, rules: Callable[[int, np.ndarray], list[Found]], draws: np.ndarray
) -> Found:
    """Double the rule for each draw until it agrees with a coarser one: its own, or the one
    before."""
    if reason := engine.against_quadrature(inner):
        raise InputError(
            f"Quadrature cannot honour {reason}. Use method='monte_carlo' or 'stratified'."
        )
    own_check = engine.variables[inner].law.coarser_rule(_QUADRATURE_SIZES[0]) is not None
    first, *sizes = _QUADRATURE_SIZES[not own_check :]
    found, *coarser = rules(first, draws)
    error = np.abs(found.effects - (coarser[0].effects if coarser else np.inf))
    for size in sizes:
        if len(unsettled := np.flatnonzero(error.max(axis=(1, 2)) > _QUADRATURE_TOLERANCE)):
            finer, *coarser = rules(size, draws[unsettled])
            change = np.abs(finer.effects - found.effects[unsettled])
            # Once a rule has failed its own check, which a kink can fool, it must pass both.
            error[unsettled] = np.max(
                [change, *(np.abs(finer.effects - c.effects) for c in coarser)], axis=0
            )
            found.effects[unsettled], found.out_of_bounds[unsettled] = finer[:2]
    tolerated = np.maximum(0.01 * found.effects.std(axis=0), _QUADRATURE_TOLERANCE)
    if (error.mean(axis=0) > tolerated).any():
        warn(
            "The quadrature has not settled, because the outcome changes sharply with the "
            "mediator. See quadrature_error in the summary, or use method='monte_carlo'."
        )
    return found._replace(precision=Precision(np.zeros_like(error), quadrature_error=error))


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
    context = context._replace(scale=request.measure.name)
    compute = functools.partial(_averaged, engine, population, request, index, context)
    return method.suited_to(engine, population, request).run(compute)


def _averaged(
    engine: Engine,
    population: Population,
    request: Request,
    index: pd.Index,
    context: Context,
    method: Method,
) -> Record:
    found = averages(engine, population, method, request)
    return recorded(found.effects, found.precision, request.measure.span, index, context)
