"""Average effects without simulation, by a weighted sum over the values of one mediator."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.compile import computed_once
from zoib_jax._gformula.average import Averages, OutcomeSummary, over_rows
from zoib_jax._gformula.tiles import Draw, Model, Shared, Tile, sum_over_tiles
from zoib_jax._gformula.walk import Walked, asked, by_node, parameters, pick, summary


@dataclass(frozen=True)
class Quadrature:
    """The kernel, for a rule with `size` nodes beside the mediator's point masses.

    It returns a list of `Averages`: the rule's, and those of any coarser rule on the same nodes.
    """

    size: int
    target: OutcomeSummary = "mean"
    shift: str | None = None

    dtype = np.float64
    extra_bytes = 0

    @property
    def values_a_row(self) -> int:
        return self.size

    def __call__(self, model: Model, shared: Shared, draw: Draw) -> list[Averages]:
        in_tile = functools.partial(self._integrate, model, shared, draw)
        return sum_over_tiles(model, shared, draw, in_tile)

    def _integrate(self, model: Model, shared: Shared, draw: Draw, tile: Tile) -> list[Averages]:
        (inner,) = model.schedule.simulated
        points, rules = self._rules(model, inner, parameters(model, shared, tile.states, inner, {}))
        wanted = model.schedule.means
        means = {v: self._expectations(model, shared, tile, v, points, rules) for v in dict(wanted)}
        by_rule = ({v: means[v][k] for v in means} for k in range(len(rules)))
        by_row = (Walked(asked(x, wanted, len(tile.rows)), None) for x in by_rule)
        return [over_rows(model, draw, tile, self.shift, walked) for walked in by_row]

    def _expectations(
        self,
        model: Model,
        shared: Shared,
        tile: Tile,
        variable: int,
        points: Array,
        rules: list[Array],
    ) -> list[Array]:
        """A variable's means[node, row] under each rule."""
        (inner,) = model.schedule.simulated
        step = model.schedule.steps[variable]
        assert step is not None

        def given(values: dict[int, Array]) -> Array:
            eta = parameters(model, shared, tile.states, variable, values)
            return summary(model, shared, variable, eta, self.target)

        def add(totals: list[Array], node: tuple[Array, list[Array]]) -> tuple[list[Array], None]:
            point, weights = node
            r = computed_once(given({inner: point}))
            cases = dict(step.parents)[inner]
            return [old + pick(w, cases) * r for old, w in zip(totals, weights, strict=True)], None

        if inner not in dict(step.parents):
            return [by_node(step, given({}))] * len(rules)
        zeros = [jnp.zeros((*step.shape, len(tile.rows)))] * len(rules)
        return [by_node(step, total) for total in jax.lax.scan(add, zeros, (points, rules))[0]]

    def _rules(
        self, model: Model, variable: int, eta: dict[str, Array]
    ) -> tuple[Array, list[Array]]:
        """Points[point, node, row], and their weights in each rule."""
        law = model.mechanisms[variable].law
        step = model.schedule.steps[variable]
        assert step is not None
        eta = {name: by_node(step, value) for name, value in eta.items()}
        if law.summable:
            values, masses = law.sum_rule(eta)
            return values[:, None, None], [masses]
        # Where all rows and arms share the points, r is worked out once for them all.
        points, inside = law.quadrature(eta, self.size)
        coarser = law.coarser_rule(self.size)
        atoms = [jnp.full((1, *points.shape[1:]), atom) for atom in law.atoms]
        ends = [jnp.broadcast_to(mass, (1, *inside.shape[1:])) for mass in law.masses(eta)]
        rules = [inside] if coarser is None else [inside, jnp.tensordot(coarser, inside, 1)]
        return jnp.concatenate([*atoms, points]), [jnp.concatenate([*ends, rule]) for rule in rules]
