"""Get the first `effects()` of a process ready while its fit is still running."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from zoib_jax._base.compile import devices, in_background, on_cpu
from zoib_jax._base.errors import InputError, collect_warnings
from zoib_jax._beta.inverse import import_tfp
from zoib_jax._data.population import select
from zoib_jax._data.study import Study
from zoib_jax._effects.decompositions import main_kind, table_of
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._effects.integration import Request
from zoib_jax._families.beta import InflatedBetaFamily
from zoib_jax._gformula.average import MonteCarlo
from zoib_jax._inference.posterior import Posterior, Settings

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
    """TFP's import and pandas briefly swap the warning filters, so they stay in this thread."""
    if any(isinstance(r.family, InflatedBetaFamily) for r in study.intermediates):
        import_tfp("numpy")
    zeros = {
        response.role: {
            name: np.zeros((len(study.parts), 2, len(design.columns)))
            for name, design in response.designs.items()
        }
        for response in study.responses
    }
    evaluator = Evaluator(
        study, Posterior(zeros, [], []), settings._replace(chains=1, draws=2), False
    )
    schedule = Request(table_of(evaluator, main_kind(study))).schedule(evaluator)
    return evaluator.rehearsal(MonteCarlo(), schedule, select(study), (np.int32(1), np.float32(1)))
