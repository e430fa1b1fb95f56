"""The scales of effects. Rows are averaged first, and the means then compared within each draw."""

from typing import Any, Literal, NamedTuple, cast, get_args

import numpy as np
from scipy import special

from zoib_jax._base import arguments
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import Level, Name
from zoib_jax._base.wording import label
from zoib_jax._gformula.average import OutcomeSummary
from zoib_jax._model.observations.event_time import EventTime
from zoib_jax._model.variable import Simulated, Variable
from zoib_jax._records.context import Chance, Phrase

ScaleName = Literal["difference", "ratio", "odds_ratio", "standardised"]


class Measure(NamedTuple):
    """An effect is `span` times a contrast of link(origin + mean), for means on the unit scale."""

    name: str = "difference"
    span: Any = 1.0  # one number, or one for each effect
    units: Phrase = ()
    origin: float = 0.0

    @property
    def is_ratio(self) -> bool:
        return self.name.endswith("ratio")

    def link(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The link's values at these means, and its slopes there."""
        x = means + self.origin
        if not self.is_ratio:
            return x, np.ones_like(x)
        below = 1 - x if self.name == "odds_ratio" else np.ones_like(x)
        if not (x * below > 0).all():
            raise InputError(
                "In some draws a mean is at the very end of the outcome's range, where a ratio is "
                "undefined. Use scale='difference'."
            )
        return np.log(x / below), 1 / (x * below)

    def inverse_link(self, values: np.ndarray) -> np.ndarray:
        if self.is_ratio:
            values = special.expit(values) if self.name == "odds_ratio" else np.exp(values)
        return values - self.origin


def of_means(scale: str, outcome: Simulated, weights: np.ndarray | None = None) -> Measure:
    """The scale on which the outcome's means are compared. `weights` are survey weights."""
    arguments.one_of("scale", scale, get_args(ScaleName))
    name = Name(outcome.column)
    offset, span = outcome.scale
    law = outcome.law
    if outcome.event_time:
        return of_event_time(scale, outcome.event_time, "mean")
    if scale == "difference":
        is_binary = isinstance(outcome, Variable) and outcome.is_binary
        return Measure(scale, span, ((Chance if is_binary else str)("in units of "), name))
    if scale == "standardised":
        seen = outcome.seen if isinstance(outcome, Variable) else slice(None)
        own_weights = None if weights is None else weights[seen]
        sd = float(np.sqrt(np.cov(outcome.y[seen], aweights=own_weights)))
        return Measure(scale, 1 / sd, ("in SDs of the observed ", name))
    if (law.discrete and len(law.atoms) == 2) or (law.step == 1 and law.support[1] == 1):
        atoms = outcome.named_atoms if isinstance(outcome, Variable) else {}
        higher = atoms.get(1.0, offset + span)
        return of_chance(scale, (name, " is ", Level(outcome.column, higher)))
    lower = offset + span * law.support[0]
    if scale == "odds_ratio":
        if law.support != (0.0, 1.0) or lower != 0 or law.discrete:
            raise InputError(
                f"Odds need a probability or a share, and {outcome.column!r} is neither binary "
                "nor a share from 0. Use scale='ratio' or 'standardised', or on='floor' or "
                "'ceiling'."
            )
        return Measure(scale, 1.0, ("as odds ratios of the mean share ", name))
    if lower < 0:
        raise InputError(
            f"A ratio needs an outcome that cannot be negative, and the model lets "
            f"{outcome.column!r} be. Use "
            "scale='standardised', or a family with a lower bound, such as zj.Gamma(y) or "
            "zj.Tobit(y, (0, None))."
        )
    start = f", whose scale starts at {label(lower)}" if lower else ""
    return Measure(scale, 1.0, ("as ratios of the mean of ", name, start), offset / span)


def of_chance(scale: str, event: Phrase) -> Measure:
    """The scale on which the probabilities of an event are compared."""
    arguments.one_of("scale", scale, get_args(ScaleName))
    if scale == "standardised":
        raise InputError(
            "The chance of being at a bound is already free of units, so it is not standardised. "
            "Use scale='difference', 'ratio' or 'odds_ratio'."
        )
    words = {"difference": Chance("in probability that "), "ratio": "as risk ratios that "}
    return Measure(scale, 1.0, (words.get(scale, "as odds ratios that "), *event))


def of_event_time(scale: str, outcome: EventTime, on: str, *, to_horizon: bool = True) -> Measure:
    """The scale for the risk or the "restricted_mean", by default up to the horizon."""
    if scale not in get_args(ScaleName):
        raise InputError(
            f"scale must be 'difference', 'ratio' or 'odds_ratio', not {scale!r}. Hazard ratios "
            "cannot be split into paths; those of the model are in fit.coefficients(), as logs."
        )
    time = outcome.period_in_words(to_horizon=to_horizon)
    if scale == "standardised" or (scale == "odds_ratio" and on != "mean"):
        what = "A risk" if on == "mean" else "A restricted mean"
        raise InputError(
            f"{what} of the Survival outcome {outcome.column!r} has no scale {scale!r}. Use "
            "scale='difference' or 'ratio'."
        )
    if on == "mean":
        words = {"difference": Chance("in the risk of "), "ratio": "as ratios of the risk of "}
        lead = words.get(scale, "as ratios of the odds of ")
        return Measure(scale, 1.0, (lead, outcome.event, " ", *time))
    lead = "in the mean" if scale == "difference" else "as ratios of the mean"
    span = outcome.family.horizon if scale == "difference" else 1.0
    return Measure(scale, span, (f"{lead} time without ", outcome.event, " ", *time))


def target_of(outcome: Simulated, on: str) -> OutcomeSummary:
    """What the kernels average for the user's `on`."""
    is_time = outcome.event_time is not None
    if on not in ("risk", *get_args(OutcomeSummary)):
        own = ("risk", "restricted_mean") if is_time else ("mean", "floor", "ceiling")
        arguments.one_of("on", on, own)
    if is_time and on in ("floor", "ceiling"):
        raise InputError(
            f"The Survival outcome {outcome.column!r} has no {on}. Use on='risk' or "
            "'restricted_mean'."
        )
    if not is_time and on in ("risk", "restricted_mean"):
        raise InputError(
            f"on={on!r} needs a time to an event, and {outcome.column!r} is not modelled as one. "
            "Use on='mean', or model it with zj.Survival."
        )
    return cast(OutcomeSummary, "mean" if on == "risk" else on)


def refuse_event_time(outcome: Simulated, name: str, reason: str) -> None:
    """`reason` follows "since", and ends with what to do instead."""
    if outcome.event_time:
        raise InputError(
            f"{name} does not take the Survival outcome {outcome.column!r}, since {reason}"
        )
