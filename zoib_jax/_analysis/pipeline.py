"""From a screened study to a fit: adapt, impute, estimate, and warn of what the draws show."""

import contextlib
import functools
from collections.abc import Callable, Collection

from zoib_jax._adaptive.choice import Choice, choose
from zoib_jax._analysis.estimation import estimate
from zoib_jax._analysis.head_start import preparing_effects, preparing_samplers
from zoib_jax._base.blas import blas_threads_for
from zoib_jax._base.errors import Caution, collect_warnings, issue, warn
from zoib_jax._base.progress import Progress
from zoib_jax._checks.dispersion import overdispersion
from zoib_jax._checks.richer import Richer
from zoib_jax._checks.totals import held_to_the_total
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._measurement.cautions import warn_of_feigned_curves
from zoib_jax._missing.incomplete import imputed, warn_of_gaps
from zoib_jax._model.adaptation import Adaptation, Place
from zoib_jax._model.study import Study
from zoib_jax._results.fitted import Fitted


def fit_study(
    study: Study, settings: Settings, progress: bool | None, adaptive: Collection[Place] = ()
) -> tuple[Fitted, Richer | None]:
    """The fit, with warnings that are still to be issued, and its richer model if that is known.

    The terms of the `adaptive` predictors are chosen from the data.
    """
    with (
        collect_warnings() as cautions,
        blas_threads_for(study.size),
        contextlib.ExitStack() as head_starts,
    ):
        study, settings = adapted_and_imputed(study, settings, progress, adaptive, head_starts)
        warn_of_feigned_curves(study.first)
        with preparing_effects(study, settings) as richer:
            posterior = estimate(study, settings, progress)
            study = study.with_true_scores(posterior.true_scores)
            issue(cautions_of_draws(study, posterior, settings))
    return Fitted(study, posterior, settings, cautions), richer


def adapted_and_imputed(
    study: Study,
    settings: Settings,
    progress: bool | None,
    adaptive: Collection[Place],
    head_starts: contextlib.ExitStack,
) -> tuple[Study, Settings]:
    """The study as it is estimated. Both steps take any noisy scores as they were recorded."""
    chooser = functools.partial(_chosen, adaptive, settings, progress, head_starts)
    return imputed(study, settings, progress, chooser if adaptive else None)


def _chosen(
    places: Collection[Place],
    settings: Settings,
    progress: bool | None,
    head_starts: contextlib.ExitStack,
    study: Study,
) -> Choice:
    def held(choice: Choice) -> Choice:
        with collect_warnings():  # they come again when the final choice is applied
            chosen = choice.applied_to(study)
        head_starts.enter_context(preparing_samplers(chosen))
        return held_to_the_total(choice, study, chosen, settings)

    with Progress("Choosing the terms", 1, progress):
        return choice_or_main_terms(study, places, held)


def choice_or_main_terms(
    study: Study, places: Collection[Place], amended: Callable[[Choice], Choice] = lambda x: x
) -> Choice:
    try:
        return amended(choose(study, places))
    except (ValueError, ArithmeticError, RuntimeError) as error:
        finding = (
            f"The adaptive model could not be chosen ({type(error).__name__}: {error}), so the "
            "fit has main terms only. Most often, the likelihood then has no clear maximum."
        )
        warn("not_adapted", finding, "Try fewer covariates, or merge rare levels.")
        return Choice(study.formulas, [], [], {}, Adaptation())


def cautions_of_draws(study: Study, posterior: Posterior, settings: Settings) -> list[Caution]:
    with collect_warnings() as cautions:
        warn_of_gaps(study, posterior)
    return cautions + overdispersion(FitEngine(study, posterior, settings, False).first)
