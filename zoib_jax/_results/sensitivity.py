"""Effects across values of the sensitivity parameter."""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.calls import Code
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import Text, joined
from zoib_jax._base.wording import number
from zoib_jax._records.record import Record
from zoib_jax._results.effects import Effects
from zoib_jax._results.grids import Axis, OverGrid

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Benchmarks(NamedTuple):
    table: pd.DataFrame
    reach: float  # a confounder gives λ = reach · √(R²_Y · R²_M / (1 - R²_M))
    is_rare: bool = False  # whether the outcome is an event that few have, or few lack


class Sensitivity(OverGrid, Effects):
    """Effects for each λ, or integrated over a prior on it.

    Attributes:
        scale: "logit" or "linear".
        pilot: The pilot regression's coefficient β if the grid is the default one, else None.
    """

    _axis = Axis("lambda", "λ", "lambdas")

    def __init__(
        self,
        record: Record,
        *,
        scale: str,
        pilot: float | None,
        benchmark: Callable[[], Benchmarks] | None,
    ) -> None:
        super().__init__(record)
        self.scale, self.pilot, self._benchmark = scale, pilot, benchmark

    @functools.cached_property
    def _benchmarks(self) -> Benchmarks:
        if self._benchmark is None:
            raise InputError(
                "A GFormula has no data, so its covariates cannot serve as benchmarks."
            )
        return self._benchmark()

    def benchmarks(self) -> pd.DataFrame:
        """The `lambda` of a confounder as strong as each covariate, strongest first.

        It is how far the pilot regression's coefficient moves when that covariate is left out, over
        all rows. `r2_mediator` and `r2_outcome` are the covariate's partial R². It is exact for a
        linear outcome model on the linear scale, and elsewhere only a guide.

        Example:
            ```python
            fit.sensitivity().benchmarks()["lambda"]
            ```
        """
        return self._benchmarks.table.rename(lambda name: self._context.names.get(name, name))

    @property
    def verdict(self) -> str:
        """How strong a confounder must be to reach each tipping point of the indirect effect."""
        points = self.tipping_points()["lambda"]
        estimates = self.summary()["estimate"]
        if "rho" in points.index.names:
            points, estimates = (x.xs(x.index.unique("rho").max()) for x in (points, estimates))
        curve = estimates.xs("delta_1", level="effect").sort_index()
        return joined(" ", self._sentences(points["delta_1"], curve))

    def _stopped_short(self, goal: str, curve: pd.Series) -> str:
        """The sentence for a grid without a crossing. `curve` holds the estimates by λ."""
        span = f"λ from {number(self._grid[0])} to {number(self._grid[-1])}"
        if not self._grid[0] <= 0 <= self._grid[-1]:
            return Text(
                f"The grid, {span}, nowhere brings {goal}. It leaves out λ = 0, so it may have "
                "begun past that point. Give ",
                Code("lambdas=", "--lambdas", "values of λ"),
                " that include 0.",
            )
        nearest = curve.abs().idxmin()
        return Text(
            f"The grid, {span}, stops short of bringing {goal}, so it says nothing about stronger "
            f"confounding. The estimate comes nearest, at {number(float(curve[nearest]))}, with λ "
            f"= {number(float(nearest))}{self._strength(nearest)}. To look further, give a wider ",
            Code("lambdas=", "--lambdas", "range of λ"),
            ".",
        )

    def _sentences(self, points: pd.Series, curve: pd.Series) -> Iterator[str]:
        goals = {"the estimate of the indirect effect under treatment to zero": points["estimate"]}
        if (ends := points[["lower", "upper"]].dropna()).size:
            goals["an end of its 95% interval to zero"] = min(ends, key=abs)
        for goal, needed in goals.items():
            if np.isnan(needed):
                yield self._stopped_short(goal, curve)
            else:
                yield (
                    f"It takes λ = {number(float(needed))} to bring {goal}{self._strength(needed)}."
                )
        if self._benchmark and not all(map(np.isnan, goals.values())):
            yield (
                "These comparisons are a guide: they come from a simple regression, and an "
                "unmeasured cause can be stronger than any measured one."
            )
            if self._benchmarks.is_rare:
                yield (
                    "One level of the outcome is so rare that even a strong cause explains little "
                    "of its variance, so judge by λ and by the covariates, and not by that share."
                )

    def _strength(self, needed: float) -> str:
        if self._benchmark is None:
            return ""
        # Cinelli and Hazlett's robustness value.
        table = self.benchmarks()
        f = abs(needed) / self._benchmarks.reach
        share = (np.sqrt(f**4 + 4 * f**2) - f**2) / 2
        words = (
            f": a confounder that explains {number(float(100 * share), 2)}% of the remaining "
            "variance of both the mediator and the outcome"
        )
        if len(table) and (strongest := abs(table["lambda"].iloc[0])) > 0:
            times = number(float(abs(needed) / strongest), 2)
            words += f", or {times} times the λ of the strongest covariate, {table.index[0]}"
        return words

    def _draw(self) -> "Figure":
        """Each effect against λ, with its pointwise 95% band, and the strongest benchmarks."""
        from zoib_jax._plots.effects import bands

        if len(self._grid) < 2:
            return super()._draw()
        marks = self.benchmarks()["lambda"].to_dict() if self._benchmark else {}
        table = self.summary().drop(index="tau", level="effect")  # it does not depend on λ
        return bands(table, "lambda", f"λ ({self.scale} scale)", *self._context.caption, marks)
