"""Skew and noise feign a curve, and a noisy covariate's own curve feigns an effect."""

import noisy
import numpy as np
import pandas as pd
import pytest
from noisy import assert_near, fitted, main_effects

import zoib_jax as zj
from zoib_jax._base.errors import collect_warnings
from zoib_jax._extensions.feigned_curves import feigning_scores
from zoib_jax._extensions.modes import Modes
from zoib_jax._measurement.cautions import warn_of_feigned_curves
from zoib_jax._measurement.joint import joint_study

COUNT = 4000


def trial(is_skewed, square=0.0, reliability=0.7):
    """The rows, and the arguments for them. Without a square, the indirect effect is 0.35."""
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"a": np.arange(COUNT) % 2, "x": rng.normal(size=COUNT)})
    own = rng.gamma(2, 0.7, COUNT) if is_skewed else rng.normal(size=COUNT)
    true = 0.5 * rows.a + 0.3 * rows.x + own
    rows["m"] = rng.normal(true, true.std() * np.sqrt(1 / reliability - 1))
    rows["y"] = rng.normal(0.2 * rows.a + 0.7 * true + square * true**2, 0.7)
    return rows, {"covariates": ["x"], "reliability": {"m": reliability}}


@pytest.mark.parametrize(
    ("world", "verdict"),
    [
        ((True,), {"m": False}),
        ((True, -0.15), {"m": True}),
        ((True, 0.1, 0.95), {"m": True}),
        ((True, 0, 0.999), {}),
        ((False,), {}),
        ((False, 0.2), {}),
    ],
)
def test_a_real_curve_is_told_from_a_feigned_one(world, verdict):
    rows, options = trial(*world)
    study, _ = noisy.screened(rows, **options)
    assert feigning_scores(study, Modes(study)) == verdict


@pytest.mark.parametrize(("term", "codes"), [("m", []), ("m + I(m**2)", ["skewed_true_score"])])
def test_a_stated_curve_in_a_skewed_score_is_warned_of(term, codes):
    rows, options = trial(True)
    study, _ = noisy.screened(rows, **options, outcome=zj.Gaussian(f"y ~ a + x + {term}"))
    with collect_warnings() as cautions:
        warn_of_feigned_curves(study)
    assert [caution.code for caution in cautions] == codes


def test_a_noisy_covariate_is_regressed_on_each_later_term_once():
    outcome = zj.Gaussian("y ~ a + m + m0 + bs(x, df=4) + m:x")
    study, _ = noisy.screened(noisy.trial(), outcome=outcome)
    design = joint_study(study).variables[0].location.design
    assert set(design.formula.split(" + ")) == {"a", "bs(x, df=4)"}


@pytest.mark.slow
def test_the_default_model_finds_no_curve_in_skew():
    rows, options = trial(True)
    fit = fitted(rows, **options, terms="adaptive", inference="bootstrap", chains=1, draws=60)
    assert_near(main_effects(fit), [0.35, 0.2], 2.5)
    assert "Kept straight" in str(fit)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_noisy_confounder_may_be_curved_in_an_exact_one():
    rng = np.random.default_rng(0)
    z = rng.normal(size=COUNT)
    true, a = rng.normal(0.6 * z**2), 1 * (rng.logistic(0.7 * z**2 - 0.7) > 0)
    m = rng.normal(0.5 * a + 0.5 * true)
    recorded = rng.normal(true, true.std() * np.sqrt(0.4 / 0.6))
    rows = pd.DataFrame({"a": a, "z": z, "x": recorded, "m": m})
    rows["y"] = rng.normal(0.5 * m + 0.8 * true)
    fit = fitted(rows, covariates=["z", "x"], reliability={"x": 0.6}, terms="adaptive")

    def slopes(response, *predictors):
        """By the method of moments, which takes the error's variance out of the sum of squares."""
        design = np.column_stack([*predictors, np.ones(COUNT), z**2, recorded])
        squares = design.T @ design
        squares[-1, -1] -= COUNT * 0.4 * recorded.var()
        return np.linalg.solve(squares, design.T @ response)

    # The same rows share their sampling error, so the two methods must agree closely.
    direct, on_mediator = slopes(rows.y, a, m)[:2]
    assert_near(main_effects(fit), [slopes(m, a)[0] * on_mediator, direct], 0.5)
