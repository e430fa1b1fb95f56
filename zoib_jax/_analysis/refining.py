"""Fit the adaptive model around the terms that a fit has."""

from zoib_jax._adaptive.choice import open_places
from zoib_jax._analysis.pipeline import cautions_of_draws, fit_study
from zoib_jax._base.errors import issue
from zoib_jax._checks.checker import Checker
from zoib_jax._missing.gaps import before_imputation
from zoib_jax._results.coefficients import Diagnostics
from zoib_jax._results.description import as_stated
from zoib_jax._results.estimates import Estimates
from zoib_jax._results.fitted import Fitted
from zoib_jax._results.refinement import COLUMNS, Refinement


def refined(fitted: Fitted, checker: Checker, progress: bool | None) -> Fitted:
    stated, posterior, settings, cautions, refinement = fitted
    if refinement is None:
        table = Estimates(checker.main_effects).summary()[COLUMNS]
        refinement = Refinement([], {str(name): row.tolist() for name, row in table.iterrows()})
    places = open_places(stated, cautions, every=True)
    if set(places) <= set(stated.adaptation.predictors):
        return fitted._replace(refinement=refinement)

    # Imputed values must follow the adaptive model too, so they are drawn again.
    study = before_imputation(stated)
    if study.adaptation.predictors:
        study = study.of_table(study.frame, study.provenance, study.specification)
    refit, _ = fit_study(study, as_stated(stated, settings.for_refitting()), progress, places)
    problems = Diagnostics(refit.study, refit.posterior, refit.settings).problems
    issue(caution for caution in refit.cautions + problems if caution not in cautions)
    # Warnings about the earlier draws are replaced. Those about the data are kept.
    outdated = cautions_of_draws(stated, posterior, settings)
    kept = [x for x in cautions if x not in outdated and x.code != "no_main_term"]
    refinement = refinement._replace(changes=[*refinement.changes, *refit.study.adaptation.changes])
    return refit._replace(
        cautions=list(dict.fromkeys(kept + refit.cautions)), refinement=refinement
    )
