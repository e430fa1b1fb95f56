"""Time the CPU and your GPU on the same jobs, and compare their results.

    python benchmarks/devices.py [JOB ...] [--out devices.csv] [--minutes 8]

Each job runs on the CPU alone, on the card alone, and placed as the library chooses. It runs twice
in each place, since the first call compiles. A gap is the largest difference from the CPU's
estimates, in posterior SDs. Between two fits it is Monte Carlo error, and else it should be near 0.

`long_job` sets K = 10,000 on the card beside two CPU cores and plain vmapped TFP. The jobs that
end in `_sizes` grow a task until the card wins, which shows where the limits of placement belong.
"""

import _thread
import argparse
import functools
import multiprocessing
import os
import threading
import time
import traceback
import warnings

import device_jobs
import jax
import pandas as pd
import peers
from contenders import as_peer_draws, timed

import zoib_jax as zj

LONG_K = 10_000
PEER_K = 20  # the peers' times are proportional to K, and are scaled up from this


def card():
    first = jax.local_devices()[0]
    return None if first.platform == "cpu" else first


def in_places(job, placed=True):
    """A row for each place that the job runs in."""
    places = {"CPU": device_jobs.cpu()}
    if card():
        places["card"] = card()
    if card() and placed:
        places["as placed"] = None
    tables = {}
    for place, device in places.items():
        with jax.default_device(device):
            first, _ = timed(job)
            seconds, result = timed(job)
        tables[place] = result.summary()
        gaps = (tables[place]["estimate"] - tables["CPU"]["estimate"]) / tables["CPU"]["sd"]
        yield {"place": place, "first call": first, "seconds": seconds, "gap": gaps.abs().max()}


def compared(prepare):
    return in_places(prepare())


def growing(prepare, sizes):
    for size in sizes:
        work, job = prepare(size)
        for row in in_places(job, placed=False):
            yield {"work": work, **row}


def on_two_cores(fit):
    """Seconds for the long job, in a process that sees two cores and no card."""
    warnings.simplefilter("ignore", zj.AnalysisWarning)
    jax.config.update("jax_platforms", "cpu")
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    fit.effects(2)
    short, long = (timed(fit.effects, K)[0] for K in (PEER_K, 5 * PEER_K))
    return (long - short) / (4 * PEER_K) * LONG_K  # the difference leaves out fixed costs


def long_job():
    fit = device_jobs.jobs_fit()
    if hasattr(os, "sched_setaffinity"):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            yield {"place": "two cores", "seconds": pool.apply(on_two_cores, [fit])}
    if not card():
        return
    first, _ = timed(fit.effects, LONG_K)
    seconds, result = timed(fit.effects, LONG_K)
    with jax.default_device(device_jobs.cpu()):
        exact = fit.effects(method="quadrature").summary()
    gaps = (result.summary()["estimate"] - exact["estimate"]) / exact["sd"]
    yield {"place": "card", "first call": first, "seconds": seconds, "gap": gaps.abs().max()}

    draws = {name: x.reshape(4000, -1) for name, x in as_peer_draws(fit).items()}
    peer = peers.GFormula(peers.Jobs(), draws).vmapped_tfp(PEER_K)
    peer(4000)
    seconds, values = timed(peer, 4000)
    gaps = (values.mean(axis=0) - exact["estimate"]) / exact["sd"]
    yield {"place": "vmapped TFP", "seconds": seconds * LONG_K / PEER_K, "gap": gaps.abs().max()}


JOBS = {
    "long_job": long_job,
    **{name: functools.partial(compared, job) for name, job in device_jobs.JOBS.items()},
    **{name: functools.partial(growing, *job) for name, job in device_jobs.GROWING.items()},
}


def describe(row):
    work = f"{row['work']:.1e}" if "work" in row else ""
    text = f"{row['job']:<18}{work:<9}{row['place']:<12}{row['seconds']:9.3f} s"
    if "first call" in row:
        text += f"   first call {row['first call']:.1f} s"
    return text + (f"   gap {row['gap']:.2g}" if "gap" in row else "")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--out", default="devices.csv", help="the file of results")
    parser.add_argument("--minutes", type=float, default=8, help="when to stop")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"There is no job {min(unknown)!r}. Choose from {', '.join(JOBS)}.")
    warnings.simplefilter("ignore", zj.AnalysisWarning)
    machine = {
        "card": card().device_kind if card() else "none",
        "cores": peers.CORES,
        "jax": jax.__version__,
    }
    print(", ".join(f"{name}: {value}" for name, value in machine.items()), flush=True)

    alarm = threading.Timer(60 * options.minutes, _thread.interrupt_main)
    alarm.daemon = True
    alarm.start()
    start, rows, unfinished = time.perf_counter(), [], options.jobs or list(JOBS)
    for name in list(unfinished):
        try:
            for row in JOBS[name]():
                rows.append({"job": name, **row})
                print(describe(rows[-1]), flush=True)
                table = pd.DataFrame(rows).assign(**machine)
                table.to_csv(options.out, index=False, float_format="%.4g")
        except KeyboardInterrupt:
            break
        except Exception:  # the other jobs can still run
            traceback.print_exc()
        else:
            unfinished.remove(name)
    print(f"{time.perf_counter() - start:.0f} s in all.")
    if unfinished:
        raise SystemExit(f"These jobs did not finish: {' '.join(unfinished)}")


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)  # so that first calls compile
    main()
