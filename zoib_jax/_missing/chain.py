"""A Gibbs sampler that draws the coefficients and the missing values in turn."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._engine.fitted_means import Eta
from zoib_jax._missing.conditionals import (
    LEAST_ERROR,
    Conditional,
    Extensions,
    conditionals,
    determined,
    is_continuous,
)
from zoib_jax._missing.densities import NormalDensity, density_of
from zoib_jax._missing.gaps import numeric_frame, stacked_completions
from zoib_jax._missing.parameters import Parameters, sampler_of
from zoib_jax._missing.residuals import Residuals
from zoib_jax._missing.trials import Table, Trial, dependence
from zoib_jax._model.predictor import AnyDesign
from zoib_jax._model.study import Study

_CANDIDATES = 8  # with the current value
_MOST_EXACT = 0.1  # of the rows, that a column's model may fit without error
_STEPS = (0.1, 0.3, 0.8)  # SDs of the column, for candidates near the current value
_STUCK = 0.5  # a value that moves in a smaller share of the sweeps needs such candidates
# A covariate's scale is chosen in the first sweeps, and then whenever so large a share of its
# values has been drawn anew.
_FIRST_SWEEPS, _RENEWED = 2, 0.2


class _Candidates(NamedTuple):
    """Arrays[candidate, unit]. The first candidate is the current value."""

    values: np.ndarray  # in the model's own units
    log_weights: np.ndarray  # before the later columns are counted


class _Change(NamedTuple):
    """What the candidates would add to some columns of a design."""

    columns: np.ndarray
    values: np.ndarray  # [candidate and row, column]


class _Model:
    """One column's model, at the current coefficients."""

    def __init__(self, conditional: Conditional) -> None:
        self.conditional = conditional
        self.variable = variable = conditional.variable
        self.counted = variable.counted
        self.density = density_of(variable)
        self.eta: dict[str, np.ndarray] = {}  # of all rows, kept in step with the designs
        # For each term: its parameter, its design, and its coefficients[column] or [row, column].
        self._terms: list[tuple[str, AnyDesign, np.ndarray]] = []
        self._residuals: Residuals | None = None

    def allow_any_residuals(self, wanted: Mapping[str, np.ndarray]) -> None:
        """Let the residuals of a Gaussian variable have another shape than a normal one."""
        variable = self.variable
        used = wanted.keys() & {variable.column, *variable.regression.inputs}
        if not used or not isinstance(self.density, NormalDensity):
            return
        whole = self.counted & ~np.any([wanted[name] for name in used], axis=0)
        # A mixture would take a few distinct values, or a pile on one, for the residuals' shape.
        if is_continuous(pd.Series(variable.y[whole])):
            self._residuals = Residuals(self.conditional.study.sampling, self.counted, whole)

    def take(self, parameters: Parameters, rng: np.random.Generator) -> None:
        regression = self.variable.regression
        coefficients = parameters.coefficients[regression.model]
        effects = self.conditional.study.effects_by_row(parameters.effects)
        self.eta = regression.linear_predictors(regression.matrices(), coefficients, effects)
        self._terms = []
        for name, p in regression.predictors.items():
            self._terms.append((name, p.design, coefficients[name]))
            self._terms += [(name, term.design, effects[term].T) for term in p.random]
            if p.shrunk:
                self._terms.append((name, p.shrunk.design, coefficients[p.shrunk.name]))
        if self._residuals and isinstance(self.density, NormalDensity):
            residuals = self.density.residuals(self.eta, self.variable.y)
            self.density.mixture = self._residuals.mixture(residuals, rng)

    def eta_in(self, rows: np.ndarray, changes: Mapping[AnyDesign, _Change]) -> Eta:
        """η[row] or, where the designs' changes move it, η[candidate, row]."""
        eta = {name: values[rows] for name, values in self.eta.items()}
        for name, design, coefficients in self._terms:
            if design in changes:
                columns, values = changes[design]
                if coefficients.ndim == 1:
                    moves = values.dot(coefficients[columns])
                else:
                    moves = (values * coefficients[np.resize(rows, len(values))][:, columns]).sum(1)
                eta[name] = eta[name] + moves.reshape(-1, len(rows))
        return eta


class _Gaps:
    """The values to impute in one column, and all that depends on them."""

    def __init__(self, model: _Model, models: list[_Model]) -> None:
        self.model = model
        self.column, self.rows = model.conditional.column, model.conditional.rows
        units = model.variable.units[self.rows]
        self.units, self.unit_of_row = np.unique(units, return_inverse=True)
        self.moves = np.zeros(len(self.units))  # how often its own model has moved each value
        self.children = [x for x in models if self.column in x.variable.regression.inputs]
        designs = (design for x in self.children for design in x.variable.regression.all_designs)
        self.dependences = {
            design: dependence(design, self.column)
            for design in dict.fromkeys(designs)
            if self.column in design.inputs
        }


class Chain:
    def __init__(
        self,
        incomplete: Study,
        wanted: Mapping[str, np.ndarray],
        rng: np.random.Generator,
        extensions: Extensions,
        start: pd.DataFrame | None = None,
    ) -> None:
        """`start` is another chain's `completion`, to go on from."""
        self._rng = rng
        self._incomplete = incomplete
        every = conditionals(incomplete, wanted, rng, extensions, start)
        self._causal = next(x.study for x in every if x.column in incomplete.modelled)
        self._table = Table(numeric_frame(self._causal))
        self._models = list(map(_Model, every))
        for model in self._models:
            if model.conditional.study is self._causal:  # other columns get a scale of their own
                model.allow_any_residuals(wanted)
        self._gaps = [_Gaps(x, self._models) for x in self._models if len(x.conditional.rows)]
        self._samplers = {
            study: sampler_of(study) for study in dict.fromkeys(x.study for x in every)
        }
        self._parameters: dict[Study, Parameters] = {}
        self._sweeps = 0

    def sweep(self) -> None:
        for model in self._models:
            self._choose_scale(model.conditional)
        self._parameters = {study: x.draw(self._rng) for study, x in self._samplers.items()}
        for model in self._models:
            model.take(self._parameters[model.conditional.study], self._rng)
            self._refuse_if_collapsed(model)
        self._sweeps += 1
        for gaps in self._gaps:
            gaps.moves += self._impute(gaps, self._from_the_model(gaps))
            if self._needs_local_moves(gaps):
                self._impute(gaps, self._nearby(gaps))

    def _choose_scale(self, model: Conditional) -> None:
        variable = model.variable
        if model.scale is None:
            return
        is_covariate = model.column not in self._incomplete.specification.auxiliary
        period = max(int(_RENEWED * len(variable.y) / len(model.rows)), 1) if is_covariate else 1
        if self._sweeps < _FIRST_SWEEPS or self._sweeps % period == 0:
            x, counted = self._table.columns[model.column], variable.counted
            model.scale.choose(x[counted], variable.location.design.factual[counted])
            variable.y[:] = variable.scale.to_unit(model.scale.scores(x))

    def _refuse_if_collapsed(self, model: _Model) -> None:
        """Refuse a column whose model has no error left, since its values could never move.

        An exact pile on one value, such as 0 pack-years in non-smokers, does no such harm.
        """
        column, study, variable, rows, *_ = model.conditional
        if study is self._causal or variable.levels:
            return
        is_exact = model.counted & (model.eta["sigma"] < np.log(LEAST_ERROR))
        is_exact[rows] = False
        if is_exact.mean() > _MOST_EXACT and is_continuous(pd.Series(variable.y[is_exact])):
            raise determined(column)

    def _needs_local_moves(self, gaps: _Gaps) -> bool:
        """Whether later columns call for a value that its own model seldom proposes."""
        law = gaps.model.variable.law
        has_auxiliary = bool(self._incomplete.specification.auxiliary)
        has_far_tail = not law.discrete and (has_auxiliary or not np.isfinite(law.support).all())
        return has_far_tail and bool(gaps.moves.min() < _STUCK * self._sweeps)

    def watched(self) -> dict[str, float]:
        """The imputed values' means and the paths' slopes, which show any lack of convergence."""
        study = self._causal
        watched = {}
        # Each chain standardises by its own start, so only the user's units can be compared.
        for gaps in self._gaps:
            variable = gaps.model.variable
            values = variable.y if variable.levels else self._table.columns[gaps.column]
            watched[f"mean of imputed {gaps.column}"] = values[gaps.rows].mean()
        for variable in study.variables:
            predictor = variable.location
            standardised = self._parameters[study].coefficients[variable.model][predictor.name]
            slopes = predictor.in_user_units(standardised)
            on_paths = predictor.design.columns_using(*study.on_paths)
            for k in np.flatnonzero(on_paths):
                watched[f"slope of {variable.column} on {predictor.design.columns[k]}"] = slopes[k]
        return watched

    def completed_columns(self) -> dict[str, Any]:
        """The incomplete columns with the current imputations. Auxiliary ones are left out."""
        columns = {}
        for model in (gaps.model.conditional for gaps in self._gaps):
            if model.column not in self._incomplete.specification.auxiliary:
                column = self._incomplete.frame[model.column].array.copy()
                values = model.variable.from_unit(model.variable.y[model.rows])
                column[model.rows] = model.values(values, column)
                columns[model.column] = column
        return columns

    def completion(self) -> pd.DataFrame:
        """The table with those columns."""
        return stacked_completions(self._incomplete.frame, [self.completed_columns()])

    def _from_the_model(self, gaps: _Gaps) -> _Candidates:
        """Draws from the column's model. They follow its density, so they need no weights."""
        model = gaps.model
        others = model.density.drawn(model.eta_in(gaps.units, {}), _CANDIDATES - 1, self._rng)
        values = np.vstack([model.variable.from_unit(model.variable.y[gaps.units]), others])
        return _Candidates(values, np.zeros(values.shape))

    def _nearby(self, gaps: _Gaps) -> _Candidates:
        """Values around a random centre near the current one, so that all are exchangeable."""
        model, variable = gaps.model, gaps.model.variable
        y, law = variable.y[gaps.units], variable.law
        sd = variable.y[model.counted].std()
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
        density = model.density.at(model.eta_in(gaps.units, {}), moved)
        # The current value comes first, and so stays if no candidate is possible.
        return _Candidates(variable.as_recorded(moved), np.where(is_possible, density, -np.inf))

    def _impute(self, gaps: _Gaps, proposed: _Candidates) -> np.ndarray:
        """Choose among the current value and some new ones, by the density of the later columns.

        That is exact for any number of candidates. Returns which units took a new one.
        """
        rows, variable = gaps.rows, gaps.model.variable
        candidates = proposed.values[:, gaps.unit_of_row].ravel()
        column = self._table.columns[gaps.column]
        values = gaps.model.conditional.values(candidates, column)
        trial = Trial(self._table, gaps.column, np.tile(rows, _CANDIDATES), values.copy())
        trial.values[: len(rows)] = column[rows]  # exactly, since all changes count from these
        changes = {}
        for design, (columns, values_in) in gaps.dependences.items():
            moved = values_in(trial).reshape(_CANDIDATES, len(rows), -1)
            changes[design] = _Change(columns, (moved - moved[0]).reshape(-1, len(columns)))

        etas = [child.eta_in(rows, changes) for child in gaps.children]
        scores = np.zeros((_CANDIDATES, len(rows)))
        for child, eta in zip(gaps.children, etas, strict=True):
            density = child.density.at(eta, child.variable.observation.scored[..., rows])
            np.add(scores, density, out=scores, where=child.counted[rows])
        by_unit = [np.bincount(gaps.unit_of_row, x) for x in scores]
        noisy = proposed.log_weights + by_unit + self._rng.gumbel(size=proposed.values.shape)
        best = np.where(np.isnan(noisy), -np.inf, noisy).argmax(axis=0)

        chosen = best[gaps.unit_of_row] * len(rows) + np.arange(len(rows))
        variable.y[rows] = variable.scale.to_unit(candidates[chosen])
        self._table.write(gaps.column, rows, trial.values[chosen])
        for design, (columns, change) in changes.items():
            design.factual[rows[:, None], columns] += change.take(chosen, axis=0)
        for child, eta in zip(gaps.children, etas, strict=True):
            for name, tried in eta.items():
                if tried.ndim > 1:
                    child.eta[name][rows] = tried.take(chosen)
        return best > 0
