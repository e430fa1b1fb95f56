"""Which problems are sampled together, and with which random effects."""

import collections
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from zoib_jax._data.groups import SD_SCALE, Cohort, Factor
from zoib_jax._data.regressions import Plan, Problem
from zoib_jax._data.study import Study
from zoib_jax._inference.problem import Grouping, Regression, joined


class Unit(NamedTuple):
    """A part of the posterior that is independent of all others."""

    problems: list[Problem]
    regression: Regression
    effects: dict[str, list[int]]  # by factor, the numbers of those that it samples

    @property
    def name(self) -> str:
        return " + ".join(problem.name for problem in self.problems)


def sampled_effects(factor: Factor, plans: Mapping[str, Plan]) -> dict[Cohort, list[int]]:
    """By cohort. The regression of an empty bound is fixed, and so has none."""
    cohorts = collections.defaultdict(list)
    for number, (role, parameter, _) in enumerate(factor.effects):
        if plans[role].scales[parameter].any():
            cohorts[factor.cohorts[number]].append(number)
    return cohorts


def units(study: Study, plans: Mapping[str, Plan], rows: slice, widening: float = 1) -> list[Unit]:
    joint = {key for factor in study.factors for key in factor.joint}
    members: dict[int | None, list[Problem]] = collections.defaultdict(list)
    for number, problem in enumerate(p for own in plans.values() for p in own.problems):
        members[number if joint.isdisjoint(_keys([problem])) else None].append(problem)
    return [_unit(study, plans, rows, problems, widening) for problems in members.values()]


def _keys(problems: list[Problem]) -> list[tuple[str, str]]:
    return [(problem.response.role, name) for problem in problems for name in problem.parameters]


def _unit(
    study: Study, plans: Mapping[str, Plan], rows: slice, problems: list[Problem], widening: float
) -> Unit:
    keys, groupings, effects = _keys(problems), [], {}
    for factor in study.factors:
        cohorts = [
            own
            for own in sampled_effects(factor, plans).values()
            if factor.effects[own[0]][:2] in keys
        ]
        if numbers := [number for own in cohorts for number in own]:
            effects[factor.column] = numbers
            groupings.append(
                Grouping(
                    factor.codes[rows],
                    len(factor.levels),
                    np.hstack([term.design.factual[rows] for term in factor.terms]).T[numbers],
                    tuple(keys.index(factor.effects[number][:2]) for number in numbers),
                    tuple(map(len, cohorts)),
                    SD_SCALE * widening,
                )
            )
    regression = joined([problem.regression for problem in problems])
    return Unit(problems, regression._replace(groupings=tuple(groupings)), effects)
