"""Run the imputation's chains until they agree, and gather their completed data sets."""

import numpy as np
import pandas as pd

from zoib_jax._base.progress import Progress
from zoib_jax._base.random import seeds
from zoib_jax._data.provenance import Imputation
from zoib_jax._inference.pooling import imputation_convergence, imputation_problem
from zoib_jax._missing.chain import Chain
from zoib_jax._missing.conditionals import Extensions
from zoib_jax._missing.gaps import Completion, after_imputation, values_to_impute
from zoib_jax._missing.pilot import Chooser, adapted
from zoib_jax._model.study import Study

_CHAINS = 2
_BURN_IN = 15
_FIRST_SWEEPS = 50
_GROWTH = 1.5  # of the chains and of their burn-in, while they disagree
_MOST_ROUNDS = 7


def completed(
    study: Study, count: int, seed: int, show: bool | None, choose: Chooser | None
) -> Study:
    """The study with `count` completions of its table in place of the table."""
    wanted = values_to_impute(study)
    auxiliary = study.specification.auxiliary
    filled = {name: rows for name, rows in wanted.items() if name not in auxiliary}
    sweeps = max(_FIRST_SWEEPS, count)
    # A candidate can overflow, and is then not chosen.
    with Progress("Imputing", 0, show) as progress, np.errstate(all="ignore"):
        extensions: Extensions = {}
        if choose is not None:
            rng = np.random.default_rng(seeds(seed, "pilot imputation", 1)[0])
            study = adapted(study, choose, rng, extensions)
        records = [
            _Record(Chain(study, wanted, np.random.default_rng(key), extensions), sweeps // count)
            for key in seeds(seed, "imputation", _CHAINS)
        ]
        for growth in _GROWTH ** np.arange(_MOST_ROUNDS):
            burn_in, kept = round(_BURN_IN * growth), round(sweeps * growth)
            more = burn_in + kept - len(records[0].watched)
            progress.advance(_CHAINS * more, extra=True)
            for record in records:
                record.extend(more, burn_in, progress)
            traces = _traces(records, burn_in)
            if not imputation_problem(imputation_convergence(traces)):
                break
    every = [columns for record in records for columns in record.completions.values()]
    evenly = np.arange(1, count + 1) * len(every) // count - 1
    return after_imputation(study, [every[k] for k in evenly], Imputation(filled, traces))


class _Record:
    """A chain, what it watched in each sweep, and the completions of every `stride`-th."""

    def __init__(self, chain: Chain, stride: int) -> None:
        self._chain, self._stride = chain, stride
        self.watched: list[dict[str, float]] = []
        self.completions: dict[int, Completion] = {}  # by sweep, after the burn-in

    def extend(self, sweeps: int, burn_in: int, progress: Progress) -> None:
        self.completions = {k: x for k, x in self.completions.items() if k > burn_in}
        for _ in range(sweeps):
            self._chain.sweep()
            self.watched.append(self._chain.watched())
            done = len(self.watched)
            if done > burn_in and done % self._stride == 0:
                self.completions[done] = self._chain.completed_columns()
            progress.advance(1)


def _traces(records: list[_Record], burn_in: int) -> dict[str, np.ndarray]:
    """The trace[chain, sweep] of each quantity that is watched."""
    table = pd.DataFrame([row for record in records for row in record.watched[burn_in:]])
    return {str(k): trace.to_numpy().reshape(len(records), -1) for k, trace in table.items()}
