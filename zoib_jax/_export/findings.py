"""The main effects in plain words, and as a diagram."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from zoib_jax._base.errors import label
from zoib_jax._base.wording import listed
from zoib_jax._model.event_time import EventTime
from zoib_jax._model.study import Study
from zoib_jax._results.estimates import Estimates, record_of
from zoib_jax._results.paper import with_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Findings(NamedTuple):
    study: Study
    names: Mapping[str, str]  # of the columns
    main: Estimates  # the natural effects or, with post-treatment confounders, the interventional
    paths: Estimates | None  # if there are several mediators and natural effects
    on_mediators: Estimates

    @property
    def mediators(self) -> str:
        return listed([self.names[mediator.column] for mediator in self.study.mediators])

    @property
    def outcome(self) -> str:
        variable = self.study.outcome
        if isinstance(variable, EventTime):
            return "".join(
                ["the risk of ", *variable.event_in_words(self.names[variable.family.event])]
            )
        return self.names[variable.column]

    @property
    def question(self) -> str:
        treatment = self.names[self.study.specification.treatment]
        return f"Does {treatment} affect {self.outcome} through {self.mediators}?"

    def _rows(self) -> dict[str, Mapping[str, float]]:
        """The total, the direct effect, and that through each mediator."""
        rows = self.main.summary().to_dict("index")
        if self.paths is not None:
            rows |= self.paths.summary().to_dict("index")
        elif not self.study.post_treatment:
            rows["direct"] = rows["zeta_0"]
            rows[f"via_{self.study.mediators[0].column}"] = rows["delta_1"]
        return rows

    def sentences(self) -> list[tuple[str, str]]:
        """The total, indirect and direct effect in words, each with its heading."""
        context = record_of(self.main).context
        rows = self._rows()
        names = self.names
        outcome = self.study.outcome
        subject = f"the average of {names[outcome.column]}"
        if outcome.law.discrete and len(outcome.law.atoms) == 2 and outcome.scale.span == 1:
            subject = (
                f"the chance that {names[outcome.column]} is {label(outcome.named_atoms[1.0])}"
            )
        if isinstance(outcome, EventTime):
            subject = "".join(
                [self.outcome, ", ", *outcome.period_in_words(names[outcome.column]), ","]
            )
        change = (
            f"{names[context.treatment]} from {label(context.control)} to {label(context.treated)}"
        )
        if "delta_1" in rows:
            indirect = f"The part that runs through {self.mediators} is {_judged(rows['delta_1'])}."
        else:
            parts = [
                f"through {names[m.column]} is {_judged(rows[f'via_{m.column}'])}"
                for m in self.study.mediators
            ]
            indirect = f"The part that runs {'; that '.join(parts)}."
        return [
            ("Total effect", f"Changing {change} changes {subject} by {_judged(rows['tau'])}."),
            ("Indirect effect", indirect),
            ("Direct effect", f"The part that takes other routes is {_judged(rows['direct'])}."),
        ]

    def diagram(self) -> "Figure":
        from zoib_jax._plots.diagram import Box, path_diagram

        study, names = self.study, self.names
        rows = self._rows()
        treatment = study.specification.treatment
        on_mediators = iter(self.on_mediators.summary().to_dict("records"))
        boxes = []
        for k, variable in enumerate(study.intermediates):
            if variable.is_nominal:
                shares = {level: next(on_mediators) for level in variable.levels}
                most = max(shares, key=lambda level: abs(shares[level]["estimate"]))
                lines = [f"treatment on the share of {label(most)}, which moves most: "]
                lines[0] += _brief(shares[most])
            else:
                lines = [f"treatment on it: {_brief(next(on_mediators))}"]
            if path := rows.get(f"via_{variable.column}"):
                lines.append(f"indirect: {_brief(path)}")
            links = (
                variable.kind == "mediator",
                treatment in variable.inputs,
                k in study.parents[-1],
            )
            boxes.append(Box(names[variable.column], lines, study.parents[k], *links))
        context = record_of(self.main).context
        kind = "Interventional effects" if study.post_treatment else "Effects"
        compared = f"{label(context.treated)} against {label(context.control)}"
        note = f"{kind} of {compared}, with 95% intervals{context.scope}."
        ends = (names[treatment], self.outcome)
        below = [f"total: {_brief(rows['tau'])}", note]
        return path_diagram(*ends, boxes, f"direct: {_brief(rows['direct'])}", below)


def _brief(row: Mapping[str, float]) -> str:
    return "{} [{}, {}]".format(*with_interval(row))


def _judged(row: Mapping[str, float]) -> str:
    verdict = "an increase" if row["lower"] > 0 else "a decrease"
    if row["lower"] <= 0 <= row["upper"]:
        verdict = "direction uncertain"
    return "{} (95% interval {} to {}: {})".format(*with_interval(row), verdict)
