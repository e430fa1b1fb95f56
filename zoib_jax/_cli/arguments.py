"""The command line's grammar. Nothing here may import JAX: --help must answer at once."""

import argparse
import functools
from pathlib import Path
from typing import Any, NoReturn

from zoib_jax._base.version import __version__
from zoib_jax._families.registry import CLASS_NAMES


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"zoib-jax: error: {message} (see {self.prog} --help)\n")


class _OfVariable(argparse.Action):
    """Collects a dict of options for each variable of a kind.

    An option belongs to the variable named last before it, or else to the first.
    """

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        name = str(flag).removeprefix(f"--{self.dest.replace('_', '-')}").lstrip("-") or "formula"
        variables = getattr(namespace, self.dest) or [{}]
        if name == "formula" and name in variables[-1] and self.dest != "outcome":
            variables.append({})
        if name == "parameter":
            values = [*variables[-1].get(name, []), values]
        variables[-1][name] = True if self.nargs == 0 else values
        setattr(namespace, self.dest, variables)


def _bound(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


def build_parser() -> argparse.ArgumentParser:
    # Abbreviations are off, since a later option could make today's ambiguous.
    description = "Causal mediation analysis for bounded scores."
    parser = _Parser(prog="zoib-jax", description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"zoib-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser(
        "demo", help="reproduce the paper's JOBS II table", allow_abbrev=False
    )
    run = commands.add_parser("run", help="analyse your own file", allow_abbrev=False)
    _add_model(run)
    _add_reading(run)
    report = commands.add_parser(
        "report", help="results from a saved fit, without sampling", allow_abbrev=False
    )
    report.add_argument(
        "fit", metavar="FIT", type=Path, help="a saved fit, such as results/fit.zoib"
    )
    for command in (demo, run, report):
        _add_results(command)
        _add_checks(command)
        if command is not report:
            _add_inference(command)
        _add_output(command)
    return parser


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        metavar="FILE",
        nargs="+",
        type=Path,
        help=(
            "CSV, TSV, Excel, ODS, Parquet, Stata, SPSS, SAS or R data; several are multiple "
            "imputations"
        ),
    )
    add = parser.add_argument_group("model").add_argument
    add("--treatment", required=True, metavar="COLUMN", help="the column of the treatment")
    add("--control", metavar="LEVEL", help="the control level, if it is not plain")
    add("--treated", metavar="LEVEL", help="the level compared with it")
    add(
        "--covariates",
        nargs="*",
        default=[],
        metavar="COLUMN",
        help="columns from before the treatment to adjust for",
    )
    add(
        "--categorical",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="columns of numbers that are really labels",
    )
    add("--heterogeneous", action="store_true", help="give each arm its own coefficients")
    add(
        "--missing",
        choices=["drop", "raise"],
        default="drop",
        help="what to do with incomplete rows",
    )
    add(
        "--groups",
        nargs="+",
        metavar="COLUMN",
        help="one or two columns whose groups get random intercepts",
    )
    add(
        "--correlate-groups",
        action="store_true",
        help="adjust for causes that mediator and outcome share by group",
    )
    add("--cluster", metavar="COLUMN", help="clusters to resample (bootstrap only)")
    add("--weights", metavar="COLUMN", help="survey weights (bootstrap only)")
    repeat = "; repeat it for several, in causal order, each followed by its own options"
    _add_variable(parser, "mediator", "a column, or a formula such as 'm ~ a + age'" + repeat)
    _add_variable(parser, "post-treatment", "a confounder that the treatment affects" + repeat)
    _add_variable(parser, "outcome", "a column, or a formula such as 'y ~ a * m + age'")


def _add_variable(parser: argparse.ArgumentParser, kind: str, words: str) -> None:
    group = parser.add_argument_group(kind)
    add = functools.partial(group.add_argument, action=_OfVariable, dest=kind.replace("-", "_"))
    add(f"--{kind}", required=kind != "post-treatment", metavar="COLUMN", help=words)
    add(f"--{kind}-family", choices=CLASS_NAMES, help="its likelihood (default zoib)")
    add(
        f"--{kind}-bounds",
        nargs=2,
        type=_bound,
        metavar=("LO", "HI"),
        help="the scale's ends (default 0 1); tobit takes 'none' for an open one",
    )
    add(
        f"--{kind}-inflation",
        choices=["both", "zero", "one", "none"],
        help="which ends hold extra mass",
    )
    add(
        f"--{kind}-shrink",
        nargs=0,
        help="for zoib: shrink the regressions of bounds that few rows reach",
    )
    add(f"--{kind}-exposure", metavar="COLUMN", help="for counts: the time at risk or the like")
    add(f"--{kind}-link", choices=["logit", "probit"], help="for bernoulli and ordinal")
    add(
        f"--{kind}-levels",
        nargs="+",
        metavar="LEVEL",
        help="lowest first, for bernoulli and ordinal",
    )
    add(
        f"--{kind}-parameter",
        metavar="NAME~TERMS",
        help="one parameter's own formula, such as 'phi ~ 1'; may be repeated",
    )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file").add_argument
    add("--table", metavar="NAME", help="the sheet, R object, SAS member or file in a ZIP")
    add(
        "--na",
        nargs="+",
        default=[],
        metavar="CODE",
        help="further codes for missing, such as . or -9",
    )
    add("--encoding", metavar="NAME", help="of a text file, if the guess is wrong")
    add("--delimiter", metavar="CHARACTER", help="between its cells, if the guess is wrong")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: '.' or ','")
    add("--header-row", type=int, metavar="N", help="the line of the column names, from 1")


def _add_results(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("results").add_argument
    add(
        "--method",
        choices=["monte_carlo", "stratified", "quadrature"],
        default="monte_carlo",
        help="how average effects integrate over the mediators",
    )
    add(
        "-K",
        type=int,
        metavar="N",
        help="replicates for each row and draw (default: enough to keep noise out of intervals)",
    )
    add(
        "--paths",
        nargs="?",
        const="control",
        choices=["control", "treated"],
        help="add each mediator's path, with this reference (given anyway with several)",
    )
    add(
        "--scale",
        choices=["difference", "ratio", "odds_ratio", "standardised"],
        default="difference",
        help="of the average effects",
    )
    add(
        "--on",
        choices=["mean", "floor", "ceiling"],
        default="mean",
        help="the outcome's mean, or its chance of being at an end",
    )
    several: dict[str, Any] = {"action": "append", "default": []}
    add(
        "--where",
        nargs="+",
        metavar=("COLUMN", "VALUE"),
        help="a subgroup: rows with one of these values; may be repeated",
        **several,
    )
    add(
        "--at",
        nargs=2,
        metavar=("COLUMN", "VALUE"),
        help="set a covariate for all rows; may be repeated",
        **several,
    )
    add(
        "--controlled",
        nargs="+",
        metavar="VALUE",
        help=(
            "add direct effects with the mediator held at these values; with several, name it first"
        ),
        **several,
    )
    add(
        "--four-way",
        metavar="VALUE",
        help="add the four-way decomposition at this value of the mediator",
    )
    add(
        "--new-groups",
        action="store_true",
        help="average over new groups, and not the sampled ones",
    )
    add("--by-group", action="store_true", help="add each group's own effects")
    add("--means", action="store_true", help="add the means of the potential outcomes")
    add("--interventional", action="store_true", help="add the interventional effects")
    add("--robust", action="store_true", help="add the multiply robust effects")
    add("--quantiles", nargs="+", type=float, metavar="Q", help="add effects on these quantiles")
    add(
        "--sensitivity",
        nargs="*",
        choices=["logit", "linear"],
        help="add a sensitivity analysis on these scales (logit if none is named)",
    )
    add(
        "--lambdas",
        nargs="+",
        type=float,
        metavar="L",
        help="its grid (default: from a pilot regression)",
    )
    add("--sensitivity-mediator", metavar="COLUMN", help="which of several mediators is confounded")
    add("--rho", nargs="+", type=float, metavar="R", help="its copula correlation (default 0.95)")


def _add_checks(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("results that fit the model again").add_argument
    add(
        "--prior-widths",
        nargs="+",
        type=float,
        metavar="W",
        help="add the effects under priors so many times as wide",
    )
    add(
        "--power",
        nargs="+",
        type=int,
        metavar="N",
        help="add the power at these sample sizes, if the estimates are true",
    )
    add(
        "--power-replicates",
        type=int,
        default=200,
        metavar="N",
        help="simulated studies of each size (default 200)",
    )
    add(
        "--power-directory",
        type=Path,
        metavar="DIR",
        help="keep those studies here, so that the command can resume",
    )


def _add_inference(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("inference").add_argument
    add(
        "--inference",
        choices=["nuts", "bootstrap"],
        help="the posterior (default), or resampled maximum likelihood",
    )
    add("--chains", type=int, metavar="N", help="how many chains (default 4)")
    add("--draws", type=int, metavar="N", help="for each chain, or resamples (default 1000)")
    add("--warmup", type=int, metavar="N", help="adaptation steps of each chain (default 200)")
    add(
        "--prior-scale",
        type=float,
        metavar="SD",
        help="the prior SD of standardised coefficients (default 10)",
    )
    add(
        "--prior",
        nargs=5,
        action="append",
        default=[],
        metavar=("MODEL", "PARAMETER", "TERM", "MEAN", "SD"),
        help="a normal prior for one coefficient, such as: outcome mu age 0 0.1; may be repeated",
    )
    add(
        "--target-accept",
        type=float,
        metavar="P",
        help="the acceptance rate of NUTS (default 0.8, raised as needed)",
    )
    add("--seed", type=int, metavar="N", help="the random seed (default 0)")


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print only JSON on standard output")
    add("--tables", choices=["markdown", "latex"], help="print the results as tables for a paper")
    add(
        "--label",
        nargs=2,
        action="append",
        default=[],
        metavar=("COLUMN", "TEXT"),
        help="what to call a column in the report and those tables; may be repeated",
    )
    add("--out", type=Path, metavar="DIR", help="write tables, figures, the saved fit and a report")
    add("--overwrite", action="store_true", help="replace earlier results in that folder")
    add("--no-cache", action="store_true", help="do not keep compiled programs on disk")
