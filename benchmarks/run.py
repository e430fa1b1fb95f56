"""zoib_jax beside its peers on the JOBS II model, on whichever device JAX finds.

    python benchmarks/run.py [--quick]

PyMC and nutpie are no dependencies of the package; without them their row is left out.
"""

import argparse
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import peers
from contenders import timed

from zoib_jax._inference.convergence import convergence

HERE = Path(__file__).parent


def clean_environment():
    return {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}


def contend(name, folder, settings, python=sys.executable):
    command = [python, "-W", "ignore", HERE / "contenders.py", name, folder, json.dumps(settings)]
    print(f"Timing {name}", file=sys.stderr, flush=True)
    subprocess.run(command, check=True, env=clean_environment())
    return json.loads((folder / f"{name}.json").read_text())


def sampler_row(name, result, folder):
    lowest, means = [], {}
    for seed in range(len(result["seconds"])):
        with np.load(folder / f"{name}-{seed}.npz") as saved:
            draws = np.moveaxis(np.concatenate([saved[k] for k in sorted(saved)], axis=-1), -1, 0)
        lowest.append(convergence(draws)["ess_bulk"].min())
        means = {"mean": draws.mean(axis=(1, 2)), "sd": draws.std(axis=(1, 2))}
    return {
        "draws": draws[0].size,
        "compile s": result["compile"],
        "compiled s": statistics.median(result["seconds"]),
        "lowest ESS": statistics.median(lowest),
        "ESS/s": statistics.median(np.divide(lowest, result["seconds"])),
        **means,
    }


def start_up(repeats):
    """Seconds from a new process to the printed table, with and without programs on disk."""

    def demo(cache):
        command = [sys.executable, "-m", "zoib_jax", "demo"]
        environment = {**clean_environment(), "XDG_CACHE_HOME": cache}
        return timed(
            lambda: subprocess.run(command, check=True, capture_output=True, env=environment)
        )[0]

    cold, warm = [], []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(demo(cache))
            programs = len(list(Path(cache).rglob("*-cache")))
            warm.append(demo(cache))
    imports, _ = timed(
        lambda: subprocess.run([sys.executable, "-c", "from zoib_jax import fit"], check=True)
    )
    return {
        "cold": statistics.median(cold),
        "warm": statistics.median(warm),
        "imports": imports,
        "programs": programs,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short runs, too noisy to quote")
    parser.add_argument(
        "--peer-repeats", type=int, default=1, help="runs of each slow sampler and of the start-up"
    )
    parser.add_argument(
        "--pymc-python", default=sys.executable, help="a Python that has PyMC and nutpie"
    )
    parser.add_argument("--output", type=Path, default=HERE / "output")
    options = parser.parse_args()
    folder = options.output / f"python-{sys.version_info.major}.{sys.version_info.minor}"
    folder.mkdir(parents=True, exist_ok=True)
    settings = {
        "repeats": 1 if options.quick else 3,
        "share": 0.25 if options.quick else 1,
        # Cost is linear in chains once every core has one.
        "peer_chains": int(np.clip(peers.CORES, 2, 4)),
        "peer_draws": 100 if options.quick else 1000,
        "peer_repeats": options.peer_repeats,
    }

    pythons = {"zoib_jax_sampler": sys.executable, "textbook_numpyro": sys.executable}
    probe = [options.pymc_python, "-W", "ignore", "-c", "import pymc, nutpie"]
    if subprocess.run(probe, capture_output=True).returncode == 0:
        pythons["pymc_nutpie"] = options.pymc_python
    rows = {
        name: sampler_row(name, contend(name, folder, settings, python), folder)
        for name, python in pythons.items()
    }
    ours = dict(rows["zoib_jax_sampler"])
    for row in rows.values():
        row["largest gap, SD"] = np.max(np.abs(row.pop("mean") - ours["mean"]) / row.pop("sd"))
        row["ratio"] = ours["ESS/s"] / row["ESS/s"]
    samplers = pd.DataFrame(rows).T

    found = contend("kernels", folder, settings)
    columns = ["task", "first call s", "compiled s", "peer s", "peer's draws", "largest gap, SD"]
    kernels = pd.DataFrame(found["rows"], columns=columns).set_index("task")
    kernels["ratio"] = kernels["peer s"] / kernels["compiled s"]

    begin = start_up(options.peer_repeats)
    textbook = rows["textbook_numpyro"]
    baseline = (
        textbook["compile s"]
        + textbook["compiled s"] * 4000 / textbook["draws"]
        + kernels["peer s"].iloc[0]
    )
    # For each row and replicate: two look-ups of 20 gathers and 2 transcendentals, 12 sigmoids.
    floor = 40 * found["limits"]["gather"] + 16 * found["limits"]["sigmoid"]
    achieved = 1e9 * kernels.loc["effects(K=100)", "compiled s"] / (4000 * 899 * 100)

    report = f"""Python {platform.python_version()}, JAX {jax.__version__}, {jax.devices()[0].device_kind}, {peers.CORES} cores, {time.strftime("%Y-%m-%d")}

{samplers.round(2).to_string()}

{kernels.round(3).to_string()}

New process to table: {begin["cold"]:.1f} s, or {begin["warm"]:.1f} s with {begin["programs"]} programs on disk; imports take {begin["imports"]:.1f} s.
Textbook NumPyro plus SciPy: {baseline:.0f} s; ratios {baseline / begin["cold"]:.1f} and {baseline / begin["warm"]:.1f}.
effects(K=100): {achieved:.0f} ns a row and replicate; its gathers and sigmoids alone take {floor:.0f} ns.
"""  # noqa: E501
    print(report)
    (folder / "report.txt").write_text(report)
    ratios = {
        **{f"sampler against {name}": row["ratio"] for name, row in list(rows.items())[1:]},
        **kernels["ratio"].to_dict(),
        "new process to table": baseline / begin["cold"],
    }
    (folder / "ratios.json").write_text(json.dumps(ratios))


if __name__ == "__main__":
    main()
