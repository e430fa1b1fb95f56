"""The means of variables in worlds (the paper's Algorithm 1).

    E Y(a, M(a')) = Σ_i ω_i E[r(M_i(a'), a, X_i)],

where r is the outcome's conditional mean, and M is simulated or integrated out.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from zoib_jax._base.compile import computed_once, widest
from zoib_jax._gformula import shifts
from zoib_jax._gformula.hoisting import hoisted
from zoib_jax._gformula.ranks import Ranks, noise_weight
from zoib_jax._gformula.tiles import Draw, Model, Shared, Tile, sum_over_tiles
from zoib_jax._gformula.walk import (
    Walked,
    asked,
    by_node,
    inverting,
    parameters,
    pick,
    summary,
    walk,
    with_new_groups,
)


class Averages(NamedTuple):
    means: Any  # [λ, place], or [unit, place]
    out_of_bounds: Any  # [λ]


def _averages(
    model: Model, draw: Draw, tile: Tile, shift: str | None, found: Walked, typical: Any = None
) -> Averages:
    if model.apart:
        sums = jax.ops.segment_sum((found.means * tile.weights).T, tile.units, model.apart)
        return Averages(model.apart * sums.astype(widest()), jnp.zeros(1))
    means = tile.average(found.means[: 4 if shift else None]).astype(widest())[None]
    if shift is None:
        return Averages(means, jnp.zeros(1))
    moved, outside = (
        shifts.logit(tile, draw.lambdas, found.means, found.values, typical)
        if shift == "logit"
        else shifts.linear(tile, draw.lambdas, found.means, model.mechanisms[-1].law.support)
    )
    return Averages(means + moved, outside)


@dataclass(frozen=True)
class MonteCarlo:
    """Returns `Averages` over K replicates, and a copy of the noise in their means."""

    target: str = "mean"
    shift: str | None = None
    stratified: bool = False

    def __call__(self, model: Model, shared: Shared, draw: Draw, K: Any, rho: Any) -> Any:
        def at_the_mean(variable: int, _: Any, eta: Any) -> Array:
            law = model.mechanisms[variable].law
            return law.mean(eta) if law.has_mean else law.icdf(eta, jnp.full((1, 1), 0.5))

        def over_replicates(tile: Tile) -> tuple[Averages, Array]:
            rows, count, typical = len(tile.rows), len(model.mechanisms), None
            if self.shift == "logit":
                typical = walk(
                    model,
                    shared,
                    with_new_groups(model, draw, tile.states, None),
                    rows,
                    at_the_mean,
                ).means

            def replicate(k: Array) -> Averages:
                ranks = Ranks(draw.simulation_key, tile.rows, k, K, count, self.stratified, rho)
                states = with_new_groups(model, draw, tile.states, ranks)
                found = walk(
                    model, shared, states, rows, inverting(model, shared, ranks), self.target
                )
                return _averages(model, draw, tile, self.shift, found, typical)

            prepared = all(mechanism.prepares for mechanism in model.mechanisms)
            each = replicate if prepared else hoisted(replicate, jnp.int32(0))

            def accumulate(k: Array, running: tuple[Averages, Array]) -> tuple[Averages, Array]:
                (mean, noise), new = running, each(jnp.int32(k))
                mean = jax.tree.map(lambda old, x: old + x / K, mean, new)
                return mean, noise + new.means * noise_weight(k, K)

            shape = (
                (len(draw.lambdas), 4)
                if self.shift
                else (model.apart or 1, len(model.schedule.means))
            )
            zeros = Averages(jnp.zeros(shape), jnp.zeros(shape[0] if self.shift else 1))
            return jax.lax.fori_loop(
                shared.piece[1, 0], shared.piece[1, 1], accumulate, (zeros, zeros.means)
            )

        return sum_over_tiles(model, shared, draw, over_replicates)


@dataclass(frozen=True)
class Quadrature:
    """Returns `Averages` where one variable would be simulated, from a rule with `size` nodes and
    its point masses. They come with those of any coarser rule that the law has on the same
    nodes."""

    size: int
    target: str = "mean"
    shift: str | None = None

    def __call__(self, model: Model, shared: Shared, draw: Draw) -> list[Averages]:
        schedule, (inner,) = model.schedule, model.schedule.simulated

        def mean(tile: Tile, variable: int, points: Array, rules: list[Array]) -> list[Array]:
            step = schedule.steps[variable]
            assert step is not None

            def given(values: dict[int, Array]) -> Array:
                eta = parameters(model, shared, tile.states, variable, values)
                return summary(model, variable, eta, self.target)

            def add(
                totals: list[Array], node: tuple[Array, list[Array]]
            ) -> tuple[list[Array], None]:
                r, cases = computed_once(given({inner: node[0]})), dict(step.parents)[inner]
                return [
                    old + pick(w, cases) * r for old, w in zip(totals, node[1], strict=True)
                ], None

            if inner not in dict(step.parents):
                return [by_node(step, given({}))] * len(rules)
            zeros = [jnp.zeros((*step.shape, len(tile.rows)))] * len(rules)
            return [by_node(step, total) for total in jax.lax.scan(add, zeros, (points, rules))[0]]

        def integrate(tile: Tile) -> list[Averages]:
            points, rules = self._rules(
                model, inner, parameters(model, shared, tile.states, inner, {})
            )
            means = {v: mean(tile, v, points, rules) for v in dict(schedule.means)}
            by_rule = ({v: own[k] for v, own in means.items()} for k in range(len(rules)))
            found = (Walked(asked(own, schedule.means, len(tile.rows)), None) for own in by_rule)
            return [_averages(model, draw, tile, self.shift, own) for own in found]

        return sum_over_tiles(model, shared, draw, integrate)

    def _rules(
        self, model: Model, variable: int, eta: dict[str, Array]
    ) -> tuple[Array, list[Array]]:
        """Points[point, node, row], and their weights in each rule."""
        law, step = model.mechanisms[variable].law, model.schedule.steps[variable]
        assert step is not None
        eta = {name: by_node(step, value) for name, value in eta.items()}
        if law.summable:
            values, masses = law.sum_rule(eta)
            return values[:, None, None], [masses]
        # Where all rows and arms share the points, r is worked out once for them all.
        (points, inside), coarser = law.quadrature(eta, self.size), law.coarser_rule(self.size)
        atoms = [jnp.full((1, *points.shape[1:]), atom) for atom in law.atoms]
        ends = [jnp.broadcast_to(mass, (1, *inside.shape[1:])) for mass in law.masses(eta)]
        rules = [inside] if coarser is None else [inside, jnp.tensordot(coarser, inside, 1)]
        return jnp.concatenate([*atoms, points]), [jnp.concatenate([*ends, own]) for own in rules]
