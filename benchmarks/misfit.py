"""Do wrong analyses draw a warning, do right ones stay quiet, and does `refined` mend them?

    python benchmarks/misfit.py [--studies 600] [--first 0] [--output DIR]

Each study of random_studies.py is fitted with the default formulas and asked one question. Chains
are short, so warnings about their convergence are not counted. Stop it at any time; the same
command resumes.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from calibration import resumed
from random_studies import COVARIATES, World

import zoib_jax as zj
from zoib_jax._base.errors import collect_warnings

WRONG = 3  # SDs from the truth
QUESTIONS = {
    "mean": lambda fit: fit.effects(),
    "subgroup": lambda fit: fit.effects(where={"binary": 1}),
    "floor": lambda fit: fit.effects(on="floor"),
    "quantile": lambda fit: fit.quantile_effects(0.7),
}


def family(name, column):
    return zj.Tobit(column, (0, None)) if name == "Tobit" else getattr(zj, name)(column)


def study(number):
    """Study `number`: its world, its data, the arguments of `fit`, and its question."""
    rng = np.random.default_rng([3, number])
    world = World.random(rng, fault_count=number % 3)
    outcome = world.families["y"]
    questions = ["mean"] * 4 + ["subgroup"]
    questions += ["floor"] * (outcome not in ("Gaussian", "Bernoulli"))
    questions += ["quantile"] * 2 * (outcome in ("Gaussian", "Tobit", "ZOIB"))
    model = {
        "treatment": "a",
        "mediator": family(world.families["m"], "m"),
        "outcome": family(outcome, "y"),
        "covariates": COVARIATES,
        "groups": "g" if world.groups and "ignored groups" not in world.faults else None,
        "chains": 2,
        "draws": 400,
        "seed": number,
    }
    return world, world.data(rng), model, str(rng.choice(questions))


def analysed(make_fit, question, truth):
    with collect_warnings() as found:
        fit = make_fit()
        table = QUESTIONS[question](fit).summary()
    return fit, {
        "errors": ((table["estimate"] - truth) / np.maximum(table["sd"], 1e-9)).tolist(),
        "covered": ((table["lower"] <= truth) & (truth <= table["upper"])).tolist(),
        "warnings": [text for text in found if text not in fit.diagnostics().problems],
    }


def run(number):
    world, data, model, question = study(number)
    truth = world.true_effects(question, np.random.default_rng([4, number]))
    fit, stated = analysed(lambda: zj.fit(data, **model), question, truth)
    refined, mended = analysed(fit.refined, question, truth)
    return {
        "n": world.n,
        "families": world.families,
        "groups": world.groups,
        "faults": list(world.faults),
        "question": question,
        "stated": stated,
        "refined": mended,
        "added": next(line for line in repr(refined).splitlines() if line.startswith("Refined")),
    }


def summary(results):
    table = pd.DataFrame(
        {
            "faults": len(own["faults"]),
            "wrong": np.abs(own["stated"]["errors"]).max() > WRONG,
            "warned": bool(own["stated"]["warnings"]),
            "stated": np.mean(own["stated"]["covered"]),
            "refined": np.mean(own["refined"]["covered"]),
        }
        for own in results
    )
    table["silent"] = table["wrong"] & ~table["warned"]

    def figures(rows):
        return {
            "studies": len(rows),
            "warned": rows["warned"].sum(),
            "over 3 SD wrong": rows["wrong"].sum(),
            "of those, without a warning": rows["silent"].sum(),
            "coverage as stated, %": 100 * rows["stated"].mean(),
            "coverage once refined, %": 100 * rows["refined"].mean(),
        }

    parts = {**dict(list(table.groupby("faults"))), "all": table}
    return pd.DataFrame({name: figures(rows) for name, rows in parts.items()}).T.rename_axis(
        "faults"
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--studies", type=int, default=600)
    parser.add_argument("--first", type=int, default=0, help="the number of the first study")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output")
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the workers fill the cores already
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(options.output / "compiled"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    cases = [(number,) for number in range(options.first, options.first + options.studies)]
    # Every study compiles programs of its own, which a worker would keep for good.
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(mp_context=spawn, max_tasks_per_child=40) as pool:
        table = summary(resumed(run, cases, options.output / "misfit", pool).values())
    table.to_csv(options.output / "misfit.csv")
    print(table.round(1).to_string())


if __name__ == "__main__":
    main()
