"""Draws of some quantities, and their summary."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from zoib_jax._base import arguments
from zoib_jax._base.errors import InputError, label, warn
from zoib_jax._inference.convergence import mean_ess
from zoib_jax._results.text import Readable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAIN_COLUMNS = ["estimate", "sd", "lower", "upper", "z", "p_value"]


class Context(NamedTuple):
    """What a set of numbers is about."""

    estimand: tuple[Any, ...]  # its name and options; equal for results that can be subtracted
    title: str
    units: str
    population: str
    treatment: str
    control: Any
    treated: Any
    mediator: str
    outcome: str
    chains: int
    copies: int  # trailing rows that come from a bootstrap's original sample, and are no draws
    source: Any  # identifies the fit

    @property
    def comparison(self) -> str:
        return f"{self.treatment} = {label(self.treated)} against {label(self.control)} (control)"

    @property
    def caption(self) -> tuple[str, str]:
        """A figure's title and units."""
        population = f", for {self.population}" if self.population else ""
        return f"{self.title}: {self.comparison}{population}", self.units


class Precision(NamedTuple):
    """The g-formula's numerical error, for each draw and quantity."""

    variance: np.ndarray | None  # from simulating the mediator; None if unknown
    degrees_of_freedom: int  # of each draw's variance
    quadrature_error: np.ndarray | None = None

    def times(self, factor: float) -> "Precision":
        variance, error = self.variance, self.quadrature_error
        return self._replace(
            variance=None if variance is None else variance * factor**2,
            quadrature_error=None if error is None else error * factor,
        )


class Record(NamedTuple):
    """The numbers of a result, as the package's own modules hand them over."""

    values: np.ndarray  # [draw, quantity], then any copies of a bootstrap's original
    index: pd.Index  # type: ignore[assignment]
    context: Context
    precision: Precision
    cautions: tuple[str, ...] = ()  # warnings about these numbers, for a report to repeat


class Estimates(Readable):
    """Draws of some quantities. Subtract two results of one fit to compare them draw by draw."""

    def __init__(self, record: Record) -> None:
        self._index, self._context, self._precision = record.index, record.context, record.precision
        self._all = np.asarray(record.values, float).reshape(-1, len(self._index))
        self._values = self._all[: len(self._all) - self._context.copies]
        self._record = record._replace(values=self._all)

    @property
    def draws(self) -> pd.DataFrame:
        """One row a draw, and one column for each row of the summary."""
        return pd.DataFrame(self._values, columns=self._index, copy=True).rename_axis("draw")

    def summary(self, level: float = 0.95, *, corrected: bool = False) -> pd.DataFrame:
        """Estimates with their uncertainty.

        Args:
            level: The probability of the equal-tailed interval.
            corrected: Take the simulation's own variance out of `sd`, and give a t interval
                (Linero's correction). It needs K ≥ 2 and roughly normal effects.

        Returns:
            `estimate, sd, lower, upper, z, p_value`, then the Monte Carlo standard errors of the
            estimate: `mcse_simulation` from the g-formula alone, `mcse_total` with the draws' too.
        """
        tail = (1 - arguments.probabilities("level", [level])[0]) / 2
        values, copies, count = self._values, self._context.copies, len(self._values)
        estimate, sd = self._estimate(), values.std(axis=0, ddof=1)
        within = np.full(len(sd), np.nan)
        if self._precision.variance is not None:
            within = self._precision.variance.reshape(self._all.shape)[:count].mean(axis=0)
        simulation_error = np.sqrt(within / (copies or count))
        by_chain = values.T.reshape(len(sd), self._context.chains, -1)
        total_error = (
            simulation_error if copies else np.where(sd > 0, sd / np.sqrt(mean_ess(by_chain)), 0)
        )

        lower, upper = np.quantile(values, [tail, 1 - tail], axis=0)
        freedom = np.full(len(sd), np.inf)
        if corrected:
            sd, freedom = self._corrected(sd**2, within)
            lower, upper = (
                estimate + side * sd * special.stdtrit(freedom, tail) for side in (1, -1)
            )
        z = estimate / np.where(sd > 0, sd, np.nan)
        columns = [estimate, sd, lower, upper, z, 2 * special.stdtr(freedom, -np.abs(z))]
        table = pd.DataFrame(dict(zip(MAIN_COLUMNS, columns, strict=True)), self._index.copy())
        table["mcse_simulation"], table["mcse_total"] = simulation_error, total_error
        if self._precision.quadrature_error is not None:
            table["quadrature_error"] = self._precision.quadrature_error.reshape(
                self._all.shape
            ).max(axis=0)
        return table

    def _estimate(self) -> np.ndarray:
        return self._all[-self._context.copies :].mean(axis=0)

    def _corrected(self, between: np.ndarray, within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The SD without simulation noise, and its Satterthwaite degrees of freedom."""
        if self._precision.variance is None:
            raise InputError(
                "Corrected intervals need the simulation's variance, which this result lacks. "
                "Use a plain effect with K ≥ 2, or remove that variance with method='quadrature'."
            )
        count = len(self._values)
        inflated = (1 + 1 / count) * between
        variance = np.where(inflated > within, inflated - within, np.nan)
        if (np.isnan(variance) & (between > 0)).any():
            warn(
                "The corrected variance is negative for some effects, because simulation noise "
                "swamps the posterior's spread. Their intervals are left empty; use a larger K."
            )
        noise = inflated**2 / (count - 1) + within**2 / (count * self._precision.degrees_of_freedom)
        return np.sqrt(variance), variance**2 / np.where(noise > 0, noise, np.nan)

    def plot(self) -> "Figure":
        """A forest plot of the estimates with 50% and 95% intervals."""
        from zoib_jax._plots.effects import forest

        return forest(self.summary(), self.summary(0.5), *self._context.caption)

    def __sub__(self, other: "Estimates") -> "Estimates":
        if not isinstance(other, Estimates):
            return NotImplemented
        subtracted = record_of(other)
        ours, theirs = self._context, subtracted.context
        if ours.source is not theirs.source:
            raise InputError(
                "Only results of one fit share their draws. Compute both from one fit."
            )
        if not self._index.equals(subtracted.index) or ours.estimand != theirs.estimand:
            raise InputError(
                f"These results ({ours.title}; {theirs.title}) hold different quantities. Compute "
                "both with the same method and grid."
            )
        sides = [c.population or "all rows" for c in (ours, theirs)]
        if ours.comparison != theirs.comparison:
            sides[1] += f" with {theirs.comparison}"
        context = ours._replace(
            estimand=("difference", *ours.estimand),
            title=f"Difference in {ours.title.lower()}",
            population=" minus ".join(sides),
        )
        return Estimates(
            Record(self._all - subtracted.values, self._index, context, Precision(None, 1))
        )

    def _heading(self) -> list[str]:
        context = self._context
        kind = "bootstrap" if context.copies else "credible"
        return [
            f"{context.title}, {context.units}"
            + (f", for {context.population}" if context.population else ""),
            f"{context.comparison}; mediator {context.mediator}; 95% {kind} intervals from "
            f"{len(self._values):,} draws",
        ]

    def _view(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        return self._heading(), self.summary()[MAIN_COLUMNS], []


def record_of(result: Estimates) -> Record:
    """A function, so that the record is no part of a result's public face."""
    return result._record  # noqa: SLF001
