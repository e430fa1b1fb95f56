"""Recognise draws from a mean-field guide, which lack the posterior's correlations."""

import numpy as np
from scipy import linalg, special

from zoib_jax._base.errors import warn
from zoib_jax._inference.asymptotic.influence import linearise
from zoib_jax._inference.posterior import Posterior
from zoib_jax._model.plan import Plan
from zoib_jax._model.study import Study

_CHANCE = 1e-4  # that independent draws fail to look so
_REMEDY = "Use AutoMultivariateNormal or MCMC, or compare with zj.fit."
_CLEAR = 5  # standard errors between no correlations and the posterior's


def _correlations(covariance: np.ndarray) -> np.ndarray:
    """The correlation of each pair of coordinates, once."""
    sd = np.sqrt(np.diag(covariance))
    return (covariance / np.outer(sd, sd))[np.triu_indices(len(sd), 1)]


def _look_independent(draws: np.ndarray) -> bool:
    correlations = _correlations(np.atleast_2d(np.cov(draws, rowvar=False)))
    limit = -special.ndtri(_CHANCE / 2 / max(len(correlations), 1)) / np.sqrt(len(draws))
    return bool((np.abs(correlations) < limit).all())


def warn_if_mean_field(study: Study, plan: Plan, posterior: Posterior) -> None:
    """Stays silent where the posterior is itself about uncorrelated, as no harm is then done."""
    thetas = [plan.theta(block, posterior.coefficients) for block in plan.blocks]
    thetas = [theta.reshape(-1, theta.shape[-1]) for theta in thetas]
    draws = np.hstack(thetas)
    if not np.ptp(draws, axis=0).all():
        warn(
            "constant_draws",
            "Some coefficients are the same in every draw, as under AutoDelta or from a stuck "
            "chain. Intervals leave out their uncertainty, and are too short.",
            _REMEDY,
        )
        return
    # In the posterior, an intercept falls as the mean of its random effects rises.
    by_factor = (x.mean(axis=-1).reshape(len(draws), -1) for x in posterior.effects.values())
    with_means = (np.column_stack([draws, x]) for means in by_factor for x in means.T if np.ptp(x))
    if not (all(map(_look_independent, with_means)) and _look_independent(draws)):
        return
    if not study.factors:
        centres = [theta.mean(axis=0) for theta in thetas]
        blocks = linearise([block.data for block in plan.blocks], centres, study.sampling.weights)
        expected = _correlations(
            linalg.block_diag(*(b.directions @ b.directions.T for b in blocks))
        )
        observed = _correlations(np.cov(draws, rowvar=False))
        size = expected @ expected
        if len(draws) * size < _CLEAR**2 or observed @ expected > size / 2:
            return
    warn(
        "mean_field_draws",
        "The coefficients are independent in these draws, as under a mean-field guide such as "
        "AutoNormal, but correlated in the posterior. Intervals may then be too short, or too "
        "long.",
        _REMEDY,
    )
