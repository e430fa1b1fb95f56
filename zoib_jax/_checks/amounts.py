"""Find means of a skewed amount that its model, or a few of its draws, have blown up."""

import numpy as np

from zoib_jax._checks.pointwise import replicate
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._families.log_normal import LogNormal
from zoib_jax._results.record import Record
from zoib_jax._results.shifts import row_name
from zoib_jax._results.text import number

_REPLICATES = 400
_MOST_VALUES = 20_000_000
_TOLERATED = 1.1  # the factor between the model's mean and the data's


def missed_mean(engine: FitEngine) -> list[str]:
    """A warning if no replicate of a log-normal outcome comes near the observed mean.

    Under a log link that error multiplies every difference. It inflates their SDs too, so the
    comparison of the total effect with the raw data can miss it.
    """
    study, settings = engine.study, engine.settings
    outcome, rows = study.outcome, study.data_sets[0]
    if not isinstance(outcome.family, LogNormal):
        return []
    available = settings.chains * settings.draws
    count = min(_REPLICATES, available, max(_MOST_VALUES // rows.stop, 50))
    weights = study.weights[rows] * outcome.seen[rows]
    simulated = replicate(engine, outcome, 0, np.arange(count) * available // count, None)
    means = simulated @ weights / weights.sum()
    observed, typical = np.average(outcome.y[rows], weights=weights), np.median(means)
    if means.min() <= observed <= means.max() or 1 / _TOLERATED < typical / observed < _TOLERATED:
        return []
    zeros = ", inflation='zero'" * len(outcome.family.atoms)
    span = outcome.scale.span
    return [
        f"The LogNormal family does not describe {outcome.column!r}: it puts the mean at about "
        f"{number(span * float(typical))}, where the data have {number(span * float(observed))}. "
        f"Differences in means are off by a like factor. Use zj.Gamma({outcome.column!r}{zeros}), "
        "which models the mean itself."
    ]


def extreme_draws(record: Record) -> list[str]:
    """A warning if an SD exceeds the whole length of its 95% interval, four times the usual."""
    draws = record.values.draws
    lengths = np.ptp(np.quantile(draws, [0.025, 0.975], axis=0), axis=0)
    excess = draws.std(axis=0) / np.maximum(lengths, 100 * record.precision.rounding)
    if excess.max() <= 1:
        return []
    return [
        "A few extreme draws decide the estimate and the SD of "
        f"{row_name(record, int(excess.argmax()))}. That happens where very few rows above 0 "
        f"inform a term in the model of {record.context.outcome!r}. Merge rare levels, drop such "
        "terms from mu, or lower prior_scale."
    ]
