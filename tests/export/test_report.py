"""The report, the diagram, and tables for a paper."""

import contextlib
import html
import io
import re
import shutil

import numpy as np
import pytest
import worlds
from markdown_it import MarkdownIt

import zoib_jax as zj

ODD = "<b>a|b</b> *c* _d_ [e](http://f) $g$ 5% & #h {i} \\j ~k~ `l`"


def text_of(page):
    return html.unescape(re.sub(r"(?s)<style>.*?</style>|<[^>]*>", "", page))


def test_a_markdown_table_has_words_one_cell_an_interval_and_inert_text(fit):
    result = fit.path_effects()
    page = (
        MarkdownIt("commonmark")
        .enable(["table", "strikethrough"])
        .render(result.to_markdown({"m": ODD}))
    )
    assert set(re.findall(r"<(\w+)", page)) == {"table", "thead", "tbody", "tr", "th", "td", "p"}
    cells = np.reshape(list(map(html.unescape, re.findall(r"<td[^>]*>(.*?)</td>", page))), (3, 4))
    assert list(cells[:, 0]) == ["Direct", f"Through {ODD}", "Total"]
    assert cells[2, 2] == "{:.3f} to {:.3f}".format(
        *result.summary().loc["tau", ["lower", "upper"]]
    )


def test_every_result_has_a_latex_table_in_which_text_stays_text(fit):
    for result in (fit, fit.effects(), fit.coefficients(), fit.diagnostics(), fit.check(20)):
        table = result.to_latex({"m": ODD, "y": ODD})
        rows = [line for line in table.splitlines() if line.endswith(r"\\")]
        assert len({len(re.split(r"(?<!\\)&", row)) for row in rows}) == 1
        known = r"\\(begin|end|centering|caption|hline|textbackslash|textasciitilde|[\\&%$#_{}])"
        assert not re.search(r"[\\%#_~^]", re.sub(known + r"|\$\^2\$", "", table))
        assert "zeta" not in table


@pytest.mark.parametrize("count", [1, 3, 12])
def test_the_diagram_s_texts_do_not_collide(count):
    from zoib_jax._plots.diagram import Box, path_diagram

    lines = ["treatment on it: −0.0051 [−0.0148, 0.0045]", "indirect: −1200 [−2400, 310]"]
    boxes = [
        Box("A long $name " * (k % 4 + 1), lines, range(k), True, True, True) for k in range(count)
    ]
    figure = path_diagram(
        "A treatment with a long name", "y", boxes, "direct: 0.1 [0.0, 0.2]", ["total"]
    )
    figure.savefig(io.BytesIO())
    extents = [text.get_window_extent() for text in figure.axes[0].texts]
    assert all(figure.bbox.count_contains(extent.corners()) == 4 for extent in extents)
    assert all(extent.padded(-1).count_overlaps(extents) == 1 for extent in extents)


@pytest.fixture(scope="module")
def labelled(data):
    data = data.copy()
    data.attrs["variable_labels"] = {"m": "Self-efficacy", "y": "Mood"}
    fit = worlds.fit(data, outcome=zj.ZOIB("y ~ a * m + x", phi="~ 1"), seed=3)
    results = [
        fit.effects(scale="ratio", where=None),
        fit.controlled_direct_effects(np.array([0, 0.5])),
    ]
    return fit, results, fit.report(results=results, labels={"y": "Well-being"})


@pytest.mark.slow
def test_the_report_uses_labels_and_its_code_repeats_the_analysis(labelled, data):
    fit, results, page = labelled
    first, rest = map(text_of, page.split("<nav>"))
    assert "Does a affect Well-being through Self-efficacy?" in first
    assert f"by {fit.effects().summary().loc['tau', 'estimate']:.3f} (95% interval" in first
    assert "zeta" not in first + rest
    code, printed = html.unescape(re.search("(?s)<code>(.*)</code>", page)[1]), io.StringIO()
    with contextlib.redirect_stdout(printed):
        exec(code, {"data": data})
    assert all(repr(result) in printed.getvalue() for result in (fit.effects(), *results))
    with pytest.raises(zj.InputError, match="no column 'yy' to label"):
        fit.report(labels={"yy": "Mood"})


@pytest.mark.browser
def test_the_report_fits_a_phone_and_a_desk_and_asks_for_nothing(labelled, tmp_path):
    from playwright.sync_api import sync_playwright

    confounded = worlds.known(worlds.chain(post_treatment=["m", zj.Bernoulli("b")], mediator="w"))
    pages = [labelled[2], confounded.report(labels={"w": "unbroken" * 30, "y": "<img src=x>"})]
    with (
        sync_playwright() as tools,
        tools.chromium.launch(executable_path=shutil.which("chromium")) as browser,
    ):
        for number, text in enumerate(pages):
            (file := tmp_path / f"{number}.html").write_text(text, "utf-8")
            for width in (360, 1280):
                page, asked = browser.new_page(viewport={"width": width, "height": 800}), []
                page.on("request", lambda request, asked=asked: asked.append(request.url))
                page.goto(file.as_uri())
                assert page.locator("header img").bounding_box()["y"] < 800
                page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
                assert page.evaluate("document.documentElement.scrollWidth") <= width
                sizes = page.evaluate("[...document.images].map(i => i.naturalWidth)")
                assert len(sizes) >= 4
                assert min(sizes) > 0
                assert [url for url in asked if not url.startswith("data:")] == [file.as_uri()]
                assert page.evaluate(
                    "[...document.links].every(a => document.querySelector(a.hash))"
                )
