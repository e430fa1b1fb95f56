"""How a simulated study records its true scores."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._inference.true_scores.one_factor import one_factor
from zoib_jax._model.observations.items import ByItems
from zoib_jax._model.study import Study

Records = Mapping[str, np.ndarray]
"""By noisy column, values[row, item] in the user's units. A stated reliability makes one item."""


def with_errors(
    study: Study, frame: pd.DataFrame, of_items: Mapping[str, Any], rng: np.random.Generator
) -> Records:
    """`frame` has the true scores."""
    records = {}
    for name, noisy in study.noisy.items():
        true_scores = noisy.scale.to_unit(frame[name].to_numpy(float))
        values = noisy.scale.from_unit(noisy.with_errors(true_scores, of_items.get(name), rng))
        records[name] = values
    return records


def with_items(
    study: Study, data: pd.DataFrame, records: Records, rng: np.random.Generator
) -> pd.DataFrame:
    """The table with each scale's items, as they were asked. A row without the score has none."""
    for name, scale in study.specification.scales.items():
        scores = data[name].to_numpy(float)[:, None]
        if isinstance(study.noisy.get(name), ByItems):
            values = records[name] + 0 * scores
        else:  # only their mean is modelled
            factor = one_factor(study.provenance.answers_to(name), study.provenance.weights)
            errors = rng.normal(0, factor.error_sds, (len(data), len(scale.items)))
            values = factor.intercepts + factor.loadings * scores + errors
            values += scores - values.mean(axis=1, keepdims=True)
        pivot = study.provenance.answers[0][name].pivot
        values = np.where(np.isin(scale.items, scale.reverse), pivot - values, values)
        data = data.assign(**dict(zip(scale.items, values.round(12).T, strict=True)))
    return data
