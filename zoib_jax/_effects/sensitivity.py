"""Sensitivity to unmeasured confounding of the mediator and the outcome."""

import functools
import math
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution
from scipy.special import expit

from zoib_jax._base import arguments, limits
from zoib_jax._base.compile import usual_rules
from zoib_jax._base.errors import InputError, label, warn
from zoib_jax._base.random import seeds
from zoib_jax._data.population import Population
from zoib_jax._data.study import Study
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._effects.integration import Method, averages, effect_index, in_outcome_units, recorded
from zoib_jax._results.record import Context, Record, side_by_side
from zoib_jax._results.sensitivity import Sensitivity

_GRID_POINTS = 41
_TOLERATED_OUT_OF_BOUNDS = 0.005


def pilot_coefficient(study: Study, scale: str) -> float:
    """The mediator's coefficient, on unit scales, in a regression of the outcome.

    It adjusts for every term of the outcome's model that is free of the mediator. It is
    quasi-binomial for the logit scale and least squares for the linear one.
    """
    mediator, y = study.mediator, study.outcome.y
    designs = dict.fromkeys(study.outcome.designs.values())
    terms = [d.factual[:, ~d.columns_using(mediator.column)] for d in designs]
    x = np.column_stack([*terms, mediator.y - mediator.y.mean()])
    weights = np.concatenate([study.survey_weights(rows) for rows in study.parts])
    theta = np.zeros(x.shape[1])
    for _ in range(50):
        fitted = expit(x @ theta) if scale == "logit" else x @ theta
        slope = weights * (fitted * (1 - fitted) if scale == "logit" else 1)
        step = np.linalg.lstsq((x.T * slope) @ x, x.T @ (weights * (y - fitted)), rcond=1e-12)[0]
        theta += step
        if np.abs(step).max() < 1e-9:
            break
    return float(theta[-1])


@usual_rules()
def _lambda_draws(evaluator: Evaluator, prior: Any, seed: int | None) -> np.ndarray:
    if not isinstance(prior, Distribution) or prior.shape() != ():
        raise InputError(
            "prior must be a NumPyro distribution of one number, such as Normal(0, 1), not "
            f"{prior!r}."
        )
    key = jax.random.wrap_key_data(seeds(evaluator.seed(seed), "lambda", 1)[0], impl="threefry2x32")
    values = np.asarray(prior.sample(key, (evaluator.count,)), float)
    arguments.finite_numbers("Each λ drawn from the prior", values)
    return values[:, None]


def sensitivity(
    evaluator: Evaluator,
    population: Population,
    method: Method,
    scale: str,
    lambdas: Any,
    rho: Any,
    prior: Any,
) -> Sensitivity:
    arguments.one_of("scale", scale, ("logit", "linear"))
    rhos = arguments.probabilities("rho", rho, closed=True)
    outcome = evaluator.study.outcome
    if scale == "logit" and not all(map(math.isfinite, outcome.family.limits)):
        raise InputError(
            f"The logit scale needs an outcome with two bounds, and {outcome.column!r} is modelled "
            f"as {type(outcome.family).__name__} without them. Use scale='linear'."
        )
    if scale == "logit" and method.name == "quadrature":
        raise InputError(
            "The logit scale depends on both potential mediators at once, which the quadrature "
            "does not cover. Use method='monte_carlo', or scale='linear'."
        )
    if scale == "linear" and len(rhos) > 1:
        raise InputError("rho plays no part on the linear scale. Leave it out.")
    if prior is not None and lambdas is not None:
        raise InputError("Give lambdas= for a grid or prior= for a distribution, not both.")
    if prior is not None and evaluator.copies:
        raise InputError("A prior on λ needs a posterior. Use lambdas=, or inference='nuts'.")

    pilot, grid = None, ["prior"]
    if prior is not None:
        by_draw = _lambda_draws(evaluator, prior, method.seed)
    else:
        if lambdas is None:
            pilot = pilot_coefficient(evaluator.study, scale)
            lambdas = 2 * abs(pilot) * (np.arange(_GRID_POINTS) / (_GRID_POINTS // 2) - 1)
        grid = arguments.finite_numbers("Each λ in lambdas", lambdas).tolist()
        limits.enforce(
            "values of λ and ρ", len(grid) * len(rhos), limits.GRID_POINTS, "Use a coarser grid."
        )
        by_draw = np.broadcast_to(np.array(grid), (evaluator.count, len(grid)))

    title = f"Sensitivity on the {scale} scale"
    if scale == "logit" and len(rhos) == 1:
        title += f" (rho = {label(rhos[0])})"
    estimand = ("sensitivity", scale, *(rhos if scale == "logit" else ()))
    context = evaluator.context(estimand, title, in_outcome_units(evaluator), population)
    method = method.exact_if_discrete(evaluator)
    compute = functools.partial(_shifted, evaluator, population, scale, grid, by_draw, context)
    records = [method.run(functools.partial(compute, value)) for value in rhos]

    outside = records[0].details["out_of_bounds"]
    if outside.max() > _TOLERATED_OUT_OF_BOUNDS:
        affected = np.array(grid)[outside > _TOLERATED_OUT_OF_BOUNDS]
        where = (
            "under this prior" if prior is not None else f"from λ = {min(affected, key=abs):.3g} on"
        )
        warn(
            f"Linear shifts push up to {outside.max():.1%} of the conditional means of "
            f"{outcome.column!r} outside its bounds, {where}. Those are not possible values; use "
            "a narrower range of λ, or scale='logit'."
        )
    index = effect_index({"rho": rhos, "lambda": grid} if len(rhos) > 1 else {"lambda": grid})
    return Sensitivity(side_by_side(records, index), scale=scale, pilot=pilot)


def _shifted(
    evaluator: Evaluator,
    population: Population,
    scale: str,
    grid: list[Any],
    lambdas: np.ndarray,
    context: Context,
    rho: float,
    method: Method,
) -> Record:
    if method.name == "sum" and scale == "logit":
        # The copula must be simulated, but only for the shift: λ = 0 keeps its exact effects.
        padded = np.pad(lambdas, [(0, 0), (1, 0)])
        simulating = method._replace(name="monte_carlo")
        found, precision = averages(evaluator, population, simulating, "mean", scale, padded, rho)
        exact = averages(evaluator, population, method)[0].effects
        values, outside = exact + found.effects[:, 1:] - found.effects[:, :1], np.zeros(len(grid))
        assert precision.noise is not None
        precision = precision._replace(noise=precision.noise[:, 1:] - precision.noise[:, :1])
    else:
        found, precision = averages(evaluator, population, method, "mean", scale, lambdas, rho)
        values, outside = found.effects, found.out_of_bounds.mean(axis=0)
    span, index = evaluator.study.outcome.scale.span, effect_index({"lambda": grid})
    record = recorded(values, precision, span, index, context)
    return record._replace(details={"out_of_bounds": outside})
