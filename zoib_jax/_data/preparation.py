"""From the user's table and arguments to a checked `Study`."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base.arguments import one_of
from zoib_jax._base.errors import InputError, examples, label, warn
from zoib_jax._data import columns, identification, labels
from zoib_jax._data.bounds import check_bounds
from zoib_jax._data.counterfactual import Counterfactual
from zoib_jax._data.derived import check_derived
from zoib_jax._data.formulas import Names
from zoib_jax._data.imputations import unstacked
from zoib_jax._data.overlap import check_overlap
from zoib_jax._data.responses import check_response
from zoib_jax._data.study import Provenance, Specification, Study
from zoib_jax._data.tables import as_frame
from zoib_jax._data.treatment import choose_levels, has_arms
from zoib_jax._families.base import Family
from zoib_jax._families.zoib import ZOIB

_FEW_UNITS = 8  # in one arm


def specify(
    treatment: str, mediator: Family | str, outcome: Family | str, covariates: Any, **options: Any
) -> Specification:
    """The arguments that state a model, in one form."""
    if isinstance(covariates, str) or not isinstance(covariates, Iterable):
        covariates = [] if covariates is None else [covariates]
    one_of("heterogeneous", options.get("heterogeneous", False), (False, True))
    for argument in ("cluster", "weights"):
        if not isinstance(options.get(argument), str | None):
            raise InputError(f"{argument} must be the name of a column. Add it to the data first.")
    return Specification(
        str(treatment),
        _as_family("mediator", mediator),
        _as_family("outcome", outcome),
        tuple(map(str, covariates)),
        **options,
    )


def _as_family(role: str, given: Family | str) -> Family:
    if not isinstance(given, Family | str):
        raise InputError(
            f"The {role} must be a column name or a family such as zj.ZOIB('y', bounds=(1, 5)), "
            f"not {type(given).__name__}."
        )
    return ZOIB(given) if isinstance(given, str) else given


def prepare(data: Any, spec: Specification, missing: str = "drop") -> Study:
    """Check everything that can be checked before sampling."""
    one_of("missing", missing, ("drop", "raise"))
    given = data if isinstance(data, list | tuple) else [data]
    frames = [part for table in given for part in unstacked(as_frame(table))]
    if not frames:
        raise InputError("The list of imputed data sets is empty.")
    mediator, outcome, predictors = _roles(frames[0], spec)
    extras = [name for name in (spec.cluster, spec.weights) if name is not None]
    used = list(dict.fromkeys([spec.treatment, mediator, outcome, *predictors, *extras]))
    frame, provenance = _complete_rows(frames, used, spec, missing)

    declared = frame[[mediator, outcome]]  # an ordinal scale keeps the levels that nobody chose
    frame = pd.DataFrame(
        {k: columns.without_unused_levels(v).array for k, v in frame.items()}, frame.index
    )

    codes = provenance.codes
    _check_labels(frame, frames[0], spec, (mediator, outcome), codes)
    control, treated = choose_levels(
        frame[spec.treatment], spec.control, spec.treated, codes.get(spec.treatment, {})
    )
    arms = frame[spec.treatment]
    if columns.is_categorical(arms):
        others = [level for level in arms.cat.categories if level != control]
        frame[spec.treatment] = arms.cat.reorder_categories([control, *others])
    families: dict[str, Any] = {}
    for role, name in (("mediator", mediator), ("outcome", outcome)):
        families[role], checked = check_response(
            getattr(spec, role), declared[name], codes.get(name, {})
        )
        frame[name] = columns.without_unused_levels(checked)
    spec = dataclasses.replace(spec, control=control, treated=treated, **families)

    first = frame.iloc[: provenance.sizes[0]]
    identification.check_covariates(first, predictors, spec.treatment)
    _check_sampling_design(frame, spec)
    _check_units_by_arm(first, spec)
    study = Study(spec, frame, provenance)
    any_derived = check_derived(study, frames[0])
    identification.check_designs(study)
    for name in filter(codes.__contains__, study.predictors):
        if not columns.is_categorical(frame[name]) and not any(
            name in design.factors for design in study.designs
        ):
            labels.warn_if_partly_labelled(frame[name], codes[name])
    for response in study.responses:
        check_bounds(response, provenance.sizes[0])
    # Refuse what the g-formula cannot honour now, not after the sampling.
    for design in study.designs:
        if not (design.is_linear_in(mediator) and design.is_linear_in(spec.treatment)):
            rows = study.model_frame.iloc[:4096]
            Counterfactual(study, design).regressors(rows, (control, treated))
    if not any_derived:  # such a column parts the arms by itself
        check_overlap(study)
    return study


def _roles(frame: pd.DataFrame, spec: Specification) -> tuple[str, str, list[str]]:
    """The mediator's column, the outcome's, and all other predictors."""
    names = Names(frame.columns)
    columns.require_columns(frame, [spec.treatment, *spec.covariates])
    (mediator, mediator_side), (outcome, outcome_side) = (
        names.split(family.formula) for family in (spec.mediator, spec.outcome)
    )
    roles = [
        (spec.treatment, "the treatment"),
        (mediator, "the mediator"),
        (outcome, "the outcome"),
    ]
    for (name, role), count in Counter(
        roles + [(c, "a covariate") for c in spec.covariates]
    ).items():
        other = next((r for n, r in roles if n == name and r != role), None)
        if other or count > 1:
            raise InputError(
                f"{name!r} is given twice, as {other or role} and as {role}. Give each column "
                "one role."
            )

    def variables(family: Family, right_side: str | None, defaults: list[str]) -> list[str]:
        main = defaults if right_side is None else names.used_in(names.parse(right_side))
        own = [
            main if p.formula is None else names.used_in(names.parse(p.formula))
            for p in family.parameters
        ]
        found = list(dict.fromkeys(name for group in own for name in group))
        if unused := [name for name in spec.covariates if name not in found]:
            warn(
                f"The formula {family.formula!r} stands as written, so it does not adjust for the "
                f"listed covariates {examples(unused)}. Add them to it if they are confounders."
            )
        return found

    of_mediator = variables(spec.mediator, mediator_side, [spec.treatment, *spec.covariates])
    of_outcome = variables(spec.outcome, outcome_side, [spec.treatment, mediator, *spec.covariates])
    for name, found, role in (
        (outcome, of_mediator, "mediator"),
        (mediator, of_mediator, "mediator"),
        (outcome, of_outcome, "outcome"),
    ):
        if name in found:
            raise InputError(
                f"{name!r} is among the predictors of the {role}, but it does not come before the "
                f"{role}. Remove it from that formula."
            )
    for name, found, role in (
        (mediator, of_outcome, "outcome"),
        (spec.treatment, of_mediator, "mediator"),
    ):
        if name not in found:
            raise InputError(
                f"{name!r} is missing from the formula of the {role}, so the indirect effect would "
                f"be zero by construction. Add it to {getattr(spec, role).formula!r}."
            )
    if spec.treatment not in of_outcome:
        warn(
            f"The treatment {spec.treatment!r} is missing from the outcome's formula, so the "
            "direct "
            "effect is zero by construction. Add it, unless you mean to assume that."
        )
    taken = (spec.treatment, mediator, outcome)
    for argument in ("cluster", "weights"):
        if getattr(spec, argument) in taken:
            raise InputError(f"{getattr(spec, argument)!r} cannot also be the {argument} column.")
    return (
        mediator,
        outcome,
        [name for name in dict.fromkeys(of_mediator + of_outcome) if name not in taken],
    )


def _complete_rows(
    frames: list[pd.DataFrame], used: list[str], spec: Specification, missing: str
) -> tuple[pd.DataFrame, Provenance]:
    """The rows that both models can use, in tidy columns."""
    for frame in frames:
        columns.require_columns(frame, used)
    stacked = pd.concat([frame[used] for frame in frames]) if len(frames) > 1 else frames[0][used]
    if stacked.empty:
        raise InputError("The data have no rows. Check any filter applied to them.")
    tidy = {
        name: columns.tidy(stacked[name], labels_only=name == spec.cluster).array for name in used
    }
    table = pd.DataFrame(tidy, index=stacked.index)
    absent = table.isna()
    complete = ~absent.any(axis=1).to_numpy()
    counts = {str(name): int(count) for name, count in absent.sum().items() if count}
    if counts:
        by_column = ", ".join(f"{name!r}: {count}" for name, count in counts.items())
        loss = f"{(~complete).sum()} of {len(table)} rows have missing values ({by_column})."
        if missing == "raise" or complete.sum() < 2:
            raise InputError(f"{loss} Remove or impute them, or leave out the emptiest columns.")
        warn(
            f"{loss} Both models use the other {complete.sum()}. To keep them all, pass a list of "
            "multiply imputed data sets."
        )
    table = table[complete].copy()
    kept = [
        np.flatnonzero(part)
        for part in np.split(complete, np.cumsum([len(f) for f in frames])[:-1])
    ]
    if not all(map(len, kept)):
        raise InputError(
            "One of the imputed data sets has no complete rows. Remove it from the list."
        )
    return table, Provenance(
        tuple(map(len, kept)),
        len(stacked),
        np.concatenate(kept),
        counts,
        *(
            labels.attribute(frames[0], key, used)
            for key in (labels.VALUE_CODES, labels.VARIABLE_LABELS)
        ),
    )


def _check_sampling_design(frame: pd.DataFrame, spec: Specification) -> None:
    if spec.weights is not None:
        weights = frame[spec.weights]
        bad = weights if columns.is_categorical(weights) else weights[weights <= 0]
        if len(bad):
            raise InputError(
                f"The weights in {spec.weights!r} must be numbers above 0, not "
                f"{examples(bad.unique())}. Correct them, or remove those rows."
            )
    if spec.cluster is not None and (count := frame[spec.cluster].nunique()) < 20:
        if count < 4:
            raise InputError(
                f"{spec.cluster!r} has only {count} clusters, too few to resample. "
                "Use it as a covariate instead."
            )
        warn(
            f"{spec.cluster!r} has only {count} clusters, so intervals will tend to be too narrow."
        )


def _check_units_by_arm(frame: pd.DataFrame, spec: Specification) -> None:
    arms = frame[spec.treatment]
    if spec.cluster is None or not has_arms(arms):
        return
    for level in (spec.control, spec.treated):
        if 0 < (count := frame[spec.cluster][(arms == level).to_numpy()].nunique()) < _FEW_UNITS:
            warn(
                f"The arm {spec.treatment} = {label(level)} has only {count} of the clusters in "
                f"{spec.cluster!r}, so intervals will tend to be too narrow. Resamples without "
                "it are replaced. Only more clusters in that arm can mend this."
            )


def _check_labels(
    frame: pd.DataFrame,
    given: pd.DataFrame,
    spec: Specification,
    responses: tuple[str, str],
    codes: Mapping[str, labels.Codes],
) -> None:
    for name, column in frame.items():
        # In a covariate of plain text, "refused" is a level like any other.
        if (
            name in codes
            or columns.is_categorical(given[name])
            or (columns.is_categorical(column) and name in (spec.treatment, *responses))
        ):
            labels.warn_of_non_answers(column, codes.get(str(name), {}))
    for name, family in zip(responses, (spec.mediator, spec.outcome), strict=True):
        upper = getattr(family, "bounds", (0, 1))[1]
        in_percent = name in given.attrs.get(labels.PERCENT_CELLS, ())
        if (
            in_percent
            and upper > 2
            and not columns.is_categorical(frame[name])
            and frame[name].max() <= upper / 50 < np.inf
        ):
            raise InputError(
                f"The cells of {name!r} are formatted as percentages: one that shows 45% holds "
                f"0.45. Give its bounds as fractions, such as (0, 1), and not up to {upper:g}."
            )
