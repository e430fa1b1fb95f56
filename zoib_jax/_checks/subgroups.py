"""Find a subgroup that differs from the other rows in a way that the model has no term for."""

import math

import numpy as np

from zoib_jax._checks.modes import AtMode
from zoib_jax._inference.score_tests import score_test
from zoib_jax._model.population import Population

_LEVEL = 0.002


def unmodelled_subgroup(at: AtMode, population: Population, *, in_level: bool) -> list[str]:
    """A warning if the subgroup has its own slopes on the paths or, `in_level`, its own mean.

    That happens when it is defined by a column outside the model, which no extension can use.
    """
    study = at.study
    rows = study.data_sets[0]
    if not population.by_mask or population.selected[rows].all():
        return []
    member = population.selected[rows, None] - population.selected[rows].mean()
    on_paths = (study.specification.treatment, *study.modelled)
    for variable in study.variables:
        design = variable.location.design
        slopes = design.factual[rows][:, design.columns_using(*on_paths)]
        if design.arms:
            arms = design.factual[rows][:, design.intercepts]
            slopes = np.column_stack([slopes, (arms - arms.mean(axis=0))[:, 1:]])
        columns = member if in_level else member * slopes
        for block, mode in zip(at.blocks, at.modes, strict=True):
            if variable.location in block.predictors and columns.shape[1]:
                test = score_test(mode, [block.predictors.index(variable.location)], columns)
                if test.log_p < math.log(_LEVEL / len(study.variables)):
                    return [
                        f"This subgroup differs from the other rows in the model of "
                        f"{variable.column!r}, which has no term for that. So its result is "
                        "largely that of all rows. Add the column that defines it to the "
                        "covariates, with its products with the treatment and the mediators."
                    ]
    return []
