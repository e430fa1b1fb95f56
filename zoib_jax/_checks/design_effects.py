"""How much a sampling design raises the variance of each main effect."""

import functools

import numpy as np
import pandas as pd

from zoib_jax._checks.linearised import Linearised, probed
from zoib_jax._counterfactual.population import select
from zoib_jax._effects.decompositions import decomposition, kind_of
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._records.context import Question


def design_effects(engine: FitEngine) -> pd.Series:
    """Each one's variance, over that in a simple random sample of as many rows.

    Both come from the rows' influences on the coefficients, in the first data set.
    """
    engine = engine.first
    study, sampling = engine.study, engine.study.sampling
    population = select(study)
    request, _ = decomposition(engine, population, Question(kind_of(study), options=("control",)))
    influence = Linearised(engine).influence(functools.partial(probed, population, request))
    influence -= np.outer(influence.mean(axis=1), sampling.weights)  # a penalty leaves a mean
    # An influence holds its row's weight, and the population's variance needs that only once.
    at_random = (influence**2 / sampling.weights).sum(axis=1)
    is_fixed = at_random <= 1e-8 * at_random.max()  # such as an effect that the model sets to 0
    ratios = np.diag(sampling.covariance(influence)) / np.where(is_fixed, np.nan, at_random)
    return pd.Series(ratios, pd.Index(request.estimand.names, name="effect"), name="design effect")
