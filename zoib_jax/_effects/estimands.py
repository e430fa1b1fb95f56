"""Each estimand: its arguments checked, its kernel run, its numbers in the user's units."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base import arguments, limits
from zoib_jax._base.errors import InputError, examples, label, warn
from zoib_jax._data.columns import match_level
from zoib_jax._data.population import Population
from zoib_jax._data.responses import numeric_values
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._gformula import average, quantile
from zoib_jax._results.effects import EFFECTS, Effects, QuantileEffects
from zoib_jax._results.estimates import Estimates, Precision, Record

MOST_K = 1_000_000
_QUADRATURE_SIZES = (16, 32, 64, 128, 256)
_QUADRATURE_TOLERANCE = 1e-6  # on the unit scale


class Method(NamedTuple):
    """How the mediator is integrated out."""

    name: str
    K: int
    seed: int | None
    tabulated: bool

    @classmethod
    def checked(cls, name: str, K: int, seed: int | None, icdf: str) -> "Method":
        arguments.one_of("method", name, ("monte_carlo", "quadrature"))
        arguments.one_of("icdf", icdf, ("table", "direct"))
        seed = None if seed is None else arguments.seed_number(seed)
        return cls(name, arguments.whole_number("K", K, 1, MOST_K), seed, icdf == "table")


def effect_index(levels: Mapping[str, Any], effects: Any = EFFECTS) -> pd.Index:
    if not levels:
        return pd.Index(effects, name="effect")
    return pd.MultiIndex.from_product([*levels.values(), effects], names=[*levels, "effect"])


def averages(
    evaluator: Evaluator,
    population: Population,
    method: Method,
    target: str = "mean",
    scale: str | None = None,
    lambdas: np.ndarray | None = None,
    rho: float = 1.0,
) -> tuple[average.Averages, Precision]:
    """Unit-scale effects[draw, λ, effect], with their numerical error."""
    if method.name == "quadrature":
        return _by_quadrature(evaluator, population, target, scale, lambdas)
    found, variance = evaluator.run(
        average.MonteCarlo(target, scale),
        population,
        (np.int32(method.K), np.float32(rho)),
        seed=method.seed,
        inverts=(method.tabulated, False),
        lambdas=lambdas,
        replicates=method.K,
        width=1 if lambdas is None else lambdas.shape[1],
    )
    return found, Precision(variance if method.K > 1 else None, method.K - 1)


def _by_quadrature(
    evaluator: Evaluator, population: Population, target: str, scale: str | None, lambdas: Any
) -> tuple[average.Averages, Precision]:
    """Double the rule for each draw until it agrees with the one before."""

    def rule(size: int, only: np.ndarray | None = None) -> average.Averages:
        width = size + (0 if lambdas is None else lambdas.shape[1])
        kernel = average.Quadrature(size, target, scale)
        return evaluator.run(
            kernel, population, lambdas=lambdas, width=width, dtype=np.float64, only=only
        )

    found = rule(_QUADRATURE_SIZES[0])
    error = np.zeros_like(found.effects)
    unsettled = np.arange(0 if evaluator.study.mediator.law.discrete else len(error))
    for size in _QUADRATURE_SIZES[1:]:
        if len(unsettled):
            finer = rule(size, unsettled)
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
    return found, Precision(np.zeros_like(error), 1, error)


def in_outcome_units(evaluator: Evaluator) -> str:
    return f"in units of {evaluator.study.outcome.column}"


def effects(evaluator: Evaluator, population: Population, method: Method, on: str) -> Effects:
    arguments.one_of("on", on, ("mean", "floor", "ceiling"))
    outcome = evaluator.study.outcome
    title, units, span = "Average effects", in_outcome_units(evaluator), outcome.scale.span
    if on != "mean":
        end = int(on == "ceiling")
        if outcome.law.support[end] not in outcome.family.atoms:
            raise InputError(
                f"The {type(outcome.family).__name__} model of {outcome.column!r} has no mass at a "
                f"{on}. Use a family that has, such as zj.ZOIB or zj.Tobit."
            )
        title, span = f"Effects on being at the {on}", 1.0
        units = f"in probability that {outcome.column} is {label(outcome.family.limits[end])}"
    found, precision = averages(evaluator, population, method, on)
    context = evaluator.context(("effects", on), title, units, population)
    return Effects(Record(found.effects * span, effect_index({}), context, precision.times(span)))


def quantile_effects(
    evaluator: Evaluator, population: Population, method: Method, qs: Any
) -> QuantileEffects:
    qs = arguments.probabilities("Each quantile q", qs)
    limits.enforce("quantiles", len(qs), limits.GRID_POINTS, "Ask for fewer.")
    outcome = evaluator.study.outcome
    found, variance, tied = evaluator.run(
        quantile.quantile_effects,
        population,
        (np.int32(method.K), qs, quantile.choose_binning(outcome.law, outcome.y)),
        seed=method.seed,
        inverts=(method.tabulated, method.tabulated),
        replicates=method.K,
        width=16,
    )
    precision = Precision(variance if method.K > 1 else None, 1).times(outcome.scale.span)
    context = evaluator.context(
        ("quantiles",), "Quantile effects", in_outcome_units(evaluator), population
    )
    index = effect_index({"quantile": qs})
    return QuantileEffects(Record(found * outcome.scale.span, index, context, precision), tied)


def mediator_effect(evaluator: Evaluator, population: Population) -> Estimates:
    mediator = evaluator.study.mediator
    found = evaluator.run(average.effect_on_mediator, population) * mediator.scale.span
    context = evaluator.context(
        ("mediator",), "Effect on the mediator", f"in units of {mediator.column}", population
    )
    return Estimates(
        Record(found, effect_index({}, ["varpi"]), context, Precision(np.zeros_like(found), 1))
    )


def _controlled(
    evaluator: Evaluator, population: Population, given: Any
) -> tuple[list[Any], np.ndarray]:
    """The mediator's values as checked, and unit-scale effects[draw, value]."""
    mediator = evaluator.study.mediator
    family, column = mediator.family, evaluator.study.frame[mediator.column]
    values = list(
        dict.fromkeys(
            match_level(v, column, "The mediator's value")
            for v in np.ravel(np.array(given, object))
        )
    )
    limits.enforce("values of the mediator", len(values), limits.GRID_POINTS, "Ask for fewer.")
    m = mediator.scale.to_unit(numeric_values(family, pd.Series(values)))
    lower, upper = mediator.law.support
    possible = (m >= max(lower, mediator.y.min() - 8)) & (m <= min(upper, mediator.y.max() + 8))
    if not possible.all() or not values:
        raise InputError(
            f"{mediator.column!r} cannot be held at "
            f"{examples(np.array(values, object)[~possible])}. "
            "Choose values that it can take, in its own units."
        )
    arguments = (m.astype(np.float32),)
    return values, evaluator.run(
        average.controlled_direct_effects, population, arguments, width=len(m)
    )


def controlled_direct_effects(
    evaluator: Evaluator, population: Population, mediator: Any
) -> Estimates:
    values, found = _controlled(evaluator, population, mediator)
    context = evaluator.context(
        ("controlled",), "Controlled direct effects", in_outcome_units(evaluator), population
    )
    return Estimates(
        Record(
            found * evaluator.study.outcome.scale.span,
            effect_index({"mediator": values}, ["cde"]),
            context,
            Precision(np.zeros_like(found), 1),
        )
    )


def four_way(
    evaluator: Evaluator, population: Population, method: Method, mediator: Any
) -> Estimates:
    if np.ndim(mediator) != 0:
        raise InputError(f"four_way takes one reference value of the mediator, not {mediator!r}.")
    (value,), controlled = _controlled(evaluator, population, mediator)
    found, _ = averages(evaluator, population, method)
    delta_0, delta_1, zeta_0, _, tau = found.effects[:, 0].T
    cde = controlled[:, 0]
    parts = {
        "cde": cde,
        "int_ref": zeta_0 - cde,
        "int_med": delta_1 - delta_0,
        "pie": delta_0,
        "tau": tau,
    }
    title = f"Four-way decomposition at {evaluator.study.mediator.column} = {label(value)}"
    return Estimates(
        Record(
            np.column_stack(list(parts.values())) * evaluator.study.outcome.scale.span,
            effect_index({}, list(parts)),
            evaluator.context(("four_way", value), title, in_outcome_units(evaluator), population),
            Precision(None, 1),
        )
    )
