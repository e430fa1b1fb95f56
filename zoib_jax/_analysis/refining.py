"""Fit a model again, with the extensions that its data support."""

from zoib_jax._analysis.pipeline import cautions_of_draws, fit_study
from zoib_jax._analysis.preparation import screen
from zoib_jax._base.errors import collect_warnings, issue
from zoib_jax._checks.checker import Checker
from zoib_jax._extensions.extension import in_words
from zoib_jax._missing.gaps import before_imputation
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

    # Warnings about the stated model are replaced. Those about the data are kept.
    with collect_warnings() as outdated:
        screen(before_imputation(stated))
    outdated += cautions_of_draws(stated, posterior, settings)
    # Imputed values must follow the richer model too, so they are drawn again.
    study = before_imputation(checker.richer_study)
    with collect_warnings() as later:
        screen(study)
    refit, _ = fit_study(study, as_stated(stated, settings.for_refitting()), progress)
    later += refit.cautions
    problems = Diagnostics(refit.study, refit.posterior, refit.settings).problems
    issue(caution for caution in later + problems if caution not in cautions)
    kept = [caution for caution in cautions if caution not in outdated]
    return refit._replace(cautions=list(dict.fromkeys(kept + later)), refinement=refinement)
