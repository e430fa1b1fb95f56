"""The outcome's change for one unit of each earlier variable: the b paths of the diagram."""

from typing import Any

import numpy as np

from zoib_jax._counterfactual.population import select
from zoib_jax._effects.decompositions import decomposition
from zoib_jax._effects.integration import USUAL, averaged, effect_index
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._gformula import estimands
from zoib_jax._model.variable import Variable
from zoib_jax._records.context import Question
from zoib_jax._results.estimates import Estimates


def _held_values(variable: Variable, weights: np.ndarray) -> np.ndarray:
    """Its median and its quartiles or, if those are equal, the values next to them."""
    values = variable.observation.recorded[variable.seen]
    options: Any = {"method": "inverted_cdf", "weights": weights[variable.seen]}
    middle, low, high = np.quantile(values, [0.5, 0.25, 0.75], **options)
    if low == high:
        low = values[values < middle].max(initial=values.min())
        high = values[values > middle].min(initial=values.max())
    return np.array([middle, low, high])


def effects_per_unit(engine: FitEngine, question: Question) -> Estimates:
    """Between each one's quartiles, under treatment, with the others held at their medians.

    `question` is that of the main effects. A nominal variable's row has no meaning.
    """
    study = engine.study
    population = select(study)
    request, context = decomposition(engine, population, question)
    held = {k: _held_values(v, study.sampling.weights) for k, v in enumerate(study.intermediates)}
    spans = np.array([request.measure.span / (high - low) for _, low, high in held.values()])
    request = request._replace(
        estimand=estimands.of_held(len(study.variables)),
        measure=request.measure._replace(span=spans),
        held=held,
    )
    index = effect_index({"mediator": study.modelled[:-1]}, ["per_unit"])
    return Estimates(averaged(engine, population, USUAL, request, context, index))
