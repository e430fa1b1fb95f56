"""Each group's own effects."""

from zoib_jax._base import arguments, calls, limits
from zoib_jax._base.calls import keyword
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import Name, Text, sentence
from zoib_jax._counterfactual.population import Population
from zoib_jax._effects import scales
from zoib_jax._effects.decompositions import kind_of, table_of
from zoib_jax._effects.integration import Method, Request, averaged, effect_index
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._records.context import Question
from zoib_jax._results.effects import GroupEffects

_COPIES = 8  # of the draws, that a result and its summary hold


def group_effects(
    engine: FitEngine,
    population: Population,
    method: Method,
    column: str | None,
    estimand: str | None,
) -> GroupEffects:
    study, where = engine.study, keyword("where")
    columns = [factor.column for factor in study.factors]
    if not columns:
        template = "{name} needs random effects. Fit with {groups}, or use {where} for a subgroup."
        name = calls.method("group_effects")
        raise InputError(sentence(template, name=name, groups=keyword("groups"), where=where))
    column = columns[0] if column is None else column
    arguments.one_of("column", column, columns)
    factor = study.factors[columns.index(column)]
    kind = kind_of(study, estimand)
    if any(part.frame[column].nunique() < len(factor.levels) for part in study.data_sets):
        absent = f"Some groups of {column!r} are absent from an imputed data set."
        raise InputError(absent, " Use ", where, " for the others.")
    request = Request(table_of(engine, kind), measure=scales.of_means("difference", study.outcome))
    index = effect_index({"group": factor.levels}, request.estimand.names)
    remedy = Text("Fit fewer draws, or use ", where, " for the groups of interest.")
    most = limits.STORED_VALUES // _COPIES
    limits.enforce("draws × groups × effects", engine.count * len(index), most, remedy)
    question = Question("groups", options=(column, kind))
    title = ("Effects in each group of ", Name(column))
    context = engine.context.about(question, title, request.measure.units, population)
    apart = population._replace(apart=columns.index(column))
    record = averaged(engine, apart, method, request, context._replace(groups=""), index)
    return GroupEffects(record._replace(details={"columns_of_levels": {"group": column}}))
