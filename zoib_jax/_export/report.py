"""The HTML report: one page, with no script and nothing fetched from elsewhere."""

import base64
import html
import importlib.metadata
import platform
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from matplotlib.figure import Figure

from zoib_jax._base.errors import label
from zoib_jax._base.version import __version__
from zoib_jax._beta.inverse import tfp_version
from zoib_jax._plots.distributions import observed
from zoib_jax._plots.style import png
from zoib_jax._results.checks import Check
from zoib_jax._results.coefficients import Diagnostics
from zoib_jax._results.description import describe, family_in_words, inference_in_words
from zoib_jax._results.estimates import Estimates, record_of
from zoib_jax._results.fitted import Fitted, all_cautions
from zoib_jax._results.sensitivity import Sensitivity, tipping_table
from zoib_jax._results.text import html_table, number, paragraphs

_STYLE = """
body { font: 16px/1.55 system-ui, sans-serif; color: #222; max-width: 58rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.7rem; line-height: 1.25 }
h2 { margin-top: 2.4rem; border-bottom: 1px solid #ddd }
p { margin: .5rem 0 }
table { border-collapse: collapse; margin: 1rem 0; font-size: .9rem; display: block;
        overflow-x: auto; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; vertical-align: top }
th { border-bottom: 1px solid #222 }
tbody tr:nth-child(even) { background: #f4f5f6 }
img { max-width: 100%; margin: .8rem 0 }
summary { cursor: pointer; color: #0072b2 }
.caution { border-left: 4px solid #d55e00; background: #fdf3ec; padding: .4rem 1rem }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Contents(NamedTuple):
    fitted: Fitted
    main: Estimates  # the average effects over all rows
    others: Sequence[Estimates]
    mediator_effect: Estimates
    coefficients: Estimates
    diagnostics: Diagnostics
    check: Check


def render(contents: Contents) -> str:
    fitted, main, diagnostics = contents.fitted, contents.main, contents.diagnostics
    study = fitted.study
    sensitivities = [r for r in contents.others if isinstance(r, Sensitivity)]
    others = [r for r in contents.others if not isinstance(r, Sensitivity)]
    cautions = all_cautions(fitted, diagnostics, contents.check.problems, [main, *contents.others])

    title = html.escape(
        f"Does {study.mediators[0].column} mediate the effect of {study.specification.treatment} "
        f"on "
        f"{study.outcome.column}?"
    )
    sections = {
        "Read this first": [f'<div class="caution">{paragraphs(cautions)}</div>'] * bool(cautions),
        "Effects": [
            paragraphs(_in_plain_words(main)),
            *_result(main),
            contents.mediator_effect._repr_html_(),
        ],
        "Further effects": [part for result in others for part in _result(result)],
        "Sensitivity": list(_sensitivity(sensitivities)),
        "Data and model": list(_model(fitted, contents.coefficients)),
        "Model checks": list(_checks(contents.check)),
        "Diagnostics": list(_diagnostics(diagnostics)),
        "Methods": [paragraphs([_methods(fitted, main), _versions(fitted)])],
    }
    body = "\n".join(
        f"<h2>{name}</h2>\n" + "\n".join(parts) for name, parts in sections.items() if parts
    )
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n<body><h1>{title}</h1>\n{body}\n</body></html>\n"
    )


def _image(figure: Figure, description: str) -> str:
    data = base64.b64encode(png(figure, 150)).decode()
    width = round(96 * figure.get_figwidth())
    return (
        f'<img width="{width}" alt="{html.escape(description)}" src="data:image/png;base64,{data}">'
    )


def _folded(title: str, content: str) -> str:
    return f"<details><summary>{title}</summary>{content}</details>"


def _result(result: Estimates) -> list[str]:
    return [result._repr_html_(), _image(result.plot(), record_of(result).context.title)]


def _in_plain_words(effects: Estimates) -> Iterator[str]:
    context, table = record_of(effects).context, effects.summary()

    def size(effect: str) -> str:
        estimate, lower, upper = map(float, table.loc[effect, ["estimate", "lower", "upper"]])
        verdict = "leaves the direction open" if lower <= 0 <= upper else "excludes zero"
        return (
            f"{number(estimate)}; its 95% interval, {number(lower)} to {number(upper)}, {verdict}"
        )

    yield (
        f"Total effect. Changing {context.treatment} from {label(context.control)} (control) to "
        f"{label(context.treated)} changes the average of {context.outcome} by {size('tau')}."
    )
    yield (
        f"Indirect effect. The part that runs through {context.mediators[0]}, under treatment, is "
        f"{size('delta_1')}."
    )
    yield (
        f"Direct effect. The rest, with {context.mediators[0]} as it would be under control, is "
        f"{size('zeta_0')}."
    )


def _sensitivity(results: Sequence[Sensitivity]) -> Iterator[str]:
    yield paragraphs(
        [
            "The split into indirect and direct effects assumes that no unmeasured cause affects "
            "both the mediator and the outcome. λ is the part of their association that is due "
            "to such a cause; λ = 0 gives the results above. The total effect does not depend "
            "on it."
        ]
    )
    for result in results:
        yield from _result(result)
        if (table := tipping_table(result)) is not None:
            yield paragraphs(
                ["Tipping points: where the estimate, or an end of its interval, crosses zero."]
            )
            yield html_table(table)


def _model(fitted: Fitted, coefficients: Estimates) -> Iterator[str]:
    lines, regressions = describe(fitted.study, fitted.settings)
    yield paragraphs(lines)
    yield _image(
        observed(fitted.study.responses), "Observed distributions of the mediator and the outcome"
    )
    yield html_table(regressions)
    yield _folded("Coefficients", coefficients._repr_html_())


def _checks(check: Check) -> Iterator[str]:
    yield paragraphs(
        [
            "Data simulated from the fit should resemble the observed data. A p-value near 0 "
            "or 1 marks a feature that the model misses."
        ]
    )
    yield _image(check.plot("density"), "Observed and replicated densities")
    yield _image(check.plot("bounds"), "Observed and replicated shares at the bounds")
    yield check._repr_html_()


def _diagnostics(diagnostics: Diagnostics) -> Iterator[str]:
    yield diagnostics._repr_html_()
    if not diagnostics.draws.empty:
        yield _image(diagnostics.plot(), "Trace of the log posterior")


def _methods(fitted: Fitted, effects: Estimates) -> str:
    study, precision = fitted.study, record_of(effects).precision
    integration = (
        f"Monte Carlo integration (K = {precision.K})"
        if precision.K
        else "an exact sum over the mediator's levels"
        if study.mediators[0].law.discrete
        else "quadrature"
    )
    weights = (
        "the Bayesian bootstrap"
        if fitted.posterior.original is None
        else "each resample's own weights"
    )
    adjustment = (
        f"adjusting for {', '.join(study.predictors)}" if study.predictors else "without covariates"
    )
    return (
        "We estimated natural indirect and direct effects under sequential ignorability, following "
        "Rene, Linero and Slate, “Causal Mediation and Sensitivity Analysis for Mixed-Scale Data”. "
        f"The mediator, {study.mediators[0].column}, was modelled as "
        f"{family_in_words(study.mediators[0])}, "
        f"and the outcome, {study.outcome.column}, as {family_in_words(study.outcome)}, "
        f"{adjustment}. "
        f"The models were fitted to {study.provenance.sizes[0]:,} rows by "
        f"{inference_in_words(study, fitted.settings)}. Effects were computed for every draw by "
        f"the g-formula with {integration}, averaging over the covariates with {weights}. "
        "Intervals are equal-tailed."
    )


def _versions(fitted: Fitted) -> str:
    packages = ("jax", "numpyro", "formulaic", "numpy")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    return (
        f"Seed {fitted.settings.seed}. Reported by zoib_jax {__version__} with Python "
        f"{platform.python_version()}, {versions}, TensorFlow Probability {tfp_version()}."
    )
