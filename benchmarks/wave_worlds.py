"""Cohorts with waves, and their counterfactuals by brute force. They are in NumPy alone."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import zoib_jax as zj

CONDITIONAL = ["delta_0", "delta_1", "zeta_0", "zeta_1", "tau"]
MARGINAL = ["direct", "via_m", "overall"]


class World(NamedTuple):
    """Low outcomes lead to treatment and to dropping out. Wave 0 is a baseline."""

    effect: float = 1.0  # multiplies all terms in the treatment
    deaths: bool = False  # if so, the outcome is death, and a high mediator leads to the rest
    dropout: float = 1.0  # multiplies its chance
    skipping: float = 0.0  # about the share who skip a wave and come back
    options: dict = {}  # noqa: RUF012
    pooled: bool = True
    people: int = 600
    waves: int = 3


WORLDS = {
    "feedback": World(),
    "no effect": World(effect=0.0),
    "deaths": World(deaths=True, people=1000),
    "own coefficients": World(pooled=False, people=1000),
    "adaptive": World(options={"terms": "adaptive"}),
    "bootstrap": World(options={"inference": "bootstrap", "draws": 400}),
    "skipped waves": World(skipping=0.15),
}


def zoib_parts(eta):
    """The chances of 0 and of 1 unless 0, and the mean between them."""
    return expit(-2.4 - 0.7 * eta), expit(-2.6 + 0.7 * eta), expit(eta)


def zoib(eta, rng):
    alpha, gamma, mu = zoib_parts(eta)
    between = rng.beta(8 * mu, 8 * (1 - mu))
    return np.where(
        rng.random(len(mu)) < alpha, 0, np.where(rng.random(len(mu)) < gamma, 1, between)
    )


def start(count, rng):
    x = rng.normal(size=count)
    return x, zoib(0.3 * x, rng), zoib(-0.2 * x, rng)


def mediator(world, a, x, m, y, rng):
    """`m` and `y` are the last wave's."""
    y = 0.5 if world.deaths else y
    return zoib(-1.3 + 0.6 * world.effect * a + 1.2 * m + 0.8 * y + 0.2 * x, rng)


def outcome(world, a, last_a, x, m, last_m, y, rng):
    of_treatment = world.effect * (0.25 * a + 0.1 * last_a)
    if world.deaths:
        hazard = expit(-3 - 1.5 * of_treatment + 2 * m + 0.5 * last_m + 0.3 * x)
        return np.maximum(y, rng.random(len(x)) < hazard)
    return zoib(-1.4 + of_treatment + 1.3 * m + 0.3 * last_m + 1.0 * y - 0.2 * x, rng)


def life(world, first, a, b, rng, mediators=None):
    """The mediators by wave and the last outcome, under a with the mediators as under b."""
    x, m, y = first
    y, last_a, drawn = y * (not world.deaths), 0, []
    for wave in range(world.waves):
        drawn.append(mediator(world, b, x, m, y, rng) if mediators is None else mediators[wave])
        y = outcome(world, a, last_a, x, drawn[-1], m, y, rng)
        m, last_a = drawn[-1], a
    return drawn, y


def true_effects(world, first, rng):
    """The conditional effects and then, unless there are deaths, the marginal ones."""
    cells = [(a, b) for a in (0, 1) for b in (0, 1)]
    y00, y01, y10, y11 = (life(world, first, a, b, rng)[1].mean() for a, b in cells)
    effects = [y01 - y00, y11 - y10, y10 - y00, y11 - y01, y11 - y00]
    if not world.deaths:
        donors = [life(world, first, b, b, rng)[0] for b in (0, 1)]
        y00, _, y10, y11 = (life(world, first, a, b, rng, donors[b])[1].mean() for a, b in cells)
        effects += [y10 - y00, y11 - y10, y11 - y00]
    return np.array(effects) * bool(world.effect)


@functools.cache
def truth(name):
    rng = np.random.default_rng(0)
    return true_effects(WORLDS[name], start(4_000_000, rng), rng)


def sample(world, rng):
    """A long table."""
    count = world.people
    x, m, y = start(count, rng)
    y, a = y * (not world.deaths), np.zeros(count)
    people = pd.DataFrame({"id": np.arange(count), "x": x})
    waves = [people.assign(wave=0, a=a, m=m, y=y)]
    stays = np.ones(count, bool)
    for wave in range(1, world.waves + 1):
        need = m - 0.5 if world.deaths else 0.5 - y
        if wave > 1:
            stays &= (rng.random(count) > world.dropout * expit(-2.2 + 2.5 * need)) & ~(
                world.deaths & (y == 1)
            )
        last_a, last_m = a, m
        a = 1.0 * (rng.random(count) < expit((wave > 1) * (3 * a - 1.5) + 2 * need + 0.3 * x))
        m = mediator(world, a, x, m, y, rng)
        y = outcome(world, a, last_a, x, m, last_m, y, rng)
        is_seen = rng.random(count) >= world.skipping * (1 + 0.6 * np.tanh(x))
        waves.append(people.assign(wave=wave, a=a, m=m, y=y)[stays & is_seen])
    return pd.concat(waves, ignore_index=True)


def model(world):
    return {
        "treatment": "a",
        "mediator": zj.ZOIB("m", phi="~ 1"),
        "outcome": zj.Bernoulli("y") if world.deaths else zj.ZOIB("y", phi="~ 1"),
        "covariates": ["x"],
        "waves": zj.Waves("wave", id="id", baseline=0, pooled=world.pooled),
        "missing": "model",
    }


def replicate(name, number):
    """Each effect's error and SD, and whether its interval covers."""
    world = WORLDS[name]
    rows = sample(world, np.random.default_rng([list(WORLDS).index(name), number]))
    options = {"terms": "main", "chains": 1, "draws": 500, "warmup": 100} | world.options
    with warnings.catch_warnings(action="ignore"):
        fit = zj.fit(rows, **model(world), **options, seed=number, progress=False)
        table = fit.effects().summary()
        if not world.deaths:
            table = pd.concat([table, fit.interventional_effects().summary().loc[MARGINAL]])
    true = truth(name)
    covers = (table["lower"] <= true) & (true <= table["upper"])
    return np.array([table["estimate"] - true, table["sd"], covers, true], float).tolist()
