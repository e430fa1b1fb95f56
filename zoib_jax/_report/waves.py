"""The report of a fit with waves."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from zoib_jax._base.text import Labels, in_labels, joined, listed
from zoib_jax._base.wording import label
from zoib_jax._plots import waves as plots
from zoib_jax._plots.style import picture
from zoib_jax._report import design, methods, page
from zoib_jax._report.findings import judged, rows_of
from zoib_jax._results.coefficients import Diagnostics, headline
from zoib_jax._results.description import family_in_words, inference_in_words
from zoib_jax._results.estimates import Estimates, record_of
from zoib_jax._results.fitted import Fitted, all_cautions
from zoib_jax._results.tables import paper
from zoib_jax._results.tables.readable import for_paper, labelled
from zoib_jax._waves import description
from zoib_jax._waves.course import Course
from zoib_jax._waves.results import WaveCheck

_MOST_COLUMNS = 5  # of the diagram


class Contents(NamedTuple):
    course: Course
    fitted: Fitted
    labels: Labels  # as they were given
    names: Labels  # of every column
    main: Estimates
    others: Sequence[Estimates]
    coefficients: Estimates
    diagnostics: Diagnostics
    check: WaveCheck


def diagram(course: Course, names: Labels) -> Figure:
    """Which measurement each regression takes from which. Of many waves, it shows the ends."""
    timeline = course.timeline
    stems = [timeline.treatment, *timeline.modelled]
    numbers: list[Any] = list(range(-(timeline.settings.baseline is not None), len(timeline.waves)))
    if len(numbers) > _MOST_COLUMNS:
        numbers[_MOST_COLUMNS - 3 : -2] = [None]
    nodes: dict[str, tuple[int, int]] = {}
    for column, number in enumerate(numbers):
        for row, stem in enumerate(stems):
            if number is not None and (name := timeline.column(stem, number)):
                nodes.setdefault(name, (row, column))
    arrows = {
        (nodes[parent], nodes[variable.column])
        for variable in course.wide.variables
        for parent in variable.regression.inputs
        if variable.column in nodes and parent in nodes
    }
    headings = [
        "…" if k is None else f"Wave {label(timeline.waves[k])}" if k >= 0 else "Baseline"
        for k in numbers
    ]
    mediators = range(1 + len(course.specification.post_treatment), len(stems) - 1)
    below = "An arrow is a term of a regression, and blue ones touch a mediator."
    if covariates := _covariates(course, names):
        below += f" The covariates ({covariates}) are not drawn."
    graph = plots.Graph(
        [names[x] for x in stems], headings, nodes.values(), sorted(arrows), mediators
    )
    return plots.diagram(graph, below)


def _covariates(course: Course, names: Labels) -> str:
    return listed([names.get(name, name) for name in course.timeline.covariates])


def _mediators(course: Course, names: Labels) -> str:
    return listed([names[name] for name in course.mediator_blocks])


def _sentences(contents: Contents) -> list[tuple[str, str]]:
    course, names = contents.course, contents.names
    context = record_of(labelled(contents.main, contents.labels)).context
    rows = {name: judged(row, context) for name, row in rows_of(contents.main).items()}
    wave, outcome = label(course.timeline.waves[-1]), names[course.outcome.column]
    subject = f"the average of {outcome} at wave {wave}"
    if course.timeline.is_event:
        subject = f"the risk of {outcome} by wave {wave}"
    if context.question.on != "mean" or context.question.scale == "odds_ratio":
        subject = f"the outcome at wave {wave} ({context.units})"
    change = f"{context.treatment} from {context.control} to {context.treated}"
    through = f"{_mediators(course, names)}, at any wave,"
    return [
        ("Total effect", f"Changing {change} changes {subject} by {rows['tau']}."),
        ("Indirect effect", f"The part that runs first through {through} is {rows['delta_1']}."),
        ("Direct effect", f"The part that takes other routes is {rows['zeta_0']}."),
    ]


def _assumptions(course: Course, names: Labels) -> Iterator[tuple[str, str]]:
    timeline, mediators = course.timeline, _mediators(course, names)
    treatment, outcome = names[timeline.treatment], names[course.outcome.column]
    when = "At each wave, nothing" if timeline.is_varying else "Nothing"
    yield (
        "No hidden cause of the treatment",
        f"{when} but the covariates and the measured past affects both {treatment} and what "
        "follows it. A randomised treatment ensures this.",
    )
    yield (
        "No hidden cause of mediator and outcome",
        f"Nothing unmeasured affects both {mediators} and the later variables. A lasting trait of "
        "each person is such a cause, and the lags remove only a part of it.",
    )
    order = " → ".join(names[stem] for stem in (timeline.treatment, *timeline.modelled))
    yield "The order is right", f"Within a wave, causes run only this way: {order}."
    yield (
        "The models fit, and people follow both histories",
        "The regressions describe each wave, and waves older than their lags do not matter. The "
        "model checks look at this.",
    )
    yield (
        "The variables are measured exactly",
        f"Noise in {mediators} weakens both its effect and the adjustment for its earlier values.",
    )
    if timeline.is_event:
        yield (
            "The event follows its wave's measurements",
            f"A wave's value of {outcome} says whether it happened between that wave and the next.",
        )
    yield from design.assumptions(course.wide)
    if description.gaps_in_words(course):
        yield (
            "Values are missing at random",
            "Dropping out or skipping a wave may depend on what was observed, but not further on "
            "what was not.",
        )


def _methods(contents: Contents) -> str:
    course, names = contents.course, contents.names
    models = "; ".join(
        f"the {x.kind} {names[x.column]} as {family_in_words(x)}"
        for x in course.stages[-1].variables
    )
    covariates = _covariates(course, names)
    gaps = description.gaps_in_words(course)
    chosen = (
        " Curves and products were chosen from the data." if course.adaptation.predictors else ""
    )
    parts = [
        "We estimated indirect and direct effects with conditional draws of the mediators (Zheng "
        "and van der Laan, 2017; Vansteelandt and others, 2019)",
        ""
        if course.timeline.is_event
        else ", and with marginal draws (VanderWeele and Tchetgen Tchetgen, 2017)",
        f". We modelled {models}, over {description.waves_in_words(course)}, where ",
        f"{description.coefficients_in_words(course)}.{chosen} ",
        f"The covariates were {covariates}. " if covariates else "There were no covariates. ",
        f"The models were fitted to {course.provenance.row_counts[0]:,} people by ",
        f"{inference_in_words(course, contents.fitted.settings)}. ",
        f"{gaps}. " if gaps else "",
        "Effects were computed for every draw by simulating each person's waves (K = ",
        f"{record_of(contents.main).precision.K}). Intervals are equal-tailed. ",
        design.method(course.wide, names),
    ]
    return "".join(parts).rstrip()


def _code(contents: Contents) -> str:
    course, settings = contents.course, contents.fitted.settings
    calls = [record_of(result).call for result in (contents.main, *contents.others)]
    lines = methods.fitting_code(course, settings, stated=course.timeline.stated)
    return methods.with_calls(course, lines, [*calls, "fit.check()"])


def render(contents: Contents) -> str:
    course, fitted, labels, names, main, others, coefficients, diagnostics, check = contents
    known: set[str] = set()

    def cautions(given: Any) -> list[dict[str, str]]:
        return page.new_cautions(given, known, names)

    def image(figure: Figure, words: str) -> Any:
        return page.image_of(picture(figure, page.DPI, "png"), words)

    treatment, outcome = names[course.timeline.treatment], names[course.outcome.column]
    question = f"Does {treatment} affect {outcome} through {_mediators(course, names)}?"
    lines, regressions = description.describe_course(course, fitted.settings, names)
    people = course.provenance.row_counts[0]
    text = page.template("waves.html").render(
        question=question,
        sample=f"{people:,} people over {description.waves_in_words(course)}",
        scope=in_labels(record_of(main).context.scope, names).removeprefix(","),
        cautions=cautions(all_cautions(fitted, diagnostics, check.problems, [main, *others])),
        sentences=_sentences(contents),
        diagram=image(diagram(course, names), f"Diagram of the waves. {question}"),
        assumptions=list(_assumptions(course, names)),
        is_event=course.timeline.is_event,
        effects=[page.section_of(result, labels, cautions) for result in (main, *others)],
        verdict=labelled(check, labels).verdict,
        followers=check.followers.size and paper.laid_out(check.followers),
        course=image(check.plot(labels=labels), "The natural course beside the data"),
        statistics=for_paper(check, labels)._replace(caption=""),
        headline=headline(diagnostics),
        diagnostics=for_paper(diagnostics, labels)._replace(
            caption=in_labels(joined(" ", diagnostics.notes), names)
        ),
        description=lines,
        regressions=paper.laid_out(regressions, "The regressions."),
        coefficients=for_paper(coefficients, labels),
        methods=_methods(contents),
        code=_code(contents),
        versions=methods.versions(fitted),
    )
    return text.lstrip()
