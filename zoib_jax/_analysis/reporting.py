"""Gather what the report and the diagram show."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from zoib_jax._analysis.answering import engine_of
from zoib_jax._base.errors import InputError, collect_warnings, issue
from zoib_jax._base.text import Labels
from zoib_jax._base.threads import in_background
from zoib_jax._base.wording import suggestion
from zoib_jax._checks.checker import Checker
from zoib_jax._checks.design_effects import design_effects
from zoib_jax._data.labels import checked_labels, display_names
from zoib_jax._effects.decompositions import kind_of
from zoib_jax._effects.per_unit import effects_per_unit
from zoib_jax._effects.slope_covariance import has_slopes_on_both_paths
from zoib_jax._engine.remembering import reusing_runs
from zoib_jax._engine.response import responses
from zoib_jax._model.study import Study
from zoib_jax._records.context import Question
from zoib_jax._report.findings import Findings
from zoib_jax._results.estimates import Estimates, record_of, with_record
from zoib_jax._results.fitted import Fitted
from zoib_jax._results.missing_sensitivity import MissingSensitivity
from zoib_jax._results.sensitivity import Sensitivity
from zoib_jax._screening.conditions import UnsupportedValuesError

if TYPE_CHECKING:
    from zoib_jax._report.page import Contents


def all_labels(study: Study, given: Labels | None) -> dict[Any, str]:
    """A whole codebook may be given, but labels that fit no column at all are a slip."""
    labels = checked_labels(given)
    columns = [key[0] if isinstance(key, tuple) else key for key in labels]
    if labels and not set(columns) & {*study.frame, *study.mediator_blocks}:
        raise InputError(
            f"The fit has no column {columns[0]!r} to label. {suggestion(columns[0], study.frame)}"
        )
    return {**study.provenance.labels, **labels}


def names_of(study: Study, given: Labels | None) -> dict[Any, str]:
    """What to call every column and block, and any labelled levels."""
    return display_names([*study.frame, *study.mediator_blocks], all_labels(study, given))


def _is_for_everyone(result: Estimates, study: Study) -> bool:
    context, spec = record_of(result).context, study.specification
    same_levels = (context.control, context.treated) == (spec.control, spec.treated)
    return same_levels and not context.population and not context.new_groups


def _scale_options(on: str, scale: str) -> dict[str, str]:
    """Those that are not at their defaults, so that the report's code is short."""
    options = {"on": on, "scale": scale}
    return {name: value for name, value in options.items() if value not in ("mean", "difference")}


def _main_result(
    fit: Any, study: Study, given: Sequence[Estimates], kind: str, on: str, scale: str
) -> Estimates:
    """From among the `given` ones, or else computed now."""
    for result in given:
        is_asked = record_of(result).context.question == Question(kind, on, scale, ("control",))
        if is_asked and _is_for_everyone(result, study):
            return result
    return getattr(fit, kind)(**_scale_options(on, scale))


@reusing_runs()
def findings(
    fit: Any, fitted: Fitted, names: Labels, given: Sequence[Estimates], on: str, scale: str
) -> Findings:
    """The main results of `fit`, on one scale."""
    study = fitted.study
    main = _main_result(fit, study, given, kind_of(study), on, scale)
    paths = None
    if len(study.mediator_blocks) > 1 and not study.post_treatment:
        paths = _main_result(fit, study, given, "path_effects", on, scale)
    with collect_warnings():  # they would repeat those of the main effects
        per_unit = effects_per_unit(engine_of(fit), record_of(main).context.question)
    return Findings(study, names, main, paths, fit.mediator_effect(), per_unit)


@reusing_runs()
def contents(
    fit: Any, fitted: Fitted, given: Sequence[Estimates], labels: Labels | None, checker: Checker
) -> "Contents":
    from zoib_jax._report.page import Contents

    study, check = fitted.study, fit.check()
    kinds = (kind_of(study), "path_effects")
    questions = (record_of(x).context.question for x in given if _is_for_everyone(x, study))
    _, on, scale, _ = next((x for x in questions if x.name in kinds), Question(""))
    with collect_warnings():  # the results keep them, and the report shows them
        main_findings = findings(fit, fitted, names_of(study, labels), given, on, scale)
        checked = _main_result(
            fit, study, [main_findings.main, *given], kinds[0], "mean", "difference"
        )
    return Contents(
        fitted=fitted,
        findings=main_findings,
        labels=all_labels(study, labels),
        given=[x for x in given if x is not main_findings.main and x is not main_findings.paths],
        added=[],
        coefficients=without_chosen_terms(fit.coefficients()),
        responses=responses(engine_of(fit)),
        diagnostics=fit.diagnostics(),
        check=check,
        assessment=checker.assessment._replace(cautions=len(fitted.cautions)),
        checked=checked,
        richer=checker.richer_study if record_of(checked).comparison else None,
        missing_values=fit.missing_values() if study.provenance.patterns else None,
        design_effects=design_effects(engine_of(fit)) if study.sampling.is_survey else None,
        measurements=fit.measurements() if study.measured else None,
    )


def without_chosen_terms(coefficients: Estimates) -> Estimates:
    """The report names those once, where it describes the model."""
    record = record_of(coefficients)
    return with_record(coefficients, record._replace(details={**record.details, "terms": []}))


@reusing_runs()
def with_additions(fit: Any, contents: "Contents") -> "Contents":
    """Adds the results that the design calls for, unless they were given."""
    with collect_warnings():
        added = [*_of_the_design(fit, contents), *_sensitivities(fit, contents)]
    return contents._replace(added=added)


def page_of(fit: Any, contents: "Contents") -> str:
    """The report, with the results that the design calls for."""
    from zoib_jax._report import page

    # Drawing holds the interpreter, and simulating does not, so they go side by side. The figures
    # are built in this thread, since pandas briefly swaps the warning filters.
    figures = {name: plot() for name, plot in page.standing_plots(contents).items()}
    with in_background(page.pictures, figures) as drawing:
        contents = with_additions(fit, contents)
    return page.render(contents, drawing.result())


def where_supported(ask: Callable[..., Any], *positional: Any, **options: Any) -> list[Any]:
    """A result along some values that nobody asked for, without those that the data refuse.

    The list is empty if no value is left.
    """
    try:
        return [ask(*positional, **options)]
    except UnsupportedValuesError as error:
        caution, values = error.caution, error.supported
    issue([caution])
    if not values:
        return []
    result = ask(*positional, values=values, **options)
    record = record_of(result)
    return [with_record(result, record._replace(cautions=(caution, *record.cautions)))]


def _of_the_design(fit: Any, contents: "Contents") -> Iterator[Estimates]:
    study = contents.fitted.study
    spec = study.specification
    asked = [record_of(result).context.question for result in contents.given]
    given = {question.name for question in asked}
    _, on, scale, _ = record_of(contents.findings.main).context.question
    options = _scale_options(on, scale)
    moderated = {question.options[1] for question in asked if question.name == "moderation"}
    for column in spec.moderators:
        if column in study.covariates and column not in moderated:
            yield from where_supported(fit.moderation, column, **options)
    if study.frame[spec.treatment].nunique() > 2 and "by_treatment" not in given:
        yield from where_supported(fit.by_treatment, **options)
    if study.outcome.event_time and "over_time" not in given:
        yield fit.effects_over_time(**options)
    if spec.prevalence is not None and "prevalence" not in given:
        yield fit.prevalence_sensitivity(**_scale_options("mean", scale))
    is_natural = not study.post_treatment
    if is_natural and has_slopes_on_both_paths(study) and "slope_covariance" not in given:
        yield fit.slope_covariance()


def _sensitivities(fit: Any, contents: "Contents") -> Iterator[Estimates]:
    study = contents.fitted.study
    given = {type(result) for result in contents.given}
    # The logit scale simulates a chain twice, and needs a large K for each of several. But linear
    # shifts soon take a binary outcome's mean out of its bounds.
    several = len(study.mediators) > 1
    is_short = len(study.mediators) <= (3 if study.outcome.is_binary else 1)
    scale = "logit" if study.outcome.law.support == (0.0, 1.0) and is_short else "linear"
    for first, *others in study.mediator_blocks.values():
        if not (others or first.is_nominal or study.post_treatment or Sensitivity in given):
            yield fit.sensitivity(scale, **({"mediator": first.column} if several else {}))
    has_gaps = not study.is_observed(study.outcome.column).all()
    if has_gaps and not study.outcome.event_time and MissingSensitivity not in given:
        yield fit.missing_sensitivity()
