"""The pilot regression, which puts λ on a scale."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from zoib_jax._data.study import Study
from zoib_jax._results.sensitivity import Benchmarks


class Pilot(NamedTuple):
    """Of the outcome on one mediator, on unit scales.

    It adjusts for every term of the outcome's model that is free of that mediator. It is
    quasi-binomial for the logit scale and least squares for the linear one.
    """

    study: Study
    scale: str
    number: int  # of the mediator

    def _terms(self, *without: str) -> np.ndarray:
        mediator = self.study.responses[self.number]
        designs = dict.fromkeys(self.study.outcome.designs.values())
        terms = [d.factual[:, ~d.columns_using(mediator.column, *without)] for d in designs]
        if (
            self.study.factors and mediator.level is None
        ):  # as the model's does, it leans on rows within groups
            terms.append(
                pd.Series(mediator.y)
                .groupby(self.study.factors[0].codes)
                .transform("mean")
                .to_numpy()
            )
        return np.column_stack([*terms, mediator.y - mediator.y.mean()])

    @property
    def _weights(self) -> np.ndarray:
        return np.concatenate([self.study.survey_weights(rows) for rows in self.study.parts])

    def coefficient(self, *without: str) -> float:
        x, y, weights = self._terms(*without), self.study.outcome.y, self._weights
        theta = np.zeros(x.shape[1])
        for _ in range(50):
            fitted = expit(x @ theta) if self.scale == "logit" else x @ theta
            slope = weights * (fitted * (1 - fitted) if self.scale == "logit" else 1)
            step = np.linalg.lstsq((x.T * slope) @ x, x.T @ (weights * (y - fitted)), rcond=1e-12)[
                0
            ]
            theta += step
            if np.abs(step).max() < 1e-9:
                break
        return float(theta[-1])

    def _unexplained(self, *without: str) -> np.ndarray:
        """The residual sums of squares of the mediator, and of the outcome given the mediator."""
        root = np.sqrt(self._weights)
        x, y = self._terms(*without) * root[:, None], self.study.outcome.y * root
        return np.array(
            [
                np.sum((b - a @ np.linalg.lstsq(a.T @ a, a.T @ b, rcond=1e-12)[0]) ** 2)
                for a, b in ((x[:, :-1], x[:, -1]), (x, y))
            ]
        )

    def benchmarks(self) -> Benchmarks:
        """How far leaving out each covariate moves the coefficient: the λ of a confounder like
        it."""
        used = {name for design in self.study.outcome.designs.values() for name in design.variables}
        coefficient, left = self.coefficient(), self._unexplained()
        rows = {
            name: (
                self.coefficient(name) - coefficient,
                *(1 - left / self._unexplained(name)).clip(0),
            )
            for name in self.study.predictors
            if name in used
        }
        table = pd.DataFrame(
            rows.values(), list(rows), ["lambda", "r2_mediator", "r2_outcome"], float
        )
        y = self.study.outcome.y
        # A logit's slope is about that of least squares over p · (1 - p).
        per_linear = 1 / (y.mean() * (1 - y.mean())) if self.scale == "logit" else 1
        return Benchmarks(
            table.sort_values("lambda", key=abs, ascending=False).rename_axis("covariate"),
            per_linear * float(np.sqrt(left[1] / left[0])),
        )
