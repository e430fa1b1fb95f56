"""A study whose coefficients are known: its true effects, and data drawn from it."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from zoib_jax._base import arguments
from zoib_jax._base.compile import Program
from zoib_jax._base.errors import InputError, collect_warnings, suggestion
from zoib_jax._data.labels import VALUE_CODES
from zoib_jax._data.population import select
from zoib_jax._data.responses import BOUND_TOLERANCE, FINE_TOLERANCE, numeric_values
from zoib_jax._data.study import Response, Study
from zoib_jax._effects.decompositions import main_kind, table_of
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._effects.integration import Method, Request, averages, effect_index
from zoib_jax._families.discrete import DiscreteFamily
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._results.coefficients import coefficient_index

Coefficients = Mapping[tuple[str, str, str], float]
"""Values by (model, parameter, term), as in the index of `Fit.coefficients().summary()`."""

# On the unit scale. Where quadrature misses this, these many simulated values do about as well.
_TOLERANCE, _SIMULATED_VALUES = 1e-4, 4_000_000

_icdf = Program(lambda law, eta, u: law.icdf(eta, u))


class Process:
    """Coefficients are `values`, in the order of their index, with `changes` by name."""

    def __init__(self, study: Study, values: Any, changes: Coefficients) -> None:
        index = coefficient_index(study)
        known = dict(zip(index, np.broadcast_to(values, len(index)).tolist(), strict=True))
        known.update(
            {key: 1.0 for r in study.responses for key, offset in r.keys.items() if offset}
        )
        for key, value in changes.items():
            if key not in known:
                raise InputError(f"The model has no coefficient {key!r}. {suggestion(key, known)}")
            known[key] = arguments.finite_numbers(f"The coefficient {key!r}", [value])[0]
        self.study, self.coefficients = (
            study,
            pd.Series(list(known.values()), index, name="value"),
        )
        self._truths: dict[str, pd.Series] = {}

    def true_effects(self, kind: str | None = None) -> pd.Series:
        """Those that the method of this name estimates; by default, the fit's main ones."""
        kind = main_kind(self.study) if kind is None else kind
        if not isinstance(kind, str) or kind not in self._truths:
            self._truths[kind] = self._truth(kind)
        return self._truths[kind].copy()

    def _truth(self, kind: str) -> pd.Series:
        study = self.study
        chains = len(study.parts)
        coefficients = {
            r.role: {k: np.tile(v, (chains, 1, 1)) for k, v in self.standardised(r).items()}
            for r in study.responses
        }
        settings = Settings("nuts", 1, 1, 0, 1.0, None, 0)
        evaluator = Evaluator(study, Posterior(coefficients, [], []), settings, False)
        population = select(study)._replace(sampled=False)
        request, found = Request(table_of(evaluator, kind)), None
        inner, *others = request.schedule(evaluator).simulated
        if not others and not evaluator.against_quadrature(inner):
            with collect_warnings():
                found = averages(
                    evaluator, population, Method("quadrature", 1, None, False), request
                )
        if found is None or np.max(found.precision.quadrature_error) > _TOLERANCE:  # type: ignore[arg-type]
            K = min(-(-_SIMULATED_VALUES // len(study.frame)), 10**6)
            found = averages(evaluator, population, Method("stratified", K, None, True), request)
        values = found.effects.mean(axis=(0, 1)) * study.outcome.scale.span
        return pd.Series(values, effect_index({}, request.estimand.names), name="truth")

    def standardised(self, response: Response) -> dict[str, np.ndarray]:
        index, found = self.coefficients.index.droplevel("term"), {}
        for name in response.designs:
            matrix, shift = response.unit_change(name)
            own = self.coefficients[index.isin([(response.role, name)])].to_numpy()
            found[name] = np.linalg.solve(matrix, own - shift)
        return found

    def draw(self, response: Response, frame: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
        family, theta = response.family, self.standardised(response)
        matrices = {design: design.matrix(frame) for design in set(response.designs.values())}
        eta = {name: matrices[design] @ theta[name] for name, design in response.designs.items()}
        with jax.enable_x64(True):
            y = np.asarray(_icdf(response.law, eta, rng.uniform(1e-12, 1 - 1e-12, len(frame))))
        if isinstance(family, DiscreteFamily):
            level_of = dict(zip(family.scores, family.levels or (), strict=True))
            return pd.Series(response.from_unit(y)).map(level_of)
        # Interior values keep clear of the bounds, or a fit would take them for point masses.
        lower, upper = (
            end + side * 2 * (FINE_TOLERANCE if bound == 0 else BOUND_TOLERANCE)
            for end, bound, side in zip(response.law.support, family.limits, (1, -1), strict=True)
        )
        return pd.Series(
            response.from_unit(np.where(np.isin(y, family.atoms), y, np.clip(y, lower, upper)))
        )

    def data(
        self, n: int | None, rng: np.random.Generator, stop: int | None = None
    ) -> pd.DataFrame:
        """With the responses drawn in causal order, up to `stop`."""
        study = self.study
        rows = (
            np.arange(study.provenance.sizes[0])
            if n is None
            else rng.integers(len(study.frame), size=n)
        )
        data, frame = (
            f.iloc[rows].reset_index(drop=True) for f in (study.frame, study.model_frame)
        )
        for response in study.responses[:stop]:
            data[response.column] = self.draw(response, frame, rng)
            frame[response.column] = numeric_values(response.family, data[response.column])
        data.attrs = {VALUE_CODES: dict(study.provenance.codes)} if study.provenance.codes else {}
        return data
