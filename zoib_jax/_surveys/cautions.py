"""Warnings about a design whose estimates or intervals rest on little."""

import numpy as np

from zoib_jax._base.calls import keyword
from zoib_jax._base.errors import warn
from zoib_jax._base.text import Quoted, Text, sentence
from zoib_jax._model.study import Study
from zoib_jax._surveys.case_control import warn_if_cases_are_not_oversampled

_FEW_CLUSTERS = 20
_FEW_DEGREES = 10
_MOST_WEIGHTING_EFFECT = 4  # Kish's; NHANES has about 2.5
_HEAVY_SHARE, _HEAVY_TIMES = 0.05, 20  # of all weight in one row, and times the mean weight


def check_design(study: Study) -> None:
    if study.sampling.is_survey:
        _warn_of_few_clusters(study)
        _warn_of_extreme_weights(study)
        warn_if_cases_are_not_oversampled(study)


def _warn_of_few_clusters(study: Study) -> None:
    spec, sampling = study.specification, study.sampling
    count, degrees = len(np.unique(sampling.clusters)), sampling.degrees_of_freedom
    if degrees >= _FEW_DEGREES and not (spec.cluster and count < _FEW_CLUSTERS):
        return
    if not (spec.cluster or spec.replicate_weights):  # the rows are few, which has its own warning
        return
    lead = Text("With these replicate weights, ")
    if spec.cluster:
        lead = Text(Quoted(spec.cluster), f" has only {count} clusters with rows to analyse, and ")
    finding = sentence(
        "{lead}the design has {degrees:.0f} {noun} of freedom. Intervals are stretched for that, "
        "but their lengths are erratic, and too short if a few clusters hold most of the weight.",
        lead=lead,
        degrees=degrees,
        noun="degrees" if degrees > 1 else "degree",
    )
    remedy = Text("Report the degrees of freedom with the results.")
    if spec.cluster and not spec.strata:
        restart = " If its codes restart in each stratum of a survey, name the strata with "
        remedy = Text(remedy, restart, keyword("strata"), ".")
    warn("few_clusters", finding, remedy)


def _warn_of_extreme_weights(study: Study) -> None:
    weights, name = study.sampling.weights, study.specification.weights
    effect, heaviest = np.mean(weights**2), weights.max()
    is_heavy = heaviest > max(_HEAVY_SHARE * len(weights), _HEAVY_TIMES)
    if name is None or not (is_heavy or effect > _MOST_WEIGHTING_EFFECT):
        return
    finding = sentence(
        "The weights in {name} are extreme: the largest is {heaviest:,.0f} times their mean, and "
        "the {rows:,} rows are worth about {worth:,.0f} of equal weight. A few rows may then "
        "decide the estimates, and intervals tend to be too narrow.",
        name=Quoted(name),
        heaviest=heaviest,
        rows=len(weights),
        worth=len(weights) / effect,
    )
    remedy = "Check the largest weights, and compare with a fit in which they are capped."
    warn("extreme_weights", finding, remedy)
