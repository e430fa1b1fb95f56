"""Warn when counts vary more than a Poisson model allows, which makes its intervals too narrow."""

import numpy as np
from scipy.special import expit

from zoib_jax._base.errors import warn
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._families.poisson import Poisson

_TOLERATED = 1.2  # times the variance; intervals are then a tenth too short
_CLEAR = 3.5  # standard errors


def warn_if_overdispersed(evaluator: Evaluator) -> None:
    """The bootstrap's intervals do not lean on the variance, so it needs no such warning."""
    study, posterior, chains = evaluator.study, evaluator.posterior, evaluator.settings.chains
    for response in study.responses:
        if not isinstance(response.family, Poisson) or posterior.original is not None:
            continue
        rows, own = study.parts[0], posterior.coefficients[response.role]
        eta = {
            k: d.factual[rows] @ own[k][:chains].mean(axis=(0, 1))
            for k, d in response.designs.items()
        }
        for name, move in evaluator.group_moves(response, np.arange(evaluator.settings.draws)):
            eta[name] += move
        counted = response.counted[rows]
        eta = {name: values[counted] for name, values in eta.items()}
        rate, extra = np.exp(eta["mu"]), expit(eta.get("alpha", -np.inf))
        mean = (1 - extra) * rate
        variance = mean * (1 + extra * rate)
        squares = (response.y[rows][counted] - mean) ** 2 / variance
        error = np.sqrt(np.sum(2 + 1 / variance)) / len(squares)
        if squares.mean() > max(_TOLERATED, 1 + _CLEAR * error):
            warn(
                f"{response.column!r} varies {squares.mean():.1f} times as much as its Poisson "
                f"model "
                "allows, so the intervals are too narrow. Use zj.NegativeBinomial."
            )
