"""The loop in causal order that answers every estimand."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.compile import computed_once
from zoib_jax._base.placement import on_cpu
from zoib_jax._gformula.mechanisms import Regressions, dot
from zoib_jax._gformula.ranks import Ranks
from zoib_jax._gformula.tiles import Draw, Model, Shared, in_groups
from zoib_jax._gformula.worlds import Node, Step

_LONG_CHAIN = 4  # simulated variables

Rule = Callable[[int, Step, Any], Array]
"""(variable, its step, its parameters) -> its values[*step.shape, row]."""


class Walked(NamedTuple):
    """What the schedule asks for, as [node, row]. A field is None if it asks for none."""

    means: Any  # conditional means, given the simulated parents
    values: Any  # simulated values


def pick(values: Array, nodes: Sequence[int]) -> Array:
    """values[nodes], where a single value stands for all."""
    if len(values) == 1 or tuple(nodes) == tuple(range(len(values))):
        return values
    return values.at[np.array(nodes, np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def by_node(step: Step, values: Array) -> Array:
    """values[*step.shape, row] as [node, row]."""
    return jnp.broadcast_to(values, (*step.shape, values.shape[-1])).reshape(-1, values.shape[-1])


def asked(by_variable: Mapping[int, Array], nodes: Sequence[Node], rows: int) -> Array | None:
    """These nodes' values[node, row], picked from those of their variables."""
    parts = []
    for variable, group in itertools.groupby(nodes, lambda node: node[0]):
        numbers = [number for _, number in group]
        parts.append(jnp.broadcast_to(pick(by_variable[variable], numbers), (len(numbers), rows)))
    return jnp.concatenate(parts) if parts else None


def parameters(
    model: Model, shared: Shared, states: Sequence[Any], variable: int, values: Mapping[int, Array]
) -> Any:
    """The parameters of all nodes of a variable, given its parents' values[node, row]."""
    step = model.schedule.steps[variable]
    held = shared.held
    assert step is not None
    parents = {
        p: pick(jnp.asarray(held[p])[:, None] if p in held else values[p], k)
        for p, k in step.parents
    }
    return model.mechanisms[variable].parameters(
        shared.inputs[variable], states[variable], step, parents
    )


def summary(model: Model, shared: Shared, variable: int, eta: Any, target: str) -> Array:
    """A variable's conditional mean or, for the outcome, its `target`; at its point, if any."""
    target = target if variable == len(model.mechanisms) - 1 else "mean"
    return model.mechanisms[variable].law.summary(eta, target, shared.points.get(variable))


def walk(
    model: Model, shared: Shared, states: Sequence[Any], rows: int, rule: Rule, target: str = "mean"
) -> Walked:
    """Steps 4 and 5 of Algorithm 1: each variable's parameters, and then its values or means."""
    schedule = model.schedule
    means: dict[int, Array] = {}
    values: dict[int, Array] = {}
    for variable, step in enumerate(schedule.steps):
        if step is None:
            continue
        eta = parameters(model, shared, states, variable, values)
        if variable in dict(schedule.means):
            # Where no mean is known, a simulated value has the right expectation.
            if model.mechanisms[variable].law.has_mean or variable in shared.points:
                means[variable] = by_node(step, summary(model, shared, variable, eta, target))
            else:
                means[variable] = by_node(step, rule(variable, step, eta))
        if step.simulated:
            values[variable] = by_node(step, rule(variable, step, eta))
    asked_values = asked(values, schedule.values, rows)
    if asked_values is not None and len(schedule.steps) - 1 in values:
        asked_values = _with_gaps(asked_values, values, schedule.simulated[:-1])
    asked_means = asked(means, schedule.means, rows)
    if asked_means is not None and len(schedule.simulated) > 1:
        # The last simulated variable's NaNs would reach the means anyway. It is included because,
        # without this second use, XLA simulates it again for each node that picks it.
        asked_means = _with_gaps(asked_means, values, schedule.simulated)
    return Walked(asked_means, asked_values)


def _with_gaps(results: Array, values: Mapping[int, Array], variables: Sequence[int]) -> Array:
    """`results`, with NaN wherever one of these variables is NaN.

    NaN marks a value that a table lacks, and a discrete variable after it would hide that.
    """
    for variable in variables:
        results = results + 0 * values[variable].sum(axis=0)
    return results


def with_new_groups(model: Model, draw: Draw, states: Any, ranks: Ranks | None) -> Any:
    """If new groups are asked for, give each row random effects of its own, shared by all worlds.

    Without `ranks` they are 0.
    """
    if not model.new_groups:
        return states
    sizes = list(map(len, draw.groups))
    if ranks is None:
        scores = jnp.zeros((sum(sizes), 1), "float32")
    else:
        scores = computed_once(ranks.normals(sum(sizes)))
    parts = jnp.split(scores, list(itertools.accumulate(sizes))[:-1])
    return in_groups(model, states, list(map(dot, draw.groups, parts)))


def inverting(model: Model, shared: Shared, ranks: Ranks) -> Rule:
    """Step 4 of Algorithm 1, M = F⁻(U). Both arms use the same U, so they are comonotone."""
    is_long = len(model.schedule.simulated) >= _LONG_CHAIN and on_cpu()

    @functools.cache  # so that variables with one law share a trace
    def icdf_of(law: Any) -> Callable[..., Array]:
        return jax.jit(functools.partial(law.icdf, complete=model.complete))

    def rule(variable: int, step: Step, eta: Any) -> Array:
        u = ranks(variable, step.streams)
        mechanism, table = model.mechanisms[variable], shared.tables[variable]
        if is_long and isinstance(mechanism, Regressions):
            return _node_by_node(icdf_of(mechanism.law), step, eta, u, table)
        values = mechanism.law.icdf(eta, u, table, model.complete)
        return values if variable == len(model.mechanisms) - 1 else computed_once(values)

    return rule


def _node_by_node(icdf: Callable[..., Array], step: Step, eta: Any, u: Array, table: Any) -> Array:
    """Every variable's loop has arrays of one shape, and XLA compiles equal steps only once."""
    constant = {name: x for name, x in eta.items() if not x.ndim}
    varying = {name: by_node(step, x) for name, x in eta.items() if x.ndim}

    def of_node(node: Any) -> Array:
        parameters, rank = jax.tree.map(computed_once, node)
        return icdf(parameters | constant, rank, table)

    return jax.lax.map(of_node, (varying, by_node(step, u))).reshape(*step.shape, -1)
