"""Average effects by the Monte Carlo g-formula: the paper's Algorithm 1.

    E Y(a, M(a')) ≈ (1/K) Σ_k Σ_i ω_i r(M_ik(a'), a, X_i),

where r is the outcome's conditional mean. With a shift, it is Algorithm S.1 or S.2.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.compile import widest
from zoib_jax._gformula import shifts
from zoib_jax._gformula.hoisting import hoisted
from zoib_jax._gformula.ranks import Ranks, noise_weight
from zoib_jax._gformula.tiles import Draw, Model, Shared, Tile, sum_over_tiles
from zoib_jax._gformula.walk import Walked, inverting, walk, with_new_groups
from zoib_jax._gformula.worlds import Step

OutcomeSummary = Literal["mean", "floor", "ceiling", "restricted_mean"]
"""What is averaged. For a time to an event, the "mean" is the risk."""


class Averages(NamedTuple):
    means: Array  # [λ, place], or [unit, place] if units are kept apart
    out_of_bounds: Array | None = None  # as in `Shift`


@dataclass(frozen=True)
class MonteCarlo:
    """The kernel. It returns `Averages`, and a copy of the simulation noise in their means."""

    target: OutcomeSummary = "mean"
    shift: str | None = None  # the scale of a sensitivity analysis
    stratified: bool = False

    dtype = np.float32
    values_a_row = extra_bytes = 0

    def __call__(self, model: Model, shared: Shared, draw: Draw, K: Array, rho: Array) -> Any:
        # Step 1, drawing ω, comes with the tiles.
        in_tile = functools.partial(self.over_replicates, model, shared, draw, K, rho)
        return sum_over_tiles(model, shared, draw, in_tile)

    def over_replicates(
        self, model: Model, shared: Shared, draw: Draw, K: Array, rho: Array, tile: Tile
    ) -> tuple[Averages, Array]:
        """Step 2, the loop over k. It keeps only running sums."""
        typical = _typical_cells(model, shared, draw, tile) if self.shift == "logit" else None
        replicate: Callable[[Array], Averages] = functools.partial(
            self.replicate, model, shared, draw, K, rho, tile, typical
        )
        if not all(mechanism.prepares for mechanism in model.mechanisms):
            replicate = hoisted(replicate, jnp.int32(0))
        replicate = jax.jit(replicate)  # or the loop would vectorise it over the draws four times

        def add(k: Array, sums: tuple[Averages, Array]) -> tuple[Averages, Array]:
            mean, noise = sums
            new = replicate(jnp.int32(k))
            mean = jax.tree.map(lambda old, x: old + x / K, mean, new)
            return mean, noise + new.means * noise_weight(k, K)

        count = 1 if draw.lambdas is None else len(draw.lambdas)
        zeros = jnp.zeros((model.apart or count, 4 if self.shift else len(model.schedule.means)))
        start = Averages(zeros, jnp.zeros(count) if self.shift == "linear" else None), zeros
        return jax.lax.fori_loop(
            shared.piece.first_replicate, shared.piece.end_replicate, add, start
        )

    def replicate(
        self,
        model: Model,
        shared: Shared,
        draw: Draw,
        K: Array,
        rho: Array,
        tile: Tile,
        typical: Array | None,
        k: Array,
    ) -> Averages:
        """Steps 3 to 5 for one k and all rows i of a tile, and their share of the sum in step 7."""
        ranks = Ranks(
            draw.simulation_key, tile.rows, k, K, len(model.mechanisms), self.stratified, rho
        )
        states = with_new_groups(model, draw, tile.states, ranks)
        by_row = walk(
            model, shared, states, len(tile.rows), inverting(model, shared, ranks), self.target
        )
        return over_rows(model, draw, tile, self.shift, by_row, typical)


def over_rows(
    model: Model, draw: Draw, tile: Tile, shift: str | None, by_row: Walked, typical: Any = None
) -> Averages:
    """A tile's share of Σ_i ω_i r, shifted for each λ of a sensitivity analysis."""
    if model.apart:
        # A GPU adds in any order, which float32 would show.
        terms = (by_row.means * tile.weights).T.astype(widest())
        return Averages(model.apart * jax.ops.segment_sum(terms, tile.units, model.apart))
    means = tile.average(by_row.means[: 4 if shift else None]).astype(widest())[None]
    if draw.lambdas is None:
        return Averages(means)
    moved, outside = (
        shifts.logit(tile, draw.lambdas, by_row.means, by_row.values, typical)
        if shift == "logit"
        else shifts.linear(tile, draw.lambdas, by_row.means, model.mechanisms[-1].law.support)
    )
    return Averages(means + moved, outside)


def _typical_cells(model: Model, shared: Shared, draw: Draw, tile: Tile) -> Array:
    """r[cell, row] with each mediator at its mean, for the logit shift's control variate."""

    def at_the_mean(variable: int, _: Step, eta: Any) -> Array:
        law = model.mechanisms[variable].law
        return law.mean(eta) if law.has_mean else law.icdf(eta, jnp.full((1, 1), 0.5))

    states = with_new_groups(model, draw, tile.states, None)
    return walk(model, shared, states, len(tile.rows), at_the_mean).means
