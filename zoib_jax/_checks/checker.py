"""The checks of one fit. What they work out is kept, since every result asks again."""

import functools
from typing import Any

import jax

from zoib_jax._base.errors import warn
from zoib_jax._checks.misfit import Tests
from zoib_jax._checks.sparse_bounds import sparse_bounds, warn_if_prior_made
from zoib_jax._effects.integration import Method, Request
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._model.blocks import Block
from zoib_jax._model.population import Population, select
from zoib_jax._results.checks import Finding
from zoib_jax._results.record import Record


class Checker:
    def __init__(self, engine: FitEngine) -> None:
        self._engine = engine
        self._tests: dict[tuple[Any, Any], Tests] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies start afresh."""
        return type(self), (self._engine,)

    def _tests_for(self, population: Population) -> Tests:
        levels = (population.control, population.treated)
        return self._tests.setdefault(levels, Tests(self._engine, population))

    @functools.cached_property
    def _sparse_bounds(self) -> list[Block]:
        return sparse_bounds(self._engine)

    @functools.cached_property
    def findings(self) -> list[Finding]:
        return self._tests_for(select(self._engine.study)).all()

    def review(
        self, population: Population, method: Method, request: Request, record: Record
    ) -> None:
        """Warn of what makes a finished decomposition of the total effect doubtful."""
        engine = self._engine
        if self._sparse_bounds:
            same = method.suited_to(engine, population, request)._replace(K=record.precision.K)
            warn_if_prior_made(engine, self._sparse_bounds, population, same, request, record)
        is_plain = request.target == "mean" and request.measure.name == "difference"
        if is_plain and not population.description and not population.new_groups:
            total = jax.tree.map(
                lambda x: x[:, -1:] / engine.study.outcome.scale.span, record.values
            )
            found = self._tests_for(population).clash(total)
            if found and found.problem:
                warn(found.problem)
