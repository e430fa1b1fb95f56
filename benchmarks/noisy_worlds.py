"""Trials with a noisy mediator and a noisy baseline of it, in NumPy alone, for `calibration.py`."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import zoib_jax as zj

EFFECTS = ["delta_0", "delta_1", "zeta_0", "zeta_1", "tau"]
OUTCOMES = {
    "ZOIB": zj.ZOIB("y", phi="~ 1"),
    "binary": zj.Bernoulli("y"),
    "survival": zj.Survival("y", event="event", horizon=3, cuts=[1.0, 2.0]),
}
ITEMS = ["q1", "q2", "q3", "q4"]
LOADINGS = np.array([0.8, 1.0, 1.1, 1.3])


class World(NamedTuple):
    outcome: str
    reliability: float  # of both scores
    options: dict = {}  # noqa: RUF012
    by_items: bool = False  # whether four items measure the mediator
    rows: int = 1000


WORLDS = {f"{y}, {r}": World(y, r) for r in (0.6, 0.9) for y in OUTCOMES} | {
    "binary, 0.75, items": World("binary", 0.75, by_items=True),
    "binary, 0.75, adaptive": World("binary", 0.75, {"terms": "adaptive"}),
    "binary, 0.75, bootstrap": World("binary", 0.75, {"inference": "bootstrap", "draws": 400}),
    "binary, 0.6, small": World("binary", 0.6, rows=300),
}


def people(count, rng):
    """Each one's covariate, true baseline, and true mediator under both arms."""
    z = rng.normal(size=count)
    baseline = 0.3 * z + np.sqrt(0.91) * rng.normal(size=count)
    untreated = 0.5 * baseline + 0.1 * z + 0.8 * rng.normal(size=count)
    return z, baseline, np.array([untreated, untreated + 0.6])


def predictor(a, m, baseline, z):
    return 0.5 * a + 0.7 * m + 0.3 * baseline - 0.2 * z - 0.5


def zoib_parts(eta):
    """The chances of 0 and of 1, and the mean between them."""
    at_zero = expit(-2.2 - 0.6 * eta)
    return at_zero, (1 - at_zero) * expit(-2.5 + 0.6 * eta), expit(0.6 * eta)


def mean_of(outcome, eta):
    if outcome == "ZOIB":
        at_zero, at_one, mu = zoib_parts(eta)
        return at_one + (1 - at_zero - at_one) * mu
    return expit(eta) if outcome == "binary" else -np.expm1(-3 * 0.2 * np.exp(0.7 * eta))


def drawn(outcome, eta, rng):
    u = rng.random(len(eta))
    if outcome == "ZOIB":
        at_zero, at_one, mu = zoib_parts(eta)
        between = rng.beta(8 * mu, 8 * (1 - mu))
        return {"y": np.where(u < at_zero, 0, np.where(u > 1 - at_one, 1, between))}
    if outcome == "binary":
        return {"y": 1 * (u < expit(eta))}
    times, ends = -np.log(u) / (0.2 * np.exp(0.7 * eta)), rng.uniform(2, 6, len(eta))
    return {"y": np.minimum(times, ends), "event": 1 * (times < ends)}


@functools.cache
def truth(outcome):
    """From the counterfactuals of four million people."""
    z, baseline, m = people(4_000_000, np.random.default_rng(0))
    y = np.array(
        [[mean_of(outcome, predictor(a, m[b], baseline, z)).mean() for b in (0, 1)] for a in (0, 1)]
    )
    return np.r_[y[:, 1] - y[:, 0], y[1] - y[0], y[1, 1] - y[0, 0]]


def sample(world, rng):
    count = world.rows
    z, baseline, both = people(count, rng)
    a = rng.integers(2, size=count)
    m = both[a, np.arange(count)]
    rows = pd.DataFrame({"a": a, "z": z} | drawn(world.outcome, predictor(a, m, baseline, z), rng))
    noise = np.sqrt(
        1 / world.reliability - 1
    )  # in true SDs: the baseline's is 1, the mediator's √1.02
    rows["m0"] = baseline + noise * rng.normal(size=count)
    if world.by_items:
        rows[ITEMS] = LOADINGS * m[:, None] + 2 * noise * rng.normal(size=(count, len(ITEMS)))
    else:
        rows["m"] = m + noise * np.sqrt(1.02) * rng.normal(size=count)
    return rows


def model(world):
    stated = {"m0": world.reliability} | ({} if world.by_items else {"m": world.reliability})
    return {
        "treatment": "a",
        "mediator": zj.Scale("m", ITEMS) if world.by_items else zj.Gaussian("m"),
        "outcome": OUTCOMES[world.outcome],
        "covariates": ["m0", "z"],
        "reliability": stated,
    }


def replicate(name, number):
    """Each effect's error and SD, whether its interval covers, and its true value."""
    world = WORLDS[name]
    rows = sample(world, np.random.default_rng([list(WORLDS).index(name), number]))
    options = {"terms": "main", "chains": 1, "draws": 800, "warmup": 100} | world.options
    with warnings.catch_warnings(action="ignore"):
        fit = zj.fit(rows, **model(world), **options, seed=number, progress=False)
        table = fit.effects(K=2).summary().loc[EFFECTS]
    true = truth(world.outcome)
    covers = (table["lower"] <= true) & (true <= table["upper"])
    return np.array([table["estimate"] - true, table["sd"], covers, true], float).tolist()
