"""Power over sample sizes."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from zoib_jax._analysis.fit import Fit
from zoib_jax._base import arguments, limits
from zoib_jax._base.files import check_folder
from zoib_jax._results.tables.readable import Readable, View
from zoib_jax._simulation.performance import StudyResult
from zoib_jax._simulation.replication import simulation_study
from zoib_jax._simulation.scenario import Scenario, process_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PowerCurve(Readable):
    """The outcome of `zoib_jax.power_curve`.

    Attributes:
        studies: The simulation study at each sample size.
    """

    def __init__(
        self, studies: Mapping[int, StudyResult], groups: Mapping[int, Mapping[str, int]]
    ) -> None:
        self.studies = dict(studies)
        self._groups = pd.DataFrame.from_dict(groups, "index").add_prefix("groups of ")

    @property
    def draws(self) -> pd.DataFrame:
        """Estimates and intervals, by sample size, replicate and effect."""
        return pd.concat({n: study.draws for n, study in self.studies.items()}, names=["n"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The share of 95% intervals that exclude 0, with Wilson's interval for that share.

        `n` counts rows. With random effects, a last column for each factor counts its groups.

        Example:
            ```python
            zj.power_curve(fit, [400, 1600], 50).summary()
            ```
        """
        (level,) = arguments.probabilities("level", [level])
        table = pd.concat({n: study.summary() for n, study in self.studies.items()}, names=["n"])
        ends = [
            stats.binomtest(round(power * count), int(count)).proportion_ci(level, "wilson")
            for power, count in zip(table["power"], table["fitted"] + table["failed"], strict=True)
        ]
        table[["lower", "upper"]] = np.array(ends)
        shown = ["truth", "power", "power_se", "lower", "upper", "fitted", "failed", "flagged"]
        for name, counts in self._groups.items():
            table[name] = table.index.get_level_values("n").map(counts)
        return table[[*shown, *self._groups]]

    def plot(self) -> "Figure":
        """Each effect's power against the sample size.

        Example:
            ```python
            zj.power_curve(fit, [400, 1600], 50).plot()
            ```
        """
        from zoib_jax._plots.effects import power_curves

        return power_curves(
            self.summary(), "Rows, over all groups" if self._groups.size else "Sample size"
        )

    def _view(self) -> View:
        table = self.summary(self._level)
        fitted, failed = table[["fitted", "failed"]].groupby("n").first().sum()
        heading = (
            f"Power of the 95% interval, from {fitted:,} simulated fits; {failed:,} more failed"
        )
        note = ["n counts rows, and not groups."] if self._groups.size else []
        return [heading], table[[*self._groups, "truth", "power", "lower", "upper"]], note


def power_curve(
    source: Scenario | Fit,
    sizes: Sequence[int],
    replicates: int = 200,
    *,
    seed: int = 0,
    K: int | None = None,
    estimand: str | None = None,
    fit_options: Mapping[str, Any] | None = None,
    directory: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> PowerCurve:
    """How often each effect's 95% interval excludes 0, at each of these sample sizes.

    A size counts rows, also where they come in groups.
    It runs `simulation_study` at each size, and takes its arguments. A pilot fit's estimates count
    as the truth, however uncertain they are. With a `directory`, later calls can add sizes.
    """
    given = np.ravel(np.array(sizes, object))
    arguments.finite_numbers("sizes", given)
    checked = sorted({arguments.whole_number("Each of sizes", n, 10, limits.ROWS) for n in given})
    scenario = Scenario.from_fit(source) if isinstance(source, Fit) else source
    folder = None if directory is None else check_folder(directory)
    options: dict[str, Any] = {"K": K, "estimand": estimand, "fit_options": fit_options}
    options |= {"seed": seed, "executor": executor, "progress": progress}
    studies = {}
    for n in checked:
        subfolder = folder and folder / f"n-{n}"
        studies[n] = simulation_study(scenario, n, replicates, directory=subfolder, **options)
    return PowerCurve(studies, {n: process_of(scenario).group_counts(n) for n in checked})
