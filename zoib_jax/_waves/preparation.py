"""From the user's table and arguments to a checked `Course`."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd

from zoib_jax._base.arguments import one_of
from zoib_jax._base.calls import Change, Code, family_name, keyword
from zoib_jax._base.errors import Caution, InputError, collect_warnings, issue, warn
from zoib_jax._base.text import Quoted, Text, joined, sentence
from zoib_jax._base.wording import examples, unused_name
from zoib_jax._counterfactual.designs import Counterfactual
from zoib_jax._data import labels
from zoib_jax._data.imputations import unstacked
from zoib_jax._data.tables import as_frame
from zoib_jax._families.survival import Survival
from zoib_jax._formulas.parsing import Names
from zoib_jax._formulas.random_terms import random_terms
from zoib_jax._model.formulas import Formula
from zoib_jax._model.roles import inputs_of
from zoib_jax._model.specification import Specification
from zoib_jax._model.study import Study
from zoib_jax._screening.bounds import check_bounds
from zoib_jax._screening.identification import check_designs
from zoib_jax._screening.outliers import check_outliers
from zoib_jax._surveys import subpopulation
from zoib_jax._surveys.cautions import check_design
from zoib_jax._surveys.weights import replicate_columns
from zoib_jax._waves import notation
from zoib_jax._waves.course import Course
from zoib_jax._waves.people import checked_people
from zoib_jax._waves.stages import stage_study
from zoib_jax._waves.tables import Panel, of_stems, read_panel
from zoib_jax._waves.timeline import Timeline

_UNEVEN = 1.2  # the longest time between waves, over the shortest
_USE_CLUSTERS = Text("For people within sites, use ", keyword("cluster"), ".")
_REFUSED = {
    "groups": Text("Random effects beside lags would be biased. ", _USE_CLUSTERS),
    "correlate_groups": "Leave it out.",
    "heterogeneous": "Write the treatment's products in the formulas instead.",
    "auxiliary": "Leave it out, or model those columns as confounders.",
    "reliability": "Scores are taken at face value.",
    "prevalence": "State the design with weights and strata instead.",
    "priors": "Leave them out.",
}


def _refuse_what_is_not_built(spec: Specification) -> None:
    for name, remedy in _REFUSED.items():
        if getattr(spec, name):
            raise InputError(keyword(name), " cannot go with ", keyword("waves"), ". ", remedy)
    if spec.scales:
        reason = f"The scale {min(spec.scales)!r} cannot go with "
        raise InputError(reason, keyword("waves"), ". Make its items' mean a column, and use that.")
    if isinstance(spec.outcome, Survival):
        template = (
            "With waves, an event is no {survival} outcome. Record at each wave whether it "
            "followed that wave's measurements, and model that column with {bernoulli}. The "
            "effects are then on its risk by each wave."
        )
        families = {name.lower(): family_name(name) for name in ("Survival", "Bernoulli")}
        raise InputError(sentence(template, **families))


def panel_of(data: Any, stated: Specification) -> tuple[Panel, Specification, list[str]]:
    """The table by person and wave, the model for that, and the covariates that it uses."""
    waves = stated.waves
    assert waves is not None
    _refuse_what_is_not_built(stated)
    given = data if isinstance(data, list | tuple) else [data]
    tables = [part for table in given for part in unstacked(as_frame(table))]
    if len(tables) != 1:
        raise InputError(
            f"Waves take one table, and these are {len(tables)}. Give the original with its gaps, "
            "which the fit imputes itself."
        )
    table, templates = tables[0].copy(deep=False), notation.templates_of(stated)
    time = waves.time
    if time in (*templates, *stated.moderators):
        raise InputError(f"{time!r} says when a wave is, so it can have no other role.")
    covariates = [name for name in _covariates(table, stated, time) if name != time]
    of_people = [*covariates, *stated.sampling_columns.values()]
    if stated.replicate_weights:
        of_people += replicate_columns(table, stated)
    if isinstance(chosen := stated.subpopulation, str | Mapping):
        of_people += [chosen] if isinstance(chosen, str) else chosen
    elif chosen is not None:
        name = unused_name("your_subpopulation", set(table))
        table[name] = subpopulation.rows_of(table, stated.subpopulation)
        stated = dataclasses.replace(stated, subpopulation=name)
        of_people.append(name)
    panel = read_panel(table, waves, templates, dict.fromkeys(of_people))
    for key in (labels.VALUE_CODES, labels.VARIABLE_LABELS):
        panel.people.attrs[key] = of_stems(table, key, templates, panel.waves)
    return panel, stated, covariates


def _covariates(table: pd.DataFrame, stated: Specification, time: str) -> list[str]:
    """The other columns that formulas use. It also checks what they leave out."""
    treatment, *modelled = notation.templates_of(stated)
    lags = notation.written_lags(notation.with_stems(stated))
    spec = notation.with_lags_as_columns(notation.with_stems(stated))
    names = Names([*table.columns, treatment, *modelled, *lags, time])
    uses = []
    for number, (_, family) in enumerate(spec.families):
        if any(random_terms(names, family, ()).values()):
            raise InputError(
                "Random effects cannot go with ", keyword("waves"), ". ", _USE_CLUSTERS
            )
        uses.append(inputs_of(names, spec, family, modelled[:number]))
        adjusted = inputs_of(names, spec, family, modelled[:number], spreads=False)
        if unused := [name for name in spec.covariates if name not in adjusted]:
            finding = sentence(
                "The formula of {column} stands as written, so it does not adjust for the listed "
                "covariates {names}.",
                column=Quoted(modelled[number]),
                names=joined(", ", map(Quoted, unused)),
            )
            warn("unadjusted_covariates", finding, "Add them to it if they are confounders.")
    stems = [{lags.get(name, (name,))[0] for name in inputs} for inputs in uses]
    for number, stem in enumerate(modelled[:-1]):
        others = set().union(*stems[:number], *stems[number + 1 :])
        if stem not in others or stems[number].isdisjoint({treatment, *modelled} - {stem}):
            raise InputError(
                f"The formulas put {stem!r} on no path from {treatment!r} to {modelled[-1]!r}, so "
                "its part in the effects would be zero by construction. Add the missing term."
            )
    used = dict.fromkeys(itertools.chain(*uses))
    return [name for name in used if name not in (treatment, *modelled, *lags)]


def as_one_wave(panel: Panel, stated: Specification) -> tuple[pd.DataFrame, Specification] | None:
    """A plain table and model, if there is just one wave. Any baseline gives covariates."""
    assert stated.waves is not None
    if len(panel.waves) - (stated.waves.baseline is not None) > 1:
        return None
    spec = notation.with_lags_as_columns(notation.with_stems(stated))
    table = panel.people.assign(**{x: panel.at(x, len(panel.waves) - 1) for x in panel.repeated})
    earlier = {notation.lag_name(x, 1): panel.at(x, 0) for x in panel.repeated}
    earlier = {k: x for k, x in earlier.items() if len(panel.waves) > 1 and x.nunique() > 1}
    earlier = {k: x for k, x in earlier.items() if not x.equals(table[x.name])}
    time = stated.waves.time
    absent = {time, *notation.written_lags(notation.with_stems(stated))} - earlier.keys()
    names = Names([*table, *earlier, *absent])

    def without_absent(text: str) -> str:
        terms = list(names.parse(text))
        kept = [term for term in terms if absent.isdisjoint(names.used_in([term]))]
        return text if kept == terms else f"~ {Formula(kept, ()).text(names)}"

    spec = spec.with_families([notation.rewritten(x, without_absent) for _, x in spec.families])
    covariates = [name for name in spec.covariates if name != time]
    if any(notation.column_of(x) == x.formula for _, x in spec.families):
        covariates = [*earlier, *covariates]
    return table.assign(**earlier), dataclasses.replace(
        spec, covariates=tuple(covariates), waves=None
    )


def prepare_course(
    panel: Panel,
    stated: Specification,
    covariates: list[str],
    missing: str,
    prior_scale: float,
    is_resampled: bool,
) -> Course:
    """Check everything that can be checked before sampling."""
    one_of("missing", missing, ("model", "drop", "raise"))
    people = checked_people(panel, stated, covariates, missing)
    timeline = people.timeline
    _warn_if_uneven(timeline, panel.waves)
    stages = []
    with once_for_all_waves():
        for numbers in timeline.stages:
            with at_waves(timeline, numbers):
                stages.append(stage_study(people, numbers, prior_scale, is_resampled))
                screen(stages[-1])
    course = Course(people, stages)
    check_design(course.wide)
    return course


def screen(stage: Study) -> None:
    check_designs(stage)
    check_outliers(stage)
    for variable in stage.variables:
        check_bounds(variable)
    spec = stage.specification
    rows = stage.model_frame.iloc[:4096]
    for design in stage.designs:  # a term that the kernels cannot honour is refused now
        counterfactual = Counterfactual(stage, design)
        if not all(design.is_linear_in(variable.column) for variable in stage.simulated):
            counterfactual.regressors(rows, [spec.arm(rows[spec.treatment].iloc[0])])


@contextmanager
def at_waves(timeline: Timeline, numbers: range) -> Iterator[None]:
    """Say where a stage's faults are. Its changes fit no call of the user's, so they are words."""
    lead = f"At {timeline.in_words(numbers)}: "
    try:
        with collect_warnings() as cautions:
            yield
    except InputError as error:
        raise InputError(lead, error.text) from None
    issue(in_words(caution).after(lead) for caution in cautions)


def in_words(caution: Caution) -> Caution:
    pieces = (
        Code(x.in_python(), x.in_flags()) if isinstance(x, Change) else x
        for x in caution.remedy.pieces
    )
    return Caution(caution.code, caution.finding, Text(*pieces))


@contextmanager
def once_for_all_waves() -> Iterator[None]:
    """A fault that recurs in the same columns is told of its first wave alone."""
    with collect_warnings() as cautions:
        yield
    alike: dict[Any, list[Caution]] = {}
    for caution in cautions:
        alike.setdefault((caution.code, caution.columns[:1]), []).append(caution)
    for first, *others in alike.values():
        more = f" The like holds in {len(others)} more places." if others else ""
        warn(first.code, Text(first.finding, more), first.remedy)


def _warn_if_uneven(timeline: Timeline, waves: list[Any]) -> None:
    if not timeline.settings.pooled:
        return
    times = pd.to_numeric(pd.Series(waves, dtype=object), errors="coerce")
    if times.isna().any():
        dates = pd.to_datetime(pd.Series(waves).astype(str), errors="coerce", format="ISO8601")
        times = (dates - dates.min()).dt.days
    steps = times.diff().abs().dropna()
    if len(steps) and steps.max() > _UNEVEN * steps.min():
        finding = (
            f"The waves ({examples(waves, 8)}) are unevenly spaced, but pooling gives a lag the "
            "same coefficient after a short time as after a long one."
        )
        remedy = Text(
            "Leave out ", Code("pooled=True", "--pooled"), ", or use evenly spaced waves."
        )
        warn("uneven_waves", finding, remedy)
