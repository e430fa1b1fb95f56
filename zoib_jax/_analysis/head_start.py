"""Compile the programs of a later step, on a core that the present one leaves idle."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from zoib_jax._base.errors import collect_warnings
from zoib_jax._base.placement import devices, on_cpu
from zoib_jax._base.threads import in_background
from zoib_jax._checks.richer import Richer
from zoib_jax._counterfactual.population import select
from zoib_jax._effects.decompositions import kind_of, table_of
from zoib_jax._effects.integration import Request
from zoib_jax._engine.base import Job, Replicates
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._engine.layout import Layout
from zoib_jax._gformula.average import MonteCarlo
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._inference.sampler import compile_samplers
from zoib_jax._model.plan import Plan
from zoib_jax._model.study import Study

_MOST_ROWS = 20_000  # beyond this, laying out the designs twice costs more than is saved
_fits = itertools.count()


def _has_an_idle_core(study: Study) -> bool:
    return (
        not study.sampling.is_resampled
        and not study.factors  # the sampler of random effects leaves none
        and not study.noisy  # its programs and its checks need the true scores
        and len(study.frame) <= _MOST_ROWS
        and len(study.data_sets) == 1
        and len(devices()) == 1
        and on_cpu()  # on a GPU, the compiled shapes depend on the number of draws
    )


def preparing_samplers(study: Study) -> contextlib.AbstractContextManager[Any]:
    """Compile the samplers of a model that the body is still to approve."""
    if not _has_an_idle_core(study):
        return contextlib.nullcontext()
    with collect_warnings():  # the fit will give them
        blocks = [block.data for block in Plan(study.variables).blocks]
    return in_background(compile_samplers, blocks)


@contextlib.contextmanager
def preparing_effects(study: Study, settings: Settings) -> Iterator[Richer | None]:
    """Compile the kernels of a process's first `effects()`, while the body samples.

    Which kernels the checks need depends on the richer model, so that is found first, and yielded.
    """
    richer = None
    job = None
    if (
        next(_fits) == 0
        and not all(variable.law.summable for variable in study.intermediates)
        and _has_an_idle_core(study)
    ):
        # Faults are left for `effects` itself to raise; not every analysis calls it.
        faults = (ImportError, ValueError, ArithmeticError, RuntimeError)
        with contextlib.suppress(*faults), collect_warnings():
            layout = Layout(study)
            richer = Richer(study, settings, layout)
            made_up = _made_up(study, settings, layout)
            job = _job([made_up, richer.extended] if richer.extensions else [made_up])
    with in_background(job) if job else contextlib.nullcontext():
        yield richer


def _job(engines: list[FitEngine]) -> Callable[[], None]:
    """What can run on another thread: each engine's effects in two draws.

    Pandas and the import of TFP briefly swap the warning filters, so they stay in this thread.
    """
    for variable in engines[0].study.intermediates:
        variable.law.table()
    jobs = {}
    for engine in engines:
        schedule = Request(table_of(engine, kind_of(engine.study))).schedule(engine)
        jobs[engine] = Job(schedule, select(engine.study), only=np.arange(2))
        engine.arrays(jobs[engine], 0, MonteCarlo.dtype)  # the layout keeps what pandas builds

    def run() -> None:
        for engine, job in jobs.items():
            engine.run(MonteCarlo(), job, Replicates(1), (np.int32(1), np.float32(1)))

    return run


def _made_up(study: Study, settings: Settings, layout: Layout) -> FitEngine:
    # A precision of e² keeps betas within their table, so that the solver is not compiled too.
    made_up = {
        v.model: {
            k: np.tile(2.0 * (p.role == "spread") * p.design.intercepts, (1, 2, 1))
            for k, p in v.regression.predictors.items()
        }
        for v in study.variables
    }
    for variable in study.variables:
        for term in variable.regression.shrunk:
            made_up[variable.model][term.name] = np.zeros((1, 2, term.design.width))
    posterior = Posterior(made_up, [], [])
    return FitEngine(study, posterior, settings._replace(chains=1, draws=2), False, layout)
