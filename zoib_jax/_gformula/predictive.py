"""Kernels for the rows as observed: replicated data and pointwise log-likelihoods."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from zoib_jax._base.arrays import AnyArray
from zoib_jax._base.random import uniform_pair
from zoib_jax._gformula.mechanisms import Regressions, Regressors
from zoib_jax._gformula.tiles import Draw
from zoib_jax._gformula.worlds import Step

_AS_OBSERVED = Step(arms=None, streams=(0,), parents=(), simulated=True)


class OneModel(NamedTuple):
    mechanism: Regressions
    complete: bool = False  # as in `Model`


class Observed(NamedTuple):
    """The rows as one tile, with one arm: each row's own."""

    inputs: list[Regressors]  # of each term
    groups: list[AnyArray]  # each row's group, for each factor
    y: AnyArray
    units: AnyArray  # rows that share a number share their simulated value
    table: AnyArray | None  # of the inverse CDF


def _parameters(mechanism: Regressions, observed: Observed, draw: Draw) -> dict[str, Array]:
    state = mechanism.prepare(observed.inputs, draw.thetas[0], tile=0)
    effects = [b[:, codes] for b, codes in zip(draw.groups, observed.groups, strict=True)]
    state = mechanism.in_groups(state, effects)
    eta = mechanism.parameters(observed.inputs, state, _AS_OBSERVED, {})
    return {name: values[0] if values.ndim else values for name, values in eta.items()}


def replicate(model: OneModel, observed: Observed, draw: Draw) -> Array:
    """A new value for each row, at its observed predictors."""
    u, _ = uniform_pair(draw.simulation_key, 0, observed.units)
    eta = _parameters(model.mechanism, observed, draw)
    return model.mechanism.law.icdf(eta, u, observed.table, model.complete)


def log_likelihood(model: OneModel, observed: Observed, draw: Draw) -> Array:
    eta = _parameters(model.mechanism, observed, draw)
    return model.mechanism.law.log_density(eta, jnp.asarray(observed.y))
