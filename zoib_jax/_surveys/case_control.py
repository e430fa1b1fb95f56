"""Samples that were drawn by their outcome."""

import numpy as np
import pandas as pd

from zoib_jax._base.calls import keyword
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Equals, Quoted, sentence
from zoib_jax._data import columns
from zoib_jax._data.provenance import Provenance
from zoib_jax._inference.replication import RaoWu
from zoib_jax._model.study import Study

_FEWEST_SETS = 5  # with fewer, equal numbers of cases may well be chance


def with_prevalence(provenance: Provenance, is_case: np.ndarray, prevalence: float) -> Provenance:
    """With weights that make the cases this share of the sample. `is_case` is of the rows used.

    The rows used stand for all members of their kind, so dropping some changes no total.
    """
    surveys = []
    for survey, rows in zip(provenance.surveys, provenance.slices, strict=False):
        assert isinstance(survey.replication, RaoWu)
        strata, sizes = (values[survey.clusters] for values in survey.replication)
        used = strata[provenance.positions[rows]]
        weights = np.zeros(len(strata))
        for is_kind, share in ((is_case[rows], prevalence), (~is_case[rows], 1 - prevalence)):
            members = np.isin(strata, used[is_kind])
            weights[members] = share / sizes[members] * members.sum() / is_kind.sum()
        surveys.append(survey._replace(weights=weights))
    return provenance._replace(surveys=tuple(surveys))


def warn_if_cases_are_not_oversampled(study: Study) -> None:
    prevalence, survey = study.specification.prevalence, study.provenance.survey
    if prevalence is None or survey is None or survey.members is not None:
        return
    outcome = study.outcome
    if prevalence > (share := outcome.y.mean()) + 0.05:
        finding = sentence(
            "{name} says that {prevalence:.0%} of the population have {case}, which is more than "
            "the {share:.0%} in the sample. A case-control study oversamples its cases.",
            name=keyword("prevalence"),
            prevalence=prevalence,
            case=Equals(outcome.column, outcome.levels[1]),
            share=share,
        )
        remedy = "Check that it is the share with that level, and a fraction, not a percentage."
        warn("prevalence_above_sample", finding, remedy)


def refuse_matched_sets(study: Study, table: pd.DataFrame) -> None:
    """`table` is as given, since dropping incomplete rows would blur the pattern."""
    outcome = study.outcome
    if not outcome.is_binary:
        return
    for factor, parts in study.grouping.items():
        rows = table[[*parts, outcome.column]].dropna()
        y = columns.tidy(rows[outcome.column])
        groups = [rows[name].to_numpy(object) for name in parts]
        for level in columns.observed_levels(y)[::-1]:
            counts = (y == level).groupby(groups, sort=False).sum()
            if len(counts) >= _FEWEST_SETS and counts.nunique() == 1:
                template = (
                    "Every group of {factor} has exactly {count} with {case}, so these look like "
                    "matched case-control sets. Those are not covered: the matching fixes each "
                    "set's risk, so no model of it gives the effects in a population. Use "
                    "conditional logistic regression instead."
                )
                count = f"{counts.iloc[0]} row{'s' if counts.iloc[0] > 1 else ''}"
                case = Equals(outcome.column, level)
                raise InputError(sentence(template, factor=Quoted(factor), count=count, case=case))
