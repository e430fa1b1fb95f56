"""The model as the user stated it, before any data are seen."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base import limits
from zoib_jax._base.arguments import one_of, positive_number
from zoib_jax._base.calls import argument, keyword
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import sentence
from zoib_jax._base.wording import show
from zoib_jax._families.base import Family, refusal
from zoib_jax._families.bounded.zoib import ZOIB
from zoib_jax._families.categorical.nominal import Nominal
from zoib_jax._families.scale import Scale
from zoib_jax._families.survival import Survival
from zoib_jax._model.priors import Key, Prior, as_priors
from zoib_jax._model.waves import Stage, Waves

CONFOUNDER = "post-treatment confounder"
DESIGN_ARGUMENTS = (
    "prevalence",
    "replicate_weights",
    "replicate_scale",
    "weights",
    "strata",
    "cluster",
    "subpopulation",
)

Arm = Mapping[str, Any]
"""A treatment, as the value of each column that it sets."""

_Several = Family | str | Sequence[Family | str]
Mediators = _Several | Mapping[str, _Several]
"""One, several in causal order, or blocks of them by name."""


@dataclass(frozen=True)
class Specification:
    """The arguments of `fit` that state a model, and any terms that were added to it since."""

    treatment: str
    mediator: Family | tuple[Family, ...]  # a tuple holds several
    outcome: Family
    covariates: tuple[str, ...]
    heterogeneous: bool = False
    control: Any = None
    treated: Any = None
    cluster: str | None = None
    weights: str | None = None
    strata: str | None = None
    replicate_weights: tuple[str, ...] = ()
    replicate_scale: float | tuple[float, ...] | None = None
    prevalence: float | None = None
    # As the user gave it, until the table is read. From then on, a `Survey` holds it.
    subpopulation: Any = dataclasses.field(default=None, repr=False, compare=False)
    post_treatment: tuple[Family, ...] = ()
    priors: tuple[Prior, ...] = ()
    groups: tuple[str, ...] = ()
    correlate_groups: bool = False
    added_terms: tuple[Key, ...] = ()  # each term is written as in a formula
    auxiliary: tuple[str, ...] = ()  # columns that only help to impute
    moderators: tuple[str, ...] = ()  # among the covariates
    mediator_blocks: tuple[tuple[str, int], ...] = ()  # if stated: each one's name and size
    terms: str = "main"  # or "adaptive", for the families that name just their column
    reliability: Mapping[str, float] | None = None  # by column
    covariate_scales: tuple[Scale, ...] = ()  # their names are among the covariates
    waves: Waves | None = None
    stage: Stage | None = dataclasses.field(default=None, repr=False)  # if it is a part of those

    @property
    def families(self) -> list[tuple[str, Family]]:
        """Each modelled variable's kind and family, in causal order."""
        mediators = self.mediator if isinstance(self.mediator, tuple) else (self.mediator,)
        return [
            *((CONFOUNDER, family) for family in self.post_treatment),
            *(("mediator", family) for family in mediators),
            ("outcome", self.outcome),
        ]

    @property
    def scales(self) -> dict[str, Scale]:
        """Those in any role, by name."""
        families = (*self.covariate_scales, *(family for _, family in self.families))
        return {family.name: family for family in families if isinstance(family, Scale)}

    @property
    def noisy(self) -> list[str]:
        """The columns that stand for true scores. An outcome is always taken as it is."""
        stated = self.reliability or {}
        by_items = [k for k, x in self.scales.items() if k not in stated and x is not self.outcome]
        return [*(name for name, reliability in stated.items() if reliability < 1), *by_items]

    @property
    def stated_covariates(self) -> list[str | Scale]:
        """The `covariates` that `fit` takes."""
        return [self.scales.get(name, name) for name in self.covariates]

    def arm(self, level: Any) -> Arm:
        past = self.stage.past_treatments if self.stage else ()
        return dict.fromkeys((self.treatment, *past), level)

    @property
    def follow_up_columns(self) -> dict[str, str]:
        """For a time to an event, the columns that go with the time, by their part."""
        if not isinstance(self.outcome, Survival):
            return {}
        named = {"event": self.outcome.event, "entry": self.outcome.entry}
        return {part: name for part, name in named.items() if name is not None}

    @property
    def sampling_columns(self) -> dict[str, str]:
        """The columns that say how the rows were sampled, by their argument."""
        named = {"cluster": self.cluster, "weights": self.weights, "strata": self.strata}
        return {part: name for part, name in named.items() if name is not None}

    @property
    def design_arguments(self) -> list[str]:
        """Those that state a sampling design, and were given."""
        values = {name: getattr(self, name) for name in DESIGN_ARGUMENTS}
        values["replicate_weights"] = self.replicate_weights or None
        return [name for name, value in values.items() if value is not None]

    @property
    def stated_mediator(self) -> Any:
        """The `mediator` that `fit` takes."""
        if not self.mediator_blocks:
            return self.mediator
        families = (family for kind, family in self.families if kind == "mediator")
        return {name: list(itertools.islice(families, size)) for name, size in self.mediator_blocks}

    def with_families(self, families: Sequence[Family]) -> "Specification":
        """The specification with these families in place of its own, in causal order."""
        first = len(self.post_treatment)
        mediators = tuple(families[first:-1])
        return dataclasses.replace(
            self,
            post_treatment=tuple(families[:first]),
            mediator=mediators if len(mediators) > 1 else mediators[0],
            outcome=families[-1],
        )


def specify(
    treatment: str,
    mediator: Any,
    outcome: Family | str,
    covariates: Any,
    post_treatment: Any = (),
    groups: Any = None,
    priors: Any = None,
    auxiliary: Any = (),
    moderators: Any = (),
    **options: Any,
) -> Specification:
    """Check the arguments that state a model, and give each one form."""
    for name in ("heterogeneous", "correlate_groups"):
        one_of(name, options.get(name, False), (False, True))
    one_of("terms", options.get("terms", "main"), ("adaptive", "main"))
    if not isinstance(options.get("waves"), Waves | None):
        raise InputError(
            "waves must be a zj.Waves, such as zj.Waves('year', id='person') for a long table, or "
            "zj.Waves([1, 2, 3]) for a wide one."
        )
    options |= _of_design(options)
    options["reliability"] = _as_reliabilities(options.get("reliability"))

    groups = () if groups is None else groups
    factors = tuple(groups) if isinstance(groups, list | tuple) else (groups,)
    if not all(isinstance(name, str) for name in factors):
        raise InputError(
            "groups must be the name of a column, or a list of two. Add it to the data first."
        )
    if isinstance(mediator, Mapping):
        blocks = _as_blocks(mediator)
        mediator = [family for members in blocks.values() for family in members]
        options["mediator_blocks"] = tuple((name, len(members)) for name, members in blocks.items())
    mediators = _as_families("mediator", mediator)
    confounders = _as_families(CONFOUNDER, () if post_treatment is None else post_treatment)
    if not mediators:
        raise InputError("The list of mediators is empty. Name one or more, in causal order.")
    limits.enforce(
        "mediators and post-treatment confounders",
        len(mediators) + len(confounders),
        limits.MEDIATORS,
        "Combine related ones into scores, or study them in separate fits.",
    )
    options |= {"post_treatment": confounders, "priors": as_priors(priors), "groups": factors}
    mediator = mediators if len(mediators) > 1 else mediators[0]
    outcome = _as_family("outcome", outcome)
    options["auxiliary"] = _as_columns(auxiliary)
    if isinstance(outcome, Survival) and options["auxiliary"]:
        raise refusal(
            "{auxiliary} cannot go with a Survival outcome, since a censored time cannot serve to "
            "predict those columns. Leave it out, or use them as covariates if they come before "
            "the treatment.",
            auxiliary=keyword("auxiliary"),
        )
    covariates, moderators = _as_list(covariates), _as_list(moderators)
    scales = [x for x in (*covariates, *moderators) if isinstance(x, Family)]
    options.setdefault("covariate_scales", _as_scales(scales))
    options["moderators"] = tuple(dict.fromkeys(_as_columns(moderators)))
    listed = _as_columns(covariates)
    listed += tuple(name for name in options["moderators"] if name not in listed)
    return Specification(str(treatment), mediator, outcome, listed, **options)


def _of_design(options: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a sampling design that need another form."""
    for name in ("cluster", "weights", "strata"):
        if not isinstance(options.get(name), str | None):
            raise InputError(f"{name} must be the name of a column. Add it to the data first.")
    replicates: Any = options.get("replicate_weights")
    if np.ndim(replicates) > 1 and not isinstance(replicates, pd.DataFrame):
        raise InputError("replicate_weights must be names of columns. Add them to the data first.")
    changed: dict[str, Any] = {"replicate_weights": _as_columns(replicates)}
    if (scale := options.get("replicate_scale")) is not None:
        if isinstance(scale, Mapping | pd.Series):
            scale = _in_order(dict(scale), changed["replicate_weights"])
        scales = tuple(positive_number("replicate_scale", x) for x in np.ravel(scale).tolist())
        changed["replicate_scale"] = scales[0] if len(scales) == 1 else scales
    if (prevalence := options.get("prevalence")) is not None:
        changed["prevalence"] = checked_prevalence(prevalence)
    return changed


def _in_order(scales: Mapping[Any, Any], names: Sequence[str]) -> list[Any]:
    """Scales that are named after their replicates must not be taken by position."""
    if not any(isinstance(name, str) for name in scales):
        return list(scales.values())
    if absent := [name for name in names if name not in scales]:
        raise InputError(
            f"replicate_scale has names, but not {absent[0]!r}. List the same columns in "
            "replicate_weights, or give the scales as a plain list."
        )
    return [scales[name] for name in names]


def checked_prevalence(given: Any) -> float:
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) < 1:
        template = (
            "{name} must be one number strictly between 0 and 1, not {given}. It is the share of "
            "cases in the population, so write 14% as 0.14."
        )
        raise InputError(sentence(template, name=argument("prevalence"), given=show(given)))
    return float(given)


def _as_blocks(given: Mapping[Any, Any]) -> dict[str, tuple[Family, ...]]:
    blocks = {name: _as_families("mediator", members) for name, members in given.items()}
    for name, families in blocks.items():
        if not isinstance(name, str) or not name.strip() or not families:
            raise InputError(
                f"The block {name!r} needs a name as text, and one or more mediators, as in "
                "{'early': [m1, m2], 'late': [m3]}."
            )
    return blocks


def _as_reliabilities(given: Any) -> dict[str, float] | None:
    if not isinstance(given, Mapping | pd.Series | None):
        raise InputError(
            f"reliability must map columns to numbers, such as {{'m': 0.8}}, not {show(given)}."
        )
    named = {} if given is None else dict(given)
    return {str(k): checked_reliability(x, f" of {k!r}") for k, x in named.items()} or None


def checked_reliability(given: Any, whose: str = "") -> float:
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) <= 1:
        raise InputError(
            f"The reliability{whose} must be a number above 0 and at most 1, not {show(given)}. It "
            "is the share of a score's variance that is no error, so write 80% as 0.8."
        )
    return float(given)


def _as_scales(families: Sequence[Family]) -> tuple[Scale, ...]:
    scales: dict[str, Scale] = {}
    for family in families:
        if not isinstance(family, Scale) or family.name != family.formula:
            raise InputError(
                f"A covariate has no model of its own, so {family.formula!r} cannot be one. Give "
                "a column's name, or a zj.Scale with just a name and its items."
            )
        if scales.setdefault(family.name, family) != family:
            raise InputError(f"Two scales are called {family.name!r}. Rename one.")
    return tuple(scales.values())


def _as_list(given: Any) -> list[Any]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [] if given is None else [given]
    return list(given)


def _as_columns(given: Any) -> tuple[str, ...]:
    return tuple(x.name if isinstance(x, Scale) else str(x) for x in _as_list(given))


def _as_families(kind: str, given: Any) -> tuple[Family, ...]:
    several = isinstance(given, list | tuple | pd.Index)
    return tuple(_as_family(kind, one) for one in (given if several else [given]))


def _as_family(kind: str, given: Family | str) -> Family:
    if not isinstance(given, Family | str):
        raise InputError(
            f"The {kind} must be a column name or a family such as zj.ZOIB('y', bounds=(1, 5)), "
            f"not {type(given).__name__}."
            + (" Several go in a list, in causal order." if kind != "outcome" else "")
        )
    if isinstance(given, Survival) and kind != "outcome":
        raise refusal(
            "Survival can only model the outcome, and {formula!r} is a {kind}: a censored time "
            "gives no value for later models to use. If all its times are complete, use {Gamma} or "
            "{LogNormal}. Or else use {Bernoulli}, for an event by a fixed time.",
            formula=given.formula,
            kind=kind,
        )
    if isinstance(given, Nominal) and kind == "outcome":
        raise refusal(
            "Nominal cannot model the outcome {formula!r}, since effects compare means and "
            "unordered levels have none. Make a column that marks one level, and use {Bernoulli}.",
            formula=given.formula,
        )
    return ZOIB(given) if isinstance(given, str) else given
