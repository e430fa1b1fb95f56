"""The study in which noisy covariates are modelled too, and the way back from its posterior."""

import dataclasses
from typing import Any

import numpy as np

from zoib_jax._families.gaussian import Gaussian
from zoib_jax._formulas.parsing import quoted
from zoib_jax._inference.posterior import Posterior
from zoib_jax._model.formulas import Formulas, resolved
from zoib_jax._model.rows import Rows
from zoib_jax._model.study import Study


def joint_study(study: Study) -> Study:
    """With the noisy covariates as its first variables, and the recorded scores in its designs.

    Each is regressed on the treatment and the other covariates. That regression is no causal one,
    and no effect is computed from it.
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
            for factor in sorted(study.grouping.keys() - set(spec.groups)):  # those of formulas
                intercept = f"(1 | {':'.join(map(quoted, study.grouping[factor]))})"
                by_model[model]["mu"] = by_model[model]["mu"].plus(rows.names, intercept)
        return by_model | dict(study.formulas)

    settings = (study.prior_scale, study.sampling.is_resampled)
    return Study(joint, study.frame, study.provenance, *settings, formulas, study.adaptation, study)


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
