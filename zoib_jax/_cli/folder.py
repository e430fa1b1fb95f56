"""The folder that --out writes."""

import json
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from zoib_jax._analysis import reporting
from zoib_jax._analysis.fit import fitted
from zoib_jax._base.compile import in_background
from zoib_jax._base.errors import InputError
from zoib_jax._cli.output import Found, as_json, further_tables, paper_tables
from zoib_jax._results.estimates import Estimates
from zoib_jax._results.text import csv_text

if TYPE_CHECKING:
    from zoib_jax._export.report import Contents
    from zoib_jax._plots.style import Picture

_RESULTS = (
    "effects path_effects interventional_effects potential_outcomes controlled_direct_effects "
    "four_way robust_effects quantile_effects sensitivity_logit sensitivity_linear "
    "group_effects prior_sensitivity power"
).split()
_TABLES = (
    "tipping_logit tipping_linear benchmarks_logit benchmarks_linear e_values_effects "
    "e_values_path_effects "
    "e_values_interventional_effects coefficients diagnostics checks tests"
).split()
_FIGURES = "diagram observed fitted check_density check_bounds log_posterior".split()
# Every name the command may write. With --overwrite, those it does not write again are removed.
_OWN_FILES = (
    *"report.html fit.zoib results.json tables.md tables.tex".split(),
    *(f"{name}.csv" for name in _RESULTS + _TABLES),
    *(f"{name}.{ending}" for name in _RESULTS + _FIGURES for ending in ("png", "pdf")),
)


def check(folder: Path, overwrite: bool) -> None:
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


def write(folder: Path, overwrite: bool, found: Found) -> None:
    """Everything is made in a hidden draft folder, and moved in only once it is all there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder) as name:
            draft = Path(name)
            _fill(draft, found)
            check(folder, overwrite)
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


def _fill(folder: Path, found: Found) -> None:
    from zoib_jax._export.report import render

    fit, results = found.fit, found.results
    estimates = [x for x in results.values() if isinstance(x, Estimates)]
    contents = reporting.contents(fit, fitted(fit), estimates, found.labels, fit.check())

    # Drawing holds the interpreter, and compiling and simulating do not, so they go side by side.
    with in_background(_draw, _figures(found, contents)) as drawing:
        _write_tables(folder, found, contents)
        contents = reporting.with_sensitivity(fit, contents)
    for name, picture in drawing.result().items():
        for ending, content in picture.files.items():
            (folder / f"{name}.{ending}").write_bytes(content)
    (folder / "report.html").write_bytes(render(contents, drawing.result()).encode())


def _write_tables(folder: Path, found: Found, contents: "Contents") -> None:
    found.fit.save(folder / "fit.zoib")
    (folder / "results.json").write_text(json.dumps(as_json(found), indent=2))
    for ending, kind in (("md", "markdown"), ("tex", "latex")):
        (folder / f"tables.{ending}").write_text(paper_tables(found, kind), encoding="utf-8")
    others: dict[str, Any] = {
        "coefficients": contents.coefficients,
        "diagnostics": contents.diagnostics,
        "checks": contents.check,
    }
    tables = {name: result.summary() for name, result in (found.results | others).items()}
    tables |= further_tables(found.results) | {"tests": contents.check.tests}
    for name, table in tables.items():
        # The byte-order mark makes Excel read the file as UTF-8.
        (folder / f"{name}.csv").write_text(csv_text(table), encoding="utf-8-sig")


def _figures(found: Found, contents: "Contents") -> Iterator[tuple[str, Any]]:
    yield from ((name, result.plot()) for name, result in found.results.items())
    yield "diagram", contents.findings.diagram()
    yield from ((kind, found.fit.plot(kind)) for kind in ("observed", "fitted"))
    yield from ((f"check_{kind}", contents.check.plot(kind)) for kind in ("density", "bounds"))
    if "lp" in contents.fitted.posterior.statistics:
        yield "log_posterior", contents.diagnostics.plot()


def _draw(figures: Iterator[tuple[str, Any]]) -> dict[str, "Picture"]:
    from zoib_jax._plots.style import picture

    return {name: picture(figure, 200, "png", "pdf") for name, figure in figures}
