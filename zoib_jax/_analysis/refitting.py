"""The same effects in several fits, which differ in one thing that is assumed."""

from collections.abc import Callable, Sequence

from zoib_jax._analysis.estimation import estimate
from zoib_jax._base import limits
from zoib_jax._base.errors import Caution, collect_warnings, issue
from zoib_jax._counterfactual.population import select
from zoib_jax._effects.decompositions import decomposition, table_of
from zoib_jax._effects.integration import USUAL, averaged, effect_index
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._inference.posterior import Settings
from zoib_jax._model.study import Study
from zoib_jax._records.context import Question
from zoib_jax._records.record import Record, side_by_side
from zoib_jax._results.coefficients import Diagnostics

_MOST_FITS = 20
_LEADS = {
    "prior_width": "With priors {:g} times as wide: ",
    "prevalence": "With a prevalence of {:g}: ",
    "reliability": "With a reliability of {:g}: ",
}


def limit_refits(what: str, values: Sequence[float]) -> None:
    limits.enforce(what, len(values), _MOST_FITS, "Each is a new fit; ask for fewer.")


def refit(study: Study, settings: Settings, show: bool | None, widening: float = 1) -> FitEngine:
    """Its terms and its imputed values stay as they are."""
    with collect_warnings():  # they would repeat those of the fit
        posterior = estimate(study, settings, show, widening)
    study = study.as_recorded.with_true_scores(posterior.true_scores)
    return FitEngine(study, posterior, settings, show)


def over_refits(
    engine: FitEngine,
    level: str,
    grid: Sequence[float],
    at: Callable[[float], FitEngine],
    question: Question,
    title: str,
) -> Record:
    """The effects of the fit `at` each value, under an index `level`. `title` ends theirs."""
    with collect_warnings():
        decomposition(engine, select(engine.study), question)  # which refuses a slip before any fit
    records = []
    for value in grid:
        other = at(value)
        if other is not engine:
            for problem in Diagnostics(other.study, other.posterior, other.settings).problems:
                if not engine.settings.is_ours:  # the user has no call of `fit` to change
                    problem = Caution(problem.code, problem.finding)
                issue([problem.after(_LEADS[level].format(value))])
        with collect_warnings():  # the table shows what these warnings would say
            population = select(other.study)
            records.append(
                averaged(other, population, USUAL, *decomposition(other, population, question))
            )
    names = table_of(engine, question.name).names
    record = side_by_side(records, effect_index({level: grid}, names))
    context = record.context._replace(
        question=Question(
            level.removesuffix("_width"), scale=question.scale, options=(question.name,)
        ),
        title_phrase=(*record.context.title_phrase, title),
        source=engine.context.source,
    )
    return record._replace(context=context, at_K=None)
