"""A small survey whose models are linear, so that its variances can be worked out by hand."""

import numpy as np
import worlds

import zoib_jax as zj

STRATA = 15
NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}
DESIGN = {"weights": "w", "strata": "h", "cluster": "psu"}
JACKKNIFE = {"weights": "w", "replicate_weights": "r*", "replicate_scale": 0.5}


def survey():
    """Each stratum has two clusters, coded 1 and 2. Columns r0 to r29 are its jackknife."""
    data, rng = worlds.rows(), np.random.default_rng(1)
    cluster = data.index.to_numpy() // 20
    shared = 0.5 * rng.normal(size=(3, 2 * STRATA, 2))[:, cluster, data.a]
    data = data.assign(h=cluster // 2, psu=1 + cluster % 2, w=rng.lognormal(3, 0.4, len(data)))
    data["x"] += 0.5 * rng.normal(size=2 * STRATA)[cluster] + data.h / 10
    data["m"] = 0.8 * data.a + 0.3 * data.x + shared[1] + rng.normal(size=len(data))
    data["y"] = 0.3 * data.a + 0.6 * data.m + 2 * data.x + shared[2] + rng.normal(size=len(data))
    for k in range(2 * STRATA):
        data[f"r{k}"] = data.w * np.where(data.h == k // 2, 2 * (cluster != k), 1)
    return data


def by_hand(data, weights):
    """The indirect and direct effects, and the mean under control, by weighted least squares."""

    def slopes(y, *columns):
        x = np.column_stack([np.ones(len(data)), data[list(columns)]])
        return np.linalg.solve((x.T * weights) @ x, (x.T * weights) @ data[y])

    of_m, of_y = slopes("m", "a", "x"), slopes("y", "a", "m", "x")
    x = np.average(data.x, weights=weights)
    control = of_y[0] + of_y[2] * (of_m[0] + of_m[2] * x) + of_y[3] * x
    return np.array([of_m[1] * of_y[2], of_y[1], control])


def jackknifed(data, inside=True, statistic=by_hand):
    """Estimates and their standard errors."""
    estimate = statistic(data, data.w.to_numpy() * inside)
    replicates = [statistic(data, data[f"r{k}"].to_numpy() * inside) for k in range(2 * STRATA)]
    return estimate, np.sqrt(np.sum((replicates - estimate) ** 2, axis=0) / 2)
