"""From a panel to a checked table with a row for each person and a column for each measurement."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.calls import Change, Code, Unstated, setting
from zoib_jax._base.errors import InputError, collect_warnings, issue, warn
from zoib_jax._base.text import Quoted, Text, joined, sentence
from zoib_jax._base.wording import examples, show
from zoib_jax._data import columns, labels
from zoib_jax._data.gaps import patterns_of
from zoib_jax._data.provenance import Provenance
from zoib_jax._data.responses import as_predictor, check_response, numeric_values
from zoib_jax._data.treatment import choose_levels
from zoib_jax._families.base import Family
from zoib_jax._families.categorical.base import DiscreteFamily
from zoib_jax._families.categorical.bernoulli import Bernoulli
from zoib_jax._model.remedies import placed
from zoib_jax._model.specification import Specification
from zoib_jax._screening.identification import check_covariates
from zoib_jax._surveys.reading import read_surveys, with_surveys
from zoib_jax._waves import notation
from zoib_jax._waves.tables import Panel
from zoib_jax._waves.timeline import EVERYONE, Timeline, name_at


class People(NamedTuple):
    timeline: Timeline
    frame: pd.DataFrame
    provenance: Provenance


def checked_people(
    panel: Panel, stated: Specification, covariates: list[str], missing: str
) -> People:
    """`covariates` are the columns of `panel.people` that formulas use."""
    spec = notation.with_stems(stated)
    assert stated.waves is not None
    first = int(stated.waves.baseline is not None)
    if stated.waves.id is None:
        panel = _in_one_order(panel, covariates)
    last = {stem: panel.at(stem, len(panel.waves) - 1).array for stem in panel.repeated}
    (members,), surveys = read_surveys([panel.people.assign(**last)], spec)
    if surveys and surveys[0].members is not None:
        kept = np.tile(surveys[0].members, len(panel.waves))
        panel = Panel(members, panel.repeated[kept].reset_index(drop=True), panel.waves)
    codes = labels.attribute(panel.people, labels.VALUE_CODES, [*covariates, *panel.repeated])
    panel, stated = _with_checked_values(panel, stated, codes, first)
    families = dict(zip(list(panel.repeated)[1:], (x for _, x in stated.families), strict=True))
    is_event = _ends_follow_up(panel, stated, first)
    ended = np.zeros((len(panel.waves), len(panel.people)), bool)
    if is_event:
        panel, ended = _until_the_event(panel, stated.outcome, first)

    table = {name: columns.tidy(panel.people[name]) for name in covariates}
    table |= _measurements(panel, families, first)
    frame = pd.DataFrame(table)
    stated = dataclasses.replace(stated, subpopulation=None)
    timeline = Timeline(stated, tuple(panel.waves[first:]), tuple(frame), is_event)
    absent = frame.isna()
    stem_of = {}
    for stem in panel.repeated:
        for number, wave in enumerate(panel.waves):
            if (name := name_at(stem, wave)) in frame:
                absent[name] &= ~ended[number]
                stem_of[name] = stem
    usable = _usable(absent, timeline, stem_of, missing)
    frame = frame[usable].assign(**{EVERYONE: 0.0})
    for name in covariates:
        frame[name] = columns.without_unused_levels(frame[name])
        if not frame[name].count():
            raise InputError(f"{name!r} is missing for everyone. Check it, or leave it out.")
    check_covariates(frame, covariates, None if timeline.is_varying else spec.treatment)
    lacking = frame.isna().sum() + absent[~usable].sum().reindex(frame.columns, fill_value=0)
    has_gaps = bool(absent.any(axis=None))
    provenance = Provenance(
        (len(frame),),
        len(usable),
        np.flatnonzero(usable),
        {str(name): int(count) for name, count in lacking.items() if count},
        codes | {name: codes[stem] for name, stem in stem_of.items() if stem in codes},
        labels.attribute(panel.people, labels.VARIABLE_LABELS, [*covariates, *panel.repeated]),
        patterns=patterns_of(absent, {"everyone": np.ones(len(absent), bool)}) if has_gaps else (),
        keeps_incomplete=bool(frame.isna().any(axis=None)),
    )
    return People(timeline, frame, with_surveys(provenance, surveys, frame[[EVERYONE]]))


def _in_one_order(panel: Panel, covariates: list[str]) -> Panel:
    """People without IDs go by their values, so that the order of the rows changes no draw."""
    hashes = pd.util.hash_pandas_object(panel.repeated, index=False).to_numpy()
    keys = list(hashes.reshape(len(panel.waves), -1))
    keys += [pd.util.hash_pandas_object(panel.people[x], index=False) for x in covariates]
    order = np.lexsort(keys)
    rows = np.add.outer(np.arange(len(panel.waves)) * len(order), order).ravel()
    return Panel(
        panel.people.iloc[order], panel.repeated.iloc[rows].reset_index(drop=True), panel.waves
    )


def _with_checked_values(
    panel: Panel, stated: Specification, codes: Mapping[str, labels.Codes], first: int
) -> tuple[Panel, Specification]:
    """All waves of a variable are checked together, so that they have the same levels."""
    repeated = panel.repeated.copy()
    count = len(panel.people)
    places = (f"{who} at {show(wave)}" for wave in panel.waves for who in panel.people.index)
    repeated.index = pd.Index(list(places))  # messages name the rows by these
    repeated.attrs = panel.people.attrs
    treatment, *modelled = repeated
    if len(empty := repeated.columns[repeated.iloc[first * count :].count() == 0]):
        raise InputError(f"{empty[0]!r} is missing at every wave. Check how it was read.")
    for name, column in repeated.items():
        if name in codes or columns.is_categorical(column):
            labels.warn_of_non_answers(column, codes.get(str(name), {}))
    arms = repeated[treatment] = columns.without_unused_levels(repeated[treatment])
    given = (stated.control, stated.treated, codes.get(treatment, {}))
    control, treated = choose_levels(arms.iloc[first * count :].dropna(), *given)
    if columns.is_categorical(arms):
        others = [level for level in arms.cat.categories if level != control]
        repeated[treatment] = arms.cat.reorder_categories([control, *others])
    families = []
    for number, (name, (_, family)) in enumerate(zip(modelled, stated.families, strict=True)):
        with collect_warnings() as cautions:
            family, checked = check_response(family, repeated[name], codes.get(name, {}))
        issue(placed(caution, stated, number) for caution in cautions)
        repeated[name] = columns.without_unused_levels(checked)
        families.append(family)
    stated = dataclasses.replace(stated.with_families(families), control=control, treated=treated)
    return panel._replace(repeated=repeated.reset_index(drop=True)), stated


def _events(panel: Panel, outcome: Family) -> np.ndarray:
    """[wave, person]: 1, 0 or NaN."""
    values = numeric_values(outcome, panel.repeated.iloc[:, -1])
    lower, upper = outcome.limits
    return ((values - lower) / (upper - lower)).reshape(len(panel.waves), -1)


def _after(events: np.ndarray) -> np.ndarray:
    return np.cumsum(events == 1, axis=0) > (events == 1)


def _ends_follow_up(panel: Panel, stated: Specification, first: int) -> bool:
    assert stated.waves is not None
    name, wanted = panel.repeated.columns[-1], stated.waves.event
    if not isinstance(stated.outcome, Bernoulli):
        if wanted:
            raise InputError(f"An event is 0 or 1 at each wave, so model {name!r} with Bernoulli.")
        return False
    events = _events(panel, stated.outcome)
    returns = _after(events) & (events == 0)
    if wanted and returns.any():
        who = examples(panel.people.index[returns.any(axis=0)])
        raise InputError(
            f"{name!r} is to end follow-up, but these people have no event after having had one: "
            f"{who}. Correct those values, or leave out their later waves."
        )
    if wanted is None:
        return bool((events[first:-1] == 1).any() and not returns.any())
    return wanted


def _until_the_event(panel: Panel, outcome: Any, first: int) -> tuple[Panel, np.ndarray]:
    """The panel without anything that follows an event, and where[wave, person] that is."""
    repeated, events = panel.repeated.copy(), _events(panel, outcome)
    _, *earlier, name = repeated
    if first and (events[0] == 1).any():
        raise InputError(
            f"These people had {name!r} at the baseline, so they are never at risk: "
            f"{examples(panel.people.index[events[0] == 1])}. Leave them out."
        )
    ended = _after(events)
    is_event = ((events == 1) & ~ended).ravel()
    for stem in earlier:
        lacks = repeated[stem].isna().to_numpy()
        if lacks[is_event].mean() > max(2 * lacks[events.ravel() == 0].mean(), 0.5):
            raise InputError(
                f"Most rows with {name!r} lack {stem!r}, as if the event came before that wave's "
                "measurements. Record each event at the last wave before it, so that a wave's "
                "outcome says whether the event followed its measurements."
            )
    repeated = repeated.mask(np.broadcast_to(ended.reshape(-1, 1), repeated.shape))
    is_seen = repeated.iloc[:, 1:].notna().any(axis=1).to_numpy().reshape(events.shape)
    is_seen_later = np.cumsum(is_seen[::-1], axis=0)[::-1] > is_seen
    repeated[name] = repeated[name].mask(is_seen_later.ravel(), outcome.levels[0])
    return panel._replace(repeated=repeated), ended


def _measurements(panel: Panel, families: Mapping[str, Family], first: int) -> dict[str, pd.Series]:
    """The columns of the table of people, in causal order."""
    treatment, *_, outcome = panel.repeated
    by_wave = [{x: panel.at(x, k) for x in panel.repeated} for k in range(len(panel.waves))]
    arms = pd.concat([values[treatment] for values in by_wave[first:]], ignore_index=True)
    by_person = arms.groupby(np.tile(np.arange(len(panel.people)), len(by_wave) - first))
    table = {}
    if by_person.nunique().max() == 1:
        table[treatment] = by_person.first().astype(arms.dtype).set_axis(panel.people.index)
    for stem, column in by_wave[0].items() if first else ():
        is_copy = stem in table and (column == table[stem])[column.notna()].all()
        # A constant has no coefficient, but a varying treatment needs its first lag to be pooled.
        least = 1 if stem == treatment and stem not in table else 2
        if column.nunique() >= least and not is_copy:
            values = column if stem == treatment else as_covariate(families[stem], column)
            table[name_at(stem, panel.waves[0])] = values
    is_last_only = not any(values[outcome].count() for values in by_wave[first:-1])
    for wave, values in zip(panel.waves[first:], by_wave[first:], strict=True):
        for stem, column in values.items():
            if stem in table or (stem == outcome and is_last_only and values is not by_wave[-1]):
                continue
            is_discrete = stem == treatment or isinstance(families[stem], DiscreteFamily)
            if column.nunique() < 2 - is_discrete:
                what = f"is {examples(column.dropna()[:1])}" if column.count() else "is missing"
                raise InputError(
                    f"At the wave {show(wave)}, {stem!r} {what} for everyone. Only the outcome may "
                    "be lacking, and then at every wave but the last. Leave that wave out or, if "
                    "it comes before the treatment, name it with ",
                    Code("baseline=", "--baseline"),
                    ".",
                )
            table[name_at(stem, wave)] = column
    return table


def as_covariate(family: Family, column: pd.Series) -> pd.Series:
    seen = column.notna().to_numpy()
    values = pd.Series(as_predictor(family, column[seen]), np.flatnonzero(seen))
    return values.reindex(range(len(column))).set_axis(column.index)


def _usable(
    absent: pd.DataFrame, timeline: Timeline, stem_of: Mapping[str, str], missing: str
) -> np.ndarray:
    """Who is analysed. absent[person, column] leaves out what follows an event."""
    needed = absent if missing != "model" else absent.filter([timeline.treatment])
    usable = ~needed.any(axis=1).to_numpy()
    counts = absent.sum().groupby(lambda name: stem_of.get(name, name), sort=False).sum()
    by_column = joined(", ", (Text(Quoted(k), f": {x}") for k, x in counts.items() if x))
    lead = f"{absent.any(axis=1).sum()} of {len(absent)} people have missing values ("
    loss, modelling = Text(lead, by_column, ")."), Change(missing="model")
    if not usable.all() and (missing == "raise" or usable.sum() < 2):
        raise InputError(loss, sentence(" Use {x}, or leave those people out.", x=modelling))
    if not usable.all():
        remedy = Text("To use the incomplete people too, fit with ", modelling, ".")
        if missing == "model":
            remedy = Text("A treatment that is given once is never imputed.")
        warn("rows_dropped", Text(loss, f" {(~usable).sum()} of them are left out."), remedy)
    if isinstance(missing, Unstated) and absent[usable].any(axis=None):
        finding = Text(
            loss,
            " They are used, on the assumption that values are missing at random: dropping out or "
            "skipping a wave may depend on what was observed, but not further on what was not.",
        )
        dropping = Text(" With ", setting(missing="drop"), ", only complete people are used.")
        warn(
            "missing_values", finding, Text("To confirm that, fit with ", modelling, ".", dropping)
        )
    return usable
