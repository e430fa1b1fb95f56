"""Functions of a simulated variable, in forms that a kernel can evaluate."""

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


class Cubics(NamedTuple):
    """A cubic spline in z, which levels off beyond its `ends`."""

    before_logarithm: Any  # (intercept, slope), or None if z is a straight line in m
    to_z: Any  # (intercept, slope)
    ends: Any
    knots: Any
    weights: Any  # of 1, z, and each (z - knot)₊³

    def __call__(self, m: Array) -> Array:
        if self.before_logarithm is not None:
            distance = self.before_logarithm[0] + self.before_logarithm[1] * m
            m = jnp.log(jnp.maximum(distance, jnp.finfo(jnp.float32).tiny))
        z = jnp.clip(self.to_z[0] + self.to_z[1] * m, self.ends[0], self.ends[1])
        intercept, slope, *weights = jnp.unstack(self.weights)
        value = intercept + slope * z
        for weight, knot in zip(weights, jnp.unstack(self.knots), strict=True):
            value += weight * jnp.maximum(z - knot, 0) ** 3
        return value


class Indicator(NamedTuple):
    """Whether the variable is at one value, centred and scaled."""

    value: Any
    tolerance: Any
    centre: Any
    size: Any

    def __call__(self, m: Array) -> Array:
        # A NaN marks a value that a table lacks, and must not be hidden.
        return self.size * ((jnp.abs(m - self.value) <= self.tolerance) - self.centre) + 0 * m


Curve = Line | EvenTable | LogTable | KnotTable | Cubics | Indicator
