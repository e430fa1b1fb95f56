"""One independent block of the posterior, as arrays of a shape that compiled code can share."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.placement import on_cpu
from zoib_jax._base.sizes import padded_columns, padded_rows
from zoib_jax._families.base import RowLikelihood
from zoib_jax._inference.priors import HalfT, Normal
from zoib_jax._inference.products import product

Tree = TypeVar("Tree")

_TILE_ROWS = 2048  # of a few dozen columns, these stay in a core's cache
_UNTILED_ROWS = 8 * _TILE_ROWS
_IDLE_ROWS = 1500


class Grouping(NamedTuple):
    """A block's random effects on one factor."""

    codes: np.ndarray  # each row's group
    count: int  # type: ignore[assignment]  # of the groups
    columns: np.ndarray  # [effect, row]
    predictors: tuple[int, ...]  # the linear predictor that each effect adds to
    cohorts: tuple[int, ...]  # how many adjacent effects are correlated with each other
    prior: HalfT  # of their SDs


def calibrated(weights: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Weights scaled so that a likelihood of y holds as much information as the sample does.

    No maximum depends on their scale, but priors and tests do. With a mean of 1, the 600 cases of a
    rare disease would count as one. So the score's variance, Σ w² r², is made equal to Σ w r².
    """
    used = weights > 0
    if (weights == used).all():  # as without a survey
        return weights
    shares, y = weights[used], y[used]
    squares = (y - np.average(y, weights=shares)) ** 2 if y.min() < y.max() else np.ones(len(y))
    return weights * (shares @ squares) / (shares**2 @ squares)


class BlockData(NamedTuple):
    """All that estimating a block needs."""

    log_likelihood: RowLikelihood
    designs: Sequence[np.ndarray]  # [row, column] for each of its linear predictors
    rows: np.ndarray  # which of the rows inform it
    statistics: np.ndarray  # [statistic, row]: what the likelihood needs of the observed values
    prior: Normal  # of its coefficients, apart from the shrunk ones
    penalised: bool = False  # whether even maximum likelihood keeps the prior
    groupings: tuple[Grouping, ...] = ()
    shrunk: tuple[int, ...] = ()  # how many columns at the end of each design are shrunk
    shrunk_prior: Normal = Normal(1.0)
    response: np.ndarray | None = None  # [row]: a crude value, which its scores roughly follow
    log_tilt: float = 0.0  # weights grow by exp(log_tilt × response); an offset makes up for it
    # With true scores, the `Integral` over them. All other fields are of the recorded scores.
    integral: Any = None

    def weighted(self, weights: Any) -> np.ndarray:
        """[row]: a survey's weights in its likelihood, and 0 where a row does not inform it."""
        weights = self.rows * weights
        if self.log_tilt and self.response is not None:
            weights = weights * np.exp(self.log_tilt * self.response)
        # With random effects, another scale would change the estimate of their variance.
        if self.response is None or self.groupings:
            return weights
        return calibrated(weights, self.response)

    @property
    def widths(self) -> list[int]:
        return [design.shape[1] for design in self.designs]

    @property
    def unshrunk_widths(self) -> list[int]:
        pairs = itertools.zip_longest(self.widths, self.shrunk, fillvalue=0)
        return [width - shrunk for width, shrunk in pairs]

    def whole_prior(self, widths: Sequence[int]) -> Normal:
        """That of all coefficients, when the designs are padded to these widths."""
        sds = [np.full(width, self.prior.sd, float) for width in widths]
        for part, start, stop in zip(sds, self.unshrunk_widths, self.widths, strict=True):
            part[start:stop] = self.shrunk_prior.sd
        return Normal(np.concatenate(sds))

    def widened(self, multiple: float) -> "BlockData":
        """With every prior so many times as wide."""
        groupings = tuple(x._replace(prior=x.prior.widened(multiple)) for x in self.groupings)
        prior, shrunk = self.prior.widened(multiple), self.shrunk_prior.widened(multiple)
        return self._replace(prior=prior, shrunk_prior=shrunk, groupings=groupings)


@dataclass(frozen=True)
class WithOffsets:
    """A likelihood whose last statistics are added to its linear predictors."""

    plain: RowLikelihood

    def __call__(self, eta: Sequence[Array], statistics: Array) -> Array:
        observed, offsets = statistics[: -len(eta)], statistics[-len(eta) :]
        return self.plain([x + offset for x, offset in zip(eta, offsets, strict=True)], observed)


@dataclass(frozen=True)
class Joint:
    """The sum of several likelihoods.

    A part is (likelihood, number of predictors, number of statistics). Its statistics are followed
    by a mask of the rows that inform it.
    """

    parts: tuple[tuple[RowLikelihood, int, int], ...]

    def __call__(self, eta: Sequence[Array], statistics: Array) -> Array:
        total = jnp.zeros_like(eta[0])
        for part, width, height in self.parts:
            total += jnp.where(statistics[height] > 0, part(eta[:width], statistics[:height]), 0)
            eta = eta[width:]
            statistics = statistics[height + 1 :]
        return total


def joined(blocks: Sequence[BlockData]) -> BlockData:
    if len(blocks) == 1:
        return blocks[0]
    return BlockData(
        Joint(tuple((x.log_likelihood, len(x.designs), len(x.statistics)) for x in blocks)),
        [design for x in blocks for design in x.designs],
        np.any([x.rows for x in blocks], axis=0),
        np.vstack([part for x in blocks for part in (x.statistics, x.rows)]),
        blocks[0].prior,
        any(x.penalised for x in blocks),
        shrunk=tuple(width for x in blocks for width in x.shrunk),
    )


class Padded(NamedTuple):
    """A block's arrays. Padding rows have no weight; padding columns are zero."""

    designs: tuple[Array, ...]  # [column, row], the order in which products vectorise best
    statistics: Array
    weights: Array


def shared_widths(
    blocks: Sequence[BlockData], rounded: Callable[[int], int] = padded_columns
) -> list[list[int]]:
    """The columns to pad each design to, so that near-equal blocks of one kind compile once."""
    shared = []
    for block in blocks:
        alike = (other.widths for other in blocks if other.log_likelihood == block.log_likelihood)
        near = [widths for widths in alike if max(abs(np.subtract(widths, block.widths))) <= 2]
        widths = [max(map(rounded, column)) for column in zip(*near, strict=True)]
        shared.append(block.widths if block.integral else widths)
    return shared


def shared_heights(blocks: Sequence[BlockData]) -> list[int]:
    """The rows to pad each block to, so that blocks of one kind and like size compile once."""
    heights = []
    for block in blocks:
        alike = (
            len(other.rows) for other in blocks if other.log_likelihood == block.log_likelihood
        )
        most = max(len(block.rows), min(1.4 * len(block.rows), _UNTILED_ROWS))
        heights.append(max(height for height in alike if height <= most))
    return heights


def _is_tiled(rows: int) -> bool:
    return rows > _UNTILED_ROWS and on_cpu()


def without_idle_rows(block: BlockData) -> BlockData:
    """The block without the rows that do not inform it, if they are many.

    A few are kept, because blocks of one shape share a compiled program.
    """
    used = block.rows
    if block.integral or np.count_nonzero(~used) < max(_IDLE_ROWS, len(used) / 8):
        return block
    designs = {id(x): x[used] for x in block.designs}  # shared ones stay shared
    return block._replace(
        designs=[designs[id(x)] for x in block.designs],
        rows=used[used],
        statistics=block.statistics[:, used],
        response=None if block.response is None else block.response[used],
        groupings=tuple(
            g._replace(codes=g.codes[used], columns=g.columns[:, used]) for g in block.groupings
        ),
    )


def pad(block: BlockData, widths: Sequence[int], weights: Any = 1.0) -> Padded:
    """The block's arrays on the device, padded to these widths and to a size that others share."""
    return on_device(pad_on_host(block, widths, weights))


def pad_on_host(
    block: BlockData, widths: Sequence[int], weights: Any = 1.0, height: int = 0
) -> Padded:
    """The same in NumPy, which is quicker for arrays that are used once or twice."""
    count = max(len(block.rows), height)
    size = count + -count % _TILE_ROWS if count > _UNTILED_ROWS else padded_rows(count)
    by_identity: dict[tuple[int, int], Any] = {}
    for design, width in zip(block.designs, widths, strict=True):
        if (id(design), width) not in by_identity:
            by_identity[id(design), width] = padded_to(design.T, width, size)
    return Padded(
        tuple(by_identity[id(x), w] for x, w in zip(block.designs, widths, strict=True)),
        block.statistics.take(np.arange(size), axis=1, mode="clip"),  # type: ignore[arg-type]
        padded_to(block.weighted(weights), size),  # type: ignore[arg-type]
    )


def padded_to(values: np.ndarray, *shape: int) -> np.ndarray:
    """With zeros at the ends. `np.pad` takes ten times as long, which an imputation would feel."""
    padded = np.zeros(shape, values.dtype)
    padded[tuple(map(slice, values.shape))] = values
    return padded


def converted(arrays: Tree, convert: Callable[[Any], Any]) -> Tree:
    """Each array converted once. Designs that predictors share stay shared, and so in cache."""
    distinct = {id(x): x for x in jax.tree.leaves(arrays)}
    results = {key: convert(x) for key, x in distinct.items()}
    return jax.tree.map(lambda x: results[id(x)], arrays)


def on_device(arrays: Tree) -> Tree:
    """The same for copies to a device, which are quicker when made together."""
    placed = jax.device_put({id(x): x for x in jax.tree.leaves(arrays)})
    return jax.tree.map(lambda x: placed[id(x)], arrays)


def unpadded_columns(block: BlockData, widths: Sequence[int]) -> np.ndarray:
    """Which of the padded coefficients are the block's, and not padding."""
    pairs = zip(widths, block.widths, strict=True)
    return np.concatenate([np.arange(padded) < width for padded, width in pairs])


def sum_over_rows(function: Callable[[Any], Any], rows: Any, *, copied: bool = False) -> Any:
    """`function(rows)`, which must be a sum over the last axis of the padded arrays in `rows`.

    On a CPU many rows go tile by tile, so that each is fetched from memory only once. XLA does not
    vectorise some long steps that read a slice, so for those each tile is `copied` a turn ahead.
    """
    count = jax.tree.leaves(rows)[0].shape[-1]
    if not _is_tiled(count):
        return function(rows)

    of_tile = jax.jit(function)  # traced once, for both the shapes and the loop

    def tile(index: Array) -> Any:
        start = index * _TILE_ROWS
        return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, _TILE_ROWS, -1), rows)

    def add(index: Array, state: Any) -> Any:
        total, ready = state
        total = jax.tree.map(jnp.add, total, of_tile(ready if copied else tile(index)))
        return total, tile(index + 1) if copied else None

    first, stop = jnp.int32(0), jnp.int32(count // _TILE_ROWS)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_tile, tile(first)))
    return jax.lax.fori_loop(first, stop, add, (zeros, tile(first) if copied else None))[0]


def linear_predictors(designs: Sequence[Array], theta: Array) -> list[Array]:
    parts = jnp.split(theta, np.cumsum([len(design) for design in designs])[:-1].tolist())
    return [product(b, x) for b, x in zip(parts, designs, strict=True)]


def unpad(theta: np.ndarray, block: BlockData, widths: Sequence[int]) -> list[np.ndarray]:
    """Split draws[..., padded coefficient] into the draws of each linear predictor."""
    parts = np.split(theta, np.cumsum(widths)[:-1], axis=-1)
    return [part[..., :width] for part, width in zip(parts, block.widths, strict=True)]


class BlockDraws(NamedTuple):
    """What the sampler returns for one block."""

    coefficients: list[np.ndarray]  # [chain, draw, column] for each linear predictor
    statistics: dict[str, np.ndarray]  # [chain, draw]
    held_by_prior: bool  # whether the data say almost nothing in some direction
    groups: list[dict[str, np.ndarray]]  # for each grouping, as in `Posterior.groups`
