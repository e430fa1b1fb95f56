"""Warn of a formula that gives the treatment or a mediator no term of its own."""

from zoib_jax._base.errors import warn
from zoib_jax._base.text import listed
from zoib_jax._families.law import formula_argument
from zoib_jax._formulas.main_terms import lacking_main_terms, with_main_terms
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable


def check_main_terms(study: Study) -> None:
    for variable in study.variables:
        checked = set()
        # The location comes first, since a formula that others inherit is mended there.
        for predictor in (variable.location, *variable.regression.predictors.values()):
            if predictor.design not in checked:
                checked.add(predictor.design)
                _check_predictor(study, variable, predictor)


def _check_predictor(study: Study, variable: Variable, predictor: Predictor) -> None:
    design = predictor.design
    treatment = study.specification.treatment
    on_paths = (treatment, *study.modelled)
    lacking = [x for x in lacking_main_terms(design, study.model_frame) if x.column in on_paths]
    fixed = {*design.inputs, *([treatment] if design.arms else [])}
    sloped = {name for term in predictor.random for name in term.design.inputs}
    only_random = [name for name in on_paths if name in sloped - fixed]
    if not lacking and not only_random:
        return
    findings = [
        f"{x.column!r} appears only inside products, such as {study.names.written(str(x.product))}"
        for x in lacking
    ]
    findings += [f"{name!r} appears only as a random slope" for name in only_random]
    terms = with_main_terms(list(predictor.common.terms), lacking, study.names)
    right_side = " + ".join([*map(quoted, only_random), *terms, *predictor.random_texts])
    argument = formula_argument(variable.family, predictor.name) or predictor.name
    if predictor.parameter.formula is None:
        place, remedy = "formula", repr(f"{quoted(variable.column)} ~ {right_side}")
    else:
        place, remedy = argument, f"{argument}={'~ ' + right_side!r}"
    warn(
        f"In the {place} of {variable.column!r}, {listed(findings)}. A main term that is left out "
        f"is fixed at 0, which can remove the effect itself. Unless you mean that, write {remedy}."
    )
