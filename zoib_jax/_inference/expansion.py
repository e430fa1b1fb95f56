"""A block's penalised loss and its derivatives at a point."""

import itertools
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.placement import on_host
from zoib_jax._base.programs.options import FAST_CODE, FAST_COMPILE
from zoib_jax._base.programs.program import Program
from zoib_jax._families.base import RowLikelihood
from zoib_jax._families.closed_forms import ClosedForm, closed_form_of
from zoib_jax._inference.block_data import Padded, linear_predictors, padded_to
from zoib_jax._inference.priors import Normal

_NUDGE = 1e-6
_MANY_ROWS = 20_000  # from which optimised code repays its compile time


class Expansion(NamedTuple):
    """The penalised loss, its gradient and its Hessian."""

    value: Any
    gradient: Any
    hessian: Any


class RowExpansion(NamedTuple):
    """Each row's log-likelihood, and its weighted derivatives in the linear predictors."""

    values: Any
    gradients: Any  # [predictor, row]
    hessians: Any  # [predictor, predictor, row], of the negative log-likelihood
    rounded: Any = None  # the values in float32


def _nudged(eta: Any) -> Any:
    """η itself, and then with each predictor nudged in turn."""
    return eta + _NUDGE * np.eye(len(eta) + 1, len(eta), k=-1)[..., None]


def _by_differences(values: Any, gradients: Any) -> RowExpansion:
    return RowExpansion(values[0], gradients[0], (gradients[0] - gradients[1:]) / _NUDGE)


def _row_expansion(log_likelihood: RowLikelihood, data: Padded, eta: Array) -> RowExpansion:
    """Rows are independent, so nudging a predictor gives every row's second derivative at once.

    That compiles far faster than differentiating twice, and only steers the search.
    """

    def with_gradients(eta: Array) -> tuple[Array, Array]:
        rows, pull_back = jax.vjp(lambda eta: log_likelihood(list(eta), data.statistics), eta)
        used = data.weights > 0
        return jnp.where(used, rows, 0), jnp.where(used, pull_back(data.weights)[0], 0)

    return _by_differences(*jax.vmap(with_gradients)(_nudged(eta)))


def _in_closed_form(form: ClosedForm, data: Padded, eta: np.ndarray) -> RowExpansion:
    statistic, weights = (np.asarray(x)[: eta.shape[1]] for x in (data.statistics[0], data.weights))
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
        values, gradients = form(_nudged(eta), statistic)
        rounded, _ = form(eta.astype(np.float32), statistic.astype(np.float32))
        used = (np.where(weights > 0, x, 0) for x in (values, gradients * weights))
        return _by_differences(*used)._replace(rounded=rounded)


def _expand_rows(log_likelihood: RowLikelihood, data: Padded, eta: Array) -> RowExpansion:
    rounded = log_likelihood(list(eta.astype(jnp.float32)), data.statistics.astype(jnp.float32))
    return _row_expansion(log_likelihood, data, eta)._replace(rounded=rounded)


_expand_few_rows = Program(_expand_rows, FAST_COMPILE)
_expand_many_rows = Program(_expand_rows, FAST_CODE)


def expand_rows(log_likelihood: RowLikelihood, data: Padded, eta: np.ndarray) -> RowExpansion:
    """The expansion at eta[predictor, row], in NumPy's arrays. One program serves all designs."""
    predictors, count = eta.shape
    if count <= _MANY_ROWS and (form := closed_form_of(log_likelihood)):
        return _in_closed_form(form, data, eta)
    padded = padded_to(eta, predictors, len(data.weights))
    program = _expand_many_rows if len(data.weights) > _MANY_ROWS else _expand_few_rows
    with jax.enable_x64(True), on_host():
        rows = program(log_likelihood, data._replace(designs=()), padded)
    return RowExpansion(*(np.asarray(values)[..., :count] for values in rows))


def predictors_on_host(designs: Sequence[Any], theta: np.ndarray) -> np.ndarray:
    """eta[predictor, row], for designs[column, row]."""
    parts = np.split(theta, np.cumsum(list(map(len, designs)))[:-1])
    return np.array(list(map(np.matmul, parts, designs)))


def column_products(designs: Sequence[Array]) -> dict[tuple[int, int], Array]:
    """The products of each pair of columns, which make a Hessian one matrix product.

    Predictors with one design share one array, which holds each product of two columns once.
    """
    products, made = {}, {}
    for (i, left), (j, right) in itertools.combinations_with_replacement(enumerate(designs), 2):
        if (key := (id(left), id(right))) not in made:
            first, second = np.asarray(left), np.asarray(right)
            every = np.ones((len(left), len(right)))
            rows, columns = np.nonzero(np.triu(every) if left is right else every)
            made[key] = jax.device_put(first[rows] * second[columns])
        products[i, j] = made[key]
    return products


def _as_matrix(entries: Array, height: int, width: int) -> Array:
    if len(entries) == height * width:
        return entries.reshape(height, width)
    numbers = np.zeros((height, width), np.int32)
    numbers[np.triu_indices(height)] = np.arange(len(entries))
    return entries[np.maximum(numbers, numbers.T)]


def summed(
    rows: RowExpansion,
    designs: Sequence[Any],
    weights: Any,
    prior: Normal,
    theta: Any,
    xp: ModuleType = np,
    products: Any = None,
) -> Expansion:
    """The expansion in θ, from that of the rows, for designs[column, row]."""
    score = xp.concatenate(list(map(xp.matmul, designs, rows.gradients)))
    parts: dict[tuple[int, int], Array] = {}
    for (i, left), (j, right) in itertools.combinations_with_replacement(enumerate(designs), 2):
        if products is None:
            parts[i, j] = (left * rows.hessians[i, j]) @ right.T
        else:
            parts[i, j] = _as_matrix(products[i, j] @ rows.hessians[i, j], len(left), len(right))
        parts.setdefault((j, i), parts[i, j].T)
    numbers = range(len(designs))
    hessian = xp.block([[parts[i, j] for j in numbers] for i in numbers])
    return Expansion(
        prior.penalty(theta) - rows.values @ weights,
        prior.gradient(theta) - score,
        hessian + prior.precision(theta) * xp.eye(len(theta)),
    )


def expansion(
    log_likelihood: RowLikelihood, data: Padded, prior: Normal, theta: Array, products: Any = None
) -> Expansion:
    """The expansion at θ, within a compiled program."""
    rows = _row_expansion(log_likelihood, data, jnp.stack(linear_predictors(data.designs, theta)))
    return summed(rows, data.designs, data.weights, prior, theta, jnp, products)


def expand_on_host(
    log_likelihood: RowLikelihood, data: Padded, prior: Normal, theta: np.ndarray
) -> tuple[Expansion, RowExpansion]:
    """The expansion at θ and that of the rows. Another design compiles nothing."""
    eta = predictors_on_host(data.designs, theta)
    rows = expand_rows(log_likelihood, data, eta)
    return summed(rows, data.designs, data.weights[: eta.shape[1]], prior, theta), rows
