"""A linear cohort with feedback, whose effects can be worked out by hand."""

import numpy as np
import pandas as pd
import worlds

import zoib_jax as zj
from zoib_jax._base.errors import collect_warnings
from zoib_jax._model.specification import specify
from zoib_jax._waves.preparation import panel_of, prepare_course

MODEL = {
    "treatment": "a",
    "mediator": zj.Gaussian("m"),
    "outcome": zj.Gaussian("y"),
    "covariates": ["x"],
    "waves": zj.Waves("t", id="id", baseline=0, pooled=True),
}
WIDE = {"treatment": "a{}", "mediator": zj.Gaussian("m_{}"), "outcome": zj.Gaussian("y{}")}
WIDE |= {"waves": zj.Waves([0, 1, 2, 3], id="id", baseline=0, pooled=True)}


def mediator(a, m, y):
    return 0.6 * a + 0.5 * m + 0.3 * y


def outcome(a, last_a, m, y):
    return 0.4 * a + 0.2 * last_a + 0.5 * m + 0.3 * y


def mean(a, b, mediators=None):
    """The mediators' means by wave and the last outcome's, under two histories."""
    m, y, means = 0, 0, []
    for wave in range(len(a)):
        m = mediator(b[wave], m, y) if mediators is None else mediators[wave]
        y = outcome(a[wave], a[wave - 1] if wave else 0, m, y)
        means.append(m)
    return means, y


def conditional(treated=(1, 1, 1)):
    """delta_1 and zeta_0."""
    control = (0,) * len(treated)
    crossed = mean(treated, control)[1]
    return [mean(treated, treated)[1] - crossed, crossed]


def long(count=500, seed=0, trait=0.0):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": np.arange(count), "x": rng.normal(size=count)})
    a, (m, y, lasting) = np.zeros(count), rng.normal(size=(3, count))
    waves = [people.assign(t=0, a=a, m=m, y=y)]
    for t in (1, 2, 3):
        last_a, a = a, 1.0 * (rng.logistic(2 * a - (t > 1) - 0.5 * y + 0.5 * people.x) > 0)
        m = rng.normal(mediator(a, m, y) + 0.3 * people.x + trait * lasting)
        y = rng.normal(outcome(a, last_a, m, y))
        waves.append(people.assign(t=t, a=a, m=m, y=y))
    return pd.concat(waves, ignore_index=True)


def wide(rows):
    table = rows.pivot(index=["id", "x"], columns="t")
    table.columns = [f"{name}{'_' * (name == 'm')}{t}" for name, t in table.columns]
    return table.reset_index()


def screened(rows, missing="model", **options):
    """The course, and its warnings by their codes, without any sampling."""
    with collect_warnings() as cautions:
        panel = panel_of(rows, specify(**MODEL | options))
        course = prepare_course(*panel, missing, 10.0, False)
    return course, {caution.code: caution for caution in cautions}


def fitted(rows, **options):
    usual = {"terms": "main", "chains": 1, "draws": 200, "missing": "model"}
    with worlds.unwarned():
        return zj.fit(rows, **MODEL | usual | options)


def assert_near(result, names, values, sds):
    table = result.summary().loc[names]
    np.testing.assert_array_less(np.abs(table["estimate"] - values), sds * table["sd"])
