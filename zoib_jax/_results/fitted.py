"""All that a fit consists of."""

from collections.abc import Iterable
from typing import NamedTuple

from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._model.study import Study
from zoib_jax._results.coefficients import Diagnostics
from zoib_jax._results.estimates import Estimates, record_of
from zoib_jax._results.refinement import Refinement
from zoib_jax._results.shifts import fault_of


class Fitted(NamedTuple):
    """A fit's parts, as the exporters take them."""

    study: Study
    posterior: Posterior
    settings: Settings
    cautions: list[str]  # the warnings about the data and the estimation
    refinement: Refinement | None = None  # if `Fit.refined` made it


def all_cautions(
    fitted: Fitted, diagnostics: Diagnostics, failed_checks: list[str], results: Iterable[Estimates]
) -> list[str]:
    """All that a reader must know before the numbers."""
    later = [caution for result in results for caution in record_of(result).cautions]
    by_fault: dict[str, str] = {}
    for caution in (*fitted.cautions, *later, *failed_checks, *diagnostics.problems):
        by_fault.setdefault(fault_of(caution), caution)
    return list(by_fault.values())
