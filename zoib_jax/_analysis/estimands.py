"""The effects that can be asked of a fit."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Unpack

from zoib_jax._analysis.missing import Missing
from zoib_jax._analysis.options import DEFAULTS, Options, estimand
from zoib_jax._base.calls import keyword, method
from zoib_jax._base.errors import InputError
from zoib_jax._checks.checker import Checker
from zoib_jax._counterfactual.population import Population, select
from zoib_jax._effects import (
    along,
    by_group,
    controlled,
    decompositions,
    natural,
    over_time,
    pilot,
    quantiles,
    robust,
    sensitivity,
)
from zoib_jax._effects.decompositions import kind_of
from zoib_jax._effects.integration import Method
from zoib_jax._effects.scales import ScaleName
from zoib_jax._effects.slope_covariance import require_slopes, slope_covariance
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._model.variable import Variable
from zoib_jax._records.context import Question
from zoib_jax._results.along import ByTreatment, Moderation
from zoib_jax._results.effects import Effects, Paths, QuantileEffects
from zoib_jax._results.estimates import Estimates
from zoib_jax._results.missing_sensitivity import MissingSensitivity
from zoib_jax._results.over_time import EffectsOverTime
from zoib_jax._results.sensitivity import Sensitivity
from zoib_jax._screening.conditions import (
    check_each_group,
    check_question,
    check_question_of_mediators,
)

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

On = Literal["mean", "floor", "ceiling", "risk", "restricted_mean"]


def _method(K: int | None, options: Options) -> Method:
    given: dict[str, Any] = {**DEFAULTS, **options}
    return Method.checked(given["method"], K, given["seed"], given["icdf"])


class Estimands:
    """The part of `Fit` that gives effects."""

    def __init__(self, engine: FitEngine) -> None:
        self._engine = engine
        self._study = engine.study
        self._checker = Checker(engine)
        self._missing = Missing(engine)

    def _select(self, options: Options) -> Population:
        rows: Any = {k: x for k, x in options.items() if k not in ("method", "seed", "icdf")}
        return select(self._study, **rows)

    def _check(self, population: Population, **question: Any) -> None:
        check_question(self._study.first, population.of_data_set(self._study), **question)

    def _population(self, options: Options) -> Population:
        """The rows and the arms, if the data can answer for them."""
        population = self._select(options)
        self._check(population)
        return population

    def _means_of(self, on: str = "mean") -> tuple[Variable, ...]:
        return (self._study.outcome,) if on == "mean" else ()

    def _decomposition(self, question: Question, K: int | None, options: Options) -> Any:
        population = self._population(options)
        ask = functools.partial(decompositions.decomposed, question=question)
        return self._checker.checked(
            ask, population, _method(K, options), self._means_of(question.on)
        )

    @estimand()
    def effects(
        self,
        K: int | None = None,
        *,
        on: On = "mean",
        scale: ScaleName = "difference",
        **options: Unpack[Options],
    ) -> Effects:
        """Average indirect, direct and total effects, through all mediators together.

        Args:
            on: The outcome's mean, or the probability that it is at its floor or ceiling. For
                a time to an event, the default is the "risk" by the horizon, and the other choice
                is the "restricted_mean".
            scale: Means are compared by their difference, their ratio, their odds ratio, or their
                difference in SDs of the outcome.

        Example:
            ```python
            fit.effects(where={"sex": 1}).summary()
            ```
        """
        return self._decomposition(Question("effects", on, scale, ("control",)), K, options)

    @estimand()
    def path_effects(
        self,
        reference: Literal["control", "treated"] = "control",
        *,
        K: int | None = None,
        on: On = "mean",
        scale: ScaleName = "difference",
        **options: Unpack[Options],
    ) -> Paths:
        """The total effect, split by the first mediator on its way. Options are as in `effects`.

        Args:
            reference: The arm that the mediators follow in the direct effect.

        Example:
            ```python
            fit.path_effects("treated")
            ```
        """
        return self._decomposition(Question("path_effects", on, scale, (reference,)), K, options)

    @estimand()
    def interventional_effects(
        self,
        K: int | None = None,
        *,
        on: On = "mean",
        scale: ScaleName = "difference",
        **options: Unpack[Options],
    ) -> Paths:
        """Effects of shifting each mediator's distribution. Options are as in `effects`.

        They do not need the mediators' order, and allow for post-treatment confounders.

        Example:
            ```python
            fit.interventional_effects(scale="standardised")
            ```
        """
        question = Question("interventional_effects", on, scale, ("control",))
        return self._decomposition(question, K, options)

    @estimand("where", "newdata", "groups", "icdf")
    def group_effects(
        self,
        column: str | None = None,
        *,
        estimand: str | None = None,
        K: int | None = None,
        **options: Unpack[Options],
    ) -> Estimates:
        """The effects in each group of a fit with random effects.

        Args:
            column: Which of two grouping columns.
            estimand: "effects", "path_effects" or "interventional_effects".

        Example:
            ```python
            fit.group_effects("school").plot()
            ```
        """
        population = self._population(options)
        check_each_group(self._study.first, population, column)
        ask = functools.partial(by_group.group_effects, column=column, estimand=estimand)
        return self._checker.checked(ask, population, _method(K, options), self._means_of())

    @estimand("method", "newdata", "groups", "icdf")
    def slope_covariance(self, K: int | None = None, **options: Unpack[Options]) -> Estimates:
        """The part of the indirect effect that is the covariance of random slopes on its paths.

        The index level `part` has that "covariance", the "rest" that independent slopes would give,
        and the "whole" indirect effect in new groups.

        Example:
            ```python
            fit.slope_covariance().summary().loc["covariance"]
            ```
        """
        require_slopes(self._engine)
        options.update({"groups": "new", "method": "stratified"})
        population = self._population(options)
        return self._checker.checked(
            slope_covariance, population, _method(K, options), self._means_of()
        )

    @estimand("newdata", "icdf")
    def moderation(
        self,
        column: str,
        values: Any = None,
        *,
        estimand: str | None = None,
        K: int | None = None,
        on: On = "mean",
        scale: ScaleName = "difference",
        **options: Unpack[Options],
    ) -> Moderation:
        """The effects with a covariate set to each of some values. Options are as in `effects`.

        Args:
            column: The moderator. The formulas should hold its products, as `moderators=` adds.
            values: By default its levels, or nine values across the central 95% of the rows.
            estimand: "effects", "path_effects" or "interventional_effects".

        Example:
            ```python
            fit.moderation("age", [25, 40, 55]).slope()
            ```
        """
        points = along.moderator_values(self._study, column, values)
        population = self._select(options)
        if column in population.set_columns:
            raise InputError(
                f"{column!r} is the moderator, so ", keyword("at"), " cannot set it. Use values."
            )
        population = population._replace(set_values={**population.set_values, column: points})
        self._check(population)
        question = Question(kind_of(self._study, estimand), on, scale, ("control",))
        ask = functools.partial(along.moderation, question=question, column=column, values=points)
        return self._checker.checked(ask, population, _method(K, options), self._means_of(on))

    @estimand("treated", "icdf")
    def by_treatment(
        self,
        values: Any = None,
        *,
        estimand: str | None = None,
        K: int | None = None,
        on: On = "mean",
        scale: ScaleName = "difference",
        **options: Unpack[Options],
    ) -> ByTreatment:
        """The effects of every arm, or of some doses, against the control.

        Args:
            values: By default all other arms, or nine doses across the central 95% of the rows.
            estimand: "effects", "path_effects" or "interventional_effects".

        Example:
            ```python
            fit.by_treatment([10, 20, 40], control=0).plot()
            ```
        """
        control, points = along.treatment_values(self._study, options.get("control"), values)
        population = self._select({**options, "control": control, "treated": points[-1]})
        self._check(population, treatments=points)
        question = Question(kind_of(self._study, estimand), on, scale, ("control",))
        ask = functools.partial(along.by_treatment, question=question, values=points)
        return self._checker.checked(ask, population, _method(K, options), self._means_of(on))

    @estimand()
    def potential_outcomes(
        self,
        K: int | None = None,
        *,
        on: Literal["mean", "risk", "restricted_mean"] = "mean",
        **options: Unpack[Options],
    ) -> Estimates:
        """The means that the effects compare: `y_ab` has treatment a, and mediators as under b.

        Example:
            ```python
            fit.potential_outcomes().summary().loc["y_10"]
            ```
        """
        population = self._population(options)
        ask = functools.partial(natural.potential_outcomes, on=on)
        return self._checker.checked(ask, population, _method(K, options), self._means_of())

    @estimand("icdf")
    def effects_over_time(
        self,
        times: Any = None,
        K: int | None = None,
        *,
        estimand: str | None = None,
        on: Literal["risk", "restricted_mean"] = "risk",
        scale: ScaleName = "difference",
        **options: Unpack[Options],
    ) -> EffectsOverTime:
        """The effects on a `Survival` outcome by each of some times, and the curves compared.

        Args:
            times: By default ten, evenly spaced up to the horizon. If the outcome's times were
                timedeltas, these are timedeltas or numbers of days.
            estimand: "effects", "path_effects" or "interventional_effects".

        Example:
            ```python
            fit.effects_over_time([1, 5, 10]).plot()
            ```
        """
        population = self._select(options)
        question = over_time.checked_question(self._study, times, estimand, on, scale)
        self._check(population, time=question.options[-1])
        ask = functools.partial(over_time.effects_over_time, question=question)
        return self._checker.checked(ask, population, _method(K, options), ())

    @estimand("method")
    def quantile_effects(
        self,
        qs: float | Sequence[float] = (0.25, 0.5, 0.75),
        K: int | None = None,
        **options: Unpack[Options],
    ) -> QuantileEffects:
        """Effects on the quantiles `qs` of the outcome, each strictly between 0 and 1.

        Example:
            ```python
            fit.quantile_effects([0.1, 0.5, 0.9])
            ```
        """
        population = self._population(options)
        ask = functools.partial(quantiles.quantile_effects, qs=qs)
        return self._checker.checked(ask, population, _method(K, options), ())

    @estimand()
    def sensitivity(
        self,
        scale: Literal["logit", "linear"] = "logit",
        lambdas: float | Sequence[float] | None = None,
        rho: float | Sequence[float] = 0.95,
        *,
        prior: "Distribution | None" = None,
        mediator: str | None = None,
        K: int | None = None,
        **options: Unpack[Options],
    ) -> Sensitivity:
        """Average effects if the mediator and the outcome share an unmeasured cause.

        Args:
            scale: Whether λ shifts the logit of the outcome's mean, or the mean itself. Only the
                linear scale takes method="quadrature".
            lambdas: Values of λ, on unit scales. By default 41, out to twice the tipping
                point that pilot regressions suggest. With one mediator that is ±2|β|.
            rho: The copula correlation of the two potential mediators, or several. Logit only.
            prior: A NumPyro distribution for λ, integrated into one posterior instead of a grid.
            mediator: Which of several mediators shares that cause.

        Example:
            ```python
            fit.sensitivity("linear").tipping_points()
            ```
        """
        population = self._population(options)
        checked = _method(K, options)
        natural.refuse_if_confounded(self._engine, "sensitivity")
        number = self._study.mediator_number(mediator)
        self._study.refuse_part_of_a_block([self._study.modelled[number]], method("sensitivity"))
        ask = functools.partial(
            sensitivity.sensitivity,
            scale=scale,
            lambdas=lambdas,
            rho=rho,
            prior=prior,
            mediator=number,
            regression=pilot.Pilot(self._study.complete, scale, number),
        )
        return self._checker.checked(ask, population, checked, self._means_of())

    @estimand("method", "at", "newdata", "groups", "icdf")
    def missing_sensitivity(
        self,
        shifts: float | Sequence[float] | None = None,
        *,
        arm: str | Sequence[str] = ("treated", "control", "both"),
        estimand: str | None = None,
        K: int | None = None,
        **options: Unpack[Options],
    ) -> MissingSensitivity:
        """Average effects if the missing outcomes are higher or lower than the model predicts.

        Args:
            shifts: How much higher, in the outcome's units. By default, a grid out to 2 SDs.
            arm: Whose missing outcomes are shifted: "treated", "control", "both", or several.
            estimand: "effects", "path_effects" or "interventional_effects".

        Example:
            ```python
            fit.missing_sensitivity(arm="treated").verdict
            ```
        """
        population = self._population(options)
        checked = _method(K, options)
        ask = self._missing.sensitivity(population, shifts, arm, estimand)
        return self._checker.checked(ask, population, checked, self._means_of())

    @estimand()
    def mediator_effect(self, *, K: int | None = None, **options: Unpack[Options]) -> Estimates:
        """The treatment's average effect on each mediator (`varpi`), in that mediator's units.

        For a nominal mediator, it is the change in each level's share.

        Example:
            ```python
            fit.mediator_effect().summary()
            ```
        """
        population = self._select(options)
        check_question_of_mediators(self._study.first, population.of_data_set(self._study))
        ask = decompositions.mediator_effect
        return self._checker.checked(
            ask, population, _method(K, options), self._study.intermediates
        )

    @estimand()
    def controlled_direct_effects(
        self, mediator: Any, *, K: int | None = None, **options: Unpack[Options]
    ) -> Estimates:
        """The treatment's effect with everyone's mediator held at a value, or at several.

        Args:
            mediator: The values or, with several mediators, {column: values}. Mediators that are
                not held follow the treatment.

        Example:
            ```python
            fit.controlled_direct_effects([1, 3, 5])
            ```
        """
        population = self._population(options)
        ask = functools.partial(controlled.controlled_direct_effects, mediator=mediator)
        held = len(mediator) if isinstance(mediator, Mapping) else 1
        means_of = self._means_of() if held < len(self._study.intermediates) else ()
        return self._checker.checked(ask, population, _method(K, options), means_of)

    @estimand()
    def four_way(
        self, mediator: Any, *, K: int | None = None, **options: Unpack[Options]
    ) -> Estimates:
        """VanderWeele's decomposition at a reference value of the mediator.

        The controlled direct effect (`cde`), reference interaction (`int_ref`), mediated
        interaction (`int_med`) and pure indirect effect (`pie`) sum to `tau` in every draw.

        Example:
            ```python
            fit.four_way(mediator=1)
            ```
        """
        population = self._population(options)
        ask = functools.partial(controlled.four_way, mediator=mediator)
        return self._checker.checked(ask, population, _method(K, options), self._means_of())

    @estimand("method", "at", "newdata", "groups", "seed", "icdf")
    def robust_effects(self, **options: Unpack[Options]) -> Effects:
        """The five average effects by a multiply robust estimator, as a check on the families.

        It uses the formulas' terms and any others that the data support, but not the fitted models.
        It guards against a wrong model of the mediator or the outcome, and not against confounding.

        Example:
            ```python
            fit.robust_effects().summary()
            ```
        """
        population = self._population(options)
        return robust.robust_effects(self._engine, population, self._checker.study_for)
