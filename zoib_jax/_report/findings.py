"""The main effects in plain words, and as a diagram."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from zoib_jax._base.text import Labels, Text, at_level, in_labels, level_name, listed
from zoib_jax._base.wording import capitalised
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable
from zoib_jax._records.context import Context
from zoib_jax._report import missing
from zoib_jax._results.estimates import Estimates, in_points, record_of
from zoib_jax._results.tables.paper import with_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from zoib_jax._plots.diagram import Box

Row = Mapping[str, float]
_MOST_NAMED = 4  # mediators in a sentence; the diagram and the tables name them all


class Findings(NamedTuple):
    """Its effects on the outcome are all on one scale."""

    study: Study
    names: Labels  # of all columns and blocks, and of any levels
    main: Estimates  # the natural effects or, with post-treatment confounders, the interventional
    paths: Estimates | None  # if there are several blocks of mediators, and natural effects
    on_mediators: Estimates
    per_unit: Estimates  # of each variable before the outcome

    @property
    def _context(self) -> Context:
        return record_of(self.main).context

    @property
    def mediators(self) -> str:
        blocks = [self.names[name] for name in self.study.mediator_blocks]
        return listed(blocks) if len(blocks) <= _MOST_NAMED else f"the {len(blocks)} mediators"

    @property
    def noisy(self) -> str:
        return listed([self.names[name] for name in self.study.noisy])

    @property
    def outcome(self) -> str:
        return self.study.outcome.observation.in_words(self.names)

    @property
    def question(self) -> str:
        treatment = self.names[self.study.specification.treatment]
        return f"Does {treatment} affect {self.outcome} through {self.mediators}?"

    @property
    def sample(self) -> str:
        """Such as "240 rows in 30 groups, by patient"."""
        study = self.study.first
        first = study.frame
        groups = [f"{len(f.levels):,} groups by {self.names[f.column]}" for f in study.factors]
        spec = study.specification
        if spec.cluster is not None:
            count = len(np.unique(study.sampling.clusters))
            groups.append(f"{count:,} groups by {self.names[spec.cluster]}")
        words = f"{len(first):,} rows"
        if incomplete := missing.incomplete_rows(study):
            words += f" ({incomplete} of them incomplete)"
        words += f" in {listed(groups)}" if groups else ", each a different person or unit"
        if spec.prevalence is not None:
            words += f", sampled as cases and controls at a prevalence of {spec.prevalence:.4g}"
        elif spec.weights is not None:
            words += ", weighted to stand for their population"
        if (survey := study.provenance.survey) and survey.subpopulation:
            words += f" (the {in_labels(survey.subpopulation, self.names)})"
        if time := study.outcome.event_time:
            events = (time.follow_up.cause == 1).sum()
            words += f", with {events:,} events"
        return words

    def _rows(self) -> dict[str, Row]:
        """The total, the direct effect, and that through each block."""
        rows = rows_of(self.main)
        if self.paths is not None:
            rows |= rows_of(self.paths)
        elif not self.study.post_treatment:
            rows["direct"] = rows["zeta_0"]
            rows[f"via_{next(iter(self.study.mediator_blocks))}"] = rows["delta_1"]
        return rows

    def _subject(self) -> str:
        """What the effects are on."""
        outcome, question = self.study.outcome, self._context.question
        name = self.names[outcome.column]
        is_odds = question.scale == "odds_ratio"
        if time := outcome.event_time:
            lead = "odds of" if is_odds else "risk of"
            lead = lead if question.on == "mean" else "average time without"
            return in_labels(
                Text(f"the {lead} ", time.event, " ", *time.period_in_words()), self.names
            )
        if question.on == "mean" and not outcome.is_binary:
            return f"the odds of the average of {name}" if is_odds else f"the average of {name}"
        value = outcome.named_atoms[outcome.law.support[question.on != "floor"]]
        level = level_name(self.names, outcome.column, value)
        return f"the {'odds' if is_odds else 'chance'} that {name} is {level}"

    def _arms(self) -> list[str]:
        context = self._context
        levels = (context.control, context.treated)
        return [level_name(self.names, context.treatment, level) for level in levels]

    def sentences(self) -> list[tuple[str, str]]:
        """The total, indirect and direct effect in words, each with its heading."""
        rows = {name: judged(row, self._context) for name, row in self._rows().items()}
        control, treated = self._arms()
        change = f"{self.names[self._context.treatment]} from {control} to {treated}"
        if "delta_1" in rows:
            indirect = f"The part that runs through {self.mediators} is {rows['delta_1']}."
        else:
            blocks = self.study.mediator_blocks
            parts = [f"through {self.names[name]} is {rows[f'via_{name}']}" for name in blocks]
            indirect = f"The part that runs {'; that '.join(parts)}."
        return [
            ("Total effect", f"Changing {change} changes {self._subject()} by {rows['tau']}."),
            ("Indirect effect", indirect),
            ("Direct effect", f"The part that takes other routes is {rows['direct']}."),
        ]

    def _paths(self) -> dict[str, tuple[list[str], list[str]]]:
        """Each earlier variable's a and b, as an estimate and an interval.

        A nominal one has no b, and its a is for the level whose share moves most.
        """
        on_mediators = iter(self.on_mediators.summary().to_dict("records"))
        per_unit = in_points(self.per_unit).summary().to_dict("records")
        paths: dict[str, tuple[list[str], list[str]]] = {}
        for variable, b in zip(self.study.intermediates, per_unit, strict=True):
            if variable.is_nominal:
                shares = {level: next(on_mediators) for level in variable.levels}
                most = max(shares, key=lambda level: abs(shares[level]["estimate"]))
                name = f"a ({level_name(self.names, variable.column, most)})"
                paths[variable.column] = (_path(name, shares[most], 100), [])
            else:
                a = _path("a", next(on_mediators), 100 if variable.is_binary else 1)
                paths[variable.column] = (a, _path("b", b, 1))
        return paths

    def _boxes(self, rows: Mapping[str, Row]) -> list["Box"]:
        from zoib_jax._plots.diagram import Box

        study, paths = self.study, self._paths()
        steps: list[tuple[str, Sequence[Variable]]] = [
            (v.column, [v]) for v in study.post_treatment
        ]
        steps += study.mediator_blocks.items()
        boxes: list[Box] = []
        for name, members in steps:
            inputs = {column for variable in members for column in variable.regression.inputs}
            a, b = paths[members[0].column] if len(members) == 1 else ([], [])
            lines = []
            for member in members:
                estimates = ", ".join(path[0] for path in paths[member.column] if path)
                if len(members) > 1:
                    lines.append(f"{self.names[member.column]}: {estimates}")
                elif member.column != name:
                    lines.append(self.names[member.column])
            is_mediator = members[0].kind == "mediator"
            if is_mediator:
                lines.append(f"indirect: {_brief(rows[f'via_{name}'])}")
            reaches = any(v.column in study.outcome.regression.inputs for v in members)
            arrows = (a if self._context.treatment in inputs else None, b if reaches else None)
            parents = [
                k
                for k, (_, earlier) in enumerate(steps[: len(boxes)])
                if any(variable.column in inputs for variable in earlier)
            ]
            boxes.append(Box(self.names[name], lines, *arrows, parents, is_mediator))
        return boxes

    def diagram(self) -> "Figure":
        from zoib_jax._plots.diagram import path_diagram

        study, context, rows = self.study, self._context, self._rows()
        kind = "Interventional effects" if study.post_treatment else "Effects"
        control, treated = self._arms()
        if not treated[:1].isalpha():  # a bare number says nothing
            treated = at_level(self.names[context.treatment], treated)
        how = ", as ratios" if context.is_ratio else _unit(context) and f", in{_unit(context)}"
        scope = in_labels(context.scope, self.names)
        key = "a is the difference that the treatment makes to a mediator"
        if any(v.is_binary or v.is_nominal for v in study.intermediates):
            key += " (to a share, in percentage points)"
        key += ", and b is the effect of one unit of that mediator"
        if any(v.is_binary for v in study.intermediates):
            key += " (or of its step from no to yes)"
        if len(study.variables) > 2:
            key += ", with the others held"
        below = [
            f"total: c = {_brief(rows['tau'])}",
            f"{kind} of {treated} against {control} on {self._subject()}{how}, with 95% "
            f"intervals{scope}. {key}.",
        ]
        outcome = self.outcome
        if study.outcome.event_time:
            outcome = capitalised(outcome.removeprefix("the "))
        ends = (self.names[context.treatment], outcome)
        return path_diagram(
            *ends, self._boxes(rows), f"direct: c′ = {_brief(rows['direct'])}", below
        )


def rows_of(result: Estimates) -> dict[str, Row]:
    """By effect, with chances in percentage points."""
    return in_points(result).summary().to_dict("index")


def _unit(context: Context) -> str:
    if context.is_chance:
        return " percentage points"
    return " standard deviations" if context.question.scale == "standardised" else ""


def judged(row: Row, context: Context) -> str:
    """An effect's size, its interval and its direction."""
    null = int(context.is_ratio)
    verdict = "an increase" if row["lower"] > null else "a decrease"
    if row["lower"] <= null <= row["upper"]:
        verdict = "direction uncertain"
    estimate, lower, upper = with_interval(row)
    unit = _unit(context).removesuffix("s") if estimate in ("1", "−1") else _unit(context)
    size = f"a factor of {estimate}" if null else estimate + unit
    return f"{size} (95% interval {lower} to {upper}: {verdict})"


def _path(name: str, row: Any, multiplier: float) -> list[str]:
    estimate, lower, upper = with_interval({k: multiplier * row[k] for k in row})
    return [f"{name}\xa0=\xa0{estimate}", f"[{lower}, {upper}]"]


def _brief(row: Row) -> str:
    return "{} [{},\xa0{}]".format(*with_interval(row))
