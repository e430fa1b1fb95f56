"""Models given as functions."""

import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import worlds
from jax.scipy.special import expit
from scipy import stats

import zoib_jax as zj

X = worlds.rows()[["x"]]
LINEAR = {"am": np.full(16, 0.8), "my": np.full(16, 0.5), "ay": np.full(16, -0.3)}
PRODUCTS = [0.4, 0.4, -0.3, -0.3, 0.1]


def normal_mediator(theta, a, x):
    return dist.Normal(theta["am"] * a + 0.2 * x[:, 0], 0.7)


def linear_outcome(theta, a, m, x):
    return dist.Normal(theta["my"] * m + theta["ay"] * a, 1.0)


def formula(mediator=normal_mediator, outcome=linear_outcome, draws=LINEAR, covariates=X):
    return zj.GFormula(draws, mediator=mediator, outcome=outcome, covariates=covariates)


def zoib(theta, *predictors):
    eta = {k: b[0] + sum(b[j + 1] * x for j, x in enumerate(predictors)) for k, b in theta.items()}
    return zj.ZeroOneInflatedBeta(
        *(expit(eta[k]) for k in ("alpha", "gamma", "mu")), jnp.exp(eta["phi"])
    )


def by_hand(draws):
    return formula(
        lambda theta, a, x: zoib(theta["mediator"], a, x[:, 0]),
        lambda theta, a, m, x: zoib(theta["outcome"], a, m, x[:, 0]),
        draws,
    )


@pytest.fixture(scope="module")
def known():
    fit = worlds.known(worlds.scenario())
    table = fit.coefficients().draws
    draws = {
        r: {k: table[r][k].to_numpy() for k in worlds.OUTCOME} for r in ("mediator", "outcome")
    }
    return fit, by_hand(draws), draws


@pytest.mark.parametrize(
    ("estimand", "error"),
    [
        (lambda model: model.effects(4), 1e-6),
        (lambda model: model.quantile_effects([0.4, 0.6], 4), 1e-3),
        (lambda model: model.sensitivity("logit", [-1, 0, 2]), 1e-6),
        (lambda model: model.sensitivity("linear", [-0.1, 0, 0.1]), 1e-6),
    ],
)
@pytest.mark.slow
def test_the_paper_s_model_by_hand_gives_a_fit_s_draws(known, estimand, error):
    with worlds.unwarned():
        np.testing.assert_allclose(estimand(known[1]).draws, estimand(known[0]).draws, atol=error)


@pytest.mark.slow
def test_a_linear_model_gives_products_of_coefficients():
    model = formula()
    np.testing.assert_allclose(model.effects().draws, [PRODUCTS] * 16, atol=1e-6)
    worlds.agrees(model.quantile_effects(0.3, K=30), PRODUCTS, 1e-3)
    shifted = model.sensitivity("linear", 0.25).summary()["estimate"]
    np.testing.assert_allclose(shifted, [0.2, 0.2, -0.1, -0.1, 0.1], atol=1e-6)
    one = formula(draws=jax.tree.map(lambda x: x[:1], LINEAR), covariates=np.zeros((1, 1)))
    np.testing.assert_allclose(one.effects().summary()["estimate"], PRODUCTS, atol=1e-6)


@pytest.mark.parametrize("has_mean", [True, False])
@pytest.mark.slow
def test_a_log_normal_model_has_its_closed_form(has_mean):
    def outcome(theta, a, m, x):
        log = dist.Normal(theta["my"] * m + theta["ay"] * a, 0.4)
        plain = dist.TransformedDistribution(log, dist.transforms.ExpTransform())
        return dist.LogNormal(log.loc, 0.4) if has_mean else plain

    model = formula(outcome=outcome, covariates=np.zeros((600, 1)))
    base = np.exp((0.35**2 + 0.4**2) / 2)
    truth = worlds.contrasts(lambda a, b: base * np.exp(0.4 * b - 0.3 * a))
    worlds.agrees(model.effects(20), truth)
    np.testing.assert_allclose(
        model.effects(scale="ratio").draws.mean(), np.exp(PRODUCTS), rtol=1e-5
    )
    worlds.agrees(model.quantile_effects(0.5, K=30), truth / base, 1e-3)


def mixture(theta, a, x):
    weights = dist.Categorical(jnp.array([0.4, 0.6] if a else [0.7, 0.3]))
    return dist.MixtureSameFamily(weights, dist.Normal(jnp.array([-1.0, 2.0]), 0.5))


@pytest.mark.slow
def test_a_mixture_is_sampled_and_says_what_needs_an_inverse():
    model = formula(mixture, lambda theta, a, m, x: dist.Bernoulli(expit(m + a)))
    z = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None] * 0.5 + [-1, 2]
    truth = worlds.contrasts(
        lambda a, b: np.mean(expit(z + a), axis=0) @ np.array([[0.7, 0.3], [0.4, 0.6]])[b]
    )
    worlds.agrees(model.effects(20), truth, noise=4e-3)
    worlds.agrees(model.sensitivity("logit", 0, rho=1, K=20), truth, noise=4e-3)
    with pytest.raises(
        zj.InputError, match="rho below 1 needs the mediator's inverse CDF.*mixture"
    ):
        model.sensitivity("logit", [0, 1])
    with pytest.raises(zj.InputError, match="stratified' needs the mediator's inverse CDF"):
        model.effects(method="stratified")
    with pytest.raises(zj.InputError, match="Give lambdas="):
        model.sensitivity("linear")


@pytest.mark.slow
def test_a_plain_beta_gets_the_table():
    model = formula(lambda theta, a, x: dist.Beta(2.0 + a, 3.0))
    table, direct = (model.effects(icdf=kind).draws for kind in ("table", "direct"))
    np.testing.assert_allclose(table, direct, atol=1e-5)
    assert not table.equals(direct)
    assert table["delta_0"].mean() == pytest.approx(0.5 * (3 / 6 - 2 / 5), abs=1e-3)


@pytest.mark.slow
def test_the_kernel_composes_with_jit_vmap_and_grad():
    model, keys = formula(), jax.random.split(jax.random.key(0), 16)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(model.kernel))(LINEAR, keys), [PRODUCTS] * 16, atol=1e-6
    )
    theta = {"am": 0.8, "my": 0.5, "ay": -0.3}
    slopes = jax.grad(lambda theta: model.kernel(theta, keys[0], K=3)[-1])(theta)
    assert slopes == pytest.approx({"am": 0.5, "my": 0.8, "ay": 1}, abs=1e-5)
    curved = formula(outcome=lambda theta, a, m, x: dist.Normal(a * x[:, 0]))
    weighted = curved.kernel(theta, keys[0], weights=np.arange(600) == 7)[-1]
    assert weighted == pytest.approx(X.x[7], abs=1e-6)


@pytest.mark.slow
def test_the_kernel_s_gradient_through_a_beta_matches_finite_differences():
    def mediator(theta, a, x):
        return dist.Beta(jnp.exp(theta[0] + theta[1] * a), jnp.exp(theta[2] + 0.3 * x[:, 0]))

    theta = np.array([0.5, 0.6, 1.0, 2.0])
    with jax.enable_x64(True):
        model = formula(
            mediator, lambda theta, a, m, x: dist.Bernoulli(logits=theta[3] * m - a), theta[None]
        )
        indirect = jax.jit(lambda theta: model.kernel(theta, jax.random.key(1))[1])
        steps = [(indirect(theta + h) - indirect(theta - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
        np.testing.assert_allclose(jax.grad(indirect)(theta), steps, rtol=1e-4)


def random_features(theta, a, x):
    frequencies = jax.random.normal(jax.random.key(0), (2, 8))
    inputs = jnp.column_stack([1 + 0 * x, a + 0 * x])
    return dist.Normal(jnp.cos(inputs @ frequencies).sum(axis=1) * theta["am"], 0.1)


def with_cond(theta, a, x):
    treated = jax.lax.cond(a == 1, lambda: theta["am"] + 0 * x[:, 0], lambda: jnp.zeros(len(x)))
    return dist.Normal(treated)


def with_scan(theta, a, x):
    weights = jnp.stack([theta["am"], theta["my"]])
    last = jax.lax.scan(lambda _, w: (w * x[:, 0], None), jnp.zeros(len(x)), weights)[0]
    return dist.Normal(last + a * theta["am"])


def keyed_by_arm(theta, a, x):
    return dist.Normal({"mu0": theta["ay"], "mu1": theta["am"]}[f"mu{a}"])


def with_a_default(theta, a, x):
    return dist.Normal({"mu1": theta["am"]}.get(f"mu{a}", theta["ay"]))


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "mediator",
    worlds.variants([random_features, with_cond, with_scan, keyed_by_arm, with_a_default]),
)
def test_a_function_runs_as_it_does_for_its_author(mediator, x64):
    with jax.enable_x64(x64):
        theta, x = jax.tree.map(lambda x: jnp.asarray(x[0]), LINEAR), jnp.asarray(X.to_numpy())
        gap = float(jnp.mean(mediator(theta, 1, x).mean - mediator(theta, 0, x).mean))
        model = formula(mediator)
    assert abs(gap) > 0.1
    np.testing.assert_allclose(model.effects(2).draws["delta_1"], 0.5 * gap, rtol=1e-4)


def test_a_function_s_products_have_full_precision():
    model = formula(lambda theta, a, x: dist.Normal(x @ theta["am"][None] + a))
    program = str(
        jax.make_jaxpr(model.kernel)(jax.tree.map(lambda x: x[0], LINEAR), jax.random.key(0))
    )
    assert program.count("dot_general") == program.count("precision=(Precision.HIGHEST") > 0


@pytest.mark.slow
def test_results_pickle_and_the_functions_are_let_go():
    model = formula(mediator := lambda theta, a, x: dist.Normal(theta["am"] * a))
    effects, alive = model.effects(), weakref.ref(mediator)
    copy = pickle.loads(pickle.dumps(effects))
    assert copy.summary().equals(effects.summary())
    assert not (copy - effects).draws.any(axis=None)
    del model, mediator, effects
    gc.collect()
    assert alive() is None


def column(theta, a, x):
    return dist.Normal(x)


def number(theta, a, m, x):
    return m


def centred(theta, a, m, x):
    return dist.Normal(m - m.mean())


def all_rows(theta, a, m, x):
    return dist.Normal(m + X.x.to_numpy())


def negative(theta, a, m, x):
    return dist.Normal(m, theta["ay"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mediator": column}, r"mediator function column returns .* shape \(13, 1\)"),
        ({"outcome": number}, "outcome function number returns .*no NumPyro distribution"),
        (
            {"outcome": normal_mediator},
            r"outcome function normal_mediator fails.*\(theta, a, m, x\)",
        ),
        ({"outcome": all_rows}, "outcome function all_rows fails on one draw and 13 rows"),
        ({"outcome": centred}, "outcome function centred gives a row another distribution"),
        ({"outcome": negative}, "outcome function negative gives NaN or impossible"),
        (
            {"draws": LINEAR | {"my": np.r_[np.ones(15), np.nan]}},
            "linear_outcome gives NaN.*draw 15",
        ),
        ({"draws": LINEAR | {"my": np.ones(9)}}, r"one number of draws.*\['my'\]: 9"),
        ({"draws": LINEAR | {"my": 0.5}}, r"draws\['my'\] must be an array"),
        ({"covariates": X.assign(x="text")}, "covariates holds text"),
    ],
)
def test_faults_are_refused_at_once(options, message):
    with pytest.raises(zj.InputError, match=message):
        formula(**options)
