"""The effects that can be asked of a fit."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from zoib_jax._analysis.missing import Missing
from zoib_jax._base.errors import InputError
from zoib_jax._checks.checker import Checker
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
from zoib_jax._effects.integration import Method, MethodName
from zoib_jax._effects.scales import ScaleName
from zoib_jax._effects.slope_covariance import require_slopes, slope_covariance
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._model.population import Population, select
from zoib_jax._model.variable import Variable
from zoib_jax._results.along import ByTreatment, Moderation
from zoib_jax._results.context import Question
from zoib_jax._results.effects import Effects, Paths, QuantileEffects
from zoib_jax._results.estimates import Estimates, keeping_cautions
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


class Estimands:
    """The part of `Fit` that gives effects."""

    def __init__(self, engine: FitEngine) -> None:
        self._engine = engine
        self._study = engine.study
        self._checker = Checker(engine)
        self._missing = Missing(engine)

    def _population(self, *options: Any, **named: Any) -> Population:
        """The rows and the arms that `select` gives, if the data can answer for them."""
        population = select(self._study, *options, **named)
        check_question(self._study, population)
        return population

    @keeping_cautions
    def effects(
        self,
        K: int | None = None,
        *,
        method: MethodName = "monte_carlo",
        on: On = "mean",
        scale: ScaleName = "difference",
        control: Any = None,
        treated: Any = None,
        where: Any = None,
        at: Mapping[str, Any] | None = None,
        newdata: Any = None,
        groups: Literal["sampled", "new"] = "sampled",
        seed: int | None = None,
        icdf: Literal["table", "direct"] = "table",
    ) -> Effects:
        """Average indirect, direct and total effects, through all mediators together.

        Args:
            method: "stratified" spreads the replicates evenly, which pays at a large K.
                "quadrature" integrates over one mediator without simulation error.
            on: The outcome's mean, or the probability that it is at its floor or ceiling. For
                a time to an event, the default is the "risk" by the horizon, and the other choice
                is the "restricted_mean".
            scale: Means are compared by their difference, their ratio, their odds ratio, or their
                difference in SDs of the outcome.
        """
        population = self._population(control, treated, where, at, newdata, groups)
        checked = Method.checked(method, K, seed, icdf)
        return self._decomposition(population, checked, "effects", on, scale)

    @keeping_cautions
    def path_effects(
        self,
        reference: Literal["control", "treated"] = "control",
        *,
        K: int | None = None,
        method: MethodName = "monte_carlo",
        on: On = "mean",
        scale: ScaleName = "difference",
        control: Any = None,
        treated: Any = None,
        where: Any = None,
        at: Mapping[str, Any] | None = None,
        newdata: Any = None,
        groups: Literal["sampled", "new"] = "sampled",
        seed: int | None = None,
        icdf: Literal["table", "direct"] = "table",
    ) -> Paths:
        """The total effect, split by the first mediator on its way. Options are as in `effects`.

        Args:
            reference: The arm that the mediators follow in the direct effect.
        """
        population = self._population(control, treated, where, at, newdata, groups)
        checked = Method.checked(method, K, seed, icdf)
        return self._decomposition(population, checked, "path_effects", on, scale, reference)

    @keeping_cautions
    def interventional_effects(
        self,
        K: int | None = None,
        *,
        method: MethodName = "monte_carlo",
        on: On = "mean",
        scale: ScaleName = "difference",
        control: Any = None,
        treated: Any = None,
        where: Any = None,
        at: Mapping[str, Any] | None = None,
        newdata: Any = None,
        groups: Literal["sampled", "new"] = "sampled",
        seed: int | None = None,
        icdf: Literal["table", "direct"] = "table",
    ) -> Paths:
        """Effects of shifting each mediator's distribution. Options are as in `effects`.

        They do not need the mediators' order, and allow for post-treatment confounders.
        """
        population = self._population(control, treated, where, at, newdata, groups)
        checked = Method.checked(method, K, seed, icdf)
        return self._decomposition(population, checked, "interventional_effects", on, scale)

    def _decomposition(
        self,
        population: Population,
        method: Method,
        kind: str,
        on: str,
        scale: str,
        reference: str = "control",
    ) -> Any:
        question = Question(kind, on, scale, (reference,))
        ask = functools.partial(decompositions.decomposed, question=question)
        return self._checker.checked(ask, population, method, self._outcome if on == "mean" else ())

    @property
    def _outcome(self) -> tuple[Variable, ...]:
        return self._study.variables[-1:]

    @keeping_cautions
    def group_effects(
        self,
        column: str | None = None,
        *,
        estimand: str | None = None,
        K: int | None = None,
        method: MethodName = "monte_carlo",
        control: Any = None,
        treated: Any = None,
        at: Mapping[str, Any] | None = None,
        seed: int | None = None,
    ) -> Estimates:
        """The effects in each group of a fit with random effects.

        Args:
            column: Which of two grouping columns.
            estimand: "effects", "path_effects" or "interventional_effects".
        """
        population = self._population(control, treated, at=at)
        check_each_group(self._study, population, column)
        checked = Method.checked(method, K, seed, "table")
        ask = functools.partial(by_group.group_effects, column=column, estimand=estimand)
        return self._checker.checked(ask, population, checked, self._outcome)

    @keeping_cautions
    def slope_covariance(
        self,
        K: int | None = None,
        *,
        control: Any = None,
        treated: Any = None,
        where: Any = None,
        at: Mapping[str, Any] | None = None,
        seed: int | None = None,
    ) -> Estimates:
        """The part of the indirect effect that is the covariance of random slopes on its paths.

        The index level `part` has that "covariance", the "rest" that independent slopes would give,
        and the "whole" indirect effect in new groups.
        """
        require_slopes(self._engine)
        population = self._population(control, treated, where, at, groups="new")
        method = Method.checked("stratified", K, seed, "table")
        return self._checker.checked(slope_covariance, population, method, self._outcome)

    @keeping_cautions
    def moderation(
        self,
        column: str,
        values: Any = None,
        *,
        estimand: str | None = None,
        K: int | None = None,
        method: MethodName = "monte_carlo",
        on: On = "mean",
        scale: ScaleName = "difference",
        control: Any = None,
        treated: Any = None,
        where: Any = None,
        at: Mapping[str, Any] | None = None,
        groups: Literal["sampled", "new"] = "sampled",
        seed: int | None = None,
    ) -> Moderation:
        """The effects with a covariate set to each of some values. Options are as in `effects`.

        Args:
            column: The moderator. The formulas should hold its products, as `moderators=` adds.
            values: By default its levels, or nine values across the central 95% of the rows.
            estimand: "effects", "path_effects" or "interventional_effects".
        """
        points = along.moderator_values(self._study, column, values)
        population = select(self._study, control, treated, where, at, groups=groups)
        if column in population.set_columns:
            raise InputError(f"{column!r} is the moderator, so at= cannot set it. Use values.")
        population = population._replace(set_values={**population.set_values, column: points})
        check_question(self._study, population)
        checked = Method.checked(method, K, seed, "table")
        question = self._question(estimand, on, scale)
        ask = functools.partial(along.moderation, question=question, column=column, values=points)
        return self._checker.checked(
            ask, population, checked, self._outcome if on == "mean" else ()
        )

    @keeping_cautions
    def by_treatment(
        self,
        values: Any = None,
        *,
        estimand: str | None = None,
        K: int | None = None,
        method: MethodName = "monte_carlo",
        on: On = "mean",
        scale: ScaleName = "difference",
        control: Any = None,
        where: Any = None,
        at: Mapping[str, Any] | None = None,
        newdata: Any = None,
        groups: Literal["sampled", "new"] = "sampled",
        seed: int | None = None,
    ) -> ByTreatment:
        """The effects of every arm, or of some doses, against the control.

        Args:
            values: By default all other arms, or nine doses across the central 95% of the rows.
            estimand: "effects", "path_effects" or "interventional_effects".
        """
        control, points = along.treatment_values(self._study, control, values)
        population = select(self._study, control, points[-1], where, at, newdata, groups)
        check_question(self._study, population, treatments=points)
        checked = Method.checked(method, K, seed, "table")
        question = self._question(estimand, on, scale)
        ask = functools.partial(along.by_treatment, question=question, values=points)
        return self._checker.checked(
            ask, population, checked, self._outcome if on == "mean" else ()
        )

    def _question(self, estimand: str | None, on: str, scale: str) -> Question:
        kind = decompositions.main_kind(self._study) if estimand is None else estimand
        return Question(kind, on, scale, ("control",))

    @keeping_cautions
    def potential_outcomes(
        self,
        K: int | None = None,
        *,
        method: MethodName = "monte_carlo",
        on: Literal["mean", "risk", "restricted_mean"] = "mean",
        control: Any = None,
        treated: Any = None,
        where: Any = None,
        at: Mapping[str, Any] | None = None,
        newdata: Any = None,
        groups: Literal["sampled", "new"] = "sampled",
        seed: int | None = None,
        icdf: Literal["table", "direct"] = "table",
    ) -> Estimates:
        """The means that the effects compare: `y_ab` has treatment a, and mediators as under b."""
        population = self._population(control, treated, where, at, newdata, groups)
        checked = Method.checked(method, K, seed, icdf)
        ask = functools.partial(natural.potential_outcomes, on=on)
        return self._checker.checked(ask, population, checked, self._outcome)

    @keeping_cautions
    def effects_over_time(
        self,
        times: Any = None,
        K: int | None = None,
        *,
        estimand: str | None = None,
        method: MethodName = "monte_carlo",
        on: Literal["risk", "restricted_mean"] = "risk",
        scale: ScaleName = "difference",
        control: Any = None,
        treated: Any = None,
        where: Any = None,
        at: Mapping[str, Any] | None = None,
        newdata: Any = None,
        groups: Literal["sampled", "new"] = "sampled",
        seed: int | None = None,
    ) -> EffectsOverTime:
        """The effects on a `Survival` outcome by each of some times, and the curves compared.

        Args:
            times: By default ten, evenly spaced up to the horizon. If the outcome's times were
                timedeltas, these are timedeltas or numbers of days.
            estimand: "effects", "path_effects" or "interventional_effects".
        """
        population = select(self._study, control, treated, where, at, newdata, groups)
        checked = Method.checked(method, K, seed, "table")
        question = over_time.checked_question(self._study, times, estimand, on, scale)
        check_question(self._study, population, time=question.options[-1])
        ask = functools.partial(over_time.effects_over_time, question=question)
        return self._checker.checked(ask, population, checked, ())

    @keeping_cautions
    def quantile_effects(
        self,
        qs: float | Sequence[float] = (0.25, 0.5, 0.75),
        K: int | None = None,
        *,
        control: Any = None,
        treated: Any = None,
        where: Any = None,
        at: Mapping[str, Any] | None = None,
        newdata: Any = None,
        groups: Literal["sampled", "new"] = "sampled",
        seed: int | None = None,
        icdf: Literal["table", "direct"] = "table",
    ) -> QuantileEffects:
        """Effects on the quantiles `qs` of the outcome, each strictly between 0 and 1."""
        population = self._population(control, treated, where, at, newdata, groups)
        method = Method.checked("monte_carlo", K, seed, icdf)
        ask = functools.partial(quantiles.quantile_effects, qs=qs)
        return self._checker.checked(ask, population, method, ())

    @keeping_cautions
    def sensitivity(
        self,
        scale: Literal["logit", "linear"] = "logit",
        lambdas: float | Sequence[float] | None = None,
        rho: float | Sequence[float] = 0.95,
        *,
        prior: "Distribution | None" = None,
        mediator: str | None = None,
        K: int | None = None,
        method: MethodName = "monte_carlo",
        control: Any = None,
        treated: Any = None,
        where: Any = None,
        at: Mapping[str, Any] | None = None,
        newdata: Any = None,
        groups: Literal["sampled", "new"] = "sampled",
        seed: int | None = None,
        icdf: Literal["table", "direct"] = "table",
    ) -> Sensitivity:
        """Average effects if the mediator and the outcome share an unmeasured cause.

        Args:
            scale: Whether λ shifts the logit of the outcome's mean, or the mean itself.
            lambdas: Values of λ, on unit scales. By default 41, out to twice the tipping
                point that pilot regressions suggest. With one mediator that is ±2|β|.
            rho: The copula correlation of the two potential mediators, or several. Logit only.
            prior: A NumPyro distribution for λ, integrated into one posterior instead of a grid.
            mediator: Which of several mediators shares that cause.
            method: "quadrature" is available on the linear scale.
        """
        population = self._population(control, treated, where, at, newdata, groups)
        checked = Method.checked(method, K, seed, icdf)
        natural.refuse_if_confounded(self._engine, "sensitivity()")
        number = self._study.mediator_number(mediator)
        self._study.refuse_part_of_a_block([self._study.modelled[number]], "sensitivity()")
        regression = pilot.Pilot(self._study.complete, scale, number)
        ask = functools.partial(
            sensitivity.sensitivity,
            scale=scale,
            lambdas=lambdas,
            rho=rho,
            prior=prior,
            mediator=number,
            regression=regression,
        )
        return self._checker.checked(ask, population, checked, self._outcome)

    @keeping_cautions
    def missing_sensitivity(
        self,
        shifts: float | Sequence[float] | None = None,
        *,
        arm: str | Sequence[str] = ("treated", "control", "both"),
        estimand: str | None = None,
        K: int | None = None,
        control: Any = None,
        treated: Any = None,
        where: Any = None,
        seed: int | None = None,
    ) -> MissingSensitivity:
        """Average effects if the missing outcomes are higher or lower than the model predicts.

        Args:
            shifts: How much higher, in the outcome's units. By default, a grid out to 2 SDs.
            arm: Whose missing outcomes are shifted: "treated", "control", "both", or several.
            estimand: "effects", "path_effects" or "interventional_effects".
        """
        population = self._population(control, treated, where)
        method = Method.checked("monte_carlo", K, seed, "table")
        ask = self._missing.sensitivity(population, shifts, arm, estimand)
        return self._checker.checked(ask, population, method, self._outcome)

    @keeping_cautions
    def mediator_effect(
        self,
        *,
        K: int | None = None,
        method: MethodName = "monte_carlo",
        control: Any = None,
        treated: Any = None,
        where: Any = None,
        at: Mapping[str, Any] | None = None,
        newdata: Any = None,
        groups: Literal["sampled", "new"] = "sampled",
        seed: int | None = None,
        icdf: Literal["table", "direct"] = "table",
    ) -> Estimates:
        """The treatment's average effect on each mediator (`varpi`), in that mediator's units.

        For a nominal mediator, it is the change in each level's share.
        """
        population = select(self._study, control, treated, where, at, newdata, groups)
        check_question_of_mediators(self._study, population)
        checked = Method.checked(method, K, seed, icdf)
        ask = decompositions.mediator_effect
        return self._checker.checked(ask, population, checked, self._study.intermediates)

    @keeping_cautions
    def controlled_direct_effects(
        self,
        mediator: Any,
        *,
        K: int | None = None,
        method: MethodName = "monte_carlo",
        control: Any = None,
        treated: Any = None,
        where: Any = None,
        at: Mapping[str, Any] | None = None,
        newdata: Any = None,
        groups: Literal["sampled", "new"] = "sampled",
        seed: int | None = None,
        icdf: Literal["table", "direct"] = "table",
    ) -> Estimates:
        """The treatment's effect with everyone's mediator held at a value, or at several.

        Args:
            mediator: The values or, with several mediators, {column: values}. Mediators that are
                not held follow the treatment.
        """
        population = self._population(control, treated, where, at, newdata, groups)
        checked = Method.checked(method, K, seed, icdf)
        ask = functools.partial(controlled.controlled_direct_effects, mediator=mediator)
        held = len(mediator) if isinstance(mediator, Mapping) else 1
        simulates = held < len(self._study.intermediates)
        return self._checker.checked(ask, population, checked, self._outcome * simulates)

    @keeping_cautions
    def four_way(
        self,
        mediator: Any,
        *,
        K: int | None = None,
        method: MethodName = "monte_carlo",
        control: Any = None,
        treated: Any = None,
        where: Any = None,
        at: Mapping[str, Any] | None = None,
        newdata: Any = None,
        groups: Literal["sampled", "new"] = "sampled",
        seed: int | None = None,
        icdf: Literal["table", "direct"] = "table",
    ) -> Estimates:
        """VanderWeele's decomposition at a reference value of the mediator.

        The controlled direct effect (`cde`), reference interaction (`int_ref`), mediated
        interaction (`int_med`) and pure indirect effect (`pie`) sum to `tau` in every draw.
        """
        population = self._population(control, treated, where, at, newdata, groups)
        checked = Method.checked(method, K, seed, icdf)
        ask = functools.partial(controlled.four_way, mediator=mediator)
        return self._checker.checked(ask, population, checked, self._outcome)

    @keeping_cautions
    def robust_effects(
        self, *, control: Any = None, treated: Any = None, where: Any = None
    ) -> Effects:
        """The five average effects by a multiply robust estimator, as a check on the families.

        It uses the formulas' terms and any others that the data support, but not the fitted models.
        It guards against a wrong model of the mediator or the outcome, and not against confounding.
        """
        population = self._population(control, treated, where)
        return robust.robust_effects(self._engine, population, self._checker.study_for)
