"""Effects across values of the sensitivity parameter."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from zoib_jax._base.errors import InputError
from zoib_jax._results.effects import Effects
from zoib_jax._results.estimates import Estimates, record_of
from zoib_jax._results.record import Record
from zoib_jax._results.text import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_CROSSING = "none in range"


class Sensitivity(Effects):
    """Effects for each λ, or integrated over a prior on it.

    Attributes:
        scale: "logit" or "linear".
        pilot: The pilot regression's coefficient β if the grid is the default ±2|β|, else None.
    """

    def __init__(self, record: Record, *, scale: str, pilot: float | None) -> None:
        super().__init__(record)
        self.scale, self.pilot = scale, pilot
        self._grid = sorted(record.index.unique("lambda"))

    def tipping_points(self, level: float = 0.95) -> pd.DataFrame:
        """The λ nearest 0 at which each estimate, and each end of its interval, crosses zero.

        Crossings are interpolated between grid points. Where there is none, `lambda` is NaN and
        `note` says "none in range".
        """
        if len(self._grid) < 2:
            raise InputError("Tipping points need a grid. Give two or more values in lambdas=.")
        summary = self.summary(level)
        groups = [name for name in summary.index.names if name != "lambda"]
        rows = [
            (*key, quantity, _crossing(curve.sort_values("lambda"), quantity))
            for key, curve in summary.reset_index().groupby(groups, sort=False)
            for quantity in ("estimate", "lower", "upper")
        ]
        table = pd.DataFrame(rows, columns=[*groups, "quantity", "lambda"])
        table["note"] = np.where(table["lambda"].isna(), NO_CROSSING, "")
        return table.set_index([*groups, "quantity"])

    def plot(self) -> "Figure":
        """Each effect against λ, with its pointwise 95% band."""
        from zoib_jax._plots.effects import bands

        if len(self._grid) < 2:
            return super().plot()
        return bands(self.summary(), "lambda", f"λ ({self.scale} scale)", *self._context.caption)

    def _view(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        above, table, below = super()._view()
        if len(self._grid) > 5:
            shown = [self._grid[k] for k in (0, len(self._grid) // 2, -1)]
            table = table[table.index.get_level_values("lambda").isin(shown)]
            below = [f"Shown: 3 of {len(self._grid)} values of lambda. The summary has them all."]
        return above, table, below


def tipping_table(result: Estimates) -> pd.DataFrame | None:
    """Tipping points in words, one row an effect. None unless the result is a grid over λ."""
    if not isinstance(result, Sensitivity) or len(record_of(result).index.unique("lambda")) < 2:
        return None
    points = result.tipping_points()["lambda"]
    words = np.array([NO_CROSSING if np.isnan(x) else f"λ = {number(x)}" for x in points])
    index = points.index.droplevel("quantity")[::3]
    return pd.DataFrame(words.reshape(-1, 3), index, ["estimate", "lower", "upper"])


def _crossing(curve: pd.DataFrame, quantity: str) -> float:
    x, y = curve["lambda"].to_numpy(float), curve[quantity].to_numpy()
    left = np.flatnonzero(np.sign(y[:-1]) != np.sign(y[1:]))
    roots = x[left] - y[left] * (x[left + 1] - x[left]) / (y[left + 1] - y[left])
    return float(min(roots, key=abs, default=np.nan))
