"""The memory and the memory maps of a process that analyses many different models, on Linux.

python benchmarks/many_models.py [--models 60]
"""

import argparse
import itertools
import os
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit


def families(zj):
    """Each kind's family for a column, and its values from a normal score."""
    return [
        (zj.Gaussian, lambda z: z),
        (zj.Bernoulli, lambda z: z > 0),
        (zj.ZOIB, lambda z: np.clip(0.5 + z / 3, 0, 1)),
        (zj.Poisson, lambda z: np.floor(8 * expit(z))),
        (zj.Ordinal, lambda z: np.digitize(z, [-0.7, 0, 0.7])),
        (zj.LogNormal, lambda z: np.exp(z / 2)),
        (zj.OrderedBeta, lambda z: np.clip(0.5 + z / 3, 0, 1)),
        (zj.Gamma, lambda z: np.exp(z / 2)),
    ]


def usage():
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    maps = Path("/proc/self/maps").read_text().count("\n")
    return maps, pages * os.sysconf("SC_PAGE_SIZE") / 1e9


def main(count):
    import zoib_jax as zj

    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    pairs = itertools.cycle(itertools.product(families(zj), repeat=2))
    start = time.perf_counter()
    print("models  maps    GB  seconds")
    for number, ((mediator, as_m), (outcome, as_y)) in zip(range(count), pairs, strict=False):
        rows = int(150 * 1.13 ** (number % 11))  # so that few models share even a sampler
        a, x = np.arange(rows) % 2, rng.normal(size=rows)
        m = 0.5 * a + 0.3 * x + rng.normal(size=rows)
        y = 0.3 * a + 0.4 * m + rng.normal(size=rows)
        data = pd.DataFrame({"a": a, "x": x, "m": as_m(m), "y": as_y(y)})
        model = {"mediator": mediator("m"), "outcome": outcome("y"), "covariates": "x"}
        fit = zj.fit(data, treatment="a", **model, draws=100, warmup=100)
        fit.effects()
        fit.check()
        fit.sensitivity("linear")
        if number == 0 or number % 10 == 9:
            maps, memory = usage()
            seconds = time.perf_counter() - start
            print(f"{number + 1:6} {maps:5} {memory:5.2f} {seconds:8.0f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=60)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["XDG_CACHE_HOME"] = cache  # so that every program is compiled
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
        main(parser.parse_args().models)
