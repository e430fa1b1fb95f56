"""Posterior predictive checks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base import arguments
from zoib_jax._model.panels import Panel
from zoib_jax._results.readable import Readable, View

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Finding(NamedTuple):
    """One test of the model where a misfit would bend the effects."""

    test: str
    model: float
    model_free: float
    p_value: float
    problem: str  # with the change to try; empty if the test passed


def problems_of(findings: Sequence[Finding]) -> list[str]:
    """The messages of the failed tests.

    One fault fails several tests, so only the clearest missing term is named, and it comes first.
    """
    failed = sorted((f for f in findings if f.problem), key=lambda f: f.p_value)
    lacking = [f.problem for f in failed if np.isnan(f.model)]
    return lacking[:1] + [f.problem for f in failed if not np.isnan(f.model)]


class Predictions(Readable):
    """The observed data beside simulated ones."""

    def __init__(self, panels: Sequence[Panel], title: str) -> None:
        self._panels, self._title = panels, title
        statistics = {
            (panel.variable.column, panel.arm, name): values
            for panel in self._panels
            for name, values in (*panel.shares(), *panel.moments())
        }
        self._statistics = pd.DataFrame(statistics).rename_axis(
            columns=["variable", "arm", "statistic"]
        )

    @property
    def draws(self) -> pd.DataFrame:
        """Each statistic in each replicated data set."""
        return self._statistics.iloc[1:].reset_index(drop=True).rename_axis("draw")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Observed and predicted statistics.

        `p_value` is the chance that a replicate exceeds the observed value, with ties counted
        half. Values near 0 or near 1 mark a misfit.
        """
        tail = (1 - arguments.probabilities("level", [level])[0]) / 2
        observed = self._statistics.iloc[0]
        draws = self.draws
        draws = draws.where(np.isfinite(draws))  # a vague prior can overflow
        return pd.DataFrame(
            {
                "observed": observed,
                "predicted": draws.mean(),
                "lower": draws.quantile(tail),
                "upper": draws.quantile(1 - tail),
                "p_value": (np.sign(draws - observed).mean() + 1) / 2,
            }
        )

    def plot(self, kind: str = "density") -> "Figure":
        """Observed against replicated data: the interior's "density", or the shares at "bounds"."""
        from zoib_jax._plots import distributions

        arguments.one_of("kind", kind, ("density", "bounds"))
        if kind == "density":
            return distributions.replicated_densities(self._panels)
        return distributions.replicated_shares(self._panels)

    def _view(self) -> View:
        table = self.summary()
        misfits = ((table["p_value"] - 0.5).abs() > 0.475).sum()
        count = f"{misfits} of {len(table)} statistics have a p-value below 0.025 or above 0.975."
        return [f"{self._title} against {len(self.draws):,} replicated data sets"], table, [count]


class Check(Predictions):
    """The observed data beside data simulated from the fit, and tests of what bends the effects.

    Attributes:
        tests: The model's total effect and its effect on the mediator beside model-free estimates,
            and whether the outcome's residuals still depend on the mediator.
        problems: What the tests found, each with the change to try. Empty if nothing.
        verdict: The conclusion in words.
    """

    def __init__(self, panels: Sequence[Panel], findings: Sequence[Finding]) -> None:
        super().__init__(panels, "Predictive checks")
        table = pd.DataFrame(findings, columns=Finding._fields).set_index("test")
        self.tests = table.drop(columns="problem").assign(failed=table["problem"] != "")
        self.problems = problems_of(findings)
        if self.problems:
            self.verdict = " ".join(["The model fails its checks.", *self.problems])
        else:
            self.verdict = (
                f"None of the {len(findings)} tests finds a fault that would bend the effects. "
                "They cannot detect confounding."
            )

    def _view(self) -> View:
        above, table, below = super()._view()
        results = self.tests["failed"].map({True: "failed", False: "passed"})
        tests = self.tests.drop(columns="failed").assign(result=results)
        return above, table, [*below, tests, f"Verdict: {self.verdict}"]
