"""A family's likelihood with a linear predictor for each of its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._formulas.design import Design
from zoib_jax._model.predictor import AnyDesign, Predictor
from zoib_jax._model.terms import Random, Shrunk


@dataclass(frozen=True, eq=False)
class Regression:
    """It owns the coefficients. The variables that it models are the nodes of the causal graph."""

    model: str  # its name: "outcome", "mediator" if there is only one, or else a column's
    predictors: dict[str, Predictor]  # by parameter

    @property
    def location(self) -> Predictor:
        """The predictor that stands for the mean."""
        return min(self.predictors.values(), key=lambda p: (p.role != "location", p.name != "mu"))

    @property
    def random(self) -> list[Random]:
        """The random terms of all its predictors."""
        return [term for predictor in self.predictors.values() for term in predictor.random]

    @property
    def shrunk(self) -> list[Shrunk]:
        return [p.shrunk for p in self.predictors.values() if p.shrunk]

    @property
    def common_designs(self) -> list[Design]:
        """Each once, since predictors with one formula share their design."""
        return list(dict.fromkeys(predictor.design for predictor in self.predictors.values()))

    @property
    def designs(self) -> list[Design]:
        """Those of its formulas."""
        return list(dict.fromkeys([*(term.design for term in self.random), *self.common_designs]))

    @property
    def all_designs(self) -> list[AnyDesign]:
        return [*self.designs, *(term.design for term in self.shrunk)]

    @property
    def inputs(self) -> set[str]:
        """The columns that its terms use."""
        return {name for design in self.all_designs for name in design.inputs}

    def matrices(self, rows: Any = slice(None)) -> dict[AnyDesign, np.ndarray]:
        """Each design, for some of the fitted rows or for a table of other rows."""
        if isinstance(rows, pd.DataFrame):
            return {design: design.matrix(rows) for design in self.all_designs}
        return {design: design.factual[rows] for design in self.all_designs}

    def linear_predictors(
        self,
        matrices: Mapping[AnyDesign, np.ndarray],
        coefficients: Mapping[str, Any],
        effects: Mapping[Random, Any],
    ) -> dict[str, Any]:
        """Each parameter's η[row]."""
        return {
            name: predictor.evaluate(matrices, coefficients, effects)
            for name, predictor in self.predictors.items()
        }
