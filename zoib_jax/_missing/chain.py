"""A Gibbs sampler that draws the coefficients and the missing values in turn."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.errors import collect_warnings
from zoib_jax._engine.fitted_means import Eta, drawn, log_density
from zoib_jax._inference.asymptotic.laplace import Laplace
from zoib_jax._inference.posterior import ByParameter
from zoib_jax._missing.conditionals import (
    LEAST_ERROR,
    Conditional,
    Extensions,
    conditionals,
    determined,
    is_continuous,
)
from zoib_jax._missing.gaps import numeric_frame
from zoib_jax._model.blocks import by_factor, by_predictor, with_random_effects
from zoib_jax._model.plan import Plan
from zoib_jax._model.predictor import AnyDesign
from zoib_jax._model.study import Study

_CANDIDATES = 8  # with the current value
_MOST_EXACT = 0.1  # of the rows, that a column's model may fit without error
_STEPS = (0.1, 0.3, 0.8)  # SDs of the column, for candidates near the current value


class _Parameters(NamedTuple):
    """One draw for a study."""

    coefficients: ByParameter
    effects: dict[str, np.ndarray]  # by factor, [effect, group]


class _Candidates(NamedTuple):
    """Arrays[candidate, unit]. The first candidate is the current value."""

    values: np.ndarray  # in the model's own units
    log_weights: np.ndarray  # before the later columns are counted


class Chain:
    def __init__(
        self,
        incomplete: Study,
        wanted: Mapping[str, np.ndarray],
        rng: np.random.Generator,
        extensions: Extensions,
    ) -> None:
        self._rng = rng
        self._incomplete = incomplete
        self._conditionals = conditionals(incomplete, wanted, rng, extensions)
        self._causal = next(c.study for c in self._conditionals if c.column in incomplete.modelled)
        frame = numeric_frame(self._causal)
        self._columns = {name: column.array.copy() for name, column in frame.items()}
        self._imputed = [model for model in self._conditionals if len(model.rows)]
        self._modes: dict[Any, Laplace] = {}
        self._parameters: dict[Study, _Parameters] = {}

    def sweep(self) -> None:
        for model in self._conditionals:
            if model.scale is not None:
                x, variable = np.asarray(self._columns[model.column]), model.variable
                counted = variable.counted
                model.scale.choose(x[counted], variable.location.design.factual[counted])
                variable.y[:] = variable.scale.to_unit(model.scale.scores(x))
        for study in dict.fromkeys(model.study for model in self._conditionals):
            self._parameters[study] = self._draw_parameters(study)
        self._refuse_collapsed_models()
        for model in self._imputed:
            self._impute(model, nearby=False)
            if self._needs_local_moves(model):
                self._impute(model, nearby=True)

    def _refuse_collapsed_models(self) -> None:
        """Refuse a column whose model has no error left, since its values could never move.

        An exact pile on one value, such as 0 pack-years in non-smokers, does no such harm.
        """
        for model in self._conditionals:
            variable = model.variable
            if model.study is self._causal or variable.levels:
                continue
            rows = np.arange(len(variable.y))
            eta = self._predictors(model, rows, variable.regression.matrices())
            is_exact = variable.counted & (eta["sigma"] < np.log(LEAST_ERROR))
            is_exact[model.rows] = False
            if is_exact.mean() > _MOST_EXACT and is_continuous(pd.Series(variable.y[is_exact])):
                raise determined(model.column)

    def _needs_local_moves(self, model: Conditional) -> bool:
        """Whether later columns may call for a value that its own model seldom proposes."""
        law = model.variable.law
        has_auxiliary = bool(self._incomplete.specification.auxiliary)
        return not law.discrete and (has_auxiliary or not np.isfinite(law.support).all())

    def watched(self) -> dict[str, float]:
        """The imputed values' means and the paths' slopes, which show any lack of convergence."""
        study = self._causal
        watched = {}
        # Each chain standardises by its own start, so only the user's units can be compared.
        for model in self._imputed:
            values = model.variable.y if model.variable.levels else self._columns[model.column]
            watched[f"mean of imputed {model.column}"] = np.mean(np.asarray(values)[model.rows])
        for variable in study.variables:
            predictor = variable.location
            standardised = self._parameters[study].coefficients[variable.model][predictor.name]
            slopes = predictor.in_user_units(standardised)
            on_paths = predictor.design.columns_using(*study.on_paths)
            for k in np.flatnonzero(on_paths):
                watched[f"slope of {variable.column} on {predictor.design.columns[k]}"] = slopes[k]
        return watched

    def completion(self) -> pd.DataFrame:
        """The table with the current imputations. Those of auxiliary columns are left out."""
        frame = self._incomplete.frame.copy(deep=False)
        for model in self._imputed:
            if model.column not in self._incomplete.specification.auxiliary:
                column = frame[model.column].array.copy()
                values = model.variable.from_unit(model.variable.y[model.rows])
                column[model.rows] = model.values(values, column)
                frame[model.column] = column
        return frame

    def _draw_parameters(self, study: Study) -> _Parameters:
        """From the normal approximation to the posterior, given the completed rows."""
        with collect_warnings():  # the fit itself gives these warnings
            plan = Plan(study.variables)
        blocks = with_random_effects(plan.blocks, study.factors)
        thetas, effects = [], []
        for block in blocks:
            size = sum(block.data.widths)
            key = (study, block.name, size)
            mode = Laplace(block.data, study.sampling, np.zeros(size), self._modes.get(key))
            self._modes[key] = mode
            theta = mode.draws(self._rng.normal(size=(1, size)), np.arange(size), robust=False)
            thetas.append([theta[0, place] for place in mode.places])
            normals = [self._rng.normal(size=(1, *f.effects.shape[::-1])) for f in mode.factors]
            effects.append(mode.effects(theta, normals))
        groups = by_factor([f for f in study.factors if f.effects], blocks, effects)
        return _Parameters(
            plan.coefficients(by_predictor(blocks, thetas)),
            {name: draws["effects"][0, 0] for name, draws in groups.items()},
        )

    def _predictors(
        self, model: Conditional, rows: np.ndarray, matrices: Mapping[AnyDesign, np.ndarray]
    ) -> dict[str, np.ndarray]:
        coefficients, by_group = self._parameters[model.study]
        effects = model.study.effects_by_row(by_group, rows)
        regression = model.variable.regression
        return regression.linear_predictors(matrices, coefficients[regression.model], effects)

    def _from_the_model(self, model: Conditional, units: np.ndarray, eta: Eta) -> _Candidates:
        """Draws from the column's model. They follow its density, so they need no weights."""
        variable = model.variable
        tiled = {name: np.tile(x, _CANDIDATES - 1) for name, x in eta.items()}
        others = drawn(variable, tiled, self._rng)
        values = np.r_[variable.from_unit(variable.y[units]), others].reshape(_CANDIDATES, -1)
        return _Candidates(values, np.zeros(values.shape))

    def _nearby(self, model: Conditional, units: np.ndarray, eta: Eta) -> _Candidates:
        """Values around a random centre near the current one, so that all are exchangeable."""
        variable = model.variable
        y, law = variable.y[units], variable.law
        sd = variable.y[variable.counted].std()
        steps = sd * self._rng.choice(_STEPS, len(y)) * self._rng.normal(size=(_CANDIDATES, len(y)))
        if law.step:
            steps = np.rint(steps / law.step) * law.step
        moved = y + (steps - steps[0])
        if law.step:  # a sum's rounding could put it just outside the bounds
            moved = np.rint(moved / law.step) / round(1 / law.step)
        lower, upper = law.support
        # A continuous value never moves onto a point mass, so neither may it leave one.
        is_possible = (moved >= lower) & (moved <= upper)
        if not law.step:
            is_possible &= ~np.isin(y, law.atoms)
        moved = np.where(is_possible, moved, y)
        eta = {name: np.tile(values, _CANDIDATES) for name, values in eta.items()}
        density = log_density(variable, eta, moved.ravel()).reshape(moved.shape)
        # The current value comes first, and so stays if no candidate is possible.
        return _Candidates(variable.as_recorded(moved), np.where(is_possible, density, -np.inf))

    def _impute(self, model: Conditional, *, nearby: bool) -> None:
        """Choose among the current value and some new ones, by the density of the later columns.

        That is exact for any number of candidates.
        """
        variable = model.variable
        units, unit_of_row = np.unique(variable.units[model.rows], return_inverse=True)
        eta = self._predictors(model, units, variable.regression.matrices(units))
        proposed = (self._nearby if nearby else self._from_the_model)(model, units, eta)
        candidates = proposed.values[:, unit_of_row].ravel()

        rows = np.tile(model.rows, _CANDIDATES)
        values = model.values(candidates, self._columns[model.column])
        children = [c for c in self._conditionals if model.column in c.variable.regression.inputs]
        matrices = self._designs_with(model.column, values, rows, children)
        scores = np.zeros(len(rows))
        for child in children:
            eta = self._predictors(child, rows, matrices)
            density = log_density(child.variable, eta, child.variable.observation.scored[..., rows])
            scores += np.where(child.variable.counted[rows], density, 0)
        by_unit = [np.bincount(unit_of_row, x) for x in scores.reshape(_CANDIDATES, -1)]
        noisy = proposed.log_weights + by_unit + self._rng.gumbel(size=(_CANDIDATES, len(units)))
        best = np.where(np.isnan(noisy), -np.inf, noisy).argmax(axis=0)

        chosen = best[unit_of_row] * len(model.rows) + np.arange(len(model.rows))
        variable.y[model.rows] = variable.scale.to_unit(candidates[chosen])
        self._columns[model.column][model.rows] = values[chosen]
        for design, matrix in matrices.items():
            design.factual[model.rows] = matrix[chosen]

    def _designs_with(
        self, column: str, values: Any, rows: np.ndarray, models: list[Conditional]
    ) -> dict[AnyDesign, np.ndarray]:
        """These models' designs in these rows, if the column had these values there."""
        designs = dict.fromkeys(
            d for model in models for d in model.variable.regression.all_designs
        )
        needed = {name for design in designs for name in design.inputs_beside(column)}
        others = {name: x.take(rows) for name, x in self._columns.items() if name in needed}
        frame = pd.DataFrame(others | {column: values}, copy=False)
        return {design: design.changed(design.factual[rows], frame, [column]) for design in designs}
