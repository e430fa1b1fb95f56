"""Choose the adaptive model of an incomplete table, in completions of it."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from zoib_jax._adaptive.choice import Choice
from zoib_jax._inference.pooling import imputation_convergence
from zoib_jax._missing.chain import Chain
from zoib_jax._missing.conditionals import Extensions
from zoib_jax._missing.gaps import values_to_impute
from zoib_jax._model.study import Study

_MUCH_MISSING = 0.1  # of a column
_FEW_SWEEPS = 4  # where less is missing; each removes nearly all that is left of the start
_SWEEPS = (20, 30, 45)
_DRIFTING = 1.3  # the R-hat of the later half of the sweeps
_MOST_CHOICES = 4

Chooser = Callable[[Study], Choice]
"""The adaptive model of one data set that needs no imputation."""


def adapted(
    study: Study, choose: Chooser, rng: np.random.Generator, extensions: Extensions
) -> Study:
    """The study with the model that is chosen in a completion of its table.

    Values that were imputed without a term hide it. So where many are, they are imputed again under
    the chosen model, until the choice brings no new term.
    """
    wanted = values_to_impute(study)
    is_much = max(rows.mean() for rows in wanted.values()) > _MUCH_MISSING
    current, completion = study, None
    known: set[str] = set()
    for number in range(_MOST_CHOICES if is_much else 1):
        chain = Chain(current, wanted, rng, extensions, completion)
        _settle(chain, _SWEEPS if is_much else (_FEW_SWEEPS,))
        completion = chain.completion()
        current = choose(study.of_table(completion, study.provenance)).applied_to(study)
        terms = {*current.adaptation.supported, *current.adaptation.notable}
        if number and terms <= known:
            break
        known |= terms
    return current


def _settle(chain: Chain, lengths: tuple[int, ...]) -> None:
    """Run a chain to the first of these lengths at which it no longer drifts.

    It starts from values that are unrelated to the rest of their rows. Until it has forgotten them,
    they look like a wider spread or a curve.
    """
    watched: list[dict[str, float]] = []
    for length in lengths:
        while len(watched) < length:
            chain.sweep()
            watched.append(chain.watched())
        later = pd.DataFrame(watched[length // 2 :])
        traces = {str(name): trace.to_numpy()[None] for name, trace in later.items()}
        if length == lengths[-1] or not imputation_convergence(traces)["rhat"].max() > _DRIFTING:
            return
