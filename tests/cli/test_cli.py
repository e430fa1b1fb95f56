import json
import pathlib
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import worlds

import zoib_jax as zj
from zoib_jax._cli import folder as output
from zoib_jax._cli.arguments import build_parser
from zoib_jax._cli.main import main

pytestmark = pytest.mark.filterwarnings("default::zoib_jax.AnalysisWarning")
ROLES = ["--treatment", "a", "--mediator", "m", "--outcome", "y", "--covariates", "x"]
MODEL = [*ROLES, "--terms", "main"]


@pytest.fixture
def file(data, tmp_path):
    data.to_csv(tmp_path / "study.csv", index=False)
    return str(tmp_path / "study.csv")


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout


def test_help_does_not_import_jax():
    code = "import sys, atexit; from zoib_jax._cli.main import main\n"
    code += "atexit.register(lambda: print('jax' in sys.modules)); main(['run', '--help'])"
    printed = python(code)
    assert "--mediator-bounds" in printed
    assert printed.endswith("False\n")


@pytest.mark.slow
def test_importing_and_using_the_package_changes_no_global_state():
    code = """
import os, sys, warnings, jax, numpyro, pandas, formulaic, scipy.special, scipy.fft
def state(): return dict(jax.config.values), list(warnings.filters), dict(os.environ)
before = state()
from zoib_jax import *
from zoib_jax._beta.inverse import import_tfp
import_tfp("jax"), import_tfp("numpy")
after = state()
print(before[0].items() <= after[0].items(), before[1:] == after[1:], end=" ")
print("matplotlib.pyplot" in sys.modules, hasattr(jax.interpreters.xla, "pytype_aval_mappings"))
"""
    assert python(code) == "True True False False\n"


def test_a_damaged_tensorflow_probability_gets_its_remedy(tmp_path):
    (tmp_path / "tensorflow_probability.py").write_text(
        "raise AttributeError('pytype_aval_mappings')"
    )
    code = f"""
import sys; sys.path.insert(0, {str(tmp_path)!r})
import zoib_jax as zj
try: zj.ZeroOneInflatedBeta(.1, .1, .5, 2.).icdf(.5)
except ImportError as error: print(error)
"""
    assert "pip uninstall -y tensorflow-probability tfp-nightly" in python(code)


def test_json_is_all_that_is_printed_and_matches_the_library(data, fit, tmp_path, capsys):
    holed = pd.concat([data, data[:1].assign(x=np.nan)]).assign(y=lambda d: 1 + 4 * d.y)
    holed.to_csv(tmp_path / "d.csv", index=False, sep=";", decimal=",")
    options = ["--outcome-bounds", "1", "5", "--missing", "drop", "--json"]
    assert main(["run", str(tmp_path / "d.csv"), *MODEL, *options]) == 0
    printed = capsys.readouterr()
    found, expected = (
        pd.DataFrame(json.loads(printed.out)["effects"]).T,
        4 * fit.effects().summary(),
    )
    np.testing.assert_allclose(
        found["estimate"], expected["estimate"], atol=0.1 * expected["sd"].min()
    )
    assert "warning: 1 of 601 rows have missing values" in printed.err
    assert json.loads(printed.out)["terms"]["adaptive"] is False


@pytest.mark.slow
def test_the_default_is_adaptive_and_text_and_json_say_what_it_chose(file, capsys):
    options = (
        "--mediator-family gaussian --outcome-family gaussian --inference bootstrap --draws 48"
    )
    printed = []
    for more in ([], ["--json"]):
        assert main(["run", file, *ROLES, *options.split(), *more]) == 0
        printed.append(capsys.readouterr().out)
    terms = json.loads(printed[1])["terms"]
    assert terms["always"] == ["an interaction of a and m for 'y'"]
    assert terms["description"][0] == "Terms: adaptive"
    assert " ".join(terms["description"]) in " ".join(printed[0].split())


@pytest.mark.slow
def test_out_writes_everything_once(file, tmp_path, capsys):
    folder = tmp_path / "results"
    command = [
        "run",
        file,
        *MODEL,
        "--out",
        str(folder),
        "--quantiles",
        "0.4",
        "0.5",
        "0.6",
        "--sensitivity",
    ]
    assert main(command) == 0
    assert "indirect, under control" in capsys.readouterr().out
    written = {path.name for path in folder.iterdir()}
    assert {
        "report.html",
        "fit.zoib",
        "quantile_effects.csv",
        "tipping_logit.csv",
        "effects.pdf",
        "response.png",
    } <= written
    assert written <= set(output._RESULT_FILES)
    saved = zj.load(folder / "fit.zoib").effects().summary()["estimate"]
    np.testing.assert_allclose(pd.read_csv(folder / "effects.csv")["estimate"], saved)
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_ctrl_c_leaves_earlier_results_as_they_were(file, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "fit.zoib").write_text("earlier")
    monkeypatch.setattr(output, "csv_text", interrupt)
    monkeypatch.setattr(output, "_figures", lambda *_: [])  # the command would wait for them
    assert main(["run", file, *MODEL, "--out", str(tmp_path / "out"), "--overwrite"]) == 130
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["earlier"]


@pytest.mark.slow
def test_families_formulas_and_settings_are_reached(data, tmp_path, capsys):
    data.assign(y=np.where(data.y > 0.4, "up", "down")).to_csv(tmp_path / "d.csv", index=False)
    options = "--mediator-family gaussian --outcome-family bernoulli --outcome-levels down up "
    options += "--inference bootstrap --draws 32 --control 1 --mediator-parameter sigma~1"
    assert main(["run", str(tmp_path / "d.csv"), *MODEL, *options.split()]) == 0
    printed = capsys.readouterr().out
    for text in (
        "Bernoulli with levels down = 0, up = 1",
        "32 bootstrap resamples",
        "control is 1",
    ):
        assert text in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--covariates", "xx"], "Did you mean 'x'?"),
        (["--outcome-bounds", "0.5", "1"], "outside its bounds"),
        (["--quantiles", "50"], "strictly between 0 and 1"),
        (["--outcome-link", "probit"], "does not apply to the zoib family"),
        (["--outcome-parameter", "sigma ~ 1"], "alpha, gamma, mu, phi"),
        (["--rho", "0.5"], "Add --sensitivity"),
        (["--cluster", "x", "--inference", "nuts"], "--cluster needs --inference bootstrap"),
        (
            ["--auxiliary", "x", "--missing", "drop"],
            "--auxiliary only helps to impute missing values.",
        ),
        (["--missing", "drop", "--missing-shifts"], "--missing-shifts needs the incomplete rows"),
        (["--draws", "1000000000"], "Lower --draws, --warmup or --chains."),
    ],
)
def test_a_user_s_error_is_one_line_and_status_2(file, options, message, capsys):
    assert main(["run", file, *MODEL, *options]) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.count("\n") == 1
    assert message in printed.err


def test_every_option_has_help():
    for parser in build_parser()._subparsers._group_actions[0].choices.values():
        assert [action.dest for action in parser._actions if len(action.help or "") < 12] == []


def test_each_mediator_takes_the_options_that_follow_it():
    line = "run f --treatment a --mediator-bounds 1 5 --mediator m --post-treatment l --outcome y "
    line += (
        "--post-treatment-family gaussian --mediator w --mediator-shrink --mediator-parameter phi~1"
    )
    options = build_parser().parse_args(line.split())
    assert options.mediator == [
        {"formula": "m", "bounds": [1, 5]},
        {"formula": "w", "shrink": True, "parameter": ["phi~1"]},
    ]
    assert options.post_treatment == [{"formula": "l", "family": "gaussian"}]


@pytest.mark.slow
def test_a_saved_fit_gives_every_estimand_without_sampling(fit, tmp_path, capsys, monkeypatch):
    fit.save(tmp_path / "fit.zoib")
    monkeypatch.setattr("zoib_jax._analysis.pipeline.estimate", None)
    line = (
        "--json --scale ratio --on floor --at x 0.5 --controlled 0 0.5 --four-way 0 --means --paths"
    )
    assert main(["report", str(tmp_path / "fit.zoib"), *line.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    ratios = fit.effects(scale="ratio", on="floor", at={"x": 0.5})
    assert found["effects"]["tau"]["estimate"] == pytest.approx(
        ratios.summary().loc["tau", "estimate"]
    )
    assert [row["mediator"] for row in found["controlled_direct_effects"]] == [0, 0.5]
    assert {"four_way", "potential_outcomes", "path_effects", "e_values_effects"} < found.keys()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_several_mediators_priors_subgroups_and_power_are_reached(tmp_path, capsys):
    data = worlds.standard_data(240).assign(
        w=lambda d: d.m + np.sin(np.arange(240)), g=lambda d: 1 * (d.x > 0)
    )
    data.to_csv(tmp_path / "d.csv", index=False)
    line = (
        "--treatment a --covariates g --outcome y --outcome-family gaussian --prior "
        "outcome mu g 0 1 "
    )
    line += (
        "--{0} m --{0}-family gaussian --mediator w --mediator-family gaussian --where g 1 "
        "--draws 250 --terms main"
    )
    start, folder = ["run", str(tmp_path / "d.csv")], tmp_path / "out"
    more = (
        f"--out {folder} --sensitivity linear --sensitivity-mediator w --controlled w 0 "
        f"--prior-widths 2"
    )
    assert main([*start, *line.format("mediator").split(), *more.split()]) == 0
    assert {"path_effects.csv", "diagram.pdf", "benchmarks_linear.csv", "tables.tex"} < {
        f.name for f in folder.iterdir()
    }
    assert "for rows with g = 1" in capsys.readouterr().out
    more = "--tables markdown --label w Worry --power 240 --power-replicates 3"
    assert main([*start, *line.format("post-treatment").split(), *more.split()]) == 0
    assert "| Through Worry |" in (printed := capsys.readouterr().out)
    assert "Power of the 95% interval" in printed


@pytest.mark.skipif(not pathlib.Path("/dev/full").exists(), reason="needs a device that is full")
@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_full_standard_output_is_an_error_that_loses_nothing(fit, tmp_path):
    fit.save(tmp_path / "fit.zoib")
    command = [sys.executable, "-m", "zoib_jax", "report", "fit.zoib", "--out", "results"]
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, cwd=tmp_path, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert done.stderr.splitlines()[-1].startswith(
        "zoib-jax: error: Cannot print the results: No space"
    )
    assert (tmp_path / "results" / "report.html").exists()
