"""Every univariate distribution of NumPyro, as a `GFormula`'s mediator and as its outcome.

The answers come from `log_prob` alone, summed or integrated on a grid.
"""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as D
import pytest
import worlds
from jax.nn import sigmoid

import zoib_jax as zj

COUNTS = np.arange(-3.0, 400)
_MIDDLES = (np.arange(6000) + 0.5) / 6000


def between(low, high):
    """Points and widths, crowded towards both ends."""
    angles = np.pi * _MIDDLES
    return low + (high - low) * (1 - np.cos(angles)) / 2, np.sin(angles)


def above(low):
    steps = np.exp(-14 + 30 * _MIDDLES)
    return low + steps, steps


LINE = np.sinh(24 * _MIDDLES - 12), np.cosh(24 * _MIDDLES - 12)
UNIT, POSITIVE, WHOLE = between(0, 1), above(0), (COUNTS, None)


def logits(s):
    return jnp.stack([0 * s, s, 2 * s - 1], -1)


def two_normals(s):
    return D.Normal(jnp.stack([s, 2 + 0 * s], -1), 0.5)


HALVES = D.Categorical(np.array([0.6, 0.4]))
# Each depends on a number s between -1 and 1.
CASES = {
    "AsymmetricLaplace": (lambda s: D.AsymmetricLaplace(s, 1, 2.0), LINE),
    "AsymmetricLaplaceQuantile": (lambda s: D.AsymmetricLaplaceQuantile(s, 0.5, 0.3), LINE),
    "BernoulliLogits": (lambda s: D.Bernoulli(logits=s), WHOLE),
    "BernoulliProbs": (lambda s: D.Bernoulli(sigmoid(s)), WHOLE),
    "Beta": (lambda s: D.Beta(3 + s, 2.0), UNIT),
    "BetaBinomial": (lambda s: D.BetaBinomial(2 + s, 2.0, 6), WHOLE),
    "BetaNegativeBinomial": (lambda s: D.BetaNegativeBinomial(8 + s, 9.0, 3.0), WHOLE),
    "BetaProportion": (lambda s: D.BetaProportion(sigmoid(s), 8.0), UNIT),
    "BinomialLogits": (lambda s: D.Binomial(5, logits=s), WHOLE),
    "BinomialProbs": (lambda s: D.Binomial(5, sigmoid(s)), WHOLE),
    "CategoricalLogits": (lambda s: D.Categorical(logits=logits(s)), WHOLE),
    "CategoricalProbs": (lambda s: D.Categorical(jax.nn.softmax(logits(s))), WHOLE),
    "Cauchy": (lambda s: D.Cauchy(s, 1.0), LINE),
    "Chi2": (lambda s: D.Chi2(3 + s), POSITIVE),
    "Dagum": (lambda s: D.Dagum(2.0, 5.0, 2 + s), POSITIVE),
    "Delta": (lambda s: D.Delta(jnp.where(s > 0.2, 2.0, 0.5)), (np.array([0.5, 2.0]), None)),
    "DiscreteUniform": (lambda s: D.DiscreteUniform(-1, jnp.where(s > 0.2, 5, 1)), WHOLE),
    "DoublyTruncatedPowerLaw": (
        lambda s: D.DoublyTruncatedPowerLaw(s - 3, 1.0, 4.0),
        between(1, 4),
    ),
    "ExpandedDistribution": (lambda s: D.Gumbel(s, 1.0).expand(s.shape), LINE),
    "Exponential": (lambda s: D.Exponential(2 + s), POSITIVE),
    "FoldedDistribution": (lambda s: D.FoldedDistribution(D.Normal(1 + s, 1.0)), POSITIVE),
    "Gamma": (lambda s: D.Gamma(3 + s, 2.0), POSITIVE),
    "GammaPoisson": (lambda s: D.GammaPoisson(3 + s, 2.0), WHOLE),
    "GeometricLogits": (lambda s: D.Geometric(logits=s), WHOLE),
    "GeometricProbs": (lambda s: D.Geometric(sigmoid(s)), WHOLE),
    "Gompertz": (lambda s: D.Gompertz(1.5 + s, 1.0), POSITIVE),
    "Gumbel": (lambda s: D.Gumbel(s, 1.0), LINE),
    "HalfCauchy": (lambda s: D.HalfCauchy(2 + s), POSITIVE),
    "HalfNormal": (lambda s: D.HalfNormal(2 + s), POSITIVE),
    "HurdleGamma": (lambda s: D.HurdleGamma(sigmoid(-s), 3 + s, 2.0), "hurdle"),
    "HurdleLogNormal": (lambda s: D.HurdleLogNormal(sigmoid(-s), s, 0.5), "hurdle"),
    "HurdleLogits": (lambda s: D.HurdleLogits(D.Poisson(2 + s), -s), WHOLE),
    "HurdlePoisson": (lambda s: D.HurdlePoisson(sigmoid(-s), 2 + s), WHOLE),
    "HurdleProbs": (lambda s: D.HurdleNegativeBinomial2(sigmoid(-s), 2 + s, 3.0), WHOLE),
    "Independent": (lambda s: D.Independent(D.Normal(s), 0), LINE),
    "InverseGamma": (lambda s: D.InverseGamma(6.0, 4 + s), POSITIVE),
    "Kumaraswamy": (lambda s: D.Kumaraswamy(3 + s, 2.0), UNIT),
    "Laplace": (lambda s: D.Laplace(s, 1.0), LINE),
    "LeftTruncatedDistribution": (lambda s: D.TruncatedNormal(s, low=0.0), POSITIVE),
    "LeftTruncatedGamma": (lambda s: D.TruncatedGamma(3 + s, 2.0, low=1.0), above(1)),
    "Levy": (lambda s: D.Levy(0.0, 1.5 + s), (np.exp(-9 + 45 * _MIDDLES),) * 2),
    "LogNormal": (lambda s: D.LogNormal(s, 0.5), POSITIVE),
    "LogUniform": (lambda s: D.LogUniform(1.0, jnp.where(s > 0.2, 4.0, 2.0)), between(1, 4)),
    "Logistic": (lambda s: D.Logistic(s, 1.0), LINE),
    "LowerTruncatedPowerLaw": (lambda s: D.LowerTruncatedPowerLaw(s - 6, 1.0), above(1)),
    "MaskedDistribution": (lambda s: D.Normal(s).mask(np.array(True)), LINE),
    "MixtureGeneral": (lambda s: D.MixtureGeneral(HALVES, [D.Normal(s), D.Laplace(2 * s)]), LINE),
    "MixtureSameFamily": (lambda s: D.MixtureSameFamily(HALVES, two_normals(s)), LINE),
    "NegativeBinomial2": (lambda s: D.NegativeBinomial2(2 + s, 3.0), WHOLE),
    "NegativeBinomialLogits": (lambda s: D.NegativeBinomial(2.0, logits=s), WHOLE),
    "NegativeBinomialProbs": (lambda s: D.NegativeBinomial(2.0, sigmoid(s)), WHOLE),
    "Normal": (lambda s: D.Normal(s), LINE),
    "OrderedLogistic": (lambda s: D.OrderedLogistic(s, jnp.array([-1.0, 0, 1])), WHOLE),
    "Pareto": (lambda s: D.Pareto(1.0, 5 + s), above(1)),
    "Poisson": (lambda s: D.Poisson(2 + s), WHOLE),
    "RelaxedBernoulliLogits": (lambda s: D.RelaxedBernoulli(2.0, logits=s), UNIT),
    "RightTruncatedDistribution": (lambda s: D.TruncatedNormal(s, high=1.0), between(-9, 1)),
    "RightTruncatedGamma": (lambda s: D.TruncatedGamma(3 + s, 2.0, high=2.0), between(0, 2)),
    "SoftLaplace": (lambda s: D.SoftLaplace(s, 1.0), LINE),
    "StudentT": (lambda s: D.StudentT(5.0, s), LINE),
    "TransformedDistribution": (
        lambda s: D.TransformedDistribution(D.Gumbel(s), D.transforms.AffineTransform(1, -0.5)),
        LINE,
    ),
    "TruncatedPolyaGamma": (lambda s: D.TruncatedPolyaGamma(s.shape), between(0, 2.5)),
    "TwoSidedTruncatedDistribution": (lambda s: D.TruncatedCauchy(s, low=0.0, high=1.0), UNIT),
    "TwoSidedTruncatedGamma": (lambda s: D.TruncatedGamma(3 + s, low=1.0, high=4.0), between(1, 4)),
    "Uniform": (lambda s: D.Uniform(0.0, jnp.where(s > 0.2, 2.0, 1.0)), between(0, 2)),
    "VonMises": (lambda s: D.VonMises(2 * s, 1.0), between(-np.pi, np.pi)),
    "Weibull": (lambda s: D.Weibull(2 + s, 1.5), POSITIVE),
    "ZeroInflatedLogits": (
        lambda s: D.ZeroInflatedDistribution(D.Poisson(2 + s), gate_logits=-s),
        WHOLE,
    ),
    "ZeroInflatedPoisson": (lambda s: D.ZeroInflatedPoisson(sigmoid(-s), 2 + s), WHOLE),
    "ZeroInflatedProbs": (
        lambda s: D.ZeroInflatedNegativeBinomial2(2 + s, 3.0, gate=sigmoid(-s)),
        WHOLE,
    ),
}
# One of each kind runs in the gate. The others take long to compile.
USUAL = """BernoulliProbs Beta CategoricalProbs Cauchy Gamma HurdleLogNormal
    LeftTruncatedDistribution MixtureSameFamily Normal Poisson TransformedDistribution""".split()
WITHOUT_A_MEAN = {"Cauchy", "HalfCauchy", "Levy"}
REFUSED = {
    "ImproperUniform": lambda s: D.ImproperUniform(D.constraints.real, s.shape, ()),
    "IntervalCensoredDistribution": lambda s: D.IntervalCensoredDistribution(D.Normal(s), 0, 1),
    "LeftCensoredDistribution": lambda s: D.LeftCensoredDistribution(D.Normal(s), True),
    "RightCensoredDistribution": lambda s: D.RightCensoredDistribution(D.Normal(s), True),
    "Unit": D.Unit,
}
NOT_UNIVARIATE = """CAR CirculantNormal Dirichlet DirichletMultinomial Distribution EulerMaruyama
    GaussianCopula GaussianCopulaBeta GaussianRandomWalk GaussianStateSpace InverseWishart
    InverseWishartCholesky LKJ LKJCholesky LowRankMultivariateNormal MatrixNormal MultinomialLogits
    MultinomialProbs MultivariateNormal MultivariateStudentT ProjectedNormal SineBivariateVonMises
    SineSkewed Wishart WishartCholesky ZeroSumNormal""".split()
DRAWS, X = {"b": np.full(16, 0.5)}, np.zeros((256, 1))


def test_no_distribution_is_left_out():
    classes = (getattr(D, name) for name in D.__all__)
    names = {c.__name__ for c in classes if inspect.isclass(c) and issubclass(c, D.Distribution)}
    assert names <= {*CASES, *REFUSED, *NOT_UNIVARIATE}


def masses(name, s):
    """The grid, and the probability of each of its points[point, s]."""
    make, grid = CASES[name]
    points, widths = (
        (np.r_[0, POSITIVE[0]], np.r_[1, POSITIVE[1] * 30 / 6000]) if grid == "hurdle" else grid
    )

    def density(s, points):
        distribution = make(s)
        values = points[:, None]
        inside = distribution.support(values) | (values == 0) & (grid == "hurdle")
        values = values.astype(int) if grid is WHOLE else values
        return jnp.where(inside, jnp.exp(distribution.log_prob(values)), 0)

    with jax.enable_x64(True):
        found = np.nan_to_num(worlds.jit_briefly(density)(s, points)) * np.ones(len(s))
    found = found * (1 if widths is None else widths[:, None])
    return points, found / found.sum(axis=0)


def as_mediator(make):
    return lambda theta, a, x: make(theta["b"] * a + x[:, 0])


def as_outcome(make):
    return lambda theta, a, m, x: make(0.3 * a + 0.6 * jnp.sin(m))


@pytest.mark.slow
@pytest.mark.parametrize("name", worlds.variants(dict.fromkeys([*USUAL, *CASES]), len(USUAL)))
def test_effects_are_those_of_brute_force(name):
    make, s = CASES[name][0], (np.arange(400) + 0.5) / 200 - 1
    points, chances = masses(name, np.r_[0, 0.5, s])
    means = points @ chances[:, 2:]
    model = zj.GFormula(DRAWS, mediator=as_mediator(make), outcome=as_outcome(make), covariates=X)
    if name in WITHOUT_A_MEAN:
        with pytest.raises(
            zj.InputError, match="outcome function .* no finite mean.*quantile_effects"
        ):
            model.effects()
        with pytest.raises(zj.InputError, match="no finite mean"):
            model.sensitivity("linear", 0.1)

        def outcome(theta, a, m, x):
            return D.Normal(jnp.tanh(m))

        model = zj.GFormula(DRAWS, mediator=as_mediator(make), outcome=outcome, covariates=X)
        truth = worlds.contrasts(lambda a, b: np.tanh(points) @ chances[:, b])
    else:
        truth = worlds.contrasts(
            lambda a, b: np.interp(0.3 * a + 0.6 * np.sin(points), s, means) @ chances[:, b]
        )
    worlds.agrees(model.effects(100), truth, 1e-3 * np.abs(truth).max() + 1e-5, noise=8e-3)


@pytest.mark.parametrize("name", REFUSED)
def test_what_describes_no_population_is_refused(name):
    normal = {"mediator": as_mediator(D.Normal), "outcome": as_outcome(D.Normal)}
    for role, function in (("mediator", as_mediator), ("outcome", as_outcome)):
        with pytest.raises(zj.InputError, match=f"The {role} function"):
            zj.GFormula(DRAWS, **normal | {role: function(REFUSED[name])}, covariates=X)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Cauchy", "DiscreteUniform", "OrderedLogistic", "Poisson"])
def test_quantiles_of_the_outcome_are_those_of_brute_force(name):
    make, qs = CASES[name][0], [0.3, 0.6, 0.9]
    points, chances = masses(name, np.array([0.0, 0.9]))
    quantiles = points[[np.searchsorted(own.cumsum(), qs) for own in chances.T]]
    model = zj.GFormula(
        DRAWS,
        mediator=as_mediator(D.Normal),
        outcome=lambda theta, a, m, x: make(0.9 * a + 0 * m),
        covariates=X,
    )
    truth = worlds.contrasts(lambda a, b: quantiles[a]).T
    worlds.agrees(model.quantile_effects(qs, K=100), truth, 0.02, noise=0.05)
