"""Warn of a formula that gives the treatment or a mediator no term of its own."""

from zoib_jax._base.errors import warn
from zoib_jax._base.text import Quoted, Text, listed, sentence
from zoib_jax._families.law import formula_argument
from zoib_jax._formulas.main_terms import lacking_main_terms, with_main_terms
from zoib_jax._formulas.parsing import quoted
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.remedies import with_settings
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable


def check_main_terms(study: Study) -> None:
    for variable in study.variables:
        # Predictors with one formula are checked once. The location stands for the main formula.
        by_formula: dict[str | None, Predictor] = {}
        for predictor in (variable.location, *variable.regression.predictors.values()):
            by_formula.setdefault(predictor.parameter.formula, predictor)
        for predictor in by_formula.values():
            _check_predictor(study, variable, predictor)


def _check_predictor(study: Study, variable: Variable, predictor: Predictor) -> None:
    design, written = predictor.design, study.names.written
    treatment, on_paths = study.specification.treatment, study.on_paths
    lacking = [x for x in lacking_main_terms(design, study.model_frame) if x.column in on_paths]
    fixed = {*design.inputs, *([treatment] if design.arms else [])}
    sloped = {name for term in predictor.random for name in term.design.inputs}
    only_random = [name for name in on_paths if name in sloped - fixed]
    if not lacking and not only_random:
        return
    faults = [
        Text(Quoted(x.column), f" appears only inside products, such as {written(str(x.product))}")
        for x in lacking
    ]
    faults += [Text(Quoted(name), " appears only as a random slope") for name in only_random]
    terms = with_main_terms(list(predictor.common.terms), lacking, study.names)
    right_side = predictor.right_side([*map(quoted, only_random), *terms])
    place: str | None
    if predictor.parameter.formula is None:
        place, formula = "formula", f"{quoted(variable.column)} ~ {right_side}"
    else:
        place, formula = formula_argument(variable.family, predictor.name), f"~ {right_side}"
    finding = sentence(
        "In the {place} of {name}, {faults}. A main term that is left out is fixed at 0, which can "
        "remove the effect itself.",
        place=place or predictor.name,
        name=Quoted(variable.column),
        faults=listed(faults),
    )
    change = with_settings(study, variable, **{place: formula}) if place else None
    remedy = sentence("Unless you mean that, write {change}.", change=change or repr(formula))
    warn("no_main_term", finding, remedy)
