"""How each row moves what is computed from the fit.

A model's estimate and a model-free one share their data. These influences give the spread of the
gap between them, which is far smaller than that of either.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np

from zoib_jax._engine.fitted import FitEngine
from zoib_jax._engine.remembering import RememberingProbes, reusing_runs
from zoib_jax._inference.asymptotic.influence import linearise
from zoib_jax._inference.posterior import by_draw

_STEP = 0.5  # posterior SDs; long enough that a simulated mediator moves smoothly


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
        """Each row's influence on what `compute` gives."""
        with reusing_runs():
            values = compute(self._probes)
        by_block = np.split(values, np.cumsum([2 * len(theta) for theta in self._thetas])[:-1])
        rates = (np.subtract(*both.reshape(2, -1, 1)) / (2 * _STEP) for both in by_block)
        pairs = zip(self._linearisations, rates, strict=True)
        return np.sum([x.influence(rate)[0] for x, rate in pairs], axis=0)
