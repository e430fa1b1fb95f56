"""Tables keep their rows apart, and their LaTeX compiles."""

import shutil
import subprocess

import numpy as np
import pytest
import worlds
from hypothesis import given
from hypothesis import strategies as st

import zoib_jax as zj
from zoib_jax._base.wording import distinct_labels
from zoib_jax._results.tables import latex
from zoib_jax._results.tables.paper import Table
from zoib_jax._results.tables.readable import for_paper


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), unique=True))
def test_different_numbers_get_different_labels(values):
    values += [np.nextafter(value, 0) for value in values[:1]]
    assert len(set(distinct_labels(values))) == len(set(values))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([19999.0, 20000.0, 20001.0], ["19999", "20000", "20001"]),
        ([1001.0, 1001.01, 1001.25], ["1001", "1001.01", "1001.25"]),
        ([2024010100001.0, 2024010100002.0], ["2024010100001", "2024010100002"]),
        ([-1 / 3, 0.0, 1 / 3], ["-0.3333", "0", "0.3333"]),
        ([0.1 + 0.2, "text"], ["0.3", "text"]),
    ],
)
def test_typed_numbers_keep_their_digits_and_computed_ones_are_rounded(values, expected):
    assert distinct_labels(values) == expected


def test_every_view_shows_held_values_in_full(data):
    fit = worlds.pinned(worlds.study(data.assign(m=data.m + 20000), mediator=zj.Gaussian("m")))
    held = fit.controlled_direct_effects([19999, 20001])
    ticks = str(held.plot().axes[0].get_yticklabels())
    for view in (repr(held), held._repr_html_(), held.to_markdown(), held.to_latex(), ticks):
        assert "19999" in view
        assert "20001" in view


def test_letters_that_pdflatex_lacks_are_kept_and_named():
    with pytest.warns(zj.AnalysisWarning, match="'得', '点'.*xelatex"):
        assert "得点" in latex.latex(Table(["得点"], [], [False]))


def test_a_long_table_runs_over_pages_that_start_with_a_whole_row():
    rows = [["" if k % 25 else f"Model {k // 25}", f"x{k}", "1.0"] for k in range(50)]
    short, long = (
        latex.latex(Table(["Model", "Term", "Estimate"], rows[:count], [False, False, True]))
        for count in (20, 50)
    )
    assert "\\begin{table}" in short
    assert "\n & x13 & 1.0" in short
    assert "\\begin{longtable}" in long
    assert "\\\\*\n & x13 & 1.0" in long
    assert "\\\\\nModel 0 & x15 & 1.0" in long
    assert "\\\\\n &" not in long


def compiled(tables, folder):
    """The log of pdflatex."""
    assert shutil.which("pdflatex"), "Install TeX Live's pdflatex, as .ci/run does."
    body = "\\clearpage\n".join(tables)
    source = rf"\documentclass{{article}}{latex.PREAMBLE}\begin{{document}}{body}\end{{document}}"
    (folder / "tables.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
    return (folder / "tables.log").read_text(errors="replace")


@pytest.mark.latex
def test_every_character_that_draws_no_warning_compiles(data, tmp_path):
    names = {"m": "IL-1β (µg/ml)", "x": "age ≥ 65 & ΔBMI₂ ± 5%", "y": "Łódź [χ²]"}
    model = {
        "mediator": zj.ZOIB(names["m"]),
        "outcome": zj.ZOIB(names["y"]),
        "covariates": [names["x"]],
    }
    tables = [
        worlds.pinned(worlds.study(data.rename(columns=names), **model)).coefficients().to_latex()
    ]
    assert r"IL-1\ensuremath{\beta}" in tables[0]
    assert r"age \ensuremath{\geq} 65" in tables[0]
    every = [c for c in map(chr, range(0x1F000)) if latex._code(c) is not None]
    assert set("αβγδεζηθικλμνξοπρστυφχψωΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩάέήóüçñğąș≠≈×°½") <= set(every)
    rows = [["".join(every[k : k + 30])] for k in range(0, len(every), 30)]
    tables += [
        latex.latex(Table(["x̄"], rows[k : k + 30], [False], rows[k][0]))
        for k in range(0, len(rows), 30)
    ]
    assert "Missing character" not in compiled(tables, tmp_path)


@pytest.mark.latex
def test_tables_fit_the_text_width_of_an_article(fit, tmp_path):
    labels = {"m": "Confidence in looking for work", "y": "Symptoms of depression", "x": "WOMAN"}
    results = [fit, fit.coefficients(), fit.diagnostics(), fit.check(20), fit.path_effects()]
    results += [fit.effects(), fit.effects(scale="ratio"), fit.controlled_direct_effects([0, 1])]
    results += [fit.sensitivity("logit", [0, 1], rho=[0.5, 0.9]), fit.quantile_effects(K=10)]
    results.append(fit.controlled_direct_effects(np.linspace(0, 1, 90)))
    log = compiled([result.to_latex(labels) for result in results], tmp_path)
    assert "Overfull \\hbox" not in log
    assert "Float too large" not in log


@pytest.mark.parametrize("name", ["mg", "pH", "μg", "n_se"])
def test_a_heading_keeps_the_spelling_of_a_user_s_column(data, name):
    changed = data.assign(**{name: data.x**2 % 1})
    fit = worlds.pinned(
        worlds.study(
            changed, mediator=[zj.Gaussian("m"), zj.Gaussian(name)], outcome=zj.Gaussian("y")
        )
    )
    header = for_paper(fit.controlled_direct_effects({name: [0.2, 0.4]})).header
    assert header[:3] == [name, "Effect", "Estimate"]
