"""The study in which noisy covariates are modelled too, and the way back from its posterior."""

import dataclasses
from typing import Any

import numpy as np
from formulaic import SimpleFormula

from zoib_jax._adaptive.shrinking import Shrinker
from zoib_jax._extensions.modes import Modes
from zoib_jax._families.gaussian import Gaussian
from zoib_jax._formulas.parsing import quoted
from zoib_jax._inference.posterior import Posterior
from zoib_jax._model.formulas import Formula, Formulas, resolved
from zoib_jax._model.rows import Rows
from zoib_jax._model.study import Study

_SPANNED = 1e-6  # SDs


def joint_study(study: Study) -> Study:
    """With the noisy covariates as its first variables, and the recorded scores in its designs.

    Each is regressed on the treatment and the other covariates. That regression is no causal one,
    and no effect is computed from it. It has every term in those that a later one has: such a term
    would else take up the part of the true score that its own regression lacks.
    """
    study = study.as_recorded
    spec = study.specification
    noisy = [name for name in study.covariates if name in spec.noisy]
    if not noisy:
        return study
    joint = dataclasses.replace(
        spec,
        post_treatment=(*(spec.scales.get(x, Gaussian(x)) for x in noisy), *spec.post_treatment),
        covariates=tuple(name for name in study.covariates if name not in noisy),
        covariate_scales=(),
    )

    def formulas(rows: Rows) -> Formulas:
        by_model = resolved(rows)
        for model in rows.models[: len(noisy)]:
            by_model[model]["mu"] = _with_later_terms(by_model[model]["mu"], study)
            for factor in sorted(study.grouping.keys() - set(spec.groups)):  # those of formulas
                intercept = f"(1 | {':'.join(map(quoted, study.grouping[factor]))})"
                by_model[model]["mu"] = by_model[model]["mu"].plus(rows.names, intercept)
        return by_model | dict(study.formulas)

    settings = (study.prior_scale, study.sampling.is_resampled)
    chosen = (formulas, study.adaptation)
    whole = Study(joint, study.frame, study.provenance, *settings, *chosen, like=study)
    return _with_shrunk_terms(whole, len(noisy)) if study.adaptation.predictors else whole


def _with_later_terms(formula: Formula, study: Study) -> Formula:
    """With the study's terms in exact columns. Of those that say the same, the widest stays."""
    modelled = {*study.modelled, *study.noisy}
    values = {
        term: design.values_of(term)
        for design in study.designs
        for term in design.terms[1:]
        if modelled.isdisjoint(study.names.used_in([term]))
    }
    if values.keys() <= set(formula.fixed):
        return formula
    kept, spanned = [], np.ones((len(study.frame), 1))
    for term in sorted(values, key=lambda term: -values[term].shape[1]):
        new = values[term] - spanned @ np.linalg.lstsq(spanned, values[term])[0]
        if new.std(axis=0).max() > _SPANNED:
            kept.append(term)
            spanned = np.hstack([spanned, values[term]])
    others = [term for term in formula.fixed if term not in values]
    return formula._replace(fixed=list(SimpleFormula([*others, *kept])))


def _with_shrunk_terms(joint: Study, count: int) -> Study:
    """The adaptive model's, for the first so many variables. Means come before spreads."""
    shrinker = Shrinker(joint.first, {}, straight=joint.noisy)
    of_study = joint.adaptation.shrinkages
    for parameter in ("mu", "sigma"):
        at = Modes(joint.first).of(joint.first.with_shrinkages(shrinker.shrinkages))
        shrinker.shrink(at, [(model, parameter) for model in joint.models[:count]])
    return joint.with_shrinkages({**shrinker.shrinkages, **of_study})


def restricted(posterior: Posterior, joint: Study, study: Study) -> Posterior:
    """The joint study's posterior, without the regressions of the covariates."""
    extra = set(joint.models) - set(study.models)
    if not extra:
        return posterior
    groups = {}
    for factor in study.factors:
        effects = next(f.effects for f in joint.factors if f.column == factor.column)
        kept = list(map(effects.index, factor.effects))
        draws = posterior.groups[factor.column]
        # The rows of a root give the covariance of some effects, and QR makes that root square.
        root = np.linalg.qr(draws["root"][:, :, kept].swapaxes(-1, -2), "r").swapaxes(-1, -2)
        groups[factor.column] = {"effects": draws["effects"][:, :, kept], "root": root}

    def of_study(by_model: Any) -> Any:
        return by_model and {model: x for model, x in by_model.items() if model not in extra}

    coefficients, original = of_study(posterior.coefficients), of_study(posterior.original)
    return dataclasses.replace(
        posterior, coefficients=coefficients, original=original, groups=groups
    )
