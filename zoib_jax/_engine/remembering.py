"""Engines that keep their latest runs, since checks and reports ask for the same ones again.

A run is a pure function of its engine and its arguments, so to reuse one changes no result. Only
the kernels' arrays are kept: results and their warnings are made from those afresh.
"""

import contextlib
import hashlib
from collections.abc import Hashable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from zoib_jax._base.placement import devices
from zoib_jax._engine.base import Job, Replicates
from zoib_jax._engine.fitted import FitEngine, Probes

_MOST_RUNS, _MOST_BYTES = 16, 2**26

_is_reusing = ContextVar("is_reusing", default=False)


@contextlib.contextmanager
def reusing_runs() -> Iterator[None]:
    """Let the body take kept runs. Elsewhere a call does its own work, so that it can be timed."""
    token = _is_reusing.set(True)
    try:
        yield
    finally:
        _is_reusing.reset(token)


class RememberingEngine(FitEngine):
    """Keeps its latest runs over all rows and draws, with the default seed."""

    _runs: Mapping[Hashable, Any] = {}  # replaced and never changed, since threads may share it

    def run(
        self,
        kernel: Any,
        job: Job,
        replicates: Replicates | None = None,
        arguments: tuple[Any, ...] = (),
    ) -> Any:
        # Quantiles have arrays among their arguments, and nothing asks for them twice.
        if not (self._is_usual(job, replicates) and all(map(np.isscalar, arguments))):
            return super().run(kernel, job, replicates, arguments)
        key = (kernel, _key_of(job), replicates, arguments, *devices())
        results = self._runs.get(key) if _is_reusing.get() else None
        if results is None:
            results = super().run(kernel, job, replicates, arguments)
            if _size(results) > _MOST_BYTES:
                return results
        self._keep(key, results)
        return jax.tree.map(np.copy, results)

    def _is_usual(self, job: Job, replicates: Replicates | None) -> bool:
        population = job.population
        is_everyone = population.frame is self.study.model_frame and population.selected.all()
        has_own_seed = replicates is not None and replicates.seed is not None
        return bool(is_everyone) and job.only is None and not (job.held or has_own_seed)

    def _keep(self, key: Hashable, results: Any) -> None:
        runs = {other: kept for other, kept in self._runs.items() if other != key}
        runs[key] = results
        while len(runs) > _MOST_RUNS or _size(list(runs.values())) > _MOST_BYTES:
            del runs[next(iter(runs))]
        self._runs = runs


class RememberingProbes(RememberingEngine, Probes):
    """One run of the probes gives the total effect and both arms' means."""


def _key_of(job: Job) -> Hashable:
    rows = job.population
    hashable = {
        "population": (rows.control, rows.treated, rows.sampled, rows.new_groups, rows.apart),
        "held": None,
        "lambdas": None if job.lambdas is None else hashlib.sha256(job.lambdas.tobytes()).digest(),
    }
    return tuple((job._asdict() | hashable).values())


def _size(results: Any) -> int:
    return sum(array.nbytes for array in jax.tree.leaves(results))
