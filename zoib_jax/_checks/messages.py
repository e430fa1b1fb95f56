"""What the checks tell the user: the size of a fault, its cause and its remedy."""

from collections.abc import Sequence

import numpy as np

from zoib_jax._base.calls import Code, keyword, method
from zoib_jax._base.errors import Caution
from zoib_jax._base.text import Lacks, Quoted, Text, joined, listed, sentence
from zoib_jax._checks.other_families import other_family
from zoib_jax._checks.raw import Gap
from zoib_jax._effects.robust import refusal_of_robust_effects
from zoib_jax._extensions.extension import Extension, as_change, in_words
from zoib_jax._model import remedies
from zoib_jax._model.observations.event_time import EventTime
from zoib_jax._model.remedies import offering
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable
from zoib_jax._records.record import Record
from zoib_jax._records.shifts import Move, in_sds, row_name, shown

_MOST_CAUSES = 4
_PLOT = Code("fit.check().plot()", "the report's plots")


def lacking_terms(study: Study, causes: Sequence[Extension]) -> Caution:
    """What a study's model lacks, most important first, and how to add it."""
    named = [in_words(study, x) for x in causes]
    change = None
    if len(causes) > _MOST_CAUSES:
        check = Code("fit.check()", "the report", "the table of tests")
        rest = sentence("{n} more that {check} lists", n=len(causes) - _MOST_CAUSES, check=check)
        named[_MOST_CAUSES:] = [rest]
    else:
        change = as_change(study, causes)
    remedy = Text("Use ", method("refined"), offering(", or fit with ", change), ".")
    if any(_links_mediators(study, x) for x in causes):
        report = Text("report ", method("interventional_effects"), ", which need no order.")
        remedy = Text(remedy, " If these mediators only share causes, then ", report)
    finding = Text("The fitted model ", Lacks(tuple(named)), ".")
    return Caution("lacking_terms", finding, remedy)


def likely_product(study: Study, products: Sequence[Extension], move: Move) -> Caution:
    lacking = lacking_terms(study, products)
    finding = sentence(
        "{lacking} The data cannot settle whether there is one, but allowing for it {move}.",
        lacking=lacking.finding,
        move=move.in_words(),
    )
    return Caution("likely_product", finding, lacking.remedy)


def _links_mediators(study: Study, extension: Extension) -> bool:
    mediators = {mediator.column for mediator in study.mediators}
    later = study.variable_of(extension.model)
    unlinked = mediators - later.regression.inputs
    column, *others = extension.columns
    return later.column in mediators and column in unlinked and not others


def _instead(study: Study, variable: Variable, otherwise: str) -> Text:
    """The remedy for a family that does not suit its variable."""
    other = "another family"
    if variable.event_time:  # no other family takes censoring
        other = Text("other ", keyword("cuts"))
    elif change := other_family(study, variable):
        other = Text(change)
    return Text("Try ", joined(", or ", [other, otherwise]), ".")


def unsuited(variable: Variable, article: str = "The") -> Text:
    name = type(variable.family).__name__
    return Text(f"{article} {name} family does not describe ", Quoted(variable.column))


def clash(study: Study, record: Record, gap: Gap, at_fault: Variable, *, extended: bool) -> Caution:
    size = sentence(
        "For {model}, {effect} is {ours}, which clashes with the model-free estimate, {theirs}, by "
        "{shift}. ",
        model="the richer model" if extended else "the model",
        effect=row_name(record, gap.row),
        ours=shown(record, gap.model),
        theirs=shown(record, gap.model_free),
        shift=in_sds(gap.shift),
    )
    has_priors = study.specification.priors or study.prior_scale < 1
    if has_priors and not study.sampling.is_resampled:
        cause = Text("Your priors may be the cause. If not, ", unsuited(at_fault, "the"), ".")
        remedy = Text("See ", method("prior_sensitivity"), ".")
        return Caution("priors_clash_with_data", Text(size, cause), remedy)
    if outcome := at_fault.event_time:
        time = outcome.family.horizon
        if "time" in record.index.names:
            time = record.index.get_level_values("time")[gap.row]
        cause = Text("No term that was tried mends that, so the baseline hazard may be too stiff.")
        change = remedies.with_settings(study, at_fault, cuts=_finer_cuts(outcome, time))

        remedy = Text("Give it more pieces", offering(", with ", change), ".")
        return Caution("stiff_hazard", Text(size, cause), remedy)
    look = Text("see ", _PLOT)
    if record.request is not None and not refusal_of_robust_effects(study):
        look = Text("compare with ", method("robust_effects"))
    cause = Text(unsuited(at_fault), ", and no term that was tried mends that.")
    if not other_family(study, at_fault):
        lead = "No term that was tried mends that, so the model of "
        cause = Text(lead, Quoted(at_fault.column), " lacks another, or needs another family.")
    return Caution("wrong_family", Text(size, cause), _instead(study, at_fault, look))


def _finer_cuts(outcome: EventTime, time: float) -> list[float]:
    present = outcome.edges[1:-1] * outcome.family.horizon
    new = np.linspace(outcome.start, time, 5)[1:]
    return sorted({float(f"{cut:.3g}") for cut in (*present, *new)})


def missed_rows(study: Study, variable: Variable, what: str, size: str, errors: float) -> Caution:
    gap = f" by {size}, which is {errors:.1f} standard errors. "
    finding = Text("The model misses the ", what, gap, unsuited(variable), ".")
    return Caution("wrong_family", finding, _instead(study, variable, Text("see ", _PLOT)))


def too_narrow(study: Study, move: Move, variable: Variable, ratio: float) -> Caution:
    finding = sentence(
        "The intervals are too narrow: allowing for the spread of the data {move}. {unsuited}, "
        "whose coefficients vary up to {ratio:.1f} times as much as it allows.",
        move=move.in_words(),
        unsuited=unsuited(variable),
        ratio=ratio,
    )
    bootstrap = remedies.bootstrap(study)
    if bootstrap is None:
        remedy = _instead(study, variable, "")
    elif variable.law.advice.has_robust_mean:  # another family's means may be wrong
        remedy = offering("Use ", bootstrap, ".")
    else:
        # A remedy holds one change, so beside another family the bootstrap is only named.
        named = Code(bootstrap.in_python(), bootstrap.in_flags())
        use = Text("use ", named if other_family(study, variable) else bootstrap)
        remedy = _instead(study, variable, use)
    return Caution("narrow_intervals", finding, remedy)


def not_computable(study: Study, extensions: Sequence[Extension]) -> Caution:
    return lacking_terms(study, extensions).after(
        "The data support a richer model, under which this result cannot be computed, so it may "
        "rest on an extrapolation. "
    )


def not_addable(study: Study, extensions: Sequence[Extension]) -> Caution:
    finding = Text(
        "The data support ",
        listed(dict.fromkeys(in_words(study, x) for x in extensions)),
        ", which cannot be added to this model as it is written. How far that would move the "
        "result is unknown.",
    )
    return Caution("terms_not_addable", finding, "Simplify the model, so that it can be.")


def not_checked(error: Exception) -> Caution:
    return Caution(
        "not_checked",
        f"The model could not be checked ({type(error).__name__}: {error}). That mostly means that "
        "its likelihood has no clear maximum.",
        Text("See ", method("diagnostics"), ", and try a simpler model."),
    )


def after_data_faults(caution: Caution) -> Caution:
    """The warning with a reminder of the data's faults, since a stray code looks like a curve."""
    finding = Text(caution.finding, " The faults of the data may be the true cause.")
    remedy = Text("First mend what the fit said of the data. ", caution.remedy)
    return Caution(caution.code, finding, remedy)
