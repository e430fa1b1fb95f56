"""How a variable's parameters follow from its parents. Kernels see variables in no other way."""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.arrays import AnyArray
from zoib_jax._families.law import Law
from zoib_jax._gformula.curves import Curve
from zoib_jax._gformula.worlds import Step

# Each is a pytree of arrays, whose structure only its own mechanism knows.
Inputs = Any  # what all draws share, such as designs
Theta = Any  # one draw's coefficients
State = Any  # what follows from those two for one tile of rows, before any parent is simulated


class Mechanism(Protocol):
    """One variable's model. It must be hashable, since kernels are compiled for it."""

    @property
    def prepares(self) -> bool:
        """Whether `prepare` does all work that needs no parent. If not, `hoisted` finds it."""

    @property
    def law(self) -> Any:
        """What turns its parameters into means and values, as `Law` does."""

    def prepare(self, inputs: Inputs, theta: Theta, tile: Array | int) -> Any:
        """The state of a tile's rows in one draw: all that needs no parent."""

    def in_groups(self, state: State, effects: Sequence[AnyArray]) -> Any:
        """The state with each factor's random effects[effect, row] added."""

    def resampled(self, state: State, rows: Array) -> Any:
        """The state of these rows of the tile."""

    def parameters(
        self, inputs: Inputs, state: State, step: Step, parents: Mapping[int, Array]
    ) -> Any:
        """A step's parameters[*step.shape, row], given each parent's values[case, row]."""


class Regressors(NamedTuple):
    """A design under both treatments: base + Σ slope · Π curve(parent), on unit scales."""

    base: AnyArray  # [arm, row, column]; once tiled, [tile, column, arm, row]
    slope: AnyArray  # the same, for each part of a column that moves with the parents
    selection: AnyArray  # [product, such a part, coefficient]
    products: tuple[dict[int, Curve], ...]  # each has a curve for one parent or more


def side_by_side(parts: Sequence[Regressors]) -> Regressors:
    """The regressors of a design with the columns of all of these. They must not be tiled yet."""
    if len(parts) == 1:
        return parts[0]
    shapes = np.array([part.selection.shape for part in parts])
    selection = np.zeros(shapes.sum(axis=0))
    for part, ends, shape in zip(parts, shapes.cumsum(axis=0), shapes, strict=True):
        selection[tuple(map(slice, ends - shape, ends))] = part.selection
    base = np.concatenate([part.base for part in parts], axis=-1)
    slope = np.concatenate([part.slope for part in parts], axis=-1)
    products = tuple(product for part in parts for product in part.products)
    return Regressors(base, slope, selection, products)


def dot(left: AnyArray, right: AnyArray) -> Array:
    """Contract adjacent axes, without the reduced precision that GPUs use by default."""
    return jnp.tensordot(left, right, 1, precision="highest")


def in_arms(values: Array, step: Step) -> Array:
    """values[..., arm, row] in the layout of a step."""
    if step.arms:
        return jnp.where(np.array(step.arms, bool)[:, None], values[..., 1:, :], values[..., :1, :])
    return values[..., None, :] if len(step.shape) > 1 else values


class Wiring(NamedTuple):
    """Where one term of a linear predictor gets its coefficients, and where its value goes."""

    parameter: str
    coefficients: str | None = None  # their name in θ, unless it is a random term
    factor: int | None = None  # for a random term, the number of its factor
    first: int = 0  # and the place of its first effect among that factor's
    constant: bool = False  # whether it is just an intercept, which the law takes as one number


@dataclass(frozen=True)
class Regressions:
    """A family's linear predictors, η = Xβ + Σ Zb, for the kernels.

    Inputs are each term's `Regressors`, and θ is the coefficients by name. The state is each
    term's base[arm, row] and slopes[product, arm, row], with β already multiplied in.
    """

    law: Law
    terms: tuple[Wiring, ...]
    prepares = True

    def prepare(self, inputs: Sequence[Regressors], theta: Theta, tile: Array | int) -> Any:
        def state(term: Wiring, x: Regressors) -> tuple[Array, Array]:
            if term.factor is not None:  # these keep an axis of effects in front
                return x.base[tile], dot(jnp.moveaxis(x.selection, -1, 0), x.slope[tile])
            b = theta[term.coefficients]
            return dot(b, x.base[tile]), dot(dot(x.selection, b), x.slope[tile])

        return list(map(state, self.terms, inputs))

    def in_groups(self, state: State, effects: Sequence[AnyArray]) -> Any:
        def with_effects(term: Wiring, parts: Any) -> Any:
            if term.factor is None:
                return parts
            by_effect = effects[term.factor][term.first :]
            return tuple(sum(map(operator.mul, part, by_effect)) for part in parts)

        return list(map(with_effects, self.terms, state))

    def resampled(self, state: State, rows: Array) -> Any:
        return jax.tree.map(
            lambda x: x.at[..., rows].get(mode="promise_in_bounds", wrap_negative_indices=False),
            state,
        )

    def parameters(
        self, inputs: Inputs, state: State, step: Step, parents: Mapping[int, Array]
    ) -> dict[str, Array]:
        eta: dict[str, Array] = {}
        for term, x, (base, slopes) in zip(self.terms, inputs, state, strict=True):
            value = base[0, 0] if term.constant else in_arms(base, step)
            for slope, product in zip(jnp.unstack(in_arms(slopes, step)), x.products, strict=True):
                curves = (curve(parents[parent]) for parent, curve in product.items())
                value = value + math.prod(curves, start=slope)
            eta[term.parameter] = eta[term.parameter] + value if term.parameter in eta else value
        if self.law.takes_any_shapes:
            return eta
        return dict(zip(eta, jnp.broadcast_arrays(*eta.values()), strict=True))
