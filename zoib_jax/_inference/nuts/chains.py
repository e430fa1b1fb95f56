"""NumPyro's NUTS transition on one whitened block, as a pure function of its data."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from zoib_jax._base.random import branching_key
from zoib_jax._families.base import RowLikelihood
from zoib_jax._inference.block_data import Padded, linear_predictors, sum_over_rows
from zoib_jax._inference.nuts.trees import (
    SHALLOW,
    IntegratorState,
    build_shallow_tree,
    build_tree,
    update_step_size,
)
from zoib_jax._inference.priors import Normal
from zoib_jax._inference.products import product, total

SEGMENT = 250  # transitions a call; progress and Ctrl-C are handled between calls
MAX_TREE_DEPTH = 8
# In a standard normal, paths are circles of period 2π, and NUTS stops between π and 2π. Seven steps
# longer than this would pass 2π, and NUTS would miss their U-turn.
LONGEST_STEP = 0.85
_MANY_EFFECTS, _ROUND_STEP = 200, 0.27
_UNKNOWN = np.float32(1e30)
STATISTICS = ("lp", "energy", "diverging", "n_steps", "acceptance_rate", "step_size")


class Target(NamedTuple):
    """The posterior of z, where θ = centre + whitening·z.

    Predictors and log-likelihoods are taken relative to the centre's. Their sums then stay small,
    and float32 keeps its digits however many rows there are.
    """

    data: Padded
    prior: Normal
    centre: Array
    whitening: Array
    eta_at_centre: list[Array]
    log_likelihood_at_centre: Array
    factors: tuple[Any, ...] = ()  # random effects, whose coordinates follow those of θ


Density = Callable[[Target, Array], tuple[Array, Array]]
"""The negative log posterior, up to a constant, and its gradient. It must be hashable."""


class Chain(NamedTuple):
    z: Array
    potential: Array
    gradient: Array
    key: Array
    averaging: tuple[Array, ...]  # NumPyro's dual averaging of the log step size


class Segment(NamedTuple):
    """One call's transitions: how many, whether they adapt the step size, and to what rate."""

    length: ArrayLike
    adapting: ArrayLike
    target_accept: ArrayLike


def start_chain(z: np.ndarray, key: np.ndarray, step_size: float) -> Chain:
    """A chain whose first transition stays put and only evaluates the potential.

    That spares the program a second copy of the likelihood, a fifth of its compile time.
    """
    log_step = np.log(step_size).astype(z.dtype)
    zero = np.zeros((), z.dtype)
    averaging = (log_step, log_step, zero, np.int32(0), log_step + z.dtype.type(1))
    return Chain(z, zero + _UNKNOWN, np.zeros_like(z), key, averaging)  # type: ignore[arg-type]


def in_new_target(chain: Chain) -> Chain:
    """The chain with its step size, about to evaluate another potential as in `start_chain`."""
    return chain._replace(potential=np.full_like(chain.potential, _UNKNOWN))  # type: ignore[arg-type]


def _gain_and_score(log_likelihood: RowLikelihood, rows: Any, move: Array) -> tuple[Array, Array]:
    """These rows' log-likelihood at centre + move, less that at the centre, and its gradient."""
    (designs, statistics, weights), eta_at_centre, at_centre = rows
    eta = list(map(jnp.add, eta_at_centre, linear_predictors(designs, move)))
    values, pull_back = jax.vjp(lambda eta: log_likelihood(eta, statistics), eta)
    (gradients,) = pull_back(weights)
    used = weights > 0
    scores = [product(x, jnp.where(used, g, 0)) for x, g in zip(designs, gradients, strict=True)]
    gain = total(jnp.where(used, values - at_centre, 0), weights)
    return gain, jnp.concatenate(scores)


@dataclass(frozen=True)
class Ungrouped:
    """The `Density` of a block without random effects."""

    log_likelihood: RowLikelihood

    def __call__(self, target: Target, z: Array) -> tuple[Array, Array]:
        move = product(target.whitening, z)
        gain, score = sum_over_rows(
            lambda rows: _gain_and_score(self.log_likelihood, rows, move),
            (target.data, target.eta_at_centre, target.log_likelihood_at_centre),
        )
        penalty = target.prior.penalty_change(target.centre, move)
        gradient = target.prior.gradient(target.centre + move) - score
        return penalty - gain, product(gradient, target.whitening)


def _kinetic(inverse_mass: Array, momentum: Array) -> Array:
    return jnp.sum(momentum**2) / 2


def _drift(z: Array, momentum: Array, step: Array) -> tuple[Array, Array]:
    return z + step * momentum, momentum


def _turn(z: Array, momentum: Array, step: Array) -> tuple[Array, Array]:
    """The exact motion in a standard normal."""
    cos = jnp.cos(step)
    sin = jnp.sin(step)
    return cos * z + sin * momentum, cos * momentum - sin * z


def has_shallow_trees(target: Target, chains: Chain) -> bool:
    """Whether these adapted chains will stop every tree at three steps."""
    return not target.factors and bool(np.all(np.exp(chains.averaging[1]) > LONGEST_STEP))


def advance(
    density: Density,
    target: Target,
    segment: Segment,
    chain: Chain,
    build: Callable[..., Any] = build_tree,
) -> tuple[Chain, Array]:
    """Make `segment.length` transitions.

    Returns the chain, and `SEGMENT` rows that each hold a position, the gradient for θ and
    `STATISTICS`.
    """
    dtype = chain.z.dtype
    size = len(chain.z)
    dense = len(target.centre)
    # Split HMC (Shahbaba and others, 2014): if the motion takes care of the gradient's normal part,
    # steps can be twice as long. Random effects are too far from normal, and would diverge.
    move, normal = (_drift, 0) if target.factors else (_turn, 1)

    def leapfrog(step: Array, inverse_mass: Array, state: Any) -> Any:
        z, momentum, _, gradient = state
        z, half = move(z, momentum - step / 2 * (gradient - normal * z), step)
        value, gradient = density(target, z)
        momentum = half - step / 2 * (gradient - normal * z)
        return IntegratorState(z, momentum, value, gradient)

    def transition(index: Array, carry: Any) -> Any:
        chain, trace = carry
        moving = chain.potential < _UNKNOWN
        momentum_key, tree_key = jax.random.split(branching_key(chain.key))
        momentum = jax.random.normal(momentum_key, (size,), dtype)
        adapted = jnp.exp(jnp.where(segment.adapting, chain.averaging[0], chain.averaging[1]))
        step = jnp.minimum(adapted, LONGEST_STEP)
        # Only a nearly standard normal posterior allows such long steps. Three of them reach points
        # independent of the start. More would reach -z, which says nothing new about the variance.
        depth = jnp.where(normal * adapted > LONGEST_STEP, SHALLOW, MAX_TREE_DEPTH)
        if size - dense >= _MANY_EFFECTS:
            # With many random effects too, a long step shows a nearly normal posterior. Its 15
            # steps can pass 2π and hide the U-turn, so the tree stops at that depth.
            depth = jnp.where(adapted > _ROUND_STEP, 4, depth)
        tree = build(
            leapfrog,
            _kinetic,
            IntegratorState(chain.z, momentum, chain.potential, chain.gradient),
            jnp.ones(size, dtype),
            step * moving,
            tree_key,
            max_tree_depth=(jnp.where(moving, depth, 1), MAX_TREE_DEPTH),
        )
        accepted = tree.sum_accept_probs / tree.num_proposals
        averaging = jax.tree.map(
            lambda new, old: jnp.where(segment.adapting & moving, new, old).astype(old.dtype),
            update_step_size(segment.target_accept - accepted, chain.averaging),
            chain.averaging,
        )
        z, value, gradient = tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad
        statistics = [-value, tree.z_proposal_energy, tree.diverging, tree.num_proposals]
        row = jnp.concatenate(
            [z, gradient[:dense], jnp.array([*statistics, accepted, step], dtype)]
        )
        key = chain.key + np.array([0, 1], np.uint32)  # Threefry is made for counted keys
        return Chain(z, value, gradient, key, averaging), trace.at[index].set(row)

    trace = jnp.zeros((SEGMENT, size + dense + len(STATISTICS)), dtype)
    with jax.default_matmul_precision("highest"):  # for NumPyro's own products
        return jax.lax.fori_loop(0, segment.length, transition, (chain, trace))


def advance_together(
    density: Density, target: Target, segment: Segment, chains: Chain
) -> tuple[Chain, Array]:
    """`advance`, vectorised over a leading axis of chains."""
    return jax.vmap(lambda chain: advance(density, target, segment, chain))(chains)


def advance_shallowly(
    density: Density, target: Target, segment: Segment, chains: Chain
) -> tuple[Chain, Array]:
    """`advance_together` with no loop within a transition, for chains with shallow trees."""
    of_chain = functools.partial(advance, density, target, segment, build=build_shallow_tree)
    return jax.vmap(of_chain)(chains)
