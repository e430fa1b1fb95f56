"""A linear trial whose scores are noisy, so that its effects can be worked out by hand."""

import numpy as np
import pandas as pd
import worlds

import zoib_jax as zj
from zoib_jax._base.errors import collect_warnings
from zoib_jax._measurement.cautions import warn_of_doubtful_errors
from zoib_jax._measurement.possible import check_reliabilities

ITEMS = ["q1", "q2", "q3", "q4"]
LOADINGS = np.array([0.7, 0.9, 1.1, 1.3])
MODEL = {
    "treatment": "a",
    "mediator": zj.Gaussian("m"),
    "outcome": zj.Gaussian("y"),
    "covariates": ["m0", "x"],
    "reliability": {"m": 0.7, "m0": 0.7},
}
INDIRECT, DIRECT = 0.8 * 0.7, 0.3


def trial(count=899, seed=0, group_sd=0.0, square=0.0):
    """Both recorded scores have a reliability of 0.7. Columns "true" and "true0" have no error."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"a": np.arange(count) % 2, "x": rng.normal(size=count)})
    rows["g"] = np.arange(count) // 10
    shared = group_sd * rng.normal(size=(3, count))[:, rows.g]
    rows["true0"] = 0.3 * rows.x + shared[0] + rng.normal(size=count)
    rows["true"] = 0.8 * rows.a + 0.5 * rows.true0 + shared[1] + rng.normal(size=count)
    curve = 0.7 * rows.true + square * rows.true**2
    rows["y"] = DIRECT * rows.a + curve + 0.4 * rows.true0 + shared[2] + rng.normal(size=count)
    for name, true in (("m", rows.true), ("m0", rows.true0)):
        rows[name] = rng.normal(true, true.std() * np.sqrt(0.3 / 0.7))
    rows[ITEMS] = rng.normal(3 + np.outer(rows.true, LOADINGS))
    return rows


def by_moments(rows, errors, weights=None):
    """The indirect and direct effects, from covariances less the errors' variances."""
    names = ["a", "x", "m0", "m", "y"]
    moments = np.cov(rows[names].T, aweights=weights, ddof=0) - np.diag([0, 0, *errors, 0])
    of_m = np.linalg.solve(moments[:3, :3], moments[:3, 3])
    of_y = np.linalg.solve(moments[:4, :4], moments[:4, 4])
    return np.array([of_m[0] * of_y[3], of_y[0]])


def screened(rows, **options):
    """The study, and its warnings by their codes, without any sampling."""
    with collect_warnings() as cautions:
        study = worlds.study(rows, **MODEL | {"missing": "model"} | options)
        check_reliabilities(study)
        warn_of_doubtful_errors(study)
    return study, {caution.code: caution for caution in cautions}


def fitted(rows, **options):
    with worlds.unwarned():
        return zj.fit(rows, **MODEL | {"terms": "main", "chains": 2, "draws": 400} | options)


def main_effects(fit):
    with worlds.unwarned():
        return fit.effects().summary().loc[["delta_1", "zeta_0"]]


def assert_near(table, values, sds):
    """The estimates lie within so many of their SDs of these values."""
    np.testing.assert_array_less(np.abs(table["estimate"] - values), sds * table["sd"])
