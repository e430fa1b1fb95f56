"""Gather what the report and the diagram show."""

from collections.abc import Mapping, Sequence
from typing import Any

from zoib_jax._base.errors import InputError, collect_warnings, suggestion
from zoib_jax._data.labels import checked_labels, display_names
from zoib_jax._data.study import Study
from zoib_jax._effects.decompositions import main_kind
from zoib_jax._export.findings import Findings
from zoib_jax._results.estimates import Estimates, record_of
from zoib_jax._results.fitted import Fitted
from zoib_jax._results.sensitivity import Sensitivity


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
    """`fit` is the study's `Fit`. Results among the given ones are not computed again."""

    def plain(kind: str) -> Estimates:
        for result in given:
            context = record_of(result).context
            levels = (context.control, context.treated) == (fit.control, fit.treated)
            if (
                context.estimand == (kind, "mean", "difference", "control")
                and levels
                and not context.population
                and not context.new_groups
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


def page(
    fit: Any, fitted: Fitted, given: Sequence[Estimates], labels: Mapping[str, str] | None
) -> str:
    from zoib_jax._export.report import Contents, render

    study, labels, added = fitted.study, all_labels(fitted.study, labels), []
    with collect_warnings():  # the results keep them, and the report shows them
        found = findings(fit, study, labels, given)
        if not study.post_treatment and not any(isinstance(x, Sensitivity) for x in given):
            # The logit scale simulates a chain twice, and needs a large K for each of several.
            logit = study.outcome.law.support == (0.0, 1.0) and len(study.mediators) == 1
            scale = "logit" if logit else "linear"
            named = [{"mediator": m.column} for m in study.mediators]
            added = [fit.sensitivity(scale, **own) for own in (named if len(named) > 1 else [{}])]
    further = [x for x in given if x is not found.main and x is not found.paths]
    parts = (fit.coefficients(), fit.diagnostics(), fit.check())
    return render(Contents(fitted, found, labels, further, added, *parts))
