"""Terms that jump or bend sharply in the mediator, in every estimand, against SciPy."""

import numpy as np
import pandas as pd
import pytest
import worlds
from scipy import optimize, stats
from worlds import MEDIATOR, Zoib

import zoib_jax as zj

NEW = pd.DataFrame({"x": [0.3]})
LAWS = [Zoib(MEDIATOR, a, np.array([0.3])) for a in (0, 1)]


def known(term, mediator="m"):
    """y is normal with the mean 2 · term · (1 + a)."""
    coefficients = {key: value for key, value in worlds.keyed().items() if key[0] == "mediator"}
    coefficients |= {("outcome", "mu", name): 2.0 for name in (term, f"a:{term}")}
    outcome = zj.Gaussian(f"y ~ a + x + a * {term}")
    return worlds.scenario(coefficients, mediator=mediator, outcome=outcome)


def truth(means):
    return worlds.contrasts(lambda a, b: 2 * (1 + a) * means[b]).ravel()


@pytest.mark.parametrize(
    ("term", "bounds", "mass"),
    [("I(m == 0)", (0, 1), "zero"), ("I(m > 1)", (1, 5), "zero"), ("I(m == 5)", (1, 5), "one")],
)
@pytest.mark.slow
def test_a_jump_at_a_point_mass(term, bounds, mass):
    fit = worlds.known(known(term, zj.ZOIB("m", bounds)))
    expected = truth([getattr(law, mass) for law in LAWS])
    if ">" in term:
        expected = truth([1 - law.zero for law in LAWS])
    worlds.agrees(fit.effects(50, newdata=NEW), expected, noise=8e-3)
    exact = fit.effects(method="quadrature", newdata=NEW).summary()["estimate"]
    np.testing.assert_allclose(exact, expected, atol=1e-6)


@pytest.mark.slow
def test_a_jump_at_a_censored_mediator_s_bound():
    coefficients = {("mediator", "mu", "a"): 1.0, ("outcome", "mu", "I(m == 0)"): 1.0}
    families = {
        "mediator": zj.Tobit("m", (0, None)),
        "outcome": zj.Gaussian("y ~ a + x + I(m == 0)"),
    }
    world = worlds.scenario(coefficients, **families)
    expected = stats.norm.cdf(-1) - 0.5
    assert world.true_effects["delta_0"] == pytest.approx(expected, abs=1e-6)
    worlds.agrees(worlds.known(world).effects(20), [expected, expected, 0, 0, expected], noise=8e-3)


@pytest.mark.slow
def test_a_threshold_in_every_estimand():
    world = known("I(m > 0.3)")
    fit, above = worlds.known(world), [1 - law.cdf(0.3) for law in LAWS]
    worlds.agrees(fit.effects(50, newdata=NEW), truth(above))
    worlds.agrees(fit.sensitivity("linear", 0, K=50, newdata=NEW), truth(above))
    held = fit.controlled_direct_effects([0.3, 0.30001, 0]).summary()["estimate"]
    np.testing.assert_allclose(held, [0, 2, 0], atol=1e-5)
    assert fit.four_way(0.3, K=2).draws["cde"].abs().max() < 1e-5

    def median(a, b):
        p = above[b][0]
        return optimize.brentq(
            lambda y: p * stats.norm.cdf(y, 2 * (1 + a)) + (1 - p) * stats.norm.cdf(y) - 0.5, -9, 9
        )

    worlds.agrees(fit.quantile_effects(0.5, 20, newdata=NEW), worlds.contrasts(median), 1e-3)
    with pytest.raises(zj.InputError, match=r"Quadrature cannot honour the term I\(m > 0.3\)"):
        fit.effects(method="quadrature")
    x = worlds.rows().x.to_numpy()
    overall = truth([np.mean(1 - Zoib(MEDIATOR, a, x).cdf(0.3)) for a in (0, 1)])
    np.testing.assert_allclose(world.true_effects, overall, atol=1e-3)


@pytest.mark.parametrize("term", ["np.sqrt(m)", "np.cbrt(m)"])
@pytest.mark.slow
def test_roots(term):
    expected = truth([law.expect(getattr(np, term[3:7])) for law in LAWS])
    worlds.agrees(worlds.known(known(term)).effects(50, newdata=NEW), expected, 1e-4)


def test_a_value_that_is_never_simulated_is_refused(data):
    heaped = data.assign(m=data.m.round(1))
    for mediator, term in (("m", "I(m == 0.3)"), (zj.Gaussian("m"), "I(m == 0)")):
        with worlds.unwarned(), pytest.raises(zj.InputError, match="has no point mass there"):
            worlds.study(heaped, mediator=mediator, outcome=f"y ~ a + x + m + {term}")


@pytest.mark.parametrize("name", ["cr", "cc"])
@pytest.mark.parametrize("column", ["x", "m"])
def test_cubic_splines_span_what_patsy_s_do(data, name, column):
    import patsy

    term = f"{name}({column}, df=4"
    other = "m" if column == "x" else "x"
    ours = (
        worlds.study(data, outcome=f"y ~ a + {other} + {term})")
        .outcome.regression.predictors["mu"]
        .design.factual
    )
    theirs = np.asarray(patsy.dmatrix(f"a + {other} + {term}, constraints='center')", data))
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-8)


def test_a_variable_times_itself_is_not_taken_in_silence(data):
    with pytest.warns(zj.AnalysisWarning, match=r"m \* m is just m.*I\(m\*\*2\)"):
        worlds.study(data, outcome="y ~ a + x + m*m")
