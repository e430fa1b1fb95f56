"""Random effects beside textbook NumPyro and PyMC, and as the groups grow in number.

    python benchmarks/groups.py [--pymc-python PYTHON] [--output benchmarks/output]

Stop it at any time; the same command resumes. Delete its folders to measure afresh.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd
from run import HERE, contend, sampler_table, with_pymc

STUDIES = {"trial": (40, 40, True), "panel": (800, 4, False)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pymc-python", default=sys.executable)
    parser.add_argument("--output", type=Path, default=HERE / "output")
    options = parser.parse_args()
    pythons = dict.fromkeys(["zoib_jax_grouped", "textbook_numpyro"], sys.executable)
    pythons |= with_pymc(options.pymc_python)

    def folder(name):
        (path := options.output / f"groups-{name}").mkdir(parents=True, exist_ok=True)
        return path

    for name, design in STUDIES.items():
        settings = {"clustered": design, "peer_chains": 2, "peer_draws": 500}
        results = {
            k: contend(k, folder(name), settings, python=path) for k, path in pythons.items()
        }
        print(f"{name}, {results['zoib_jax_grouped']['divergences']} divergences of ours")
        print(sampler_table([results], folder(name)).round(2).to_string(), "\n", flush=True)

    short = {"chains": 2, "draws": 50, "warmup": 50}
    rows = {
        count: contend(
            "zoib_jax_grouped", folder(count), {"clustered": (count, 4, False), "options": short}
        )
        for count in (1000, 10_000)
    }
    print(
        pd.DataFrame(rows)
        .T[["seconds", "steps", "peak"]]
        .round(2)
        .rename_axis("groups")
        .to_string()
    )


if __name__ == "__main__":
    main()
