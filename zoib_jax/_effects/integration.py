"""How the mediator is integrated out, and what all estimands share."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base import arguments
from zoib_jax._base.errors import InputError, warn
from zoib_jax._data.population import Population
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._gformula import average
from zoib_jax._results.effects import EFFECTS
from zoib_jax._results.noise import settled
from zoib_jax._results.record import Context, Precision, Record

MOST_K = 1_000_000
_QUADRATURE_SIZES = (16, 32, 64, 128, 256)
_QUADRATURE_TOLERANCE = 1e-6  # on the unit scale
_ROUNDING = 2e-7  # of a mean of float32 values on the unit scale
# K is raised unasked only while a result takes a minute or two on two cores, or else to 16.
_UNASKED_K, _UNASKED_VALUES = 2048, 4 * 10**9


class Method(NamedTuple):
    name: str
    K: int | None  # None leaves it to the noise
    seed: int | None
    tabulated: bool

    @classmethod
    def checked(cls, name: str, K: int | None, seed: int | None, icdf: str) -> "Method":
        arguments.one_of("method", name, ("monte_carlo", "quadrature"))
        arguments.one_of("icdf", icdf, ("table", "direct"))
        seed = None if seed is None else arguments.seed_number(seed)
        K = None if K is None else arguments.whole_number("K", K, 1, MOST_K)
        return cls(name, K, seed, icdf == "table")

    def exact_if_discrete(self, evaluator: Evaluator) -> "Method":
        unasked = self.name == "monte_carlo" and self.K is None
        return (
            self._replace(name="sum") if unasked and evaluator.study.mediator.law.discrete else self
        )

    def run(self, compute: Callable[["Method"], Record], usual_K: int = 2) -> Record:
        """`compute` at the user's K, or else at one that keeps noise out of the intervals."""
        record = _at_K(compute, self, self.K or usual_K)
        if self.K is None and record.precision.K is not None:
            record = record._replace(at_K=functools.partial(_at_K, compute, self))
        return settled(record)


def _at_K(compute: Callable[[Method], Record], method: Method, K: int) -> Record:
    return compute(method._replace(K=K))


def effect_index(levels: Mapping[str, Any], effects: Any = EFFECTS) -> pd.Index:
    if not levels:
        return pd.Index(effects, name="effect")
    return pd.MultiIndex.from_product([*levels.values(), effects], names=[*levels, "effect"])


def in_outcome_units(evaluator: Evaluator) -> str:
    return f"in units of {evaluator.study.outcome.column}"


def recorded(
    values: np.ndarray, precision: Precision | None, span: float, index: pd.Index, context: Context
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
    evaluator: Evaluator, population: Population, K: int, noise: np.ndarray, cost: float = 1
) -> Precision:
    """`cost` is that of a replicate, relative to one of the plain average effects."""
    affordable = int(_UNASKED_VALUES / (evaluator.count * evaluator.rows(population) * cost))
    return Precision(noise if K > 1 else None, K, int(np.clip(affordable, 16, _UNASKED_K)))


def averages(
    evaluator: Evaluator,
    population: Population,
    method: Method,
    target: str = "mean",
    scale: str | None = None,
    lambdas: np.ndarray | None = None,
    rho: float = 1.0,
    only: np.ndarray | None = None,
) -> tuple[average.Averages, Precision]:
    """Unit-scale effects[draw, λ, effect], with their numerical error."""
    width = 0 if lambdas is None else lambdas.shape[1]

    def rule(size: int, only: np.ndarray | None = only) -> average.Averages:
        kernel = average.Quadrature(size, target, scale)
        return evaluator.run(
            kernel, population, lambdas=lambdas, width=size + width, dtype=np.float64, only=only
        )

    if method.name == "sum":
        found = rule(_QUADRATURE_SIZES[0])
        return found, Precision(np.zeros_like(found.effects))
    if method.name == "quadrature":
        return _by_quadrature(evaluator, rule, np.arange(evaluator.count) if only is None else only)
    assert method.K is not None
    found, noise = evaluator.run(
        average.MonteCarlo(target, scale),
        population,
        (np.int32(method.K), np.float32(rho)),
        seed=method.seed,
        inverts=(method.tabulated, False),
        solving=not method.tabulated,
        lambdas=lambdas,
        replicates=method.K,
        width=max(width, 1),
        only=only,
    )
    return found, simulated(evaluator, population, method.K, noise, 1 + width / 10)


def stepped_terms(evaluator: Evaluator) -> list[str]:
    designs = dict.fromkeys(evaluator.study.outcome.designs.values())
    return [term for design in designs for term in evaluator.counterfactual(design).steps]


def _by_quadrature(
    evaluator: Evaluator, rule: Callable[[int, np.ndarray], average.Averages], draws: np.ndarray
) -> tuple[average.Averages, Precision]:
    """Double the rule for each draw until it agrees with the one before."""
    if steps := stepped_terms(evaluator):
        raise InputError(
            f"Quadrature cannot honour the term {steps[0]}, which jumps between the point masses "
            f"of {evaluator.study.mediator.column!r}. Use method='monte_carlo'."
        )
    found = rule(_QUADRATURE_SIZES[0], draws)
    error = np.zeros_like(found.effects)
    unsettled = np.arange(0 if evaluator.study.mediator.law.discrete else len(error))
    for size in _QUADRATURE_SIZES[1:]:
        if len(unsettled):
            finer = rule(size, draws[unsettled])
            error[unsettled] = np.abs(finer.effects - found.effects[unsettled])
            found.effects[unsettled], found.out_of_bounds[unsettled] = finer
            unsettled = np.flatnonzero(error.max(axis=(1, 2)) > _QUADRATURE_TOLERANCE)
    if (
        error.mean(axis=0) > np.maximum(0.01 * found.effects.std(axis=0), _QUADRATURE_TOLERANCE)
    ).any():
        warn(
            "The quadrature has not settled, because the outcome changes sharply with the "
            "mediator. See quadrature_error in the summary, or use method='monte_carlo'."
        )
    return found, Precision(np.zeros_like(error), quadrature_error=error)
