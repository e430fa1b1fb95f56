"""The five effects by the multiply robust estimator, which leans on no family's shape."""

from collections.abc import Callable
from typing import Any

import numpy as np

from zoib_jax._base.calls import Code, method
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Quoted, Text, joined, sentence
from zoib_jax._base.wording import label
from zoib_jax._counterfactual.features import dropout_stages, features
from zoib_jax._counterfactual.population import Population
from zoib_jax._data.treatment import has_arms
from zoib_jax._effects.integration import effect_index
from zoib_jax._effects.natural import needs_natural_effects
from zoib_jax._effects.scales import of_means
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._gformula import estimands
from zoib_jax._inference.model_free.robust import RobustEstimator
from zoib_jax._inference.pooling import barnard_rubin
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable
from zoib_jax._records.context import Question
from zoib_jax._records.record import exact_record
from zoib_jax._results.effects import RobustEffects

_DRAWS = 4096
_LEAST_EFFECTIVE_SHARE = 0.1
_FEWEST_SPARE_ROWS = 5
_SMALL_ARM = 40  # rows; with 25, the indirect effects' intervals cover 80% to 90%
_ROBUST, _PLAIN = method("robust_effects"), method("effects")
_NATURAL = estimands.natural(2)  # all mediators count as one


class ModelFree:
    """The robust estimators for the selected rows, on the unit scale."""

    def __init__(self, study: Study, population: Population) -> None:
        if study.crossed:
            reason = " needs independent clusters, which crossed groups do not give. Use "
            raise InputError(_ROBUST, reason, _PLAIN, ".")
        treatment = study.frame[study.specification.treatment]
        levels = (population.control, population.treated)
        selected = population.selected
        self.rows = np.flatnonzero(selected)
        self._study = study
        self._assigned = np.array([(treatment.iloc[self.rows] == a).to_numpy() for a in levels])
        self.arms = self._assigned & study.outcome.seen[self.rows]
        self.sampling = study.sampling.of_rows(selected)
        units = min(len(np.unique(self.sampling.clusters[arm])) for arm in self.arms)
        if not has_arms(treatment) or units < 2:
            raise InputError(
                "Robust effects compare two arms that each hold several rows or clusters, and "
                f"{treatment.name} = {label(levels[1])} and {label(levels[0])} are no such arms. "
                "For a dose, use ",
                _PLAIN,
                ".",
            )
        self._features = features(study, self.rows, levels, self.arms)
        self.outcome = self.on(study.outcome, study.outcome.y)
        if self.outcome.spare_rows < _FEWEST_SPARE_ROWS:
            raise InputError(
                f"{self.arms.sum()} rows are too few for robust effects with these covariates. Use "
                "fewer covariates, or more rows."
            )
        self.degrees_of_freedom = min(
            units - 1, self.outcome.spare_rows, self.sampling.degrees_of_freedom
        )

    def on(self, variable: Variable, y: np.ndarray) -> RobustEstimator:
        """The estimator of the mean of y[row], a function of a variable, for cells with a = b."""
        x = self._features.covariates
        terms = [np.column_stack([x, np.full(len(x), a)]) for a in (0, 1)]
        given = self._features if variable.kind == "outcome" else (x, x, (terms[0], terms[1]))
        dropout = dropout_stages(self._study, variable, self.rows, x, self._assigned)
        weights = self.sampling.weights
        return RobustEstimator(y[self.rows], self._assigned, weights, *given, dropout)

    @property
    def arms_overlap(self) -> bool:
        """If not, the estimates are extrapolations too, and no yardstick for a model."""
        weights = [cell.weights for cell in self.outcome.arms]
        return (
            _effective_share(weights) >= _LEAST_EFFECTIVE_SHARE and min(map(np.sum, weights)) > 0.8
        )

    @property
    def inflation(self) -> float:
        """Residuals are smaller than errors, by the share of rows spent on coefficients."""
        return self.arms.sum() / self.outcome.spare_rows


def refusal_of_robust_effects(study: Study) -> Text | None:
    """Why a study has none, if that is so."""
    if study.post_treatment:
        return needs_natural_effects(study.variables, _ROBUST)
    if study.noisy:
        return Text(
            _ROBUST,
            f" uses no model, so it cannot correct for the noise in {min(study.noisy)!r}. The "
            "checks still compare the total effect with the raw data.",
        )
    if study.outcome.event_time:
        return Text(
            _ROBUST,
            f" does not take the Survival outcome {study.outcome.column!r}, since it would also "
            "need a model of censoring. The checks still compare the total effect with the raw "
            "data.",
        )
    if any(len(factor.joint) > 1 for factor in study.factors):
        return Text(
            _ROBUST,
            " pools all groups, so it would miss what their correlated random effects add to, or "
            "take from, the indirect effect. The checks still test the total effect.",
        )
    return None


def robust_effects(
    engine: FitEngine, population: Population, study_for: Callable[[Population], Study]
) -> RobustEffects:
    """`study_for` gives the engine's study with any extensions that these rows need."""
    if refusal := refusal_of_robust_effects(engine.study):
        raise InputError(refusal)
    study = study_for(population)
    if any(len(factor.joint) > 1 for factor in study.factors):
        finding = sentence(
            "The data show random effects that are correlated between the mediator and the "
            "outcome. {name} pools all groups, so only its total effect is free of them.",
            name=Code("robust_effects()", "--robust", "The robust analysis"),
        )
        warn("robust_pools_groups", finding, Text("For the others, use ", method("refined"), "."))
    estimates = []
    covariances = []
    degrees_of_freedom = np.inf
    for number, data_set in enumerate(study.data_sets):
        model_free = ModelFree(data_set, population.of_data_set(engine.study, number))
        cells = [model_free.outcome.cell(a, b) for a in (0, 1) for b in (0, 1)]
        estimates.append(_NATURAL.contrasts.T @ [cell.estimate for cell in cells])
        influence = _NATURAL.contrasts.T @ [cell.influence for cell in cells]
        covariances.append(model_free.inflation * model_free.sampling.covariance(influence))
        degrees_of_freedom = min(degrees_of_freedom, model_free.degrees_of_freedom)
        _warn_if_few_rows_decide(study, [cell.weights for cell in cells])

    if (fewest := model_free.arms.sum(axis=1).min()) < _SMALL_ARM:
        finding = sentence(
            "One arm has only {fewest} rows with a value of {outcome}, so the intervals of the "
            "robust indirect effects tend to be too narrow.",
            fewest=fewest,
            outcome=Quoted(study.outcome.column),
        )
        remedy = Text("Use the estimates as a check, and report the intervals of ", _PLAIN, ".")
        warn("robust_small_arm", finding, remedy)
    count = len(estimates)
    total = np.mean(covariances, axis=0)
    by_effect = np.full(len(total), degrees_of_freedom)
    if count > 1:  # Rubin's rules
        between = (1 + 1 / count) * np.cov(estimates, rowvar=False)
        total = total + between
        missing_share = np.diag(between) / np.where(np.diag(total) > 0, np.diag(total), np.inf)
        by_effect = barnard_rubin(degrees_of_freedom, missing_share, count)
    spread = _student_draws(total, by_effect.min(), engine.settings.seed)
    draws = np.mean(estimates, axis=0) + spread
    _, span, units, _ = of_means("difference", study.outcome)
    context = engine.context.about(
        Question("robust"), ("Multiply robust effects",), units, population
    )
    # Its draws have their t distribution already.
    context = context._replace(
        chains=1, imputations=1, degrees_of_freedom=np.inf, intervals="confidence intervals"
    )
    details = {"sd": span * np.sqrt(np.diag(total)), "degrees_of_freedom": by_effect}
    record = exact_record(span * draws, draws[:0], effect_index({}, _NATURAL.names), context)
    return RobustEffects(record._replace(details=details))


def _student_draws(covariance: np.ndarray, degrees_of_freedom: float, seed: int) -> np.ndarray:
    """Draws in opposite pairs, so that their mean is exactly 0."""
    rng = np.random.default_rng(seed)
    values, vectors = np.linalg.eigh(covariance)
    square_root = vectors * np.sqrt(values * (values > 1e-12 * values[-1]))
    half = rng.normal(size=(_DRAWS // 2, len(square_root))) @ square_root.T
    half /= np.sqrt(rng.chisquare(degrees_of_freedom, (len(half), 1)) / degrees_of_freedom)
    return np.concatenate([half, -half])


def _effective_share(weights: list[Any]) -> float:
    return min(w.sum() ** 2 / (w @ w) / np.count_nonzero(w) for w in weights)


def _warn_if_few_rows_decide(study: Study, weights: list[Any]) -> None:
    share = _effective_share(weights)
    # Weights that average far below 1 mean that the rows that should carry them do not exist.
    if share < _LEAST_EFFECTIVE_SHARE or min(w.sum() for w in weights) < 0.5:
        finding = sentence(
            "The arms differ so much in {mediators} or the covariates that the robust effects rest "
            "on very few rows, and their intervals may be too narrow.",
            mediators=joined(", ", (Quoted(mediator.column) for mediator in study.mediators)),
        )
        remedy = "Keep only the rows where both arms occur, or rely on the total effect."
        warn("robust_poor_overlap", finding, remedy)
