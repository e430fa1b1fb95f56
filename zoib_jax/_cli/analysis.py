"""Turn the command's options into a fit and its results."""

import argparse
import dataclasses
import json
import textwrap
from typing import Any

import pandas as pd

import zoib_jax as zj
from zoib_jax._analysis.fit import failed_checks, fitted
from zoib_jax._base import arguments
from zoib_jax._base.errors import InputError, collect_warnings, label, warn
from zoib_jax._cli import cache, output
from zoib_jax._data import priors
from zoib_jax._data.columns import observed_levels, require_columns, tidy
from zoib_jax._data.labels import VALUE_CODES
from zoib_jax._effects.integration import Method
from zoib_jax._families.registry import CLASS_NAMES, built_in
from zoib_jax._results.coefficients import headline
from zoib_jax._results.description import describe
from zoib_jax._results.estimates import Estimates
from zoib_jax._results.fitted import all_cautions
from zoib_jax._results.sensitivity import tipping_table
from zoib_jax._results.text import printable, text_table

_JOBS_COVARIATES = "econ_hard depress1 sex age occp marital nonwhite educ income".split()
_SETTINGS = ("inference", "chains", "draws", "warmup", "prior_scale", "target_accept", "seed")
_MODEL = (
    "treatment",
    "control",
    "treated",
    "covariates",
    "heterogeneous",
    "missing",
    "cluster",
    "weights",
)


def run(options: argparse.Namespace) -> None:
    _check_requests(options)
    if options.out:
        output.check_folder(options.out, options.overwrite)
    cache.configure(not options.no_cache)
    with collect_warnings() as cautions:
        data, model = _jobs() if options.command == "demo" else _from_files(options)
    for caution in cautions:
        warn(caution)
    settings = {name: value for name in _SETTINGS if (value := getattr(options, name)) is not None}
    stated = tuple(
        priors.checked(
            *x[:3], *(arguments.finite_numbers("--prior's mean and SD", v)[0] for v in x[3:])
        )
        for x in options.prior
    )
    fit = zj.fit(data, **model, **settings, priors=stated)  # type: ignore[arg-type]
    fitted(fit).cautions[:0] = cautions

    results = _results(fit, options)
    # The demonstration only repeats the paper's table; its report has the checks.
    failed = failed_checks(fit) if options.command == "run" or options.out else []
    cautions = all_cautions(fitted(fit), fit.diagnostics(), failed, results.values())
    if options.json:
        print(json.dumps(output.as_json(fit, results, cautions), indent=2), flush=True)
    else:
        print(_as_text(fit, results, cautions), flush=True)
    if options.out:
        output.write_folder(options.out, options.overwrite, fit, results, cautions)


def _check_requests(options: argparse.Namespace) -> None:
    """Refuse a slip now, rather than after the sampling."""
    if options.K is not None:
        Method.checked(options.method, options.K, None, "table")
    if options.quantiles:
        arguments.probabilities("Each of --quantiles", options.quantiles)
    if options.lambdas:
        arguments.finite_numbers("Each of --lambdas", options.lambdas)
    if options.rho:
        arguments.probabilities("--rho", options.rho, closed=True)
    if options.sensitivity is None and (
        options.lambdas or options.rho or options.sensitivity_mediator
    ):
        raise InputError(
            "--lambdas, --rho and --sensitivity-mediator belong to a sensitivity analysis. Add "
            "--sensitivity."
        )
    if getattr(options, "post_treatment", None):
        for name in ("paths", "robust", "quantiles", "sensitivity"):
            if getattr(options, name) not in (None, False):
                raise InputError(
                    f"--{name} needs natural effects, which --post-treatment rules out. Leave it "
                    "out; the interventional effects are given instead."
                )
    several = len(getattr(options, "mediator", ())) > 1
    if several and options.sensitivity is not None and not options.sensitivity_mediator:
        raise InputError(
            "With several mediators, name the confounded one with --sensitivity-mediator."
        )


def _jobs() -> tuple[pd.DataFrame, dict[str, Any]]:
    return zj.datasets.jobs(), {
        "treatment": "treat",
        "mediator": zj.ZOIB("job_seek", bounds=(1, 5)),
        "outcome": zj.ZOIB("depress2", bounds=(1, 5)),
        "covariates": _JOBS_COVARIATES,
    }


def _from_files(options: argparse.Namespace) -> tuple[list[pd.DataFrame], dict[str, Any]]:
    reading = {
        name: getattr(options, name)
        for name in ("table", "encoding", "delimiter", "decimal", "header_row")
    }
    frames = [zj.read_table(file, na_values=options.na, **reading) for file in options.files]
    for frame in frames:
        require_columns(frame, options.categorical)
        for name in options.categorical:
            frame[name] = frame[name].astype("category")
    families: dict[str, Any] = {
        kind: [
            _family(kind.replace("_", "-"), own, frames[0]) for own in getattr(options, kind) or []
        ]
        for kind in ("post_treatment", "mediator", "outcome")
    }
    (families["outcome"],) = families["outcome"]
    return frames, {**{name: getattr(options, name) for name in _MODEL}, **families}


def _family(role: str, options: dict[str, Any], frame: pd.DataFrame) -> zj.Family:
    given = dict(options)
    if "formula" not in given:
        raise InputError(f"--{role}-{next(iter(given))} describes a column. Name it with --{role}.")
    kind, formula, parameters = (
        given.pop("family", "zoib"),
        given.pop("formula"),
        given.pop("parameter", []),
    )
    family = built_in(CLASS_NAMES[kind])
    fields = {field.name for field in dataclasses.fields(family)}
    flags = ("bounds", "inflation", "link", "levels", "shrink", "exposure")
    for name in given.keys() - fields:
        raise InputError(f"--{role}-{name} does not apply to the {kind} family. Leave it out.")
    for text in parameters:
        name, tilde, terms = (part.strip() for part in text.partition("~"))
        allowed = sorted(fields - {"formula", *flags})
        if not tilde or name not in allowed:
            raise InputError(
                f"--{role}-parameter takes a formula such as 'phi ~ 1', not {text!r}. The {kind} "
                f"family has these for it: {', '.join(allowed) or 'none'}."
            )
        given[name] = f"~ {terms}"
    if "levels" in given:
        given["levels"] = _typed_levels(
            given["levels"], frame.get(formula.split("~")[0].strip(" `"))
        )
    return family(formula, **given)


def _typed_levels(texts: list[str], column: Any) -> list[Any]:
    """Levels typed as text, in the type that the column has."""
    if not isinstance(column, pd.Series):
        return texts
    seen = {label(level): level for level in observed_levels(tidy(column).dropna())}
    as_codes = column.name in column.attrs.get(VALUE_CODES, {}) and not seen.keys() & set(texts)
    if as_codes or all(isinstance(level, float) for level in seen.values()):
        return arguments.finite_numbers(f"The levels of {column.name!r}", texts).tolist()
    return [seen.get(text, text) for text in texts]


def _results(fit: zj.Fit, options: argparse.Namespace) -> dict[str, Estimates]:
    K = {} if options.K is None else {"K": options.K}
    study, average = fitted(fit).study, {"method": options.method, **K}
    results: dict[str, Estimates] = {}
    if not study.post_treatment:
        results["effects"] = fit.effects(**average)
    if options.paths or (len(study.mediators) > 1 and not study.post_treatment):
        results["path_effects"] = fit.path_effects(options.paths or "control", **average)
    if options.interventional or study.post_treatment:
        results["interventional_effects"] = fit.interventional_effects(**average)
    if options.robust:
        results["robust_effects"] = fit.robust_effects()
    if options.quantiles:
        results["quantile_effects"] = fit.quantile_effects(options.quantiles, **K)
    scales: Any = [] if options.sensitivity is None else options.sensitivity or ["logit"]
    for scale in scales:
        rho = {"rho": options.rho} if options.rho and scale == "logit" else {}
        results[f"sensitivity_{scale}"] = fit.sensitivity(
            scale, options.lambdas, mediator=options.sensitivity_mediator, **rho, **K
        )
    return results


def _as_text(fit: zj.Fit, results: dict[str, Estimates], cautions: list[str]) -> str:
    lines = [*describe(fitted(fit).study, fitted(fit).settings)[0], headline(fit.diagnostics())]
    parts = ["\n".join(lines)]
    if cautions:
        listed = (
            textwrap.fill(f"- {c}", 100, subsequent_indent="  ", break_on_hyphens=False)
            for c in cautions
        )
        parts.insert(0, "\n".join(["Read this first", *listed]))
    for result in results.values():
        parts.append(repr(result))
        if (table := tipping_table(result)) is not None:
            parts.append(f"Tipping points\n\n{text_table(table)}")
    return printable("\n\n".join(parts))
