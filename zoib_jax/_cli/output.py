"""What the command writes: JSON, and a folder of results."""

import json
import math
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import zoib_jax as zj
from zoib_jax._analysis.fit import fitted
from zoib_jax._base.errors import InputError, plain
from zoib_jax._results.estimates import Estimates
from zoib_jax._results.sensitivity import Sensitivity, tipping_table
from zoib_jax._results.text import csv_text

_RESULTS = (
    "effects",
    "path_effects",
    "interventional_effects",
    "robust_effects",
    "quantile_effects",
    "sensitivity_logit",
    "sensitivity_linear",
)
_TABLES = (
    *_RESULTS,
    "tipping_logit",
    "tipping_linear",
    "coefficients",
    "diagnostics",
    "checks",
    "tests",
)
_FIGURES = (*_RESULTS, "observed", "fitted", "check_density", "check_bounds", "log_posterior")
# Every name the command may write. With --overwrite, those it does not write again are removed.
_OWN_FILES = (
    "report.html",
    "fit.zoib",
    "results.json",
    *(f"{name}.csv" for name in _TABLES),
    *(f"{name}.{ending}" for name in _FIGURES for ending in ("png", "pdf")),
)


def _json_value(value: Any) -> Any:
    value = plain(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {str(k): _json_value(v) for k, v in row.items()}
        for row in table.reset_index().to_dict("records")
    ]


def as_json(fit: zj.Fit, results: Mapping[str, Estimates], cautions: list[str]) -> dict[str, Any]:
    study, diagnostics = fitted(fit).study, fit.diagnostics()
    tables: dict[str, Any] = {name: _records(result.summary()) for name, result in results.items()}
    for name in tables.keys() & {"effects", "path_effects", "interventional_effects"}:
        tables[name] = {row.pop("effect"): row for row in tables[name]}
    figures = ("max_rhat", "min_ess", "min_tail_ess", "divergences", "notes")
    return {
        **tables,
        "treatment": {
            "column": study.specification.treatment,
            "control": fit.control,
            "treated": fit.treated,
        },
        "rows": {
            "given": study.provenance.given,
            "used": len(study.frame),
            "missing": study.provenance.missing,
        },
        "diagnostics": {name: _json_value(getattr(diagnostics, name)) for name in figures},
        "warnings": cautions,
        "seed": fit.seed,
        "version": zj.__version__,
    }


def check_folder(folder: Path, overwrite: bool) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(
            f"--out cannot write in {str(nearest)!r}. Choose a folder that you may write to."
        )
    earlier = [name for name in _OWN_FILES if (folder / name).exists()]
    if earlier and not overwrite:
        raise InputError(
            f"{str(folder)!r} already holds results ({earlier[0]}). Choose another folder, or "
            "replace them with --overwrite."
        )


def write_folder(
    folder: Path,
    overwrite: bool,
    fit: zj.Fit,
    results: Mapping[str, Estimates],
    cautions: list[str],
) -> None:
    """Everything is made in a hidden draft folder, and moved in only once it is all there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder) as name:
            draft = Path(name)
            _fill(draft, fit, results, cautions)
            check_folder(folder, overwrite)
            for file in _OWN_FILES:
                if (draft / file).exists():
                    (draft / file).replace(folder / file)
                else:
                    (folder / file).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write to {str(folder)!r}: {error.strerror}. Choose another folder."
        ) from error
    print(f"Results are in {folder}; start with report.html.", file=sys.stderr)


def _fill(folder: Path, fit: zj.Fit, results: Mapping[str, Estimates], cautions: list[str]) -> None:
    fit.save(folder / "fit.zoib")
    (folder / "results.json").write_text(json.dumps(as_json(fit, results, cautions), indent=2))
    check = fit.check()
    others: dict[str, Any] = {
        "coefficients": fit.coefficients(),
        "diagnostics": fit.diagnostics(),
        "checks": check,
    }
    tables = {name: result.summary() for name, result in {**results, **others}.items()}
    tables["tests"] = check.tests
    for result in results.values():
        if isinstance(result, Sensitivity) and tipping_table(result) is not None:
            tables[f"tipping_{result.scale}"] = result.tipping_points()
    for name, table in tables.items():
        # The byte-order mark makes Excel read the file as UTF-8.
        (folder / f"{name}.csv").write_text(csv_text(table), encoding="utf-8-sig")

    def figures() -> Iterator[tuple[str, Any]]:
        yield from ((name, result.plot()) for name, result in results.items())
        yield from (("observed", fit.plot("observed")), ("fitted", fit.plot("fitted")))
        yield from ((f"check_{kind}", check.plot(kind)) for kind in ("density", "bounds"))
        if fitted(fit).posterior.statistics:
            yield "log_posterior", fit.diagnostics().plot()

    for name, figure in figures():
        for ending in ("png", "pdf"):
            figure.savefig(folder / f"{name}.{ending}", dpi=200)
    fit.report(folder / "report.html", results=list(results.values()))
