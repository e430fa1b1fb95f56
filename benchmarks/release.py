"""A day's jobs, beside an earlier commit in the same run.

    python benchmarks/release.py [JOB ...] [--commit b8d5ae3] [--rounds 3]

The two versions take turns, each in a process that stays alive, so all but the jobs about
compilation are timed warm. Jobs use only what that commit already had.
"""

import argparse
import io
import itertools
import json
import os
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

    def __init__(self):
        import zoib_jax as zj

        self.zj, self.data = zj, zj.datasets.jobs()
        self.model = {"treatment": "treat", "covariates": COVARIATES, **self.families(zj.ZOIB)}
        self.first = zj.fit(self.data, **self.model)
        self.first.effects()
        self.seeds = itertools.count(1)

    def families(self, kind):
        return {"mediator": kind("job_seek", (1, 5)), "outcome": kind("depress2", (1, 5))}

    def fit(self, **options):
        return self.zj.fit(self.data, **self.model | options, seed=next(self.seeds))

    def fit_per_ess(self):
        fit = self.fit()
        return fit, fit.diagnostics().min_ess / 1000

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

    def out_folder(self):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "zoib_jax", "demo", "--no-cache", "--out", folder]
            subprocess.run(command, check=True, capture_output=True, cwd=folder)
            return pd.read_csv(Path(folder, "effects.csv"))


WARM = (
    "fit_per_ess bootstrap quadrature ordered_beta quantiles effects effects_k_20 "
    "logit_sensitivity linear_sensitivity"
).split()
# Timed on their first call, since compiling is their point or a small part of them.
COLD = "fewer_rows fewer_covariates nine_thousand_rows out_folder".split()


def serve():
    warnings.simplefilter("ignore")
    jobs = Jobs()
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


def compare(names, commit, rounds):
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit, "zoib_jax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(earlier, filter="data")
        plain = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        servers = [
            subprocess.Popen(
                [sys.executable, __file__, "--serve"],
                env=plain | {"PYTHONPATH": str(path)},
                **pipes,
            )
            for path in (earlier, ROOT)
        ]
        with servers[0], servers[1]:
            assert [server.stdout.readline() for server in servers] == ["ready\n"] * 2
            rows = {}
            for name in names:
                count = 1 + rounds if name in WARM else rounds if name == "out_folder" else 1
                runs = [[ask(server, name) for server in servers] for _ in range(count)][
                    name in WARM :
                ]
                then, now = np.median([[run["seconds"] for run in pair] for pair in runs], axis=0)
                old, new = runs[-1]
                gaps = np.abs(np.subtract(old["estimate"], new["estimate"])) / np.maximum(
                    old["sd"], 1e-9
                )
                rows[name] = [
                    then,
                    now,
                    then / now,
                    gaps.max(),
                    np.median(np.divide(new["sd"], old["sd"])),
                ]
                print(name, np.round(rows[name], 2), file=sys.stderr, flush=True)
    return pd.DataFrame(rows, ["then s", "now s", "ratio", "largest gap, SD", "ratio of SDs"]).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=WARM + COLD)
    parser.add_argument("--commit", default="b8d5ae3")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        serve()
    else:
        print(compare(options.jobs, options.commit, options.rounds).round(2).to_string())
