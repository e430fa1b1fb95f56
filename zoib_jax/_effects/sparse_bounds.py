"""Warn when a bound that few rows reach makes up much of an effect's uncertainty."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import logit

from zoib_jax._base.errors import collect_warnings, warn
from zoib_jax._base.wording import effect_name
from zoib_jax._data.regressions import Problem
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._results.record import Record

_DRAWS = 128
_EVENTS_A_SLOPE = 3  # with more, a wide posterior is the data's own
_LOOSE = 2.0  # posterior SD in log-odds, for a standardised predictor
_MOST_WIDENING = 1.5
_found: WeakKeyDictionary[Evaluator, list[Problem]] = WeakKeyDictionary()


def _held_by_prior(evaluator: Evaluator) -> list[Problem]:
    """The first data set's regressions of a bound that are sparse, unshrunk and loose."""
    study, settings, found = evaluator.study, evaluator.settings, []
    for response in study.responses:
        for problem in evaluator.plans[response.role].problems:
            name, slopes = problem.parameters[0], sum(problem.regression.widths) - 1
            if not problem.events or problem.regression.penalised:
                continue
            draws = evaluator.posterior.coefficients[response.role][name][: settings.chains]
            spread = np.atleast_2d(np.cov(draws.reshape(-1, draws.shape[-1]), rowvar=False))
            loose = np.linalg.eigvalsh(spread)[-1] > min(_LOOSE, 0.7 * settings.prior_scale) ** 2
            if loose and problem.events < _EVENTS_A_SLOPE * slopes:
                found.append(problem)
    return found


def warn_if_prior_made(
    evaluator: Evaluator, record: Record, again: Callable[[Evaluator, np.ndarray], np.ndarray]
) -> None:
    """Compare some draws with the same ones under a constant chance of each such bound."""
    with collect_warnings():  # the fit has given them
        if evaluator not in _found:
            _found[evaluator] = _held_by_prior(evaluator)
        problems = _found[evaluator]
        if not problems:
            return
        coefficients = {role: dict(own) for role, own in evaluator.posterior.coefficients.items()}
        for problem in problems:
            own, (name,) = coefficients[problem.response.role], problem.parameters
            regression, varying = problem.regression, np.ptp(own[name], axis=(0, 1)) > 0
            chance = np.mean(regression.statistics[0][regression.rows] > 0)
            constant = logit(chance) * problem.response.designs[name].intercepts
            own[name] = np.where(varying, constant, own[name])
        count = len(record.values) - evaluator.copies
        draws = np.unique(np.arange(_DRAWS) * count // _DRAWS)
        without = again(evaluator.with_coefficients(coefficients), draws)
    lengths = [
        np.ptp(np.quantile(x, [0.025, 0.975], axis=0), axis=0)
        for x in (record.values[draws], without)
    ]
    ratios = lengths[0] / np.maximum(lengths[1], record.precision.rounding)
    if ratios.max() > _MOST_WIDENING:
        sparse = " and ".join(f"{p.description}, with {p.events} rows" for p in problems)
        effect = record.index[ratios.argmax()]
        warn(
            f"The prior holds up the model of {sparse}, and makes the interval of {effect} "
            f"({effect_name(effect)}) about {ratios.max():.1f} times as wide. Use "
            "zj.ZOIB(..., shrink=True), or give that regression fewer terms."
        )
