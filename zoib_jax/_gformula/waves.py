"""The g-formula over waves. A few chains of each person's life go through the waves together.

Waves whose mechanisms have one form are the steps of a scan, and so compile once.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.arrays import AnyArray
from zoib_jax._base.compile import computed_once, widest
from zoib_jax._gformula.average import OutcomeSummary
from zoib_jax._gformula.mechanisms import Regressions, Regressors
from zoib_jax._gformula.ranks import Ranks, noise_weight
from zoib_jax._gformula.tiles import Draw, Model, Shared, Tile, sum_over_tiles
from zoib_jax._gformula.walk import by_node, pick
from zoib_jax._gformula.worlds import Step


class Chains(NamedTuple):
    """Each field has an entry for each chain. An arm is a whole history of treatments."""

    arms: tuple[int, ...]  # that the confounders and the outcomes respond to
    streams: tuple[int, ...]  # of ranks
    lenders: tuple[int, ...]  # the chain whose mediators it has
    mediator_arms: tuple[int, ...]  # of just the first chains, which have mediators of their own

    def step(self, is_mediator: bool) -> Step:
        arms = self.mediator_arms if is_mediator else self.arms
        return Step(arms, self.streams[: len(arms)], (), simulated=True)


CONDITIONAL = Chains((0, 0, 1, 1), (0, 0, 0, 0), (0, 1, 2, 3), (0, 1, 0, 1))
"""The cells 00, 01, 10 and 11. Each draws its mediators given its own past."""

MARGINAL = Chains((0, 1, 0, 0, 1, 1), (1, 1, 0, 0, 0, 0), (0, 1, 0, 1, 0, 1), (0, 1))
"""Two lives that are left alone, and then the four cells, which borrow the mediators of those."""


class Run(NamedTuple):
    """The form of some consecutive waves. Variables are numbered in causal order."""

    mechanisms: tuple[Regressions, ...]  # without the outcome's, where that is not measured
    # For each input of theirs by its number: a variable, and how many waves back it is taken.
    parents: tuple[tuple[int, int], ...]
    stages: tuple[int, ...]  # the numbers of the θ that these waves use


class Wave(NamedTuple):
    """The arrays of a wave. Those of a run have an axis of waves in front."""

    number: AnyArray
    stage: AnyArray  # among those of the run
    scales: AnyArray  # [variable, 2]: the offset and the span of its unit scale, in the last wave's
    inputs: Sequence[Sequence[Regressors]]  # of each mechanism


class Inputs(NamedTuple):
    runs: Sequence[Wave]
    baseline: AnyArray  # [tile, variable, row]


class _Lives(NamedTuple):
    """What one wave hands to the next."""

    past: list[list[Array]]  # by variable and waves back, values[chain, row]
    surviving: Array  # [chain, row]: the chance of having had no event
    gaps: Array  # [row]: NaN once a table has lacked a value, and else 0


@dataclass(frozen=True)
class OverWaves:
    """The kernel. It returns the outcome's means[wave, chain], and a copy of their noise."""

    chains: Chains
    mediators: range  # among the variables
    is_event: bool  # if so, a mean is the risk by that wave
    target: OutcomeSummary = "mean"
    stratified: bool = False

    dtype = np.float32
    values_a_row = extra_bytes = 0

    def __call__(self, model: Model, shared: Shared, draw: Draw, K: Array) -> Any:
        def in_tile(tile: Tile) -> tuple[Array, Array]:
            replicate = jax.jit(functools.partial(self._replicate, model, shared, draw, K, tile))

            def add(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
                new = replicate(jnp.int32(k)).astype(widest())
                return sums[0] + new / K, sums[1] + new * noise_weight(k, K)

            zeros = jnp.zeros((model.schedule.waves, len(self.chains.arms)))
            piece = shared.piece
            return jax.lax.fori_loop(
                piece.first_replicate, piece.end_replicate, add, (zeros, zeros)
            )

        bare = model._replace(mechanisms=(), schedule=model.schedule._replace(steps=()))
        return sum_over_tiles(bare, shared._replace(inputs=()), draw._replace(thetas=()), in_tile)

    def _replicate(
        self, model: Model, shared: Shared, draw: Draw, K: Array, tile: Tile, k: Array
    ) -> Array:
        runs: Any = model.mechanisms
        (inputs,) = shared.inputs
        index = tile.rows[0] // len(tile.rows)
        shape = (len(self.chains.arms), len(tile.rows))
        past = []
        for variable, values in enumerate(jnp.unstack(jnp.asarray(inputs.baseline)[index])):
            backs = (back for run in runs for x, back in run.parents if x == variable)
            past.append([jnp.broadcast_to(values, shape)] * max(backs, default=0))
        lives = _Lives(past, jnp.ones(shape, self.dtype), jnp.zeros(shape[1], self.dtype))
        ranks = Ranks(draw.simulation_key, tile.rows, k, K, len(past), self.stratified)
        means = []
        for run, waves in zip(runs, inputs.runs, strict=True):
            thetas = jax.tree.map(lambda *x: jnp.stack(x), *(draw.thetas[s] for s in run.stages))
            step = functools.partial(self._wave, model, shared, tile, ranks, run, thetas)
            lives, of_run = jax.lax.scan(step, lives, _of_tile(waves, index))
            means.append(of_run)
        return jnp.concatenate(means)

    def _wave(
        self,
        model: Model,
        shared: Shared,
        tile: Tile,
        ranks: Ranks,
        run: Run,
        thetas: Any,
        lives: _Lives,
        wave: Wave,
    ) -> tuple[_Lives, Array]:
        past, surviving, gaps = lives
        ranks = ranks._replace(wave=wave.number)
        now: dict[int, Array] = {}
        mean = jnp.zeros_like(surviving)
        for variable, mechanism in enumerate(run.mechanisms):
            step = self.chains.step(variable in self.mediators)
            parents = {
                number: values[: len(step.streams)]
                for number, values in _parents(run, wave, past, now).items()
            }
            theta = jax.tree.map(lambda x: x[wave.stage], thetas[variable])
            state = mechanism.prepare(wave.inputs[variable], theta, 0)
            eta = mechanism.parameters(wave.inputs[variable], state, step, parents)
            law, is_outcome = mechanism.law, variable == len(past) - 1
            if past[variable] or not (is_outcome and law.has_mean):
                table = shared.tables[variable]
                icdf = functools.partial(law.icdf, table=table, complete=model.complete)
                values = _drawn(icdf, eta, step, ranks, variable)
                if variable in self.mediators:
                    values = pick(values, self.chains.lenders)
                now[variable] = computed_once(jnp.broadcast_to(values, surviving.shape))
                gaps += 0 * now[variable].sum(axis=0)
            if is_outcome:
                mean = by_node(step, law.summary(eta, self.target)) if law.has_mean else values
                if self.target == "mean":
                    mean = wave.scales[variable, 0] + wave.scales[variable, 1] * mean
        if self.is_event:
            surviving *= 1 - mean
            mean = 1 - surviving
        past = [
            [offset + span * now[k], *earlier[:-1]] if earlier else []
            for k, (earlier, (offset, span)) in enumerate(zip(past, wave.scales, strict=True))
        ]
        return _Lives(past, surviving, gaps), tile.average(mean + gaps)


def _drawn(icdf: Callable[..., Array], eta: Any, step: Step, ranks: Ranks, variable: int) -> Array:
    """values[chain, row]. The chains of a stream share their ranks, and what follows from those."""
    parts, start = [], 0
    for stream, chains in itertools.groupby(step.streams):
        own = slice(start, start := start + len(list(chains)))
        of_stream = {
            name: computed_once(by_node(step, x)[own]) if x.ndim else x for name, x in eta.items()
        }
        parts.append(computed_once(icdf(of_stream, ranks(variable, [stream]))))
    return computed_once(jnp.concatenate(parts))


def _parents(
    run: Run, wave: Wave, past: list[list[Array]], now: dict[int, Array]
) -> dict[int, Array]:
    """Those that are known by now, on this wave's unit scales."""
    known = {}
    for number, (variable, back) in enumerate(run.parents):
        offset, span = wave.scales[variable]
        if back:
            known[number] = (past[variable][back - 1] - offset) / span
        elif variable in now:
            known[number] = now[variable]
    return known


def _of_tile(waves: Wave, index: Array) -> Wave:
    """With one tile, so that the scan does not handle the others."""

    def cut(x: Regressors) -> Regressors:
        base, slope = (jnp.asarray(values)[:, index, None] for values in (x.base, x.slope))
        return x._replace(base=base, slope=slope)

    return waves._replace(inputs=[list(map(cut, terms)) for terms in waves.inputs])
