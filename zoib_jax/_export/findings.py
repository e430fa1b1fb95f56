"""The main effects in plain words, and as a diagram."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from zoib_jax._base.errors import label
from zoib_jax._base.wording import listed
from zoib_jax._data.study import Study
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
    def question(self) -> str:
        treatment, outcome = (
            self.names[k] for k in (self.study.specification.treatment, self.study.outcome.column)
        )
        return f"Does {treatment} affect {outcome} through {self.mediators}?"

    def _rows(self) -> dict[str, Mapping[str, float]]:
        """The total, the direct effect, and that through each mediator."""
        rows = self.main.summary().to_dict("index")
        if self.paths is not None:
            rows |= self.paths.summary().to_dict("index")
        elif not self.study.post_treatment:
            rows |= {
                "direct": rows["zeta_0"],
                f"via_{self.study.mediators[0].column}": rows["delta_1"],
            }
        return rows

    def sentences(self) -> list[tuple[str, str]]:
        """Three, each with its heading."""
        context, rows, names = record_of(self.main).context, self._rows(), self.names
        outcome = self.study.outcome
        subject = f"the average of {names[outcome.column]}"
        if outcome.law.discrete and len(outcome.law.atoms) == 2 and outcome.scale.span == 1:
            subject = (
                f"the chance that {names[outcome.column]} is {label(outcome.named_atoms[1.0])}"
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

        study, names, rows = self.study, self.names, self._rows()
        treatment, context = study.specification.treatment, record_of(self.main).context
        boxes = [
            Box(
                names[variable.column],
                [f"treatment on it: {_brief(varpi)}"]
                + [
                    f"indirect: {_brief(rows[key])}"
                    for key in [f"via_{variable.column}"]
                    if key in rows
                ],
                study.parents[k],
                variable.kind == "mediator",
                any(treatment in design.variables for design in variable.designs.values()),
                k in study.parents[-1],
            )
            for k, (variable, varpi) in enumerate(
                zip(
                    study.intermediates, self.on_mediators.summary().to_dict("records"), strict=True
                )
            )
        ]
        kind = "Interventional effects" if study.post_treatment else "Effects"
        below = [
            f"total: {_brief(rows['tau'])}",
            f"{kind} of {label(context.treated)} against {label(context.control)}, with 95% "
            f"intervals{context.scope}.",
        ]
        return path_diagram(
            names[treatment],
            names[study.outcome.column],
            boxes,
            f"direct: {_brief(rows['direct'])}",
            below,
        )


def _brief(row: Mapping[str, float]) -> str:
    return "{} [{}, {}]".format(*with_interval(row))


def _judged(row: Mapping[str, float]) -> str:
    verdict = (
        "an increase"
        if row["lower"] > 0
        else "a decrease"
        if row["upper"] < 0
        else "direction uncertain"
    )
    return "{} (95% interval {} to {}: {})".format(*with_interval(row), verdict)
