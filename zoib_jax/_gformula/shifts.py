"""The sensitivity shifts (the paper's Algorithms S.1 and S.2).

    E Y(a, M(a')) = Σ_i ω_i E[shift(r(M_i(a'), a, X_i), λ · (M_i(a) - M_i(a')))],

where r is the outcome's conditional mean. Only the cells with a ≠ a' are shifted. With several
mediators, r takes them all, and the gap that λ multiplies is that of one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from zoib_jax._gformula.tiles import Tile


class Shift(NamedTuple):
    moved: Any  # [λ, cell], for the cells 00, 01, 10 and 11
    out_of_bounds: Any  # [λ]: the share of shifted means that left the outcome's range


def _as_cells(crossed: Array) -> Array:
    return jnp.pad(crossed, [(0, 0), (1, 1)])


def linear(tile: Tile, lambdas: Array, means: Array, support: tuple[float, float]) -> Shift:
    """From means[4 cells and then the mediator's 2, row], which is all it needs (Proposition 2)."""
    gap = means[4:] - means[4:][::-1]

    def outside(lam: Array) -> Array:
        shifted = means[1:3] + lam * gap
        return tile.average(
            ((shifted < support[0]) | (shifted > support[1])).astype(gap.dtype)
        ).mean()

    return Shift(_as_cells(lambdas[:, None] * tile.average(gap)), jax.lax.map(outside, lambdas))


def logit(tile: Tile, lambdas: Array, cells: Array, mediators: Array, typical: Array) -> Shift:
    """From mediators[M(0), M(1) and then their copula partners, row].

    Each crossed cell gets a partner of its own. That leaves its expectation as it is, while r
    stays comonotone and λ = 0 gives exactly the plain effects. `typical` is like `cells`, but free
    of this replicate's ranks.
    """
    crossed, m, own = cells[1:3], mediators[:2], mediators[2:]
    headroom, gap = jnp.maximum(1 - crossed, 0), own - m[::-1]
    odds_against = headroom / crossed

    def moved(lam: Array) -> Array:
        # expit(logit r + shift) - r, which needs no logarithm and is exactly 0 at λ = 0.
        odds = jnp.exp(jnp.clip(lam * gap, -60, 60))
        return tile.average(headroom * (odds - 1) / (odds_against + odds))

    # own - m has mean zero, and with this slope it cancels most of the copula's noise.
    control = lambdas[:, None] * tile.average(typical[1:3] * (1 - typical[1:3]) * (own - m))
    return Shift(_as_cells(jax.lax.map(moved, lambdas) - control), jnp.zeros(len(lambdas)))
