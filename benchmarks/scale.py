"""Time, peak memory and accuracy as K and N grow. Each line comes from a process of its own.

python benchmarks/scale.py [--quick]
"""

import argparse
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pandas as pd
import peers
from contenders import peak_gigabytes, timed
from scipy.special import expit

import zoib_jax as zj
from zoib_jax._inference.block_data import pad_on_host
from zoib_jax._inference.nuts.whitening import whiten_at_mode
from zoib_jax._model.plan import Plan


def growing_k(sizes):
    """The JOBS II model on 32 draws. The peak is the process's so far, so it can only rise."""
    warnings.simplefilter("ignore", zj.AnalysisWarning)
    families = {"mediator": zj.ZOIB("job_seek", (1, 5)), "outcome": zj.ZOIB("depress2", (1, 5))}
    fit = zj.fit(
        zj.datasets.jobs(),
        treatment="treat",
        covariates=peers.COVARIATES,
        **families,
        terms="main",
        chains=2,
        draws=16,
    )
    exact = fit.effects(method="quadrature").draws
    fit.effects(2), fit.quantile_effects(K=2)
    rows = []
    for K in sizes:
        seconds, effects = timed(fit.effects, K)
        rows.append(
            {
                "K": K,
                "effects s": seconds,
                "quantiles s": timed(fit.quantile_effects, [0.25, 0.5, 0.75], K)[0],
                "peak GB": peak_gigabytes(),
                "RMS gap to quadrature": np.sqrt(((effects.draws - exact) ** 2).mean(axis=None)),
                "reported": np.sqrt(32 * (effects.summary()["mcse_simulation"] ** 2).mean()),
            }
        )
    return rows


def simulated(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((n, 30))).add_prefix("x")
    signal, a = data.to_numpy() @ np.linspace(-0.1, 0.1, 30), rng.integers(2, size=n)

    def draw(eta):
        u = rng.random(n)
        inside = rng.beta(8 * expit(eta), 8 * expit(-eta))
        return np.select([u < expit(-2.5 - eta / 2), u > 0.9], [0, 1], inside)

    m = draw(0.5 * a + signal)
    return data.assign(a=a, m=m, y=draw(0.3 * a + m - signal - 0.5))


def gaps_to_the_mode(fit):
    """Draws[chain, draw, coefficient] in SDs from the float64 mode, by the curvature there."""
    scores = []
    plan = Plan(fit._study.variables)
    for block in plan.blocks:
        with jax.enable_x64(True):
            padded = pad_on_host(block.data, block.data.widths)
            target = whiten_at_mode(block.data.log_likelihood, padded, block.data.prior).target
        draws = plan.theta(block, fit._posterior.coefficients)
        scores.append(
            (draws - np.asarray(target.centre)) / np.linalg.norm(target.whitening, axis=1)
        )
    return np.concatenate(scores, axis=-1)


def growing_n(n):
    """At these sizes the mode and its curvature describe the posterior, so they check it."""
    warnings.simplefilter("ignore", zj.AnalysisWarning)
    data = simulated(n)
    model = {"treatment": "a", "mediator": "m", "outcome": "y", "covariates": list(data)[:30]}
    settings = {"terms": "main", "chains": 2, "warmup": 30, "draws": 30}
    fit_seconds, fit = timed(lambda: zj.fit(data, **model, **settings))
    # The first call also compiles, builds the designs and tests the total effect.
    first, effects_seconds = (timed(fit.effects, 2)[0] for _ in range(2))
    peak = peak_gigabytes()
    scores = gaps_to_the_mode(fit)
    return {
        "N": n,
        "fit s": fit_seconds,
        "first effects s": first,
        "effects s": effects_seconds,
        "peak GB": peak,
        "smallest step": fit._posterior.statistics["step_size"].min(),
        "RMS mean gap, SD": np.sqrt((scores.mean(axis=(0, 1)) ** 2).mean()),
        "SD ratio": scores.std(axis=(0, 1), ddof=1).mean(),
    }


def alone(function, argument):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, argument).result()


if __name__ == "__main__":
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # so that first calls compile
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the largest sizes")
    stop = -1 if parser.parse_args().quick else None
    tables = (
        lambda: alone(growing_k, [10, 100, 1000, 10_000][:stop]),
        lambda: [alone(growing_n, n) for n in [9_000, 90_000, 900_000][:stop]],
    )
    for rows in tables:
        print(
            pd.DataFrame(rows()).to_string(index=False, float_format="{:.3g}".format),
            "\n",
            flush=True,
        )
