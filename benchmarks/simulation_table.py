"""The paper's simulation table: 5 scenarios, 2 sample sizes, 200 data sets each.

    python benchmarks/simulation_table.py [--replicates 200] [--output benchmarks/output]

Stop it at any time; the same command resumes.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd

import zoib_jax as zj

COVARIATES = "econ_hard depress1 sex age occp marital nonwhite educ income".split()
# Multiples of the fitted treatment coefficients in the beta means: (mediator, outcome).
SCENARIOS = {1: (0, 1), 2: (1, 0), 3: (0, 10), 4: (10, 0), 5: (1, 1)}
# One short chain a data set, so that 2,000 fits take minutes rather than hours.
SAMPLERS = {
    899: {"chains": 1, "warmup": 100, "draws": 500},
    1798: {"chains": 1, "warmup": 60, "draws": 340},
}


def jobs_fit(path):
    if not path.exists():
        zj.fit(
            zj.datasets.jobs(),
            treatment="treat",
            mediator=zj.ZOIB("job_seek", bounds=(1, 5)),
            outcome=zj.ZOIB("depress2", bounds=(1, 5)),
            covariates=COVARIATES,
        ).save(path)
    return zj.load(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    fit = jobs_fit(arguments.output / "jobs.zoib")
    fitted = zj.Scenario.from_fit(fit).coefficients
    keys = [("mediator", "mu", "treat"), ("outcome", "mu", "treat")]

    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the workers fill the cores already
    tables = {}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for n, sampler in SAMPLERS.items():
            for number, multiples in SCENARIOS.items():
                changes = {key: fitted[key] * k for key, k in zip(keys, multiples, strict=True)}
                study = zj.simulation_study(
                    zj.Scenario.from_fit(fit, changes),
                    n,
                    arguments.replicates,
                    seed=10 * n + number,
                    fit_options=sampler,
                    directory=arguments.output / f"scenario-{number}-n-{n}",
                    executor=pool,
                )
                table = study.summary()
                # The paper's units: the outcome on [0, 1], and everything times 100.
                for column in table.columns[:9]:
                    table[column] *= 100 if column.startswith("coverage") else 100 / 4
                by_fit = study.draws.xs("tau", level="effect")
                table["divergent"] = (by_fit["divergences"] > 0).sum()
                table["rhat_above_1.1"] = (by_fit["max_rhat"] > 1.1).sum()
                tables[number, n] = table
                print(f"Scenario {number}, n = {n}\n{table.round(2).to_string()}\n", flush=True)
    pd.concat(tables, names=["scenario", "n"]).to_csv(arguments.output / "simulation_table.csv")


if __name__ == "__main__":
    main()
