"""Run the kernels over the draws of any model."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from zoib_jax._base import limits
from zoib_jax._base.arguments import seed_number
from zoib_jax._base.calls import argument
from zoib_jax._base.errors import InputError
from zoib_jax._base.placement import LEAST_TO_SIMULATE, by_size, on_cpu
from zoib_jax._base.progress import Progress
from zoib_jax._base.text import sentence
from zoib_jax._counterfactual.population import Population
from zoib_jax._gformula.driver import SHARED_PROGRAMS, Budget, is_finite, map_draws, take
from zoib_jax._gformula.tiles import TILE_ROWS, Draw, Model, Shared, in_pieces, total_weight
from zoib_jax._gformula.worlds import Schedule
from zoib_jax._model.variable import Simulated
from zoib_jax._records.context import Context
from zoib_jax._records.record import Values

_COST_OF_SOLVING = 200
_USUAL_NODES = 6  # of the natural effects with one mediator


class Job(NamedTuple):
    """What a kernel is asked."""

    schedule: Schedule
    population: Population
    held: Mapping[int, np.ndarray] = {}  # the values of the variables held, in the user's units
    lambdas: np.ndarray | None = None  # [draw, λ], for a sensitivity analysis
    only: np.ndarray | None = None  # the numbers of the draws wanted, ascending; by default all
    at: float | None = None  # as in `Simulated.point`
    repeats: int = 1  # how many such jobs the user's call makes, as for the points of a grid


class Replicates(NamedTuple):
    """How a kernel that simulates is to do it."""

    K: int
    seed: int | None = None  # by default the model's own
    tabulated: bool = True  # whether betas are inverted by table; solving takes far longer


def size_of(schedule: Schedule) -> float:
    """The work of a schedule, relative to that of the paper's effects."""
    return max(schedule.nodes / _USUAL_NODES, 1)


class Engine(abc.ABC):
    """Runs kernels on one model. Subclasses supply its draws and its rows.

    Results have a leading axis of `count` runs: the draws, and then any runs of a bootstrap's
    original sample. `split` tells them apart.
    """

    variables: Sequence[Simulated]  # in causal order
    parents: Sequence[tuple[int, ...]]  # of each variable, by number
    draw_count: int
    count: int
    show: bool | None  # whether to show progress
    default_seed: int
    undefined_because: str  # for the error when a result is not finite
    dtype: Any = None  # of its floats, if that is not each kernel's own
    programs = SHARED_PROGRAMS
    least_for_accelerator = LEAST_TO_SIMULATE

    @property
    @abc.abstractmethod
    def context(self) -> Context:
        """What all results of this model have in common."""

    @abc.abstractmethod
    def rows(self, population: Population) -> int:
        """How many rows a kernel averages over."""

    @abc.abstractmethod
    def against_quadrature(self, variable: int) -> str | None:
        """What keeps a rule from integrating over a variable, in words."""

    @abc.abstractmethod
    def draws(self, population: Population, seed: int, dtype: Any) -> tuple[Draw, np.ndarray]:
        """All runs, and the number of each one's data set."""

    @abc.abstractmethod
    def arrays(self, job: Job, data_set: int, dtype: Any) -> tuple[Model, Shared]:
        """The model, and the rows of one data set."""

    @property
    def is_bootstrap(self) -> bool:
        return self.count > self.draw_count

    def split(self, results: np.ndarray) -> Values:
        """The draws and the runs of the original among results[run, ...], flattened."""
        flat = np.asarray(results, float).reshape(len(results), -1)
        return Values(flat[: self.draw_count], flat[self.draw_count :])

    def seed(self, seed: int | None) -> int:
        return self.default_seed if seed is None else seed_number(seed)

    def icdf_cost(self, schedule: Schedule) -> float:
        """The time to invert the slowest variable simulated, in look-ups of the beta table."""
        simulated = (self.variables[number] for number in schedule.simulated)
        return max((variable.law.icdf_cost(variable.y) for variable in simulated), default=1)

    def run(
        self,
        kernel: Any,
        job: Job,
        replicates: Replicates | None = None,
        arguments: tuple[Any, ...] = (),
    ) -> Any:
        """Map a kernel over the runs, and stack its results.

        The kernel declares its `dtype`, the `values_a_row` that it holds at once, and any
        `extra_bytes` that it needs for each draw.
        """
        seed = self.seed(replicates.seed if replicates else None)
        draws, data_sets = self.draws(job.population, seed, kernel.dtype)
        if job.lambdas is not None:
            draws = draws._replace(lambdas=job.lambdas.astype(self.dtype or kernel.dtype))
        if job.only is not None:
            draws = take(draws, job.only)
            data_sets = data_sets[job.only]
        results = []
        work = len(data_sets) * self.rows(job.population) * (replicates.K if replicates else 1)
        with (
            Progress("Computing effects", len(data_sets), self.show) as progress,
            by_size(work * size_of(job.schedule), self.least_for_accelerator),
        ):
            for data_set in np.unique(data_sets):
                runs = take(draws, data_sets == data_set) if np.ptp(data_sets) else draws
                model, shared = self.arrays(job, data_set, kernel.dtype)
                pieces, budget = self._divide(kernel, job, replicates, shared, draws)
                if len(shared.weights) > 1:
                    runs = runs._replace(total_weight=self._total_weights(model, shared, runs))
                results.append(
                    map_draws(
                        kernel, model, pieces, runs, arguments, budget, progress, self.programs
                    )
                )
        order = np.argsort(np.argsort(data_sets, kind="stable"))
        merged = take(jax.tree.map(lambda *x: np.concatenate(x), *results), order)
        if failed := np.mean(~is_finite(merged)):
            raise InputError(
                f"The effects are undefined in {max(failed, 0.01):.0%} of the draws. "
                f"{self.undefined_because}"
            )
        return merged

    def _total_weights(self, model: Model, shared: Shared, draws: Draw) -> np.ndarray:
        """[draw]. They are found first, so that no piece need look at another's rows."""
        bare = Model((), Schedule((), (), ()), model.weighting)
        rows = Shared((), shared.weights, shared.units, replication=shared.replication)
        keys = Draw((), draws.simulation_key, draws.weights_key, draws.resampled)
        budget = Budget(16 * (TILE_ROWS + (shared.replication.units if shared.replication else 0)))
        with Progress("Weighting", len(draws.simulation_key), False) as progress:
            return map_draws(total_weight, bare, [rows], keys, (), budget, progress)

    def _divide(
        self, kernel: Any, job: Job, replicates: Replicates | None, shared: Shared, draws: Draw
    ) -> tuple[list[Shared], Budget]:
        """One draw's work in pieces that are each short, and what a piece needs."""
        rows = self.rows(job.population)
        size = size_of(job.schedule)
        K = replicates.K if replicates else 1
        width = max(kernel.values_a_row + (0 if job.lambdas is None else job.lambdas.shape[1]), 1)
        work = len(draws.simulation_key) * rows * K * width * size
        fewer = ", or ask for fewer values" if job.repeats > 1 else ""
        remedy = sentence(
            "Lower {K} or {draws}{fewer}.", K=argument("K"), draws=argument("draws"), fewer=fewer
        )
        limits.enforce("simulated values", work * job.repeats, limits.SIMULATED_VALUES, remedy)
        a_row = 128 if job.schedule.simulated else 32  # values that a draw holds at once
        in_a_tile = min(rows, TILE_ROWS) * (a_row + 8 * width) * size / job.schedule.waves
        memory = int(np.dtype(kernel.dtype).itemsize * in_a_tile) + kernel.extra_bytes
        if shared.replication is not None and not shared.is_signed:
            memory += 16 * shared.replication.units  # for a resample's counts
        memory += sum(x[0].nbytes for x in jax.tree.leaves((draws.thetas, draws.groups)))
        tabulated = replicates is not None and replicates.tabulated
        cost = (1 + width / 4) * size * (_COST_OF_SOLVING if replicates and not tabulated else 1)
        # Rows cannot be cut finer than a tile, so a slow inverse CDF also means fewer draws a call.
        slow = size * (self.icdf_cost(job.schedule) - 1) if replicates else 0
        shared = shared._replace(
            tables=tuple(
                variable.law.table() if tabulated and number in job.schedule.simulated else None
                for number, variable in enumerate(self.variables)
            ),
            held={
                v: self.variables[v].scale.to_unit(x).astype(kernel.dtype)
                for v, x in job.held.items()
            },
            points={
                v: point.astype(kernel.dtype)
                for v in dict(job.schedule.means)
                if (point := self.variables[v].point(job.at)) is not None
            },
        )
        pieces = in_pieces(shared, K, cost + slow, on_cpu())
        return pieces, Budget(memory, slow * shared.weights.size * K / len(pieces))
