"""Changes to the call of `fit` that take a covariate out of all models, or put groups in."""

from collections.abc import Collection
from typing import Any

import numpy as np

from zoib_jax._base.calls import Change
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.remedies import with_formulas, with_term
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable


def has_formula(study: Study, variable: Variable) -> bool:
    """Whether the user wrote its location's terms, which then ignore `covariates` and `groups`."""
    right_side = study.names.split(variable.family.formula)[1]
    return right_side is not None or variable.location.parameter.formula is not None


def without_covariate(
    study: Study,
    name: str,
    users: Collection[Variable] = (),
    term: str = "",
    spanned: str | None = None,
    **arguments: Any,
) -> Change | None:
    """The `users` get `term` in its place, and lose the main term of a column that it spans."""
    spec, names = study.specification, study.names
    right_sides = {}
    for predictor in study.predictors:
        variable, design = study.variable_of(predictor.model), predictor.design
        is_location = predictor is variable.location
        gains = is_location and variable in users
        leaving = design.columns_using(name, *filter(None, [spanned]))
        keys = [predictor.keys[k] for k in np.flatnonzero(leaving)]
        has_slope = any(name in random.design.inputs for random in predictor.random)
        if has_slope or name in spec.moderators or any(x.key in keys for x in spec.priors):
            return None
        is_written = has_formula(study, variable) if is_location else predictor.parameter.formula
        if gains or (is_written and name in design.inputs):
            kept = [str(x) for x in predictor.common.terms if name not in names.used_in([x])]
            if gains and spanned:
                kept = [x for x in kept if x != names.alias(spanned)]
            terms = [*map(names.written, kept), *([term] if gains else [])]
            right_sides[predictor] = predictor.right_side(dict.fromkeys(terms))
    covariates = tuple(x for x in spec.covariates if x != name)
    return with_formulas(study, right_sides, covariates=covariates, **arguments)


def with_groups(study: Study, name: str) -> Change | None:
    """Random intercepts for one more column, by `groups` and in the formulas that ignore that."""
    written = [v.location for v in study.variables if has_formula(study, v)]
    change = with_formulas(study, {x: with_term(x, f"(1 | {quoted(name)})") for x in written})
    if written and (change is None or len(written) == len(study.variables)):
        return change
    groups = study.specification.groups
    return Change(groups=[*groups, name] if groups else name, **(change or Change()).arguments)
