"""What the tables of inverse CDFs share: a box of cells, each of which stores a cubic."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.placement import on_cpu

_RANK_KNEE = 18.0
_SPREAD_KNEE = 3.0
# Gaps that are solved together. An accelerator waits for the host at each of the solver's steps,
# which takes as long for one value as for thousands.
_CPU_BATCH = 128
_ACCELERATOR_BATCH = 2**16


def rank_coordinate(logit_u: Array) -> Array:
    """z = t / (18 + t²)^¼ with t = logit u, a cheap stand-in for the normal score."""
    return logit_u / jnp.sqrt(jnp.sqrt(_RANK_KNEE + logit_u**2))


def logit_rank_at(z: np.ndarray) -> np.ndarray:
    return np.sign(z) * np.sqrt((z**4 + np.sqrt(z**8 + 4 * _RANK_KNEE * z**4)) / 2)


def spread_coordinate(spread: Array) -> Array:
    """y = s / (s + 3), which is bounded."""
    return spread / (spread + _SPREAD_KNEE)


def spread_at(y: np.ndarray) -> np.ndarray:
    return _SPREAD_KNEE * y / (1 - y)


class Box(NamedTuple):
    """Each field has an entry for each coordinate. An offset is from a cell's centre, in cells."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    cells: tuple[int, ...]

    @property
    def powers(self) -> list[tuple[int, ...]]:
        return [p for p in itertools.product(range(4), repeat=len(self.cells)) if sum(p) <= 3]

    @property
    def corners(self) -> np.ndarray:
        """Offsets[corner, coordinate]. A cubic is worst there."""
        return np.array(list(itertools.product([-0.5, 0.5], repeat=len(self.cells))))

    def grid(self, offset: np.ndarray) -> tuple[np.ndarray, ...]:
        """Broadcastable coordinates of one point in every cell."""
        return np.ix_(
            *(
                low + (high - low) * (np.arange(count) + 0.5 + shift) / count
                for low, high, count, shift in zip(*self, offset, strict=True)
            )
        )

    def monomials(self, offsets: np.ndarray) -> np.ndarray:
        return np.prod(offsets[..., None, :] ** np.array(self.powers), axis=-1)

    def cubics(self, on_grid: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Coefficients[*cells, power], from a function's values at `grid(offset)`."""
        chebyshev = np.cos((np.arange(4) + 0.5) * np.pi / 4) / 2
        samples = np.array(list(itertools.product(chebyshev, repeat=len(self.cells))))
        values = np.array([on_grid(offset) for offset in samples])
        return np.tensordot(values, np.linalg.pinv(self.monomials(samples)), (0, 1))

    def look_up(self, coefficients: Array, point: Sequence[Array]) -> tuple[Array, list[Array]]:
        """The value from coefficients[cell, power], and the offsets; past ½ they are outside."""
        cell = jnp.int32(0)
        offsets = []
        for value, low, high, count in zip(point, *self, strict=True):
            position = (value - low) * (count / (high - low))
            index = jnp.clip(jnp.floor(position), 0, count - 1)
            cell = cell * count + index.astype(jnp.int32)
            offsets.append(position - index - 0.5)
        cell = jnp.clip(cell, 0, len(coefficients) - 1)
        # One gather a coefficient fuses with the arithmetic; a gather of whole rows does not.
        terms = {
            power: coefficients.at[cell, k].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            for k, power in enumerate(self.powers)
        }
        return _polynomial(terms, offsets), offsets


def _polynomial(terms: Mapping[tuple[int, ...], Array], point: Sequence[Array]) -> Array:
    """Horner's rule in several variables; `terms` maps exponents to coefficients."""
    if not point:
        return terms[()]
    parts = [
        _polynomial({key[1:]: c for key, c in terms.items() if key[0] == power}, point[1:])
        for power in range(max(terms)[0], -1, -1)
    ]
    return functools.reduce(lambda total, part: total * point[0] + part, parts)


def gap_filler(solve: Callable[..., Array]) -> Any:
    """A function of (values, *arguments) that solves, in float64, just where `values` is NaN."""

    def fill_all(flat: Array, *arguments: Array) -> Array:
        batch = min(flat.size, _CPU_BATCH if on_cpu() else _ACCELERATOR_BATCH)
        missing = jnp.isnan(flat)
        # The positions of the gaps, and then enough positions past the end to fill a batch.
        # `jnp.nonzero` would add all other values to one counter, for which a GPU's threads queue.
        slots = jnp.where(missing, jnp.cumsum(missing, dtype=jnp.int32) - 1, flat.size + batch)
        gaps = jnp.full(flat.size + batch, flat.size, jnp.int32)
        gaps = gaps.at[slots].set(jnp.arange(flat.size, dtype=jnp.int32), mode="drop")

        def fill(step: Array, values: Array) -> Array:
            where = jax.lax.dynamic_slice(gaps, (step * batch,), (batch,))
            picked = (x.ravel().at[where].get(mode="fill", fill_value=0.5) for x in arguments)
            solved = solve(*(x.astype(jnp.float64) for x in picked))
            return values.at[where].set(solved.astype(values.dtype), mode="drop")

        return jax.lax.fori_loop(0, -(-missing.sum() // batch), fill, flat)

    @jax.custom_batching.custom_vmap
    def filled(values: Array, *arguments: Array) -> Array:
        flat = values.ravel()
        flat = jax.lax.cond(jnp.isnan(flat).any(), fill_all, lambda x, *_: x, flat, *arguments)
        return flat.reshape(values.shape)

    @filled.def_vmap
    def together(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        """Pool the gaps of a batch of draws; otherwise each would pay for the worst of them."""
        return filled(*jnp.broadcast_arrays(*arrays)), True

    return lambda *arrays: filled(*jnp.broadcast_arrays(*arrays))
