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
from zoib_jax._inference.replication import ReplicateWeights, Replication
from zoib_jax._inference.sampling_design import SamplingDesign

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
    if not design.is_survey:
        remedy = sentence("{remedy}, or use {nuts}", remedy=remedy, nuts=Change(inference="nuts"))
    return NoMaximum(finding, " ", remedy, ".")


class BlockEstimates(NamedTuple):
    original: list[np.ndarray]  # [column] for each linear predictor
    resampled: list[np.ndarray]  # [resample, column]
    separated: bool  # in the original sample, and therefore penalised throughout
    mended: int  # resamples without a maximum: penalised or, in a survey, halved


Starts = dict[Hashable, np.ndarray]
"""By block, the estimate in the last of several similar data sets, from which the next starts."""


class Bootstrap(NamedTuple):
    estimates: list[BlockEstimates]
    keys: np.ndarray  # [resample, 2]; the design's replication gives each one's weights
    fitted: int  # how many replicates; those of a file are fewer than the draws, or more
    failed: int
    lacking_an_arm: int


def fit_resamples(
    static: tuple[RowLikelihood, int],
    data: Padded,
    products: Any,
    replication: Replication,
    units: Array,
    start: Array,
    covariance: Array,
    prior: Normal,
    keys: Array,
    count: Array,
    step: Array,
) -> Mode:
    """Maximise the log-likelihood less the prior's penalty in the first `count` resamples.

    The weights go a `step` of the way from the sample's to the resample's, so 0 fits the sample.
    """
    log_likelihood, lanes = static

    def expand(theta: Array, weights: Array) -> Expansion:
        return expansion(log_likelihood, data._replace(weights=weights), prior, theta, products)

    multipliers = jax.vmap(lambda key: replication.multipliers(key)[units])(keys)
    weights = data.weights * (1 + step * (multipliers - 1))
    resampled = step > 0
    most_steps = jnp.where(resampled, _RESAMPLE_STEPS, MOST_STEPS)

    def approach(group: Array, starts: Array) -> Array:
        in_lanes = jax.lax.dynamic_slice_in_dim(weights, group * lanes, lanes)
        near = approach_modes(log_likelihood, data, prior, in_lanes, start, covariance)
        return jax.lax.dynamic_update_slice_in_dim(starts, near, group * lanes, 0)

    groups = jnp.where(resampled, -(-count // lanes), 0)
    starts = jax.lax.fori_loop(0, groups, approach, jnp.tile(start, (len(keys), 1)))
    return find_modes(expand, weights, count, starts, most_steps, lanes)


def combinations(_: None, replicates: ReplicateWeights, keys: Array) -> Array:
    return jax.vmap(replicates.combination)(keys)


_fit_resamples = Program(fit_resamples)
_combinations = Program(combinations)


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
        self.design = design
        self.units = np.pad(design.units, (0, len(self.data.weights) - rows))
        self.prior = block.whole_prior(widths)
        # Shrunk terms keep their penalty, even where all others have none.
        self.least_prior = block._replace(prior=_NO_PENALTY).whole_prior(widths)
        width = sum(widths)
        small = 4 * rows * width**2 < _PRODUCT_BYTES
        self.products = column_products(self.data.designs) if small else None
        bytes_each = 8 * rows * (32 if small else width) + 32 * width**2
        memory, most = (_CHUNK_BYTES, _CPU_LANES) if on_cpu() else (64 * _CHUNK_BYTES, _BATCH)
        lanes = int(np.clip(memory // bytes_each, 1, most))
        affordable = _WORK_A_CALL // (len(self.units) * max(width, 16) ** 2)
        self.chunk = int(
            np.clip(affordable, lanes, min(16 * lanes, _BATCH, max(most_resamples, lanes)))
        )
        self.static = (block.log_likelihood, lanes)
        self.original = np.zeros(width) if start is None else start
        self.separated = block.penalised
        self.covariance = np.zeros((width, width))
        theta, converged, penalised = self._fit_or_penalise(np.zeros((1, 2), np.uint32), step=0)
        if not converged[0]:
            finding = (
                "The likelihood has no maximum that can be found, most often because a level with "
                "very few rows has a precision of its own."
            )
            raise _no_maximum(finding, design)
        self.original = theta[0]
        self.separated = bool(penalised[0])

    def fit(self, keys: np.ndarray, has_arms: np.ndarray) -> tuple[np.ndarray, ...]:
        """Estimates, whether each converged, and whether it had to be mended."""
        if self.design.is_plain:
            return self._fit_or_penalise(keys, step=1)
        return self._fit_or_halve(keys, has_arms)

    def _fit_or_halve(self, keys: np.ndarray, has_arms: np.ndarray) -> tuple[np.ndarray, ...]:
        """A survey's replicate can lose half of the rows, and with them a level or an arm.

        Its weights then go half the way, which keeps every row, and its deviation is doubled (Fay).
        """
        theta = np.zeros((len(keys), len(self.original)))
        converged = has_arms & (not self.separated)
        if converged.any():
            theta[converged], steep, ended = self._search(keys[converged], self.least_prior, 1)
            converged[converged] = steep & ended
        halved = ~converged
        if halved.any():
            prior = self.prior if self.separated else self.least_prior
            halfway, _, converged[halved] = self._search(keys[halved], prior, step=0.5)
            theta[halved] = 2 * halfway - self.original
        return theta, converged, halved

    def _fit_or_penalise(self, keys: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
        theta = np.zeros((len(keys), len(self.original)))
        converged = np.zeros(len(keys), bool)
        if not self.separated:
            theta, steep, converged = self._search(keys, self.least_prior, step)
            converged &= steep
        penalised = ~converged
        if penalised.any():
            refitted = self._search(keys[penalised], self.prior, step)
            theta[penalised], _, converged[penalised] = refitted
        return theta, converged, penalised

    def _search(self, keys: np.ndarray, prior: Normal, step: float) -> list[np.ndarray]:
        """Estimates, whether no direction is flat there, and whether each search converged."""

        def search(batch: np.ndarray) -> tuple[np.ndarray, ...]:
            self.progress.advance(0)  # which ends the search after Ctrl-C
            static, chunk = self.static, self.chunk
            if not on_cpu() and len(keys) <= _FEW_PROBLEMS:  # idle lanes would cost as much
                chunk = min(_FEW_PROBLEMS, chunk)
                static = (static[0], min(chunk, static[1]))
            problems = (np.resize(batch, (chunk, 2)), np.int32(len(batch)), np.float32(step))
            rows = (self.data, self.products, self.design.replication, self.units)
            modes = _fit_resamples(static, *rows, self.original, self.covariance, prior, *problems)
            theta, hessian, converged = (np.asarray(x)[: len(batch)] for x in modes)
            if not step and converged[0]:
                self.covariance = pinvh(hessian[0] * np.outer(self.used, self.used))
            excess = hessian + np.diag(np.where(self.used, -_FLAT, 1))
            return theta, np.array([dpotrf(x)[1] == 0 for x in excess]), converged

        workers = cores() if on_cpu() else 1
        calls = min(workers * -(-len(keys) // (workers * self.chunk)), len(keys))
        parts = in_threads(search, np.array_split(keys, calls), workers)
        return [np.concatenate(field) for field in zip(*parts, strict=True)]


class _IntegralFitter(_BlockFitter):
    """For a block with true scores, which has found its own mode. It keeps its weak prior."""

    chunk = _FEW_RESAMPLES

    def __init__(self, block: BlockData, design: SamplingDesign, progress: Progress) -> None:
        self._integral = block.integral
        self.design, self.progress = design, progress
        self.units = np.resize(design.units, len(self._integral.arrays.weights))
        self.prior = self.least_prior = block.prior
        self.original, self.separated = self._integral.centre, False
        if not self._integral.converged:
            raise _no_maximum("The likelihood of the true scores has no clear maximum.", design)

    def _search(self, keys: np.ndarray, prior: Normal, step: float) -> list[np.ndarray]:
        def search(key: np.ndarray) -> tuple[np.ndarray, bool]:
            self.progress.advance(0)
            multipliers = self.design.multipliers(key)[self.units]
            weights = self._integral.arrays.weights * (1 + step * (multipliers - 1))
            return self._integral.refitted(weights)

        theta, converged = map(np.array, zip(*in_threads(search, keys), strict=True))
        return [theta, np.ones_like(converged), converged]


class _Fits(NamedTuple):
    """The replicates that could be fitted."""

    keys: np.ndarray
    by_block: list[tuple[np.ndarray, np.ndarray]]  # the estimates, and which were mended
    failed: int
    lacking_an_arm: int


def _refitted(
    fitters: Sequence[_BlockFitter], keys: np.ndarray, wanted: int, workers: int
) -> _Fits:
    """Fit replicates in the order of their keys, until so many have been."""
    design, progress = fitters[0].design, fitters[0].progress
    size = min(_BATCH, 4 * cores() * min(fitter.chunk for fitter in fitters))
    batches, tried, kept, lacking = [], 0, 0, 0
    while kept < wanted:
        batch = keys[tried : tried + min(size, wanted - kept)]
        if not len(batch) or tried - lacking >= 2 * wanted:
            finding = f"The model could not be fitted to {tried - kept} of {tried} resamples."
            raise _no_maximum(finding, design)
        has_arms = design.hold_every_arm(batch)
        tried += len(batch)
        if design.is_plain:
            lacking += int((~has_arms).sum())
            batch, has_arms = batch[has_arms], has_arms[has_arms]
        if not len(batch):
            continue
        fit = functools.partial(_BlockFitter.fit, keys=batch, has_arms=has_arms)
        fits = in_threads(fit, fitters, workers)
        good = np.all([converged for _, converged, _ in fits], axis=0)
        batches.append((batch[good], [(theta[good], mended[good]) for theta, _, mended in fits]))
        kept += int(good.sum())
        progress.advance(int(good.sum()))
    good_keys, by_block = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    return _Fits(good_keys, by_block, tried - kept - lacking, lacking)


def _combined(
    fits: _Fits, originals: Sequence[np.ndarray], replicates: ReplicateWeights, keys: np.ndarray
) -> _Fits:
    """A draw for each key, from the fits to a file's replicate weights."""
    only_scales = replicates._replace(deviations=np.zeros((0, 0), np.float32))
    factors = np.asarray(_combinations(None, only_scales, keys), float)
    pairs = zip(originals, fits.by_block, strict=True)
    by_block = [(theta + factors @ (refits - theta), mended) for theta, (refits, mended) in pairs]
    return fits._replace(keys=keys, by_block=by_block)


def bootstrap_blocks(
    blocks: Sequence[BlockData],
    design: SamplingDesign,
    settings: Settings,
    show: bool | None,
    purpose: str,
    starts: Starts | None = None,
) -> Bootstrap:
    """Refit every block to the same resamples. One that fails anywhere is replaced, and counted."""
    draws, replication = settings.draws, design.replication
    of_draws = seeds(settings.seed, purpose, 10 * draws)
    keys, wanted = of_draws, draws
    if isinstance(replication, ReplicateWeights):
        keys, wanted = replication.keys, len(replication.keys)
    widths = shared_widths(blocks, int)
    known = {} if starts is None else starts
    # Each of many data sets has few resamples, and a call pays for all that it has room for.
    most = _BATCH if starts is None else _FEW_RESAMPLES

    def fitter_of(k: int) -> _BlockFitter:
        if blocks[k].integral:
            return _IntegralFitter(blocks[k], design, progress)
        key = (k, blocks[k].log_likelihood, *widths[k])
        fitter = _BlockFitter(blocks[k], widths[k], design, progress, known.get(key), most)
        known[key] = fitter.original
        return fitter

    with (
        Progress("Bootstrapping", wanted, show) as progress,
        jax.enable_x64(True),
        by_size(wanted * max(len(x.rows) * sum(x.widths) for x in blocks), LEAST_TO_SAMPLE),
        usual_rules(),
    ):
        design = design._replace(replication=jax.device_put(replication))  # once for all calls
        # Small blocks all run at once: their programs compile side by side, and no core waits for
        # one slow search.
        together = None if len(design.weights) > _FEW_ROWS else len(blocks)
        fitters = in_threads(fitter_of, range(len(blocks)), together)
        fits = _refitted(fitters, keys, wanted, together or 1)
        if isinstance(replication, ReplicateWeights):
            originals = [fitter.original for fitter in fitters]
            fits = _combined(fits, originals, replication, of_draws[:draws])
    estimates = []
    for k, (theta, mended) in enumerate(fits.by_block):
        original, resampled = (unpad(x, blocks[k], widths[k]) for x in (fitters[k].original, theta))
        estimates.append(BlockEstimates(original, resampled, fitters[k].separated, mended.sum()))
    return Bootstrap(estimates, fits.keys, wanted, fits.failed, fits.lacking_an_arm)
