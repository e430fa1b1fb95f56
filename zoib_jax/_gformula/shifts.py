"""The sensitivity shifts (the paper's Algorithms S.1 and S.2).

    E Y(a, M(a')) = Σ_i ω_i E[shift(r(M_i(a'), a, X_i), λ · (M_i(a) - M_i(a')))],

where r is the outcome's conditional mean. Only the cells with a ≠ a' are shifted. With several
mediators, r takes them all, and λ multiplies the gap in the one that shares the hidden cause. Both
of its values are simulated from the earlier mediators under a', since r has adjusted for those.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from zoib_jax._base.arrays import AnyArray
from zoib_jax._gformula.tiles import Tile


class Shift(NamedTuple):
    moved: Any  # [λ, cell], for the cells 00, 01, 10 and 11
    out_of_bounds: Any = None  # [λ]: the share of shifted means outside the range, if any can be


def _as_cells(crossed: Array) -> Array:
    return jnp.pad(crossed, [(0, 0), (1, 1)])


def linear(tile: Tile, lambdas: AnyArray, means: Array, support: tuple[float, float]) -> Shift:
    """Algorithm S.2's shift of each cell. By Proposition 2 it needs only means.

    The crossed cells are Y(0, M(1)) and Y(1, M(0)). Of means[:, row], entries 0 to 3 are r in the
    four cells, 4 and 5 are E M(a') in the crossed cells, and 6 and 7 are E M(a) in them.
    """
    gap = means[6:] - means[4:6]

    def outside(lam: Array) -> Array:
        shifted = means[1:3] + lam * gap
        return tile.average(
            ((shifted < support[0]) | (shifted > support[1])).astype(gap.dtype)
        ).mean()

    return Shift(_as_cells(jnp.outer(lambdas, tile.average(gap))), jax.lax.map(outside, lambdas))


def logit(tile: Tile, lambdas: AnyArray, cells: Array, mediators: Array, typical: Array) -> Shift:
    """Algorithm S.1's shift of each cell. mediators[:, row] come in pairs, for the crossed cells.

    For Y(a, M(a')), the pairs are M(a'), then M(a) at the same rank, and then M(a) at a partner
    rank, which the copula draws with correlation ρ.
    Each crossed cell gets a partner of its own. That leaves its expectation as it is, while r
    stays comonotone and λ = 0 gives exactly the plain effects. `typical` is like `cells`, but free
    of this replicate's ranks.
    """
    crossed = cells[1:3]
    as_set, same_rank, partner = jnp.split(mediators, 3)
    headroom = jnp.maximum(1 - crossed, 0)
    gap = partner - as_set
    odds_against = headroom / crossed

    def moved(lam: Array) -> Array:
        # expit(logit r + shift) - r, which needs no logarithm and is exactly 0 at λ = 0.
        odds = jnp.exp(jnp.clip(lam * gap, -60, 60))
        return tile.average(headroom * (odds - 1) / (odds_against + odds))

    # partner - same_rank has mean zero, and with this slope it cancels most of the copula's noise.
    control = lambdas[:, None] * tile.average(
        typical[1:3] * (1 - typical[1:3]) * (partner - same_rank)
    )
    return Shift(_as_cells(jax.lax.map(moved, lambdas) - control))
