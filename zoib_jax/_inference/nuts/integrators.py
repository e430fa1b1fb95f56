"""How a chain moves between two evaluations of the gradient, and how far it may go."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from zoib_jax._inference.nuts.trees import MAX_TREE_DEPTH, SHALLOW

_MANY_EFFECTS = 200
_ROWS_AN_EFFECT = 5  # from which an effect's posterior is nearly normal


class Integrator(NamedTuple):
    """Leapfrog steps, or those of split HMC (Shahbaba and others, 2014).

    A split step moves exactly as in a standard normal, and only the rest of the gradient acts at
    its ends. In a standard normal, paths are circles of period 2π, and NUTS stops between π and 2π.
    A tree that passed 2π would hide its U-turn, so long steps come with small trees.
    """

    is_split: bool
    longest_step: float
    least_ess: float  # for each draw; a block with less runs twice as long
    limits: tuple[tuple[float, int], ...] = ()  # a step size, and the most steps above it

    def move(self, z: Array, momentum: Array, step: Array) -> tuple[Array, Array]:
        if not self.is_split:
            return z + step * momentum, momentum
        cos, sin = jnp.cos(step), jnp.sin(step)
        return cos * z + sin * momentum, cos * momentum - sin * z

    def kick(self, z: Array, momentum: Array, gradient: Array, step: Array) -> Array:
        return momentum - step * (gradient - z if self.is_split else gradient)

    def most_steps(self, adapted: Array) -> Array:
        """For the step size that the warm-up has found, before `longest_step` cuts it."""
        most = jnp.int32(2**MAX_TREE_DEPTH - 1)
        for step, steps in self.limits:
            most = jnp.where(adapted > step, steps, most)
        return most


LONGEST_STEP = 0.85  # seven longer ones would pass 2π


def integrator_for(rows: int, effects: int) -> Integrator:
    """That of a block with so many rows and random effects."""
    if not effects:
        # Only a nearly normal posterior allows the longest steps. Three of them reach points that
        # are independent of the start. More would reach -z, which says nothing of the variance.
        return Integrator(True, LONGEST_STEP, 0.7, ((LONGEST_STEP, 2**SHALLOW - 1),))
    if effects < _MANY_EFFECTS:
        return Integrator(False, LONGEST_STEP, 0.25)
    if rows < _ROWS_AN_EFFECT * effects:  # split steps would diverge
        return Integrator(False, LONGEST_STEP, 0.25, ((0.27, 15),))
    # A leapfrog's error grows with the number of effects, even if they are normal. Seven of these
    # steps just pass π, and longer ones would diverge in the tail of the effects' SD. Such short
    # paths can mix that SD slowly, so more is asked of their effective draws.
    return Integrator(True, 0.47, 0.5, ((0.27, 15), (0.4, 7)))
