"""Predictors for estimators that use the formulas' terms but none of the families."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from zoib_jax._counterfactual.designs import with_constants
from zoib_jax._inference.model_free.censoring_weights import Stage
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

FEWEST_ON_A_MASS = 5


class Features(NamedTuple):
    """Matrices[row, term], which may be collinear."""

    covariates: np.ndarray
    with_mediator: np.ndarray
    outcome: tuple[np.ndarray, np.ndarray]  # of the outcome's mean, under each arm


def _distinct(*matrices: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each list of matrices as one, without columns that repeat an earlier one in every list."""
    probe = np.random.default_rng(0).random(len(matrices[0][0]))
    marks = np.array([np.concatenate([probe @ x for x in parts]) for parts in matrices])
    keep = np.zeros(marks.shape[1], bool)
    keep[np.unique(marks.round(7), axis=1, return_index=True)[1]] = True
    masks = np.split(keep, np.cumsum([x.shape[1] for x in matrices[0]])[:-1])
    return [np.hstack([x[:, k] for x, k in zip(parts, masks, strict=True)]) for parts in matrices]


def _terms(study: Study, rows: np.ndarray, level: Any) -> tuple[np.ndarray, np.ndarray]:
    """All designs' columns under one treatment: those without a mediator, and those with one."""
    treatment = study.specification.treatment
    arm = with_constants(study.model_frame.iloc[rows], {treatment: level})
    later = [variable.column for variable in study.intermediates]
    split = [
        (d.changed(d.factual[rows], arm, [treatment]), d.columns_using(*later))
        for d in study.designs
    ]
    fixed, moving = [x[:, ~using] for x, using in split], [x[:, using] for x, using in split]
    for variable in study.variables:
        if term := variable.location.shrunk:
            without, with_later = term.design.summaries(arm, later)
            fixed.append(without)
            moving.append(with_later)
    return np.hstack(fixed), np.hstack(moving)


def covariate_terms(study: Study, rows: np.ndarray, levels: Sequence[Any]) -> np.ndarray:
    """An intercept, and every function of the covariates that some formula uses."""
    return _distinct([_terms(study, rows, level)[0] for level in levels])[0]


def mass_indicators(mediator: Variable, m: np.ndarray) -> dict[float, np.ndarray]:
    """Which rows lie on each point mass that enough rows are on, and enough are off."""
    on = {atom: m == atom for atom in mediator.law.atoms}
    return {k: v for k, v in on.items() if min(v.sum(), (~v).sum()) >= FEWEST_ON_A_MASS}


def features(study: Study, rows: np.ndarray, levels: Sequence[Any], arms: np.ndarray) -> Features:
    """The features of these rows. arms[arm, row] says which arm each row is in."""
    fixed, moving = zip(*(_terms(study, rows, level) for level in levels), strict=True)
    (x,) = _distinct(fixed)
    centred = [v.y[rows] - v.y[rows].mean() for v in study.intermediates]
    masses = [on for v in study.intermediates for on in mass_indicators(v, v.y[rows]).values()]
    in_both = [on for on in masses if min(on[arm].sum() for arm in arms) >= FEWEST_ON_A_MASS]
    main = np.column_stack([*centred, *masses])
    by_arm = np.column_stack([np.ones(len(rows)), *centred, *in_both])
    outcome = _distinct(*([x, main, by_arm * a, fixed[a], moving[a]] for a in (0, 1)))
    return Features(x, _distinct([x, main, *moving])[0], (outcome[0], outcome[1]))


def dropout_stages(
    study: Study, last: Variable, rows: np.ndarray, x: np.ndarray, arms: np.ndarray
) -> list[Stage]:
    """Each variable up to `last` at which some of these rows drop out.

    That may depend on the covariates' terms `x` and, in each arm, on the earlier variables.
    """
    stages = []
    before = np.ones(len(rows), bool)
    earlier = [np.ones(len(rows))]
    for variable in study.variables[: study.variables.index(last) + 1]:
        after = variable.seen[rows]
        if (before != after).any():
            by_arm = [values * arm for values in earlier for arm in arms]
            stages.append(Stage(np.column_stack([x, *by_arm]), before, after))
        before = after
        y = variable.y[rows]
        earlier += [y - y.mean(), *mass_indicators(variable, y).values()]
    return stages
