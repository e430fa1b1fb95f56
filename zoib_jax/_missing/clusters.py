"""Let the imputed values of a cluster resemble its observed ones.

Otherwise clusters would differ less than they do, and resampling them would give short intervals.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from zoib_jax._base.wording import unused_name
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.study import Study

_NEGLIGIBLE = 0.02  # of a variable's values; imputing so few shortens an interval by as little


def with_cluster_effects(
    study: Study, incomplete: Study, wanted: Mapping[str, np.ndarray]
) -> Study:
    """The study with a random intercept for the clusters, in each mean that varies within them.

    `study` is a completion of the `incomplete` one, in the `wanted` rows.
    """
    spec = study.specification
    shares = (wanted[name].mean() for name in study.modelled if name in wanted)
    if not study.sampling.is_clustered or max(shares, default=0) <= _NEGLIGIBLE:
        return study
    # The user's codes may restart in each stratum, and replicate weights come with none.
    column = unused_name("cluster", set(study.frame))
    study = study.with_columns({column: study.sampling.clusters.astype(float)})
    term = f"(1 | {column})"
    distinct = incomplete.frame[study.modelled].groupby(study.sampling.clusters).nunique().max()
    families = [family for _, family in spec.families]
    formulas = {model: dict(by_parameter) for model, by_parameter in study.formulas.items()}
    for number, variable in enumerate(study.variables):
        if distinct[variable.column] > 1:
            # A study finds its grouping columns in the families, and its terms in `formulas`.
            formula = f"{quoted(variable.column)} ~ {term}"
            families[number] = dataclasses.replace(families[number], formula=formula)
            ours, name = formulas[variable.model], variable.location.name
            ours[name] = ours[name].plus(study.names, term)
    settings = (study.prior_scale, study.sampling.is_resampled)
    chosen = (lambda _: formulas, study.adaptation)
    return Study(spec.with_families(families), study.frame, study.provenance, *settings, *chosen)
