"""Time the CPU and your accelerator on the same jobs, and compare their results.

    python benchmarks/devices.py

Each job runs on the CPU alone, on the accelerator alone, and placed as the library chooses. Times
are of a second call, without compilation. A gap is the largest difference from the CPU's estimates,
in posterior SDs. A fit's is Monte Carlo error, up to about 0.1; the others should be near 0.
"""

import time
import warnings

import jax
import pandas as pd

import zoib_jax as zj

MODEL = {
    "treatment": "treat",
    "mediator": zj.ZOIB("job_seek", (1, 5)),
    "outcome": zj.ZOIB("depress2", (1, 5)),
    "covariates": "econ_hard depress1 sex age occp marital nonwhite educ income".split(),
    "progress": False,
}


def jobs():
    data = zj.datasets.jobs()
    many = data.sample(50_000, replace=True, random_state=0)
    fit = zj.fit(data, **MODEL)
    return {
        "fit, 899 rows": lambda: zj.fit(data, **MODEL).coefficients(),
        "fit, 50,000 rows": lambda: zj.fit(many, **MODEL, draws=250).coefficients(),
        "bootstrap": lambda: zj.fit(data, **MODEL, inference="bootstrap").coefficients(),
        "effects": fit.effects,
        "effects, K = 100": lambda: fit.effects(100),
        "quantiles, K = 10": lambda: fit.quantile_effects(K=10),
    }


def timed(job, device):
    with jax.default_device(device):
        job()
        start = time.perf_counter()
        table = job().summary()
        return time.perf_counter() - start, table


def main():
    warnings.simplefilter("ignore", zj.AnalysisWarning)
    first = jax.local_devices()[0]
    places = {"CPU": jax.local_devices(backend="cpu")[0]}
    if first.platform == "cpu":
        print("JAX finds no accelerator, so only the CPU is timed.")
    else:
        places |= {first.device_kind: first, "as placed": None}
    rows = {}
    for name, job in jobs().items():
        found = {place: timed(job, device) for place, device in places.items()}
        cpu = found["CPU"][1]
        gaps = [
            ((own["estimate"] - cpu["estimate"]) / cpu["sd"]).abs() for _, own in found.values()
        ]
        rows[name] = {f"{place}, s": seconds for place, (seconds, _) in found.items()}
        rows[name]["largest gap"] = pd.concat(gaps).max()
    print(pd.DataFrame.from_dict(rows, "index").round(2).to_string())


if __name__ == "__main__":
    main()
