"""Find means of a skewed amount that its model, or a few of its draws, have blown up."""

import numpy as np

from zoib_jax._base.calls import argument, family_name
from zoib_jax._base.errors import Caution
from zoib_jax._base.text import Quoted, sentence
from zoib_jax._base.wording import number
from zoib_jax._checks.messages import unsuited
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._engine.pointwise import replicate
from zoib_jax._model.remedies import with_family
from zoib_jax._records.record import Record
from zoib_jax._records.shifts import row_name

_REPLICATES = 400
_MOST_VALUES = 20_000_000
_TOLERATED = 1.1  # the factor between the model's mean and the data's


def missed_mean(engine: FitEngine) -> list[Caution]:
    """A warning if no replicate of the outcome comes near the observed mean.

    Under a log link that error multiplies every difference. It inflates their SDs too, so the
    comparison of the total effect with the raw data can miss it.
    """
    study, settings = engine.study, engine.settings
    outcome = study.outcome
    if (better := outcome.law.advice.if_mean_is_missed) is None:
        return []
    available = settings.chains * settings.draws
    count = min(_REPLICATES, available, max(_MOST_VALUES // len(study.frame), 50))
    weights = study.sampling.weights * outcome.seen
    simulated = replicate(engine, outcome, np.arange(count) * available // count, None)
    means = simulated @ weights / weights.sum()
    observed, typical = np.average(outcome.y, weights=weights), np.median(means)
    if means.min() <= observed <= means.max() or 1 / _TOLERATED < typical / observed < _TOLERATED:
        return []
    finding = sentence(
        "{unsuited}: it puts the mean at about {typical}, where the data have {observed}. "
        "Differences in means are off by a like factor.",
        unsuited=unsuited(outcome),
        typical=number(outcome.scale.span * float(typical)),
        observed=number(outcome.scale.span * float(observed)),
    )
    change = with_family(study, outcome, better) or family_name(better)
    remedy = sentence("Use {change}, which models the mean itself.", change=change)
    return [Caution("missed_mean", finding, remedy)]


def extreme_draws(record: Record) -> list[Caution]:
    """A warning if an SD exceeds the whole length of its 95% interval, four times the usual."""
    draws = record.values.draws
    lengths = np.ptp(np.quantile(draws, [0.025, 0.975], axis=0), axis=0)
    excess = draws.std(axis=0) / np.maximum(lengths, 100 * record.precision.rounding)
    if excess.max() <= 1:
        return []
    finding = sentence(
        "A few extreme draws decide the estimate and the SD of {effect}. That happens where very "
        "few rows above 0 inform a term in the model of {outcome}.",
        effect=row_name(record, int(excess.argmax())),
        outcome=Quoted(record.context.outcome),
    )
    scale = argument("prior_scale")
    remedy = sentence("Merge rare levels, drop such terms from mu, or lower {scale}.", scale=scale)
    return [Caution("extreme_draws", finding, remedy)]
