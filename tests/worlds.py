"""Simulated worlds and brute-force answers, in NumPy and SciPy alone.

Most tests share one shape of data, because each new shape has to be compiled.
"""

import contextlib
import warnings
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit

import zoib_jax as zj
from zoib_jax._analysis.preparation import prepare
from zoib_jax._base.programs.options import FAST_COMPILE
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._model.plan import Plan
from zoib_jax._model.specification import specify
from zoib_jax._results.fitted import Fitted
from zoib_jax._simulation.scenario import process_of

ROWS = 600
MODEL = {"treatment": "a", "mediator": "m", "outcome": "y", "covariates": ["x"]}

# Coefficients of (1, a, x) and (1, a, m, x).
MEDIATOR = {
    "alpha": (-2.0, -0.5, 0.3),
    "gamma": (-2.0, 0.6, 0.0),
    "mu": (-0.3, 0.8, 0.4),
    "phi": (1.6, 0.2, -0.1),
}
OUTCOME = {
    "alpha": (-1.2, -0.3, -1.0, 0.2),
    "gamma": (-2.8, 0.3, 1.0, 0.0),
    "mu": (-1.0, 0.4, 1.5, -0.3),
    "phi": (2.0, -0.2, 0.3, 0.1),
}


class Zoib:
    def __init__(self, coefficients, *predictors):
        eta = {
            name: beta[0] + sum(b * x for b, x in zip(beta[1:], predictors, strict=True))
            for name, beta in coefficients.items()
        }
        self.zero = expit(eta["alpha"])
        self.one = (1 - self.zero) * expit(eta["gamma"])
        self.between = 1 - self.zero - self.one
        mu, phi = expit(eta["mu"]), np.exp(eta["phi"])
        self.shapes = (mu * phi, (1 - mu) * phi)
        self.mean = self.one + self.between * mu

    def ppf(self, u):
        return stats.beta.ppf(np.clip((u - self.zero) / self.between, 0, 1), *self.shapes)

    def cdf(self, y):
        return self.zero + self.between * stats.beta.cdf(y, *self.shapes)

    def expect(self, function, error=1e-8):
        """E function(M) by adaptive quadrature over the beta's ranks, for every row at once."""
        inside = integrate.quad_vec(
            lambda u: function(stats.beta.ppf(u, *self.shapes)),
            0,
            1,
            epsabs=error,
            epsrel=0,
            norm="max",
        )[0]
        return self.zero * function(0.0) + self.one * function(1.0) + self.between * inside


def contrasts(cell):
    y00, y01, y10, y11 = (cell(a, b) for a in (0, 1) for b in (0, 1))
    return np.array([y01 - y00, y11 - y10, y10 - y00, y11 - y01, y11 - y00])


def true_effects(x, mediator=MEDIATOR, outcome=OUTCOME, summary="mean", error=1e-8):
    x, counts = np.unique(x, return_counts=True)

    def cell(a, b):
        means = Zoib(mediator, b, x).expect(
            lambda m: getattr(Zoib(outcome, a, m, x), summary), error
        )
        return np.average(means, weights=counts)

    return contrasts(cell)


def variants(cases, usual=1, mark=pytest.mark.exhaustive):
    """Costly cases of one test. All but the first few wait for the target of that mark."""
    values = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*x, marks=[] if k < usual else mark) for k, x in enumerate(values)]


def rows(n=ROWS, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"a": np.arange(n) % 2, "x": rng.normal(size=n)})


def standard_data(n=ROWS, seed=0, mediator=MEDIATOR, outcome=OUTCOME):
    data, (u, v) = rows(n, seed), np.random.default_rng([seed, 1]).random((2, n))
    data["m"] = Zoib(mediator, data.a, data.x).ppf(u)
    data["y"] = Zoib(outcome, data.a, data.m, data.x).ppf(v)
    return data


def jit_briefly(function):
    """For code that runs once, and takes far longer to compile."""
    return jax.jit(function, compiler_options=FAST_COMPILE)


def fit(data, **options):
    """With the paper's model and the complete rows, which most tests know the answers for."""
    return zj.fit(data, **{**MODEL, "terms": "main", "missing": "drop", **options})


def study(data, missing="drop", prior_scale=10.0, **options):
    """All checks of `fit`, without the sampling."""
    return prepare(data, specify(**{**MODEL, **options}), missing, prior_scale)


def keyed(mediator=MEDIATOR, outcome=OUTCOME):
    terms = {"mediator": ("Intercept", "a", "x"), "outcome": ("Intercept", "a", "m", "x")}
    return {
        (role, name, term): value
        for role, coefficients in (("mediator", mediator), ("outcome", outcome))
        for name, values in coefficients.items()
        for term, value in zip(terms[role], values, strict=True)
    }


def scenario(coefficients=None, frame=None, **options):
    frame = rows() if frame is None else frame
    return zj.Scenario(frame, coefficients=coefficients or keyed(), **{**MODEL, **options})


def known(world, draws=16):
    """A fit whose every draw is the scenario's coefficients."""
    world = process_of(world)
    coefficients = {
        variable.model: {
            name: np.tile(values, (1, draws, 1))
            for name, values in world.standardised(variable).items()
        }
        for variable in world.study.variables
    }
    settings = Settings("nuts", 1, draws, 0, 10.0, None, 0)
    groups, rng = {}, np.random.default_rng(0)
    for factor in world.study.factors:
        cholesky = world.choleskys[factor.column]
        values = {
            "root": cholesky,
            "effects": np.float32(cholesky @ rng.normal(size=(len(cholesky), len(factor.levels)))),
        }
        groups[factor.column] = {name: np.tile(x, (1, draws, 1, 1)) for name, x in values.items()}
    return zj.Fit(
        Fitted(world.study, Posterior(coefficients, [], [], groups=groups), settings, []), False
    )


def agrees(result, expected, slack=1e-5, noise=2e-3):
    """Within 4.5 Monte Carlo standard errors, which may be at most `noise` of the largest value.

    Without that cap, a noisier kernel would widen its own tolerance.
    """
    table = result.summary()
    errors = table["mcse_simulation"]
    np.testing.assert_array_less(errors.max(), noise * np.abs(expected).max() + slack)
    np.testing.assert_array_less(
        np.abs(table["estimate"] - np.ravel(expected)), 4.5 * errors + slack
    )


def covers(result, truth, *, most_sd, sds=3.5):
    """Within some SDs of the truth. They are capped, or an inflated posterior would pass."""
    table = result.summary()
    np.testing.assert_array_less(table["sd"].max(), most_sd)
    np.testing.assert_array_less(
        np.abs(table["estimate"] - np.ravel(truth)), sds * table["sd"] + 1e-6
    )


@contextlib.contextmanager
def unwarned():
    """For tests whose subject is not the warnings that short chains or odd data bring."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zj.AnalysisWarning)
        yield


def blocks(variable):
    return [block.data for block in Plan([variable]).blocks]


def caught(action):
    """The result of an action, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always", zj.AnalysisWarning)
        result = action()
    return result, "\n".join(str(record.message) for record in records)


def pinned(study):
    """A fit with every coefficient 0, for what needs only the data."""
    coefficients = {
        r.model: {
            k: np.zeros((len(study.data_sets), 16, len(p.keys)))
            for k, p in r.regression.predictors.items()
        }
        for r in study.variables
    }
    settings = Settings("nuts", 1, 16, 0, 10.0, None, 0)
    return zj.Fit(Fitted(study, Posterior(coefficients, [], []), settings, []), False)


def arbitrary(study):
    """A fit with small random draws, for what needs no true model."""
    rng, shape = np.random.default_rng(0), (len(study.data_sets), 32)
    coefficients = {
        r.model: {
            k: rng.normal(0.2, 0.1, (*shape, len(p.keys)))
            for k, p in r.regression.predictors.items()
        }
        for r in study.variables
    }
    groups = {
        f.column: {
            "effects": np.float32(rng.normal(0, 0.1, (*shape, len(f.effects), len(f.levels)))),
            "root": np.eye(len(f.effects)) * rng.uniform(0.1, 0.2, (*shape, 1, 1)),
        }
        for f in study.factors
    }
    settings = Settings("samples", 1, 32, 0, 10.0, None, 0)
    return zj.Fit(
        Fitted(study, Posterior(coefficients, [], [], groups=groups), settings, []), False
    )


def kernel_inputs(fit):
    """All that `effects` hands to its kernel."""

    def stop(*arguments):
        raise InterruptedError(*arguments[:5])

    with (
        mock.patch("zoib_jax._engine.base.map_draws", stop),
        pytest.raises(InterruptedError) as given,
    ):
        fit.effects(2)
    return given.value.args


# A chain of ZOIB, binary and ZOIB mediators. Coefficients of (1, a, x), (1, a, m, x),
# (1, a, m, b, x) and (1, a, m, b, w, m·w, a·b, x).
BINARY = (-0.8, 0.5, 1.5, -0.4)
THIRD = {
    "alpha": (-2.0, 0.2, -0.5, -0.4, 0.0),
    "gamma": (-2.5, 0.3, 0.4, 0.6, 0.1),
    "mu": (-0.9, 0.5, 1.0, 0.7, -0.2),
    "phi": (1.8, 0.0, 0.3, -0.2, 0.0),
}
LAST = {
    "alpha": (-1.5, -0.3, -0.5, 0.2, -0.8, 0.0, 0.0, 0.2),
    "gamma": (-3.0, 0.3, 0.5, 0.3, 0.5, 0.4, 0.0, 0.0),
    "mu": (-1.2, 0.3, 0.6, -0.5, 0.8, 1.5, 0.7, -0.3),
    "phi": (2.0, -0.2, 0.3, 0.0, 0.0, 0.0, 0.0, 0.1),
}
CHAIN = {"mediator": ["m", zj.Bernoulli("b"), "w"], "outcome": "y ~ a * b + m * w + x"}


def chain(**options):
    terms = {
        "m": ("a x", MEDIATOR),
        "b": ("a m x", {"mu": BINARY}),
        "w": ("a m b x", THIRD),
        "outcome": ("a m b w m:w a:b x", LAST),
    }
    roles = {"w": "mediator"} if options.get("mediator") == "w" else {}
    coefficients = {
        (roles.get(column, column), name, term): value
        for column, (names, values) in terms.items()
        for name, values in values.items()
        for term, value in zip(["Intercept", *names.split()], values, strict=True)
    }
    return scenario(coefficients, **{**CHAIN, **options})
