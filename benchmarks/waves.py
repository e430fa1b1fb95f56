"""What waves cost.

    python benchmarks/waves.py [peer] [growth] [compiling] [memory]

peer       five ZOIB waves of 2,000 people, beside the same simulation in vectorised SciPy
growth     time as the waves and the people grow
compiling  3 waves and 30, with shared coefficients
memory     the peak as K grows
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import wave_worlds
from contenders import peak_gigabytes, timed
from scipy import special, stats

import zoib_jax as zj

K = 2
PEER_DRAWS = 20


def fitted(people, waves, **options):
    """Nobody drops out, so that all waves have as many rows."""
    warnings.simplefilter("ignore")
    world = wave_worlds.World(people=people, waves=waves, dropout=0.0)
    rows = wave_worlds.sample(world, np.random.default_rng(0))
    return rows, zj.fit(rows, **wave_worlds.model(world), terms="main", progress=False, **options)


def by_scipy(draw, first, waves, rng):
    """One draw's total effect, from all four cells, rows and replicates at once."""

    def parts(model, terms):
        eta = {
            name: sum(draw[model, name, term] * x for term, x in terms.items())
            for name in ("alpha", "gamma", "mu")
        }
        return *map(special.expit, eta.values()), np.exp(draw[model, "phi", "Intercept"])

    def simulated(alpha, gamma, mu, phi):
        u = rng.random((K, len(first)))
        rank = np.clip((u - alpha) / ((1 - alpha) * (1 - gamma)), 0, 1)
        return stats.beta.ppf(rank, mu * phi, (1 - mu) * phi)

    a, b = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[..., None, None]
    x, m, y = first[["x", "m", "y"]].to_numpy().T
    for wave in range(1, waves + 1):
        past = {"Intercept": 1, "x": x, "wave": wave, "lag(m)": m, "lag(y)": y}
        m = simulated(*parts("m", past | {"a": b, "lag(a)": b * (wave > 1)}))
        alpha, gamma, mu, phi = parts("y", past | {"a": a, "lag(a)": a * (wave > 1), "m": m})
        if wave < waves:
            y = simulated(alpha, gamma, mu, phi)
    means = ((1 - alpha) * (gamma + (1 - gamma) * mu)).mean(axis=(1, 2))
    return means[3] - means[0]


def peer():
    fitted(2000, 5)[1].effects(K=K)
    fitting, (rows, fit) = timed(fitted, 2000, 5)
    checking, _ = timed(fit.check)
    ours, effects = timed(lambda: fit.effects(K=K))
    draws, rng = fit.coefficients().draws, np.random.default_rng(0)
    first = rows[rows.wave == 0]
    theirs, totals = timed(
        lambda: [by_scipy(draws.iloc[k].to_dict(), first, 5, rng) for k in range(PEER_DRAWS)]
    )
    theirs *= len(draws) / PEER_DRAWS
    print(f"fit {fitting:.1f} s, checks {checking:.1f} s, effects {ours:.1f} s")
    print(f"SciPy {theirs:.0f} s, from {PEER_DRAWS} draws: {theirs / ours:.0f} times as long")
    print(f"totals {effects.draws['tau'][:PEER_DRAWS].mean():.4f} and {np.mean(totals):.4f}")


def growth():
    for people, waves in ((2000, 5), (8000, 5), (2000, 20)):
        _, fit = fitted(people, waves, chains=2, draws=200)
        fit.effects(K=K)
        seconds, _ = timed(lambda fit=fit: fit.effects(K=K, seed=1))
        each = 1e9 * seconds / (people * waves * K * 400)
        print(f"{people:,} people, {waves} waves: {seconds:.2f} s, {each:.0f} ns a person and wave")


def _compiling(waves):
    jax.config.update("jax_enable_compilation_cache", False)
    _, fit = fitted(500, waves, chains=1, draws=100)
    fit.check()
    first, again = (timed(lambda k=k: fit.effects(K=K, at={"x": k}))[0] for k in (0, 1))
    return first - again


def _peak(replicates):
    fitted(2000, 5, chains=1, draws=50)[1].effects(K=replicates)
    return peak_gigabytes()


def in_new_processes(job, values):
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        return list(pool.map(job, values))


def compiling():
    few, many = in_new_processes(_compiling, (3, 30))
    print(f"3 waves {few:.1f} s, 30 waves {many:.1f} s: {many / few:.2f} times as long")


def memory():
    _, low, high = in_new_processes(_peak, (2, 2, 100))  # the first compiles
    print(f"K = 2: {low:.2f} GB; K = 100: {high:.2f} GB")


def main():
    parts = {job.__name__: job for job in (peer, growth, compiling, memory)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
