"""A variable that follows the treatment: its family, its observations and its predictors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula

from zoib_jax._data.responses import BOUND_TOLERANCE, FINE_TOLERANCE, Scale
from zoib_jax._families.base import Family
from zoib_jax._families.discrete import DiscreteFamily
from zoib_jax._families.law import Law, in_steps
from zoib_jax._families.nominal import Nominal
from zoib_jax._formulas.design import Design
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.terms import Random


@dataclass(frozen=True, eq=False)
class Simulated:
    """What an estimand needs to know of a variable, whether it is fitted or given as a function."""

    kind: str  # "mediator", "outcome" or CONFOUNDER
    model: str  # its model's name: "outcome", "mediator" if it is the only one, or else its column
    column: str
    law: Any  # a `Law`, or for a function a `DistributionLaw`
    scale: Scale
    y: np.ndarray  # its values on the unit scale: observed or, for a function, simulated

    def point(self, at: float | None = None) -> np.ndarray | None:
        """What its law needs to summarise it `at` a level's number or a time, if it has those."""
        return None


@dataclass(frozen=True, eq=False)
class Variable(Simulated):
    """A mediator, a post-treatment confounder or the outcome of a study."""

    law: Law
    family: Family
    formula: SimpleFormula  # the fixed terms of the family's main formula
    predictors: dict[str, Predictor]  # one for each parameter, by its name
    level: str | None  # the factor within whose groups it is constant, if any
    units: np.ndarray  # for each row, the first row that shares its value by design
    seen: np.ndarray  # which rows have a value, observed or imputed; elsewhere `y` is a stand-in

    @property
    def location(self) -> Predictor:
        """The predictor that stands for the mean."""
        return min(self.predictors.values(), key=lambda p: (p.role != "location", p.name != "mu"))

    @property
    def random(self) -> list[Random]:
        """The random terms of all its predictors."""
        return [term for predictor in self.predictors.values() for term in predictor.random]

    @property
    def common_designs(self) -> list[Design]:
        """Each once, since predictors with one formula share their design."""
        return list(dict.fromkeys(predictor.design for predictor in self.predictors.values()))

    @property
    def designs(self) -> list[Design]:
        return list(dict.fromkeys([*(term.design for term in self.random), *self.common_designs]))

    @property
    def inputs(self) -> set[str]:
        """The columns that it is regressed on."""
        return {name for design in self.designs for name in design.inputs}

    def linear_predictors(
        self,
        rows: slice | pd.DataFrame,
        coefficients: Mapping[str, Any],
        effects: Mapping[Random, Any],
    ) -> dict[str, Any]:
        """Each parameter's η[row], for some of the fitted rows or for a table of other rows."""
        matrices = {
            design: design.factual[rows] if isinstance(rows, slice) else design.matrix(rows)
            for design in self.designs
        }
        return {
            name: predictor.evaluate(matrices, coefficients[name], effects)
            for name, predictor in self.predictors.items()
        }

    @property
    def counted(self) -> np.ndarray:
        """Which rows are in its likelihood: one of each group, if it is constant within them."""
        return self.seen & (self.units == np.arange(len(self.units)))

    @property
    def levels(self) -> Sequence[Any]:
        """A binary, ordinal or nominal variable's levels, in order. Other variables have none."""
        return (self.family.levels or ()) if isinstance(self.family, DiscreteFamily) else ()

    @property
    def on_mass(self) -> np.ndarray:
        """Which rows lie on a point mass."""
        return np.isin(self.y, self.family.atoms)

    @property
    def is_binary(self) -> bool:
        """Whether it takes just two values, one unit apart, so that its mean is a chance."""
        has_two = len(self.levels) == 2 or (self.law.step == 1 and self.law.support[1] == 1)
        return has_two and self.scale.span == 1 and not self.is_nominal

    @property
    def is_nominal(self) -> bool:
        return isinstance(self.family, Nominal)

    def point(self, at: float | None = None) -> np.ndarray | None:
        return 1.0 * (np.arange(len(self.levels)) == at) if self.is_nominal else None

    @property
    def as_numbers(self) -> np.ndarray:
        """[row, term]: its values or, if it is nominal, indicators of all levels but the first."""
        return 1.0 * (self.y[:, None] == self.law.atoms[1:]) if self.is_nominal else self.y[:, None]

    @property
    def recorded(self) -> np.ndarray:
        """Its values in the user's units."""
        return self.from_unit(self.y)

    @property
    def scored(self) -> np.ndarray:
        """What its likelihood takes, as [..., row]."""
        return self.y

    @property
    def density_unit(self) -> float:
        """The user's units in one of those in which its likelihood gives a density."""
        return self.scale.span

    def summarised(self, target: str, at: float | None = None) -> np.ndarray:
        """Each row's value for the "mean", or else 1 if it is at that bound or level."""
        if self.is_nominal:
            return 1.0 * (self.recorded == at)
        if target == "mean":
            return self.y
        return 1.0 * (self.y == self.law.support[target == "ceiling"])

    @property
    def scored_by_mass(self) -> np.ndarray:
        """Which rows have a probability for their likelihood, and not a density."""
        return self.on_mass | in_steps(self.family)

    @property
    def named_atoms(self) -> dict[float, Any]:
        """Each point mass on the unit scale, with its level or its value in the user's units."""
        atoms = self.family.atoms
        names = self.levels or self.from_unit(np.array(atoms)).tolist()
        return dict(zip(atoms, names, strict=True))

    def from_unit(self, y: np.ndarray) -> np.ndarray:
        """Values in the user's units, with each point mass at exactly its stated value."""
        family = self.family
        values = self.scale.from_unit(np.asarray(y, float))
        if in_steps(family):
            return (values - self.scale.offset).round() + self.scale.offset
        if isinstance(family, DiscreteFamily):
            middles = np.convolve(family.atoms, [0.5, 0.5], "valid")
            return np.array(family.scores)[np.searchsorted(middles, y)]
        return np.where(y == self.law.support[1], family.limits[1], values)

    def as_recorded(self, y: np.ndarray) -> np.ndarray:
        """Simulated values in the user's units.

        Interior ones keep clear of the bounds, or a fit would take them for point masses.
        """
        family = self.family
        if isinstance(family, DiscreteFamily):
            return self.from_unit(y)
        lower, upper = (
            end + side * 2 * (FINE_TOLERANCE if bound == 0 else BOUND_TOLERANCE)
            for end, bound, side in zip(self.law.support, family.limits, (1, -1), strict=True)
        )
        return self.from_unit(np.where(np.isin(y, family.atoms), y, np.clip(y, lower, upper)))

    def rewritten(self, add: str, without: str | None = None) -> str:
        """Its main formula with one more term and without those that use a column, as advice."""
        names = self.location.design.names
        terms = [t for t in list(self.formula)[1:] if without not in names.used_in([t])]
        written = (names.written(str(term)) for term in terms)
        # A spline or a polynomial holds its variable's straight line already.
        kept = [text for text in written if not add.startswith((f"bs({text},", f"poly({text},"))]
        return f"{quoted(self.column)} ~ {' + '.join([*kept, add, *self.location.random_texts])}"
