"""Warnings about arms that have too little in common to be compared."""

import numpy as np

from zoib_jax._base.errors import label, warn
from zoib_jax._data.columns import is_categorical
from zoib_jax._model.features import covariate_terms
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_MOST_APART = 0.6  # share of an arm
_FEWEST_ROWS = 10  # in an arm, to know its range
_MOST_ROWS = 20_000


def _share_apart(values: np.ndarray, treated: np.ndarray) -> float:
    """The larger share of one arm that lies outside the central 98% of the other."""

    def beyond(own: np.ndarray, other: np.ndarray) -> float:
        low = np.quantile(other, 0.01, method="lower")
        high = np.quantile(other, 0.99, method="higher")
        return float(np.mean((own < low) | (own > high)))

    arms = values[treated], values[~treated]
    return max(beyond(*arms), beyond(*arms[::-1]))


def check_overlap(study: Study) -> None:
    spec = study.specification
    arms = study.frame[spec.treatment].iloc[study.data_sets[0]]
    rows = np.flatnonzero(arms.isin([spec.control, spec.treated]))
    if len(rows) > _MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
    treated = (arms.iloc[rows] == spec.treated).to_numpy()
    if min(treated.sum(), (~treated).sum()) < _FEWEST_ROWS:
        return
    frame = study.model_frame.iloc[rows]
    x = covariate_terms(study, rows, (spec.control, spec.treated))
    between = f"{spec.treatment} = {label(spec.treated)} and {label(spec.control)}"

    for mediator in study.intermediates:
        m = max(mediator.as_numbers[rows].T, key=lambda own: _share_apart(own, treated))
        _check_mediator(mediator, m, x, treated, between)

    numeric = [name for name in study.covariates if not is_categorical(frame[name])]
    apart = {name: _share_apart(frame[name].to_numpy(), treated) for name in numeric}
    named = [name for name, share in apart.items() if share > _MOST_APART]
    share = max(apart.values(), default=0)
    if not named and study.covariates and (share := _jointly_apart(x, treated)) > _MOST_APART:
        named = study.covariates
    if named:
        warn(
            f"The arms {between} barely overlap in {', '.join(map(repr, named))}: {share:.0%} of "
            "one lies beyond the range of the other, so every effect is an extrapolation. Keep "
            "only the rows where both arms occur, and check that these come before the treatment."
        )


def _check_mediator(
    mediator: Variable, m: np.ndarray, x: np.ndarray, treated: np.ndarray, between: str
) -> None:
    shares = {"": _share_apart(m, treated)}
    if not mediator.law.atoms or mediator.on_mass.mean() < 0.2:
        slopes = np.linalg.lstsq(np.column_stack([x, treated]), m, rcond=1e-10)[0][:-1]
        shares[" for like covariates"] = _share_apart(m - x @ slopes, treated)
    if where := [words for words, share in shares.items() if share > _MOST_APART]:
        warn(
            f"The arms {between} barely overlap in the {mediator.kind} {mediator.column!r}"
            f"{where[0]}: {shares[where[0]]:.0%} of one lies beyond the range of the other. Direct "
            "and indirect effects are then an extrapolation of the outcome's model. Report the "
            "total effect, and see how far other formulas move the rest."
        )


def _jointly_apart(x: np.ndarray, treated: np.ndarray) -> float:
    """The share of one arm that lies beyond the other along their linear discriminant.

    Each row's score leaves it out, or many terms would part any arms.
    """
    weights = x @ np.linalg.pinv(x.T @ x, rcond=1e-10, hermitian=True)
    leverage = np.einsum("ij,ij->i", weights, x)
    fitted = x @ (weights.T @ treated)
    if x.shape[1] > len(x) / 2:
        return 0.0
    score = (fitted - leverage * treated) / np.maximum(1 - leverage, 1e-6)
    # With few distinct rows, leaving one out parts ties by arm. Both views must agree.
    return min(_share_apart(score, treated), _share_apart(fitted.round(9), treated))
