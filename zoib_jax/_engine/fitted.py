"""The engine of a fit."""

import functools
import math
from typing import Any

import jax
import numpy as np

from zoib_jax._base.errors import collect_warnings
from zoib_jax._base.random import seeds
from zoib_jax._counterfactual.population import Population
from zoib_jax._engine.base import Engine, Job
from zoib_jax._engine.layout import Layout
from zoib_jax._gformula.mechanisms import Theta
from zoib_jax._gformula.tiles import Draw, Model, Shared
from zoib_jax._inference.posterior import ByParameter, Posterior, Settings, by_draw
from zoib_jax._model.plan import Plan
from zoib_jax._model.study import Study
from zoib_jax._records.context import Context, context_of

# A bootstrap's point estimate comes from the original sample. It is run so many times, with other
# random numbers, that its own simulation error is negligible. The fit's own imputations share them.
_RUNS_OF_ORIGINAL = 64


class FitEngine(Engine):
    undefined_because = (
        "Either a subgroup is so small that resamples miss it, or the model overflows at these "
        "covariate values. Widen the subgroup, or simplify the model."
    )

    def __init__(
        self,
        study: Study,
        posterior: Posterior,
        settings: Settings,
        show: bool | None,
        layout: Layout | None = None,
    ) -> None:
        """Engines of one study can share their `layout`."""
        self.study = study
        self.posterior = posterior
        self.settings = settings
        self.show = show
        self.layout = layout or Layout(study)
        self.variables = study.variables
        self.parents = study.parents
        self.default_seed = settings.seed
        self._data_sets = len(study.provenance.sizes)
        self.draw_count = settings.chains * settings.draws * self._data_sets
        sharing = self._data_sets if study.provenance.imputation else 1
        self._runs_of_original = math.ceil(_RUNS_OF_ORIGINAL / sharing)
        originals = 0 if posterior.original is None else self._runs_of_original * self._data_sets
        self.count = self.draw_count + originals

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies start without the caches."""
        return type(self), (self.study, self.posterior, self.settings, self.show)

    @functools.cached_property
    def context(self) -> Context:
        return context_of(self.study, self.posterior, self.settings)

    @functools.cached_property
    def plan(self) -> Plan:
        with collect_warnings():  # the fit has given them
            return Plan(self.study.variables)

    def of_data_set(self, number: int) -> "FitEngine":
        """The engine of one imputed data set, with its own draws."""
        if self._data_sets == 1:
            return self
        posterior = self.posterior.of_data_set(number, self.settings.chains)
        return FitEngine(self.study.data_sets[number], posterior, self.settings, self.show)

    @property
    def first(self) -> "FitEngine":
        return self if self._data_sets == 1 else self._first

    @functools.cached_property
    def _first(self) -> "FitEngine":
        return self.of_data_set(0)

    def rows(self, population: Population) -> int:
        return self.study.provenance.sizes[0] if population.sampled else len(population.frame)

    def against_quadrature(self, variable: int) -> str | None:
        mediator = self.study.variables[variable]
        if mediator.law.step and not mediator.law.summable:
            return f"the many counts of {mediator.column!r}"
        steps = (
            term
            for design in self.layout.counterfactuals.values()
            for term in design.steps(variable)
        )
        term = next(steps, None)
        return (
            term and f"the term {term}, which jumps between the point masses of {mediator.column!r}"
        )

    def thetas(self, coefficients: ByParameter, dtype: Any) -> tuple[Theta, ...]:
        """coefficients[run, column] in causal order, padded like their designs."""
        return tuple(
            self.layout.theta(v, coefficients[v.model], dtype) for v in self.study.variables
        )

    def draws(self, population: Population, seed: int, dtype: Any) -> tuple[Draw, np.ndarray]:
        posterior = self.posterior
        numbers = np.arange(self._data_sets)
        coefficients = by_draw(posterior.coefficients)
        data_sets = np.repeat(numbers, self.draw_count // len(numbers))
        # ω is part of a posterior draw, so it follows the fit's seed: results then agree on it.
        weights_keys = seeds(self.settings.seed, "weights", self.count)
        if posterior.resample_keys is not None:
            weights_keys[: self.draw_count] = posterior.resample_keys.reshape(-1, 2)
            runs = np.repeat(numbers, self._runs_of_original)
            coefficients = jax.tree.map(
                lambda x, original: np.concatenate([x, original[runs]]),
                coefficients,
                posterior.original,
            )
            data_sets = np.concatenate([data_sets, runs])
        imputation = self.study.provenance.imputation
        if imputation and imputation.filled.keys().isdisjoint(self.study.covariates):
            data_sets = 0 * data_sets  # kernels read only covariates, which all data sets share
        kind = "root" if population.new_groups else "effects"
        groups = (posterior.groups[factor.column][kind] for factor in self.study.factors)
        draws = Draw(
            self.thetas(coefficients, dtype),
            seeds(seed, "simulation", self.count),
            weights_keys,
            resampled=np.arange(self.count) < self.draw_count,
            groups=tuple(by_draw(x).astype(dtype, copy=False) for x in groups),
        )
        return draws, data_sets

    def arrays(self, job: Job, data_set: int, dtype: Any) -> tuple[Model, Shared]:
        return self.layout.arrays(job, data_set, dtype, self.is_bootstrap)


class Probes(FitEngine):
    """Runs trial coefficients[probe, column] on a fit's rows, to see what they change.

    All probes get the same random numbers, so that they differ through their coefficients alone.
    """

    def __init__(self, engine: FitEngine, coefficients: ByParameter) -> None:
        super().__init__(engine.study, engine.posterior, engine.settings, False, engine.layout)
        self._coefficients = coefficients

    def draws(self, population: Population, seed: int, dtype: Any) -> tuple[Draw, np.ndarray]:
        first = np.zeros(len(jax.tree.leaves(self._coefficients)[0]), int)
        weights_key, simulation_key = seeds(seed, "probes", 2)[:, None][:, first]
        thetas = self.thetas(self._coefficients, dtype)
        return Draw(thetas, simulation_key, weights_key, resampled=first > 0), first
