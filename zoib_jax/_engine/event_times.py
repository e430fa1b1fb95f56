"""A model of a time to an event, set beside the follow-up that was observed."""

import numpy as np

from zoib_jax._base.random import seeds
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._engine.fitted_means import Eta, predictors_by_draw
from zoib_jax._inference.model_free.follow_up import pseudo_outcomes, risks
from zoib_jax._model.observations.event_time import EventTime, fine_edges
from zoib_jax._model.panels import RiskPanel
from zoib_jax._model.study import Study


def _arms(study: Study) -> dict[str, np.ndarray]:
    seen = study.outcome.seen
    return {arm: rows & seen for arm, rows in study.arms.items() if (rows & seen).any()}


def risk_panels(
    engine: FitEngine, outcome: EventTime, count: int, seed: int | None
) -> list[RiskPanel]:
    """Events are replicated among those who were at risk, so censoring needs no model."""
    study = engine.study
    rows = np.arange(len(study.frame))
    follow_up = outcome.follow_up
    edges = fine_edges(outcome.family, outcome.family.horizon)
    arms = _arms(study)
    members = np.array(list(arms.values()), float) * follow_up.counts
    # With weights, events count as fewer and heavier ones, which vary about as much.
    heaviness = (members**2).sum(axis=1) / members.sum(axis=1)
    exposures = follow_up.exposures(edges)
    expected = [  # [draw, cause, interval, arm]
        (outcome.rates_on(edges, eta) * exposures) @ members.T
        for eta in predictors_by_draw(engine, study.outcome, rows, None, count)
    ]
    rng = np.random.default_rng(seeds(engine.seed(seed), "replicate events", 1)[0])
    replicated = heaviness * rng.poisson(np.minimum(expected, 1e12) / heaviness)
    panels = []
    for k, (arm, in_arm) in enumerate(arms.items()):
        # An arm that the fit does not compare may not be followed up to the horizon.
        followed = np.unique(np.minimum(edges, follow_up.exit[in_arm].max()))
        if len(followed) < 2:
            continue
        observed = follow_up.of(in_arm).events(edges, len(outcome.causes))
        events = np.concatenate([observed[None], replicated[..., k]])
        rates = events / np.maximum(exposures @ members[k], 1e-12)
        curves = risks(rates[..., : len(followed) - 1], followed)
        panels.append(RiskPanel(outcome, arm, in_arm, followed * outcome.family.horizon, curves))
    return panels


def outcomes_and_fits(
    study: Study, outcome: EventTime, eta: Eta, target: str, time: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Pseudo-outcomes by a time, and what the model expects of them."""
    edges = fine_edges(outcome.family, time or outcome.family.horizon)
    both = np.zeros((2, len(study.frame)))
    for rows in map(np.flatnonzero, _arms(study).values()):
        rates = outcome.rates_on(edges, {name: values[rows] for name, values in eta.items()})
        both[:, rows] = pseudo_outcomes(outcome.follow_up.of(rows), edges, rates, target)
    return both[0], both[1]
