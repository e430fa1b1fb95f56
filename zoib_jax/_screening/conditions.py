"""What must hold of the data for one question: its arms, its rows and its time.

A fit checks its own two arms, for all rows and by its horizon. Every estimand passes through
`check_question`, which checks whatever differs from that.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.calls import Code
from zoib_jax._base.errors import Caution, InputError, issue, warn
from zoib_jax._base.text import Equals, Level, Name, Quoted, Text, joined, sentence, some_levels
from zoib_jax._base.wording import examples, label
from zoib_jax._counterfactual.population import Population, is_coded
from zoib_jax._data.columns import is_categorical, observed_levels
from zoib_jax._data.events import check_saved_censoring
from zoib_jax._data.treatment import compared_arms, has_arms
from zoib_jax._inference.model_free.follow_up import FollowUp
from zoib_jax._model.observations.event_time import follow_up_of
from zoib_jax._model.study import Study
from zoib_jax._screening import follow_up, overlap
from zoib_jax._screening.units import check_units_by_arm

_FEWEST_NEAR, _SHARE_NEAR = 50, 0.1  # of the rows, which speak for a value of a quantity


class UnsupportedValuesError(InputError):
    """The data cannot answer for some of the arms, or of the moderator's values, in a question."""

    supported: list[Any]
    caution: Caution  # for a result that leaves them out


class _Subgroup(NamedTuple):
    """The rows on which an answer leans most."""

    rows: np.ndarray
    words: str
    is_exact: bool = True  # or else they are only near a value
    may_lack_an_arm: bool = False  # as when the effect among the treated is asked for


def check_question(
    study: Study, population: Population, treatments: Sequence[Any] = (), time: float | None = None
) -> None:
    """Refuse a question that the data cannot answer, and warn of one that they barely can.

    Args:
        treatments: Levels that are each compared with the control, in place of the population's.
        time: The last by which a risk is counted, if that is not the horizon.
    """
    if outcome := study.outcome.event_time:
        check_saved_censoring(outcome.family, study.frame[outcome.family.event], study.provenance)
    period = _period(study, time)

    def check(treated: Any) -> None:
        _Comparison(study, (population.control, treated), period).check(population)

    if treatments:
        _check_each_value(study.specification.treatment, treatments, check)
    else:
        check(population.treated)


def _period(study: Study, time: float | None = None) -> follow_up.Period | None:
    if (outcome := study.outcome.event_time) is None:
        return None
    end = outcome.family.horizon if time is None else time
    return follow_up.Period(outcome.family, outcome.column, end)


def check_question_of_mediators(study: Study, population: Population) -> None:
    """For a question about the mediators alone, which needs no follow-up of the outcome."""
    _Comparison(study, (population.control, population.treated), None).check(population)


def check_each_group(study: Study, population: Population, column: str | None) -> None:
    """A group's own effects borrow from the other groups, so its faults only draw a warning."""
    for factor in study.factors[:1] if column is None else study.factors:
        if column in (None, factor.column):
            pair = (population.control, population.treated)
            _Comparison(study, pair, _period(study)).check_groups(factor.column)


def _check_each_value(column: str, values: Sequence[Any], check: Callable[[Any], None]) -> None:
    """Raise one error for all the values that `check` refuses."""
    refusals = {}
    for value in values:
        try:
            check(value)
        except InputError as refusal:
            refusals[value] = refusal
    if not refusals:
        return
    reason = next(iter(refusals.values())).text
    supported = [value for value in values if value not in refusals]
    others = examples(supported, len(values))
    remedy = Text(" Or ask for the others", Code(f", with values=[{others}]", f": {others}"), ".")
    error = UnsupportedValuesError(reason, remedy if supported else "")
    error.supported = supported
    left_out = _any_of(column, list(refusals))
    finding = sentence("No effects are given for {x}. {reason}", x=left_out, reason=reason)
    error.caution = Caution("values_left_out", finding)
    raise error


def _any_of(column: Any, levels: Sequence[Any]) -> Text:
    """Such as "site = early or late"."""
    first, *others = levels
    return joined(" or ", [Equals(column, first), *(Level(column, level) for level in others)])


def _subgroups(study: Study, population: Population) -> Iterator[_Subgroup]:
    """The rows that `where` chooses, or those with the levels that `newdata` keeps to."""
    treatment = study.specification.treatment
    if population.sampled:
        rows = population.selected
        if not rows.all():
            is_by_arm = study.frame[treatment][rows].nunique() == 1
            is_by_arm &= not population.chosen_by
            is_by_arm |= treatment in population.chosen_by
            yield _Subgroup(rows, population.subgroup, may_lack_an_arm=is_by_arm)
        return
    for name in study.covariates:
        fitted = study.model_frame[name]
        if name not in population.set_values and has_arms(fitted):
            rows = fitted.isin(population.frame[name].unique()).to_numpy()
            if rows.any() and not rows.all():
                levels = observed_levels(study.frame[name][rows].dropna())
                yield _Subgroup(rows, Text("rows with ", _any_of(name, levels)))


def _rows_at(column: pd.Series, value: Any) -> _Subgroup:
    """The rows with a level or, for a quantity, those nearest to a value."""
    rows = (column == value).to_numpy()
    if has_arms(column) and (rows.any() or is_categorical(column)):
        return _Subgroup(rows, Text("rows with ", Equals(column.name, value)))
    distances = (column - value).abs()
    count = max(_FEWEST_NEAR, int(_SHARE_NEAR * len(column)))
    rows = (distances <= distances.nsmallest(count).max()).to_numpy()
    words = sentence("rows with {name} near {value}", name=Name(column.name), value=label(value))
    return _Subgroup(rows, words, is_exact=False)


class _Comparison:
    """A control and a treated level, by a time if the outcome is a time to an event."""

    def __init__(
        self, study: Study, pair: tuple[Any, Any], period: follow_up.Period | None
    ) -> None:
        self._study = study
        self._pair = pair
        self._frame = study.frame
        self._treatment = self._frame[study.specification.treatment]
        self._period = period

    def check(self, population: Population) -> None:
        self.check_arms()
        for subgroup in _subgroups(self._study, population):
            self.check_subgroup(subgroup)
        for column, values in population.set_values.items():
            self.check_values(column, values)

    def check_arms(self) -> None:
        study, period = self._study, self._period
        spec = study.specification
        others = [level for level in self._pair if level not in (spec.control, spec.treated)]
        if others:
            self._refuse_unknown_arms(others)
            overlap.check_overlap(study, self._pair)
            check_units_by_arm(study, others)
        if period is None:
            return
        if others:
            follow_up.check_arms(self._follow_up(), period)
        elif period.end != period.family.horizon:
            follow_up.check_end(self._follow_up(), period)
        if not has_arms(self._treatment):
            for dose in self._pair:
                self._check_near(_rows_at(self._treatment, dose))

    def _refuse_unknown_arms(self, levels: list[Any]) -> None:
        study, treatment = self._study, self._treatment
        name, known = str(treatment.name), observed_levels(treatment)
        if is_coded(study, name) and (unknown := [x for x in levels if x not in known]):
            raise InputError(
                f"The model takes {name!r} as the arms {examples(known)}, so it knows nothing of "
                f"{examples(unknown)}. For a dose, write {name!r} in the formulas."
            )
        if not has_arms(treatment) or not study.provenance.keeps_incomplete:
            return
        for column in (*study.covariates, *study.modelled):
            observed = study.is_observed(column)
            for level in levels:
                if level in known and not observed[(treatment == level).to_numpy()].any():
                    raise InputError(
                        f"{column!r} is missing in every row with {name} = {label(level)}, so "
                        "that arm cannot be compared with another. Check how it was read or merged."
                    )

    def check_values(self, column: str, values: Sequence[Any]) -> None:
        """Check the values to which a covariate is set for all rows."""
        fitted = self._frame[column]
        if not is_categorical(fitted):
            overlap.check_values(self._study, self._pair, column, values)

        def check(value: Any) -> None:
            subgroup = _rows_at(fitted, value)
            self.check_subgroup(subgroup._replace(may_lack_an_arm=not is_categorical(fitted)))

        _check_each_value(column, values, check)

    def check_subgroup(self, subgroup: _Subgroup) -> None:
        if not subgroup.is_exact:
            self._check_near(subgroup)
            return
        if self._period is not None:
            follow_up.check_subgroup(self._follow_up(subgroup), self._period)
        overlap.check_overlap_within(self._study, self._pair, subgroup.rows, subgroup.words)
        if subgroup.may_lack_an_arm or not has_arms(self._treatment):
            return
        for level in self._pair:
            if overlap.is_absent((self._treatment == level).to_numpy(), subgroup.rows):
                finding = sentence(
                    "The arm {arm} does not occur among {rows}, so their effects are an "
                    "extrapolation.",
                    arm=Equals(self._treatment.name, level),
                    rows=subgroup.words,
                )
                warn("arm_absent_from_subgroup", finding, "Choose rows that occur in both arms.")

    def check_groups(self, name: str) -> None:
        if (period := self._period) is None:
            return
        frame = self._frame[self._frame[period.column].notna().to_numpy()]
        everyone = follow_up_of(period.family, frame, period.column, unit=1.0)
        unobserved = [
            group
            for group, rows in frame.groupby(name, observed=True).indices.items()
            if follow_up.unobserved_period({name: everyone.of(rows)}, period)
        ]
        if unobserved:
            finding = sentence(
                "These groups of {name} were followed for only part of the time up to the {end}, "
                "so their effects are an extrapolation: {groups}.",
                name=Quoted(name),
                end=period.end_in_words,
                groups=some_levels(name, unobserved),
            )
            remedy = "Report the other groups, or fit with an earlier horizon."
            warn("groups_followed_briefly", finding, remedy)

    def _check_near(self, subgroup: _Subgroup) -> None:
        """Which rows count as near is a guess, so their faults are no reason to refuse."""
        if self._period is not None:
            issue(follow_up.unobserved_period(self._follow_up(subgroup), self._period))

    def _follow_up(self, subgroup: _Subgroup | None = None) -> dict[str, FollowUp]:
        """By arm, for the rows that have a time."""
        assert self._period is not None
        family, column = self._period.family, self._period.column
        everyone = follow_up_of(family, self._frame, column, unit=1.0)
        chosen = self._frame[column].notna().to_numpy()
        arms = compared_arms(self._treatment, *self._pair)
        if subgroup is not None:
            chosen = chosen & subgroup.rows
            arms = {Text(arm, " among ", subgroup.words): rows for arm, rows in arms.items()}
        return {arm: everyone.of(chosen & x) for arm, x in arms.items() if (chosen & x).any()}
