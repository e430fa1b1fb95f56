"""The mode of a block whose true scores are integrated out, by quasi-Newton steps on the host."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from zoib_jax._base.placement import on_host
from zoib_jax._base.programs.program import Program
from zoib_jax._inference.block_data import converted, on_device
from zoib_jax._inference.priors import Normal
from zoib_jax._inference.true_scores.likelihood import Arrays, Likelihood, predictors
from zoib_jax._inference.true_scores.rules import Placement, Rule, rules_for

_MOST_STEPS = 400
_MOST_ROUNDS = 6
_PLACINGS = 3
# Each is the squared length of a step, in standard errors.
_FINE, _ROUGH, _SETTLED = 1e-4, 1e-2, 1.0
_ACCURATE = 0.1  # standard errors, by which the finest rule may move a coefficient
_TAIL, _TAIL_ERROR = 6.0, 2.0  # standard errors out, and the log-likelihood's error allowed there
_NUDGE = 0.05  # standard errors, for the Hessian

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


def gain_and_score(likelihood: Likelihood, arrays: Arrays, theta: Array) -> tuple[Array, Array]:
    return likelihood.gain_and_score(arrays, theta)


def at_nodes(likelihood: Likelihood, arrays: Arrays, theta: Array) -> Any:
    return likelihood.at_nodes(predictors(arrays.rows, theta), theta, *arrays)


_gain_and_score = Program(gain_and_score)
_at_nodes = Program(at_nodes)


class Start(NamedTuple):
    centre: np.ndarray
    covariance: np.ndarray
    dtype: Any
    fineness: int = 0  # the number of the first rule to try
    follows: bool = False  # whether the nodes follow each row's posterior, as θ changes
    is_near: bool = False  # whether the covariance and the rule will do for the mode too


class _AtNodes(NamedTuple):
    """The arrays with a rule's nodes, and what `Likelihood.at_nodes` gives at the centre."""

    arrays: Arrays
    log_terms: np.ndarray
    true_scores: np.ndarray
    nodes: np.ndarray


class Integral:
    """A block's arrays with their nodes placed, its mode, and the covariance there."""

    def __init__(self, likelihood: Likelihood, arrays: Arrays, prior: Normal, start: Start) -> None:
        self.likelihood, self._prior = likelihood, prior
        self.centre, self.covariance, self.dtype, self.fineness, self.follows, is_near = start
        self.arrays = converted(arrays, self._as_dtype)
        self._rules = rules_for(len(likelihood.errors))
        standard = Placement.standard(len(arrays.weights), len(likelihood.errors))
        self._placement = standard
        self.error = 0.0  # of the last rule that was held to the finest, in standard errors
        self._find_mode(is_near)
        if not (is_near or self.follows or all(map(self._holds_at, self._sharper()))):
            self.centre, self.covariance, self._placement = start.centre, start.covariance, standard
            self.follows = True
            self._find_mode(is_near)
        while not is_near and self._rule is not self._rules[-1]:
            self.error = self._shift_by(self._rules[-1])
            if self.error < _ACCURATE:
                break
            self.fineness += 1
            self._find_mode(is_near)

    @property
    def _rule(self) -> Rule:
        return self._rules[self.fineness]

    def _find_mode(self, is_near: bool) -> None:
        for number in range(_MOST_ROUNDS):
            self._place_nodes()
            objective = self._objective(self._weighted(self.arrays.weights))
            theta, self.converged = _minimum(objective, self.centre, self.covariance, _FINE)
            move, self.centre = theta - self.centre, theta
            if not is_near:
                self.covariance = self._covariance(objective)
            if (number or is_near) and move @ np.linalg.solve(self.covariance, move) < _SETTLED:
                break

    def _sharper(self) -> Iterator[np.ndarray]:
        """θ in the posterior's far tail, for each spread of a variable that the scores explain."""
        designs, barriers = self.arrays.designs, self.arrays.shared.barriers
        starts = np.cumsum([0, *map(len, designs)])
        for k in range(2 * len(self.likelihood.errors), len(barriers)):
            if barriers[k]:
                wider = np.zeros(len(self.centre))
                wider[starts[k] : starts[k + 1]] = barriers[k] * (designs[k] @ self.arrays.weights)
                move = self.covariance @ wider
                yield self.centre - _TAIL * move / np.sqrt(wider @ move)

    def _holds_at(self, theta: np.ndarray) -> bool:
        """Whether frozen nodes still serve there. If not, a chain could run to a spread of 0."""
        at_mode, self.centre = (self.centre, self._placement, self.arrays), theta
        frozen = special.logsumexp(self._under(self._rule).log_terms, axis=0)
        self._place_nodes()
        error = (frozen - self.arrays.rows.at_centre) @ self.arrays.weights
        self.centre, self._placement, self.arrays = at_mode
        return bool(abs(error) < _TAIL_ERROR)

    def _shift_by(self, finer: Rule) -> float:
        """How far another rule would move any coefficient. It goes in parts, to compile nothing."""
        parts, log_sums = [], []
        for part in finer.in_parts(len(self._rule.weights)):
            arrays, log_terms, *_ = self._under(part)
            parts.append(arrays.rows._replace(at_centre=self.arrays.rows.at_centre))
            log_sums.append(special.logsumexp(log_terms, axis=0))
        change = -self._call(_gain_and_score, self.arrays, self.centre)[1]
        for rows, shares in zip(parts, special.softmax(log_sums, axis=0), strict=True):
            weighted = rows._replace(weights=self._as_dtype(shares * rows.weights))
            change += self._call(_gain_and_score, self.arrays._replace(rows=weighted), self.centre)[
                1
            ]
        return float(np.max(np.abs(self.covariance @ change) / np.sqrt(self.covariance.diagonal())))

    def _as_dtype(self, values: Any) -> np.ndarray:
        return np.asarray(values, self.dtype)

    def _call(self, program: Program, arrays: Arrays, theta: np.ndarray) -> Any:
        with jax.enable_x64(self.dtype == np.float64), on_host():
            results = program(self.likelihood, arrays, self._as_dtype(theta))
        return jax.tree.map(lambda x: np.asarray(x, float), results)

    def _weighted(self, weights: np.ndarray) -> Arrays:
        """On the device, for many calls."""
        rows = self.arrays.rows._replace(weights=self._as_dtype(weights))
        with jax.enable_x64(self.dtype == np.float64), on_host():
            return on_device(self.arrays._replace(rows=rows))

    def _under(self, rule: Rule) -> _AtNodes:
        placed = self._placement.probed(rule) if self.follows else self._placement.of(rule)
        fields = zip(("nodes", "log_weights", "probes"), placed, strict=False)
        changed: Any = {name: np.ascontiguousarray(self._as_dtype(x)) for name, x in fields}
        arrays = self.arrays._replace(rows=self.arrays.rows._replace(**changed, at_centre=None))
        log_terms, true_scores, nodes = self._call(_at_nodes, arrays, self.centre)
        log_terms = np.nan_to_num(log_terms, nan=-1e30, neginf=-1e30)
        return _AtNodes(arrays, log_terms, np.array(true_scores), nodes)

    def _place_nodes(self) -> None:
        """Where the rest of each row, such as its outcome, shows its true scores to be."""
        arrays, log_terms, _, nodes = self._under(self._rule)
        for _ in range(_PLACINGS):
            self._placement = self._placement.matched(nodes, special.softmax(log_terms, axis=0))
            arrays, log_terms, _, nodes = self._under(self._rule)
        at_centre = self._as_dtype(special.logsumexp(log_terms, axis=0))
        self.arrays = arrays._replace(rows=arrays.rows._replace(at_centre=at_centre))

    def _objective(self, arrays: Arrays) -> Objective:
        def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
            gain, score = self._call(_gain_and_score, arrays, theta)
            return self._prior.penalty(theta) - gain, self._prior.gradient(theta) - score

        return objective

    def _covariance(self, objective: Objective) -> np.ndarray:
        """The inverse Hessian, from differences of the gradient."""
        cholesky = np.linalg.cholesky(self.covariance)
        steps = _NUDGE * cholesky.T
        changes = [objective(self.centre + x)[1] - objective(self.centre - x)[1] for x in steps]
        whitened = np.array(changes) @ cholesky / (2 * _NUDGE)
        if not np.isfinite(whitened).all():
            return self.covariance
        inverse = np.linalg.inv(cholesky)
        values, vectors = np.linalg.eigh(inverse.T @ (whitened + whitened.T) @ inverse / 2)
        return vectors / np.maximum(np.abs(values), self._prior.least_precision) @ vectors.T

    def refitted(self, weights: np.ndarray) -> tuple[np.ndarray, bool]:
        """The mode under other weights of the rows, and whether it was found."""
        objective = self._objective(self._weighted(weights))
        return _minimum(objective, self.centre, self.covariance, _ROUGH)

    def true_scores(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Their posterior means[score, row] at the mode, and one draw of them."""
        _, log_terms, values, _ = self._under(self._rule)
        means = (values * special.softmax(log_terms, axis=0)).sum(axis=1)
        # Of as many random nodes, one is chosen by its importance weight.
        count = len(self._rule.weights)
        points = rng.normal(size=(*self._placement.means.shape, count))
        _, log_terms, values, _ = self._under(Rule(points, np.ones(count)))
        chosen = (log_terms + rng.gumbel(size=log_terms.shape)).argmax(axis=0)
        return means, np.take_along_axis(values, chosen[None, None], axis=1)[:, 0]


def _minimum(
    objective: Objective, theta: np.ndarray, inverse: np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    """BFGS from a rough inverse Hessian. SciPy's line search would fail on float32's noise."""
    value, gradient = objective(theta)
    length = 1.0
    for _ in range(_MOST_STEPS):
        step = -inverse @ gradient
        if -gradient @ step < tolerance:
            return theta + step, True
        step *= length
        new_value, new_gradient = objective(theta + step)
        change = new_gradient - gradient
        # Near the mode the values are mostly rounding, but the gradients still show a descent.
        descends = step @ (gradient + new_gradient) < 0 and new_value < value + 1
        if not (np.isfinite(change).all() and (new_value < value or descends)):
            length /= 3
            continue
        if (secant := step @ change) > 0:
            image = inverse @ change
            half = np.outer((1 + change @ image / secant) / 2 * step - image, step / secant)
            inverse = inverse + half + half.T
        theta, value, gradient, length = theta + step, new_value, new_gradient, min(3 * length, 1)
    return theta, False
