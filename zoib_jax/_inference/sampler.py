"""Warm up and run the chains of every block, in parallel."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from zoib_jax._base.compile import Program, devices, in_threads, on_cpu
from zoib_jax._base.cores import cores
from zoib_jax._base.progress import Progress
from zoib_jax._base.random import seeds
from zoib_jax._inference import nuts
from zoib_jax._inference.convergence import mean_ess
from zoib_jax._inference.posterior import Settings
from zoib_jax._inference.problem import BlockDraws, Regression, pad, shared_widths, unpad
from zoib_jax._inference.whitening import Whitened, reshaping, whiten_at_mode

_advance = Program(nuts.advance, one_kernel=True)
_advance_together = Program(nuts.advance_together)

# A block that diverges is sampled afresh with the next, more careful, acceptance rate.
_ACCEPTANCE_LADDER = (0.8, 0.95, 0.99)
_SLOW_MIXING = 0.7  # effective draws for each draw
_DIVERGING = nuts.STATISTICS.index("diverging")
_WORK_A_CALL = 20_000_000  # design entries × transitions


def chains_are_vectorised() -> bool:
    """One accelerator runs chains in lockstep; CPUs and several devices run them apart."""
    return not on_cpu() and len(devices(local=True)) == 1


class _BlockSampler:
    """The chains of one block."""

    def __init__(self, regression: Regression, whitened: Whitened, progress: Progress) -> None:
        self.log_likelihood = regression.log_likelihood
        self.target = whitened.target
        self.progress = progress
        entries = sum(design.size for design in self.target.data.designs)
        self.segment = int(np.clip(_WORK_A_CALL // entries, 1, nuts.SEGMENT))

    def sample(
        self, settings: Settings, acceptance: float, purpose: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients[chain, draw, :] and statistics[chain, draw, :]."""
        target, size = self.target, len(self.target.centre)
        dtype = target.centre.dtype
        first_keys, second_keys, start = np.split(
            seeds(settings.seed, purpose, 3 * settings.chains), 3
        )
        # Twice as dispersed as the posterior, so that R-hat can detect a failure to mix.
        z = np.random.default_rng(start.ravel()).normal(0, 2, (settings.chains, size))

        pilot = settings.warmup // 2
        chains = [
            nuts.start_chain(position.astype(dtype), key, 0.25)
            for position, key in zip(z, first_keys, strict=True)
        ]
        chains, trace = self._run(target, chains, [(1 + pilot, True)], min(acceptance, 0.8))
        settled = trace[:, 1 + pilot // 4 :].reshape(-1, trace.shape[-1])
        change = np.eye(size)
        if len(settled) >= 2 * size:
            change = reshaping(settled[:, :size], settled[:, size : 2 * size])
        root = (np.asarray(target.root) @ change).astype(dtype)
        target = target._replace(root=root)

        chains = [
            nuts.start_chain(np.linalg.solve(change, chain.z).astype(dtype), key, 0.25)
            for chain, key in zip(chains, second_keys, strict=True)
        ]
        phases = [(1 + settings.warmup - pilot, True), (settings.draws, False)]
        chains, trace = self._run(target, chains, phases, acceptance)
        kept = trace[:, -settings.draws :]

        def coefficients(trace: np.ndarray) -> np.ndarray:
            # einsum, because a BLAS call would leave its threads spinning on the chains' cores.
            return np.asarray(target.centre, float) + np.einsum(
                "cdj,ij->cdi", trace[..., :size], root
            )

        # A fit is only as good as its slowest block, so that block alone runs twice as long.
        # Short runs cannot tell: their lowest estimated ESS is mostly noise.
        count, ess = kept[..., 0].size, mean_ess(np.moveaxis(coefficients(kept), -1, 0))
        if count >= 1000 and ess.min() < _SLOW_MIXING * count:
            self.progress.advance(settings.chains * settings.draws, extra=True)
            more = self._run(target, chains, [(settings.draws, False)], acceptance)[1]
            pairs = np.concatenate([kept, more], axis=1).reshape(*kept.shape[:2], 2, -1)
            kept = pairs[:, :, 1].copy()
            kept[..., 2 * size + _DIVERGING] = pairs[..., 2 * size + _DIVERGING].sum(axis=2)
        return coefficients(kept), kept[..., 2 * size :].astype(float)

    def _run(
        self,
        target: nuts.Target,
        chains: list[nuts.Chain],
        phases: Sequence[tuple[int, bool]],
        acceptance: float,
    ) -> tuple[list[nuts.Chain], np.ndarray]:
        def run(program: Program, state: Any, device: Any, count: int) -> tuple[Any, np.ndarray]:
            traces = []
            local, state = jax.device_put((target, state), device)
            for length, adapting in phases:
                for done in range(0, length, self.segment):
                    steps = min(self.segment, length - done)
                    plan = (np.int32(steps), np.bool_(adapting), np.float32(acceptance))
                    # NumPyro keeps its own scalars in the default type, which must match ours.
                    with jax.enable_x64(target.root.dtype == np.float64):
                        state, trace = program(self.log_likelihood, local, nuts.Plan(*plan), state)
                        traces.append(np.array(np.asarray(trace)[..., :steps, :]))
                    self.progress.advance(steps * count)
            return jax.device_get(state), np.concatenate(traces, axis=-2)

        usable, count = devices(local=True), len(chains)
        if chains_are_vectorised():
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *chains)
            stacked, trace = run(_advance_together, stacked, usable[0], count)
            return [jax.tree.map(lambda x, k=k: x[k], stacked) for k in range(count)], trace
        results = in_threads(
            lambda k: run(_advance, chains[k], usable[k % len(usable)], 1),
            range(count),
            max(cores(), len(usable)),
        )
        return [state for state, _ in results], np.stack([trace for _, trace in results])


def sample_blocks(
    regressions: Sequence[Regression], settings: Settings, show: bool | None, purpose: str
) -> list[BlockDraws]:
    """Posterior draws of each block under independent Normal(0, prior_scale²) priors."""
    widths = shared_widths(regressions)
    steps = settings.chains * (settings.warmup + settings.draws + 2)
    first = settings.target_accept or _ACCEPTANCE_LADDER[0]

    def sample(index: int) -> BlockDraws:
        regression = regressions[index]
        whitened = whiten_at_mode(
            regression.log_likelihood,
            pad(regression, widths[index]),
            settings.prior_scale,
            progress,
        )
        sampler = _BlockSampler(regression, whitened, progress)
        ladder = [first, *(rate for rate in _ACCEPTANCE_LADDER if rate > first)]
        for attempt, acceptance in enumerate(ladder):
            progress.advance(steps * (attempt > 0), extra=True)
            theta, statistics = sampler.sample(settings, acceptance, f"{purpose} {index} {attempt}")
            if not statistics[..., _DIVERGING].any():
                break
        coefficients = unpad(theta, regression, widths[index])
        # The padding coefficients are pure prior, and no part of the model's density.
        padding = (theta**2).sum(-1) - sum((part**2).sum(-1) for part in coefficients)
        named = dict(zip(nuts.STATISTICS, np.moveaxis(statistics, -1, 0), strict=True))
        named["lp"] += whitened.log_posterior_at_centre + padding / (2 * settings.prior_scale**2)
        return BlockDraws(coefficients, named, whitened.held_by_prior)

    with Progress("Sampling", steps * len(regressions), show) as progress:
        # Small blocks all start at once, so that their programs compile side by side.
        large = regressions[0].designs[0].size > 1_000_000
        return in_threads(sample, range(len(regressions)), 1 if large else len(regressions))
