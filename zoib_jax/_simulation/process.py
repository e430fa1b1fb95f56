"""A study whose coefficients are known: its true effects, and data drawn from it."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from zoib_jax._base import arguments
from zoib_jax._base.calls import Code
from zoib_jax._base.errors import InputError, collect_warnings
from zoib_jax._base.placement import on_host
from zoib_jax._base.programs.program import Program
from zoib_jax._base.wording import suggestion
from zoib_jax._counterfactual.population import select
from zoib_jax._data.labels import VALUE_CODES
from zoib_jax._data.responses import as_predictor
from zoib_jax._effects.decompositions import decomposed, kind_of, table_of
from zoib_jax._effects.integration import Method, Request, averages, effect_index
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._families.categorical.base import DiscreteFamily
from zoib_jax._families.law import Law
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._model.study import Study
from zoib_jax._model.terms import Random
from zoib_jax._model.variable import Variable
from zoib_jax._records.context import Question
from zoib_jax._results.coefficients import coefficient_index
from zoib_jax._results.estimates import Estimates
from zoib_jax._results.fitted import Fitted
from zoib_jax._simulation.errors import with_errors, with_items
from zoib_jax._simulation.event_times import simulated_follow_up
from zoib_jax._simulation.losses import Losses, losses_of

CoefficientValues = Mapping[tuple[str, str, str], float]
"""Values by (model, parameter, term), as in the index of `Fit.coefficients().summary()`."""

# The error allowed in a truth, on the unit scale, and the simulated values that about meet it.
_TOLERANCE, SIMULATED_VALUES = 1e-4, 4_000_000
_GIVE_THE_ROWS = Code("Leave n out, and give the rows wanted.", "Leave --power out.")


def simulated_values(law: Law, eta: Any, u: jax.Array) -> jax.Array:
    return law.icdf(eta, u)


_icdf = Program(simulated_values)


class Process:
    """Coefficients are `values`, in the order of their index, with `changes` by name.

    Unless `missing` says otherwise, each simulated row lacks what the study's own row lacked.
    """

    def __init__(
        self,
        study: Study,
        values: Any,
        changes: CoefficientValues,
        missing: Losses | None = None,
        censoring: np.ndarray | None = None,
        of_items: Mapping[str, Any] = {},
    ) -> None:
        """For a time to an event, `censoring` is when each row's follow-up would end.

        `of_items` are the parameters of each noisy scale's items, by its name.
        """
        index = coefficient_index(study)
        known = dict(zip(index, np.broadcast_to(values, len(index)).tolist(), strict=True))
        known.update({p.keys[column]: 1.0 for p in study.predictors for column in p.offset.columns})
        for key, value in changes.items():
            if key not in known:
                raise InputError(f"The model has no coefficient {key!r}. {suggestion(key, known)}")
            known[key] = arguments.finite_numbers(f"The coefficient {key!r}", [value])[0]
        self.study = study
        self.censoring = censoring
        self._of_items = of_items
        self.losses = () if missing is None else losses_of(study, missing)
        columns = [*study.covariates, *study.modelled] if missing is None else []
        self.gaps = {k: gaps for k in columns if (gaps := ~study.is_observed(k)).any()}
        self.coefficients = pd.Series(list(known.values()), index, name="value")
        self.choleskys = {
            f.column: f.cholesky(np.array([known[key] for key in f.keys])) for f in study.factors
        }
        self._truths: dict[str, pd.Series] = {}

    def true_effects(self, kind: str | None = None) -> pd.Series:
        """The true values of what `Fit`'s method `kind` estimates; by default, the main effects."""
        kind = kind_of(self.study, kind)
        if not isinstance(kind, str) or kind not in self._truths:
            self._truths[kind] = self._truth(kind)
        return self._truths[kind].copy()

    def _truth(self, kind: str) -> pd.Series:
        study = self.study.first
        coefficients = {
            variable.model: {k: v[None, None] for k, v in self.standardised(variable).items()}
            for variable in study.variables
        }
        settings = Settings("nuts", 1, 1, 0, 1.0, None, 0)
        groups = {name: {"root": cholesky[None, None]} for name, cholesky in self.choleskys.items()}
        engine = FitEngine(study, Posterior(coefficients, [], [], groups=groups), settings, False)
        population = select(study)._replace(sampled=False, new_groups=bool(groups))
        request = Request(table_of(engine, kind))
        result = None
        inner, *others = request.schedule(engine).simulated
        if not others and not groups and not engine.against_quadrature(inner):
            with collect_warnings():
                result = averages(engine, population, Method("quadrature", 1, None, False), request)
        if result is None or np.max(result.precision.quadrature_error) > _TOLERANCE:  # type: ignore[arg-type]
            K = min(-(-SIMULATED_VALUES // len(self.study.frame)), 10**6)
            result = averages(engine, population, Method("stratified", K, None, True), request)
        values = result.effects.mean(axis=(0, 1)) * study.outcome.scale.span
        return pd.Series(values, effect_index({}, request.estimand.names), name="truth")

    @property
    def lost(self) -> list[Any]:
        """What its data lack. It is empty if they are complete."""
        return [*self.losses, *self.gaps]

    def estimated(self, fit: Fitted, kind: str, K: int | None) -> Estimates:
        """The model is the user's choice here, so the checks of `Fit` would only cost time."""
        return decomposed(
            FitEngine(fit.study, fit.posterior, fit.settings, False),
            select(fit.study, groups="new" if fit.study.factors else "sampled"),
            Method("monte_carlo", K, None, True),
            Question(kind, options=("control",)),
        )

    def standardised(self, variable: Variable) -> dict[str, np.ndarray]:
        """A variable's standardised coefficients, by parameter."""
        known = self.coefficients.to_dict()
        return {
            name: predictor.standardised(np.array([known[key] for key in predictor.keys]))
            for name, predictor in variable.regression.predictors.items()
        }

    def _draw(
        self, variable: Variable, frame: pd.DataFrame, eta: Any, rng: np.random.Generator
    ) -> pd.Series:
        """A variable's values in these rows, given its linear predictors."""
        family = variable.family
        u = rng.uniform(1e-12, 1 - 1e-12, len(frame))
        if variable.constant_within:
            u = u[pd.factorize(frame[variable.constant_within])[0]]
        with jax.enable_x64(True), on_host():
            y = np.asarray(_icdf(variable.law, eta, u))
        values = pd.Series(variable.as_recorded(y))
        if isinstance(family, DiscreteFamily):
            return values.map(dict(zip(family.scores, family.levels or (), strict=True)))
        return values

    def data(
        self, n: int | None, rng: np.random.Generator, stop: int | None = None
    ) -> pd.DataFrame:
        """A simulated data set. The variables are drawn in causal order, up to `stop`."""
        study = self.study
        rows, groups = self._rows(n, rng)
        data = study.frame.iloc[rows].reset_index(drop=True)
        frame = study.model_frame.iloc[rows].reset_index(drop=True)
        for name, codes in groups.items():
            data[name] = frame[name] = codes
        effects: dict[Random, np.ndarray] = {}
        for factor in study.factors:
            codes, levels = pd.factorize(frame[factor.column])
            cholesky = self.choleskys[factor.column]
            by_row = (rng.normal(size=(len(levels), len(cholesky))) @ cholesky.T)[codes].T
            effects |= {term: by_row[place] for term, place in factor.places.items()}
        for variable in study.variables[:stop]:
            regression, coefficients = variable.regression, self.standardised(variable)
            eta = regression.linear_predictors(regression.matrices(frame), coefficients, effects)
            if time := variable.event_time:
                assert self.censoring is not None
                drawn = simulated_follow_up(time, eta, data, self.censoring[rows], rng)
                data, frame = data.assign(**drawn), frame.assign(**drawn)
            else:
                data[variable.column] = self._draw(variable, frame, eta, rng)
                frame[variable.column] = as_predictor(variable.family, data[variable.column])
        records = with_errors(study, frame, self._of_items, rng)
        for name, values in records.items():
            data[name] = frame[name] = values.mean(axis=1)
        for name, gaps in self.gaps.items():
            data[name] = data[name].mask(gaps[rows])
        for loss in self.losses:
            lost = rng.random(len(data)) < loss.chances(study, frame)
            for name in loss.columns:
                data[name] = data[name].mask(lost)
        data = with_items(study, data, records, rng)
        data.attrs = {VALUE_CODES: dict(study.provenance.codes)} if study.provenance.codes else {}
        return data

    def group_counts(self, n: int | None) -> dict[str, int]:
        """How many groups of each factor a data set of n rows has; if that varies, on average."""
        if n is None or not self.study.factors:
            return {factor.column: len(factor.levels) for factor in self.study.factors}
        drawn = [self._rows(n, np.random.default_rng(seed))[1] for seed in range(20)]
        return {
            factor.column: round(np.mean([codes[factor.column].max() + 1 for codes in drawn]))
            for factor in self.study.factors
        }

    def _rows(
        self, n: int | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The rows for a data set of n, and new codes for their groups, which are drawn whole."""
        study = self.study
        if n is None:
            return np.arange(len(study.first.frame)), {}
        if not study.factors:
            return rng.integers(len(study.frame), size=n), {}
        if study.crossed:
            raise InputError("Crossed groups cannot be resampled to another size. ", _GIVE_THE_ROWS)
        codes = study.first.sampling.clusters
        members = list(pd.Series(codes).groupby(codes).indices.values())
        drawn = rng.integers(len(members), size=-(-n // min(map(len, members))))
        drawn = drawn[: np.searchsorted(np.bincount(codes)[drawn].cumsum(), n) + 1]
        rows = np.concatenate([members[k] for k in drawn])[:n]
        copy = np.repeat(np.arange(len(drawn)), np.bincount(codes)[drawn])[:n]
        groups = {
            f.column: pd.factorize(copy * len(f.levels) + f.codes[rows])[0] for f in study.factors
        }
        predictors = (study.specification.treatment, *study.covariates)
        # A fit rebuilds a factor such as a:b from its columns, so one must tell the copies apart.
        for factor, columns in study.grouping.items():
            spare = [name for name in columns if name not in predictors]
            if not spare:
                raise InputError(
                    f"The groups of {factor!r} are combinations of predictors, so there can be no "
                    "more of them. ",
                    _GIVE_THE_ROWS,
                )
            groups.setdefault(spare[-1], groups[factor])
        return rows, groups
