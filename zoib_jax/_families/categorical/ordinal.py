"""The cumulative-link model."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from zoib_jax._base.errors import InputError
from zoib_jax._families.categorical.cumulative import CumulativeFamily

MOST_LEVELS = 30


@dataclass(frozen=True)
class Ordinal(CumulativeFamily):
    """A variable with a few ordered levels.

    Args:
        formula: A column name, or a whole formula.
        link: "logit" or "probit".
        levels: All levels from lowest to highest; by default the observed ones. Numbers keep
            their values, and labels are scored 1, 2, 3 and so on.
        cutpoints: The formula for the log distances between the cutpoints. With "~ 1" the odds are
            proportional, and "~ a" gives each arm its own cutpoints.
    """

    _: KW_ONLY
    cutpoints: str | None = "~ 1"

    @property
    def _gap_formula(self) -> str | None:
        return self.cutpoints

    def _argument(self, parameter: str) -> str | None:
        return "cutpoints" if parameter.startswith("gap_") else super()._argument(parameter)

    def validate(self, y: np.ndarray, column: str) -> None:
        if self.levels is not None and len(self.levels) > MOST_LEVELS:
            raise InputError(
                f"{column!r} has {len(self.levels)} levels, and Ordinal takes at most "
                f"{MOST_LEVELS}. Use zj.ZOIB, zj.Tobit or zj.Gaussian."
            )
