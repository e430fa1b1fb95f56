"""Counterfactual worlds, and the schedule that simulates each of their variables once.

Variables are numbered in causal order, with the outcome last. A node is a variable with an arm, a
stream of uniforms and nodes for its parents. Worlds that agree on all of that share the node.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

PARTNER = -1
"""The stream whose ranks have a normal copula with those of stream 0."""


class World(NamedTuple):
    """A counterfactual world: the arm, the ranks or the fixed value of every variable."""

    arms: tuple[int, ...]  # the treatment that each variable responds to
    stream: int = 0  # a variable keeps its rank across the worlds of one stream
    borrowed: tuple[tuple[int, "World"], ...] = ()  # variables as they are in another world
    held: tuple[tuple[int, int], ...] = ()  # variables at a fixed value, by its position

    def home_of(self, variable: int) -> "World":
        lender = dict(self.borrowed).get(variable)
        return self if lender is None else lender.home_of(variable)


Place = tuple[int, World]
"""A variable in a world."""

Node = tuple[int, int]
"""A variable, and the number of one of its nodes."""


class Step(NamedTuple):
    """All nodes of a variable, laid out as [arm, case] and numbered in that order.

    A case is one combination of a stream and of the parents' nodes. It is not a row of the data.
    """

    arms: tuple[int, ...] | None  # of each case; None if every case occurs under both arms
    streams: tuple[int, ...]  # of each case
    parents: tuple[tuple[int, tuple[int, ...]], ...]  # each parent's node in each case
    simulated: bool  # or else only its conditional means are wanted

    @property
    def shape(self) -> tuple[int, ...]:
        """The layout of its nodes. An axis with one entry is left out, since it slows XLA."""
        cases = len(self.streams)
        return (cases,) if self.arms else (2, cases) if cases > 1 else (2,)


class Schedule(NamedTuple):
    steps: tuple[Step | None, ...]  # None for a variable that is held or not needed
    means: tuple[Node, ...]  # whose conditional means are asked for
    values: tuple[Node, ...]  # whose simulated values are asked for
    waves: int = 1  # how often its steps are taken

    @property
    def simulated(self) -> list[int]:
        return [v for v, step in enumerate(self.steps) if step and step.simulated]

    @property
    def nodes(self) -> int:
        return self.waves * sum(math.prod(step.shape) for step in self.steps if step)


def schedule(
    parents: Sequence[Sequence[int]], means: Sequence[Place], values: Sequence[Place] = ()
) -> Schedule:
    """A variable must be held in all of the worlds or in none."""
    needed: list[set[World]] = [set() for _ in parents]
    simulated = {variable for variable, _ in values}
    for variable, world in (*means, *values):
        needed[variable].add(world.home_of(variable))
    for variable in reversed(range(len(parents))):
        for world in needed[variable]:
            for parent in () if variable in dict(world.held) else parents[variable]:
                needed[parent].add(world.home_of(parent))
                simulated.add(parent)

    steps: list[Step | None] = []
    numbers: list[dict[World, int]] = []

    def node(variable: int, world: World) -> int:
        return numbers[variable][world.home_of(variable)]

    for variable, worlds in enumerate(needed):
        if all(variable in dict(world.held) for world in worlds):
            steps.append(None)
            numbers.append({world: dict(world.held)[variable] for world in worlds})
            continue
        keys = {
            w: (w.arms[variable], w.stream, *(node(p, w) for p in parents[variable]))
            for w in worlds
        }
        distinct = {key: number for number, key in enumerate(sorted(set(keys.values())))}
        numbers.append({world: distinct[key] for world, key in keys.items()})
        steps.append(_step(list(distinct), parents[variable], variable in simulated))
    of_means, of_values = (tuple((v, node(v, w)) for v, w in places) for places in (means, values))
    return Schedule(tuple(steps), of_means, of_values)


def _step(keys: list[tuple[int, ...]], parents: Sequence[int], simulated: bool) -> Step:
    """A variable's step, from the ascending (arm, stream, *parents' nodes) of its nodes."""
    crossed = len(keys) == 2 * len({key[1:] for key in keys})
    arms, streams, *nodes = zip(*(keys[: len(keys) // 2] if crossed else keys), strict=True)
    by_parent = tuple(zip(parents, nodes, strict=True))
    return Step(None if crossed else arms, streams, by_parent, simulated)
