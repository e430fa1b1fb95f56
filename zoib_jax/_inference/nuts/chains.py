"""NUTS transitions on one whitened block, as a pure function of its data."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.infer.hmc_util import dual_averaging

from zoib_jax._base.arrays import entry, with_entry
from zoib_jax._families.base import RowLikelihood
from zoib_jax._inference.block_data import Padded, linear_predictors, sum_over_rows
from zoib_jax._inference.nuts.integrators import LONGEST_STEP, integrator_for
from zoib_jax._inference.nuts.trees import UNIFORMS, build_tree
from zoib_jax._inference.priors import Normal
from zoib_jax._inference.products import product, total

SEGMENT = 250  # transitions a call; progress and Ctrl-C are handled between calls
_UNKNOWN = np.float32(1e30)
STATISTICS = ("lp", "energy", "diverging", "n_steps", "acceptance_rate", "step_size")
_, _update_step_size = dual_averaging()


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
    """Scalars are kept within vectors, because XLA compiles a kernel for each array."""

    state: Array  # the position, the gradient, the potential and the energy
    averaging: Array  # NumPyro's dual averaging of the log step size

    @property
    def z(self) -> Array:
        return self.state[..., : self.state.shape[-1] // 2 - 1]


class Segment(NamedTuple):
    """One call's transitions: how many, whether they adapt the step size, and to what rate."""

    length: ArrayLike
    adapting: ArrayLike
    target_accept: ArrayLike


class Noise(NamedTuple):
    """The random numbers of one call's transitions."""

    momenta: Any  # [transition, coordinate]
    uniforms: Any  # [transition, number]


class NoiseSource:
    """A chain's random numbers. Made by JAX, they would double the sampler's compile time."""

    def __init__(self, key: np.ndarray, moving: np.ndarray) -> None:
        """Coordinates that are not `moving` get no momentum."""
        self._moving = moving
        # With a stream each, neither kind depends on how a run is cut into calls.
        self._normal, self._uniform = np.random.default_rng(key).spawn(2)

    def draw(self, transitions: int, room: int) -> Noise:
        """Those of the next transitions, in arrays with `room` for so many."""
        momenta = np.zeros((room, len(self._moving)), np.float32)
        uniforms = np.empty((room, UNIFORMS), np.float32)  # the rest is never read
        shape = (transitions, np.count_nonzero(self._moving))
        momenta[:transitions, self._moving] = self._normal.standard_normal(shape, np.float32)
        self._uniform.random(dtype=np.float32, out=uniforms[:transitions])
        return Noise(momenta, uniforms)


def start_chain(z: np.ndarray, step_size: float) -> Chain:
    """A chain whose first transition stays put and only evaluates the potential.

    That spares the program a second copy of the likelihood, a fifth of its compile time.
    """
    log_step = np.log(step_size)
    averaging = np.array([log_step, log_step, 0, 0, log_step + 1], z.dtype)
    state = np.r_[z, np.zeros_like(z), _UNKNOWN, _UNKNOWN]
    return Chain(state, averaging)  # type: ignore[arg-type]


def in_new_target(chain: Chain) -> Chain:
    """The chain with its step size, about to evaluate another potential as in `start_chain`."""
    state: Any = np.r_[chain.state[:-2], _UNKNOWN, _UNKNOWN]
    return chain._replace(state=state)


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


def has_shallow_trees(target: Target, chains: Chain) -> bool:
    """Whether these adapted chains will stop every tree at three steps."""
    return not target.factors and bool(
        np.all(np.exp(np.asarray(chains.averaging)[:, 1]) > LONGEST_STEP)
    )


def advance(
    density: Density,
    target: Target,
    segment: Segment,
    chain: Chain,
    noise: Noise,
    shallow: bool = False,
) -> tuple[Chain, Array]:
    """Make `segment.length` transitions.

    Returns the chain, and for each row of the noise a position, the gradient for θ and
    `STATISTICS`.
    """
    dtype = chain.z.dtype
    size = len(chain.z)
    dense = len(target.centre)
    integrator = integrator_for(len(target.data.weights), size - dense)

    def leapfrog(length: Array, forward: Array, z: Array, momentum: Array, gradient: Array) -> Any:
        step = jnp.where(forward, length, -length)
        z, half = integrator.move(z, integrator.kick(z, momentum, gradient, step / 2), step)
        value, gradient = density(target, z)
        return z, integrator.kick(z, half, gradient, step / 2), gradient, value

    def transition(index: Array, carry: Any) -> Any:
        chain, trace = carry
        z, gradient, (potential, _) = jnp.split(chain.state, [size, 2 * size])
        moving = potential < _UNKNOWN
        momentum, uniforms = (entry(x, index) for x in noise)
        adapted = jnp.exp(jnp.where(segment.adapting, chain.averaging[0], chain.averaging[1]))
        step = jnp.minimum(adapted, integrator.longest_step)
        tree = build_tree(
            functools.partial(leapfrog, step * moving),
            (z, momentum.astype(dtype), gradient, potential),
            uniforms,
            jnp.where(moving, integrator.most_steps(adapted), 1),
            shallow,
        )
        accepted = tree.acceptance / tree.steps
        updated = _update_step_size(segment.target_accept - accepted, tuple(chain.averaging))
        averaging = jnp.where(segment.adapting & moving, jnp.stack(updated), chain.averaging)
        value, energy = tree.chosen[-2:]
        statistics = jnp.array([-value, energy, tree.diverging, tree.steps, accepted, step], dtype)
        row = jnp.concatenate([tree.chosen[: size + dense], statistics])
        return Chain(tree.chosen, averaging), with_entry(trace, index, row)

    trace = jnp.zeros((len(noise.momenta), size + dense + len(STATISTICS)), dtype)
    with jax.default_matmul_precision("highest"):  # for a user's own likelihood
        return jax.lax.fori_loop(0, segment.length, transition, (chain, trace))


def advance_together(
    density: Density, target: Target, segment: Segment, chains: Chain, noise: Noise
) -> tuple[Chain, Array]:
    """`advance`, vectorised over a leading axis of chains."""
    return jax.vmap(functools.partial(advance, density, target, segment))(chains, noise)


def advance_shallowly(
    density: Density, target: Target, segment: Segment, chains: Chain, noise: Noise
) -> tuple[Chain, Array]:
    """`advance_together` with no loop within a transition, for chains with shallow trees."""
    of_chain = functools.partial(advance, density, target, segment, shallow=True)
    return jax.vmap(of_chain)(chains, noise)
