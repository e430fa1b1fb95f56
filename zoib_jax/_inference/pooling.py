"""Allow for a finite number of imputations by Rubin's rules, and judge their convergence.

Pooled draws have the variance W + (1 - 1/m)·B, for W within and B between the m data sets. Rubin's
variance is W + (1 + 1/m)·B, and B is itself estimated, so intervals need a t distribution.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from zoib_jax._base.calls import argument
from zoib_jax._base.errors import Caution
from zoib_jax._base.text import sentence
from zoib_jax._inference.convergence import convergence

FEW_IMPUTATIONS = 5  # with fewer, the variance between them is very uncertain
_MOST_MISSING = 0.9  # of the information; an estimate of 1 would leave no degrees of freedom
# The sweeps only supply data sets, so they need not mix as well as the final chains.
_RHAT_LIMIT = 1.1
_ESS_LIMIT = 20


class Pooling(NamedTuple):
    """Each field has a value for each quantity."""

    inflation: np.ndarray  # Rubin's variance, over that of the pooled draws
    degrees_of_freedom: np.ndarray  # of the t distribution

    def stretch(self, tail: float) -> np.ndarray:
        """How many times as long as that of the draws an interval with these tails must be."""
        return (
            np.sqrt(self.inflation)
            * special.stdtrit(self.degrees_of_freedom, tail)
            / special.ndtri(tail)
        )


def pooling(values: np.ndarray, imputations: int, complete: float) -> Pooling:
    """Rubin's corrections for values[draw, quantity], whose data sets follow one another.

    `complete` are the degrees of freedom of one data set, which are those of its sampling design.
    """
    count = values.shape[1]
    if imputations == 1:
        return Pooling(np.ones(count), np.full(count, complete))
    by_data_set = values.reshape(imputations, -1, count)
    between = by_data_set.mean(axis=1).var(axis=0, ddof=1)
    pooled = values.var(axis=0)
    pooled = np.where(pooled > 0, pooled, np.inf)
    inflation = 1 + 2 / imputations * between / pooled
    missing_share = (1 + 1 / imputations) * between / (inflation * pooled)
    # Rubin squares the share, but with few data sets it is so noisy that intervals then cover 89%.
    power = 2 if imputations >= FEW_IMPUTATIONS else 1
    with np.errstate(divide="ignore"):
        degrees_of_freedom = (imputations - 1) / missing_share**power
    if np.isfinite(complete):
        small_sample = barnard_rubin(complete, missing_share.clip(0, _MOST_MISSING), imputations)
        degrees_of_freedom = np.minimum(degrees_of_freedom, small_sample)
    return Pooling(inflation, degrees_of_freedom)


def barnard_rubin(complete: float, missing_share: np.ndarray, imputations: int) -> np.ndarray:
    """The degrees of freedom of a pooled estimate, which would have `complete` with no gaps."""
    observed = (complete + 1) / (complete + 3) * complete * (1 - missing_share)
    return 1 / (missing_share**2 / (imputations - 1) + 1 / observed)


def imputation_convergence(traces: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """R-hat and the effective number of sweeps, for each trace[chain, sweep] that varies."""
    varying = {name: trace for name, trace in traces.items() if np.ptp(trace)}
    statistics = convergence(np.array(list(varying.values())))
    table = pd.DataFrame(statistics, pd.Index(list(varying), name="quantity"))
    return table[["rhat", "ess_bulk"]]


def imputation_problem(table: pd.DataFrame) -> Caution | None:
    """The warning for such a table, or None if the imputation has converged."""
    faults = np.maximum(table["rhat"] / _RHAT_LIMIT, _ESS_LIMIT / table["ess_bulk"])
    if not faults.max() > 1:
        return None
    worst = table.loc[faults.idxmax()]
    finding = (
        f"The imputation has not converged: the {worst.name} has an R-hat of {worst['rhat']:.2f} "
        f"and an effective sample size of {worst['ess_bulk']:.0f}. That happens where the observed "
        "values say little about the missing ones, or where one column nearly repeats another."
    )
    remedy = sentence(
        "Raise {draws} to 2,000 or more, which lengthens its chains, or leave out such a column.",
        draws=argument("draws"),
    )
    return Caution("imputation_not_converged", finding, remedy)
