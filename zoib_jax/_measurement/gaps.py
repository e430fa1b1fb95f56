"""The score of a row that lacks some of a scale's items."""

import numpy as np
import pandas as pd

from zoib_jax._data.provenance import Provenance
from zoib_jax._inference.true_scores.one_factor import partial_rows, with_gaps_modelled


def with_completed_scores(
    frame: pd.DataFrame, provenance: Provenance, columns: list[str]
) -> pd.DataFrame:
    """Items may be missing at random, given the other items and these columns of the model."""
    frame = frame.copy(deep=False)
    for name in provenance.answers[0] if provenance.answers else ():
        others = frame[columns].drop(columns=name, errors="ignore")
        answers, weights = provenance.answers_to(name), provenance.weights
        parts = [_scores(answers[k], weights[k], others.iloc[k]) for k in provenance.slices]
        frame[name] = np.concatenate(parts)
    return frame


def _scores(answers: np.ndarray, weights: np.ndarray, others: pd.DataFrame) -> np.ndarray:
    """Expected values would vary too little, and so give intervals that are too short.

    So each row keeps its own unbiased score, and only their regression is the expected ones'.
    """
    partial = partial_rows(answers)
    if not partial.any():
        return answers.mean(axis=1)
    predictors = as_predictors(others)
    factor, completed = with_gaps_modelled(answers, weights, predictors)
    scores = factor.scores(answers)
    x, gaps = predictors[partial], (completed.mean(axis=1) - scores)[partial]
    roots = np.sqrt(weights[partial])
    scores[partial] += x @ np.linalg.lstsq(x * roots[:, None], gaps * roots)[0]
    return scores


def as_predictors(others: pd.DataFrame) -> np.ndarray:
    """[row, :]: a constant, the standardised columns, and marks of their own gaps."""
    numbers = pd.get_dummies(others, dtype=float).astype(float)
    values = np.hstack([numbers.fillna(numbers.mean()), others.isna()])
    values = values[:, np.ptp(values, axis=0) > 0]
    return np.column_stack([np.ones(len(values)), (values - values.mean(0)) / values.std(0)])
