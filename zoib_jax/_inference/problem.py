"""One independent block of the posterior, as arrays of a shape that compiled code can share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.compile import on_cpu
from zoib_jax._base.sizes import padded_columns, padded_rows
from zoib_jax._families.base import RowLikelihood

_TILE_ROWS = 2048  # of a few dozen columns, these stay in a core's cache
_UNTILED_ROWS = 8 * _TILE_ROWS
_IDLE_ROWS = 1500


class Grouping(NamedTuple):
    """A block's random effects on one factor."""

    codes: np.ndarray  # each row's group
    count: int  # type: ignore[assignment]
    columns: np.ndarray  # [effect, row]
    predictors: tuple[int, ...]  # the linear predictor that each effect adds to
    cohorts: tuple[int, ...]  # how many adjacent effects are correlated with each other
    sd_scale: float


class Regression(NamedTuple):
    """A block's standardised designs[row, column], one for each of its linear predictors."""

    log_likelihood: RowLikelihood
    designs: Sequence[np.ndarray]
    rows: np.ndarray
    statistics: np.ndarray
    penalised: bool = False  # whether even maximum likelihood keeps the prior
    groupings: tuple[Grouping, ...] = ()

    @property
    def widths(self) -> list[int]:
        return [design.shape[1] for design in self.designs]


@dataclass(frozen=True)
class WithOffsets:
    """A likelihood whose last statistics are added to its linear predictors."""

    plain: RowLikelihood

    def __call__(self, eta: Sequence[Array], statistics: Array) -> Array:
        own, offsets = statistics[: -len(eta)], statistics[-len(eta) :]
        return self.plain([x + offset for x, offset in zip(eta, offsets, strict=True)], own)


@dataclass(frozen=True)
class Joint:
    """Several likelihoods as one. Each has so many predictors, and statistics that end in a
    mask."""

    parts: tuple[tuple[RowLikelihood, int, int], ...]

    def __call__(self, eta: Sequence[Array], statistics: Array) -> Array:
        total = jnp.zeros_like(eta[0])
        for part, width, height in self.parts:
            total += jnp.where(statistics[height] > 0, part(eta[:width], statistics[:height]), 0)
            eta, statistics = eta[width:], statistics[height + 1 :]
        return total


def joined(regressions: Sequence[Regression]) -> Regression:
    if len(regressions) == 1:
        return regressions[0]
    return Regression(
        Joint(tuple((r.log_likelihood, len(r.designs), len(r.statistics)) for r in regressions)),
        [design for r in regressions for design in r.designs],
        np.any([r.rows for r in regressions], axis=0),
        np.vstack([part for r in regressions for part in (r.statistics, r.rows)]),
        any(r.penalised for r in regressions),
    )


class Padded(NamedTuple):
    """A regression's arrays. Padding rows have no weight; padding columns are zero."""

    designs: tuple[Array, ...]  # [column, row], the order in which products vectorise best
    statistics: Array
    weights: Array


def shared_widths(
    regressions: Sequence[Regression], rounded: Callable[[int], int] = padded_columns
) -> list[list[int]]:
    """Widths to pad to, so that near-equal blocks of one kind compile once."""
    return [
        np.max(
            [
                list(map(rounded, other.widths))
                for other in regressions
                if other.log_likelihood == own.log_likelihood
                and max(abs(np.subtract(other.widths, own.widths))) <= 2
            ],
            axis=0,
        ).tolist()
        for own in regressions
    ]


def shared_heights(regressions: Sequence[Regression]) -> list[int]:
    """Rows to pad to, likewise. Beyond these sizes and gaps, padding costs more than compiling."""
    heights = [len(regression.rows) for regression in regressions]
    return [
        max(
            height
            for other, height in zip(regressions, heights, strict=True)
            if other.log_likelihood == regression.log_likelihood
            and height <= max(own, min(1.4 * own, _UNTILED_ROWS))
        )
        for regression, own in zip(regressions, heights, strict=True)
    ]


def _is_tiled(rows: int) -> bool:
    return rows > _UNTILED_ROWS and on_cpu()


def without_idle_rows(regression: Regression) -> Regression:
    """Where they are many. Otherwise a shape that blocks share saves more, in compilation."""
    used = regression.rows
    if np.count_nonzero(~used) < max(_IDLE_ROWS, len(used) / 8):
        return regression
    designs = {id(x): x[used] for x in regression.designs}  # shared ones stay shared
    return regression._replace(
        designs=[designs[id(x)] for x in regression.designs],
        rows=used[used],
        statistics=regression.statistics[:, used],
        groupings=tuple(
            g._replace(codes=g.codes[used], columns=g.columns[:, used])
            for g in regression.groupings
        ),
    )


def pad(
    regression: Regression, widths: Sequence[int], weights: Any = 1.0, height: int = 0
) -> Padded:
    """All rows stay, so the shape does not depend on how many of them inform the block."""
    count = max(len(regression.rows), height)
    size = count + -count % _TILE_ROWS if count > _UNTILED_ROWS else padded_rows(count)
    extra = size - len(regression.rows)
    by_identity: dict[tuple[int, int], Array] = {}
    for design, width in zip(regression.designs, widths, strict=True):
        if (id(design), width) not in by_identity:
            padded = np.pad(design.T, [(0, width - design.shape[1]), (0, extra)])
            by_identity[id(design), width] = jax.device_put(padded)
    return Padded(
        tuple(by_identity[id(x), w] for x, w in zip(regression.designs, widths, strict=True)),
        jax.device_put(np.pad(regression.statistics, [(0, 0), (0, extra)], mode="edge")),
        jax.device_put(np.pad(regression.rows * weights, (0, extra))),
    )


def own_columns(regression: Regression, widths: Sequence[int]) -> np.ndarray:
    """Which of the padded coefficients are the regression's."""
    pairs = zip(widths, regression.widths, strict=True)
    return np.concatenate([np.arange(padded) < own for padded, own in pairs])


def sum_over_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """`function(rows)`, which must be a sum over the last axis of the padded arrays in `rows`.

    On a CPU many rows go tile by tile, so that each is fetched from memory only once.
    """
    count = jax.tree.leaves(rows)[0].shape[-1]
    if not _is_tiled(count):
        return function(rows)

    @jax.jit  # traced once, for both the shapes and the loop
    def of_tile(index: Array) -> Any:
        start = index * _TILE_ROWS
        return function(
            jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, _TILE_ROWS, -1), rows)
        )

    first, stop = jnp.int32(0), jnp.int32(count // _TILE_ROWS)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_tile, first))
    return jax.lax.fori_loop(
        first, stop, lambda index, total: jax.tree.map(jnp.add, total, of_tile(index)), zeros
    )


def linear_predictors(designs: Sequence[Array], theta: Array) -> list[Array]:
    parts = jnp.split(theta, np.cumsum([len(design) for design in designs])[:-1].tolist())
    # GPUs would otherwise round the factors to 10 bits, which ruins energy conservation.
    return [jnp.dot(b, x, precision="highest") for b, x in zip(parts, designs, strict=True)]


def unpad(theta: np.ndarray, regression: Regression, widths: Sequence[int]) -> list[np.ndarray]:
    """Split draws[..., padded coefficient] into the draws of each linear predictor."""
    parts = np.split(theta, np.cumsum(widths)[:-1], axis=-1)
    return [part[..., :width] for part, width in zip(parts, regression.widths, strict=True)]


class BlockDraws(NamedTuple):
    coefficients: list[np.ndarray]  # [chain, draw, column] for each linear predictor
    statistics: dict[str, np.ndarray]  # [chain, draw]
    held_by_prior: bool
    groups: list[dict[str, np.ndarray]]  # for each grouping, as in `Posterior.groups`
