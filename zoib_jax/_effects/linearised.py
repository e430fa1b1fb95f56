"""How each row of the first data set moves what is computed from the fit.

A model's estimate and a model-free one share their data. These influences give the spread of the
gap between them, which is far smaller than that of either.
"""

import functools
from collections.abc import Callable, Mapping

import jax
import numpy as np

from zoib_jax._base.compile import FAST_COMPILE, Program
from zoib_jax._data.parts import Response
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._families.law import Law
from zoib_jax._inference.influence import linearise

_STEP = 0.5  # posterior SDs; long enough that a simulated mediator moves smoothly
_NUDGE = 1e-5
_DRAWS = 64


def conditional_mean(law: Law, eta: Mapping[str, jax.Array]) -> jax.Array:
    return law.mean(eta)


_mean = Program(conditional_mean, FAST_COMPILE)


class Linearised:
    def __init__(self, evaluator: Evaluator) -> None:
        study, posterior, settings = evaluator.study, evaluator.posterior, evaluator.settings
        self._evaluator, self._rows = evaluator, study.parts[0]
        self._draws = jax.tree.map(
            lambda x: x[: settings.chains].reshape(-1, x.shape[-1]),
            posterior.original or posterior.coefficients,
        )
        self._centre = jax.tree.map(lambda x: x.mean(axis=0), self._draws)
        self._plans = evaluator.plans
        # With random effects nothing is linearised, which errs on the side of passing a test.
        self._problems = [
            p for own in self._plans.values() for p in own.problems if not study.factors
        ]
        self._thetas = [
            self._plans[p.response.role].estimates(p, self._centre[p.response.role])
            for p in self._problems
        ]
        regressions = [problem.regression for problem in self._problems]
        weights = study.survey_weights(self._rows)
        self._blocks = linearise(regressions, self._thetas, weights, settings.prior_scale)

    def influence(self, compute: Callable[[Evaluator], np.ndarray]) -> np.ndarray:
        """On a quantity that `compute` gives for each draw, by steps along every direction."""
        probes = []
        for problem, theta, block in zip(self._problems, self._thetas, self._blocks, strict=True):
            role, moved = (
                problem.response.role,
                theta + _STEP * np.vstack([block.root.T, -block.root.T]),
            )
            parts = np.split(moved, np.cumsum(problem.regression.widths)[:-1], axis=1)
            own = self._plans[role].coefficients(
                dict(zip(problem.parameters, parts, strict=True)), (len(moved),)
            )
            probe = jax.tree.map(functools.partial(np.tile, reps=(len(moved), 1)), self._centre)
            probe[role].update({name: own[name] for name in problem.parameters})
            probes.append(probe)
        coefficients = jax.tree.map(lambda *x: np.concatenate(x)[None], *probes)
        values = compute(self._evaluator.with_coefficients(coefficients, probing=True))
        by_block = np.split(values, np.cumsum([2 * len(theta) for theta in self._thetas])[:-1])
        return np.sum(
            [
                block.influence(np.subtract(*own.reshape(2, -1, 1)) / (2 * _STEP))[0]
                for block, own in zip(self._blocks, by_block, strict=True)
            ],
            axis=0,
        )

    def _predictors(
        self, response: Response, coefficients: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        return {k: d.factual[self._rows] @ coefficients[k] for k, d in response.designs.items()}

    def _fitted(self, response: Response, eta: Mapping[str, np.ndarray]) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(_mean(response.law, eta))

    def residual_sums(
        self, response: Response, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Σ terms[term, row] · residual, its influence, and its covariance from the few draws
        used."""
        draws = self._draws[response.role]
        count = len(next(iter(draws.values())))
        picked = np.unique(np.arange(_DRAWS) * count // _DRAWS)
        residuals, sums = np.zeros(terms.shape[1]), []
        for k in picked:
            eta = self._predictors(response, {name: x[k] for name, x in draws.items()})
            for name, move in self._evaluator.group_moves(response, k):
                eta[name] = eta[name] + move
            own = response.y[self._rows] - self._fitted(response, eta)
            residuals += own / len(picked)
            sums.append(terms @ own)
        deviations = np.array(sums) - np.mean(sums, axis=0)

        eta, influence = self._predictors(response, self._centre[response.role]), terms * residuals
        centre = self._fitted(response, eta)
        for problem, block in zip(self._problems, self._blocks, strict=True):
            if problem.response is response:
                gradient = [
                    (terms * (self._fitted(response, {**eta, name: eta[name] + _NUDGE}) - centre))
                    @ x
                    for name, x in zip(problem.parameters, block.designs, strict=True)
                ]
                influence -= block.influence((np.hstack(gradient) @ block.root).T / _NUDGE)
        return terms @ residuals, influence, deviations.T @ deviations / len(picked) ** 2
