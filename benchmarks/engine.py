"""The g-formula engine: several mediators, counts, users' functions, and stratified replicates.

python benchmarks/engine.py [several] [counts] [nodes] [functions] [stratified]
"""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import peers
from contenders import as_peer_draws, jobs_fit, peak_gigabytes, repeated, timed
from jax.scipy.special import expit
from scipy import stats

import zoib_jax as zj
from zoib_jax._effects.decompositions import table_of
from zoib_jax._effects.integration import Request
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._results.fitted import Fitted
from zoib_jax._simulation.scenario import process_of

ROWS = 900


def chain(count, draws):
    """A fit of so many ZOIB mediators, whose draws are scattered about known coefficients."""
    rng, names = np.random.default_rng(0), [f"m{k}" for k in range(count)]
    rows = pd.DataFrame({"a": np.arange(ROWS) % 2, "x": rng.normal(size=ROWS)})
    coefficients = {}
    for k, role in enumerate([*(names if count > 1 else ["mediator"]), "outcome"]):
        coefficients |= {
            (role, p, "Intercept"): b
            for p, b in zip(peers.PARAMETERS, (-2, -2, -0.8, 2), strict=True)
        }
        coefficients |= {(role, "mu", "a"): 0.4} | {(role, "mu", m): 1 / k for m in names[:k]}
    model = {"treatment": "a", "mediator": names, "outcome": "y", "covariates": ["x"]}
    return scattered_about(zj.Scenario(rows, coefficients=coefficients, **model), draws, rng)


def scattered_about(scenario, draws, rng):
    process = process_of(scenario)
    centres = {r.model: process.standardised(r) for r in process.study.variables}
    scattered = jax.tree.map(lambda x: x + rng.normal(0, 0.05, (1, draws, len(x))), centres)
    settings = Settings("nuts", 1, draws, 0, 10.0, None, 0)
    return zj.Fit(Fitted(process.study, Posterior(scattered, [], []), settings, []), False)


def scipy_paths(fit, K, count):
    """Vectorised over rows and replicates, with each distinct (variable, world) simulated once."""
    table, x = fit.coefficients().draws, fit.data.x.to_numpy()
    *mediators, last = (
        [table[r][p].to_numpy() for p in peers.PARAMETERS] for r in table.columns.unique("model")
    )

    def one(draw):
        rng, known = np.random.default_rng(draw), {(): []}
        u, weights = rng.random((len(mediators), K, ROWS)), rng.dirichlet(np.ones(ROWS))

        def eta(model, arm, parents):
            terms = [1, arm, *parents, x]
            return [
                sum(b * term for b, term in zip(beta[draw], terms, strict=True)) for beta in model
            ]

        def values(arms):
            if arms not in known:
                parents, k = values(arms[:-1]), len(arms) - 1
                known[arms] = [*parents, peers.icdf(eta(mediators[k], arms[-1], parents), u[k])]
            return known[arms]

        size, means = len(mediators) + 1, []
        for arms in ((0,) * (size - k) + (1,) * k for k in range(size + 1)):
            alpha, gamma, mu, _ = map(peers.special.expit, eta(last, arms[-1], values(arms[:-1])))
            means.append(((1 - alpha) * (gamma + (1 - gamma) * mu)).mean(axis=0) @ weights)
        direct, *vias = np.diff(means)
        return [direct, *vias[::-1], means[-1] - means[0]]

    with ThreadPoolExecutor(peers.CORES) as pool:
        return np.array(list(pool.map(one, range(count))))


def several():
    fit, rows = chain(3, 512), {}
    for K, count in ((2, 64), (20, 8)):
        _, seconds, result = repeated(lambda K=K: fit.path_effects(K=K), 3)
        _, theirs, reference = repeated(lambda K=K, count=count: scipy_paths(fit, K, count), 1)
        gap = np.abs((result.draws[:count] - reference).mean()) / result.draws.std()
        theirs *= 512 / count
        rows[K] = {
            "seconds": seconds,
            "SciPy": theirs,
            "ratio": theirs / seconds,
            "largest gap, SD": gap.max(),
            "peak GB": peak_gigabytes(),
        }
    rows[200] = {"seconds": timed(lambda: fit.path_effects(K=200))[0], "peak GB": peak_gigabytes()}
    return pd.DataFrame(rows).T.rename_axis("K")


# Each family, the intercepts of its parameters, and SciPy's distribution given the predictors.
COUNTS = {
    "Poisson": (zj.Poisson("m"), {"mu": 1.4}, lambda mu: stats.poisson(np.exp(mu))),
    "negative binomial": (
        zj.NegativeBinomial("m"),
        {"mu": 1.4, "phi": 0.7},
        lambda mu, phi: stats.nbinom(np.exp(phi), 1 / (1 + np.exp(mu - phi))),
    ),
}


def scipy_indirect_effect(fit, distribution, K, count):
    """With a normal linear outcome, which is the least work that a peer could have."""
    table, x = fit.coefficients().draws, fit.data.x.to_numpy()

    def one(draw):
        rng, theta = np.random.default_rng(draw), table.iloc[draw]
        u, weights = rng.random((K, len(x))), rng.dirichlet(np.ones(len(x)))
        means = []
        for a in (0, 1):
            terms = {"Intercept": 1, "a": a, "x": x}
            eta = {
                name: sum(b * terms[term] for term, b in theta["mediator"][name].items())
                for name in theta["mediator"].index.unique(0)
            }
            means.append(distribution(**eta).ppf(u).mean(axis=0) @ weights)
        return theta["outcome", "mu", "m"] * (means[1] - means[0])

    with ThreadPoolExecutor(peers.CORES) as pool:
        return np.array(list(pool.map(one, range(count))))


def counts(draws=1000, peer_draws=64):
    rng, rows = np.random.default_rng(0), {}
    data = pd.DataFrame({"a": np.arange(3000) % 2, "x": rng.normal(size=3000)})
    for name, (family, intercepts, distribution) in COUNTS.items():
        coefficients = {("mediator", p, "Intercept"): b for p, b in intercepts.items()}
        coefficients |= {("mediator", "mu", "a"): 0.3, ("mediator", "mu", "x"): 0.3}
        coefficients["outcome", "mu", "m"] = 0.1
        model = {"treatment": "a", "mediator": family, "outcome": zj.Gaussian("y")}
        scenario = zj.Scenario(data, coefficients=coefficients, covariates=["x"], **model)
        fit = scattered_about(scenario, draws, rng)
        _, seconds, result = repeated(lambda fit=fit: fit.effects(2), 3)
        theirs, reference = timed(scipy_indirect_effect, fit, distribution, 2, peer_draws)
        theirs *= draws / peer_draws
        ours = result.draws["delta_1"]
        gap = abs((ours[:peer_draws] - reference).mean()) / ours.std()
        rows[name] = {"seconds": seconds, "SciPy": theirs, "ratio": theirs / seconds, "gap": gap}
    return pd.DataFrame(rows).T


def nodes():
    rows = {}
    for count in (1, 2, 4, 8, 10):
        fit = chain(count, 64)
        size = Request(table_of(fit._engine, "path_effects")).schedule(fit._engine).nodes
        first, seconds, _ = repeated(lambda fit=fit: fit.path_effects(K=32), 2)
        rows[count] = {
            "nodes": size,
            "first call s": first,
            "seconds": seconds,
            "ns a node, row and replicate": 1e9 * seconds / (size * 64 * ROWS * 32),
        }
    return pd.DataFrame(rows).T.rename_axis("mediators")


def by_hand(jobs, fit):
    """The paper's model, as a user would write it."""
    centre, scale = jobs.centre, jobs.scale

    def zoib(theta, role, x, *own):
        """`own` are the predictors that follow the intercept; x holds the rest."""
        betas = (theta[f"{role}_{name}"] for name in peers.PARAMETERS)
        eta = [
            b[0] + x @ b[1 + len(own) :] + sum(b[k] * z for k, z in enumerate(own, 1))
            for b in betas
        ]
        return zj.ZeroOneInflatedBeta(*map(expit, eta[:3]), jax.numpy.exp(eta[3]))

    treat, middle, sd = (float(x) for x in (centre["treat"], centre["job_seek"], scale["job_seek"]))
    return zj.GFormula(
        {name: x.reshape(4000, -1) for name, x in as_peer_draws(fit).items()},
        mediator=lambda theta, a, x: zoib(theta, "mediator", x, a - treat),
        outcome=lambda theta, a, m, x: zoib(
            theta, "outcome", x, a - treat, (1 + 4 * m - middle) / sd
        ),
        covariates=jobs.designs["outcome"][:, 3:],
    )


def functions():
    jobs, rows = peers.Jobs(), {}
    fit = jobs_fit(jobs)
    models = fit, by_hand(jobs, fit)
    for name, job in {
        "effects(K=2)": lambda m: m.effects(2),
        "effects(K=20)": lambda m: m.effects(20),
    }.items():
        ours, theirs = (job(model).draws for model in models)
        seconds = np.median([[timed(job, model)[0] for model in models] for _ in range(3)], axis=0)
        gap = (np.abs(ours - 4 * theirs) / ours.std()).max(axis=None)
        rows[name] = [*seconds, seconds[1] / seconds[0], gap]
    return pd.DataFrame(rows, ["Fit s", "GFormula s", "ratio", "largest gap in a draw, SD"]).T


def stratified():
    fit, rows = jobs_fit(peers.Jobs(), draws=100), {}
    exact = fit.effects(method="quadrature").draws
    for method in ("monte_carlo", "stratified"):
        _, seconds, result = repeated(lambda method=method: fit.effects(100, method=method), 2)
        variance = ((result.draws - exact)["delta_1"] ** 2).mean()
        reported = result.summary().loc["delta_1", "mcse_simulation"] ** 2 * len(exact)
        rows[method] = {
            "seconds": seconds,
            "variance × seconds": variance * seconds,
            "reported / true error": (reported / variance) ** 0.5,
        }
    table = pd.DataFrame(rows).T
    return table.assign(gain=table["variance × seconds"].iloc[0] / table.pop("variance × seconds"))


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)  # so that first calls compile
    warnings.simplefilter("ignore", zj.AnalysisWarning)
    for part in sys.argv[1:] or ["several", "counts", "nodes", "functions", "stratified"]:
        print(globals()[part]().to_string(float_format="{:.3g}".format), "\n", flush=True)
