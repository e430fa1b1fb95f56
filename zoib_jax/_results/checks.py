"""Posterior predictive checks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from zoib_jax._base import arguments
from zoib_jax._data.panels import Panel
from zoib_jax._results.text import Readable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Check(Readable):
    """Statistics of the observed data beside those of data simulated from the fit."""

    def __init__(self, panels: Sequence[Panel]) -> None:
        self._panels = panels
        statistics = {
            (panel.response.column, panel.arm, name): values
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
        observed, draws = self._statistics.iloc[0], self.draws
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
        draw = (
            distributions.replicated_densities
            if kind == "density"
            else distributions.replicated_shares
        )
        return draw(self._panels)

    def _view(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        table = self.summary()
        misfits = ((table["p_value"] - 0.5).abs() > 0.475).sum()
        verdict = f"{misfits} of {len(table)} statistics have a p-value below 0.025 or above 0.975."
        return (
            [f"Predictive checks against {len(self.draws):,} replicated data sets"],
            table,
            [verdict],
        )
