"""Functions of a simulated variable, as tables that a kernel can read."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

_FEW_KNOTS = 64


class Line(NamedTuple):
    """The variable itself."""

    def __call__(self, m: Array) -> Array:
        return m


class EvenTable(NamedTuple):
    """Straight pieces between evenly spaced knots, continued past the ends."""

    ends: Any
    values: Any

    def __call__(self, m: Array) -> Array:
        last = len(self.values) - 1
        position = (m - self.ends[0]) * (last / (self.ends[1] - self.ends[0]))
        left = jnp.clip(position.astype(jnp.int32), 0, last - 1)
        return self.values[left] + (position - left) * (self.values[left + 1] - self.values[left])


class LogTable(NamedTuple):
    """An `EvenTable` of the logarithm, for an amount that may also be 0."""

    of_logarithm: EvenTable
    at_zero: Any

    def __call__(self, m: Array) -> Array:
        return jnp.where(m == 0, self.at_zero, self.of_logarithm(jnp.log(jnp.where(m == 0, 1, m))))


class KnotTable(NamedTuple):
    """Straight pieces between any knots. Two knots that are adjacent numbers make a jump."""

    knots: Any
    values: Any

    def __call__(self, m: Array) -> Array:
        method = "compare_all" if len(self.knots) <= _FEW_KNOTS else "scan_unrolled"
        after = jnp.searchsorted(self.knots, m, side="right", method=method)
        left = jnp.clip(after - 1, 0, len(self.knots) - 2)
        width = jnp.maximum(self.knots[left + 1] - self.knots[left], jnp.finfo(jnp.float32).tiny)
        share = (m - self.knots[left]) / width
        return (1 - share) * self.values[left] + share * self.values[left + 1]


Curve = Line | EvenTable | LogTable | KnotTable
