"""The HTML report: one page, with no script and nothing fetched from elsewhere."""

import base64
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from zoib_jax._base.errors import Caution, collect_warnings, news
from zoib_jax._base.text import Labels, in_labels, joined, listed
from zoib_jax._model.study import Study
from zoib_jax._plots import response
from zoib_jax._plots.distributions import observed
from zoib_jax._plots.style import Picture, picture
from zoib_jax._records.response import Response
from zoib_jax._report import adaptive, design, methods, missing, refinement
from zoib_jax._report.findings import Findings
from zoib_jax._results.along import Moderation
from zoib_jax._results.checks import Assessment, Check
from zoib_jax._results.coefficients import Diagnostics, headline
from zoib_jax._results.description import describe
from zoib_jax._results.design import design_in_lines
from zoib_jax._results.effects import Decomposition
from zoib_jax._results.estimates import Estimates, in_points, record_of
from zoib_jax._results.fitted import Fitted, all_cautions
from zoib_jax._results.grids import OverGrid, tipping_table
from zoib_jax._results.measurements import Measurements
from zoib_jax._results.missing_sensitivity import MissingSensitivity
from zoib_jax._results.missing_values import MissingValues
from zoib_jax._results.sensitivity import Sensitivity
from zoib_jax._results.tables import paper
from zoib_jax._results.tables.readable import for_paper, labelled

DPI = 150


class Contents(NamedTuple):
    """All that a report shows."""

    fitted: Fitted
    findings: Findings
    labels: Labels
    given: Sequence[Estimates]  # further results that the user asked for
    added: Sequence[Estimates]  # results that the report made itself
    coefficients: Estimates
    diagnostics: Diagnostics
    check: Check
    assessment: Assessment
    checked: Estimates  # the main effects as differences of means, which the checks are about
    richer: Study | None  # the study with the extensions that its data support, if any
    missing_values: MissingValues | None  # if any were missing
    responses: Sequence[Response]  # to each mediator
    design_effects: pd.Series | None  # of the main effects, if a design was stated
    measurements: Measurements | None  # if it has noisy scores or scales


class _Image(NamedTuple):
    data: str
    width: int
    height: int
    description: str


def image_of(drawn: Picture, description: str) -> _Image:
    width, height = (round(96 * inches) for inches in drawn.inches)
    return _Image(base64.b64encode(drawn.files["png"]).decode(), width, height, description)


def new_cautions(
    cautions: Iterable[Caution], known: set[str], labels: Labels
) -> list[dict[str, str]]:
    """Each fault once, however many results raised it. Only the finding is put into labels."""
    return [
        {"finding": in_labels(caution.finding, labels), "remedy": caution.remedy}
        for caution in news(cautions, known)
    ]


def section_of(
    given: Estimates,
    labels: Labels,
    cautions: Callable[[Iterable[Caution]], list[Any]],
    plotted: bool = True,
) -> dict[str, Any]:
    result = labelled(in_points(given), labels)
    context = record_of(result).context
    scale = "" if context.question.scale == "difference" else f", {context.units}"
    title = context.title + scale + context.scope
    section: dict[str, Any] = {
        "title": title,
        "table": for_paper(result),
        "cautions": cautions(record_of(result).cautions),
    }
    if isinstance(given, Moderation) and len(given.summary().index.unique("moderator")) > 1:
        with collect_warnings():
            slope, regions = given.slope(), labelled(given, labels).regions()
        section["cautions"] += cautions(record_of(slope).cautions)
        section["slope"] = for_paper(in_points(slope), labels)
        if record_of(given).details["is_curve"]:  # levels have their intervals in the table
            caption = (
                "The ranges of the moderator in which the 95% interval shows an effect's "
                "direction. That holds at each value separately."
            )
            section["regions"] = paper.laid_out(regions, caption)
    if context.question.name == "slope_covariance":
        section["lead"] = (
            "If the groups whose mediator responds most are also those where it matters most, "
            "that covariance adds to the indirect effect. The rest is what would remain without "
            "it, and the whole is their sum."
        )
    if plotted:
        section["image"] = image_of(picture(result.plot(), DPI, "png"), title)
    tipping = tipping_table(result)
    if isinstance(result, Sensitivity | MissingSensitivity) and tipping is not None:
        caption = "Tipping points: where the estimate, or an end of its interval, crosses zero."
        section["verdict"] = in_labels(result.verdict, labels)
        section["tipping"] = paper.laid_out(tipping, caption)
        if isinstance(result, Sensitivity) and len(benchmarks := result.benchmarks()):
            section["benchmarks"] = paper.laid_out(
                benchmarks, "The λ of a confounder as strong as each covariate."
            )
    elif isinstance(result, Decomposition) and context.question.scale == "ratio":
        caption = (
            "E-values: the ratio that a hidden cause would need with both of its sides to explain "
            "away the estimate, or the end of its interval. They are only a guide."
        )
        section["e_values"] = paper.laid_out(result.e_values(), caption)
    return section


def _unprobed(study: Study) -> list[str]:
    """The blocks that can have no sensitivity analysis."""
    blocks = study.mediator_blocks.items()
    return [name for name, (first, *others) in blocks if others or first.is_nominal]


def _variables(contents: Contents) -> paper.Table:
    study = contents.fitted.study
    roles = {study.specification.treatment: "treatment"}
    roles |= {variable.column: variable.kind for variable in study.variables}
    roles |= {name: part for part, name in study.specification.follow_up_columns.items()}
    roles |= dict.fromkeys(study.covariates, "covariate")
    roles |= dict.fromkeys(study.specification.auxiliary, "auxiliary")
    for name, scale in study.specification.scales.items():
        roles |= dict.fromkeys(scale.items, f"item of {name}")
    table = pd.DataFrame({"column": list(roles), "role": list(roles.values())})
    if contents.labels.keys() & roles:
        table["label"] = [contents.labels.get(name, "") for name in roles]
    return paper.laid_out(table)


def _tests(contents: Contents) -> paper.Table:
    tests = contents.check.tests.copy()
    are_chances = [finding.is_chance for finding in contents.assessment.findings]
    tests.loc[are_chances, ["model", "model_free"]] *= 100
    tests["failed"] = tests["failed"].map({True: "yes", False: "no"})
    names = [
        in_labels(x.test, contents.labels) + (", in percentage points" if x.is_chance else "")
        for x in contents.assessment.findings
    ]
    return paper.laid_out(
        tests.set_axis(pd.Index(names, name=tests.index.name)),
        "Comparisons with the raw data, and tests of further terms. The shift is how far each "
        "moves the effects, in SDs. A test fails if the data support it clearly, and it "
        "moves an effect by half an SD or widens an interval by a quarter, unless the other "
        "terms offset that.",
    )


def _missing_values(contents: Contents) -> dict[str, Any] | None:
    if contents.missing_values is None:
        return None
    gaps = labelled(contents.missing_values, contents.labels)
    section: dict[str, Any] = {
        "text": missing.method(contents.fitted.study, contents.findings.names),
        "table": for_paper(gaps),
        "patterns": paper.laid_out(gaps.patterns.add_prefix("rows with ")),
        "image": image_of(picture(gaps.plot(), DPI, "png"), "Patterns of missing values"),
    }
    if len(gaps.imputed):
        drawn = picture(gaps.plot("imputed"), DPI, "png")
        section["imputed"] = paper.laid_out(gaps.imputed)
        section["imputed_image"] = image_of(drawn, "Observed and imputed values")
    return section


def _design(contents: Contents) -> dict[str, Any] | None:
    if contents.design_effects is None:
        return None
    return design.section(contents.fitted.study, contents.design_effects, contents.findings.names)


def _measurement(contents: Contents) -> dict[str, Any] | None:
    if contents.measurements is None:
        return None
    shown = labelled(contents.measurements, contents.labels)
    caption = (
        "Each item's loading on its score. A scale's loadings average 1, and a standardised one is "
        "the item's correlation with the true score."
    )
    table = paper.laid_out(shown.loadings().drop(columns="sd"), caption)
    return {"lines": shown.description, "table": table if table.rows else None}


def standing_plots(contents: Contents) -> dict[str, Callable[[], Figure]]:
    """What makes the figures that need no further result, by the names of their files."""
    names = contents.findings.names
    plots: dict[str, Callable[[], Figure]] = {
        "diagram": contents.findings.diagram,
        "check_density": lambda: contents.check.plot(labels=contents.labels),
        "observed": lambda: observed(contents.fitted.study.first.as_recorded, names),
        "response": lambda: response.curves(contents.responses, names),
    }
    if "lp" in contents.fitted.posterior.statistics:
        plots["log_posterior"] = contents.diagnostics.plot
    return plots


def pictures(figures: Mapping[str, Figure]) -> dict[str, Picture]:
    return {name: picture(figure, DPI, "png") for name, figure in figures.items()}


@functools.cache
def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template(name)


def render(contents: Contents, drawn: Mapping[str, Picture] = {}) -> str:
    """The page. `drawn` holds figures that are at hand already, by the names of their files."""
    plots = standing_plots(contents)

    def image(name: str, description: str) -> _Image:
        return image_of(drawn.get(name) or picture(plots[name](), DPI, "png"), description)

    fitted, findings, labels, given, added, coefficients, diagnostics, check, *_ = contents
    names = findings.names
    mains = [result for result in (findings.main, findings.paths) if result is not None]
    others = [result for result in (*given, *added) if not isinstance(result, OverGrid)]
    sensitivities = [result for result in (*given, *added) if isinstance(result, Sensitivity)]
    shifted = [result for result in (*given, *added) if isinstance(result, MissingSensitivity)]
    lines, regressions = describe(fitted.study, fitted.settings, names)
    of_design = design_in_lines(fitted.study, names)  # which have their own section
    cautions = functools.partial(new_cautions, known=set(), labels=names)
    first_cautions = cautions(all_cautions(fitted, diagnostics, check.problems, [*mains, *given]))
    verdict = contents.assessment.verdict("The cautions at the top of this page say how.")

    def shown(results: Sequence[Estimates], plotted: bool = True) -> list[dict[str, Any]]:
        return [section_of(result, labels, cautions, plotted) for result in results]

    page = template("report.html").render(
        findings=findings,
        scope=in_labels(record_of(findings.main).context.scope, names).removeprefix(","),
        diagram=image("diagram", f"Path diagram. {findings.question}"),
        cautions=first_cautions,
        assumptions=list(methods.assumptions(findings)),
        effects=shown(mains) + shown([findings.on_mediators], plotted=False),
        refinement=refinement.section(fitted, contents.checked, contents.richer, labels),
        refined=fitted.refinement and fitted.refinement.changes,
        others=shown(others),
        sensitivities=shown(sensitivities),
        unprobed=listed([names[name] for name in _unprobed(fitted.study)]),
        measurement=_measurement(contents),
        design=_design(contents),
        missing=_missing_values(contents),
        shifted=shown(shifted),
        verdict=in_labels(verdict, names),
        tests=_tests(contents),
        densities=image("check_density", "Observed and simulated distributions"),
        predictions=for_paper(check, labels)._replace(caption="Observed and simulated statistics."),
        headline=headline(diagnostics),
        diagnostics=for_paper(diagnostics, labels)._replace(
            caption=in_labels(joined(" ", diagnostics.notes), names)
        ),
        trace="log_posterior" in plots and image("log_posterior", "Trace of the log posterior"),
        has_imputations=fitted.study.provenance.imputation is not None,
        description=[line for line in lines if line not in of_design],
        variables=_variables(contents),
        observed=image("observed", "Observed distributions"),
        response=image(
            "response",
            f"The fitted relation of {findings.outcome} to {findings.mediators}, by arm",
        ),
        regressions=paper.laid_out(regressions, "The regressions."),
        coefficients=for_paper(coefficients, labels),
        methods=methods.methods(fitted, findings),
        adaptive=adaptive.method(fitted, names),
        code=methods.code(
            fitted, [*mains, findings.on_mediators, *others, *sensitivities, *shifted]
        ),
        versions=methods.versions(fitted),
    )
    return page.lstrip()
