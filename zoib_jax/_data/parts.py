"""The parts of a study: what the user stated, where the rows came from, and each modelled
variable."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from formulaic import SimpleFormula

from zoib_jax._data.design import Design
from zoib_jax._data.labels import Codes
from zoib_jax._data.priors import Prior
from zoib_jax._data.random_terms import RandomTerm
from zoib_jax._data.responses import Scale
from zoib_jax._families.base import Family, Role
from zoib_jax._families.discrete import DiscreteFamily
from zoib_jax._families.law import Law, in_steps
from zoib_jax._families.parameters import parameter_roles

CONFOUNDER = "post-treatment confounder"


@dataclass(frozen=True)
class Specification:
    """The model as the user stated it."""

    treatment: str
    mediator: Family | tuple[Family, ...]  # a tuple holds several
    outcome: Family
    covariates: tuple[str, ...]
    heterogeneous: bool = False
    control: Any = None
    treated: Any = None
    cluster: str | None = None
    weights: str | None = None
    post_treatment: tuple[Family, ...] = ()
    priors: tuple[Prior, ...] = ()
    groups: tuple[str, ...] = ()
    correlate_groups: bool = False

    @property
    def families(self) -> list[tuple[str, Family]]:
        """Each modelled variable's kind and family, in causal order."""
        mediators = self.mediator if isinstance(self.mediator, tuple) else (self.mediator,)
        return [
            *((CONFOUNDER, family) for family in self.post_treatment),
            *(("mediator", family) for family in mediators),
            ("outcome", self.outcome),
        ]

    def with_families(self, families: Sequence[Family]) -> "Specification":
        """With others in place of all of its own, in causal order."""
        first = len(self.post_treatment)
        mediators = tuple(families[first:-1])
        return dataclasses.replace(
            self,
            post_treatment=tuple(families[:first]),
            mediator=mediators if len(mediators) > 1 else mediators[0],
            outcome=families[-1],
        )


class Provenance(NamedTuple):
    """Where the rows came from. Multiply imputed data sets are stacked, one after another."""

    sizes: tuple[int, ...]  # rows used of each data set
    given: int  # rows handed in, over all data sets
    positions: np.ndarray  # of each row used, within its data set
    missing: dict[str, int]  # missing values by column
    codes: Mapping[str, Codes] = {}  # of the file's value labels, by column
    labels: Mapping[str, str] = {}  # the file's descriptions of the columns
    rules: int = 3  # the saved format by whose rules the designs are built


@dataclass(frozen=True)
class Response:
    """A modelled variable."""

    kind: str  # "mediator", "outcome" or CONFOUNDER
    role: str  # its model's name: "outcome", "mediator" if it is the only one, or else its column
    column: str
    family: Family
    scale: Scale
    y: np.ndarray  # on the unit scale
    designs: dict[str, Design]
    terms: SimpleFormula  # of the family's main formula
    stated: dict[str, dict[int, tuple[float, float]]]  # (mean, SD) by column; an offset has (1, 0)
    varying: dict[tuple[str, str], Design]  # of the random effects, by parameter and factor
    random: dict[str, list[RandomTerm]]  # those terms as written, by parameter
    level: str | None  # the factor within whose groups it is constant
    units: np.ndarray  # for each row, the first of its data set that shares its value by design

    @functools.cached_property
    def law(self) -> Law:
        return Law.of(self.family)

    @functools.cached_property
    def roles(self) -> dict[str, Role]:
        """The role of each parameter."""
        return parameter_roles(self.family)

    @property
    def location(self) -> str:
        """The parameter that stands for the mean."""
        located = [name for name, role in self.roles.items() if role == "location"]
        return "mu" if "mu" in located else next(iter(located or self.roles))

    @property
    def levels(self) -> Sequence[Any]:
        """Those of a binary or ordinal variable, in order; others have none."""
        return (self.family.levels or ()) if isinstance(self.family, DiscreteFamily) else ()

    def random_texts(self, parameter: str) -> list[str]:
        """A regression's random terms, as a user would type them."""
        factors = [factor for name, factor in self.varying if name == parameter]
        names = self.designs[parameter].names
        return [term.text(names) for term in self.random[parameter] if term.factor in factors]

    @property
    def counted(self) -> np.ndarray:
        """The rows in its likelihood: one of each group, if it is constant within them."""
        return self.units == np.arange(len(self.units))

    @property
    def variables(self) -> set[str]:
        return {
            name for d in (*self.designs.values(), *self.varying.values()) for name in d.variables
        }

    @property
    def keys(self) -> dict[tuple[str, str, str], bool]:
        """Each coefficient's (model, parameter, term), and whether it is an offset's."""
        return {
            (self.role, name, term): self.stated[name].get(k, (0, 1))[1] == 0
            for name, design in self.designs.items()
            for k, term in enumerate(design.columns)
        }

    @property
    def on_mass(self) -> np.ndarray:
        """Which rows lie on a point mass."""
        return np.isin(self.y, self.family.atoms)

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
        family, values = self.family, self.scale.from_unit(np.asarray(y, float))
        if in_steps(family):
            return (values - self.scale.offset).round() + self.scale.offset
        if isinstance(family, DiscreteFamily):
            middles = np.convolve(family.atoms, [0.5, 0.5], "valid")
            return np.array(family.scores)[np.searchsorted(middles, y)]
        return np.where(y == self.law.support[1], family.limits[1], values)

    def unit_change(
        self, parameter: str, design: Design | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """(matrix, shift) such that user's coefficients = matrix · standardised ones + shift."""
        design = design or self.designs[parameter]
        unit = next(p.unit for p in self.family.parameters if p.name == parameter)
        if unit == "location":
            return design.to_user_units * self.scale.span, design.intercepts * self.scale.offset
        return design.to_user_units, design.intercepts * (unit == "log_scale") * np.log(
            self.scale.span
        )
