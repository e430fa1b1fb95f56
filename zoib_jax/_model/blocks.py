"""Blocks: the parts of the posterior that are independent, and so are estimated apart."""

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from zoib_jax._base.text import Text, joined
from zoib_jax._inference.block_data import BlockData, Grouping
from zoib_jax._inference.block_data import joined as joined_data
from zoib_jax._inference.true_scores.likelihood import Linear
from zoib_jax._model.groups import Factor
from zoib_jax._model.predictor import Predictor


class Block(NamedTuple):
    name: str  # such as "outcome mu, phi"
    description: Text  # for messages
    predictors: tuple[Predictor, ...]
    data: BlockData  # its arrays, over the columns that are estimated
    events: int | None = None  # for the log-odds of a bound: the rows on it, or off it if fewer
    effects: Mapping[str, list[int]] = {}  # by factor, the numbers of the random effects it holds
    uncensored: int | None = None  # for a hazard: the number of events
    # The parameters of any scales' items, by their name in a posterior. Their θ comes last.
    scales: Mapping[str, Linear] = {}


def with_random_effects(
    blocks: Sequence[Block], factors: Sequence[Factor], tied: Sequence[Block] = ()
) -> list[Block]:
    """The blocks with their random effects.

    Those whose effects are correlated become one, which begins with any that are `tied` otherwise.
    """
    joint = {term for factor in factors for term in factor.joint}
    members: dict[int | None, list[Block]] = collections.defaultdict(list)
    if tied:
        members[None] = list(tied)
    for number, block in enumerate(blocks):
        if any(block is other for other in tied):
            continue
        terms = (term for predictor in block.predictors for term in predictor.random)
        members[number if joint.isdisjoint(terms) else None].append(block)
    return [_joined(together, factors) for together in members.values()]


def sampled_cohorts(factor: Factor, predictors: Iterable[Predictor]) -> list[list[int]]:
    """The numbers of a factor's effects in these predictors, cohort by cohort."""
    wanted = {term for predictor in predictors for term in predictor.random}
    cohorts = collections.defaultdict(list)
    for term, place in factor.places.items():
        if term in wanted:
            for number in range(place.start, place.stop):
                cohorts[factor.cohorts[number]].append(number)
    return list(cohorts.values())


def _joined(blocks: Sequence[Block], factors: Sequence[Factor]) -> Block:
    if len(blocks) == 1 and not factors:
        return blocks[0]
    predictors = tuple(predictor for block in blocks for predictor in block.predictors)
    position = {(p.model, p.name): k for k, p in enumerate(predictors)}
    groupings, effects = [], {}
    for factor in factors:
        cohorts = sampled_cohorts(factor, predictors)
        if numbers := [number for cohort in cohorts for number in cohort]:
            effects[factor.column] = numbers
            columns = np.hstack([term.design.factual for term in factor.places]).T
            keys = (factor.effects[number] for number in numbers)
            grouping = Grouping(
                factor.codes,
                len(factor.levels),
                columns[numbers],
                tuple(position[key.model, key.parameter] for key in keys),
                tuple(map(len, cohorts)),
                max(term.prior for term in factor.places),
            )
            groupings.append(grouping)
    return Block(
        " + ".join(block.name for block in blocks),
        joined(" or ", (block.description for block in blocks)),
        predictors,
        joined_data([block.data for block in blocks])._replace(groupings=tuple(groupings)),
        effects=effects,
    )


def by_predictor(
    blocks: Sequence[Block], arrays: Iterable[Sequence[np.ndarray]]
) -> dict[Any, np.ndarray]:
    """Arrays by predictor or scale, from a list for each block that has one array for each."""
    return {
        predictor: values
        for block, of_block in zip(blocks, arrays, strict=True)
        for predictor, values in zip((*block.predictors, *block.scales), of_block, strict=True)
    }


def by_factor(
    factors: Sequence[Factor],
    blocks: Sequence[Block],
    draws: Sequence[Sequence[Mapping[str, np.ndarray]]],
) -> dict[str, dict[str, np.ndarray]]:
    """`Posterior.groups`, from each block's draws for each of its groupings."""
    shape = next((grouping["root"].shape[:2] for by_block in draws for grouping in by_block), ())
    groups: dict[str, dict[str, np.ndarray]] = {
        f.column: {
            "effects": np.zeros((*shape, len(f.effects), len(f.levels)), np.float32),
            "root": np.zeros((*shape, len(f.effects), len(f.effects))),
        }
        for f in factors
    }
    for block, by_block in zip(blocks, draws, strict=True):
        for (column, numbers), grouping in zip(block.effects.items(), by_block, strict=True):
            groups[column]["effects"][:, :, numbers] = grouping["effects"]
            groups[column]["root"][:, :, np.array(numbers)[:, None], numbers] = grouping["root"]
    return groups
