"""Maximum likelihood with a vmapped nonparametric bootstrap."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import pinvh
from scipy.linalg.lapack import dpotrf

from zoib_jax._base.arrays import AnyArray
from zoib_jax._base.compile import Program, in_threads, usual_rules
from zoib_jax._base.cores import cores
from zoib_jax._base.errors import InputError
from zoib_jax._base.placement import LEAST_TO_SAMPLE, by_size, on_cpu
from zoib_jax._base.progress import Progress
from zoib_jax._base.random import as_key, seeds
from zoib_jax._families.base import RowLikelihood
from zoib_jax._inference.block_data import BlockData, Padded, own_columns, pad, shared_widths, unpad
from zoib_jax._inference.mode import (
    MOST_STEPS,
    Expansion,
    Mode,
    approach_modes,
    column_products,
    expansion,
    find_modes,
)
from zoib_jax._inference.posterior import Settings
from zoib_jax._inference.sampling_design import SamplingDesign

# Keeps the search well posed when a resample lacks a level; far too weak to move an estimate.
_NO_PENALTY = 1e-8
# A direction this flat means the maximum is at infinity or not unique.
_FLAT = 1e-4
_CHUNK_BYTES = 2**25
_PRODUCT_BYTES = 2**26
_CPU_LANES = 16  # resamples that search together
_WORK_A_CALL = 10**9  # resamples × rows × coefficients², which takes about a second on a CPU
_BATCH = 1024
_FEW_PROBLEMS = 8
_FEW_ROWS = 20_000
# From the original's estimate, a search that takes longer is chasing a spread that shrinks to 0.
_RESAMPLE_STEPS = 50
_NEVER_MISSED = 30  # units; a resample misses them all with a chance below e⁻³⁰


class NoMaximum(InputError):
    """The data, or too many of their resamples, cannot be fitted."""


class BlockEstimates(NamedTuple):
    original: list[np.ndarray]  # [column] for each linear predictor
    resampled: list[np.ndarray]  # [resample, column]
    separated: bool  # in the original sample, and therefore penalised throughout
    penalised: int  # resamples


class Bootstrap(NamedTuple):
    estimates: list[BlockEstimates]
    keys: np.ndarray  # [resample, 2]; `resample_counts` turns one into its resample
    failed: int
    lacking_an_arm: int


def resample_counts(key_data: AnyArray, count: int) -> Array:
    """How often each of `count` units is drawn, with replacement."""
    drawn = jax.random.randint(as_key(key_data), (count,), 0, count, jnp.int32)
    return jnp.zeros(count, jnp.int32).at[drawn].add(1).astype(jnp.float32)


def fit_resamples(
    static: tuple[RowLikelihood, int, int],
    data: Padded,
    products: Any,
    clusters: Array,
    start: Array,
    covariance: Array,
    precision: Array,
    keys: Array,
    count: Array,
    resampled: Array,
) -> Mode:
    """Maximise the log-likelihood minus precision·|θ|²/2 in the first `count` resamples."""
    log_likelihood, cluster_count, lanes = static

    def expand(theta: Array, weights: Array) -> Expansion:
        own = data._replace(weights=weights)
        return expansion(log_likelihood, own, precision, theta, products)[0]

    counts = jax.vmap(lambda key: resample_counts(key, cluster_count)[clusters])(keys)
    weights = data.weights * jnp.where(resampled, counts, 1)
    most_steps = jnp.where(resampled, _RESAMPLE_STEPS, MOST_STEPS)

    def approach(group: Array, starts: Array) -> Array:
        own = jax.lax.dynamic_slice_in_dim(weights, group * lanes, lanes)
        near = approach_modes(log_likelihood, data, precision, own, start, covariance)
        return jax.lax.dynamic_update_slice_in_dim(starts, near, group * lanes, 0)

    groups = jnp.where(resampled, -(-count // lanes), 0)
    starts = jax.lax.fori_loop(0, groups, approach, jnp.tile(start, (len(keys), 1)))
    return find_modes(expand, weights, count, starts, most_steps, lanes)


def count_resample(count: int, key: Array) -> Array:
    return resample_counts(key, count)


_fit_resamples = Program(fit_resamples)
_count_resample = Program(count_resample)


class _BlockFitter:
    """Fits one block to the original sample, and then to any resamples."""

    def __init__(
        self,
        block: BlockData,
        widths: Sequence[int],
        weights: np.ndarray,
        clusters: np.ndarray,
        progress: Progress,
    ) -> None:
        self.progress = progress
        self.data = pad(block, widths, weights)
        self.own = own_columns(block, widths)
        extra = (0, len(self.data.weights) - len(weights))
        self.clusters = np.pad(clusters, extra)
        self.penalty = block.prior.sd**-2
        width = sum(widths)
        small = 4 * len(weights) * width**2 < _PRODUCT_BYTES
        self.products = column_products(self.data.designs) if small else None
        bytes_each = 8 * len(weights) * (32 if small else width) + 32 * width**2
        memory, most = (_CHUNK_BYTES, _CPU_LANES) if on_cpu() else (64 * _CHUNK_BYTES, _BATCH)
        lanes = int(np.clip(memory // bytes_each, 1, most))
        affordable = _WORK_A_CALL // (len(self.clusters) * max(width, 16) ** 2)
        self.chunk = int(np.clip(affordable, lanes, min(16 * lanes, _BATCH)))
        self.static = (block.log_likelihood, int(clusters.max()) + 1, lanes)
        self.original = np.zeros(width)
        self.separated = block.penalised
        self.covariance = np.zeros((width, width))
        theta, converged, penalised = self.fit(np.zeros((1, 2), np.uint32), resampled=False)
        if not converged[0]:
            raise NoMaximum(
                "The likelihood has no maximum that can be found, most often because a level with "
                "very few rows has a precision of its own. Merge rare levels, simplify that "
                "regression (phi='~ 1'), or use inference='nuts'."
            )
        self.original = theta[0]
        self.separated = bool(penalised[0])

    def fit(self, keys: np.ndarray, resampled: bool = True) -> tuple[np.ndarray, ...]:
        """Estimates, whether each converged, and whether it needed the penalty."""
        theta = np.zeros((len(keys), len(self.original)))
        converged = np.zeros(len(keys), bool)
        if not self.separated:
            theta, steep, converged = self._search(keys, _NO_PENALTY, resampled)
            converged &= steep
        penalised = ~converged
        if penalised.any():
            found = self._search(keys[penalised], self.penalty, resampled)
            theta[penalised], _, converged[penalised] = found
        return theta, converged, penalised

    def _search(self, keys: np.ndarray, precision: float, resampled: bool) -> list[np.ndarray]:
        """Estimates, whether no direction is flat there, and whether each search converged."""

        def search(own: np.ndarray) -> tuple[np.ndarray, ...]:
            self.progress.advance(0)  # which ends the search after Ctrl-C
            static, chunk = self.static, self.chunk
            if not on_cpu() and len(keys) <= _FEW_PROBLEMS:  # idle lanes would cost as much
                chunk = min(_FEW_PROBLEMS, chunk)
                static = (*static[:2], min(chunk, static[2]))
            problems = (np.resize(own, (chunk, 2)), np.int32(len(own)), np.bool_(resampled))
            shared = (self.data, self.products, self.clusters, self.original, self.covariance)
            found = _fit_resamples(static, *shared, np.float64(precision), *problems)
            theta, curvature, converged = (np.asarray(x)[: len(own)] for x in found)
            if not resampled and converged[0]:
                self.covariance = pinvh(curvature[0] * np.outer(self.own, self.own))
            excess = curvature + np.diag(np.where(self.own, -_FLAT, 1))
            return theta, np.array([dpotrf(x)[1] == 0 for x in excess]), converged

        workers = cores() if on_cpu() else 1
        calls = min(workers * -(-len(keys) // (workers * self.chunk)), len(keys))
        parts = in_threads(search, np.array_split(keys, calls), workers)
        return [np.concatenate(field) for field in zip(*parts, strict=True)]


def _holding_every_arm(keys: np.ndarray, units: SamplingDesign) -> np.ndarray:
    """Which resamples do. One that lacks an arm knows nothing of the effect."""
    members = [np.unique(units.clusters[units.arms == arm]) for arm in np.unique(units.arms)]
    if min(map(len, members)) >= _NEVER_MISSED:
        return np.ones(len(keys), bool)
    count = int(units.clusters.max()) + 1
    drawn = (np.asarray(_count_resample(count, key)) for key in keys)
    return np.array([all(counts[own].any() for own in members) for counts in drawn])


def bootstrap_blocks(
    blocks: Sequence[BlockData],
    units: SamplingDesign,
    settings: Settings,
    show: bool | None,
    purpose: str,
) -> Bootstrap:
    """Refit every block to the same resamples. One that fails anywhere is replaced, and counted."""
    resamples = settings.draws
    keys = seeds(settings.seed, purpose, 10 * resamples)
    widths = shared_widths(blocks, int)
    batches, tried, kept, lacking = [], 0, 0, 0
    with (
        Progress("Bootstrapping", resamples, show) as progress,
        jax.enable_x64(True),
        by_size(resamples * max(len(x.rows) * sum(x.widths) for x in blocks), LEAST_TO_SAMPLE),
        usual_rules(),
    ):
        # Small blocks all run at once: their programs compile side by side, and no core waits for
        # one slow search.
        together = None if len(units.weights) > _FEW_ROWS else len(blocks)
        fitters = in_threads(
            lambda own: _BlockFitter(*own, units.weights, units.clusters, progress),
            zip(blocks, widths, strict=True),
            together,
        )
        size = min(_BATCH, 4 * cores() * min(fitter.chunk for fitter in fitters))
        while kept < resamples:
            batch = keys[tried : tried + min(size, resamples - kept)]
            if not len(batch) or tried - lacking >= 2 * resamples:
                raise NoMaximum(
                    f"The model could not be fitted to {tried - kept} of {tried} resamples. Merge "
                    "rare levels, simplify the model (phi='~ 1'), or use inference='nuts'."
                )
            whole = _holding_every_arm(batch, units)
            batch, tried, lacking = batch[whole], tried + len(batch), lacking + int((~whole).sum())
            if not len(batch):
                continue
            fits = in_threads(
                functools.partial(_BlockFitter.fit, keys=batch), fitters, together or 1
            )
            good = np.all([converged for _, converged, _ in fits], axis=0)
            batches.append(
                (batch[good], [(theta[good], penalised[good]) for theta, _, penalised in fits])
            )
            kept += int(good.sum())
            progress.advance(int(good.sum()))
    good_keys, by_block = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    estimates = []
    for k, (theta, penalised) in enumerate(by_block):
        original, resampled = (unpad(x, blocks[k], widths[k]) for x in (fitters[k].original, theta))
        estimates.append(BlockEstimates(original, resampled, fitters[k].separated, penalised.sum()))
    return Bootstrap(estimates, good_keys, tried - kept - lacking, lacking)
