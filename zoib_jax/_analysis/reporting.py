"""Gather what the report and the diagram show."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from zoib_jax._base.errors import InputError, collect_warnings, suggestion
from zoib_jax._checks.checker import Checker
from zoib_jax._data.labels import checked_labels, display_names
from zoib_jax._effects.decompositions import main_kind
from zoib_jax._export.findings import Findings
from zoib_jax._model.event_time import EventTime
from zoib_jax._model.gaps import is_observed
from zoib_jax._model.study import Study
from zoib_jax._results.checks import Check
from zoib_jax._results.context import Question
from zoib_jax._results.estimates import Estimates, record_of
from zoib_jax._results.fitted import Fitted
from zoib_jax._results.missing_sensitivity import MissingSensitivity
from zoib_jax._results.over_time import EffectsOverTime
from zoib_jax._results.sensitivity import Sensitivity

if TYPE_CHECKING:
    from zoib_jax._export.report import Contents


def all_labels(study: Study, given: Mapping[str, str] | None) -> dict[str, str]:
    """A whole codebook may be given, but labels that fit no column at all are a slip."""
    labels = checked_labels(given)
    if labels and not labels.keys() & set(study.frame):
        name = next(iter(labels))
        raise InputError(
            f"The fit has no column {name!r} to label. {suggestion(name, study.frame)}"
        )
    return {**study.provenance.labels, **labels}


def findings(
    fit: Any, study: Study, labels: Mapping[str, str], given: Sequence[Estimates] = ()
) -> Findings:
    """The main results of `fit`. Those among the `given` ones are not computed again."""

    def plain(kind: str) -> Estimates:
        for result in given:
            context = record_of(result).context
            everyone = not context.population and not context.new_groups
            same_levels = (context.control, context.treated) == (fit.control, fit.treated)
            if (
                context.question == Question(kind, options=("control",))
                and everyone
                and same_levels
            ):
                return result
        return getattr(fit, kind)()

    paths = plain("path_effects") if len(study.mediators) > 1 and not study.post_treatment else None
    return Findings(
        study,
        display_names(study.frame, labels),
        plain(main_kind(study)),
        paths,
        fit.mediator_effect(),
    )


def contents(
    fit: Any,
    fitted: Fitted,
    given: Sequence[Estimates],
    labels: Mapping[str, str] | None,
    check: Check,
    checker: Checker,
) -> "Contents":
    from zoib_jax._export.report import Contents

    study = fitted.study
    labels = all_labels(fitted.study, labels)
    with collect_warnings():  # the results keep them, and the report shows them
        found = findings(fit, study, labels, given)
    further = [x for x in given if x is not found.main and x is not found.paths]
    richer = checker.richer.study if record_of(found.main).rival else None
    missing = fit.missing_values() if study.provenance.patterns else None
    of_the_model = (fit.coefficients(), fit.diagnostics(), check, richer, missing)
    return Contents(fitted, found, labels, further, [], *of_the_model)


def with_additions(fit: Any, contents: "Contents") -> "Contents":
    """Adds the sensitivity analyses and the effects over time, unless given or impossible."""
    study = contents.fitted.study
    given = {type(result) for result in contents.given}
    added = []
    # The logit scale simulates a chain twice, and needs a large K for each of several.
    several = len(study.mediators) > 1
    logit = study.outcome.law.support == (0.0, 1.0) and not several
    named = [{"mediator": m.column} if several else {} for m in study.mediators if not m.is_nominal]
    with collect_warnings():
        if not study.post_treatment and Sensitivity not in given:
            added += [fit.sensitivity("logit" if logit else "linear", **own) for own in named]
        if isinstance(study.outcome, EventTime):
            added += [] if EffectsOverTime in given else [fit.effects_over_time()]
        elif not is_observed(study, study.outcome.column).all() and MissingSensitivity not in given:
            added.append(fit.missing_sensitivity())
    return contents._replace(added=added)
