"""Kernels for the rows as observed: replicated data and pointwise log-likelihoods."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from zoib_jax._base.random import uniform_pair
from zoib_jax._families.law import Law
from zoib_jax._gformula.mechanisms import dot


class OneModel(NamedTuple):
    law: Law
    complete: bool = False


class Observed(NamedTuple):
    designs: dict[str, Any]  # [column, row]
    y: Any
    table: Any


class Coefficients(NamedTuple):
    values: dict[str, Any]
    key: Any


def _predictors(observed: Observed, draw: Coefficients) -> dict[str, Array]:
    return {name: dot(draw.values[name], x) for name, x in observed.designs.items()}


def replicate(model: OneModel, observed: Observed, draw: Coefficients) -> Array:
    u, _ = uniform_pair(draw.key, 0, jnp.arange(len(observed.y)))
    return model.law.icdf(_predictors(observed, draw), u, observed.table, model.complete)


def log_likelihood(model: OneModel, observed: Observed, draw: Coefficients) -> Array:
    return model.law.log_density(_predictors(observed, draw), observed.y)
