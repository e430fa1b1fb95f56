"""The part of the indirect effect that is due to correlated random effects on its two paths."""

import dataclasses
import functools

import numpy as np

from zoib_jax._base import calls
from zoib_jax._base.errors import InputError
from zoib_jax._counterfactual.population import Population
from zoib_jax._effects.decompositions import decomposition
from zoib_jax._effects.integration import Method, Request, effect_index, recorded_runs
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
            calls.method("slope_covariance"),
            " needs random slopes on both paths, such as (1 + a | person) in "
            "the mediator's formula and (1 + m | person) in the outcome's.",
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
    runs = [(_with_cholesky(engine, independent=x), population) for x in (False, True)]
    compute = functools.partial(_parts, runs, request, context)
    return Estimates(method.suited_to(engine, population, request).run(compute))


def _with_cholesky(engine: FitEngine, *, independent: bool) -> FitEngine:
    """With Cholesky factors of the covariances, so that noise cancels between two such engines.

    If `independent`, each variable's random effects keep their own covariance, and lose the rest.
    """
    groups = {}
    for factor in engine.study.factors:
        draws = engine.posterior.groups[factor.column]
        covariance = draws["root"] @ np.swapaxes(draws["root"], -1, -2)
        models = np.array([key.model for key in factor.effects])
        if independent:
            covariance = covariance * (models[:, None] == models)
        cholesky = np.linalg.cholesky(covariance + 1e-12 * np.eye(len(models)))
        groups[factor.column] = {**draws, "root": cholesky}
    posterior = dataclasses.replace(engine.posterior, groups=groups)
    return FitEngine(engine.study, posterior, engine.settings, engine.show, engine.layout)


def _parts(
    runs: list[tuple[FitEngine, Population]], request: Request, context: Context, method: Method
) -> Record:
    names = request.estimand.names
    both = effect_index({"paths": ["as fitted", "independent"]}, names)
    record = recorded_runs(runs, request, both, context, method)
    weights = np.kron(np.array(list(_PARTS.values())).T, np.eye(len(names)))
    return combined(record, weights, effect_index({"part": list(_PARTS)}, names), context)
