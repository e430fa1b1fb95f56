"""Run the imputation's chains until they agree, and gather their completed data sets."""

import numpy as np
import pandas as pd

from zoib_jax._base.progress import Progress
from zoib_jax._base.random import seeds
from zoib_jax._data.provenance import Imputation
from zoib_jax._imputation.chain import Chain
from zoib_jax._imputation.conditionals import Extensions
from zoib_jax._model.gaps import after_imputation, values_to_impute
from zoib_jax._model.study import Study
from zoib_jax._results.imputations import imputation_convergence, imputation_problem

_CHAINS = 2
_BURN_IN = 15
_FIRST_SWEEPS = 50
_MOST_ROUNDS = 4  # each is twice as long, and the earlier ones count as burn-in


def completed(study: Study, count: int, seed: int, show: bool | None) -> Study:
    """The study with `count` completions of its table in place of the table."""
    wanted = values_to_impute(study)
    auxiliary = study.specification.auxiliary
    filled = {name: rows for name, rows in wanted.items() if name not in auxiliary}
    sweeps = max(_FIRST_SWEEPS, count)
    # A candidate can overflow, and is then not chosen.
    with Progress("Imputing", _CHAINS * _BURN_IN, show) as progress, np.errstate(all="ignore"):
        keys = seeds(seed, "imputation", _CHAINS)
        extensions: Extensions = {}
        chains = [Chain(study, wanted, np.random.default_rng(key), extensions) for key in keys]
        progress.advance(_CHAINS * sweeps, extra=True)
        _run(chains, _BURN_IN, 0, progress)
        for doublings in range(_MOST_ROUNDS):
            length = sweeps * 2**doublings
            progress.advance(_CHAINS * length * bool(doublings), extra=True)
            frames, traces = _run(chains, length, count, progress)
            if not imputation_problem(imputation_convergence(traces)):
                break
    return after_imputation(study, frames, Imputation(filled, traces))


def _run(
    chains: list[Chain], sweeps: int, count: int, progress: Progress
) -> tuple[list[pd.DataFrame], dict[str, np.ndarray]]:
    """`count` evenly spaced completions, and the traces[chain, sweep] of what is watched."""
    kept = set(np.arange(1, count + 1) * len(chains) * sweeps // max(count, 1))
    frames, watched = [], []
    for chain in chains:
        for _ in range(sweeps):
            chain.sweep()
            watched.append(chain.watched())
            if len(watched) in kept:
                frames.append(chain.completion())
            progress.advance(1)
    table = pd.DataFrame(watched)
    return frames, {str(k): own.to_numpy().reshape(len(chains), -1) for k, own in table.items()}
