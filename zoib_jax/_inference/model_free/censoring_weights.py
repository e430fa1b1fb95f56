"""Weights by the inverse chance of staying in a study, for the estimators that use no family."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zoib_jax._inference.model_free.glm import Glm


class Stage(NamedTuple):
    """One point at which rows drop out."""

    x: np.ndarray  # [row, term]: what is known before it
    before: np.ndarray  # which rows reach it
    after: np.ndarray  # and which pass it


class CensoringWeights:
    """The rows that pass all stages, weighted to stand for everyone."""

    def __init__(self, stages: Sequence[Stage], weights: np.ndarray) -> None:
        self._models = [
            (stage.x, Glm(stage.x, stage.after, weights * stage.before, logistic=True))
            for stage in stages
        ]
        self.weights = np.ones(len(weights))
        for stage, (_, model) in zip(stages, self._models, strict=True):
            self.weights *= stage.after / np.maximum(model.fitted, 1e-12)

    def whole_influence(self, influence: np.ndarray) -> np.ndarray:
        """Each row's influence on a weighted estimate, with what it does to the weights."""
        return influence - sum(
            model.influence(x.T @ (influence * (1 - model.fitted))) for x, model in self._models
        )
