"""Fit many simulated data sets, resumably, on any executor."""

import dataclasses
import hashlib
import inspect
import os
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._analysis.entry import check_settings, fit
from zoib_jax._analysis.fit import Fit
from zoib_jax._analysis.fit import fitted as parts_of
from zoib_jax._base import arguments
from zoib_jax._base.calls import Code
from zoib_jax._base.errors import InputError, collect_warnings, warn
from zoib_jax._base.files import check_folder, explaining
from zoib_jax._base.forking import refuse_forking
from zoib_jax._base.progress import Progress
from zoib_jax._base.text import Quoted, Text, sentence
from zoib_jax._base.threads import as_they_end
from zoib_jax._base.wording import examples, suggestion
from zoib_jax._effects.decompositions import kind_of
from zoib_jax._effects.integration import Method
from zoib_jax._model.groups import FEW_GROUPS
from zoib_jax._model.priors import as_priors
from zoib_jax._model.remedies import written_out
from zoib_jax._model.specification import Specification
from zoib_jax._model.study import Study
from zoib_jax._simulation.folder import Settings, claim, read_replicates, write_replicate
from zoib_jax._simulation.performance import StudyResult
from zoib_jax._simulation.process import Process
from zoib_jax._simulation.scenario import Scenario, check_size, process_of
from zoib_jax._waves.course import Course

_SET_BY_THE_STUDY = ("data", "seed", "progress")
# A study fits the terms that its scenario states, and models gaps only if the scenario makes some.
# Folders hold these values, so a change to them needs a new version of their description.
_OWN_DEFAULTS = {"terms": "main", "missing": "drop"}


class _Job(NamedTuple):
    process: Process
    n: int | None
    seed: int
    K: int | None
    options: dict[str, Any]
    estimand: str


def _run_replicate(job: _Job, number: int) -> dict[str, Any]:
    """A replicate depends on the study's seed and its own number alone."""
    rng = np.random.default_rng([job.seed, number])
    data = job.process.data(job.n, rng)
    try:
        with collect_warnings():
            fitted = fit(data, **job.options, seed=int(rng.integers(2**63 - 1)), progress=False)
            summary = job.process.estimated(parts_of(fitted), job.estimand, job.K).summary()
    except (ValueError, ArithmeticError) as error:
        # Faults of the machine, such as running out of memory, stop the study instead.
        return {"replicate": number, "error": f"{type(error).__name__}: {error}"}
    if not summary.index.equals(rows := job.process.true_effects(job.estimand).index):
        raise InputError(
            f"The fitted model gives the effects {examples(summary.index, 9)}, but the scenario "
            f"has {examples(rows, 9)}. Fit the same mediators, or use estimand='effects'."
        )
    diagnostics = fitted.diagnostics()
    return {
        "replicate": number,
        "flagged": bool(diagnostics.problems),
        "max_rhat": diagnostics.max_rhat,
        "divergences": diagnostics.divergences,
        **summary[["estimate", "sd", "lower", "upper"]].to_dict("list"),
    }


def _run_in_worker(parent: int, job: _Job, number: int) -> dict[str, Any]:
    if os.getpid() != parent:  # JAX would take 75% of a card's memory, and leave others too little
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return _run_replicate(job, number)


def simulation_study(
    source: Scenario | Fit,
    n: int | None = None,
    replicates: int = 200,
    *,
    seed: int = 0,
    K: int | None = None,
    estimand: str | None = None,
    fit_options: Mapping[str, Any] | None = None,
    directory: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> StudyResult:
    """Bias, RMSE, coverage and interval length of the average effects over simulated data sets.

    Args:
        source: A scenario, or a fit whose estimates are the truth.
        n: Rows in each data set, as in `simulate`.
        replicates: The number of data sets.
        seed: The random seed. Results do not depend on the executor or on interruptions.
        K: As in `Fit.effects`.
        estimand: As in `simulate`.
        fit_options: Arguments for `fit`, such as `draws`, or another `outcome` family to study a
            wrong model. By default the scenario's own terms are fitted. With `terms="adaptive"`,
            each family that names just its column chooses its own in every data set.
        directory: Each finished replicate is kept here, and the same call resumes from them.
        executor: Any `concurrent.futures.Executor`. A process pool must use "spawn", not "fork".
        progress: Show a progress bar; by default, on a terminal and in notebooks.
    """
    refuse_forking(executor)
    process = process_of(source)
    replicates = arguments.whole_number("replicates", replicates, 2)
    K = Method.checked("monte_carlo", K, seed, "table").K
    options = _fit_arguments(process, fit_options or {})
    estimand = kind_of(process.study, estimand)
    job = _Job(process, check_size(n), arguments.seed_number(seed), K, options, estimand)
    truth = process.true_effects(job.estimand)
    folder = None if directory is None else check_folder(directory)
    records = {}
    if folder is not None:
        with explaining("keep a study in", folder, "Choose another directory."):
            _claim_folder(folder, job)
            records = read_replicates(folder, replicates)
    for name, count in process.group_counts(job.n).items():
        if count < FEW_GROUPS:
            finding = sentence(
                "{n} counts rows, and {rows:,} rows make only {count} groups of {name}. With fewer "
                "than {fewest}, intervals rest largely on the prior.",
                n=Code("n", "--power"),
                rows=job.n or len(process.study.first.frame),
                count=count,
                name=Quoted(name),
                fewest=FEW_GROUPS,
            )
            remedy = "Multiply the groups that you want by the rows in each."
            warn("few_simulated_groups", finding, remedy)
    remaining = [number for number in range(replicates) if number not in records]
    with Progress("Replicates", len(remaining), progress) as bar:
        for record in _execute(job, remaining, executor):
            records[record["replicate"]] = record
            if folder is not None:
                write_replicate(folder, record)
            bar.advance(1)
    result = StudyResult([records[number] for number in range(replicates)], truth)
    if len(result.failures):
        warn(
            "failed_replicates",
            f"{len(result.failures)} of {replicates} fits failed, and the summary covers only the "
            f"rest. The first failure was: {result.failures.iloc[0]}",
            Text(Code("See .failures for the others.", "Mend that cause, or raise --power.")),
        )
    return result


def _execute(job: _Job, numbers: list[int], executor: Executor | None) -> Iterator[dict[str, Any]]:
    if executor is None:
        yield from (_run_replicate(job, number) for number in numbers)
        return
    futures = [executor.submit(_run_in_worker, os.getpid(), job, number) for number in numbers]
    try:
        yield from (future.result() for future in as_they_end(futures))
    finally:
        for future in futures:
            future.cancel()


def _fit_defaults() -> dict[str, Any]:
    signature = inspect.signature(fit).parameters
    defaults = {name: p.default for name, p in signature.items() if name not in _SET_BY_THE_STUDY}
    return defaults | _OWN_DEFAULTS


def _fitted_model(study: Study, is_adaptive: bool) -> Specification:
    """The scenario's terms in formulas, apart from those that each data set is to choose."""
    if isinstance(study, Course):
        return study.timeline.stated
    spec, written = study.specification, written_out(study)
    is_open = [is_adaptive and study.names.split(x.formula)[1] is None for _, x in spec.families]
    if all(is_open):
        return dataclasses.replace(spec, added_terms=())
    if written is None:
        raise InputError(
            "This model cannot be replicated as it is, since a family takes no formula for a "
            "parameter that gained terms. Give the family such a field, or let every family name "
            "just its column and put {'terms': 'adaptive'} in fit_options."
        )
    choices = zip(is_open, spec.families, written.families, strict=True)
    return written.with_families([bare if x else whole for x, (_, bare), (_, whole) in choices])


def _fit_arguments(process: Process, given: Mapping[str, Any]) -> dict[str, Any]:
    """All arguments of `fit`, checked now so that a slip does not count as failed fits."""
    spec = _fitted_model(process.study, given.get("terms") == "adaptive")
    defaults = _fit_defaults()
    for name in given:
        if name not in defaults:
            raise InputError(f"fit_options cannot set {name!r}. {suggestion(name, defaults)}")
    stated = {k: v for k, v in vars(spec).items() if k in defaults and k != "terms"}
    stated["mediator"] = spec.stated_mediator
    if spec.covariate_scales:
        stated["covariates"] = spec.stated_covariates
    if spec.waves:  # terms that differ between waves fit into no formula
        stated["terms"] = spec.terms
    stated["auxiliary"] = ()  # they are not simulated, so they would say nothing
    if process.lost:
        stated["missing"] = "model"
    options = defaults | stated | dict(given)
    arguments.one_of("terms", options["terms"], ("adaptive", "main"))
    options["priors"] = as_priors(options["priors"])
    check_settings(**{k: options.get(k, 0) for k in inspect.signature(check_settings).parameters})
    return options


def _claim_folder(folder: Path, job: _Job) -> None:
    process = job.process
    rows = pd.util.hash_pandas_object(process.study.frame, index=False).to_numpy()
    facts = {
        "rows": _digest(rows),
        "coefficients": [f"{value:.10g}" for value in process.coefficients],
        "n": job.n,
        "seed": job.seed,
        "K": job.K,
        "estimand": job.estimand,
        "missing": repr(process.lost) if process.lost else None,
        "censoring": None if process.censoring is None else _digest(process.censoring),
    }
    # A model holds some arguments in another form, such as () for None.
    defaults = _fit_defaults() | {
        field.name: field.default
        for field in dataclasses.fields(Specification)
        if field.default is not dataclasses.MISSING
    }
    options = Settings("fit", job.options, defaults)
    # How a fit came by its terms makes no difference to the world that has them.
    model = dataclasses.replace(process.study.specification, terms="main")
    claim(folder, facts, {"model": model, "fit_options": options})


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()
