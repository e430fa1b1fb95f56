"""A day's jobs, beside an earlier commit in the same run.

    python benchmarks/release.py [JOB ...] [--commit HEAD] [--rounds 3]

The two versions take turns, each in a process that has already fitted JOBS II. Every round has
new processes, and figures are medians over rounds. Jobs use only what every release has.
"""

import argparse
import compileall
import contextlib
import io
import itertools
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from peers import COVARIATES
from scipy.special import expit

ROOT = Path(__file__).resolve().parent.parent


class Jobs:
    """Each returns a result whose estimates are compared, or that and a measure of work done."""

    def __init__(self, number):
        import zoib_jax as zj

        self.zj, self.data = zj, zj.datasets.jobs()
        self.model = {"treatment": "treat", "covariates": COVARIATES, **self.families(zj.ZOIB)}
        self.first = zj.fit(self.data, **self.model)
        self.first.effects()
        self.seeds = itertools.count(1 + 100 * number)

    def families(self, kind):
        return {"mediator": kind("job_seek", (1, 5)), "outcome": kind("depress2", (1, 5))}

    def fit(self, **options):
        return self.zj.fit(self.data, **self.model | options, seed=next(self.seeds))

    def fit_per_ess(self):
        fit = self.fit()
        return fit, fit.diagnostics().min_ess / 1000

    def fit_and_effects(self):
        return self.fit().effects()

    def bootstrap(self):
        return self.fit(inference="bootstrap")

    def ordered_beta(self):
        return self.fit(**self.families(self.zj.OrderedBeta))

    def quadrature(self):
        return self.first.effects(method="quadrature")

    def quantiles(self):
        return self.first.quantile_effects([0.25, 0.5, 0.75], 10)

    def effects(self):
        return self.first.effects(2)

    def effects_k_20(self):
        return self.first.effects(20)

    def logit_sensitivity(self):
        return self.first.sensitivity("logit", K=2)

    def linear_sensitivity(self):
        return self.first.sensitivity("linear", K=2)

    def fewer_rows(self):
        return self.zj.fit(self.data[30:], **self.model).effects()

    def fewer_covariates(self):
        return self.fit(covariates=[name for name in COVARIATES if name != "age"]).effects()

    def nine_thousand_rows(self):
        rng, n = np.random.default_rng(0), 9000
        data = pd.DataFrame(rng.normal(size=(n, 15))).add_prefix("x")
        covariates, a = list(data), rng.integers(2, size=n)
        signal = data.to_numpy() @ np.linspace(-0.1, 0.1, 15)

        def draw(eta):
            u, inside = rng.random(n), rng.beta(8 * expit(eta), 8 * expit(-eta))
            return np.select([u < expit(-1.1 - eta / 2), u > 0.75], [0, 1], inside)

        data = data.assign(a=a, m=(m := draw(0.5 * a + signal - 0.25)), y=draw(0.3 * a + m - 0.65))
        fit = self.zj.fit(data, treatment="a", mediator="m", outcome="y", covariates=covariates)
        fit.effects()
        return fit.sensitivity()

    def new_process(self):
        command = [sys.executable, "-m", "zoib_jax", "demo", "--no-cache", "--json"]
        with tempfile.TemporaryDirectory() as folder:
            printed = subprocess.run(command, check=True, capture_output=True, cwd=folder).stdout
        return pd.DataFrame(json.loads(printed)["effects"]).T

    def out_folder(self):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "zoib_jax", "demo", "--no-cache", "--out", folder]
            subprocess.run(command, check=True, capture_output=True, cwd=folder)
            return pd.read_csv(Path(folder, "effects.csv"))


WARM = (
    "fit_per_ess fit_and_effects bootstrap quadrature ordered_beta quantiles effects effects_k_20 "
    "logit_sensitivity linear_sensitivity"
).split()
# Timed on their first call, since compiling is their point or a small part of them.
COLD = "fewer_rows fewer_covariates nine_thousand_rows new_process out_folder".split()


def serve(number):
    warnings.simplefilter("ignore")
    jobs = Jobs(number)
    print("ready", flush=True)
    for name in sys.stdin:
        start = time.perf_counter()
        found = getattr(jobs, name.strip())()
        seconds = time.perf_counter() - start
        result, work = found if isinstance(found, tuple) else (found, 1)
        result = result.effects() if isinstance(result, jobs.zj.Fit) else result
        table = result if isinstance(result, pd.DataFrame) else result.summary()
        print(
            json.dumps({"seconds": seconds / work, **table[["estimate", "sd"]].to_dict("list")}),
            flush=True,
        )


def ask(server, name):
    print(name, file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


@contextlib.contextmanager
def trees(commit):
    """Folders with that commit's package and with ours, compiled as an installer would."""
    with tempfile.TemporaryDirectory() as earlier, tempfile.TemporaryDirectory() as ours:
        archive = subprocess.check_output(["git", "archive", commit, "zoib_jax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(earlier, filter="data")
        # The first release's report looks up the version of TFP under its nightly name alone.
        (nightly := Path(earlier, "tfp_nightly-0.dist-info")).mkdir()
        (nightly / "METADATA").write_text("Name: tfp-nightly\nVersion: 0\n")
        shutil.copytree(ROOT / "zoib_jax", Path(ours, "zoib_jax"))
        for folder in (earlier, ours):
            compileall.compile_dir(folder, quiet=1)
        yield earlier, ours


def one_round(names, folders, number):
    """Each job's answers from both versions."""
    plain = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, __file__, "--serve", str(number)]
    servers = [subprocess.Popen(command, env=plain | {"PYTHONPATH": x}, **pipes) for x in folders]
    with servers[0], servers[1]:
        assert [server.stdout.readline() for server in servers] == ["ready\n"] * 2
        for name in names:
            runs = [[ask(x, name) for x in servers] for _ in range(1 + (name in WARM))]
            yield name, runs[-1]


def compare(names, commit, rounds):
    rows = []
    with trees(commit) as folders:
        for number in range(rounds):
            for name, (old, new) in one_round(names, folders, number):
                sd = np.maximum(old["sd"], 1e-9)
                row = {
                    "job": name,
                    "then s": old["seconds"],
                    "now s": new["seconds"],
                    "ratio": old["seconds"] / new["seconds"],
                    "largest gap, SD": max(abs(np.subtract(old["estimate"], new["estimate"])) / sd),
                    "ratio of SDs": np.median(new["sd"] / sd),
                }
                print(name, f"{row['then s']:.2f} {row['now s']:.2f}", file=sys.stderr, flush=True)
                rows.append(row)
    by_job = pd.DataFrame(rows).groupby("job", sort=False)
    return by_job.median().assign(lowest=by_job["ratio"].min(), highest=by_job["ratio"].max())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=WARM + COLD)
    parser.add_argument("--commit", default="HEAD")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--serve", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve is not None:
        serve(options.serve)
    else:
        print(compare(options.jobs, options.commit, options.rounds).round(2).to_string())
