"""What is estimated for one response in one data set, and what is fixed instead."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from zoib_jax._base.errors import examples, label, show, warn
from zoib_jax._data.design import Design
from zoib_jax._data.identification import isolating_columns
from zoib_jax._data.parts import Response
from zoib_jax._families.base import FAR, Block
from zoib_jax._inference.problem import Regression, WithOffsets

_RARE_LEVEL = 10  # rows


class Problem(NamedTuple):
    """An independent block, over the columns that are estimated."""

    response: Response
    parameters: tuple[str, ...]
    regression: Regression
    events: int | None  # for the log-odds of a bound: the rows on it, or those off it if fewer

    @property
    def name(self) -> str:
        return f"{self.response.role} {', '.join(self.parameters)}"

    @property
    def spreads(self) -> list[str]:
        return [name for name in self.parameters if self.response.roles[name] == "spread"]

    @property
    def description(self) -> str:
        meanings = [p.meaning for p in self.response.family.parameters if p.name in self.parameters]
        return f"{self.response.column!r} ({'; '.join(meanings[:2])})"


class Plan(NamedTuple):
    """Standardised coefficients are offsets + mixing · (centres + scales · θ).

    Every θ has the same prior. A scale of 0 fixes a coefficient, and one below 1 shrinks it.
    Centres and mixing come from priors that the user states. Offsets put empty bounds far out,
    and no likelihood sees them.
    """

    problems: list[Problem]
    scales: dict[str, np.ndarray]
    offsets: dict[str, np.ndarray]
    centres: dict[str, np.ndarray]
    mixing: dict[str, np.ndarray]
    notes: list[str]

    def basis(self, name: str) -> np.ndarray:
        """[coefficient, θ]."""
        return (self.mixing[name] * self.scales[name])[:, self.scales[name] > 0]

    def origin(self, name: str) -> np.ndarray:
        return self.offsets[name] + self.mixing[name] @ self.centres[name]

    def coefficients(
        self, estimates: Mapping[str, np.ndarray], shape: tuple[int, ...]
    ) -> dict[str, np.ndarray]:
        """Every coefficient[*shape, column], from the θ of the estimated columns."""
        found = {name: np.tile(self.origin(name), (*shape, 1)) for name in self.offsets}
        for name, theta in estimates.items():
            found[name] += np.einsum("...j,ij->...i", theta, self.basis(name))
        return found

    def estimates(self, problem: Problem, coefficients: Mapping[str, np.ndarray]) -> np.ndarray:
        """A problem's θ[..., column]: the inverse of `coefficients`."""
        return np.concatenate(
            [
                (coefficients[name] - self.origin(name)) @ np.linalg.pinv(self.basis(name), 1e-30).T
                for name in problem.parameters
            ],
            axis=-1,
        )


def plan(response: Response, rows: slice, prior_scale: float) -> Plan:
    y, designs = response.y[rows], response.designs
    fixed = response.law.offsets(y)
    found = Plan(
        [],
        {name: np.zeros(len(design.columns)) for name, design in designs.items()},
        {name: fixed.get(name, 0.0) * design.intercepts for name, design in designs.items()},
        {name: np.zeros(len(design.columns)) for name, design in designs.items()},
        {name: np.eye(len(design.columns)) for name, design in designs.items()},
        [],
    )
    if fixed:
        found.notes.append(
            f"No row of {response.column!r} is at {examples(_unreached(response, y))}, so the "
            f"model puts no mass there, by fixing {', '.join(fixed)} far out."
        )
    if response.level:
        found.notes.append(
            f"{response.column!r} is constant within the groups of {response.level!r}, so it is "
            f"modelled "
            "once a group, on predictors that are constant within them too."
        )
    matrices = {design: design.factual[rows] for design in set(designs.values())}
    for block in response.law.blocks(y):
        block = block._replace(rows=block.rows & response.counted[rows])
        own = {name: matrices[designs[name]] for name in block.parameters}
        found.scales.update({name: np.ones(x.shape[1]) for name, x in own.items()})
        events = None
        if block.events is not None:
            block, events = _settle_bound(response, block, own, found, prior_scale)
        for name in block.parameters:
            if response.roles[name] == "spread":
                _fix_lone_spreads(response, name, rows, block.rows, found.scales[name])
        stated = [_state_priors(response, name, found, prior_scale) for name in own]
        if block.rows.any():
            regression = _regression(block, own, found)._replace(
                penalised=block.shrink or any(stated)
            )
            found.problems.append(Problem(response, block.parameters, regression, events))
    for name in designs.keys() - {
        name for problem in found.problems for name in problem.parameters
    }:
        _state_priors(response, name, found, prior_scale)
    return found


def _state_priors(response: Response, name: str, found: Plan, prior_scale: float) -> bool:
    """Make each coefficient with a stated prior, in the user's units, a coordinate of its own.

    Says whether any is more than an offset.
    """
    if not response.stated[name]:
        return False
    (matrix, shift), scales = response.unit_change(name), found.scales[name]
    coordinates, any_prior = np.eye(len(scales)), False
    for column, (mean, sd) in response.stated[name].items():
        if sd and not scales[column]:
            warn(
                f"The prior of {(response.role, name, response.designs[name].columns[column])!r} "
                f"is "
                "not used, since the data fix that coefficient. See fit.diagnostics().notes."
            )
            continue
        size = matrix[column, column]
        coordinates[column], any_prior = matrix[column] / size, any_prior or sd > 0
        found.centres[name][column] = (mean - shift[column]) / size
        scales[column] = sd / size / prior_scale
    found.mixing[name] = np.linalg.inv(coordinates)
    return any_prior


def _regression(block: Block, matrices: Mapping[str, np.ndarray], found: Plan) -> Regression:
    designs = [
        x if np.array_equal(basis := found.basis(name), np.eye(x.shape[1])) else x @ basis
        for name, x in matrices.items()
    ]
    if not any(found.centres[name].any() for name in matrices):
        return Regression(block.log_likelihood, designs, block.rows, block.statistics)
    starts = [x @ (found.mixing[name] @ found.centres[name]) for name, x in matrices.items()]
    statistics = np.vstack([block.statistics, *starts])
    return Regression(WithOffsets(block.log_likelihood), designs, block.rows, statistics)


def _unreached(response: Response, y: np.ndarray) -> list[object]:
    return [name for atom, name in response.named_atoms.items() if not (y == atom).any()]


def _settle_bound(
    response: Response,
    block: Block,
    matrices: Mapping[str, np.ndarray],
    found: Plan,
    prior_scale: float,
) -> tuple[Block, int]:
    """Fix the log-odds of a bound that no row reaches, or all do; arm by arm if arms are apart.

    Left to the prior, its slopes would invent mass in counterfactual rows.
    """
    ((name, matrix),), design = matrices.items(), response.designs[block.parameters[0]]
    assert block.events is not None
    rows, fewest, width = block.rows.copy(), [], len(design.centre)
    for arm, start in enumerate(np.flatnonzero(design.intercepts)):
        at_risk = block.rows & (matrix[:, start] == 1)
        count = int(block.events[at_risk].sum())
        if rare := min(count, int(at_risk.sum()) - count):
            fewest.append(rare)
            if block.shrink and width > 1:
                narrowed = min(np.sqrt(rare / (width - 1)) / prior_scale, 1)
                found.scales[name][start + 1 : start + width] = narrowed
            continue
        found.scales[name][start : start + width] = 0
        found.offsets[name][start] = FAR if count else -FAR
        rows &= ~at_risk
        meaning = next(p.meaning for p in response.family.parameters if p.name == name)
        where = f" with {design.arms[0]} = {label(design.arms[1][arm])}" if design.arms else ""
        found.notes.append(
            f"The model of {response.column!r} ({meaning}) is fixed, since "
            f"{'every' if count else 'no'} row{where} is at that bound."
        )
    return block._replace(rows=rows), min(fewest, default=0)


def rare_levels(design: Design, part: slice, informing: np.ndarray) -> dict[str, np.ndarray]:
    """The informing rows of each level that has very few of them, by its name in words."""
    found = {}
    for column, values in design.factors.items():
        used = values.iloc[part][informing]
        counts = used.value_counts()
        for level in counts.index[counts.between(1, _RARE_LEVEL - 1)]:
            words = f"{column} = {show(level)} ({counts[level]} of the rows)"
            found[words] = np.flatnonzero(informing)[(used == level).to_numpy()]
    return found


def _fix_lone_spreads(
    response: Response, name: str, part: slice, informing: np.ndarray, scales: np.ndarray
) -> None:
    """Leave out terms that would give a spread of their own to one row, two, or a few equal ones.

    Their mean can then be fitted exactly and their spread shrink without end: a funnel that no
    sampler crosses, and a likelihood without a maximum.
    """
    design, y, distinct, levels = response.designs[name], response.y[part], informing.copy(), []
    for words, rows in rare_levels(design, part, informing).items():
        if len(rows) <= 2 or np.ptp(y[rows]) == 0:
            distinct[rows[1:]] = False
            levels.append(words)
    if lone := isolating_columns(design.factual[part], distinct, design.intercepts):
        warn(
            f"{', '.join(levels[:5]) or 'A single row'} cannot give a spread, so in the {name} "
            f"regression of {response.column!r} these coefficients are fixed at 0: "
            f"{examples(design.columns[j] for j in lone)}. Merge rare levels to avoid this."
        )
        scales[lone] = 0
