"""The five natural effects, on the mean or on quantiles, and the proportion mediated."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from zoib_jax._base.errors import InputError, warn
from zoib_jax._results.estimates import Estimates, keeping_cautions
from zoib_jax._results.record import Precision, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EFFECTS = ("delta_0", "delta_1", "zeta_0", "zeta_1", "tau")


class Effects(Estimates):
    """Indirect (`delta_0`, `delta_1`), direct (`zeta_0`, `zeta_1`) and total (`tau`) effects."""

    @keeping_cautions
    def proportion_mediated(self) -> "Proportion":
        """δ(0) / τ and δ(1) / τ. Warns when such a ratio cannot be read as a share."""
        summary = self.summary()
        estimate, lower, upper = (
            summary[c].to_numpy().reshape(-1, 5) for c in ("estimate", "lower", "upper")
        )
        if ((lower[:, 4] <= 0) & (upper[:, 4] >= 0)).any():
            warn(
                "The total effect may be zero (its 95% interval includes 0), so the proportion "
                "mediated is unstable. Report the indirect effect itself."
            )
        if (estimate[:, :2] * estimate[:, [3, 2]] < 0).any():
            warn(
                "The indirect and direct effects have opposite signs, so the proportion mediated "
                "lies outside 0 to 1 and is no share. Report the two effects themselves."
            )
        effects = self._all.reshape(len(self._all), -1, 5)
        ratios = effects[..., :2] / np.where(effects[..., 4:] == 0, np.nan, effects[..., 4:])
        indirect = self._index[self._index.get_level_values("effect").isin(EFFECTS[:2])]
        index = (
            pd.Series(0, indirect)
            .rename({"delta_0": "proportion_0", "delta_1": "proportion_1"})
            .index
        )
        context = self._context._replace(
            estimand=("proportion", *self._context.estimand),
            title="Proportion mediated",
            units="as a share of the total effect",
        )
        return Proportion(
            Record(ratios, index, context, Precision(None), {}, self._record.cautions)
        )


class Proportion(Estimates):
    """A ratio has no mean or SD to speak of, so it is summarised by its median and quantiles."""

    def _as_difference(self, record: Record) -> "Proportion":
        return Proportion(record)

    def _estimate(self) -> np.ndarray:
        return np.median(self._all[-self._context.copies :], axis=0)

    def summary(self, level: float = 0.95, *, corrected: bool = False) -> pd.DataFrame:
        table = super().summary(level, corrected=corrected)
        table[["sd", "z", "p_value", "mcse_total"]] = np.nan
        return table

    def _view(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        table = self.summary()[["estimate", "lower", "upper"]]
        return self._heading(), table, ["The estimate is the median."]


class RobustEffects(Effects):
    """Multiply robust effects. Their draws follow the estimates' t distribution."""

    def summary(self, level: float = 0.95, *, corrected: bool = False) -> pd.DataFrame:
        """As for average effects, with a standard error for `sd` and a t interval."""
        table, details = super().summary(level), self._record.details
        table["sd"], freedom = details["sd"], details["freedom"]
        reach = table["sd"] * special.stdtrit(freedom, (1 + level) / 2)
        table["lower"], table["upper"] = table["estimate"] - reach, table["estimate"] + reach
        table["z"] = table["estimate"] / table["sd"]
        table["p_value"] = 2 * special.stdtr(freedom, -table["z"].abs())
        return table.assign(mcse_total=0.0, p_direction=1 - table["p_value"] / 2)

    def _minus(self, subtracted: Record) -> Estimates:
        raise InputError(
            "Results of robust_effects() share no draws, so they cannot be subtracted. To compare "
            "them with the model's effects, use fit.check()."
        )


class QuantileEffects(Effects):
    """Effects on quantiles of the outcome."""

    def _further_columns(self) -> dict[str, np.ndarray]:
        return {"share_zero": self._record.details["share_zero"]}

    def summary(self, level: float = 0.95, *, corrected: bool = False) -> pd.DataFrame:
        """As for average effects, plus `share_zero`.

        That is the share of draws in which both quantiles sit on one point mass, so that the effect
        is exactly 0. From 1% up, `z` and `p_value` mean nothing and are NaN.
        """
        table = super().summary(level, corrected=corrected)
        table.loc[table["share_zero"] >= 0.01, ["z", "p_value"]] = np.nan
        return table

    def plot(self) -> "Figure":
        """Each effect against the quantile, with its 95% band."""
        from zoib_jax._plots.effects import bands

        if len(self._index) == len(EFFECTS):
            return super().plot()
        return bands(
            self.summary(),
            "quantile",
            f"Quantile of {self._context.outcome}",
            *self._context.caption,
        )

    def _view(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        above, table, _ = super()._view()
        note = "n/a: the quantile often sits on a point mass, where the effect is exactly zero."
        return above, table, [note] if table["z"].isna().any() else []
