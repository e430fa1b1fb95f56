"""Kernels for the rows as observed: replicated data and pointwise log-likelihoods."""

from typing import Any, NamedTuple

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
    units: Any  # rows that share a number share their simulated value
    varying: list[dict[str, tuple[Any, Any]]]  # by parameter: groups[row], and columns[effect, row]


class Coefficients(NamedTuple):
    values: dict[str, Any]
    key: Any
    effects: list[Any]  # [effect, group], for each of `varying`


def _predictors(observed: Observed, draw: Coefficients) -> dict[str, Array]:
    eta = {name: dot(draw.values[name], x) for name, x in observed.designs.items()}
    for term, effects in zip(observed.varying, draw.effects, strict=True):
        ((name, (groups, columns)),) = term.items()
        eta[name] += (effects[:, groups] * columns).sum(axis=0)
    return eta


def replicate(model: OneModel, observed: Observed, draw: Coefficients) -> Array:
    u, _ = uniform_pair(draw.key, 0, observed.units)
    return model.law.icdf(_predictors(observed, draw), u, observed.table, model.complete)


def log_likelihood(model: OneModel, observed: Observed, draw: Coefficients) -> Array:
    return model.law.log_density(_predictors(observed, draw), observed.y)
