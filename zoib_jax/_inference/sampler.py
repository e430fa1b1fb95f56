"""Warm up and run the chains of every block, in parallel."""

import contextlib
import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from zoib_jax._base.cores import cores
from zoib_jax._base.placement import LEAST_TO_SAMPLE, by_size, devices, on_cpu, on_host
from zoib_jax._base.programs.options import FAST_COMPILE
from zoib_jax._base.programs.program import Program
from zoib_jax._base.progress import Progress
from zoib_jax._base.random import seeds
from zoib_jax._base.sizes import padded_columns
from zoib_jax._base.threads import in_threads
from zoib_jax._inference.block_data import (
    BlockData,
    BlockDraws,
    on_device,
    pad_on_host,
    shared_heights,
    shared_widths,
    unpad,
    unpadded_columns,
    without_idle_rows,
)
from zoib_jax._inference.convergence import mean_ess
from zoib_jax._inference.groups import posterior as grouped
from zoib_jax._inference.groups.start import whiten_with_groups
from zoib_jax._inference.nuts import chains as nuts
from zoib_jax._inference.nuts.integrators import integrator_for
from zoib_jax._inference.nuts.whitening import Whitened, reshaping, unwhitened, whiten_at_mode
from zoib_jax._inference.posterior import Settings
from zoib_jax._inference.true_scores.sampling import whiten_integrated

_advance = Program(nuts.advance, one_kernel=True)
_advance_together = Program(nuts.advance_together)
_advance_shallowly = Program(nuts.advance_shallowly)
_group_effects = Program(grouped.group_effects, FAST_COMPILE)

# A block that diverges is sampled afresh with the next, more careful, acceptance rate.
_ACCEPTANCE_LADDER = (0.8, 0.95, 0.99)
_DIVERGING = nuts.STATISTICS.index("diverging") - len(nuts.STATISTICS)  # from the end of a row
_SETTLING = 8  # transitions in which a warm chain adjusts to a similar data set
_FIRST_STEP = 0.25
_DRAWS_A_CALL = 250
_LARGE = 1_000_000  # design entries
_BRIEF = 200_000  # design entries × draws
_WORK_A_CALL = 20_000_000  # design entries × transitions


class Tuning(NamedTuple):
    """Where a block's chains stand, and what their warm-up has learnt."""

    centre: Any
    change: np.ndarray  # the further whitening
    chains: list[nuts.Chain]
    acceptance: float


Tunings = dict[Hashable, Tuning]
"""By block. Sampling keeps it up to date, so that similar data sets need only one warm-up."""


Phases = Sequence[tuple[int, bool]]
"""Each has a number of transitions, and says whether they adapt the step size."""


class _Sampled(NamedTuple):
    theta: np.ndarray  # [chain, draw, coefficient]
    statistics: np.ndarray  # [chain, draw, statistic]
    groups: list[dict[str, np.ndarray]]
    tuning: Tuning

    @property
    def diverged(self) -> bool:
        return bool(self.statistics[..., _DIVERGING].any())


def _coefficients(target: nuts.Target, trace: np.ndarray) -> np.ndarray:
    # einsum, because a BLAS call would leave its threads spinning on the chains' cores.
    moves = np.einsum("cdj,ij->cdi", trace[..., : len(target.centre)], target.whitening)
    return np.asarray(target.centre, float) + moves


def _thinned(trace: np.ndarray) -> np.ndarray:
    """Every other draw of trace[chain, draw, :], with the divergences of both."""
    pairs = trace.reshape(len(trace), -1, 2, trace.shape[-1])
    kept = pairs[:, :, 1].copy()
    kept[..., _DIVERGING] = pairs[..., _DIVERGING].sum(axis=2)
    return kept


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _on(device: Any) -> contextlib.AbstractContextManager[Any]:
    """Work goes to the first device anyway."""
    is_first = device == devices(local=True)[0]
    return contextlib.nullcontext() if is_first else jax.default_device(device)


def _program_for(target: nuts.Target, chains: nuts.Chain, adapting: bool) -> Program:
    if on_cpu():
        return _advance
    if not adapting and nuts.has_shallow_trees(target, chains):
        return _advance_shallowly
    return _advance_together


class _BlockSampler:
    """The chains of one block."""

    def __init__(
        self, whitened: Whitened, progress: Progress, keys: np.ndarray, unpadded: np.ndarray
    ) -> None:
        """`unpadded` says which coefficients are the block's. The others stay at 0."""
        self.density, self.target = whitened.density, whitened.target
        total = len(self.target.centre) + sum(x.centre.size for x in self.target.factors)
        self.moving = np.r_[unpadded, np.ones(total - len(unpadded), bool)]
        self.sources = [nuts.NoiseSource(key, self.moving) for key in keys]
        self.progress = progress
        entries = sum(design.size for design in self.target.data.designs)
        if self.target.factors:
            entries *= 4  # random effects make trees deeper
        work = _WORK_A_CALL if on_cpu() else 64 * _WORK_A_CALL
        self.segment = int(np.clip(work // entries, 1, nuts.SEGMENT))

    def sample(self, settings: Settings, acceptance: float, purpose: str) -> _Sampled:
        """Warm up, and then draw."""
        target = self.target
        size = len(self.target.centre)
        width = sum(map(len, target.data.designs))
        total = len(self.moving)
        dense = np.flatnonzero(self.moving[:size])
        dtype = target.centre.dtype
        start = seeds(settings.seed, purpose, 1)
        # Twice as dispersed as the posterior, so that R-hat can detect a failure to mix.
        z = np.zeros((settings.chains, total))
        shape = (settings.chains, self.moving.sum())
        z[:, self.moving] = np.random.default_rng(start.ravel()).normal(0, 2, shape)
        z[:, width:] /= 2  # random effects would take too long to return from so far out

        def started(positions: Iterable[np.ndarray]) -> list[nuts.Chain]:
            return [nuts.start_chain(x.astype(dtype), _FIRST_STEP) for x in positions]

        pilot = settings.warmup // 2
        chains = started(z)
        chains, trace = self._run(target, chains, [(1 + pilot, True)], min(acceptance, 0.8))
        settled = trace[:, 1 + pilot // 4 :].reshape(-1, trace.shape[-1])
        change = np.eye(size)
        if len(settled) >= 2 * len(dense):
            seen = (settled[:, :size], settled[:, total : total + size])
            if isinstance(self.density, grouped.Grouped):
                seen = grouped.with_positive_sds(self.density.structures, target, *seen)
            change[np.ix_(dense, dense)] = reshaping(*(x[:, dense] for x in seen))
        target = self._reshaped(change)

        moved = (np.r_[np.linalg.solve(change, x.z[:size]), x.z[size:]] for x in chains)
        chains = started(moved)
        phases = [(1 + settings.warmup - pilot, True), (settings.draws, False)]
        chains, trace = self._run(target, chains, phases, acceptance)
        kept = trace[:, -settings.draws :]

        # A fit is only as good as its slowest block, so that block alone runs twice as long.
        # Short runs cannot tell: their lowest estimated ESS is mostly noise.
        theta = np.moveaxis(_coefficients(target, kept), -1, 0)
        theta[width:] = np.abs(theta[width:])  # the signs of SDs and correlations are arbitrary
        count = kept[..., 0].size
        least = integrator_for(len(target.data.weights), total - size).least_ess
        if count >= 1000 and mean_ess(theta[dense]).min() < least * count:
            self.progress.advance(settings.chains * settings.draws, extra=True)
            more = self._run(target, chains, [(settings.draws, False)], acceptance)[1]
            kept = _thinned(np.concatenate([kept, more], axis=1))
        return self._sampled(target, kept, Tuning(target.centre, change, chains, acceptance))

    def stand_still(self) -> None:
        chain = nuts.start_chain(np.zeros_like(self.target.centre), _FIRST_STEP)
        self._run(self.target, [chain], [(1, False)], _ACCEPTANCE_LADDER[0])

    def resume(self, tuning: Tuning, draws: int) -> _Sampled:
        """Draw with the chains and the warm-up of a similar data set."""
        target = self._reshaped(tuning.change)
        stride = 2 if target.factors else 1
        chains = list(map(nuts.in_new_target, tuning.chains))
        phases = [(stride * (_SETTLING + draws), False)]
        chains, trace = self._run(target, chains, phases, tuning.acceptance)
        kept = (_thinned(trace) if target.factors else trace)[:, -draws:]
        return self._sampled(target, kept, tuning._replace(centre=target.centre, chains=chains))

    def _reshaped(self, change: np.ndarray) -> nuts.Target:
        whitening = np.asarray(self.target.whitening)
        return self.target._replace(whitening=(whitening @ change).astype(whitening.dtype))

    def _sampled(self, target: nuts.Target, trace: np.ndarray, tuning: Tuning) -> _Sampled:
        width = sum(map(len, target.data.designs))
        positions = trace[..., : len(tuning.chains[0].z)]
        return _Sampled(
            _coefficients(target, trace)[..., :width],
            trace[..., -len(nuts.STATISTICS) :].astype(float),
            self._group_effects(target, positions) if target.factors else [],
            tuning,
        )

    def _group_effects(
        self, target: nuts.Target, positions: np.ndarray
    ) -> list[dict[str, np.ndarray]]:
        flat = positions.reshape(-1, positions.shape[-1])
        target = jax.device_put(target, devices(local=True)[0])
        parts = []
        for start in range(0, len(flat), _DRAWS_A_CALL):
            self.progress.advance(0)
            chunk = flat[np.minimum(np.arange(start, start + _DRAWS_A_CALL), len(flat) - 1)]
            parts.append(jax.device_get(_group_effects(self.density, target, chunk)))

        def joined(*values: np.ndarray) -> np.ndarray:
            shape = (*positions.shape[:2], *values[0].shape[1:])
            return np.concatenate(values)[: len(flat)].reshape(shape)

        return jax.tree.map(joined, *parts)

    def _noise(self, which: Any, steps: int) -> nuts.Noise:
        """That of one chain, or of an array of chains."""
        if np.ndim(which):
            return _stacked([self._noise(k, steps) for k in which])
        return self.sources[which].draw(steps, self.segment)

    def _through_phases(
        self, target: nuts.Target, state: nuts.Chain, which: Any, phases: Phases, acceptance: float
    ) -> tuple[nuts.Chain, np.ndarray]:
        traces = []
        for length, adapting in phases:
            program = _program_for(target, state, adapting)
            for done in range(0, length, self.segment):
                steps = min(self.segment, length - done)
                segment = nuts.Segment(np.int32(steps), np.bool_(adapting), np.float32(acceptance))
                noise = self._noise(which, steps)
                # A user's likelihood may make arrays of the default type, which must match ours.
                with jax.enable_x64(target.whitening.dtype == np.float64):
                    results = program(self.density, target, segment, state, noise)
                state, trace = jax.tree.map(np.asarray, results)
                traces.append(trace[..., :steps, :])
                self.progress.advance(steps * np.size(which))
        return state, np.concatenate(traces, axis=-2)

    def _run(
        self, target: nuts.Target, chains: list[nuts.Chain], phases: Phases, acceptance: float
    ) -> tuple[list[nuts.Chain], np.ndarray]:
        usable = devices(local=True)
        count = len(chains)
        # For one short call each, threads and copies to the device cost more than they save.
        is_brief = on_cpu() and sum(length for length, _ in phases) <= self.segment // 4
        targets = {}
        for device in usable[:count]:
            with _on(device):
                targets[device] = target if is_brief else on_device(target)

        def run(state: nuts.Chain, which: Any, place: int) -> tuple[nuts.Chain, np.ndarray]:
            device = usable[place % len(usable)]
            with _on(device):
                return self._through_phases(targets[device], state, which, phases, acceptance)

        if on_cpu():
            workers = 1 if is_brief else max(cores(), len(usable))
            results = in_threads(lambda k: run(chains[k], k, k), range(count), workers)
            return [state for state, _ in results], np.stack([trace for _, trace in results])
        # Each accelerator runs its share of the chains in lockstep, so that they share launches.
        shares = np.array_split(np.arange(count), min(len(usable), count))

        def run_share(k: int) -> tuple[nuts.Chain, np.ndarray]:
            return run(_stacked([chains[number] for number in shares[k]]), shares[k], k)

        results = in_threads(run_share, range(len(shares)), len(shares))
        stacked, trace = jax.tree.map(lambda *parts: np.concatenate(parts), *results)
        return [jax.tree.map(lambda x, k=k: x[k], stacked) for k in range(count)], trace


def _with_sizes(blocks: Sequence[BlockData]) -> tuple[list[BlockData], list[int], list[list[int]]]:
    """The blocks as they are sampled, and the rows and columns that each is padded to."""
    blocks = list(map(without_idle_rows, blocks))
    heights = shared_heights(blocks)
    widths = shared_widths(blocks, functools.partial(padded_columns, rows=max(heights)))
    return blocks, heights, widths


def compile_samplers(blocks: Sequence[BlockData]) -> None:
    """Compile what `sample_blocks` will most likely need, by one idle transition."""

    def compile_for(sized: tuple[BlockData, int, list[int]]) -> None:
        block, height, widths = sized
        data = pad_on_host(block, widths, height=height)
        whitened = unwhitened(block.log_likelihood, data, block.whole_prior(widths))
        with Progress("", 1, False) as progress:
            at_rest = np.zeros(sum(widths), bool)
            _BlockSampler(whitened, progress, seeds(0, "", 1), at_rest).stand_still()

    in_threads(compile_for, zip(*_with_sizes(blocks), strict=True), len(blocks))


def sample_blocks(
    blocks: Sequence[BlockData],
    settings: Settings,
    show: bool | None,
    purpose: str,
    tunings: Tunings | None = None,
) -> list[BlockDraws]:
    """Posterior draws of each block from chains of NUTS."""
    blocks, heights, widths = _with_sizes(blocks)
    steps = settings.chains * (settings.warmup + settings.draws + 2)
    first = settings.target_accept or _ACCEPTANCE_LADDER[0]
    known = {} if tunings is None else tunings

    def sample(index: int) -> BlockDraws:
        block = blocks[index]
        likelihood, prior = block.log_likelihood, block.whole_prior(widths[index])
        key = (index, likelihood, *widths[index])
        tuning = known.get(key)
        data = pad_on_host(block, widths[index], height=heights[index])
        with on_host():  # the search is a loop of small steps
            if block.integral:
                whitened = whiten_integrated(block, data, prior, progress)
            elif block.groupings:
                whitened = whiten_with_groups(likelihood, data, block.groupings, prior, progress)
            else:
                near = None if tuning is None else np.asarray(tuning.centre, float)
                whitened = whiten_at_mode(likelihood, data, prior, progress, near)
        keys = seeds(settings.seed, f"{purpose} {index}", settings.chains)
        sampler = _BlockSampler(whitened, progress, keys, unpadded_columns(block, widths[index]))
        ladder = [first, *(rate for rate in _ACCEPTANCE_LADDER if rate > first)]
        sampled = None
        if tuning is not None and tuning.centre.dtype == whitened.target.centre.dtype:
            sampled = sampler.resume(tuning, settings.draws)
            ladder = [rate for rate in ladder if rate > tuning.acceptance]
        for attempt, acceptance in enumerate(ladder):
            if sampled is None or sampled.diverged:
                progress.advance(0 if sampled is None else steps, extra=True)
                sampled = sampler.sample(settings, acceptance, f"{purpose} {index} {attempt}")
        assert sampled is not None
        theta, statistics, groups, known[key] = sampled
        coefficients = unpad(theta, block, widths[index])
        named = dict(zip(nuts.STATISTICS, np.moveaxis(statistics, -1, 0), strict=True))
        named["lp"] += whitened.log_posterior_at_centre
        return BlockDraws(coefficients, named, whitened.held_by_prior, groups)

    def placed(index: int) -> BlockDraws:
        block = blocks[index]
        with by_size(settings.chains * len(block.rows) * sum(block.widths), LEAST_TO_SAMPLE):
            return sample(index)

    with Progress("Sampling", steps * len(blocks), show) as progress:
        # Blocks all start at once, so that their programs compile side by side. But large ones
        # would fill the memory, and a few draws of small ones would mostly wait for the GIL.
        entries = blocks[0].designs[0].size
        is_plain = not (blocks[0].groupings or blocks[0].integral)
        is_brief = bool(known) and entries * settings.draws < _BRIEF and is_plain
        in_turn = entries > _LARGE or is_brief
        return in_threads(placed, range(len(blocks)), 1 if in_turn else len(blocks))
