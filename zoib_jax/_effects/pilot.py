"""The pilot regression, which puts λ on a scale."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from zoib_jax._data.columns import observed_levels
from zoib_jax._data.study import Study
from zoib_jax._data.treatment import has_arms
from zoib_jax._results.sensitivity import Benchmarks

_STRONGEST = 4.25  # times `Benchmarks.reach`: the λ of a confounder that explains 95% of both sides


class Pilot(NamedTuple):
    """Of the outcome on one mediator, on unit scales.

    It adjusts for every term of the outcome's model that is free of that mediator. It is
    quasi-binomial for the logit scale and least squares for the linear one.
    """

    study: Study
    scale: str
    number: int  # of the mediator

    @property
    def _later(self) -> list[str]:
        return [mediator.column for mediator in self.study.intermediates[self.number + 1 :]]

    def _terms(self, *without: str) -> np.ndarray:
        """[row, term], less the terms that use these columns. The mediator comes last."""
        mediator = self.study.responses[self.number]
        designs = dict.fromkeys(self.study.outcome.designs.values())
        terms = [d.factual[:, ~d.columns_using(mediator.column, *without)] for d in designs]
        if self.study.factors and mediator.level is None:
            # Like the model's, this slope is to rest on differences within groups.
            by_group = pd.Series(mediator.y).groupby(self.study.factors[0].codes)
            terms.append(by_group.transform("mean").to_numpy())
        return np.column_stack([*terms, mediator.y - mediator.y.mean()])

    def _least_squares(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        weighted = x.T * self.study.weights
        return np.linalg.lstsq(weighted @ x, weighted @ y, rcond=1e-12)[0]

    def _regress(self, x: np.ndarray, offset: np.ndarray | float = 0.0) -> np.ndarray:
        """The outcome's coefficients, on the scale of λ."""
        y, weights = self.study.outcome.y, self.study.weights
        if self.scale == "linear":
            return self._least_squares(x, y - offset)
        theta = np.zeros(x.shape[1])
        for _ in range(50):
            fitted = expit(x @ theta + offset)
            information = (x.T * weights * fitted * (1 - fitted)) @ x
            step = np.linalg.lstsq(information, x.T @ (weights * (y - fitted)), rcond=1e-12)[0]
            theta += step
            if np.abs(step).max() < 1e-9:
                break
        return theta

    def coefficient(self) -> float:
        """β, the mediator's slope."""
        return float(self._regress(self._terms())[-1])

    def _treatment_s_slope(self, number: int, *, given_earlier: bool) -> float:
        """In a mediator's regression on the treatment and the covariates' terms."""
        study, spec = self.study, self.study.specification
        arms = study.frame[spec.treatment]
        levels = observed_levels(arms)
        if has_arms(arms) and {spec.control, spec.treated} <= set(levels):
            others = [level for level in levels if level not in (spec.control, spec.treated)]
            treatment = [(arms == level).to_numpy(float) for level in (*others, spec.treated)]
        else:
            treatment = [arms.to_numpy(float)]
        columns = [mediator.column for mediator in study.intermediates]
        designs = dict.fromkeys(study.outcome.designs.values())
        covariates = [d.factual[:, ~d.columns_using(spec.treatment, *columns)] for d in designs]
        earlier = [mediator.y for mediator in study.intermediates[: number * given_earlier]]
        x = np.column_stack([np.ones(len(arms)), *covariates, *earlier, *treatment])
        return float(self._least_squares(x, study.responses[number].y)[-1])

    def tipping_point(self) -> float:
        """Roughly, the λ that removes the indirect effect through all mediators.

        With one mediator that is β. The result is the same for every subgroup, so that their
        grids agree. It stops at the λ of a confounder that explains nearly everything.
        """
        numbers = range(len(self.study.intermediates))
        if len(numbers) == 1:
            return self.coefficient()
        indirect = sum(
            self._replace(number=k).coefficient() * self._treatment_s_slope(k, given_earlier=False)
            for k in numbers
        )
        gap = self._treatment_s_slope(self.number, given_earlier=True)
        furthest = _STRONGEST * self._reach(self._unexplained(self._through_later("linear")))
        return float(np.clip(indirect / (gap or 1e-300), -furthest, furthest))

    def _through_later(self, scale: str) -> np.ndarray:
        """What the later mediators add to the outcome's linear predictor.

        The hidden cause reaches them only through this mediator. So a covariate stands for it only
        once their part is held fixed, and they are no longer adjusted for.
        """
        if not self._later:
            return np.zeros(len(self.study.frame))
        x = self._terms()
        designs = dict.fromkeys(self.study.outcome.designs.values())
        column = self.study.responses[self.number].column
        later = np.concatenate(
            [d.columns_using(*self._later)[~d.columns_using(column)] for d in designs]
        )
        columns = np.flatnonzero(later)
        return x[:, columns] @ self._replace(scale=scale)._regress(x)[columns]  # noqa: SLF001

    def _unexplained(self, offset: np.ndarray, *without: str) -> np.ndarray:
        """The residual sums of squares of the mediator, and of the outcome given the mediator."""
        x = self._terms(*self._later, *without)
        regressions = ((x[:, :-1], x[:, -1]), (x, self.study.outcome.y - offset))
        return np.array(
            [self.study.weights @ (b - a @ self._least_squares(a, b)) ** 2 for a, b in regressions]
        )

    def _reach(self, unexplained: np.ndarray) -> float:
        mean = np.average(self.study.outcome.y, weights=self.study.weights)
        # A logit's slope is about that of least squares over p · (1 - p).
        per_linear = 1 / (mean * (1 - mean)) if self.scale == "logit" else 1
        return float(per_linear * np.sqrt(unexplained[1] / unexplained[0]))

    def benchmarks(self) -> Benchmarks:
        """The λ of a confounder like each covariate: how far leaving it out moves β."""
        used = {name for design in self.study.outcome.designs.values() for name in design.variables}
        offset, linear_offset = self._through_later(self.scale), self._through_later("linear")
        coefficient, left = self.coefficient(), self._unexplained(linear_offset)
        rows = {
            name: (
                self._regress(self._terms(*self._later, name), offset)[-1] - coefficient,
                *(1 - left / self._unexplained(linear_offset, name)).clip(0),
            )
            for name in self.study.predictors
            if name in used
        }
        table = pd.DataFrame(
            rows.values(), list(rows), ["lambda", "r2_mediator", "r2_outcome"], float
        )
        ordered = table.sort_values("lambda", key=abs, ascending=False)
        return Benchmarks(ordered.rename_axis("covariate"), self._reach(left))
