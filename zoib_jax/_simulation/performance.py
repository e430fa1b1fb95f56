"""How an estimator performed over simulated data sets."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from zoib_jax._results.tables.readable import Readable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ESTIMATES = ["estimate", "sd", "lower", "upper"]
_DIAGNOSTICS = ["flagged", "max_rhat", "divergences"]


class StudyResult(Readable):
    """The outcome of `zoib_jax.simulation_study`.

    Attributes:
        draws: Estimate, SD, 95% interval and diagnostics, by replicate and effect.
        failures: The error of each fit that failed, by replicate.
    """

    def __init__(self, records: Sequence[Mapping[str, Any]], truth: pd.Series) -> None:
        self._truth = truth
        errors = {record["replicate"]: record["error"] for record in records if "error" in record}
        self.failures = pd.Series(errors, dtype=object, name="error").rename_axis("replicate")
        rows = []
        for record in (record for record in records if "error" not in record):
            diagnostics = [record[column] for column in _DIAGNOSTICS]
            by_effect = zip(truth.index, *(record[column] for column in _ESTIMATES), strict=True)
            rows += [(record["replicate"], *values, *diagnostics) for values in by_effect]
        columns = ["replicate", "effect", *_ESTIMATES, *_DIAGNOSTICS]
        self.draws = pd.DataFrame(rows, columns=columns).set_index(columns[:2])

    def _wide(self, column: str) -> pd.DataFrame:
        values = self.draws[column].to_numpy(float).reshape(-1, len(self._truth))
        return pd.DataFrame(values, columns=self._truth.index)

    def summary(self) -> pd.DataFrame:
        """Bias, RMSE, coverage and interval length, each with its Monte Carlo standard error.

        `fitted` and `failed` count the replicates. `flagged` counts the fitted ones whose
        diagnostics showed a problem; they are included, as they would be in practice. `power` is
        the share of all replicates whose interval excludes 0; a failed fit detects nothing.

        Example:
            ```python
            zj.simulation_study(fit, replicates=20).summary()[["bias", "coverage"]]
            ```
        """
        truth = self._truth
        lower = self._wide("lower")
        upper = self._wide("upper")
        error = self._wide("estimate") - truth
        table = truth.to_frame()
        measures = {
            "bias": error,
            "rmse": error**2,
            "coverage": (lower <= truth) & (truth <= upper),
            "length": upper - lower,
        }
        for name, values in measures.items():
            table[name] = values.astype(float).mean()
            table[f"{name}_se"] = values.astype(float).sem()
        table["rmse"] = np.sqrt(table["rmse"])
        table["rmse_se"] /= 2 * table["rmse"]
        table["fitted"], table["failed"] = len(error), len(self.failures)
        table["flagged"] = self._wide("flagged").sum().astype(int)
        count = len(error) + len(self.failures)
        table["power"] = ((lower > 0) | (upper < 0)).sum() / count
        table["power_se"] = np.sqrt(table["power"] * (1 - table["power"]) / count)
        return table

    def plot(self) -> "Figure":
        """Each replicate's interval, sorted by estimate, against the truth.

        Example:
            ```python
            zj.simulation_study(fit, replicates=20).plot()
            ```
        """
        from zoib_jax._plots.effects import study_intervals

        return study_intervals(self.draws, self._truth)

    def _view(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        table = self.summary()
        fitted, failed, flagged = table[["fitted", "failed", "flagged"]].iloc[0]
        heading = (
            f"Simulation study: {fitted} fits, {flagged} of them flagged by diagnostics; {failed} "
            "failed"
        )
        return [heading], table.drop(columns=["fitted", "failed", "flagged"]), []
