"""Run the kernels over the draws of any model."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import jax
import numpy as np

from zoib_jax._base import arguments, limits
from zoib_jax._base.compile import on_cpu
from zoib_jax._base.errors import InputError
from zoib_jax._base.progress import Progress
from zoib_jax._data.population import Population
from zoib_jax._data.responses import Scale
from zoib_jax._gformula.driver import SHARED_PROGRAMS, Budget, Kernel, is_finite, map_draws, take
from zoib_jax._gformula.tiles import TILE_ROWS, Draw, Model, Shared, in_pieces
from zoib_jax._gformula.worlds import Schedule
from zoib_jax._results.record import Context

_COST_OF_SOLVING = 200
_USUAL_NODES = 6  # of the natural effects with one mediator


class Variable(Protocol):
    """What an estimand needs to know of a variable that follows the treatment."""

    @property
    def kind(self) -> str: ...
    @property
    def column(self) -> str: ...
    @property
    def law(self) -> Any: ...
    @property
    def scale(self) -> Scale: ...
    @property
    def y(self) -> np.ndarray: ...


def size_of(schedule: Schedule) -> float:
    """The work of a schedule, relative to that of the paper's effects."""
    return max(schedule.nodes / _USUAL_NODES, 1)


def bytes_a_draw(rows: int, width: float, dtype: Any, size: float = 1) -> int:
    tile = min(rows, TILE_ROWS) * (128 + 8 * width) * size
    return int(np.dtype(dtype).itemsize * (4 * rows + tile))


class Engine:
    """Results come back with a leading axis of draws, followed by any copies of the original."""

    variables: Sequence[Variable]  # in causal order
    parents: Sequence[tuple[int, ...]]
    count: int  # draws and copies
    copies: int
    show: bool | None
    default_seed: int
    undefined_because: str
    programs = SHARED_PROGRAMS

    def rows(self, population: Population) -> int:
        raise NotImplementedError

    def context(
        self,
        estimand: tuple[Any, ...],
        title: str,
        units: str,
        population: Population | None = None,
    ) -> Context:
        raise NotImplementedError

    def against_quadrature(self, variable: int) -> str | None:
        """What keeps a rule from integrating over a variable, in words."""
        raise NotImplementedError

    def _draws(
        self, population: Population, seed: int, dtype: Any, lambdas: np.ndarray | None
    ) -> tuple[Draw, np.ndarray]:
        """All draws, and the data set to which each belongs."""
        raise NotImplementedError

    def _arrays(
        self,
        schedule: Schedule,
        population: Population,
        part: int,
        dtype: Any,
        held: Mapping[int, np.ndarray],
    ) -> tuple[Model, Shared]:
        raise NotImplementedError

    def seed(self, seed: int | None) -> int:
        return self.default_seed if seed is None else arguments.seed_number(seed)

    def tables(self, schedule: Schedule, tabulated: bool) -> tuple[Any, ...]:
        return tuple(
            variable.law.table() if tabulated and number in schedule.simulated else None
            for number, variable in enumerate(self.variables)
        )

    def icdf_cost(self, schedule: Schedule) -> float:
        """That of the slowest variable simulated, in look-ups of the beta table."""
        return max((self.variables[v].law.icdf_cost for v in schedule.simulated), default=1)

    def run(
        self,
        kernel: Kernel,
        schedule: Schedule,
        population: Population,
        arguments: tuple[Any, ...] = (),
        *,
        seed: int | None = None,
        tabulated: bool | None = None,
        lambdas: np.ndarray | None = None,
        replicates: int = 1,
        width: int = 1,
        more_bytes: int = 0,
        dtype: Any = np.float32,
        only: np.ndarray | None = None,
        held: Mapping[int, np.ndarray] = {},
    ) -> Any:
        """Map a g-formula kernel over the draws.

        Args:
            tabulated: If the kernel inverts CDFs, whether by table; solving takes far longer.
            lambdas: The λ values [draw, λ].
            replicates: How often the kernel visits each row.
            width: How many values it holds for each row at once.
            more_bytes: What else it holds for each draw.
            only: The numbers of the draws wanted, ascending.
            held: The values of the variables that are held, in the user's units.
        """
        draws, part_of = self._draws(population, self.seed(seed), dtype, lambdas)
        if only is not None:
            draws, part_of = take(draws, only), part_of[only]
        rows, size = self.rows(population), size_of(schedule)
        work = len(part_of) * rows * replicates * width * size
        limits.enforce("simulated values", work, limits.SIMULATED_VALUES, "Lower K or draws.")
        fixed = {
            "tables": self.tables(schedule, bool(tabulated)),
            "held": {v: self.variables[v].scale.to_unit(x).astype(dtype) for v, x in held.items()},
        }
        memory = bytes_a_draw(rows, width, dtype, size) + more_bytes
        memory += sum(x[0].nbytes for x in jax.tree.leaves((draws.thetas, draws.groups)))
        cost = (1 + width / 4) * size * (_COST_OF_SOLVING if tabulated is False else 1)
        # Rows cannot be cut finer than a tile, so a slow inverse CDF also means fewer draws a call.
        slow = size * (self.icdf_cost(schedule) - 1) * (tabulated is not None)
        cost += slow
        results, order = [], []
        with Progress("Computing effects", len(part_of), self.show) as progress:
            for part in np.unique(part_of):
                order.append(np.flatnonzero(part_of == part))
                model, shared = self._arrays(schedule, population, part, dtype, held)
                pieces = in_pieces(shared._replace(**fixed), replicates, cost, on_cpu())  # type: ignore[arg-type]
                own = take(draws, order[-1]) if len(order[-1]) < len(part_of) else draws
                budget = Budget(memory, slow * shared.weights.size * replicates / len(pieces))
                results.append(
                    map_draws(
                        kernel, model, pieces, own, arguments, budget, progress, self.programs
                    )
                )
        merged = take(
            jax.tree.map(lambda *x: np.concatenate(x), *results), np.argsort(np.concatenate(order))
        )
        if failed := np.count_nonzero(~is_finite(merged)):
            raise InputError(
                f"The effects are undefined in {failed} of {len(part_of)} draws. "
                + self.undefined_because
            )
        return merged
