"""Find counts that vary more than their family allows, which makes its intervals too narrow."""

import jax
import numpy as np

from zoib_jax._base.calls import family_name
from zoib_jax._base.errors import Caution
from zoib_jax._base.text import Quoted, Text, sentence
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._inference.posterior import by_draw
from zoib_jax._model.remedies import with_family

_TOLERATED = 1.2  # times the variance; intervals are then a tenth too short
_CLEAR = 3.5  # standard errors


def overdispersion(engine: FitEngine) -> list[Caution]:
    """A warning for each. A bootstrap's intervals do not lean on the variance, so it has none."""
    study, posterior = engine.study, engine.posterior
    cautions = []
    for variable in study.variables:
        wider = variable.law.advice.if_overdispersed
        if wider is None or study.sampling.is_resampled:
            continue
        draws = by_draw((posterior.coefficients[variable.model], posterior.effects))
        coefficients, effects = jax.tree.map(lambda x: x.mean(axis=0), draws)
        regression, counted = variable.regression, variable.counted
        by_row = study.effects_by_row(effects, counted)
        eta = regression.linear_predictors(regression.matrices(counted), coefficients, by_row)
        mean, variance = variable.law.moments(eta)
        squares = (variable.y[counted] - mean) ** 2 / variance
        error = np.sqrt(np.sum(2 + 1 / variance)) / len(squares)
        if squares.mean() > max(_TOLERATED, 1 + _CLEAR * error):
            finding = sentence(
                "{column} varies {ratio:.1f} times as much as its {family} model allows, so the "
                "intervals are too narrow.",
                column=Quoted(variable.column),
                ratio=squares.mean(),
                family=type(variable.family).__name__,
            )
            remedy = Text("Use ", with_family(study, variable, wider) or family_name(wider), ".")
            cautions.append(Caution("overdispersion", finding, remedy))
    return cautions
