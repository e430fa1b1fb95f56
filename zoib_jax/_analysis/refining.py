"""Fit a model again, with the extensions that its data support."""

from zoib_jax._analysis.estimation import estimate
from zoib_jax._analysis.incomplete import imputed, warn_of_gaps
from zoib_jax._analysis.preparation import screen
from zoib_jax._base.errors import collect_warnings, warn
from zoib_jax._checks.checker import Checker
from zoib_jax._checks.dispersion import overdispersion
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._inference.posterior import Settings
from zoib_jax._model.extensions import extended, in_words
from zoib_jax._model.gaps import before_imputation
from zoib_jax._results.coefficients import Diagnostics
from zoib_jax._results.description import as_stated
from zoib_jax._results.estimates import Estimates
from zoib_jax._results.fitted import Fitted
from zoib_jax._results.refinement import COLUMNS, Refinement


def refined(fitted: Fitted, checker: Checker, progress: bool | None) -> Fitted:
    stated, posterior, settings, cautions, earlier = fitted
    richer = checker.richer
    if earlier is None:
        table = Estimates(checker.main_effects).summary()[COLUMNS]
        earlier = Refinement([], {str(name): row.tolist() for name, row in table.iterrows()})
    changes = [in_words(stated, x) for x in richer.extensions]
    refinement = earlier._replace(changes=earlier.changes + changes)
    if not changes:
        return fitted._replace(refinement=refinement)

    used = [name for name in richer.study.covariates if name not in stated.frame]
    columns = {name: richer.study.frame[name].to_numpy() for name in used}
    study = extended(stated.with_columns(columns), richer.extensions)
    # What was said of the stated model may no longer hold. What was said of the data does.
    with collect_warnings() as outdated:
        screen(before_imputation(stated))
        warn_of_gaps(stated, posterior)
    outdated += overdispersion(FitEngine(stated, posterior, settings, False))
    if settings.inference not in ("nuts", "bootstrap"):
        settings = Settings("nuts", 4, 1000, 200, settings.prior_scale, None, settings.seed)
    settings = as_stated(study, settings)
    with collect_warnings() as later:
        study = before_imputation(study)  # the values must follow the richer model too
        screen(study)
        study, settings = imputed(study, settings, progress)
        posterior = estimate(study, settings, progress)
        warn_of_gaps(study, posterior)
    later += overdispersion(FitEngine(study, posterior, settings, False))
    for caution in later + Diagnostics(study, posterior, settings.inference).problems:
        if caution not in cautions:
            warn(caution)
    kept = [caution for caution in cautions if caution not in outdated]
    return Fitted(study, posterior, settings, list(dict.fromkeys(kept + later)), refinement)
