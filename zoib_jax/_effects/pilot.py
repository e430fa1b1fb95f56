"""The pilot regression, which puts λ on a scale."""

import numpy as np
from scipy.special import expit

from zoib_jax._data.study import Study


def pilot_coefficient(study: Study, scale: str, number: int) -> float:
    """The mediator's coefficient, on unit scales, in a regression of the outcome.

    It adjusts for every term of the outcome's model that is free of this mediator, other mediators
    included. It is
    quasi-binomial for the logit scale and least squares for the linear one.
    """
    mediator, y = study.responses[number], study.outcome.y
    designs = dict.fromkeys(study.outcome.designs.values())
    terms = [d.factual[:, ~d.columns_using(mediator.column)] for d in designs]
    x = np.column_stack([*terms, mediator.y - mediator.y.mean()])
    weights = np.concatenate([study.survey_weights(rows) for rows in study.parts])
    theta = np.zeros(x.shape[1])
    for _ in range(50):
        fitted = expit(x @ theta) if scale == "logit" else x @ theta
        slope = weights * (fitted * (1 - fitted) if scale == "logit" else 1)
        step = np.linalg.lstsq((x.T * slope) @ x, x.T @ (weights * (y - fitted)), rcond=1e-12)[0]
        theta += step
        if np.abs(step).max() < 1e-9:
            break
    return float(theta[-1])
