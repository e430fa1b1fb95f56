"""Are the posteriors and the intervals calibrated?

    python benchmarks/calibration.py [ranks] [coverage] [clusters] [survival] [surveys] [noise]
        [waves]

ranks     simulation-based calibration of each family's sampler
coverage  of the 95% intervals, with default chains
clusters  the same in a cluster-randomised trial, with random effects and without
survival  the same in trials with censoring, and with a gamma outcome and a nominal mediator
surveys   the same in stratified samples of clusters, and in a case-control sample
noise     bias and coverage with a noisy mediator and a noisy baseline
waves     coverage of both estimands in cohorts with feedback, dropout and deaths

Stop it at any time; the same command resumes.
"""

import argparse
import functools
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import noisy_worlds
import numpy as np
import pandas as pd
import survey_worlds
import wave_worlds
from scipy import stats

import zoib_jax as zj
from zoib_jax._base.files import write_atomically
from zoib_jax._families.law import Law
from zoib_jax._families.survival import Hazards
from zoib_jax._inference.block_data import BlockData
from zoib_jax._inference.model_free.follow_up import simulated
from zoib_jax._inference.posterior import Settings
from zoib_jax._inference.priors import Normal
from zoib_jax._inference.sampler import sample_blocks

SEVEN = tuple(range(1, 8))
# Each family, and the intercepts of a plausible variable.
FAMILIES = {
    "ZOIB": (zj.ZOIB, {"alpha": -2, "gamma": -2, "mu": -0.3, "phi": 2}),
    "OrderedBeta": (zj.OrderedBeta, {"mu": -0.3, "phi": 2, "lower": -2.2, "upper": 2.2}),
    "Tobit": (lambda y: zj.Tobit(y, (0, None)), {"mu": 0.5}),
    "Gaussian": (zj.Gaussian, {}),
    "Bernoulli": (lambda y: zj.Bernoulli(y, levels=(0, 1)), {"mu": -0.4}),
    "Ordinal": (lambda y: zj.Ordinal(y, levels=(1, 2, 3, 4)), {"mu": 0.8}),
    "Poisson": (lambda y: zj.Poisson(y, inflation="zero"), {}),
    "NegativeBinomial": (lambda y: zj.NegativeBinomial(y, inflation="zero"), {}),
    "BetaBinomial": (lambda y: zj.BetaBinomial(y, (0, 12), inflation="both"), {}),
    "Gamma": (lambda y: zj.Gamma(y, inflation="zero"), {"alpha": -1, "mu": 5, "phi": 0.3}),
    "LogNormal": (lambda y: zj.LogNormal(y, inflation="zero"), {}),
    "Nominal": (lambda y: zj.Nominal(y, levels=list("abc")), {"level_1": -0.3, "level_2": -0.6}),
    # Three pieces and two causes, with delayed entry and censoring.
    "Survival": (lambda y: zj.Survival(y, event="event", horizon=1, cause=1), {}),
}
PIECES = np.array([0, 0.2, 0.5, np.inf])


def resumed(job, cases, folder, pool):
    """`job(*case)` for every case, each kept in a file of its own."""
    folder.mkdir(parents=True, exist_ok=True)
    files = {case: folder / f"{'-'.join(map(str, case))}.json" for case in cases}
    pending = {case: pool.submit(job, *case) for case, file in files.items() if not file.exists()}
    for case, future in pending.items():
        write_atomically(files[case], json.dumps(future.result()).encode())
    return {case: json.loads(file.read_text()) for case, file in files.items()}


def ranks_of_the_truth(name, number, rows=150, prior_scale=0.5):
    """Draw coefficients from the prior and data from them; rank each among 99 posterior draws."""
    rng, family = np.random.default_rng([1, number]), FAMILIES[name][0]("y")
    law = Hazards(family) if name == "Survival" else Law.of(family)
    x = np.column_stack([np.ones(rows), np.arange(rows) % 2 - 0.5, np.linspace(-1.7, 1.7, rows)])
    designs = {p.name: x[:, :1] if p.formula else x for p in law.family.parameters}
    truth = {k: rng.normal(0, prior_scale, design.shape[1]) for k, design in designs.items()}
    eta = {k: design @ truth[k] for k, design in designs.items()}
    if name == "Survival":
        entry = rng.uniform(-0.3, 0.3, rows).clip(0)
        y = simulated(law.rates(eta), PIECES, entry, rng.uniform(0.3, 1.5, rows), rng)
        y = y.statistics(PIECES, causes=2)
    else:
        with jax.enable_x64(True):
            y = np.asarray(_icdf(law, eta, rng.uniform(1e-9, 1 - 1e-9, rows)))
    # Leaving out data sets, by a rule on the data alone, keeps the ranks uniform.
    if law.fixed_intercepts(y):
        return []
    blocks = law.parts(y)
    regressions = [
        BlockData(
            b.log_likelihood,
            [designs[k] for k in b.parameters],
            b.rows,
            b.statistics,
            Normal(prior_scale),
        )
        for b in blocks
    ]
    settings = Settings("nuts", 1, 990, 200, prior_scale, None, number)
    return [
        int(rank)
        for block, found in zip(
            blocks, sample_blocks(regressions, settings, False, ""), strict=True
        )
        for k, draws in zip(block.parameters, found.coefficients, strict=True)
        for rank in (draws[0, ::10] < truth[k]).sum(axis=0)
    ]


_icdf = jax.jit(lambda law, eta, u: law.icdf(eta, u), static_argnums=0)


def ranks(folder, pool, count):
    rows = {}
    for name in FAMILIES:
        found = resumed(ranks_of_the_truth, [(name, k) for k in range(count)], folder, pool)
        table = np.array([row for row in found.values() if row])
        p_values = [stats.chisquare(np.bincount(r // 10, minlength=10)).pvalue for r in table.T]
        rows[name] = {
            "data sets": len(table),
            "coefficients": table.shape[1],
            "in the central 90%": 100 * np.mean((table >= 5) & (table < 95)),
            "least p, Bonferroni": min(min(p_values) * len(p_values), 1),
        }
    return pd.DataFrame(rows).T


def world(mediator, outcome, covariates, slopes, confounded=False, rows=4000):
    """A scenario from two (family, intercepts) pairs and further coefficients."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, covariates))).add_prefix("x")
    frame["a"] = 1 * (confounded * 0.7 * frame.x0 + rng.logistic(size=rows) > 0)
    roles = {"mediator": ("m", *mediator), "outcome": ("y", *outcome)}
    intercepts = {
        (role, name, "Intercept"): value
        for role, (_, _, values) in roles.items()
        for name, value in values.items()
    }
    return zj.Scenario(
        frame,
        treatment="a",
        covariates=list(frame.columns[:covariates]),
        coefficients=intercepts | slopes,
        **{role: family(column) for role, (column, family, _) in roles.items()},
    )


def means(a_on_m=0.6, m_on_y=0.8, a_on_y=0.3):
    return {
        ("mediator", "mu", "a"): a_on_m,
        ("mediator", "mu", "x0"): 0.3,
        ("outcome", "mu", "m"): m_on_y,
        ("outcome", "mu", "a"): a_on_y,
        ("outcome", "mu", "x0"): -0.3,
    }


def coverage_worlds():
    """Each world's scenario, its sample size, and any families fitted in place of its own."""
    masses = {("mediator", "alpha", "a"): -0.5, ("outcome", "alpha", "m"): -1.0}
    right = world(FAMILIES["ZOIB"], FAMILIES["ZOIB"], 1, means() | masses)
    gaps = {f"gap_{k}": -0.1 for k in range(1, 6)}
    item = (lambda y: zj.Ordinal(y, levels=SEVEN), {"mu": 2.0, **gaps})
    likert = world(item, (item[0], {"mu": 1.0, **gaps}), 1, means(m_on_y=0.3))
    as_zoib = {"mediator": zj.ZOIB("m", (1, 7)), "outcome": zj.ZOIB("y", (1, 7))}

    beta = (lambda y: zj.ZOIB(y, inflation="none", phi="~ 1"), {"mu": -0.3, "phi": 2})
    rare = (lambda y: zj.ZOIB(y, phi="~ 1"), {"alpha": -4.6, "gamma": -4.6, "mu": -0.3, "phi": 2})
    moving = {
        ("outcome", name, term): sign * value
        for name, sign in (("alpha", -1), ("gamma", 1))
        for term, value in (("a", 0.7), ("m", 2.0))
    } | {("outcome", "alpha", "Intercept"): -3.5, ("outcome", "gamma", "Intercept"): -6.2}
    shrunk = {"outcome": zj.ZOIB("y", phi="~ 1", shrink=True)}
    constant, dependent = (world(beta, rare, 5, means() | more) for more in ({}, moving))
    return {
        "right model": (right, 400, {}),
        "right model, small": (right, 100, {}),
        "seven-point items as ZOIB": (likert, 400, as_zoib),
        "sparse bounds": (constant, 200, {}),
        "sparse bounds, shrink": (constant, 200, shrunk),
        "sparse bounds that move": (dependent, 200, {}),
        "sparse bounds that move, shrink": (dependent, 200, shrunk),
    }


def cluster_worlds():
    """Thirty groups of twenty, treated by group. One chain keeps this to minutes."""
    rows = pd.DataFrame(
        {"g": np.repeat(np.arange(30), 20), "x0": np.random.default_rng(0).normal(size=600)}
    )
    coefficients = means()
    for role in ("mediator", "outcome"):
        coefficients |= {(role, k, "Intercept"): v for k, v in FAMILIES["ZOIB"][1].items()}
        coefficients |= {(role, k, "sd(Intercept | g)"): 0.5 for k in ("alpha", "gamma", "mu")}
    model = {"treatment": "a", "mediator": "m", "outcome": "y", "covariates": ["x0"], "groups": "g"}
    trial, short = (
        zj.Scenario(rows.assign(a=rows.g % 2), coefficients=coefficients, **model),
        {"chains": 1, "draws": 800, "warmup": 100},
    )
    return {
        "cluster trial": (trial, None, short),
        "cluster trial, groups ignored": (trial, None, short | {"groups": None}),
    }


def survival_worlds():
    """The true hazard rises like a Weibull's, in 25 pieces. The fits choose their own few."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": np.arange(4000) % 2, "x0": rng.normal(size=4000)})
    rows["ends"] = np.minimum(rng.uniform(3, 9, 4000), rng.exponential(15, 4000))
    rows["entry"] = np.minimum(rng.uniform(-1, 1, 4000).clip(0), rows.ends)
    cuts = np.linspace(0, 6, 25)[1:]
    log_rates = np.log(0.1) + 0.4 * np.log(np.r_[cuts, 7] - 0.125)
    line = np.linspace(log_rates[0], log_rates[-1], len(log_rates))
    baseline = {"mu": line.mean(), "trend": line[-1] - line[0]}
    baseline |= {f"piece_{k + 1}": (log_rates - line)[k] for k in range(1, len(cuts))}
    coefficients = means(0.6, 0.5, -0.6) | {
        ("outcome", name, "Intercept"): value for name, value in baseline.items()
    }
    competing = {
        ("outcome", "competing_1_mu", k): v for k, v in {"Intercept": -3, "m": 0.3}.items()
    }

    def trial(mediator, more, **options):
        options |= {"event": "event", "horizon": 5}
        scenario = zj.Scenario(
            rows,
            treatment="a",
            mediator=mediator,
            outcome=zj.Survival("y", cuts=cuts, **options),
            covariates=["x0"],
            coefficients=coefficients | more,
            censoring="ends",
        )
        return scenario, 500, {"outcome": zj.Survival("y", **options), "chains": 2, "draws": 500}

    slopes = {("mediator", "level_1", "a"): 0.8, ("mediator", "level_2", "a"): -0.5}
    slopes |= {("outcome", "mu", "m[T.b]"): 0.6, ("outcome", "alpha", "m[T.c]"): 0.8}
    slopes |= {("outcome", "mu", "a"): 0.3, ("outcome", "mu", "x0"): 0.4}
    costs = world(FAMILIES["Nominal"], FAMILIES["Gamma"], 1, slopes)
    return {
        "censoring": trial(zj.Gaussian("m"), {}),
        "two causes, late entry": trial(zj.Bernoulli("m"), competing, cause=1, entry="entry"),
        "costs, nominal mediator": (costs, 500, {"chains": 2, "draws": 500}),
    }


def coverage(folder, pool, count, worlds=coverage_worlds):
    rows = {}
    for name, (scenario, n, options) in worlds().items():
        study = zj.simulation_study(
            scenario, n, count, fit_options=options, directory=folder / name, executor=pool
        )
        table = study.summary()
        rows[name] = {
            "n": n or 600,
            "fitted": table["fitted"].iloc[0],
            **(100 * table["coverage"]),
            "bias / RMSE": max(table["bias"] / table["rmse"], key=abs),
            "length of delta_1": table.loc["delta_1", "length"],
        }
        print(name, {k: round(float(v), 3) for k, v in rows[name].items()}, flush=True)
    return pd.DataFrame(rows).T


def surveys(folder, pool, count):
    rows = {}
    for name in survey_worlds.WORLDS:
        found = resumed(survey_worlds.replicate, [(name, k) for k in range(count)], folder, pool)
        errors, sds, covers = np.moveaxis(list(found.values()), 1, 0)
        rmse = np.sqrt((errors**2).mean(axis=0))
        rows[name] = {
            **dict(zip(survey_worlds.EFFECTS, 100 * covers.mean(axis=0), strict=True)),
            "bias / RMSE": max(errors.mean(axis=0) / rmse, key=abs),
            "SD / RMSE": np.mean(np.sqrt((sds**2).mean(axis=0)) / rmse),
        }
        print(name, {k: round(float(v), 3) for k, v in rows[name].items()}, flush=True)
    return pd.DataFrame(rows).T


def noise(folder, pool, count):
    """Bias is a percentage of the true effect, and is given for the effect where it is largest."""
    rows = {}
    for name in noisy_worlds.WORLDS:
        found = resumed(noisy_worlds.replicate, [(name, k) for k in range(count)], folder, pool)
        errors, sds, covers, truths = np.moveaxis(list(found.values()), 1, 0)
        shares = 100 * errors / truths
        worst = np.abs(shares.mean(axis=0)).argmax()
        rows[name] = {
            **dict(zip(noisy_worlds.EFFECTS, 100 * covers.mean(axis=0), strict=True)),
            "bias, %": shares[:, worst].mean(),
            "its error": shares[:, worst].std() / np.sqrt(count),
            "SD / RMSE": np.mean(np.sqrt((sds**2).mean(axis=0) / (errors**2).mean(axis=0))),
        }
        print(name, {k: round(float(v), 2) for k, v in rows[name].items()}, flush=True)
    return pd.DataFrame(rows).T


def waves(folder, pool, count):
    rows = {}
    for name in wave_worlds.WORLDS:
        found = resumed(wave_worlds.replicate, [(name, k) for k in range(count)], folder, pool)
        errors, sds, covers, _ = np.moveaxis(list(found.values()), 1, 0)
        rmse = np.sqrt((errors**2).mean(axis=0))
        effects = [*wave_worlds.CONDITIONAL, *wave_worlds.MARGINAL]
        rows[name] = {
            **dict(zip(effects, 100 * covers.mean(axis=0), strict=False)),
            "bias / RMSE": max(errors.mean(axis=0) / rmse, key=abs),
            "SD / RMSE": np.mean(np.sqrt((sds**2).mean(axis=0)) / rmse),
        }
        print(name, {k: round(float(v), 3) for k, v in rows[name].items()}, flush=True)
    return pd.DataFrame(rows).T


def main():
    parts = {"ranks": ranks, "coverage": coverage}
    parts["clusters"] = functools.partial(coverage, worlds=cluster_worlds)
    parts["survival"] = functools.partial(coverage, worlds=survival_worlds)
    parts |= {"surveys": surveys, "noise": noise, "waves": waves}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--data-sets", type=int, default=500, help="for each family or world")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output")
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the workers fill the cores already
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in options.parts:
            table = parts[name](options.output / name, pool, options.data_sets)
            table.to_csv(options.output / f"{name}.csv")
            print(f"{table.round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
