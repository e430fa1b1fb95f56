"""Does missing="model" remove the bias of complete rows, and what does it cost?

    python benchmarks/missing.py [--replicates 300] [--mechanisms NAME...]
                                 [--output DIR] [--workers N]
    python benchmarks/missing.py --time

The world has 600 rows, a ZOIB mediator with mass at 0, a ZOIB outcome and an interaction. Each
mechanism loses 25% to 40% of a column at random. Stop it at any time; the same command resumes.
"""

import argparse
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from calibration import resumed
from scipy import stats
from scipy.special import expit

import zoib_jax as zj
from zoib_jax._base.errors import collect_warnings

ROWS = 600
WITH_COMPLETE_ROWS = 100  # replicates that are also fitted with missing="drop"
EFFECTS = {"delta_1": "indirect", "zeta_0": "direct"}
MODEL = {
    "treatment": "a",
    "mediator": zj.ZOIB("m", inflation="zero", phi="~ 1"),
    "outcome": zj.ZOIB("y ~ a * m + x + site", inflation="zero", phi="~ 1"),
    "covariates": ["x", "site"],
    "terms": "main",
    "chains": 2,
    "draws": 400,
}
# The log-odds that each column is missing.
MECHANISMS = {
    "y by m": {"y": lambda d: -0.8 + np.where(d.a == 1, 4, -2) * (d.m - 0.4)},
    "m by high y": {"m": lambda d: -0.8 + 5 * (d.y - 0.4)},
    "m by low y": {"m": lambda d: -0.8 - 5 * (d.y - 0.4)},
    "m by y and arm": {"m": lambda d: -0.9 + np.where(d.a == 1, -4, 4) * (d.y - 0.4)},
    "covariates by y": {
        "x": lambda d: -1 + 4 * (d.y - 0.4),
        "site": lambda d: -1.2 + 3 * d.a * (d.m - 0.4),
    },
}


def zoib(at_zero, mean, precision, u):
    zero, mean = expit(at_zero), expit(mean)
    rank = np.clip((u - zero) / (1 - zero), 0, 1)
    inside = stats.beta.ppf(rank, mean * precision, (1 - mean) * precision)
    return np.where(u <= zero, 0, inside.clip(1e-9, 1 - 1e-9))


def mediator(a, confounding, u):
    return zoib(-1 - 0.8 * a - confounding, -0.5 + 0.8 * a + confounding, 6, u)


def outcome_predictors(a, m, confounding):
    return -1.5 - 1.5 * m, -1.3 + 0.3 * a + (1.2 + 0.8 * a) * m + confounding


def covariates(n, rng):
    site = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    x = rng.normal(0.4 * site, 1)
    return x, site, 0.3 * x + np.array([0, 0.3, -0.3])[site]


def true_effects():
    rng = np.random.default_rng(0)
    *_, confounding = covariates(2_000_000, rng)
    u = rng.random(len(confounding))
    m = [mediator(a, confounding, u) for a in (0, 1)]

    def mean(a, b):
        at_zero, inside = outcome_predictors(a, m[b], confounding)
        return np.mean(expit(-at_zero) * expit(inside))

    return pd.Series({"delta_1": mean(1, 1) - mean(1, 0), "zeta_0": mean(1, 0) - mean(0, 0)})


def incomplete_data(mechanism, number, rows=ROWS):
    rng = np.random.default_rng([5, list(MECHANISMS).index(mechanism), number])
    x, site, confounding = covariates(rows, rng)
    a = rng.integers(2, size=rows)
    m = mediator(a, confounding, rng.random(rows))
    y = zoib(*outcome_predictors(a, m, confounding), 10, rng.random(rows))
    data = pd.DataFrame({"a": a, "x": x, "site": np.array(list("ABC"))[site], "m": m, "y": y})
    lost = {k: rng.random(rows) < expit(odds(data)) for k, odds in MECHANISMS[mechanism].items()}
    return data.assign(**{name: data[name].mask(own) for name, own in lost.items()})


def run(mechanism, number):
    data = incomplete_data(mechanism, number)
    found = {}
    for missing in ("model", "drop")[: 1 + (number < WITH_COMPLETE_ROWS)]:
        with collect_warnings() as cautions:
            fit = zj.fit(data, **MODEL, missing=missing, seed=number)
            table = fit.effects().summary().loc[list(EFFECTS), ["estimate", "lower", "upper"]]
        # The final chains are short, so warnings about those are not counted.
        short = [x for x in fit.diagnostics().problems if x.code != "imputation_not_converged"]
        found[missing] = {
            "effects": table.to_dict("index"),
            "warnings": [text for text in cautions if text not in short],
        }
    return found


def summary(results):
    truth = true_effects()
    table = pd.DataFrame(
        {
            "mechanism": mechanism,
            "missing": missing,
            "effect": EFFECTS[effect],
            "bias, %": 100 * (row["estimate"] / truth[effect] - 1),
            "coverage, %": 100 * (row["lower"] <= truth[effect] <= row["upper"]),
            "warned, %": 100 * bool(own["warnings"]),
        }
        for (mechanism, _), found in results.items()
        for missing, own in found.items()
        for effect, row in own["effects"].items()
    )
    cells = table.groupby(["mechanism", "missing", "effect"], sort=False)
    return cells.mean().assign(**{"SE of bias": cells["bias, %"].sem(), "data sets": cells.size()})


def seconds(data, model, rounds=5):
    """The median time of a fit, once compiled. The seed decides how long the imputation runs."""
    times = []
    for seed in range(rounds + 1):
        start = time.perf_counter()
        with collect_warnings():
            zj.fit(data, **model, seed=seed)
        times.append(time.perf_counter() - start)
    return np.median(times[1:])


def many_covariates():
    """A default fit of 2,000 rows, with 2% of each of 40 covariates missing. Compilation counts."""
    rng, rows = np.random.default_rng(5), 2000
    x = pd.DataFrame(rng.normal(size=(rows, 40)) + 0.5 * rng.normal(size=(rows, 1))).add_prefix("z")
    a = rng.integers(0, 2, rows)
    m = 0.5 * a + x.z0 + rng.normal(size=rows)
    data = x.mask(rng.random(x.shape) < 0.02).assign(a=a, m=m, y=0.5 * m + rng.normal(size=rows))
    normal = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}
    wall, cpu = time.perf_counter(), time.process_time()
    with collect_warnings():
        zj.fit(data, treatment="a", covariates=list(x), **normal)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"40 covariates, without 2% of each: {wall:.0f} s, and {cpu:.0f} s of CPU time")


def timings():
    many_covariates()
    jobs = zj.datasets.jobs()
    model = {
        "treatment": "treat",
        "mediator": zj.ZOIB("job_seek", (1, 5)),
        "outcome": zj.ZOIB("depress2", (1, 5)),
        "covariates": "econ_hard depress1 sex age occp marital nonwhite educ income".split(),
    }
    rng = np.random.default_rng(0)
    complete = seconds(jobs, model)
    print(f"JOBS II, complete: {complete:.2f} s")
    for columns in (["depress2"], ["job_seek", "depress2", "depress1", "educ"]):
        data = jobs.assign(**{k: jobs[k].mask(rng.random(len(jobs)) < 0.2) for k in columns})
        ratio = seconds(data, model) / complete
        print(f"  without a fifth of {', '.join(columns)}: {ratio:.2f} times as long")
    for rows in (2_000, 20_000):
        data = incomplete_data("m by high y", 0, rows)
        print(f"{rows:,} rows: {seconds(data, MODEL, rounds=1):.1f} s")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--mechanisms", nargs="+", choices=MECHANISMS, default=list(MECHANISMS))
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--time", action="store_true", help="measure the cost instead")
    options = parser.parse_args()
    if options.time:
        timings()
        return
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the workers fill the cores already
    cases = [(name, k) for k in range(options.replicates) for name in options.mechanisms]
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.workers, spawn) as pool:
        table = summary(resumed(run, cases, options.output / "missing", pool))
    table.to_csv(options.output / "missing.csv")
    print(
        table.sort_index(level=["missing", "mechanism"], sort_remaining=False).round(1).to_string()
    )


if __name__ == "__main__":
    main()
