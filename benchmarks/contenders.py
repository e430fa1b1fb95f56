"""One timed job a process, so that first calls are really first. `run.py` starts these.

python contenders.py NAME FOLDER SETTINGS_AS_JSON
"""

import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from subprocess import PIPE

import numpy as np
import peers

QUANTILES = [0.25, 0.5, 0.75]
LAMBDAS = np.linspace(-2.3, 2.3, 41)


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )


def repeated(function, repeats):
    """The first call's time, the median of the later ones, and the last result."""
    runs = [timed(function) for _ in range(1 + repeats)]
    return runs[0][0], statistics.median(seconds for seconds, _ in runs[1:]), runs[-1][1]


def jobs_fit(jobs, seed=0, **options):
    import zoib_jax as zj

    bounded = {"mediator": zj.ZOIB("job_seek", (1, 5)), "outcome": zj.ZOIB("depress2", (1, 5))}
    model = {"treatment": "treat", "covariates": peers.COVARIATES, **bounded, **options}
    return zj.fit(jobs.frame, **model, terms="main", seed=seed)


def as_peer_draws(fit):
    return {
        f"{role}_{name}": values
        for role, parameters in fit._posterior.coefficients.items()
        for name, values in parameters.items()
    }


def study_of(settings):
    return peers.Clustered(*settings["clustered"]) if "clustered" in settings else peers.Jobs()


def start_up(folder, settings):
    """Seconds from a new process to the printed table, without and with programs on disk."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
        environment["XDG_CACHE_HOME"] = cache

        def until_printed(*arguments):
            start = time.perf_counter()
            with subprocess.Popen(
                [sys.executable, *arguments], stdout=PIPE, env=environment
            ) as job:
                last_line = [time.perf_counter() for _ in job.stdout][-1]
            assert job.returncode == 0
            return last_line - start

        return {
            "imports": until_printed("-c", "from zoib_jax import fit; print(flush=True)"),
            "cold": until_printed("-m", "zoib_jax", "demo"),
            "warm": until_printed("-m", "zoib_jax", "demo"),
            "programs": len(list(Path(cache).rglob("*.zoib-program"))),
        }


def zoib_jax_sampler(folder, settings):
    jobs = peers.Jobs()
    first, seconds, fit = repeated(lambda: jobs_fit(jobs, settings["seed"]), settings["repeats"])
    np.testing.assert_allclose(
        fit._study.outcome.regression.predictors["mu"].design.factual,
        jobs.designs["outcome"],
        atol=1e-9,
    )
    fit.save(folder / "benchmark.zoib")
    sampled = {name: x for name, x in as_peer_draws(fit).items() if np.ptp(x, axis=1).any()}
    np.savez(folder / f"zoib_jax_sampler-{settings['seed']}.npz", **sampled)
    return {"compile": first - seconds, "seconds": seconds}


def zoib_jax_grouped(folder, settings):
    import zoib_jax as zj

    model = {"treatment": "a", "mediator": "m", "outcome": "y", "covariates": ["x"], "groups": "g"}
    data, options = study_of(settings).frame, settings.get("options", {})
    first, seconds, fit = repeated(
        lambda: zj.fit(data, **model, **options, terms="main", seed=settings["seed"]), 1
    )
    sds = (
        fit.coefficients()
        .draws.filter(like="sd(")
        .to_numpy()
        .T.reshape(6, -1, fit._settings.draws, 1)
    )
    names = [f"{role}_{name}_sd" for role, name, _ in fit._study.factors[0].effects]
    np.savez(
        folder / f"zoib_jax_grouped-{settings['seed']}.npz",
        **as_peer_draws(fit),
        **dict(zip(names, sds, strict=True)),
    )
    steps = fit.diagnostics().draws["n_steps"].mean()
    found = {"divergences": fit.diagnostics().divergences, "steps": steps, "peak": peak_gigabytes()}
    return {"compile": first - seconds, "seconds": seconds, **found}


def textbook_numpyro(folder, settings):
    import jax

    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(
            seconds * ("backend_compile" in event or "mlir" in event)
        )
    )
    sample = peers.textbook_numpyro(
        study_of(settings), settings["peer_chains"], settings["peer_draws"]
    )
    seconds, draws = timed(sample, settings["seed"])
    np.savez(folder / f"textbook_numpyro-{settings['seed']}.npz", **draws)
    return {"compile": sum(compiling), "seconds": seconds - sum(compiling)}


def pymc_nutpie(folder, settings):
    building, sample = timed(
        peers.pymc_nutpie, study_of(settings), settings["peer_chains"], settings["peer_draws"]
    )
    seconds, draws = timed(sample, settings["seed"])
    np.savez(folder / f"pymc_nutpie-{settings['seed']}.npz", **draws)
    return {"compile": building, "seconds": seconds}


def kernels(folder, settings):
    """Peers run on the first draws only, and their times are scaled up to all 4,000."""
    import zoib_jax as zj

    jobs, fit = peers.Jobs(), zj.load(folder / "benchmark.zoib")
    peer = peers.GFormula(
        jobs, {name: x.reshape(4000, -1) for name, x in as_peer_draws(fit).items()}
    )
    share, repeats = settings["share"], settings["repeats"]
    cases = {
        "effects(K=2)": (lambda: fit.effects(2), lambda n: peer.effects(2, n), 400),
        "effects(K=2), vmapped TFP": (lambda: fit.effects(2), peer.vmapped_tfp(2), 400),
        "effects(K=100)": (lambda: fit.effects(100), lambda n: peer.effects(100, n), 8),
        "quantile_effects, K=10": (
            lambda: fit.quantile_effects(QUANTILES, 10),
            lambda n: peer.quantile_effects(QUANTILES, 10, n),
            24,
        ),
        "logit sensitivity, 41 values": (
            lambda: fit.sensitivity("logit", LAMBDAS, K=2),
            lambda n: peer.logit_sensitivity(LAMBDAS, 0.95, 2, n),
            300,
        ),
    }
    rows = []
    for name, (ours, theirs, count) in cases.items():
        count = max(int(count * share), peers.CORES)
        first, _ = (
            (np.nan, None) if name == "effects(K=100)" else timed(ours)
        )  # K is no new program
        theirs(count if "TFP" in name else 1)
        # Turn about, so that a change in the machine's load falls on both.
        runs = [(timed(ours), timed(theirs, count)) for _ in range(repeats)]
        (_, result), (_, reference) = runs[-1]
        seconds, peer_seconds = np.median([[a[0], b[0] * 4000 / count] for a, b in runs], axis=0)
        draws = result.draws.to_numpy()
        gap = np.abs((draws[:count] - reference.reshape(count, -1)).mean(axis=0)) / draws.std(
            axis=0
        )
        rows.append([name, first, seconds, peer_seconds, count, gap.max()])

    normal = {"mediator": zj.Gaussian("job_seek"), "outcome": zj.Gaussian("depress2")}
    first, seconds, result = repeated(lambda: jobs_fit(jobs, **normal).effects(), repeats)
    each = max(int(20 * share), 10)
    with peers.process_pool() as pool:
        _, peer_seconds, reference = repeated(
            lambda: peers.statsmodels_mediation(jobs, each, pool), repeats
        )
    count = len(reference)
    gap = np.abs(result.draws.mean() - reference.mean(axis=0)) / result.draws.std()
    rows.append(
        [
            "Gaussian fit and effects, statsmodels",
            first,
            seconds,
            peer_seconds * 4000 / count,
            count,
            gap.max(),
        ]
    )
    probit = {
        "mediator": zj.Gaussian("job_seek"),
        "outcome": zj.Bernoulli("work1", link="probit", levels=("psyump", "psyemp")),
    }
    for name, families in (
        {"Gaussian": normal, "Probit": probit}.items() if shutil.which("Rscript") else ()
    ):
        if found := peers.r_mediation(name.lower(), count := max(int(1000 * share), 100)):
            first, seconds, result = repeated(
                lambda f=families: jobs_fit(jobs, **f).effects(), repeats
            )
            gap = np.abs(result.draws.mean() - found[1:]) / result.draws.std()
            rows.append(
                [
                    f"{name} fit and effects, R",
                    first,
                    seconds,
                    found[0] * 4000 / count / peers.CORES,
                    count,
                    gap.max(),
                ]
            )
    return {"rows": rows, "limits": machine_limits()}


def machine_limits():
    """What the kernels' irreducible steps cost here, in cache and on all cores, in ns a value."""
    import jax

    from zoib_jax._base.programs.options import FAST_CODE
    from zoib_jax._base.threads import in_threads

    size, rounds = 16 * 1824, 400
    table = jax.numpy.linspace(0, 1, 20 * 4096, dtype="float32").reshape(4096, 20)
    start = jax.random.uniform(jax.random.key(0), (size,), "float32")

    def gathers(x):
        cell = (x * 4095).astype("int32")
        return (
            sum(
                table.at[cell, k].get(mode="promise_in_bounds", wrap_negative_indices=False)
                for k in range(20)
            )
            / 20
        )

    costs = {}
    for name, step, count in (("sigmoid", jax.nn.sigmoid, 1), ("gather", gathers, 20)):
        loop = jax.jit(
            lambda x, step=step: jax.lax.fori_loop(0, rounds, lambda _, x: step(x), x),
            compiler_options=FAST_CODE,
        )
        _, seconds, _ = repeated(
            lambda loop=loop: in_threads(
                lambda _: loop(start).block_until_ready(), range(peers.CORES)
            ),
            3,
        )
        costs[name] = 1e9 * seconds / (size * rounds * count * peers.CORES)
    return costs


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](Path(sys.argv[2]), json.loads(sys.argv[3]))))
