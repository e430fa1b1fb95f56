"""What a report says of its assumptions and methods, and the code that repeats it."""

import dataclasses
import importlib.metadata
import platform
import re
from collections.abc import Collection, Iterator, Mapping, Sequence

from zoib_jax._base.calls import in_python, stated_fields
from zoib_jax._base.text import in_labels, listed
from zoib_jax._base.version import __version__
from zoib_jax._beta.inverse import tfp_version
from zoib_jax._families.base import Family
from zoib_jax._inference.posterior import Settings
from zoib_jax._model.group_columns import group_columns
from zoib_jax._model.observations.event_time import EventTime
from zoib_jax._model.remedies import written_out
from zoib_jax._model.specification import Specification
from zoib_jax._model.study import Study
from zoib_jax._model.waves import Waves
from zoib_jax._records.code import as_code
from zoib_jax._report import design, measurement, missing
from zoib_jax._report.findings import Findings
from zoib_jax._results.along import Moderation
from zoib_jax._results.description import as_stated, family_in_words, inference_in_words
from zoib_jax._results.estimates import Estimates, record_of
from zoib_jax._results.fitted import Fitted

_IMPORTS = {
    "np": "import numpy as np",
    "dist": "import numpyro.distributions as dist",
    "pd": "import pandas as pd",
}


def assumptions(findings: Findings) -> Iterator[tuple[str, str]]:
    """What the effects assume, in words, as (heading, text) pairs."""
    study, names, mediators = findings.study, findings.names, findings.mediators
    treatment, outcome = names[study.specification.treatment], findings.outcome
    if len(study.mediator_blocks) > 1:
        mediators = "a mediator"
    covariates = listed([names[name] for name in study.covariates])
    apart = f"Apart from {covariates}, nothing" if covariates else "Nothing"
    yield (
        "No hidden cause of the treatment",
        f"{apart} affects both {treatment} and what follows it. A randomised treatment ensures "
        "this.",
    )
    yield (
        "No hidden cause of mediator and outcome",
        f"Nothing unmeasured affects both {mediators} and {outcome}. Randomising the treatment "
        "does not ensure this, and it is the weakest link. The total effect does not need it.",
    )
    if confounders := listed([names[variable.column] for variable in study.post_treatment]):
        yield (
            "Confounders that follow the treatment are all measured",
            "Of the common causes of mediator and outcome, the treatment affects only "
            f"{confounders}. So these are interventional effects: they shift the mediator's "
            "distribution rather than each person's own value, and need not add up to the total.",
        )
    else:
        yield (
            "No confounder that follows the treatment",
            f"{treatment} affects nothing else that in turn affects both {mediators} and "
            f"{outcome}.",
        )
    if study.factors:
        columns = listed([names[factor.column] for factor in study.factors])
        shared = (
            "A group's effects on the mediator and on the outcome may be correlated, which adjusts "
            "for causes that a whole group shares."
            if study.correlates_groups
            else "No cause that a whole group shares affects both the mediator and the outcome."
        )
        yield (
            "Groups",
            f"The groups of {columns} differ by normal random effects, and nobody's treatment "
            f"affects others. {shared}",
        )
    if time := study.outcome.event_time:
        yield from _of_follow_up(time, mediators)
    steps = [
        [names[variable.column] for variable in block] for block in study.mediator_blocks.values()
    ]
    between = [
        *(names[variable.column] for variable in study.post_treatment),
        *(block[0] if len(block) == 1 else f"({listed(block)}, in any order)" for block in steps),
    ]
    order = " → ".join([treatment, *between, outcome])
    yield "The order is right", f"Causes run only this way: {order}."
    yield (
        "The models fit, and the arms overlap",
        "Similar people appear in both arms, with similar values of the mediators, and the "
        "regressions describe them well. The model checks look at this.",
    )
    yield from measurement.assumptions(study, names)
    yield from design.assumptions(study)
    yield from missing.assumptions(study, names)


def _of_follow_up(outcome: EventTime, mediators: str) -> Iterator[tuple[str, str]]:
    yield (
        "The mediator is measured first",
        f"The value of {mediators} is fixed before follow-up starts. If it records something that "
        "happened during follow-up, those who lasted longer had more time for it, and the effects "
        "are wrong.",
    )
    also = ", and when it begins," if outcome.family.entry else ""
    yield (
        "Censoring says nothing about the risk",
        f"When follow-up ends{also} is unrelated to the event, among people with the same "
        "treatment, mediators and covariates.",
    )
    if outcome.family.entry:
        yield (
            "Those who entered are typical",
            "People who had an event before they could enter are not in the data. The hazards "
            "allow for that, but the mediators and covariates are those of the people who lasted.",
        )
    if len(outcome.causes) > 1:
        yield (
            "Competing causes count",
            "The risk is that in a world where the other causes still act. So the treatment can "
            "lower it by making another cause come first.",
        )


def methods(fitted: Fitted, findings: Findings) -> str:
    study = fitted.study
    names = findings.names
    precision = record_of(findings.main).precision
    integration = f"Monte Carlo integration (K = {precision.K})"
    if not precision.K:
        is_sum = study.mediators[0].law.summable
        integration = "an exact sum over the mediator's levels" if is_sum else "quadrature"
    weights = (
        "each resample's own weights" if study.sampling.is_resampled else "the Bayesian bootstrap"
    )
    if study.factors:
        weights += f" over groups, for {in_labels(record_of(findings.main).context.groups, names)}"
    estimand = (
        "interventional indirect and direct effects (VanderWeele, Vansteelandt and Robins, 2014)"
        if study.post_treatment
        else "natural indirect and direct effects under sequential ignorability"
    )
    if findings.paths is not None:
        estimand += ", and path-specific effects (Avin, Shpitser and Pearl, 2005)"
    models = "; ".join(
        f"the {variable.kind} {names[variable.column]} as {family_in_words(variable)}"
        for variable in study.variables
    )
    covariates = listed([names[name] for name in study.covariates])
    chosen = ""
    if fitted.refinement and fitted.refinement.changes and not study.adaptation.predictors:
        added = in_labels(listed(fitted.refinement.changes), names)
        chosen = (
            f" After seeing the data, we added {added}, chosen by stepwise score tests. "
            "The intervals do not allow for that choice."
        )
    parts = (measurement, design, missing)
    further = " ".join(filter(None, (part.method(study, names) for part in parts)))
    return (
        f"We estimated {estimand}, following Rene, Linero and Slate, “Causal Mediation and "
        f"Sensitivity Analysis for Mixed-Scale Data”. We modelled {models}. "
        f"{f'The covariates were {covariates}' if covariates else 'There were no covariates'}. The "
        f"models were fitted to {len(study.first.frame):,} rows by "
        f"{inference_in_words(study, fitted.settings)}. Effects were computed for every draw by "
        f"the g-formula with {integration}, averaging over the covariates with {weights}. "
        f"Intervals are equal-tailed.{chosen} {further}"
    ).rstrip()


def versions(fitted: Fitted) -> str:
    packages = ("jax", "numpyro", "formulaic", "numpy")
    installed = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    return (
        f"Seed {fitted.settings.seed}. Reported by zoib_jax {__version__} with Python "
        f"{platform.python_version()}, {installed}, TensorFlow Probability {tfp_version()}."
    )


def _model(spec: Specification) -> dict[str, str]:
    keywords = {}
    for name, value in stated_fields(spec).items():
        if name == "priors":
            priors = ", ".join(f"{p.key!r}: Normal({p.mean!r}, {p.sd!r})" for p in value)
            keywords[name] = f"{{{priors}}}"
        elif name == "mediator" and spec.mediator_blocks:
            blocks = spec.stated_mediator.items()
            lines = (
                f"        {k!r}: [{', '.join(map(in_python, families))}],\n"
                for k, families in blocks
            )
            keywords[name] = "{\n" + "".join(lines) + "    }"
        elif name in ("mediator_blocks", "covariate_scales"):
            continue
        elif name == "covariates" and spec.covariate_scales:
            keywords[name] = in_python(spec.stated_covariates)
        elif isinstance(value, Family | Waves):
            keywords[name] = in_python(value)
        elif name in ("mediator", "post_treatment"):
            keywords[name] = (
                "[\n" + "".join(f"        {in_python(one)},\n" for one in value) + "    ]"
            )
        else:
            keywords[name] = as_code(value, name)
    return keywords


def _call(name: str, first: str, keywords: Mapping[str, str]) -> str:
    return "\n".join(
        [f"{name}(", f"    {first},", *(f"    {k}={v}," for k, v in keywords.items()), ")"]
    )


def code(fitted: Fitted, results: Sequence[Estimates]) -> str:
    calls: dict[str, None] = {}
    for result in results:
        call = record_of(result).call
        has_grid = isinstance(result, Moderation) and len(result.summary().index.unique(0)) > 1
        further = (".slope()", ".regions()") if has_grid else ()
        calls |= dict.fromkeys(call + method for method in ("", *further))
    if fitted.study.measured:
        calls["fit.measurements()"] = None
    calls["fit.check()"] = None
    # Terms that a saved fit gained by their tests alone are written into its formulas instead.
    is_refined = fitted.refinement is not None and bool(fitted.study.adaptation.predictors)
    lines = fitting_code(fitted.study, fitted.settings, is_refined=is_refined)
    return with_calls(fitted.study, lines, calls)


def with_calls(study: Study, lines: Sequence[str], calls: Collection[str]) -> str:
    """The lines that fit a study, between any imports and these calls."""
    text = "\n".join(calls)
    text += "\n" + "\n".join(x.subpopulation_code for x in study.provenance.surveys[:1])
    used = [line for name, line in _IMPORTS.items() if re.search(rf"[=(\[{{\s]{name}\.\w+\(", text)]
    return "\n".join([*used, *lines, *(f"print({call})" for call in calls if call)])


def fitting_code(
    study: Study,
    settings: Settings,
    *,
    is_refined: bool = False,
    stated: Specification | None = None,
) -> list[str]:
    """The lines that fit a study. Added terms go into its formulas, if its families take them."""
    spec = stated or study.specification
    written = stated or written_out(study)
    model = _model(written or dataclasses.replace(spec, added_terms=()))

    if (survey := study.provenance.survey) and survey.subpopulation_code:
        model["subpopulation"] = survey.subpopulation_code
    options = {
        k: repr(v)
        for k, v in as_stated(study, settings)._asdict().items()
        if v is not None and (settings.is_ours or k == "prior_scale")
    }
    if settings.is_ours:
        model["terms"] = repr(spec.terms)
    used, given = study.provenance.row_counts
    if study.provenance.missing or used < given or spec.auxiliary:
        model["missing"] = repr("model" if study.provenance.keeps_incomplete else "drop")
    is_one = len(study.data_sets) == 1 or study.provenance.imputation is not None
    what = "the table" if is_one else "the list of imputed tables"
    lines = ["import zoib_jax as zj"]
    if spec.priors:
        lines.append("from numpyro.distributions import Normal")
    lines += ["", f"# `data` is {what} that was analysed. zj.load opens a saved fit instead."]
    if spec.added_terms and (
        made := [name for name in group_columns(study) if name in study.covariates]
    ):
        lines.append(f"# It needs the columns {made!r}, which a refined fit has in its `data`.")
    if settings.is_ours:
        lines.append(_call("fit = zj.fit", "data", model | options))
    else:
        lines.append(_call("model = zj.numpyro_model", "data", model | options))
        lines.append(f"fit = zj.from_samples(model, your_samples, seed={settings.seed})")
    if written is None:
        lines.append(
            "# A family takes no formula for the further terms, so this model is only close."
        )
    if written is None or is_refined:
        lines.append("fit = fit.refined()")
    return lines
