"""Find a subgroup that differs from the other rows in a way that the model has no term for."""

import math

import numpy as np

from zoib_jax._base.errors import Caution
from zoib_jax._base.text import Quoted, Text
from zoib_jax._counterfactual.population import Population, decides
from zoib_jax._effects.along import unmodelled_moderator
from zoib_jax._extensions.modes import AtMode
from zoib_jax._inference.asymptotic.score_tests import score_test
from zoib_jax._model.study import Study

_SIGNIFICANCE = 0.002


def unmodelled_subgroup(at: AtMode, population: Population, *, in_level: bool) -> list[Caution]:
    """A warning if the subgroup has its own slopes on the paths or, `in_level`, its own mean.

    That happens when it is defined by a column outside the model, which no extension can use.
    """
    study = at.study
    if not population.by_mask or population.selected.all():
        return []
    member = population.selected[:, None] - population.selected.mean()
    on_paths = study.on_paths
    for variable in study.variables:
        design = variable.location.design
        slopes = design.factual[:, design.columns_using(*on_paths)]
        if design.arms:
            arms = design.factual[:, design.intercepts]
            slopes = np.column_stack([slopes, (arms - arms.mean(axis=0))[:, 1:]])
        columns = member if in_level else member * slopes
        for block, mode in zip(at.blocks, at.modes, strict=True):
            if variable.location in block.predictors and columns.shape[1]:
                test = score_test(mode, [block.predictors.index(variable.location)], columns)
                if test.log_p < math.log(_SIGNIFICANCE / len(study.variables)):
                    finding = Text(
                        "This subgroup differs from the other rows in the model of ",
                        Quoted(variable.column),
                        ", which has no term for that. So its result is largely that of all rows.",
                    )
                    remedy = (
                        "Add the column that defines it to the covariates, with its products with "
                        "the treatment and the mediators."
                    )
                    return [Caution("unmodelled_subgroup", finding, remedy)]
    return []


def shrunk_differences(study: Study, population: Population) -> tuple[Caution, ...]:
    """The warnings for a difference between these rows' effects and others', in an adaptive fit."""
    columns = [*population.chosen_by, *population.set_columns]
    if population.by_mask:
        columns += [name for name in study.covariates if decides(study, name, population.selected)]
    covariates = (name for name in columns if name in study.covariates)
    return tuple(x for name in covariates for x in unmodelled_moderator(study, name))
