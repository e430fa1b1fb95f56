"""The study of each run of waves that shares coefficients. A row is one person at one wave."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from zoib_jax._base.calls import Code
from zoib_jax._base.errors import InputError
from zoib_jax._data.provenance import Imputation, Provenance
from zoib_jax._model.adaptation import Adaptation
from zoib_jax._model.formulas import Formula, Formulas, resolved
from zoib_jax._model.rows import Rows
from zoib_jax._model.specification import Specification
from zoib_jax._model.study import Study
from zoib_jax._model.waves import Stage
from zoib_jax._waves.people import People, as_covariate
from zoib_jax._waves.timeline import Timeline, name_at

_FEWEST_ROWS = 5

Terms = tuple[Callable[[Rows], Formulas], Adaptation]


def stage_study(
    people: People,
    numbers: range,
    prior_scale: float,
    is_resampled: bool,
    terms: Terms | None = None,
) -> Study:
    """By default it has the stated terms, less those that these waves cannot have."""
    spec = _specification(people.timeline, numbers)
    frame, provenance = _rows(people, numbers, spec)
    terms = terms or (lambda rows: _possible(rows, people.timeline), Adaptation())
    return Study(spec, frame, provenance, prior_scale, is_resampled, *terms)


def _specification(timeline: Timeline, numbers: range) -> Specification:
    spec, sources = timeline.spec, timeline.sources(numbers[-1])
    lags = {name: stem for name, (stem, _) in timeline.lags.items() if name in sources}
    stage = Stage(
        "" if len(numbers) > 1 else name_at("", timeline.waves[numbers[0]]),
        {name: stem for name, stem in lags.items() if stem != timeline.treatment},
        tuple(name for name, stem in lags.items() if stem == timeline.treatment),
    )
    covariates = [*timeline.usual_lags, *timeline.baseline_covariates, *spec.covariates]
    spec = dataclasses.replace(
        spec, covariates=tuple(dict.fromkeys([*covariates, timeline.time])), waves=None, stage=stage
    )
    if timeline.modelled[-1] in sources:
        return spec
    *mediators, last = (family for kind, family in spec.families if kind == "mediator")
    return dataclasses.replace(spec, mediator=tuple(mediators), mediator_blocks=(), outcome=last)


def _rows(people: People, numbers: range, spec: Specification) -> tuple[pd.DataFrame, Provenance]:
    """Those that have their predictors. Each has the variables up to the first that it lacks."""
    timeline, table, provenance = people
    modelled = timeline.modelled[: len(spec.families)]
    families = dict(zip(modelled, (family for _, family in spec.families), strict=True))
    parts = []
    for number in numbers:
        sources = timeline.sources(number)
        part = {name: table[name] for name in timeline.covariates}
        part[timeline.time] = timeline.times[number]
        for name, (stem, count) in timeline.lags.items():
            part[name] = table[sources[name]] if name in sources else 0.0
            if name in sources and stem in families and number >= count:
                part[name] = as_covariate(families[stem], part[name])
        part[timeline.treatment] = table[sources[timeline.treatment]]
        frame = pd.DataFrame(part).reset_index(drop=True)
        is_known = frame.notna().all(axis=1).to_numpy()
        for stem in modelled:
            column = table[sources.get(stem) or timeline.sources(numbers[-1])[stem]]
            is_known = is_known & column.notna().to_numpy() & (stem in sources)
            frame[stem] = column.where(is_known).array
        parts.append(frame[frame[modelled[0]].notna()])
    frame = pd.concat(parts)
    data_sets = frame.index // provenance.sizes[0]
    frame = frame.iloc[np.argsort(data_sets, kind="stable")]
    sizes = np.bincount(data_sets, minlength=len(provenance.sizes))
    if (count := frame[modelled[-1]].count() // len(sizes)) < _FEWEST_ROWS:
        raise InputError(
            f"Only {count} rows of {timeline.in_words(numbers)} have all of their variables and "
            "lags, too few for a model. Leave out the last waves, or use ",
            Code("pooled=True", "--pooled"),
            ".",
        )
    stems = {name: stem for name, (stem, _) in timeline.lags.items() if stem == spec.treatment}
    stems |= {name: name for name in (spec.treatment, *modelled, *timeline.covariates)}
    return frame.reset_index(drop=True), Provenance(
        tuple(sizes.tolist()),
        provenance.given,
        provenance.positions[frame.index],
        {},
        {name: provenance.codes[x] for name, x in stems.items() if x in provenance.codes},
        keeps_incomplete=bool(frame.isna().any(axis=None)),
        imputation=provenance.imputation and Imputation({}, {}),
        surveys=provenance.surveys,
    )


def _possible(rows: Rows, timeline: Timeline) -> Formulas:
    """Without the terms in a time, a lag or a treatment that is constant or a copy."""
    treatments = list(rows.specification.arm(None))
    formulas = resolved(rows)
    for model, column in zip(rows.models, rows.modelled, strict=True):
        seen = rows.model_frame[rows.frame[column].notna().to_numpy()]
        useless = {x for x in (timeline.time, *treatments, *timeline.lags) if seen[x].nunique() < 2}
        for number, name in enumerate(treatments):
            if any(seen[name].equals(seen[other]) for other in treatments[:number]):
                useless.add(name)
        for name, (fixed, random) in formulas[model].items():
            kept = [term for term in fixed if useless.isdisjoint(rows.names.used_in([term]))]
            formulas[model][name] = Formula(kept, random)
    return formulas
