"""Maximum likelihood with a vmapped nonparametric bootstrap."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import pinvh
from scipy.linalg.lapack import dpotrf

from zoib_jax._base.calls import Change
from zoib_jax._base.compile import usual_rules
from zoib_jax._base.cores import cores
from zoib_jax._base.errors import InputError
from zoib_jax._base.placement import LEAST_TO_SAMPLE, by_size, on_cpu
from zoib_jax._base.programs.program import Program
from zoib_jax._base.progress import Progress
from zoib_jax._base.random import seeds
from zoib_jax._base.text import sentence
from zoib_jax._base.threads import in_threads
from zoib_jax._families.base import RowLikelihood
from zoib_jax._inference.block_data import (
    BlockData,
    Padded,
    pad,
    shared_widths,
    unpad,
    unpadded_columns,
)
from zoib_jax._inference.expansion import column_products, expansion
from zoib_jax._inference.mode import (
    MOST_STEPS,
    Expansion,
    Mode,
    approach_modes,
    find_modes,
)
from zoib_jax._inference.posterior import Settings
from zoib_jax._inference.priors import Normal
from zoib_jax._inference.sampling_design import Resamples, SamplingDesign

# Keeps the search well posed when a resample lacks a level; far too weak to move an estimate.
_NO_PENALTY = Normal(1e4)
# A direction this flat means the maximum is at infinity or not unique.
_FLAT = 1e-4
_CHUNK_BYTES = 2**25
_PRODUCT_BYTES = 2**26
_CPU_LANES = 16  # resamples that search together
_WORK_A_CALL = 10**9  # resamples × rows × coefficients², which takes about a second on a CPU
_BATCH = 1024
_FEW_PROBLEMS = 8
_FEW_RESAMPLES = 32
_FEW_ROWS = 20_000
# From the original's estimate, a search that takes longer is chasing a spread that shrinks to 0.
_RESAMPLE_STEPS = 50


class NoMaximum(InputError):
    """The data, or too many of their resamples, cannot be fitted."""


def _no_maximum(finding: str, design: SamplingDesign) -> NoMaximum:
    remedy = "Merge rare levels, or simplify the model, as by giving all rows one spread"
    if not (design.is_clustered or np.ptp(design.weights)):  # NUTS takes neither
        remedy = sentence("{remedy}, or use {nuts}", remedy=remedy, nuts=Change(inference="nuts"))
    return NoMaximum(finding, " ", remedy, ".")


class BlockEstimates(NamedTuple):
    original: list[np.ndarray]  # [column] for each linear predictor
    resampled: list[np.ndarray]  # [resample, column]
    separated: bool  # in the original sample, and therefore penalised throughout
    penalised: int  # resamples


Starts = dict[Hashable, np.ndarray]
"""By block, the estimate in the last of several similar data sets, from which the next starts."""


class Bootstrap(NamedTuple):
    estimates: list[BlockEstimates]
    keys: np.ndarray  # [resample, 2]; `Resamples` gives each one's weights
    failed: int
    lacking_an_arm: int


def fit_resamples(
    static: tuple[RowLikelihood, int],
    data: Padded,
    products: Any,
    resamples: Resamples,
    clusters: Array,
    start: Array,
    covariance: Array,
    prior: Normal,
    keys: Array,
    count: Array,
    resampled: Array,
) -> Mode:
    """Maximise the log-likelihood less the prior's penalty in the first `count` resamples."""
    log_likelihood, lanes = static

    def expand(theta: Array, weights: Array) -> Expansion:
        return expansion(log_likelihood, data._replace(weights=weights), prior, theta, products)

    weights = data.weights * jax.vmap(lambda k: resamples.multipliers(k, resampled)[clusters])(keys)
    most_steps = jnp.where(resampled, _RESAMPLE_STEPS, MOST_STEPS)

    def approach(group: Array, starts: Array) -> Array:
        in_lanes = jax.lax.dynamic_slice_in_dim(weights, group * lanes, lanes)
        near = approach_modes(log_likelihood, data, prior, in_lanes, start, covariance)
        return jax.lax.dynamic_update_slice_in_dim(starts, near, group * lanes, 0)

    groups = jnp.where(resampled, -(-count // lanes), 0)
    starts = jax.lax.fori_loop(0, groups, approach, jnp.tile(start, (len(keys), 1)))
    return find_modes(expand, weights, count, starts, most_steps, lanes)


_fit_resamples = Program(fit_resamples)


class _BlockFitter:
    """Fits one block to the original sample, and then to any resamples."""

    def __init__(
        self,
        block: BlockData,
        widths: Sequence[int],
        design: SamplingDesign,
        progress: Progress,
        start: np.ndarray | None,
        most_resamples: int,
    ) -> None:
        self.progress = progress
        rows = len(design.weights)
        self.data = pad(block, widths, design.weights)
        self.used = unpadded_columns(block, widths)
        self.resamples = design.resamples
        self.clusters = np.pad(design.clusters, (0, len(self.data.weights) - rows))
        self.prior = block.whole_prior(widths)
        # Shrunk terms keep their penalty, even where all others have none.
        self.least_prior = block._replace(prior=_NO_PENALTY).whole_prior(widths)
        width = sum(widths)
        small = 4 * rows * width**2 < _PRODUCT_BYTES
        self.products = column_products(self.data.designs) if small else None
        bytes_each = 8 * rows * (32 if small else width) + 32 * width**2
        memory, most = (_CHUNK_BYTES, _CPU_LANES) if on_cpu() else (64 * _CHUNK_BYTES, _BATCH)
        lanes = int(np.clip(memory // bytes_each, 1, most))
        affordable = _WORK_A_CALL // (len(self.clusters) * max(width, 16) ** 2)
        self.chunk = int(
            np.clip(affordable, lanes, min(16 * lanes, _BATCH, max(most_resamples, lanes)))
        )
        self.static = (block.log_likelihood, lanes)
        self.original = np.zeros(width) if start is None else start
        self.separated = block.penalised
        self.covariance = np.zeros((width, width))
        theta, converged, penalised = self.fit(np.zeros((1, 2), np.uint32), resampled=False)
        if not converged[0]:
            finding = (
                "The likelihood has no maximum that can be found, most often because a level with "
                "very few rows has a precision of its own."
            )
            raise _no_maximum(finding, design)
        self.original = theta[0]
        self.separated = bool(penalised[0])

    def fit(self, keys: np.ndarray, resampled: bool = True) -> tuple[np.ndarray, ...]:
        """Estimates, whether each converged, and whether it needed the penalty."""
        theta = np.zeros((len(keys), len(self.original)))
        converged = np.zeros(len(keys), bool)
        if not self.separated:
            theta, steep, converged = self._search(keys, self.least_prior, resampled)
            converged &= steep
        penalised = ~converged
        if penalised.any():
            refitted = self._search(keys[penalised], self.prior, resampled)
            theta[penalised], _, converged[penalised] = refitted
        return theta, converged, penalised

    def _search(self, keys: np.ndarray, prior: Normal, resampled: bool) -> list[np.ndarray]:
        """Estimates, whether no direction is flat there, and whether each search converged."""

        def search(batch: np.ndarray) -> tuple[np.ndarray, ...]:
            self.progress.advance(0)  # which ends the search after Ctrl-C
            static, chunk = self.static, self.chunk
            if not on_cpu() and len(keys) <= _FEW_PROBLEMS:  # idle lanes would cost as much
                chunk = min(_FEW_PROBLEMS, chunk)
                static = (static[0], min(chunk, static[1]))
            problems = (np.resize(batch, (chunk, 2)), np.int32(len(batch)), np.bool_(resampled))
            rows = (self.data, self.products, self.resamples, self.clusters)
            modes = _fit_resamples(static, *rows, self.original, self.covariance, prior, *problems)
            theta, hessian, converged = (np.asarray(x)[: len(batch)] for x in modes)
            if not resampled and converged[0]:
                self.covariance = pinvh(hessian[0] * np.outer(self.used, self.used))
            excess = hessian + np.diag(np.where(self.used, -_FLAT, 1))
            return theta, np.array([dpotrf(x)[1] == 0 for x in excess]), converged

        workers = cores() if on_cpu() else 1
        calls = min(workers * -(-len(keys) // (workers * self.chunk)), len(keys))
        parts = in_threads(search, np.array_split(keys, calls), workers)
        return [np.concatenate(field) for field in zip(*parts, strict=True)]


def bootstrap_blocks(
    blocks: Sequence[BlockData],
    design: SamplingDesign,
    settings: Settings,
    show: bool | None,
    purpose: str,
    starts: Starts | None = None,
) -> Bootstrap:
    """Refit every block to the same resamples. One that fails anywhere is replaced, and counted."""
    resamples = settings.draws
    keys = seeds(settings.seed, purpose, 10 * resamples)
    widths = shared_widths(blocks, int)
    known = {} if starts is None else starts
    # Each of many data sets has few resamples, and a call pays for all that it has room for.
    most = _BATCH if starts is None else _FEW_RESAMPLES

    def fitter_of(k: int) -> _BlockFitter:
        key = (k, blocks[k].log_likelihood, *widths[k])
        fitter = _BlockFitter(blocks[k], widths[k], design, progress, known.get(key), most)
        known[key] = fitter.original
        return fitter

    batches, tried, kept, lacking = [], 0, 0, 0
    with (
        Progress("Bootstrapping", resamples, show) as progress,
        jax.enable_x64(True),
        by_size(resamples * max(len(x.rows) * sum(x.widths) for x in blocks), LEAST_TO_SAMPLE),
        usual_rules(),
    ):
        # Small blocks all run at once: their programs compile side by side, and no core waits for
        # one slow search.
        together = None if len(design.weights) > _FEW_ROWS else len(blocks)
        fitters = in_threads(fitter_of, range(len(blocks)), together)
        size = min(_BATCH, 4 * cores() * min(fitter.chunk for fitter in fitters))
        while kept < resamples:
            batch = keys[tried : tried + min(size, resamples - kept)]
            if not len(batch) or tried - lacking >= 2 * resamples:
                finding = f"The model could not be fitted to {tried - kept} of {tried} resamples."
                raise _no_maximum(finding, design)
            usable = design.hold_every_arm(batch)
            tried += len(batch)
            lacking += int((~usable).sum())
            batch = batch[usable]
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
