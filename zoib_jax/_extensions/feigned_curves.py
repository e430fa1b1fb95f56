"""Find the noisy scores whose skew would pass for a curve. See docs/method.md.

If a true score is not normal, its mean given the recorded one is curved. A model of normal true
scores can only put that curve into the later regressions, where it moves the indirect effect.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from zoib_jax._extensions.modes import AtMode, Modes
from zoib_jax._inference.true_scores.errors import CensoredErrors, OrdinalItems
from zoib_jax._model.observations.noisy import Noisy
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_NOT_NORMAL, _REAL_CURVE = 0.05, 0.02  # p-values
_MATERIAL = 0.25  # squared standard errors, from which a feigned curve could be taken up
_ROWS_A_COLUMN = 5


class _Bends(NamedTuple):
    """A score's residual, a U and an S in it, and the errors' regression on those two."""

    line: np.ndarray  # [row], with a variance of 1
    curves: np.ndarray  # [row, curve], orthogonal to the line
    feigned: np.ndarray  # [curve]: the coefficients that a slope of 1 on the line would show
    covariance: np.ndarray  # of that estimate


def feigning_scores(study: Study, modes: Modes) -> dict[str, bool]:
    """Each such score, and whether a later variable has a curve that its skew cannot explain."""
    verdicts: dict[str, list[tuple[bool, bool]]] = {}
    for variable, noisy in _uses(study):
        if (bends := _bends(study, variable, noisy)) is not None:
            verdict = _verdict(modes.of(study), variable, noisy, bends)
            verdicts.setdefault(noisy.column, []).append(verdict)
    anywhere = {name: np.any(x, axis=0) for name, x in verdicts.items()}
    return {name: bool(is_real) for name, (is_feigned, is_real) in anywhere.items() if is_feigned}


def held_straight(study: Study, modes: Modes) -> list[str]:
    """The scores in which the library should choose no curve. `study` has the recorded ones."""
    return [name for name, is_real in feigning_scores(study, modes).items() if not is_real]


def _uses(study: Study) -> Iterator[tuple[Variable, Noisy]]:
    """Thresholds and censoring explain a skew by themselves, so they are not tested."""
    for name, noisy in study.noisy.items():
        if not isinstance(noisy.errors, CensoredErrors | OrdinalItems):
            yield from ((v, noisy) for v in study.variables if name in v.location.design.inputs)


def _other_columns(variable: Variable, noisy: Noisy) -> np.ndarray:
    design = variable.location.design
    return design.factual[:, ~design.columns_using(noisy.column)]


def _residuals(y: np.ndarray, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = x.T * weights
    return y - x @ np.linalg.lstsq(weighted @ x, weighted @ y)[0]


def _bends(study: Study, variable: Variable, noisy: Noisy) -> _Bends | None:
    """None if the score could be normal, given the variable's other predictors."""
    others = _other_columns(variable, noisy)
    shares = study.sampling.weights * noisy.seen
    if np.count_nonzero(shares) < _ROWS_A_COLUMN * (others.shape[1] + 3):
        return None
    shares = shares / shares.sum()
    residuals = _residuals(noisy.scores, others, shares)
    variance = shares @ residuals**2
    z = residuals / math.sqrt(variance)
    shapes = np.column_stack([np.hypot(z, 1), np.tanh(z)])
    slopes = np.column_stack([z / np.hypot(z, 1), 1 - np.tanh(z) ** 2]) - (shares * z) @ shapes
    curves = _residuals(shapes, np.column_stack([np.ones(len(z)), z]), shares)
    # By Stein's lemma, a normal error's covariance with a curve is its variance times the curve's
    # mean slope. That slope is 0 if the whole residual is normal.
    mean_slopes = shares @ slopes
    influence = shares[:, None] * (slopes - z[:, None] * curves - mean_slopes)
    covariance = study.sampling.covariance(influence.T)
    if _p_value(mean_slopes, covariance) > _NOT_NORMAL:
        return None
    noise = min(noisy.error_sd**2 / variance, 0.99)
    to_curves = -noise / (1 - noise) * np.linalg.pinv((curves.T * shares) @ curves)
    return _Bends(z, curves, to_curves @ mean_slopes, to_curves @ covariance @ to_curves)


def _verdict(at: AtMode, variable: Variable, noisy: Noisy, bends: _Bends) -> tuple[bool, bool]:
    """Whether the feigned curve is material, and whether the curve that is seen is another."""
    location = variable.location
    if (model := at.working_model(location)) is None:
        return False, False
    fitted = location.design.factual @ at.coefficients[location.model][location.name]
    steps = np.divide(model.gradients, model.weights, out=fitted * 0, where=model.weights > 0)
    x = np.column_stack([_other_columns(variable, noisy), bends.line, bends.curves])
    weighted = x.T * (model.weights * noisy.seen)
    estimator = np.linalg.pinv(weighted @ x) @ weighted
    coefficients = estimator @ (fitted + steps)
    covariance = at.study.sampling.covariance(estimator[-2:] * (fitted + steps - x @ coefficients))
    slope, seen = coefficients[-3], coefficients[-2:]
    signal = np.std(x[:, -3:] @ coefficients[-3:])  # a real curve is distorted as a line is
    is_material = signal**2 * bends.feigned @ np.linalg.pinv(covariance) @ bends.feigned > _MATERIAL
    feigned, covariance = slope * bends.feigned, covariance + slope**2 * bends.covariance
    precision = np.linalg.pinv(covariance)
    size = feigned @ precision @ feigned
    # The errors of a bounded score shrink towards its ends, and then feign less, or nothing.
    share = np.clip(feigned @ precision @ seen / max(size, 1e-12), 0, 1)
    return is_material, _p_value(seen - share * feigned, covariance) < _REAL_CURVE


def _p_value(estimates: np.ndarray, covariance: np.ndarray) -> float:
    return special.chdtrc(len(estimates), estimates @ np.linalg.pinv(covariance) @ estimates)
