"""Compile what an analysis would run on a GPU, for two named cards, on a machine that has none.

    pip install ".[cuda,examples]"
    python benchmarks/cards.py [JOB ...]

The library is told that it has a GPU. What it then places on the host runs as usual. What it places
on the card is compiled for an A100 and a T4, and the table counts the kernels in each program, and
the loops that must ask the host in every iteration whether to go on. No time is measured.
"""

import argparse
import contextlib
import functools
import os
import re
import threading
import types
import warnings
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"

import jax
import numpy as np
import pandas as pd
from jax.experimental import topologies

import zoib_jax as zj
from zoib_jax._analysis.preparation import prepare
from zoib_jax._base import placement
from zoib_jax._base.compile import usual_rules
from zoib_jax._base.programs.program import Program
from zoib_jax._counterfactual.population import select
from zoib_jax._effects import decompositions, quantiles
from zoib_jax._effects.integration import Method
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._gformula import driver
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._model.specification import specify
from zoib_jax._records.context import Question

GIGABYTE = 2**30
USABLE = 0.75 * 16 * GIGABYTE  # what JAX takes of the smaller card, by which chunks are sized
# From NVIDIA's data sheets.
CARDS = {
    "A100": {
        "capability": (8, 0),
        "core_count": 108,
        "threads_per_core_limit": 2048,
        "shared_memory_per_core": 164 * 1024,
        "shared_memory_per_block_optin": 163 * 1024,
        "memory_bandwidth": 1555 * 10**9,
        "l2_cache_size": 40 * 2**20,
        "clock_rate_ghz": 1.41,
        "device_memory_size": 40 * GIGABYTE,
    },
    "T4": {
        "capability": (7, 5),
        "core_count": 40,
        "threads_per_core_limit": 1024,
        "shared_memory_per_core": 64 * 1024,
        "shared_memory_per_block_optin": 64 * 1024,
        "memory_bandwidth": 320 * 10**9,
        "l2_cache_size": 4 * 2**20,
        "clock_rate_ghz": 1.59,
        "device_memory_size": 16 * GIGABYTE,
    },
}
ANY_CARD = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * 1024,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
}
FOLLOWED_BY_ANOTHER = ("advance_together", "total_weight")  # programs that must run to their end
JOBS_II = {
    "treatment": "treat",
    "mediator": zj.ZOIB("job_seek", (1, 5)),
    "outcome": zj.ZOIB("depress2", (1, 5)),
    "covariates": "econ_hard depress1 sex age occp marital nonwhite educ income".split(),
    "terms": "main",
}


def device_of(name):
    figures = ANY_CARD | CARDS[name]
    major, minor = figures.pop("capability")
    lines = [f"{key}: {value}" for key, value in figures.items()]
    lines.append(f"cuda_compute_capability {{ major: {major} minor: {minor} }}")
    text = (
        f"gpu_device_info {{ {' '.join(lines)} }} platform_name: 'CUDA' "
        f"dnn_version_info {{ major: 9 minor: 12 patch: 0 }} device_description_str: '{name}'"
    )
    found = topologies.get_topology_desc(name, "cuda", target_config=text, topology="1x1x1")
    return found.devices[0]


def compiled_for(device, function, static, arrays):
    where = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=where), arrays)
    with usual_rules():
        compiled = jax.jit(lambda *given: function(static, *given)).lower(*shapes).compile()
    text, memory = compiled.as_text(), compiled.memory_analysis()
    loops = [line for line in text.splitlines() if re.search(r" while\(", line)]
    sizes = (memory.argument_size_in_bytes, memory.output_size_in_bytes, memory.temp_size_in_bytes)
    return {
        "kernels": len(re.findall(r" (?:fusion|custom-call|sort)\(", text)),
        "synchronising loops": sum("known_trip_count" not in line for line in loops),
        "peak memory, GB": sum(sizes) / GIGABYTE,
    }


class Enough(Exception):
    """Ends a job at its first call of the card, since the rest would repeat that."""


def programs_of(job):
    """A row for each program that the job runs on the card, and each card."""
    rows, seen, call = [], set(), Program.__call__

    one_at_a_time = threading.Lock()

    def watched(program, static, *arrays):
        if placement.on_cpu():
            return call(program, static, *arrays)
        name = program._function.__name__
        if name.startswith("over_"):
            name = getattr(static[0], "__qualname__", type(static[0]).__name__)
        with one_at_a_time:
            if name not in seen:
                seen.add(name)
                for card in CARDS:
                    found = compiled_for(device_of(card), program._function, static, arrays)
                    rows.append({"program": name, "card": card, **found})
        if name not in FOLLOWED_BY_ANOTHER:
            raise Enough
        return call(program, static, *arrays)

    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": USABLE})
    chunk_size = driver.chunk_size

    def sized(each, count, device):
        return chunk_size(each, count, device if placement.on_cpu() else card)

    with (
        mock.patch.object(placement, "platform", return_value="gpu"),
        mock.patch.object(Program, "__call__", watched),
        mock.patch.object(driver, "chunk_size", sized),
    ):
        before = set(threading.enumerate())
        with contextlib.suppress(Enough):
            job()
        for thread in set(threading.enumerate()) - before:  # or they would count for the next job
            thread.join()
    return rows or [{"program": "none: all on the host"}]


@functools.cache
def engine_of(rows):
    """The JOBS II model on so many rows, with 4,000 made-up draws."""
    data = zj.datasets.jobs().sample(rows, replace=rows > 899, random_state=0)
    study = prepare(data, specify(**JOBS_II))
    rng = np.random.default_rng(0)
    draws = {
        v.model: {
            k: rng.normal(0, 0.1, (4, 1000, len(p.keys)))
            for k, p in v.regression.predictors.items()
        }
        for v in study.variables
    }
    settings = Settings("nuts", 4, 1000, 200, 10.0, None, 0)
    return FitEngine(study, Posterior(draws, [], []), settings, False)


def effects(rows, K, method="monte_carlo"):
    engine = engine_of(rows)
    question = Question("effects", options=("control",))
    decompositions.decomposed(engine, select(engine.study), Method(method, K, 0, True), question)


def quantile_effects(rows, K):
    engine = engine_of(rows)
    method = Method("monte_carlo", K, 0, True)
    quantiles.quantile_effects(engine, select(engine.study), method, qs=(0.25, 0.5, 0.75))


def fit(rows, **options):
    data = zj.datasets.jobs()
    zj.fit(data if rows is None else data.sample(rows, replace=True), **JOBS_II, **options)


JOBS = {
    "default fit": lambda: fit(None),
    "bootstrap": lambda: fit(None, inference="bootstrap"),
    "fit, 100,000 rows": lambda: fit(100_000, draws=10, warmup=40),
    "default effects": lambda: effects(899, 2),
    "effects, K = 10,000": lambda: effects(899, 10_000),
    "quantiles, K = 10,000": lambda: quantile_effects(899, 10_000),
    "quadrature": lambda: effects(899, None, "quadrature"),
    "effects, a million rows": lambda: effects(10**6, 2),
    "quantiles, a million rows": lambda: quantile_effects(10**6, 2),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    warnings.simplefilter("ignore", zj.AnalysisWarning)
    table = pd.DataFrame(
        {"job": name, **row} for name in parser.parse_args().jobs for row in programs_of(JOBS[name])
    )
    print(table.round(2).to_string(index=False, na_rep=""))
