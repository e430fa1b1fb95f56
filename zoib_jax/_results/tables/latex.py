"""Tables in LaTeX, with the packages that journals expect. Users' text stays text."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence

from pylatexenc.latexencode import unicode_to_latex

from zoib_jax._base.errors import warn
from zoib_jax._base.wording import examples
from zoib_jax._results.tables.paper import Table

PREAMBLE = r"\usepackage{booktabs,longtable,tabularx}"

# pylatexenc knows more characters, but their commands need further packages or fonts.
_SETTABLE = re.compile(
    "[ -~¡-ňŊ-žΑ-ΡΣ-ώΆΈ-ΊΌΎΏϑϕϖϱϵ‐–—‖‘’‚“”„†‡•…‰′″‹›⁄⁰ⁱ⁴-₎₩₫€₱℃℉ℏℓ№™"
    "←-↙↦⇐-⇕∀∂∃∆-∉∋∏∑−∓∕∗-√∝∞∠∣∥∧-∫∼≃≅≈≠≡≤≥≪≫⊂⊃⊆⊇⊕⊗⊥⋅⋯⌈-⌋⟨⟩]"
)
_IN_T1_FONTS = "«»‹›‚„ÐðÞþĐđŊŋĄąĘęĮįŲų"
_CODES = {
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # after a line's end they would be its arguments
    **{letter: letter for letter in "șȘțȚ"},
    **{"|": r"\textbar{}", "⩽": r"$\le$", "⩾": r"$\ge$", "≦": r"$\le$", "≧": r"$\ge$"},
}

# How many characters fit on a line of the class `article`, where each column costs two more.
_SIZES = {"normalsize": 68, "small": 80, "footnotesize": 88, "scriptsize": 94}
_MOST_LINES = 36  # of a table that floats; a longer one runs over pages
_MOST_UNBROKEN_ROWS = 14


def latex(table: Table) -> str:
    _warn_of_other_scripts(table)
    size, widths = _layout(table)
    is_wrapped = widths != _natural_widths(table)
    is_long = sum(_lines(row, widths) for row in table.rows) > _MOST_LINES
    caption = rf"\caption{{{_escaped(table.caption)}}}"
    columns = _columns(table, widths, _SIZES[size], is_wrapped, is_long)
    head = [r"\toprule", _header(table, widths), r"\midrule"]
    body = _long_body(table.rows) if is_long else list(map(_row, table.rows))
    font = [] if size == "normalsize" else [rf"\{size}\setlength{{\tabcolsep}}{{3pt}}"]
    if is_long:
        lines = [r"\begingroup", *font, rf"\begin{{longtable}}{{{columns}}}", caption + r" \\"]
        lines += [*head, r"\endfirsthead", *head, r"\endhead", r"\bottomrule", r"\endfoot"]
        lines += [*body, r"\end{longtable}", r"\endgroup"]
    else:
        kind, width = ("tabularx", r"{\linewidth}") if "X" in columns else ("tabular", "")
        lines = [r"\begin{table}", r"\centering", caption, r"\smallskip", *font]
        lines += [rf"\begin{{{kind}}}{width}{{{columns}}}", *head, *body, r"\bottomrule"]
        lines += [rf"\end{{{kind}}}", r"\end{table}"]
    return "\n".join([f"% Needs {PREAMBLE}", *lines, ""])


def _code(character: str) -> str | None:
    """A character's LaTeX, or None if pdflatex cannot set it."""
    if character in _CODES:
        return _CODES[character]
    if unicodedata.category(character) in ("Cc", "Cf"):  # invisible
        return ""
    if _SETTABLE.match(character):
        code = unicode_to_latex(character, replacement_latex_protection="braces-after-macro")
        return rf"{{\fontencoding{{T1}}\selectfont {code}}}" if character in _IN_T1_FONTS else code
    plainer = unicodedata.normalize("NFKC", character)  # such as IV for Ⅳ
    codes = [_code(part) for part in plainer] if plainer != character else [None]
    return None if None in codes else "".join(map(str, codes))


def _composed(text: str) -> str:
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    return text.replace("\u0304", "-bar").replace("\u0302", "-hat")


def _escaped(text: str) -> str:
    """Characters that have no code stay as they are."""
    return "".join(c if (code := _code(c)) is None else code for c in _composed(text))


def _warn_of_other_scripts(table: Table) -> None:
    text = " ".join(cell for row in ([table.caption], table.header, *table.rows) for cell in row)
    if unknown := sorted(c for c in set(_composed(text)) if _code(c) is None):
        warn(
            "latex_characters",
            f"The LaTeX table holds {examples(unknown)}, which pdflatex cannot set by itself.",
            "Compile it with xelatex or lualatex and a font that has them, or give other labels.",
        )


def _natural_widths(table: Table) -> list[int]:
    return [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]


def _layout(table: Table) -> tuple[str, list[int]]:
    """The font's size, and each column's width in characters.

    Where room is short, text is wrapped, and so are the headings of numbers.
    """
    natural = _natural_widths(table)
    gaps = 2 * len(natural)
    if sum(natural) + gaps <= _SIZES["normalsize"]:
        return "normalsize", natural
    widths = []
    for k, heading in enumerate(table.header):
        cells = [row[k] for row in table.rows]
        unbroken = cells if table.numeric[k] else " ".join(cells).split()
        least = max(map(len, [*heading.split(), *unbroken, " "]))
        on_two_lines = min(natural[k], natural[k] // 2 + 3)
        widths.append(least if table.numeric[k] else max(least, on_two_lines))
    smaller = list(_SIZES)[1:]
    return next((s for s in smaller if sum(widths) + gaps <= _SIZES[s]), smaller[-1]), widths


def _columns(table: Table, widths: list[int], room: int, is_wrapped: bool, is_long: bool) -> str:
    """Columns of text share what the numbers leave, in proportion to their widths."""
    texts = [width for width, right in zip(widths, table.numeric, strict=True) if not right]
    left_over = 1 - (sum(widths) - sum(texts) + 2 * len(widths)) / room

    def column(width: int, right: bool) -> str:
        if right or not is_wrapped:
            return "r" if right else "l"
        share = width / sum(texts)
        if is_long:  # longtable has no X
            part = max(share * left_over, 0.05)
            return rf">{{\raggedright\arraybackslash}}p{{{part:.3f}\linewidth}}"
        return rf">{{\hsize={share * len(texts) - 0.0005:.3f}\hsize\raggedright\arraybackslash}}X"

    return "".join(map(column, widths, table.numeric))


def _header(table: Table, widths: Sequence[int]) -> str:
    cells = []
    for heading, width, right in zip(table.header, widths, table.numeric, strict=True):
        lines = textwrap.wrap(heading, width + 1, break_on_hyphens=False) if right else []
        stacked = r"\\".join(map(_escaped, lines))
        in_lines = rf"\begin{{tabular}}[t]{{@{{}}r@{{}}}}{stacked}\end{{tabular}}"
        cells.append(in_lines if len(lines) > 1 else _escaped(heading))
    return " & ".join(cells) + r" \\"


def _lines(row: Sequence[str], widths: Sequence[int]) -> int:
    return max(-(-len(cell) // max(width, 1)) for cell, width in zip(row, widths, strict=True))


def _row(cells: Sequence[str]) -> str:
    return " & ".join(map(_escaped, cells)) + r" \\"


def _long_body(rows: Sequence[list[str]]) -> list[str]:
    """Blank first cells mean "as above", so no page may start with them."""
    lines: list[str] = []
    in_full: list[str] = []
    unbroken = 0
    for row in rows:
        blank = next((k for k, cell in enumerate(row) if cell), 0) if lines else 0
        in_full = [*in_full[:blank], *row[blank:]]
        unbroken = unbroken + 1 if blank and unbroken < _MOST_UNBROKEN_ROWS else 0
        if unbroken:
            lines[-1] += "*"  # which forbids a new page
        lines.append(_row(row if unbroken else in_full))
    return lines
