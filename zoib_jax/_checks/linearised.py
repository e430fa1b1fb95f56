"""How each row moves what is computed from the fit.

A model's estimate and a model-free one share their data. These influences give the spread of the
gap between them, which is far smaller than that of either.
"""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from zoib_jax._counterfactual.population import Population
from zoib_jax._effects.integration import USUAL, Request, averages
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._engine.remembering import RememberingProbes, reusing_runs
from zoib_jax._inference.asymptotic.influence import linearise
from zoib_jax._inference.posterior import by_draw

_STEP = 0.5  # posterior SDs; long enough that a simulated mediator moves smoothly
_PROBING_K, _PROBING_ROWS = 8, 2000


def probed(population: Population, request: Request, engine: FitEngine) -> np.ndarray:
    """The effects[probe, effect], with enough replicates: their error depends on K·√rows."""
    enough = math.ceil(_PROBING_K * math.sqrt(_PROBING_ROWS / len(engine.study.frame)))
    method = USUAL.suited_to(engine, population, request)._replace(K=min(_PROBING_K, enough))
    return averages(engine, population, method, request).effects[:, 0]


class Linearised:
    """A fit's first-order dependence on its rows.

    With random effects no block is linearised, which errs on the side of passing a test.
    """

    def __init__(self, engine: FitEngine) -> None:
        study, posterior = engine.study, engine.posterior
        self._engine = engine
        draws = posterior.original or by_draw(posterior.coefficients)
        self._centre = jax.tree.map(lambda x: x.mean(axis=0), draws)
        self._blocks = [] if study.factors else engine.plan.blocks
        self._thetas = [engine.plan.theta(block, self._centre) for block in self._blocks]
        data = [block.data for block in self._blocks]
        self._linearisations = linearise(data, self._thetas, study.sampling.weights)

    @functools.cached_property
    def _probes(self) -> FitEngine:
        """A step each way in every direction."""
        probes = []
        for block, theta, x in zip(self._blocks, self._thetas, self._linearisations, strict=True):
            moved = theta + _STEP * np.vstack([x.directions.T, -x.directions.T])
            parts = np.split(moved, np.cumsum(block.data.widths)[:-1], axis=1)
            probe = jax.tree.map(functools.partial(np.tile, reps=(len(moved), 1)), self._centre)
            for p, part in zip(block.predictors, parts, strict=True):
                probe[p.model].update(self._engine.plan.of_predictor(p, part))
            probes.append(probe)
        return RememberingProbes(self._engine, jax.tree.map(lambda *x: np.concatenate(x), *probes))

    def influence(self, compute: Callable[[FitEngine], np.ndarray]) -> np.ndarray:
        """[quantity, row]: each row's influence on the values[probe, quantity] of `compute`."""
        with reusing_runs():
            values = compute(self._probes)
        by_block = np.split(values, np.cumsum([2 * len(theta) for theta in self._thetas])[:-1])
        rates = (np.subtract(*np.split(both, 2)) / (2 * _STEP) for both in by_block)
        pairs = zip(self._linearisations, rates, strict=True)
        return np.sum([x.influence(rate) for x, rate in pairs], axis=0)
