"""Fit a study whose table has gaps, imputing them first where that is needed."""

import numpy as np

from zoib_jax._base.calls import keyword, method
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Quoted, Text, joined, sentence
from zoib_jax._base.wording import examples, show
from zoib_jax._data.columns import is_categorical
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._missing.completions import completed
from zoib_jax._missing.gaps import values_to_impute
from zoib_jax._missing.pilot import Chooser
from zoib_jax._missing.stored_terms import refuse_stored_terms
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_DRAWS_A_DATA_SET = 20  # of each chain
_FEWEST_DATA_SETS, _FEWEST_DRAWS = 10, 10
_MOST_STACKED_ROWS = 1_000_000
_MOST_MISSING = 0.5  # of the information
_THIN_TAIL = 0.01  # of the observed values, at the end of their range
_MOST_AT_AN_END = 2.5  # times as many rows as chance would put there, and one more


class CannotImpute(InputError):
    """A refusal that came up while values were being imputed."""


def refuse_imputation(study: Study, reason: str) -> None:
    """`reason` says what cannot impute, and what to do instead."""
    if wanted := values_to_impute(study):
        raise InputError(f"Values of {examples(wanted)} would have to be imputed, and ", reason)


def check_imputable(study: Study) -> None:
    """Refuse gaps that are known beforehand to be beyond imputation."""
    if len(study.data_sets) > 1:
        refuse_imputation(
            study, "these data sets are imputations already. Complete them, or give the original."
        )
    if wanted := values_to_impute(study):
        _refuse_if_never_together(study)
        refuse_stored_terms(study, wanted)


def imputed(
    study: Study, settings: Settings, progress: bool | None, choose: Chooser | None
) -> tuple[Study, Settings]:
    """A study in which each model has all that it needs, and the settings for each data set.

    The draws of each chain, or the resamples, are spread over the data sets. With `choose`, the
    study and its imputations have the adaptive model.
    """
    if not values_to_impute(study):
        return (choose(study.first).applied_to(study) if choose else study), settings
    count = min(settings.draws // _DRAWS_A_DATA_SET, _MOST_STACKED_ROWS // len(study.frame))
    count = max(count, _FEWEST_DATA_SETS)
    each = settings._replace(draws=max(settings.draws // count, _FEWEST_DRAWS))
    try:
        return completed(study, count, settings.seed, progress, choose), each
    except InputError as refusal:
        raise CannotImpute(refusal.text) from None


def _refuse_if_never_together(study: Study) -> None:
    has_value = study.frame.notna()
    for variable in study.variables:
        for name in sorted(variable.regression.inputs & set(study.frame)):
            if not (has_value[name] & has_value[variable.column]).any():
                raise InputError(
                    f"No row has both {name!r} and {variable.column!r}, so the data cannot show "
                    "how they are related, and nothing can impute one from the other. Check how "
                    "the table was merged, or leave one of them out."
                )


def warn_of_gaps(study: Study, posterior: Posterior) -> None:
    if study.provenance.keeps_incomplete:
        _warn_if_mostly_missing(study, posterior)
        _warn_if_pressed_against_an_end(study)


def _warn_if_pressed_against_an_end(study: Study) -> None:
    """A covariate with few values, or a pile, is imputed only within its observed range."""
    for name in study.covariates:
        column, observed = study.frame[name], study.is_observed(name)
        if observed.all() or is_categorical(column):
            continue
        rows = np.count_nonzero(~observed) / len(study.data_sets)
        for end in (column[observed].min(), column[observed].max()):
            usual, share = np.mean(column[observed] == end), np.mean(column[~observed] == end)
            if usual < _THIN_TAIL and rows * share > _MOST_AT_AN_END * (1 + rows * usual):
                template = (
                    "In {share:.0%} of the rows that lack {name}, it is imputed as {end}, the end "
                    "of its observed range. The true values may lie further out, and the effects "
                    "would then be biased."
                )
                finding = sentence(template, share=share, name=Quoted(name), end=show(end))
                warn("imputed_at_range_end", finding, "Compare with a fit without those rows.")


def _warn_if_mostly_missing(study: Study, posterior: Posterior) -> None:
    for variable in study.variables:
        share = 1 - _share_kept(study, variable) * _share_not_imputed(study, variable, posterior)
        if share > _MOST_MISSING:
            template = (
                "Most of the information on a path into {name} is missing (about {share:.0%}). The "
                "results then rest largely on the model, and on the values being missing at random."
            )
            finding = sentence(template, name=Quoted(variable.column), share=round(20 * share) / 20)
            warn("mostly_missing", finding, _advice_on_gaps(study))


def _advice_on_gaps(study: Study) -> Text:
    """Auxiliary columns need a fit that can impute. A time to an event takes none, nor shifts."""
    if study.outcome.event_time:
        return Text()
    advice = []
    is_imputed_elsewhere = len(study.data_sets) > 1 and not study.provenance.imputation
    if not (study.specification.auxiliary or is_imputed_elsewhere):
        advice.append(Text("Columns that predict them can help, as ", keyword("auxiliary"), "."))
    if not study.is_observed(study.outcome.column).all():
        advice.append(Text("See ", method("missing_sensitivity"), "."))
    return joined(" ", advice)


def _share_kept(study: Study, variable: Variable) -> float:
    """Of the information on a difference between the arms, in the rows that have the variable."""
    seen = variable.seen[: len(study.first.frame)]
    arms = [rows for rows in study.first.arms.values() if seen[rows].any()]
    return sum(1 / rows.sum() for rows in arms) / sum(1 / seen[rows].sum() for rows in arms)


def _share_not_imputed(study: Study, variable: Variable, posterior: Posterior) -> float:
    """The least share of a path's variance that remains if the imputed values count as real."""
    predictor = variable.location
    on_paths = predictor.design.columns_using(*study.on_paths)
    draws = posterior.coefficients[variable.model][predictor.name][..., on_paths]
    draws = draws[..., np.ptp(draws, axis=(0, 1)) > 0]
    if not draws.size:
        return 1.0
    by_data_set = draws.reshape(len(study.data_sets), -1, draws.shape[-1])
    return float(np.min(by_data_set.var(axis=1).mean(axis=0) / draws.var(axis=(0, 1))))
