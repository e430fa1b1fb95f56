"""Get the first `effects()` of a process ready while its fit is still running."""

import contextlib
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from zoib_jax._base.compile import in_background
from zoib_jax._base.errors import collect_warnings
from zoib_jax._base.placement import devices, on_cpu
from zoib_jax._beta.inverse import import_tfp
from zoib_jax._checks.richer import Richer
from zoib_jax._counterfactual.population import select
from zoib_jax._effects.decompositions import kind_of, table_of
from zoib_jax._effects.integration import Request
from zoib_jax._engine.base import Job, Replicates
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._engine.layout import Layout
from zoib_jax._families.bounded.beta import InflatedBetaFamily
from zoib_jax._gformula.average import MonteCarlo
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._model.study import Study

_MOST_ROWS = 20_000  # beyond this, laying out the designs twice costs more than is saved
_fits = itertools.count()


@contextlib.contextmanager
def preparing_effects(study: Study, settings: Settings) -> Iterator[Richer | None]:
    """Build the beta table and compile the kernels, on a core that the body would leave idle.

    Which kernels the checks need depends on the richer model, so that is found first, and yielded.
    """
    richer = None
    job = None
    if (
        next(_fits) == 0
        and not study.sampling.is_resampled
        and not all(variable.law.summable for variable in study.intermediates)
        and not study.factors  # the sampler of random effects leaves no core idle
        and len(study.frame) <= _MOST_ROWS
        and len(study.data_sets) == 1
        and len(devices()) == 1
        and on_cpu()  # on a GPU, the compiled shapes depend on the number of draws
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

    TFP's import and pandas briefly swap the warning filters, so they stay in this thread.
    """
    if any(isinstance(v.family, InflatedBetaFamily) for v in engines[0].study.intermediates):
        import_tfp("numpy")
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
