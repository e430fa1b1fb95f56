"""Get the first `effects()` of a process ready while its fit is still running."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from zoib_jax._base.compile import devices, in_background, on_cpu
from zoib_jax._base.errors import InputError, collect_warnings
from zoib_jax._beta.inverse import import_tfp
from zoib_jax._effects.decompositions import main_kind, table_of
from zoib_jax._effects.integration import Request
from zoib_jax._engine.base import Query, Replicates
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._families.beta import InflatedBetaFamily
from zoib_jax._gformula.average import MonteCarlo
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._model.population import select
from zoib_jax._model.study import Study

_MOST_ROWS = 20_000  # beyond this, laying out the designs twice costs more than is saved
_fits = itertools.count()


def preparing_effects(study: Study, settings: Settings) -> contextlib.AbstractContextManager[Any]:
    """Build the beta table and compile the kernel, on a core that the body would leave idle."""
    if (
        next(_fits) == 0
        and settings.inference == "nuts"
        and not all(variable.law.summable for variable in study.intermediates)
        and not study.factors  # their sampler leaves no core idle
        and len(study.frame) <= _MOST_ROWS
        and len(devices()) == 1
        and on_cpu()  # elsewhere the shape depends on the draws
    ):
        # Faults are left for `effects` itself to raise; not every analysis calls it.
        with contextlib.suppress(ImportError, InputError), collect_warnings():
            return in_background(_job(study, settings))
    return contextlib.nullcontext()


def _job(study: Study, settings: Settings) -> Callable[[], None]:
    """What can run on another thread: the effects of a posterior of two made-up draws.

    TFP's import and pandas briefly swap the warning filters, so they stay in this thread.
    """
    if any(isinstance(v.family, InflatedBetaFamily) for v in study.intermediates):
        import_tfp("numpy")
    # A precision of e² keeps betas within their table, so that the solver is not compiled too.
    made_up = {
        v.model: {
            k: np.tile(
                2.0 * (p.role == "spread") * p.design.intercepts, (len(study.data_sets), 2, 1)
            )
            for k, p in v.predictors.items()
        }
        for v in study.variables
    }
    engine = FitEngine(
        study, Posterior(made_up, [], []), settings._replace(chains=1, draws=2), False
    )
    schedule = Request(table_of(engine, main_kind(study))).schedule(engine)
    query = Query(schedule, select(study), only=np.arange(2))
    engine.arrays(query, 0, MonteCarlo.dtype)  # the layout keeps what pandas builds here
    return functools.partial(
        engine.run, MonteCarlo(), query, Replicates(1), (np.int32(1), np.float32(1))
    )
