"""Maximum likelihood with a vmapped nonparametric bootstrap."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoib_jax._base.compile import Program, in_threads, on_cpu, usual_rules
from zoib_jax._base.errors import InputError
from zoib_jax._base.progress import Progress
from zoib_jax._base.random import as_key, seeds
from zoib_jax._families.base import RowLikelihood
from zoib_jax._inference.mode import Mode, column_products, find_mode
from zoib_jax._inference.posterior import Settings
from zoib_jax._inference.problem import Padded, Regression, pad, unpad

# Keeps the search well posed when a resample lacks a level; far too weak to move an estimate.
_NO_PENALTY = 1e-8
# A direction this flat means the maximum is at infinity or not unique.
_FLAT = 1e-4
_CHUNK_BYTES = 2**25
_PRODUCT_BYTES = 2**26
_CPU_CHUNK = 16  # resamples that search together, and wait for the slowest
_BATCH = 1024
_NEVER_MISSED = 30  # units; a resample misses them all with a chance below e⁻³⁰


class NoMaximum(InputError):
    """The data, or too many of their resamples, cannot be fitted."""


class Units(NamedTuple):
    """Each row's survey weight, and the numbers of its resampling unit and its arm."""

    weights: np.ndarray
    clusters: np.ndarray
    arms: np.ndarray


class BlockEstimates(NamedTuple):
    original: list[np.ndarray]  # [column] for each linear predictor
    resampled: list[np.ndarray]  # [resample, column]
    separated: bool  # in the original sample, and therefore penalised throughout
    penalised: int  # resamples


class Bootstrap(NamedTuple):
    blocks: list[BlockEstimates]
    keys: np.ndarray  # [resample, 2]; `resample_counts` turns one into its resample
    failed: int
    lacking_an_arm: int


def resample_counts(key_data: Array, count: int) -> Array:
    """How often each of `count` units is drawn, with replacement."""
    drawn = jax.random.randint(as_key(key_data), (count,), 0, count, jnp.int32)
    return jnp.zeros(count, jnp.float32).at[drawn].add(1)


def fit_resamples(
    static: tuple[RowLikelihood, int],
    data: Padded,
    products: Any,
    clusters: Array,
    start: Array,
    precision: Array,
    keys: Array,
    resampled: Array,
) -> Mode:
    log_likelihood, cluster_count = static

    def fit(key: Array) -> Mode:
        counts = jnp.where(resampled, resample_counts(key, cluster_count)[clusters], 1)
        return find_mode(
            log_likelihood, data._replace(weights=data.weights * counts), products, precision, start
        )

    return jax.vmap(fit)(keys)


def count_resample(count: int, key: Array) -> Array:
    return resample_counts(key, count)


_fit_resamples = Program(fit_resamples)
_count_resample = Program(count_resample)


class _BlockFitter:
    def __init__(
        self,
        regression: Regression,
        weights: np.ndarray,
        clusters: np.ndarray,
        prior_scale: float,
        progress: Progress,
    ) -> None:
        self.progress = progress
        self.data = pad(regression, regression.widths, weights)
        extra = (0, len(self.data.weights) - len(weights))
        self.static = (regression.log_likelihood, int(clusters.max()) + 1)
        self.clusters = np.pad(clusters, extra)
        self.penalty = prior_scale**-2
        width = sum(regression.widths)
        small = 4 * len(weights) * width**2 < _PRODUCT_BYTES
        self.products = (
            jax.device_put(column_products(jax.device_get(self.data.designs))) if small else None
        )
        bytes_each = 8 * len(weights) * (32 if small else width) + 32 * width**2
        memory, most = (_CHUNK_BYTES, _CPU_CHUNK) if on_cpu() else (64 * _CHUNK_BYTES, _BATCH)
        self.chunk = int(np.clip(memory // bytes_each, 1, most))
        self.original, self.separated = np.zeros(sum(regression.widths)), regression.penalised
        theta, converged, penalised = self.fit(np.zeros((1, 2), np.uint32), resampled=False)
        if not converged[0]:
            raise NoMaximum(
                "The likelihood has no maximum that can be found, most often because a level with "
                "very few rows has a precision of its own. Merge rare levels, simplify that "
                "regression (phi='~ 1'), or use inference='nuts'."
            )
        self.original, self.separated = theta[0], bool(penalised[0])

    def fit(self, keys: np.ndarray, resampled: bool = True) -> tuple[np.ndarray, ...]:
        """Estimates, whether each converged, and whether it needed the penalty."""
        theta = np.zeros((len(keys), len(self.original)))
        converged = np.zeros(len(keys), bool)
        if not self.separated:
            theta, curvature, converged = self._search(keys, _NO_PENALTY, resampled)
            converged &= np.linalg.eigvalsh(np.nan_to_num(curvature))[:, 0] > _FLAT
        penalised = ~converged
        if penalised.any():
            found = self._search(keys[penalised], self.penalty, resampled)
            theta[penalised], _, converged[penalised] = found
        return theta, converged, penalised

    def _search(self, keys: np.ndarray, precision: float, resampled: bool) -> list[np.ndarray]:
        def search(start: int) -> Mode:
            self.progress.advance(0)  # which ends the search after Ctrl-C
            chunk = keys[np.minimum(np.arange(start, start + self.chunk), len(keys) - 1)]
            arguments = (
                self.clusters,
                self.original,
                np.float64(precision),
                chunk,
                np.bool_(resampled),
            )
            return jax.device_get(_fit_resamples(self.static, self.data, self.products, *arguments))

        parts = in_threads(search, range(0, len(keys), self.chunk), None if on_cpu() else 1)
        return [np.concatenate(field)[: len(keys)] for field in zip(*parts, strict=True)]


def _holding_every_arm(keys: np.ndarray, units: Units) -> np.ndarray:
    """Which resamples do. One that lacks an arm knows nothing of the effect."""
    members = [np.unique(units.clusters[units.arms == arm]) for arm in np.unique(units.arms)]
    if min(map(len, members)) >= _NEVER_MISSED:
        return np.ones(len(keys), bool)
    count = int(units.clusters.max()) + 1
    drawn = (np.asarray(_count_resample(count, key)) for key in keys)
    return np.array([all(counts[own].any() for own in members) for counts in drawn])


def bootstrap_blocks(
    regressions: Sequence[Regression],
    units: Units,
    settings: Settings,
    show: bool | None,
    purpose: str,
) -> Bootstrap:
    """Refit every block to the same resamples. One that fails anywhere is replaced, and counted."""
    resamples, prior_scale = settings.draws, settings.prior_scale
    keys = seeds(settings.seed, purpose, 10 * resamples)
    batches, tried, kept, lacking = [], 0, 0, 0
    with (
        Progress("Bootstrapping", resamples, show) as progress,
        jax.enable_x64(True),
        usual_rules(),
    ):
        # Their programs compile side by side.
        fitters = in_threads(
            lambda r: _BlockFitter(r, units.weights, units.clusters, prior_scale, progress),
            regressions,
        )
        size = min(_BATCH, 16 * min(fitter.chunk for fitter in fitters))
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
            fits = [fitter.fit(batch) for fitter in fitters]
            good = np.all([converged for _, converged, _ in fits], axis=0)
            batches.append(
                (batch[good], [(theta[good], penalised[good]) for theta, _, penalised in fits])
            )
            kept += int(good.sum())
            progress.advance(int(good.sum()))
    good_keys, by_block = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    blocks = [
        BlockEstimates(
            unpad(fitter.original, regression, regression.widths),
            unpad(theta, regression, regression.widths),
            fitter.separated,
            int(penalised.sum()),
        )
        for fitter, regression, (theta, penalised) in zip(
            fitters, regressions, by_block, strict=True
        )
    ]
    return Bootstrap(blocks, good_keys, tried - kept - lacking, lacking)
