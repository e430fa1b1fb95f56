"""The linear predictor of one parameter of a regression."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from zoib_jax._data.responses import UnitScale
from zoib_jax._families.base import Parameter, Role
from zoib_jax._formulas.design import Design
from zoib_jax._model.priors import Key
from zoib_jax._model.shrunk.design import ShrunkDesign
from zoib_jax._model.terms import Common, Offset, Random, Shrunk

AnyDesign = Design | ShrunkDesign


def unit_change(
    parameter: Parameter, scale: UnitScale, design: Design
) -> tuple[np.ndarray, np.ndarray]:
    """(matrix, shift), such that user's coefficients = matrix · standardised ones + shift."""
    if parameter.unit == "location":
        return design.to_user_units * scale.span, design.intercepts * scale.offset
    shift = np.log(scale.span) if parameter.unit == "log_scale" else 0.0
    return design.to_user_units, design.intercepts * shift


@dataclass(frozen=True, eq=False)
class Predictor:
    """The linear predictor η = Xβ + offset + Σ Zb + Wγ, on the scale of its parameter's link."""

    model: str  # as in `Variable`
    parameter: Parameter
    role: Role
    scale: UnitScale  # of its variable
    common: Common
    offset: Offset
    random: tuple[Random, ...]
    shrunk: Shrunk | None = None

    @property
    def name(self) -> str:
        return self.parameter.name

    @property
    def design(self) -> Design:
        return self.common.design

    @property
    def keys(self) -> list[Key]:
        """The name of each entry of β."""
        return [Key(self.model, self.name, term) for term in self.design.columns]

    @property
    def shrunk_width(self) -> int:
        return self.shrunk.design.width if self.shrunk else 0

    @property
    def random_texts(self) -> list[str]:
        """Its random terms, as a user would type them."""
        return [written.text(term.design.names) for term in self.random for written in term.written]

    def right_side(self, fixed: Iterable[str] | None = None) -> str:
        """Its formula as a user would type it, with any other `fixed` terms in place of its own."""
        if fixed is None:
            fixed = (self.design.names.written(str(term)) for term in self.common.terms)
        return " + ".join([*fixed, *self.random_texts]) or "1"

    @property
    def unit_change(self) -> tuple[np.ndarray, np.ndarray]:
        return unit_change(self.parameter, self.scale, self.design)

    def in_user_units(self, coefficients: np.ndarray) -> np.ndarray:
        """Standardised coefficients[..., column], converted to the user's units."""
        matrix, shift = self.unit_change
        # einsum, because BLAS would leave its threads spinning on the cores that diagnostics need.
        return np.einsum("...j,ij->...i", coefficients, matrix) + shift

    def standardised(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `in_user_units`."""
        matrix, shift = self.unit_change
        return np.linalg.solve(matrix, (coefficients - shift)[..., None])[..., 0]

    def evaluate(
        self,
        matrices: Mapping[AnyDesign, np.ndarray],
        coefficients: Mapping[str, Any],
        effects: Mapping[Random, Any],
    ) -> Any:
        """η[row], from matrices[row, column], the model's coefficients, and effects[column, row].

        It also runs on JAX's arrays, for the NumPyro model.
        """
        eta = matrices[self.design] @ coefficients[self.name]
        if self.shrunk:
            eta = eta + matrices[self.shrunk.design] @ coefficients[self.shrunk.name]
        for term in self.random:
            eta = eta + (effects[term] * matrices[term.design].T).sum(axis=0)
        return eta
