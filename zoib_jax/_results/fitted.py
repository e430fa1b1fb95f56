"""All that a fit consists of."""

from collections.abc import Iterable
from typing import NamedTuple

from zoib_jax._base.errors import Caution, news
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._model.study import Study
from zoib_jax._results.coefficients import Diagnostics
from zoib_jax._results.estimates import Estimates, record_of
from zoib_jax._results.refinement import Refinement


class Fitted(NamedTuple):
    """A fit's parts, as the exporters take them."""

    study: Study
    posterior: Posterior
    settings: Settings
    cautions: list[Caution]  # the warnings about the data and the estimation
    refinement: Refinement | None = None  # if `Fit.refined` made it


def all_cautions(
    fitted: Fitted,
    diagnostics: Diagnostics,
    failed_checks: list[Caution],
    results: Iterable[Estimates],
) -> list[Caution]:
    """All that a reader must know before the numbers."""
    later = [caution for result in results for caution in record_of(result).cautions]
    return news([*fitted.cautions, *later, *failed_checks, *diagnostics.problems], set())
