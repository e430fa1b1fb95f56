"""What the checks tell the user: the size of a fault, its cause and its remedy."""

from collections.abc import Sequence

import numpy as np

from zoib_jax._base.wording import capitalised, listed
from zoib_jax._checks.other_families import other_family
from zoib_jax._checks.raw import Gap
from zoib_jax._families.gamma import Gamma
from zoib_jax._model.event_time import EventTime
from zoib_jax._model.extensions import Extension, in_words, remedies, variable_of
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable
from zoib_jax._results.record import Record
from zoib_jax._results.shifts import Move, row_name, shown

_MOST_CAUSES = 4
SLIP_FIRST = "First mend what the fit said of the data, which may be the true cause of this:"


def advice(study: Study, causes: Sequence[Extension]) -> str:
    """What a study's model lacks, most important first, and how to add it."""
    named = [in_words(study, x) for x in causes[:_MOST_CAUSES]]
    if len(causes) > _MOST_CAUSES:
        named.append(f"{len(causes) - _MOST_CAUSES} more that fit.check() lists")
    typed = remedies(study, causes) if len(causes) <= _MOST_CAUSES else []
    words = f"The fitted model lacks {listed(named)}. Use fit.refined()"
    words += f", or write {listed(typed)}." if typed else "."
    mediators = [mediator.column for mediator in study.mediators]
    for x in causes:
        later = variable_of(study, x)
        is_link = len(x.columns) == 1 and x.columns[0] in set(mediators) - later.inputs
        if is_link and later.column in mediators:
            return (
                f"{words} If these mediators only share causes, then report "
                "interventional_effects(), which need no order."
            )
    return words


def _instead(variable: Variable, otherwise: str) -> str:
    if isinstance(variable, EventTime):  # no other family takes censoring
        return f"Try other cuts=, or {otherwise}."
    other = other_family(variable)
    return f"Try {other}, or {otherwise}." if other else f"Try another family, or {otherwise}."


def _unsuited(variable: Variable) -> str:
    return f"The {type(variable.family).__name__} family does not describe {variable.column!r}"


def clash(study: Study, record: Record, gap: Gap, at_fault: Variable, *, extended: bool) -> str:
    name = row_name(record, gap.row)
    name = "total effect" if name == "tau (total)" else f"value of {name}"
    size = (
        f"The {'richer ' * extended}model's {name}, {shown(record, gap.model)}, clashes with the "
        f"model-free estimate, {shown(record, gap.model_free)}, by {gap.shift:.1f} SDs."
    )
    if study.specification.priors or study.prior_scale < 1:
        return (
            f"{size} Your priors may be the cause, which fit.prior_sensitivity() would show. If "
            f"not, {_unsuited(at_fault).replace('The', 'the', 1)}."
        )
    is_time = isinstance(study.outcome, EventTime)
    has_robust = record.context.question.name != "quantiles" and not is_time
    look = "compare with fit.robust_effects()" if has_robust else "see fit.check().plot()"
    remedy = _instead(at_fault, look)
    if isinstance(at_fault, EventTime):
        time = at_fault.family.horizon
        if "time" in record.index.names:
            time = record.index.get_level_values("time")[gap.row]
        return (
            f"{size} No term that was tried mends that, so the baseline hazard may be too stiff. "
            f"Give it more pieces, with cuts={_finer_cuts(at_fault, time)}."
        )
    if not other_family(at_fault):
        return (
            f"{size} No term that was tried mends that, so the model of {at_fault.column!r} lacks "
            f"another, or needs another family. {capitalised(look)}."
        )
    return f"{size} {_unsuited(at_fault)}, and no term that was tried mends that. {remedy}"


def _finer_cuts(outcome: EventTime, time: float) -> list[float]:
    present = outcome.edges[1:-1] * outcome.family.horizon
    new = np.linspace(outcome.start, time, 5)[1:]
    return sorted({float(f"{cut:.3g}") for cut in (*present, *new)})


def missed_rows(variable: Variable, what: str, size: str, errors: float) -> str:
    return (
        f"The model misses the {what} by {size}, which is {errors:.1f} standard errors. "
        f"{_unsuited(variable)}. " + _instead(variable, "see fit.check().plot()")
    )


def too_narrow(move: Move, variable: Variable, ratio: float) -> str:
    remedy = _instead(variable, "use inference='bootstrap'")
    if isinstance(variable.family, Gamma):  # its means are right, and a log-normal's may not be
        remedy = "Use inference='bootstrap'."
    return (
        f"The intervals are too narrow: allowing for the spread of the data {move.in_words()}. "
        f"{_unsuited(variable)}, whose coefficients vary up to {ratio:.1f} times as much as it "
        f"allows. {remedy}"
    )


def not_computable(study: Study, extensions: Sequence[Extension]) -> str:
    return (
        "The data support a richer model, under which this result cannot be computed, so it may "
        f"rest on an extrapolation. {advice(study, extensions)}"
    )


def not_addable(study: Study, extensions: Sequence[Extension]) -> str:
    named = listed(list(dict.fromkeys(in_words(study, x) for x in extensions)))
    return (
        f"The data support {named}, which cannot be added to this model as it is written. How far "
        "that would move the result is unknown. Simplify the model, so that it can be."
    )


def not_checked(error: Exception) -> str:
    return (
        f"The model could not be checked ({type(error).__name__}: {error}). That mostly means that "
        "its likelihood has no clear maximum. See fit.diagnostics(), and try a simpler model."
    )
