"""Surveys and case-control samples of one population, for `calibration.py surveys`.

The mediator and the outcome are ZOIB. A cluster's rows share a part of their ranks, which differs
by arm. Those with a high outcome are oversampled, so an analysis without the weights is biased.
"""

import functools
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import zoib_jax as zj
from zoib_jax._analysis.answering import engine_of
from zoib_jax._counterfactual.population import select
from zoib_jax._effects.decompositions import decomposed
from zoib_jax._effects.integration import USUAL
from zoib_jax._records.context import Question

STRATA, APPROACHED = 15, 60  # each stratum has two clusters, of whose people about 36 are sampled
MEANS_OF_X = np.linspace(-0.7, 0.7, STRATA)
STRATUM_SIZES = 1 + np.arange(STRATA) % 3 / 2
SHARED = 0.08  # of the variance of the ranks' normal scores
SUBPOPULATION = 0.3  # its rows have an x above this
CASES = 400
EFFECTS = ["delta_0", "delta_1", "zeta_0", "zeta_1", "tau"]


def mediator(a, x):
    return -2.0 - 0.5 * a, -2.0 + 0.3 * a, -0.3 + 0.6 * a + 0.3 * x, 2.0


def outcome(a, m, x):
    return -1.6 - 1.0 * m, -2.2 + 0.5 * m, -0.6 + 0.3 * a + 1.2 * m - 0.3 * x, 2.0


def risk(a, m, x):
    return special.expit(-3.4 + 0.5 * a + 1.5 * m + 0.3 * x)


def rare_risk(a, m, x):
    return special.expit(-8 + 0.2 * a + (1 + 1.5 * a) * m + 0.3 * x)


def quantile(predictors, u):
    alpha, gamma, mu = map(special.expit, predictors[:3])
    phi = np.exp(predictors[3])
    rank = np.clip((u - alpha) / ((1 - alpha) * (1 - gamma)), 0, 1)
    return special.betaincinv(mu * phi, (1 - mu) * phi, rank)


def mean(a, m, x):
    alpha, gamma, mu = map(special.expit, outcome(a, m, x)[:3])
    return (1 - alpha) * (gamma + (1 - gamma) * mu)


@functools.cache
def population():
    """Half a million people's x, and their mediators under each arm, by quasi-random numbers."""
    u = stats.qmc.Sobol(3, rng=0).random_base2(19)
    strata = np.searchsorted(np.cumsum(STRATUM_SIZES) / STRATUM_SIZES.sum(), u[:, 0])
    x = MEANS_OF_X[strata] + special.ndtri(u[:, 1])
    return x, [quantile(mediator(a, x), u[:, 2]) for a in (0, 1)]


@functools.cache
def truth(summary, least_x=-np.inf):
    x, m = population()
    y = np.array([[summary(a, m[b], x)[x > least_x].mean() for b in (0, 1)] for a in (0, 1)])
    return np.array([*(y[:, 1] - y[:, 0]), *(y[1] - y[0]), y[1, 1] - y[0, 0]])


def chance_of_treatment(x):
    return special.expit(0.4 * x)


def survey(rng):
    cluster = np.repeat(np.arange(2 * STRATA), APPROACHED)
    stratum = cluster // 2

    def normal(shared, groups):
        own = np.sqrt(1 - shared) * rng.normal(size=len(groups))
        return np.sqrt(shared) * rng.normal(size=groups.max() + 1)[groups] + own

    x = MEANS_OF_X[stratum] + normal(0.3, cluster)
    a = 1 * (rng.random(len(x)) < chance_of_treatment(x))
    m = quantile(mediator(a, x), special.ndtr(normal(SHARED, 2 * cluster + a)))
    y = quantile(outcome(a, m, x), special.ndtr(normal(SHARED, 2 * cluster + a)))
    chance = special.expit(-0.6 + (1.5 + 1.5 * a) * y)
    rows = pd.DataFrame({"stratum": stratum, "psu": cluster % 2, "x": x, "a": a, "m": m, "y": y})
    return rows.assign(w=STRATUM_SIZES[stratum] / chance)[rng.random(len(x)) < chance]


DESIGN = {"weights": "w", "strata": "stratum", "cluster": "psu"}


def stratified(rng):
    return survey(rng), DESIGN, truth(mean)


def subpopulation(rng):
    rows = survey(rng)
    return rows, DESIGN | {"subpopulation": rows.x > SUBPOPULATION}, truth(mean, SUBPOPULATION)


def imputed(rng):
    """About 30% of the mediators are missing, most where the outcome is high."""
    rows = survey(rng)
    is_lost = rng.random(len(rows)) < special.expit(-1.7 + 1.5 * rows.y)
    return rows.assign(m=rows.m.mask(is_lost)), DESIGN, truth(mean)


def jackknife(rng):
    rows = survey(rng)
    for h in range(STRATA):
        for k in (0, 1):
            rows[f"r{2 * h + k}"] = rows.w * np.where(rows.stratum == h, 2 * (rows.psu != k), 1)
    return rows, {"weights": "w", "replicate_weights": "r*", "replicate_scale": 0.5}, truth(mean)


@functools.cache
def people_at_risk(chance):
    """Everyone under each arm, with the weight of being in that arm, and the chance of a case."""
    x, by_arm = population()
    treated = chance_of_treatment(x)
    rows = pd.DataFrame({"x": np.tile(x, 2), "a": np.repeat([0, 1], len(x))})
    rows["m"] = np.concatenate(by_arm)
    return rows, np.r_[1 - treated, treated] / len(x), chance(rows.a, rows.m, rows.x).to_numpy()


def case_control(rng, chance=risk):
    rows, shares, risks = people_at_risk(chance)
    weights = (shares * (1 - risks), shares * risks)
    parts = [rows.iloc[rng.choice(len(rows), CASES, p=w / w.sum())] for w in weights]
    sample = pd.concat([part.assign(y=y) for y, part in enumerate(parts)], ignore_index=True)
    return sample, {"outcome": zj.Bernoulli("y"), "prevalence": shares @ risks}, truth(chance)


def rare_disease(rng):
    rows, design, true = case_control(rng, rare_risk)
    return rows, design | {"terms": "adaptive"}, true


def weights_alone(rng):
    return survey(rng), {"weights": "w"}, truth(mean)


def adaptive(rng):
    return survey(rng), DESIGN | {"terms": "adaptive"}, truth(mean)


_SURVEYS = (stratified, subpopulation, imputed, jackknife, adaptive, weights_alone)
WORLDS = {world.__name__: world for world in (*_SURVEYS, case_control, rare_disease)}


def replicate(name, number, draws=500):
    """For each effect: the estimate's error, its SD, and whether the 95% interval covers."""
    rows, design, true = WORLDS[name](np.random.default_rng([2, number]))
    model = {"treatment": "a", "mediator": "m", "outcome": "y", "covariates": ["x"]}
    options = model | {"terms": "main", "draws": draws, "seed": number} | design
    with warnings.catch_warnings(action="ignore", category=zj.AnalysisWarning):
        engine = engine_of(zj.fit(rows, **options, progress=False))
        # These are the numbers of `fit.effects()`, without the time that its checks take.
        question = Question("effects", options=("control",))
        table = decomposed(engine, select(engine.study), USUAL, question).summary()
    covers = (table["lower"] <= true) & (true <= table["upper"])
    return [list(map(float, x)) for x in (table["estimate"] - true, table["sd"], covers)]
