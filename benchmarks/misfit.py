"""Is the first call right, whatever the true terms are, and what does that cost?

    python benchmarks/misfit.py [--studies 600] [--first 0] [--terms main] [--output DIR]

Each study of random_studies.py is fitted with the default formulas and asked one question. One
without a fault is also fitted with main terms, which are then right. Chains are short, so warnings
about their convergence are not counted. Stop it at any time; the same command resumes.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from calibration import resumed
from random_studies import BEYOND_TERMS, World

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
        "covariates": world.covariates,
        "missing": "model",
        "groups": "g" if world.groups and "ignored groups" not in world.faults else None,
        "chains": 2,
        "draws": 400,
        "seed": number,
    }
    return world, world.data(rng), model, str(rng.choice(questions))


def analysed(data, model, question, truth):
    with collect_warnings() as cautions:
        try:
            fit = zj.fit(data, **model)
            table = QUESTIONS[question](fit).summary()
        except zj.InputError as error:
            return {"refused": str(error)}
    return {
        "errors": ((table["estimate"] - truth) / np.maximum(table["sd"], 1e-9)).tolist(),
        "covered": ((table["lower"] <= truth) & (truth <= table["upper"])).tolist(),
        "lengths": (table["upper"] - table["lower"]).tolist(),
        "warnings": [x.code for x in cautions if x not in fit.diagnostics().problems],
    }


def run(number, terms):
    world, data, model, question = study(number)
    truth = world.true_effects(question, np.random.default_rng([4, number]))
    compared = dict.fromkeys([terms] if world.faults else [terms, "main"])
    return {
        "n": world.n,
        "families": world.families,
        "groups": world.groups,
        "faults": list(world.faults),
        "question": question,
        **{x: analysed(data, model | {"terms": x}, question, truth) for x in compared},
    }


def row_of(result, terms):
    faults, analysis = result["faults"], result[terms]
    if "refused" in analysis:
        return {"faults": "refused"}
    ratio = np.nan
    if not faults and "lengths" in result["main"]:
        lengths = np.array([analysis["lengths"], result["main"]["lengths"]])
        ratio = np.mean(np.divide(*lengths[:, lengths.all(axis=0)]))
    is_wrong = np.abs(analysis["errors"]).max() > WRONG
    return {
        "faults": "of the family or the data" if BEYOND_TERMS & set(faults) else str(len(faults)),
        "n": result["n"],
        "warned": bool(analysis["warnings"]),
        "wrong": is_wrong,
        "silent": is_wrong and not analysis["warnings"],
        "coverage": np.mean(analysis["covered"]),
        "ratio": ratio,
    }


def summary(results, terms):
    table = pd.DataFrame(row_of(result, terms) for result in results)

    def figures(rows):
        return {
            "studies": len(rows),
            "warned": rows["warned"].sum(),
            "over 3 SD wrong": rows["wrong"].sum(),
            "of those, without a warning": rows["silent"].sum(),
            "coverage, %": 100 * rows["coverage"].mean(),
            "length beside main terms, %": 100 * rows["ratio"].mean(),
        }

    of_terms = table[table["faults"].str.isdigit()]
    parts = {f"faults: {name}": rows for name, rows in table.groupby("faults")}
    parts["right family"] = of_terms
    parts |= {f"right family, {n:.0f} rows": rows for n, rows in of_terms.groupby("n")}
    return pd.DataFrame({name: figures(rows) for name, rows in parts.items()}).T.astype(float)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--studies", type=int, default=600)
    parser.add_argument("--first", type=int, default=0, help="the number of the first study")
    parser.add_argument("--terms", choices=["adaptive", "main"], default="adaptive")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output")
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the workers fill the cores already
    numbers = range(options.first, options.first + options.studies)
    cases = [(number, options.terms) for number in numbers]
    # Every study compiles programs of its own, which a worker would keep for good.
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(mp_context=spawn, max_tasks_per_child=40) as pool:
        results = resumed(run, cases, options.output / "misfit", pool).values()
    table = summary(results, options.terms)
    table.to_csv(options.output / f"misfit-{options.terms}.csv")
    print(table.round(1).to_string())


if __name__ == "__main__":
    main()
