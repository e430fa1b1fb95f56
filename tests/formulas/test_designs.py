"""Counterfactual designs: right, or refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import worlds
from scipy.interpolate import BSpline
from scipy.special import expit
from worlds import MEDIATOR, Zoib

import zoib_jax as zj
from zoib_jax._counterfactual.designs import Counterfactual


def factored(study, m):
    """The raw design[arm, row, column] at mediator values m, as the kernels would compute it."""
    design = study.outcome.regression.predictors["mu"].design
    arms = [study.specification.arm(level) for level in (0, 1)]
    x = Counterfactual(study, design).regressors(study.model_frame, arms)
    unit = study.variables[0].scale.to_unit(m)
    with jax.enable_x64(True):
        curves = [
            jax.tree.map(jnp.asarray, product[0])(jnp.asarray(unit)) for product in x.products
        ]
    standard = x.base + np.einsum("arq,kqp,kr->arp", x.slope, x.selection, np.array(curves))
    return dict(
        zip(
            design.columns, np.moveaxis(standard * design.scale + design.centre, -1, 0), strict=True
        )
    )


@pytest.fixture(scope="module")
def scaled(data):
    """A mediator on 1 to 7, observed only on 2 to 7."""
    return data.assign(m=2 + 5 * data.m, g=np.where(data.x > 0, "high", "low"))


@pytest.mark.parametrize(
    ("term", "column", "expected"),
    [
        ("a:m", "a:m", lambda a, m, d: a * m),
        ("a:m:x", "a:m:x", lambda a, m, d: a * m * d.x),
        ("m:g", "m:g[T.low]", lambda a, m, d: m * (d.g == "low")),
        ("I(m**2)", "I(m ** 2)", lambda a, m, d: m**2),
        ("I(a * m**3 + x)", "I(a * m ** 3 + x)", lambda a, m, d: a * m**3 + d.x),
        ("np.log(m):a", "np.log(m):a", lambda a, m, d: np.log(m) * a),
        ("I(scale(m)**2)", "I(scale(m) ** 2)", lambda a, m, d: ((m - d.m.mean()) / d.m.std()) ** 2),
        (
            "center(a):center(m)",
            "center(a):center(m)",
            lambda a, m, d: (a - 0.5) * (m - d.m.mean()),
        ),
        ("m**2", "I(m ** 2)", lambda a, m, d: m**2),
        ("a:(m - 3)^2", "a:I((m - 3) ** 2)", lambda a, m, d: a * (m - 3) ** 2),
        ("np.log(m)**2", "I(np.log(m) ** 2)", lambda a, m, d: np.log(m) ** 2),
        ("(a + m)**2", "a:m", lambda a, m, d: a * m),
        ("I(m == 7)", "I(m == 7)", lambda a, m, d: m == 7),
        ("I(m > 3.3):x", "I(m > 3.3):x", lambda a, m, d: (m > 3.3) * d.x),
        ("I(np.floor(m) * a)", "I(np.floor(m) * a)", lambda a, m, d: np.floor(m) * a),
        ("I((m - 4).clip(0))", "I((m - 4).clip(0))", lambda a, m, d: np.maximum(m - 4, 0)),
    ],
)
def test_terms_at_counterfactual_values(scaled, term, column, expected):
    study = worlds.study(scaled, mediator=zj.ZOIB("m", (1, 7)), outcome=f"y ~ a + m + x + {term}")
    m = np.r_[1, 7, np.random.default_rng(0).uniform(1, 7, len(scaled) - 2)]
    raw = factored(study, m)[column]
    for a in (0, 1):
        np.testing.assert_allclose(raw[a], expected(a, m, scaled), atol=1e-5)


def test_splines_keep_their_knots_and_extend_past_the_data(scaled):
    study = worlds.study(scaled, mediator=zj.ZOIB("m", (1, 7)), outcome="y ~ a + x + bs(m, df=4)")
    m = np.linspace(1, 7, len(scaled))
    knots = [2] * 4 + [scaled.m.median()] + [7] * 4
    expected = BSpline(knots, np.eye(5), 3)(m)[:, 1:]
    raw = [values[0] for name, values in factored(study, m).items() if name.startswith("bs")]
    np.testing.assert_allclose(np.transpose(raw), expected, atol=1e-6)


def test_curved_terms_reach_the_kernels():
    beta = {"Intercept": -1.0, "a": 0.3, "m": 1.0, "x": 0.2, "I(m ** 2)": -1.5, "a:np.exp(m)": 0.4}
    coefficients = {key: value for key, value in worlds.keyed().items() if key[0] == "mediator"}
    coefficients |= {("outcome", "mu", term): value for term, value in beta.items()}
    outcome = zj.Bernoulli("y ~ a + m + x + I(m**2) + a:np.exp(m)")
    fit, x = worlds.known(worlds.scenario(coefficients, outcome=outcome)), np.array([0.5])

    def cell(a, b):
        return Zoib(MEDIATOR, b, x).expect(
            lambda m: expit(-1 + 0.3 * a + m + 0.2 * x - 1.5 * m**2 + 0.4 * a * np.exp(m))
        )

    worlds.agrees(fit.effects(20, at={"x": 0.5}), worlds.contrasts(cell), slack=1e-4)


def test_a_discrete_mediator_can_be_a_factor():
    coefficients = {("mediator", "mu", "a"): 1.0, ("outcome", "mu", "C(m)[T.2.0]"): 3.0}
    families = {
        "mediator": zj.Ordinal("m", levels=(1, 2, 5)),
        "outcome": zj.Gaussian("y ~ a + x + C(m)"),
    }
    middle = [expit(1 - a) - expit(-a) for a in (0.0, 2.0)]
    world = worlds.scenario(coefficients | {("mediator", "mu", "a"): 2.0}, **families)
    assert world.true_effects["delta_0"] == pytest.approx(3 * (middle[1] - middle[0]), abs=1e-9)


def test_heterogeneous_gives_each_arm_its_own_coefficients():
    beta = {("mediator", "Intercept", 1): 2.0, ("outcome", "m", 0): 0.5, ("outcome", "m", 1): -1.0}
    coefficients = {
        (role, "mu", f"{term} | a={a}"): value for (role, term, a), value in beta.items()
    }
    families = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}
    world = worlds.scenario(coefficients, heterogeneous=True, **families)
    np.testing.assert_allclose(world.true_effects, [1, -2, 0, -3, -2], atol=1e-6)


@pytest.mark.parametrize(
    ("term", "named"),
    [
        ("I(m - m.mean())", r"I\(m - m.mean\(\)\)"),
        ("I(a - np.mean(a)):m", "np.mean"),
        ("I(m > x)", r"m > x"),
        ("I(m * x > 0.2)", r"m \* x > 0.2"),
        ("np.sin(m * x)", r"np.sin\(m \* x\)"),
        ("np.log(m)", r"np.log\(m\)"),
        ("lag(m)", "lag"),
        ("I(m[::-1])", r"m\[::-1\]"),
        ("I(__import__('os').getpid() + m)", "__import__"),
    ],
)
def test_terms_that_cannot_be_honoured_are_named(data, term, named):
    with pytest.raises(zj.InputError, match=named):
        worlds.study(data, outcome=f"y ~ a + x + m + {term}")


def test_each_parameter_can_have_its_own_formula(data):
    study = worlds.study(data, outcome=zj.ZOIB("y", phi="~ 1", alpha="~ m"))
    terms = {name: p.design.columns[1:] for name, p in study.outcome.regression.predictors.items()}
    assert terms == {"alpha": ["m"], "gamma": ["a", "m", "x"], "mu": ["a", "m", "x"], "phi": []}


def test_any_two_levels_of_a_multi_arm_or_continuous_treatment():
    families = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}
    shared = {("outcome", "mu", "m"): 2.0}
    arms = worlds.rows().assign(a=np.resize([1, 2, 3], worlds.ROWS))
    codes = {("mediator", "mu", "C(a)[T.2.0]"): 5.0, ("mediator", "mu", "C(a)[T.3.0]"): 1.0}
    fit = worlds.known(worlds.scenario(shared | codes, arms, control=1, treated=2, **families))
    assert fit.effects().draws["tau"].mean() == pytest.approx(10, abs=1e-4)
    with pytest.warns(zj.AnalysisWarning, match="a = 3 and 2 barely overlap"):
        assert fit.effects(control=2, treated=3).draws["tau"].mean() == pytest.approx(-8, abs=1e-4)
    with pytest.raises(zj.InputError, match="knows nothing of 2.5"):
        fit.effects(treated=2.5)

    doses = worlds.rows().assign(a=np.linspace(0, 10, worlds.ROWS))
    slope = {("mediator", "mu", "a"): 0.5}
    fit = worlds.known(worlds.scenario(shared | slope, doses, control=0, treated=1, **families))
    assert fit.effects(control=2, treated=7.5).draws["tau"].mean() == pytest.approx(5.5, abs=1e-4)
    with pytest.warns(zj.AnalysisWarning, match="extrapolation"):
        fit.effects(treated=20)


def test_subgroups_fixed_values_and_their_difference():
    frame = worlds.rows().assign(g=pd.Categorical(np.resize(["p", "p", "q"], worlds.ROWS)))
    frame.index = frame.index[::-1] * 3
    coefficients = {
        ("mediator", "mu", "a"): 1.0,
        ("mediator", "mu", "a:g[T.q]"): 2.0,
        ("mediator", "sigma", "Intercept"): 1.0,  # so that the arms overlap in each subgroup
        ("outcome", "mu", "m"): 0.5,
    }
    families = {"mediator": zj.Gaussian("m ~ a * g + x"), "outcome": zj.Gaussian("y")}
    fit = worlds.known(worlds.scenario(coefficients, frame, **families))
    in_q = frame.g == "q"
    for where in ({"g": "q"}, in_q, in_q.sample(frac=1, random_state=0), in_q.to_numpy()):
        np.testing.assert_allclose(fit.effects(where=where).draws["delta_1"], 1.5, atol=1e-5)
    np.testing.assert_allclose(
        (fit.effects(at={"g": "q"}) - fit.effects(where={"g": "p"})).draws["tau"], 1, atol=1e-5
    )
    mixed = pd.DataFrame({"g": ["p", "q", "q", "q"], "x": 0.0})
    np.testing.assert_allclose(fit.effects(newdata=mixed).draws["tau"], 1.25, atol=1e-5)
    for options, message in [
        ({"at": {"g": "r"}}, "'r', which does not occur in 'g'"),
        ({"at": {"m": 1}}, "'m' is not a covariate"),
        ({"where": {"m": 1}}, "comes after the treatment"),
        ({"where": frame.x > 99}, "selects no rows"),
        ({"where": [1, 2]}, "True or False"),
        ({"newdata": mixed[["g"]]}, "no column 'x'"),
    ]:
        with pytest.raises(zj.InputError, match=message):
            fit.effects(**options)
