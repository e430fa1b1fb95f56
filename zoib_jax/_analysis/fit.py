"""A fitted model, and everything that can be asked of it."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from zoib_jax._analysis import priors, refining, reporting
from zoib_jax._analysis.missing import Missing
from zoib_jax._base import arguments
from zoib_jax._base.errors import InputError
from zoib_jax._base.files import write_atomically
from zoib_jax._checks import pointwise
from zoib_jax._checks.checker import Checker
from zoib_jax._effects import (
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
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._export import storage
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._model.population import Population, select
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable
from zoib_jax._results.checks import Check, Predictions
from zoib_jax._results.coefficients import (
    Coefficients,
    Diagnostics,
    coefficient_index,
    headline,
    in_user_units,
)
from zoib_jax._results.context import Question
from zoib_jax._results.description import describe
from zoib_jax._results.effects import Effects, Paths, QuantileEffects
from zoib_jax._results.estimates import Estimates, keeping_cautions, record_of
from zoib_jax._results.fitted import Fitted
from zoib_jax._results.missing_sensitivity import MissingSensitivity
from zoib_jax._results.missing_values import MissingValues
from zoib_jax._results.over_time import EffectsOverTime
from zoib_jax._results.readable import Readable
from zoib_jax._results.record import exact_record
from zoib_jax._results.refinement import Refinement
from zoib_jax._results.sensitivity import Sensitivity

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure
    from numpyro.distributions import Distribution

On = Literal["mean", "floor", "ceiling", "risk", "restricted_mean"]


class Fit(Readable):
    """Fitted mediator and outcome models. Make one with `zoib_jax.fit` or `zoib_jax.load`.

    Every estimand takes these keywords:

    - `control`, `treated`: the two treatment levels, if not those of the fit.
    - `where`: a subgroup, as {column: value or list of values} or a boolean for each row.
    - `at`: {covariate: value}, set for every row.
    - `newdata`: other covariate rows, which are averaged with equal and fixed weights.
    - `groups`: with random effects, the "sampled" groups, or "new" ones from their population.

    Those that simulate also take `K`, the replicates for each row and draw, by default enough that
    noise widens no interval by more than 5%; `seed`, by default the fit's; and `icdf="direct"`,
    which sends every beta inversion to TFP instead of its table.
    """

    def __init__(
        self,
        study: Study,
        posterior: Posterior,
        settings: Settings,
        cautions: list[str],
        progress: bool | None,
        refinement: Refinement | None = None,
    ) -> None:
        self._study, self._posterior, self._settings = study, posterior, settings
        self._fitted = Fitted(study, posterior, settings, cautions, refinement)
        self._engine = FitEngine(study, posterior, settings, progress)
        self._checker = Checker(self._engine)
        self._missing = Missing(self._engine)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows and columns used. Imputed data sets follow one another.

        With missing="model", a value that needed no imputation is still missing.
        """
        return self._study.frame.copy()

    @property
    def control(self) -> Any:
        """The treatment level that is the control."""
        return self._study.specification.control

    @property
    def treated(self) -> Any:
        """The treatment level compared with the control."""
        return self._study.specification.treated

    @property
    def seed(self) -> int:
        """The seed of the fit, and the default seed of its results."""
        return self._settings.seed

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
        population = select(self._study, control, treated, where, at, newdata, groups)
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
        population = select(self._study, control, treated, where, at, newdata, groups)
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
        population = select(self._study, control, treated, where, at, newdata, groups)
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
        population = select(self._study, control, treated, at=at)
        checked = Method.checked(method, K, seed, "table")
        ask = functools.partial(by_group.group_effects, column=column, estimand=estimand)
        return self._checker.checked(ask, population, checked, self._outcome)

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
        population = select(self._study, control, treated, where, at, newdata, groups)
        checked = Method.checked(method, K, seed, icdf)
        ask = functools.partial(natural.potential_outcomes, on=on)
        return self._checker.checked(ask, population, checked, self._outcome)

    @keeping_cautions
    def effects_over_time(
        self,
        times: float | Sequence[float] | None = None,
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
            times: By default ten, evenly spaced up to the horizon.
            estimand: "effects", "path_effects" or "interventional_effects".
        """
        population = select(self._study, control, treated, where, at, newdata, groups)
        checked = Method.checked(method, K, seed, "table")
        question = over_time.checked_question(self._study, population, times, estimand, on, scale)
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
        population = select(self._study, control, treated, where, at, newdata, groups)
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
        population = select(self._study, control, treated, where, at, newdata, groups)
        checked = Method.checked(method, K, seed, icdf)
        natural.refuse_if_confounded(self._engine, "sensitivity()")
        number = self._study.mediator_number(mediator)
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
        population = select(self._study, control, treated, where)
        method = Method.checked("monte_carlo", K, seed, "table")
        ask = self._missing.sensitivity(population, shifts, arm, estimand)
        return self._checker.checked(ask, population, method, self._outcome)

    def missing_values(self) -> MissingValues:
        """What was missing, by column, arm and pattern, and the imputed values beside the rest."""
        return self._missing.values()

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
        population = select(self._study, control, treated, where, at, newdata, groups)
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
        population = select(self._study, control, treated, where, at, newdata, groups)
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
        population = select(self._study, control, treated, where)
        return robust.robust_effects(self._engine, population, self._checker.study_for)

    def coefficients(self) -> Coefficients:
        """All regression coefficients, for predictors in their own units."""
        study, posterior = self._study, self._posterior
        index = coefficient_index(study)
        draws = in_user_units(study, posterior.coefficients, posterior.groups).reshape(
            -1, len(index)
        )
        original = in_user_units(study, posterior.original, {}) if posterior.original else draws[:0]
        units = ("on each parameter's link scale",)
        context = self._engine.context.about(Question("coefficients"), ("Coefficients",), units)
        return Coefficients(exact_record(draws, original, index, context))

    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sample sizes, divergences, and notes on separated blocks."""
        return self._diagnostics

    @functools.cached_property
    def _diagnostics(self) -> Diagnostics:
        return Diagnostics(self._study, self._posterior, self._settings.inference)

    def check(self, replicates: int = 1000, *, seed: int | None = None) -> Check:
        """Predictive checks by arm, tests of richer models and against the raw data, and a verdict.

        Args:
            replicates: The most data sets to simulate. With imputations, the first is checked.
        """
        panels = pointwise.panels(self._engine, replicates, seed)
        return Check(panels, self._checker.assessment._replace(cautions=len(self._fitted.cautions)))

    def refined(self) -> "Fit":
        """A new fit, with the extensions that the data support. Printing it says what they are.

        Its intervals do not allow for that choice. Report a preregistered model first.
        """
        show = self._engine.show
        return from_parts(refining.refined(self._fitted, self._checker, show), show)

    def prior_check(self, replicates: int = 200, *, seed: int | None = None) -> Predictions:
        """The observed data beside data simulated from the prior, at the observed predictors."""
        count = arguments.whole_number("replicates", replicates, 2, 100_000)
        engine = priors.under_the_prior(self._engine, count, seed)
        return Predictions(pointwise.panels(engine, count, seed), "Prior predictive checks")

    @keeping_cautions
    def prior_sensitivity(
        self, widths: float | Sequence[float] = (0.25, 2.0), *, estimand: str | None = None
    ) -> Estimates:
        """The effects, fitted again with the SD of every prior multiplied by each of `widths`.

        Args:
            estimand: "effects", "path_effects" or "interventional_effects".
        """
        return priors.prior_sensitivity(self._engine, widths, estimand)

    def plot(
        self,
        kind: Literal["observed", "fitted", "diagram"] = "observed",
        *,
        labels: Mapping[str, str] | None = None,
    ) -> "Figure":
        """The variables as "observed", with their "fitted" densities, or as a path "diagram".

        Args:
            labels: What the diagram calls the columns. A file's variable labels are the default.
        """
        from zoib_jax._plots import distributions

        arguments.one_of("kind", kind, ("observed", "fitted", "diagram"))
        if kind == "diagram":
            return reporting.findings(
                self, self._study, reporting.all_labels(self._study, labels)
            ).diagram()
        if kind == "observed":
            return distributions.observed(self._study)
        return distributions.fitted(pointwise.panels(self._engine, 100, None))

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        results: Sequence[Estimates] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> str | None:
        """One self-contained HTML page, written to `path`, or returned as text if there is none.

        Args:
            results: Results of this fit to present. The average effects and a sensitivity analysis
                are added if they are not among them.
            labels: What to call the columns. A file's variable labels are the default.
        """
        from zoib_jax._export.report import render

        given = list(results or ())
        for result in given:
            if (
                not isinstance(result, Estimates)
                or record_of(result).context.source != self._engine.context.source
            ):
                raise InputError("results must come from this fit, such as fit.quantile_effects().")
        contents = reporting.contents(
            self, self._fitted, given, labels, self.check(), self._checker
        )
        page = render(reporting.with_additions(self, contents))
        if path is None:
            return page
        write_atomically(path, page.encode())
        return None

    def to_datatree(
        self, *, imputation: int | None = None, seed: int | None = None
    ) -> "xarray.DataTree":
        """The posterior, sampler statistics, log-likelihood and predictions in ArviZ's layout.

        Args:
            imputation: Which of several imputed data sets to export, from 0.
        """
        from zoib_jax._export.datatree import to_datatree

        count = len(self._study.data_sets)
        if imputation is None and count > 1:
            raise InputError(
                f"This fit pools {count} imputed data sets, whose rows differ. Export one at a "
                "time with imputation=0, 1 and so on."
            )
        return to_datatree(
            self._engine,
            arguments.whole_number("imputation", imputation or 0, 0, count - 1),
            seed,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file from which `zoib_jax.load` restores the fit. It includes the rows used."""
        write_atomically(path, storage.encode(self._fitted))

    def _view(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        above, table = describe(self._study, self._settings)
        if self._fitted.refinement is not None:
            above.append(self._fitted.refinement.summary)
        return above, table, [headline(self._diagnostics), *self._diagnostics.problems]


def from_parts(parts: Fitted, progress: bool | None) -> Fit:
    study, posterior, settings, cautions, refinement = parts
    return Fit(study, posterior, settings, cautions, progress, refinement)


def fitted(fit: Fit) -> Fitted:
    """A function, so that the parts are no part of a fit's public face."""
    return fit._fitted  # noqa: SLF001


def checker_of(fit: Fit) -> Checker:
    return fit._checker  # noqa: SLF001
