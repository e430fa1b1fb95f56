"""The beta part that ZOIB and ordered beta share: likelihood, quadrature and data checks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.calls import Change, family_name
from zoib_jax._base.errors import warn
from zoib_jax._base.text import Piece, Quoted, Text, sentence
from zoib_jax._beta import table as beta_table
from zoib_jax._beta.inverse import beta_icdf
from zoib_jax._beta.special import log_gamma
from zoib_jax._families.base import DensityFamily, Predictors, refusal
from zoib_jax._families.registry import built_in

FEW_VALUES = 11  # up to a single 0-10 rating
_FEW_STEPS = 30  # of a sum score
INFLATED_ENDS = {"both": (0.0, 1.0), "zero": (0.0,), "one": (1.0,), "none": ()}


def beta_shapes(logit_mu: Array, log_phi: Array) -> tuple[Array, Array]:
    phi = jnp.exp(log_phi)
    return phi * jax.nn.sigmoid(logit_mu), phi * jax.nn.sigmoid(-logit_mu)


def beta_statistics(y: np.ndarray) -> np.ndarray:
    """log y and log(1 - y), taken once and in float64; boundary rows get harmless values."""
    inside = np.where((y > 0) & (y < 1), y, 0.5)
    return np.stack([np.log(inside), np.log1p(-inside)])


def beta_log_likelihood(eta: Sequence[Array], statistics: Array) -> Array:
    a, b = beta_shapes(*eta)
    both, first, second = log_gamma(jnp.stack([a + b, a, b]))  # stacked, it compiles once
    return both - first - second + (a - 1) * statistics[0] + (b - 1) * statistics[1]


def interior_rank(u: Array, at_zero: Array, at_one: Array) -> Array:
    """The rank within the beta part that corresponds to the overall rank u."""
    between = jnp.maximum(1 - at_zero - at_one, jnp.finfo(u.dtype).tiny)
    return jnp.clip((u - at_zero) / between, 0, 1)


def place_masses(u: Array, at_zero: Array, at_one: Array, interior: Array) -> Array:
    """Complete the generalised inverse. The beta part never rounds onto a point mass."""
    precision = jnp.finfo(interior.dtype)
    interior = jnp.clip(interior, precision.tiny, 1 - precision.epsneg)
    return jnp.where(u <= at_zero, 0.0, jnp.where(1 - u < at_one, 1.0, interior))


def inflated_icdf(
    at_zero: Array,
    at_one: Array,
    logit_mu: Array,
    log_phi: Array,
    u: Array,
    table: Any = None,
    complete: bool = True,
) -> Array:
    rank = interior_rank(u, at_zero, at_one)
    if table is None:
        return place_masses(u, at_zero, at_one, beta_icdf(*beta_shapes(logit_mu, log_phi), rank))
    invert = beta_table.look_up_or_solve if complete else beta_table.look_up
    return place_masses(u, at_zero, at_one, invert(table, logit_mu, log_phi, rank))


@dataclass(frozen=True)
class InflatedBetaFamily(DensityFamily):
    """A beta with predictors "mu" and "phi", and point masses at its ends."""

    def _end_masses(self, eta: Predictors) -> tuple[Array, Array]:
        raise NotImplementedError

    def masses(self, eta: Predictors) -> list[Array]:
        ends = self._end_masses(eta)
        return [ends[int(atom)] for atom in self.atoms]

    def mean(self, eta: Predictors) -> Array:
        at_zero, at_one = self._end_masses(eta)
        return at_one + (1 - at_zero - at_one) * jax.nn.sigmoid(eta["mu"])

    def icdf(self, eta: Predictors, u: Array) -> Array:
        return inflated_icdf(*self._end_masses(eta), eta["mu"], eta["phi"], u)

    def _icdf_table(self) -> Any:
        return beta_table.table()

    def _tabulated_icdf(self, eta: Predictors, u: Array, table: Any, complete: bool) -> Array:
        if table is None:
            return self.icdf(eta, u)
        return inflated_icdf(*self._end_masses(eta), eta["mu"], eta["phi"], u, table, complete)

    def _coarser_rule(self, size: int) -> np.ndarray:
        """The same rule without its last two Chebyshev polynomials."""
        last = np.cos(np.outer((np.arange(size) + 0.5) * np.pi / size, [size - 2, size - 1]))
        return np.eye(size) - 2 / size * last @ last.T

    def _quadrature(self, eta: Predictors, size: int) -> tuple[Array, Array]:
        """Interpolate at Chebyshev nodes and integrate against the beta's exact moments.

        With c_k = E[T_k(2M - 1)]: (φ + k) c_{k+1} = 2φ(2μ - 1) c_k - (φ - k) c_{k-1}.
        """
        first, phi = jnp.broadcast_arrays(jnp.tanh(eta["mu"] / 2), jnp.exp(eta["phi"]))

        def recur(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
            before, now = pair
            return (now, (2 * phi * first * now - (phi - k) * before) / (phi + k)), before

        _, moments = jax.lax.scan(recur, (jnp.ones_like(first), first), jnp.arange(1.0, size + 1))
        angles = (np.arange(size) + 0.5) * np.pi / size
        to_nodes = 2 / size * np.cos(np.outer(angles, np.arange(size)))
        to_nodes[:, 0] /= 2
        at_zero, at_one = self._end_masses(eta)
        weights = jnp.tensordot(to_nodes, moments, 1) * (1 - at_zero - at_one)
        return jnp.asarray((1 + np.cos(angles)) / 2).reshape(-1, *[1] * first.ndim), weights

    def validate(self, y: np.ndarray, column: str) -> None:
        name = type(self).__name__
        values = np.unique(y)
        if len(values) == 2:
            raise refusal(
                "{column!r} takes only two values, so {name} cannot model it. Use {Bernoulli} for "
                "a binary variable.",
                column=column,
                name=name,
            )
        if np.count_nonzero((values > 0) & (values < 1)) < 2:
            raise refusal(
                "{column!r} takes only one value between its bounds, so {name} cannot estimate a "
                "spread. Use {Ordinal} for a variable with few values.",
                column=column,
                name=name,
            )
        size = self.limits[1] - self.limits[0]
        whole = size % 1 == 0 and np.allclose(values * size, np.round(values * size), 0, 1e-6)
        few = len(values) <= FEW_VALUES
        if (few or (whole and size <= _FEW_STEPS)) and len(y) >= 2 * len(values):
            finding = sentence(
                "{column} takes only {count} distinct values, but {name} treats it as continuous "
                "between its bounds.",
                column=Quoted(column),
                count=len(values),
                name=name,
            )
            kind, settings = ("Ordinal", ()) if few else ("BetaBinomial", (self.limits,))
            better: Piece = family_name(kind)
            if all(p.formula in (None, "~ 1") for p in self.parameters):  # or terms would be lost
                better = Change(family=built_in(kind)(self.formula, *settings))
            other = Text(", or else ", family_name("BetaBinomial")) if few and whole else ""
            warn("few_values", finding, Text("Use ", better, other, "."))
