"""How each row of the first data set moves what is computed from the fit.

A model's estimate and a model-free one share their data. These influences give the spread of the
gap between them, which is far smaller than that of either.
"""

import functools
from collections.abc import Callable, Mapping

import jax
import numpy as np

from zoib_jax._base.compile import FAST_COMPILE, Program
from zoib_jax._engine.fitted import FitEngine, Probes
from zoib_jax._families.law import Law
from zoib_jax._gformula.driver import take
from zoib_jax._inference.influence import linearise
from zoib_jax._model.variable import Variable

_STEP = 0.5  # posterior SDs; long enough that a simulated mediator moves smoothly
_NUDGE = 1e-5
_DRAWS = 64


def conditional_mean(law: Law, eta: Mapping[str, jax.Array]) -> jax.Array:
    return law.mean(eta)


_mean = Program(conditional_mean, FAST_COMPILE)


class Linearised:
    """A fit's first-order dependence on its rows.

    With random effects no block is linearised, which errs on the side of passing a test.
    """

    def __init__(self, engine: FitEngine) -> None:
        study, posterior = engine.study, engine.posterior
        self._engine = engine
        self._rows = study.data_sets[0]
        if posterior.original is None:
            self._draws = engine.of_data_set(posterior.coefficients)
        else:
            self._draws = jax.tree.map(lambda x: x[:1], posterior.original)
        self._centre = jax.tree.map(lambda x: x.mean(axis=0), self._draws)
        self._blocks = [] if study.factors else engine.plan.blocks
        self._thetas = [engine.plan.theta(block, self._centre) for block in self._blocks]
        data = [block.data for block in self._blocks]
        self._linearisations = linearise(data, self._thetas, study.weights[self._rows])

    def influence(self, compute: Callable[[FitEngine], np.ndarray]) -> np.ndarray:
        """Each row's influence on what `compute` gives, from a step each way in every direction."""
        probes = []
        for block, theta, own in zip(self._blocks, self._thetas, self._linearisations, strict=True):
            moved = theta + _STEP * np.vstack([own.root.T, -own.root.T])
            parts = np.split(moved, np.cumsum(block.data.widths)[:-1], axis=1)
            probe = jax.tree.map(functools.partial(np.tile, reps=(len(moved), 1)), self._centre)
            for p, part in zip(block.predictors, parts, strict=True):
                probe[p.model][p.name] = self._engine.plan.coordinates[p].coefficients(part)
            probes.append(probe)
        values = compute(Probes(self._engine, jax.tree.map(lambda *x: np.concatenate(x), *probes)))
        by_block = np.split(values, np.cumsum([2 * len(theta) for theta in self._thetas])[:-1])
        rates = (np.subtract(*own.reshape(2, -1, 1)) / (2 * _STEP) for own in by_block)
        pairs = zip(self._linearisations, rates, strict=True)
        return np.sum([own.influence(rate)[0] for own, rate in pairs], axis=0)

    def residual_sums(
        self, variable: Variable, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Σ terms[term, row] · residual, with residuals averaged over a few draws.

        Returns those sums, each row's influence on them, and the covariance from using so few.
        """
        study = self._engine.study

        def fitted(eta: Mapping[str, np.ndarray]) -> np.ndarray:
            with jax.enable_x64(True):
                return np.asarray(_mean(variable.law, eta))

        draws = (
            self._draws[variable.model],
            self._engine.of_data_set(self._engine.posterior.effects),
        )
        picked = np.unique(np.arange(_DRAWS) * len(jax.tree.leaves(draws)[0]) // _DRAWS)
        residuals = np.zeros(terms.shape[1])
        sums = []
        for k in picked:
            coefficients, by_factor = take(draws, k)
            eta = variable.linear_predictors(
                self._rows, coefficients, study.effects_by_row(by_factor, self._rows)
            )
            own = variable.y[self._rows] - fitted(eta)
            residuals += own / len(picked)
            sums.append(terms @ own)
        deviations = np.array(sums) - np.mean(sums, axis=0)
        influence = terms * residuals
        for block, linearisation in zip(self._blocks, self._linearisations, strict=True):
            if block.predictors[0].model == variable.model:
                eta = variable.linear_predictors(self._rows, self._centre[variable.model], {})
                gradient = [
                    (terms * (fitted({**eta, p.name: eta[p.name] + _NUDGE}) - fitted(eta))) @ x
                    for p, x in zip(block.predictors, block.data.designs, strict=True)
                ]
                influence -= linearisation.influence(
                    (np.hstack(gradient) @ linearisation.root).T / _NUDGE
                )
        return terms @ residuals, influence, deviations.T @ deviations / len(picked) ** 2
