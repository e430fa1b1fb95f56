"""What it costs to allow for noisy scores.

    python benchmarks/noise.py [plain] [peer] [rows]

plain  JOBS II with two noisy scores, beside the analysis that takes them at face value
peer   the same model in textbook NumPyro, which samples the true scores
rows   time as the rows grow
"""

import argparse
import functools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import noisy_worlds
import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from contenders import timed

import zoib_jax as zj

EXACT = ["econ_hard", "sex", "age"]
RELIABILITY = {"job_seek": 0.8, "depress1": 0.8}
OUTCOMES = {"ZOIB": zj.ZOIB("depress2", (1, 5)), "normal": zj.Gaussian("depress2")}
CHAINS, DRAWS = 4, 1000


def fitted(outcome, terms, reliability):
    mediator = zj.ZOIB("job_seek", (1, 5)) if outcome == "ZOIB" else zj.Gaussian("job_seek")
    return zj.fit(
        zj.datasets.jobs(),
        treatment="treat",
        mediator=mediator,
        outcome=OUTCOMES[outcome],
        covariates=["depress1", *EXACT],
        terms=terms,
        reliability=reliability,
        progress=False,
    )


def analysis(*settings):
    return fitted(*settings).effects()


def plain():
    for outcome, terms in (("ZOIB", "adaptive"), ("ZOIB", "main"), ("normal", "main")):
        rounds = [
            [timed(analysis, outcome, terms, stated)[0] for stated in (None, RELIABILITY)]
            for _ in range(4)
        ]
        for name, (exact, noisy) in (("first", rounds[0]), ("compiled", np.median(rounds[1:], 0))):
            times = f"{exact:.1f} s and {noisy:.1f} s, or {noisy / exact:.1f} times as long"
            print(f"{outcome}, {terms}, {name}: {times}")


def textbook_model(rows):
    """Non-centred true scores, and our priors on standardised columns. No row is at the ceiling."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    def predictor(site, *columns):
        x = jnp.column_stack([np.ones(len(rows)), *columns])
        return x @ numpyro.sample(site, dist.Normal(0, 10).expand([x.shape[1]]).to_event(1))

    standard = (rows - rows.mean()) / rows.std().where(rows.nunique() > 2, 1)
    columns = [standard[name].to_numpy() for name in ("treat", *EXACT)]
    for name in ("depress1", "job_seek"):
        sd = jnp.exp(numpyro.sample(f"{name}_sigma", dist.Normal(0, 10)))
        z = numpyro.sample(f"z_{name}", dist.Normal().expand([len(rows)]).to_event(1))
        columns.append(predictor(name, *columns) + sd * z)
        errors = dist.Normal(columns[-1], np.sqrt(1 - RELIABILITY[name]))
        numpyro.sample(f"recorded_{name}", errors, obs=standard[name].to_numpy())
    y = (rows["depress2"].to_numpy() - 1) / 4
    numpyro.sample("floor", dist.Bernoulli(logits=predictor("alpha", *columns)), obs=1.0 * (y == 0))
    mu = jax.nn.sigmoid(predictor("mu", *columns)[y > 0])
    phi = jnp.exp(predictor("phi", *columns)[y > 0])
    numpyro.sample("rest", dist.Beta(mu * phi, (1 - mu) * phi), obs=y[y > 0])


def textbook():
    """Its seconds without compiling, its lowest ESS, and the draws of the mediator's slope."""
    import jax
    import numpyro

    numpyro.set_host_device_count(CHAINS)
    numpyro.enable_x64()
    rows = zj.datasets.jobs()[["treat", "depress2", *RELIABILITY, *EXACT]]
    nuts = numpyro.infer.NUTS(functools.partial(textbook_model, rows))
    sizes = {"num_warmup": DRAWS, "num_samples": DRAWS, "num_chains": CHAINS}
    mcmc = numpyro.infer.MCMC(nuts, **sizes, progress_bar=False)
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
    )

    def sample():
        mcmc.run(jax.random.key(0))
        return jax.device_get(mcmc.get_samples(group_by_chain=True))

    seconds, sites = timed(sample)
    kept = [x.reshape(CHAINS, DRAWS, -1) for name, x in sites.items() if not name.startswith("z_")]
    ess = array_stats.ess(np.concatenate(kept, axis=-1), chain_axis=0, draw_axis=1).min()
    return seconds - sum(compiling), ess, sites["mu"][..., -1].ravel() / rows["job_seek"].std()


def peer():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        seconds, ess, slopes = pool.submit(textbook).result()
    fitted("ZOIB", "main", RELIABILITY)
    our_seconds, fit = timed(fitted, "ZOIB", "main", RELIABILITY)
    ours = fit.coefficients().draws["outcome", "mu", "job_seek"]
    table = pd.DataFrame(
        [
            [our_seconds, fit.diagnostics().min_ess, ours.mean(), ours.std()],
            [seconds, ess, slopes.mean(), slopes.std()],
        ],
        ["zoib_jax", "textbook NumPyro"],
        ["seconds", "lowest ESS", "slope", "its SD"],
    )
    rates = table["lowest ESS"] / table["seconds"]
    print(table.assign(**{"ESS a second": rates}).round(3).to_string())
    print(f"{rates.iloc[0] / rates.iloc[1]:.0f} times the effective draws a second")


def rows():
    for count in (4000, 16_000, 64_000):
        world = noisy_worlds.World("ZOIB", 0.8, rows=count)
        table = noisy_worlds.sample(world, np.random.default_rng(0))
        model = noisy_worlds.model(world) | {"terms": "main", "chains": 2, "progress": False}
        zj.fit(table, **model, draws=10, warmup=10)  # which compiles
        seconds, _ = timed(functools.partial(zj.fit, table, **model, draws=250, warmup=100))
        print(f"{count:,} rows: {seconds:.1f} s, {1000 * seconds / count:.2f} ms a row")


if __name__ == "__main__":
    parts = {"plain": plain, "peer": peer, "rows": rows}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(parts))
    warnings.simplefilter("ignore", zj.AnalysisWarning)
    for name in parser.parse_args().parts:
        parts[name]()
