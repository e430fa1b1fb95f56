"""The scales of effects. Rows are averaged first, and the means then compared within each draw."""

from typing import Any, Literal, NamedTuple, cast, get_args

import numpy as np
from scipy import special

from zoib_jax._base import arguments
from zoib_jax._base.calls import Change, Code, family_name, method
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import Level, Name, Text, sentence
from zoib_jax._base.wording import label
from zoib_jax._gformula.average import OutcomeSummary
from zoib_jax._model.observations.event_time import EventTime
from zoib_jax._model.variable import Simulated, Variable
from zoib_jax._records.context import Chance, Phrase

ScaleName = Literal["difference", "ratio", "odds_ratio", "standardised"]
_USE_DIFFERENCE = Text("Use ", Change(scale="difference"))


class Measure(NamedTuple):
    """An effect is `span` times a contrast of link(origin + mean), for means on the unit scale."""

    name: str = "difference"
    span: Any = 1.0  # one number, or one for each effect
    units: Phrase = ()
    origin: float = 0.0

    @property
    def is_ratio(self) -> bool:
        return self.name in ("ratio", "odds_ratio")

    def link(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The link's values at these means, and its derivatives there."""
        x = means + self.origin
        if not self.is_ratio:
            return x, np.ones_like(x)
        below = 1 - x if self.name == "odds_ratio" else np.ones_like(x)
        if not (x * below > 0).all():
            raise InputError(
                "In some draws a mean is at the very end of the outcome's range, where a ratio is "
                "undefined. ",
                _USE_DIFFERENCE,
                ".",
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
        return Measure(scale, span, (Chance("in units of ") if is_binary else "in units of ", name))
    if scale == "standardised":
        seen = outcome.seen if isinstance(outcome, Variable) else slice(None)
        seen_weights = None if weights is None else weights[seen]
        sd = float(np.sqrt(np.cov(outcome.y[seen], aweights=seen_weights)))
        return Measure(scale, 1 / sd, ("in SDs of the observed ", name))
    if (law.discrete and len(law.atoms) == 2) or (law.step == 1 and law.support[1] == 1):
        atoms = outcome.named_atoms if isinstance(outcome, Variable) else {}
        higher = atoms.get(1.0, offset + span)
        return of_chance(scale, (name, " is ", Level(outcome.column, higher)))
    lower = offset + span * law.support[0]
    if scale == "odds_ratio":
        if law.support != (0.0, 1.0) or lower != 0 or law.discrete:
            raise InputError(
                sentence(
                    "Odds need a probability or a share, and {column!r} is neither binary nor a "
                    "share from 0. Use {ratio} or 'standardised', or {floor} or 'ceiling'.",
                    column=outcome.column,
                    ratio=Change(scale="ratio"),
                    floor=Change(on="floor"),
                )
            )
        return Measure(scale, 1.0, ("as odds ratios of the mean share ", name))
    if lower < 0:
        raise InputError(
            sentence(
                "A ratio needs an outcome that cannot be negative, and the model lets {column!r} "
                "be. Use {standardised}, or a family with a lower bound, such as {gamma} or "
                "{tobit}.",
                column=outcome.column,
                standardised=Change(scale="standardised"),
                gamma=family_name("Gamma"),
                tobit=Code("zj.Tobit(y, (0, None))", "the tobit family with the bounds 0 none"),
            )
        )
    start = f", whose scale starts at {label(lower)}" if lower else ""
    return Measure(scale, 1.0, ("as ratios of the mean of ", name, start), offset / span)


def of_chance(scale: str, event: Phrase) -> Measure:
    """The scale on which the probabilities of an event are compared."""
    arguments.one_of("scale", scale, get_args(ScaleName))
    if scale == "standardised":
        raise InputError(
            "The chance of being at a bound is already free of units, so it is not standardised. ",
            Text(_USE_DIFFERENCE, ", 'ratio' or 'odds_ratio'."),
        )
    chance = Chance("in probability that ", "the chance that ")
    words: dict[str, str | Chance] = {"difference": chance, "ratio": "as risk ratios that "}
    return Measure(scale, 1.0, (words.get(scale, "as odds ratios that "), *event))


def of_risk(scale: str, event: Phrase) -> Measure:
    arguments.one_of("scale", scale, ("difference", "ratio", "odds_ratio"))
    risk = Chance("in the risk of ", "the risk of ")
    words: dict[str, str | Chance] = {"difference": risk, "ratio": "as ratios of the risk of "}
    return Measure(scale, 1.0, (words.get(scale, "as ratios of the odds of "), *event))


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
        reason = f"{what} of the Survival outcome {outcome.column!r} has no scale {scale!r}. "
        raise InputError(reason, _USE_DIFFERENCE, " or 'ratio'.")
    if on == "mean":
        return of_risk(scale, (outcome.event, " ", *time))
    lead = "in the mean" if scale == "difference" else "as ratios of the mean"
    span = outcome.family.horizon if scale == "difference" else 1.0
    return Measure(scale, span, (f"{lead} time without ", outcome.event, " ", *time))


def target_of(outcome: Simulated, on: str) -> OutcomeSummary:
    """What the kernels average for the user's `on`."""
    is_time = outcome.event_time is not None
    if on not in ("risk", *get_args(OutcomeSummary)):
        choices = ("risk", "restricted_mean") if is_time else ("mean", "floor", "ceiling")
        arguments.one_of("on", on, choices)
    if is_time and on in ("floor", "ceiling"):
        reason = f"The Survival outcome {outcome.column!r} has no {on}. Use "
        raise InputError(reason, Change(on="risk"), " or 'restricted_mean'.")
    if not is_time and on in ("risk", "restricted_mean"):
        reason = f" needs a time to an event, and {outcome.column!r} is not modelled as one. "
        remedy = Text("Use ", Change(on="mean"), ", or model it with ", family_name("Survival"))
        raise InputError(Change(on=on), reason, remedy, ".")
    return cast(OutcomeSummary, "mean" if on == "risk" else on)


def refuse_event_time(outcome: Simulated, name: str, reason: str) -> None:
    """`name` is a method of `Fit`. `reason` follows "since", and ends with what to do instead."""
    if outcome.event_time:
        refusal = f" does not take the Survival outcome {outcome.column!r}, since "
        raise InputError(method(name), refusal, reason)
