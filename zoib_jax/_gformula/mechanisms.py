"""How a variable's parameters follow from its parents. Kernels see variables in no other way."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._families.law import Law
from zoib_jax._gformula.curves import Curve
from zoib_jax._gformula.worlds import Step


class Mechanism(Protocol):
    """Hashable, since kernels are compiled for it. `inputs` are its arrays that all draws share."""

    @property
    def law(self) -> Any:
        """What turns its parameters into means and values, as `Law` does."""

    def prepare(self, inputs: Any, theta: Any, tile: Array) -> Any:
        """The state of a tile's rows in one draw: all that needs no parent."""

    def resampled(self, state: Any, rows: Array) -> Any:
        """The state of these rows of the tile."""

    def parameters(self, inputs: Any, state: Any, step: Step, parents: Mapping[int, Array]) -> Any:
        """Of a step's nodes [*step.shape, row], given each parent's values[case, row]."""


class Regressors(NamedTuple):
    """A design under both treatments: base + Σ slope · Π curve(parent), on unit scales."""

    base: Any  # [arm, row, column]; once tiled, [tile, column, arm, row]
    slope: Any  # the same, for each part of a column that moves with the parents
    selection: Any  # [product, such a part, coefficient]
    products: tuple[dict[int, Curve], ...]  # each has a curve for one parent or more


def dot(left: Array, right: Array) -> Array:
    """Contract adjacent axes, without the reduced precision that GPUs use by default."""
    return jnp.tensordot(left, right, 1, precision="highest")


def in_arms(values: Array, step: Step) -> Array:
    """values[arm, row] in the layout of a step."""
    if step.arms:
        return jnp.where(np.array(step.arms, bool)[:, None], values[1], values[0])
    return values[:, None] if len(step.shape) > 1 else values


@dataclass(frozen=True)
class Regressions:
    """A family's linear predictors. Inputs are `Regressors`, and θ coefficients, by parameter."""

    law: Law

    def prepare(self, inputs: Mapping[str, Regressors], theta: Any, tile: Array) -> Any:
        return {
            name: (
                dot(theta[name], x.base[tile]),
                dot(dot(x.selection, theta[name]), x.slope[tile]),
            )
            for name, x in inputs.items()
        }

    def resampled(self, state: Any, rows: Array) -> Any:
        return jax.tree.map(
            lambda x: x.at[..., rows].get(mode="promise_in_bounds", wrap_negative_indices=False),
            state,
        )

    def parameters(
        self, inputs: Any, state: Any, step: Step, parents: Mapping[int, Array]
    ) -> dict[str, Array]:
        eta = {}
        for name, (base, slopes) in state.items():
            eta[name] = in_arms(base, step)
            for slope, product in zip(slopes, inputs[name].products, strict=True):
                factors = (curve(parents[parent]) for parent, curve in product.items())
                eta[name] = eta[name] + math.prod(factors, start=in_arms(slope, step))
        return dict(zip(eta, jnp.broadcast_arrays(*eta.values()), strict=True))
