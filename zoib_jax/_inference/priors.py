"""Priors of standardised coefficients."""

from typing import Any, NamedTuple

from numpyro import distributions as dist


class Normal(NamedTuple):
    """Independent normal priors around 0, with one SD."""

    sd: float

    def widened(self, factor: float) -> "Normal":
        return Normal(self.sd * factor)

    def distribution(self, centres: Any = 0.0, scales: Any = 1.0) -> dist.Distribution:
        """That of centres + scales · θ."""
        return dist.Normal(centres, self.sd * scales)


class HalfT(NamedTuple):
    """The prior of a random effect's SD."""

    scale: float = 2.5

    def widened(self, factor: float) -> "HalfT":
        return HalfT(self.scale * factor)
