"""Estimands as data: variables in worlds, and contrasts of their means or quantiles."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from zoib_jax._gformula.worlds import PARTNER, Place, World

NATURAL = ("delta_0", "delta_1", "zeta_0", "zeta_1", "tau")


class Estimand(NamedTuple):
    names: tuple[str, ...]  # of the effects
    places: tuple[Place, ...]  # the variables in worlds whose means are needed
    pooling: np.ndarray  # [place, quantity]: places that estimate one mean are averaged
    contrasts: np.ndarray  # [quantity, effect]


Row = tuple[str, Sequence[Place]]
"""An effect's name, and places that are added and subtracted in turn."""


def _table(*copies: Sequence[Row]) -> Estimand:
    """The estimand with these rows. Further copies, on other streams, are averaged in."""
    pools = [
        list(zip(*(places for _, places in row), strict=True)) for row in zip(*copies, strict=True)
    ]
    quantities = sorted({pool for row in pools for pool in row}, key=lambda pool: _order(pool[0]))
    places = sorted({place for pool in quantities for place in pool}, key=_order)
    place_at, pool_at = ({x: k for k, x in enumerate(xs)} for xs in (places, quantities))
    pooling = np.zeros((len(places), len(quantities)))
    contrasts = np.zeros((len(quantities), len(pools)))
    for effect, row in enumerate(pools):
        for k, pool in enumerate(row):
            pooling[[place_at[place] for place in pool], pool_at[pool]] = 1 / len(pool)
            contrasts[pool_at[pool], effect] += (-1) ** k
    return Estimand(tuple(name for name, _ in copies[0]), tuple(places), pooling, contrasts)


def with_places_of(estimand: Estimand, others: Iterable[Estimand]) -> Estimand:
    """The same effects, from a kernel that also gives the means that the others need."""
    places = sorted({place for x in (estimand, *others) for place in x.places}, key=_order)
    pooling = np.zeros((len(places), estimand.pooling.shape[1]))
    pooling[list(map(places.index, estimand.places))] = estimand.pooling
    return estimand._replace(places=tuple(places), pooling=pooling)


def _order(place: Place) -> tuple[Any, ...]:
    return place[0], place[1].arms[::-1], place[1]


def _outcome(*arms: int) -> Place:
    return len(arms) - 1, World(arms)


def _cells(count: int) -> list[Place]:
    """Y(a, M(b)) for ab = 00, 01, 10 and 11, where M is all of the variables before Y."""
    return [_outcome(*[b] * (count - 1), a) for a in (0, 1) for b in (0, 1)]


def natural(count: int) -> Estimand:
    """The paper's five effects, among `count` variables. Its places are the four cells in order."""
    y00, y01, y10, y11 = _cells(count)
    pairs = [(y01, y00), (y11, y10), (y10, y00), (y11, y01), (y11, y00)]
    return _table(list(zip(NATURAL, pairs, strict=True)))


def potential_outcomes(count: int, crossed: bool) -> Estimand:
    cells = zip(("y_00", "y_01", "y_10", "y_11"), _cells(count), strict=True)
    return _table([(name, [cell]) for name, cell in cells if crossed or name[-1] == name[-2]])


def with_means(table: Estimand) -> Estimand:
    """The estimand, followed by those of the means `y_ab` that it computes anyway."""
    if table.names == NATURAL:
        names, columns = ("y_00", "y_01", "y_10", "y_11"), np.eye(4)
    else:
        total = table.contrasts[:, table.names.index("tau")]
        names, columns = ("y_00", "y_11"), np.column_stack([total < 0, total > 0])  # type: ignore[assignment]
    contrasts = np.hstack([table.contrasts, columns])
    return table._replace(names=(*table.names, *names), contrasts=contrasts)


def paths(blocks: Mapping[str, int], reference: int) -> Estimand:
    """Path-specific effects, through blocks of so many mediators.

    They switch from the reference arm to the other one at a time, from the outcome back to the
    first block. Each switch opens one more path.
    """
    count = sum(blocks.values()) + 1
    switched = [0, *itertools.accumulate(reversed(list(blocks.values())), initial=1)]
    ladder = [_outcome(*[reference] * (count - k), *[1 - reference] * k) for k in switched]
    direct, *steps = (pair if reference else pair[::-1] for pair in itertools.pairwise(ladder))
    vias = zip((f"via_{name}" for name in blocks), reversed(steps), strict=True)
    return _table([("direct", direct), *vias, ("tau", _total(count))])


def _total(count: int, stream: int = 0) -> list[Place]:
    return [(count - 1, World((arm,) * count, stream)) for arm in (1, 0)]


def interventional(blocks: Mapping[str, int], confounders: int) -> Estimand:
    """Blocks of mediators are drawn afresh, together or each alone, from the chain under an arm.

    Independent chains take turns at supplying each block. So no draw is wasted, and noise that
    is additive in the mediators cancels from their dependence.
    """
    # Mediators must not see the confounders that the outcome sees, so those have a chain apart.
    size = len(blocks)
    first = int(confounders > 0)
    count, chains = confounders + sum(blocks.values()) + 1, size + first

    def rows(turn: int) -> list[Row]:
        def outcome(arm: int, sources: Sequence[tuple[int, int]]) -> Place:
            """The outcome under `arm`, with each block taken from an (arm, chain) pair."""
            lenders = (
                World((b,) * count, (turn + first + k) % chains)
                for (b, k), members in zip(sources, blocks.values(), strict=True)
                for _ in range(members)
            )
            return count - 1, World((arm,) * count, turn, tuple(enumerate(lenders, confounders)))

        def together(arm: int, source: int) -> Place:
            return outcome(arm, [(source, 0)] * size)

        def apart(treated: int) -> Place:
            return outcome(1, [(int(k < treated), k) for k in range(size)])

        effects: list[Row] = [("direct", (together(1, 0), together(0, 0)))]
        effects += [(f"via_{name}", (apart(k + 1), apart(k))) for k, name in enumerate(blocks)]
        if size > 1 or not confounders:
            effects.append(("dependence", (together(1, 1), together(1, 0), apart(0), apart(size))))
        if confounders:
            effects.append(("overall", (together(1, 1), together(0, 0))))
        return [*effects, ("tau", _total(count, turn))]

    return _table(*map(rows, range(chains)))


def controlled(count: int, held: Mapping[int, int]) -> Estimand:
    """The treatment's effect at every combination of so many values of each held variable."""
    grid = itertools.product(*([(v, k) for k in range(size)] for v, size in held.items()))
    return _table(
        [("cde", [(count - 1, World((a,) * count, held=fixed)) for a in (1, 0)]) for fixed in grid]
    )


def of_held(count: int) -> Estimand:
    """Under treatment, each earlier variable's change from its held value 1 to its value 2.

    The others are held at their value 0.
    """

    def outcome(variable: int, value: int) -> Place:
        held = tuple((k, value if k == variable else 0) for k in range(count - 1))
        return count - 1, World((1,) * count, held=held)

    return _table([("per_unit", [outcome(k, 2), outcome(k, 1)]) for k in range(count - 1)])


def on_variables(count: int, variables: Sequence[int]) -> Estimand:
    """The treatment's total effect on each of these variables."""
    return _table([("varpi", under_both_arms(count, v)[::-1]) for v in variables])


def under_both_arms(count: int, variable: int) -> list[Place]:
    return [(variable, World((arm,) * count)) for arm in (0, 1)]


def untouched(count: int, mediator: int, *, partner: bool = False) -> list[Place]:
    """One mediator as it would be if left alone, in the cells Y(0, M(1)) and Y(1, M(0)).

    It then follows the outcome's arm, and the earlier mediators as they are set in that cell.
    """
    places = []
    for arm in (0, 1):
        earlier = tuple((k, World((1 - arm,) * count)) for k in range(mediator))
        places.append((mediator, World((arm,) * count, PARTNER if partner else 0, earlier)))
    return places
