"""Average effects, plain or under a sensitivity shift (the paper's Algorithms 1, S.1 and S.2).

    E Y(a, M(a')) = Σ_i ω_i E[shift(r(M_i(a'), a, X_i), λ · (M_i(a) - M_i(a')))],

where r is the outcome's conditional mean. Only the cells with a ≠ a' are shifted.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import erf, erf_inv

from zoib_jax._base.random import uniform_pair
from zoib_jax._gformula.world import (
    Draw,
    Model,
    Tile,
    World,
    contrasts,
    noise_weight,
    outcome_predictors,
    outcome_summary,
    simulate_mediators,
    sum_over_tiles,
)


class Averages(NamedTuple):
    effects: Any  # [λ, effect]
    out_of_bounds: Any  # [λ]: the share of shifted means that left the outcome's range


def _crossed(cells: Array) -> Array:
    """Each arm's cell with the other arm's mediator."""
    return jnp.stack([cells[0, 1], cells[1, 0]])


def _as_cells(crossed: Array) -> Array:
    """crossed[λ, arm] as [λ, arm, mediator's arm], zero where the two arms agree."""
    return crossed[..., None] * (1 - jnp.eye(2))


def _averages(
    model: Model, draw: Draw, tile: Tile, scale: str | None, r: Array, gap: Any
) -> Averages:
    """Effects from means r[arm, mediator's arm, row] and gap[arm, row] = M(arm) - M(other arm)."""
    cells = tile.average(r).astype(jnp.float64)[None]
    if scale is None:
        return Averages(contrasts(cells), jnp.zeros(1))
    crossed = _crossed(r)
    headroom = jnp.maximum(1 - crossed, 0)
    odds_against = headroom / crossed

    def on_logit_scale(lam: Array) -> tuple[Array, Array]:
        # expit(logit r + shift) - r, which needs no logarithm and is exactly 0 at λ = 0.
        odds = jnp.exp(jnp.clip(lam * gap, -60, 60))
        moved = headroom * (odds - 1) / (odds_against + odds)
        return tile.average(moved), jnp.zeros(())

    def on_linear_scale(lam: Array) -> tuple[Array, Array]:
        (lower, upper), shifted = model.outcome.support, crossed + lam * gap
        outside = ((shifted < lower) | (shifted > upper)).astype(r.dtype)
        return lam * tile.average(gap), tile.average(outside).mean()

    shift = on_logit_scale if scale == "logit" else on_linear_scale
    moved, outside = jax.lax.map(shift, draw.lambdas)
    return Averages(contrasts(cells + _as_cells(moved)), outside)


def _mean_gap(model: Model, tile: Tile) -> Array:
    """A linear shift needs only the mediators' means (the paper's Proposition 2)."""
    means = model.mediator.mean(tile.mediator)
    return means - means[::-1]


@dataclass(frozen=True)
class MonteCarlo:
    """Returns `Averages` over K replicates, and a copy of the noise in their effects."""

    target: str = "mean"
    scale: str | None = None

    def __call__(self, model: Model, world: World, draw: Draw, K: Array, rho: Array) -> Any:
        def means(tile: Tile, m: Array) -> Array:
            eta = outcome_predictors(world, tile.outcome, m)
            return outcome_summary(model.outcome, eta, self.target)

        def replicate(tile: Tile, typical: Array, k: Array) -> Averages:
            u, spare = uniform_pair(draw.simulation_key, k, tile.rows)
            m = simulate_mediators(model, world, tile.mediator, u)
            if self.scale != "logit":
                gap = None if self.scale is None else _mean_gap(model, tile)
                return _averages(model, draw, tile, self.scale, means(tile, m), gap)
            # Each crossed cell gets its own copula partner. That leaves its expectation as it
            # is, while r stays comonotone and λ = 0 gives exactly the plain effects.
            first, second = erf_inv(2 * u - 1), erf_inv(2 * spare - 1)
            partner = (1 + erf(rho * first + jnp.sqrt(1 - rho**2) * second)) / 2
            partner = jnp.where(rho == 1, u, jnp.clip(partner, 2.0**-24, 1 - 2.0**-24))
            own = simulate_mediators(model, world, tile.mediator, partner)
            found = _averages(model, draw, tile, "logit", means(tile, m), own - m[::-1])
            # own - m has mean zero, and with this slope it cancels most of the copula's noise.
            noise = tile.average(typical * (1 - typical) * (own - m))
            control = contrasts(_as_cells(draw.lambdas[:, None] * noise))
            return found._replace(effects=found.effects - control)

        def over_replicates(tile: Tile) -> tuple[Averages, Array]:
            typical = _crossed(means(tile, model.mediator.mean(tile.mediator)))

            def accumulate(k: Array, running: tuple[Averages, Array]) -> tuple[Averages, Array]:
                (mean, noise), new = running, replicate(tile, typical, k)
                mean = jax.tree.map(lambda old, x: old + x / K, mean, new)
                return mean, noise + new.effects * noise_weight(k, K)

            count = 1 if self.scale is None else len(draw.lambdas)
            zeros = Averages(jnp.zeros((count, 5)), jnp.zeros(count))
            return jax.lax.fori_loop(
                world.piece[1, 0], world.piece[1, 1], accumulate, (zeros, zeros.effects)
            )

        return sum_over_tiles(model, world, draw, over_replicates)


@dataclass(frozen=True)
class Quadrature:
    """Returns `Averages` from a rule with `size` nodes, plus the mediator's point masses."""

    size: int
    target: str = "mean"
    scale: str | None = None

    def __call__(self, model: Model, world: World, draw: Draw) -> Averages:
        def integrate(tile: Tile) -> Averages:
            law, shape = model.mediator, (2, len(tile.rows))
            points = [jnp.full((1, *shape), atom) for atom in law.atoms]
            weights = [jnp.broadcast_to(mass, (1, *shape)) for mass in law.masses(tile.mediator)]
            if not law.discrete:
                nodes, node_weights = law.quadrature(tile.mediator, self.size)
                # Where all rows and both arms share the nodes, r is worked out once for both arms.
                points = [p[:, : nodes.shape[1], : nodes.shape[2]] for p in points] + [nodes]
                weights.append(node_weights)

            def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
                eta = outcome_predictors(world, tile.outcome, node[0])
                return total + node[1] * outcome_summary(model.outcome, eta, self.target), None

            rule = (jnp.concatenate(points), jnp.concatenate(weights))
            r, _ = jax.lax.scan(add, jnp.zeros((2, *shape)), rule)
            gap = None if self.scale is None else _mean_gap(model, tile)
            return _averages(model, draw, tile, self.scale, r, gap)

        return sum_over_tiles(model, world, draw, integrate)


def controlled_direct_effects(model: Model, world: World, draw: Draw, values: Array) -> Array:
    """E Y(1, m) - E Y(0, m) for each of the mediator's `values`."""

    def effects(tile: Tile) -> Array:
        r = model.outcome.mean(outcome_predictors(world, tile.outcome, values[:, None]))
        return tile.average(r[1] - r[0])

    return sum_over_tiles(model, world, draw, effects)


def effect_on_mediator(model: Model, world: World, draw: Draw) -> Array:
    """ϖ = E M(1) - E M(0)."""
    return sum_over_tiles(model, world, draw, lambda t: t.average(_mean_gap(model, t)[1:]))
