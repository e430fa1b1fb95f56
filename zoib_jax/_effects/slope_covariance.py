"""The part of the indirect effect that is due to correlated random effects on its two paths."""

import dataclasses
import functools

import numpy as np

from zoib_jax._base.errors import InputError
from zoib_jax._counterfactual.population import Population
from zoib_jax._effects.decompositions import decomposition
from zoib_jax._effects.integration import Method, Request, averages, effect_index, joined, recorded
from zoib_jax._effects.natural import refuse_if_confounded
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._model.study import Study
from zoib_jax._records.context import Context, Question
from zoib_jax._records.record import Record, combined
from zoib_jax._results.estimates import Estimates

# Each part, from the indirect effects as they are and with independent paths.
_PARTS = {"covariance": (1, -1), "rest": (0, 1), "whole": (1, 0)}


def has_slopes_on_both_paths(study: Study) -> bool:
    return any(
        len({term.model for term in factor.joint if term.on_path.any()}) > 1
        for factor in study.factors
    )


def require_slopes(engine: FitEngine) -> None:
    refuse_if_confounded(engine, "slope_covariance")
    if not has_slopes_on_both_paths(engine.study):
        raise InputError(
            "slope_covariance() needs random slopes on both paths, such as (1 + a | person) in "
            "the mediator's formula and (1 + m | person) in the outcome's."
        )


def slope_covariance(engine: FitEngine, population: Population, method: Method) -> Estimates:
    question = Question("effects", options=("control",))
    request, context = decomposition(engine, population, question)
    table = request.estimand
    indirect = table._replace(names=table.names[:2], contrasts=table.contrasts[:, :2])
    request = request._replace(estimand=indirect)
    context = context._replace(
        question=Question("slope_covariance"),
        title_phrase=("The part of the indirect effect that is the covariance of its slopes",),
    )
    engines = [_with_roots(engine, independent=x) for x in (False, True)]
    compute = functools.partial(_parts, engines, population, request, context)
    return Estimates(method.suited_to(engine, population, request).run(compute))


def _with_roots(engine: FitEngine, *, independent: bool) -> FitEngine:
    """With triangular roots of the covariances, so that noise cancels between two such engines.

    If `independent`, each variable's random effects keep their own covariance, and lose the rest.
    """
    groups = {}
    for factor in engine.study.factors:
        own = engine.posterior.groups[factor.column]
        covariance = own["root"] @ np.swapaxes(own["root"], -1, -2)
        models = np.array([key.model for key in factor.effects])
        if independent:
            covariance = covariance * (models[:, None] == models)
        root = np.linalg.cholesky(covariance + 1e-12 * np.eye(len(models)))
        groups[factor.column] = {**own, "root": root}
    posterior = dataclasses.replace(engine.posterior, groups=groups)
    return FitEngine(engine.study, posterior, engine.settings, engine.show, engine.layout)


def _parts(
    engines: list[FitEngine],
    population: Population,
    request: Request,
    context: Context,
    method: Method,
) -> Record:
    names = request.estimand.names
    request = request._replace(repeats=len(engines))
    found = joined([averages(engine, population, method, request) for engine in engines])
    both = effect_index({"paths": ["as fitted", "independent"]}, names)
    span = request.measure.span
    record = recorded(engines[0], found.effects, found.precision, span, both, context)
    weights = np.kron(np.array(list(_PARTS.values())).T, np.eye(len(names)))
    return combined(record, weights, effect_index({"part": list(_PARTS)}, names), context)
