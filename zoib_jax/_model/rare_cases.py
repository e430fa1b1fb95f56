"""Fit the adaptive model of a rare outcome as if its cases were commoner.

Weighted to a small prevalence, a curve rests on the few controls that resemble the cases, and is
erratic. Giving the cases k times their weight adds just log k to every row's log-odds, which an
offset takes back. That needs the model to be right, so a stated one keeps the plain weights.
"""

import numpy as np
from scipy import special

from zoib_jax._model.observations.base import Observation
from zoib_jax._model.rows import Rows

_RAREST = 0.1  # the least share of the weight that the cases, or the controls, get in the fit


def log_tilt(rows: Rows, observation: Observation) -> float:
    """log k for this variable; 0 unless it is such an outcome."""
    spec, family = rows.specification, observation.family
    is_adaptive = spec.terms == "adaptive" and rows.names.split(family.formula)[1] is None
    is_outcome = observation.column == rows.modelled[-1]
    # A true score joins the outcome's likelihood to others, which the weights would then distort.
    if spec.prevalence is None or spec.noisy or not (is_outcome and is_adaptive):
        return 0.0
    if getattr(family, "link", None) != "logit":
        return 0.0
    sampled = observation.y.mean()
    share = np.average(observation.y, weights=rows.provenance.weights)
    tilted = np.clip(share, min(_RAREST, sampled), max(1 - _RAREST, sampled))
    return float(special.logit(tilted) - special.logit(share))
