"""Tables as a journal wants them. Users' text stays text."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base.errors import distinct_labels, label
from zoib_jax._base.wording import capitalised, effect_name
from zoib_jax._results.text import number

_HEADINGS = {
    "p_direction": "Probability of direction",
    "p_value": "p",
    "lambda": "λ",
    "rho": "ρ",
    "n": "n",
    "rhat": "R-hat",
    "ess_bulk": "Bulk ESS",
    "ess_tail": "Tail ESS",
    "rmse": "RMSE",
    "sd": "SD",
    "r2_mediator": "Partial R², mediator",
    "r2_outcome": "Partial R², outcome",
    "model_free": "Model-free",
    "shift": "Shift (SDs)",
}
_PROBABILITIES = ("p_direction", "p_value")


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]  # by column
    caption: str = ""


def decimals(lower: float, upper: float, estimate: float = math.nan) -> int:
    """Enough for two digits of the uncertainty, and for one of an end that is nearly 0."""
    size = (upper - lower) / 2 if upper > lower else abs(estimate) / 10
    if not 0 < size < math.inf:
        return 0
    usual = max(1 - math.floor(math.log10(size)), 0)
    near = min((abs(end) for end in (lower, upper) if end), default=1)
    return usual + (round(near, usual) == 0)


def fixed(value: float, places: int) -> str:
    if not math.isfinite(value):
        return "n/a"
    text = f"{value:.{places}f}" if places < 9 else f"{value:.1e}"
    return text.replace("-", "−" if float(text) else "", value < 0)


def with_interval(row: Any) -> tuple[str, str, str]:
    """The estimate and the two ends, with the same decimals."""
    values = [float(row[name]) for name in ("estimate", "lower", "upper")]
    estimate, lower, upper = (fixed(x, decimals(values[1], values[2], values[0])) for x in values)
    return estimate, lower, upper


def _probability(p: float) -> str:
    return (
        "n/a" if np.isnan(p) else "< 0.001" if p < 0.001 else "> 0.999" if p > 0.999 else f"{p:.3f}"
    )


def _heading(name: Any) -> str:
    if name.endswith("_se"):
        return f"SE of {name[:-3].replace('rmse', 'RMSE')}"
    return _HEADINGS.get(name) or capitalised(name.replace("_", " "))


def laid_out(table: pd.DataFrame, caption: str = "") -> Table:
    """Words for codes, and each interval in one cell."""
    columns: list[tuple[str, list[str], bool]] = []
    for name in filter(None, table.index.names):
        values = table.index.get_level_values(name)
        texts = (
            [capitalised(effect_name(v)) for v in values] if name == "effect" else _levels(values)
        )
        columns.append(
            (_HEADINGS.get(name) or capitalised(name.replace("prior_", "prior ")), texts, False)
        )
    spare = ["sd", "z", *["p_value"] * ("p_direction" in table)] if "estimate" in table else []
    centre = next((name for name in ("estimate", "predicted", "power") if name in table), None)
    has_interval = (
        centre is not None and {"lower", "upper"} <= set(table) and table["lower"].dtype == float
    )
    cells = (
        [with_interval(row) for row in table.assign(estimate=table[centre]).to_dict("records")]
        if has_interval
        else []
    )
    for name, column in table.drop(columns=spare, errors="ignore").items():
        if has_interval and name in (centre, "lower", "upper"):
            if name == centre:
                columns.append((_heading(name), [cell[0] for cell in cells], True))
                columns.append(
                    ("95% interval", [f"{cell[1]} to {cell[2]}" for cell in cells], True)
                )
        elif name in _PROBABILITIES:
            columns.append((_heading(name), list(map(_probability, column)), True))
        else:
            numeric = pd.api.types.is_numeric_dtype(column)
            texts = [
                f"{v:.3f}"
                if name == "rhat"
                else re.sub("^-", "−", number(v))
                if numeric
                else label(v)
                for v in column
            ]
            columns.append((_heading(name), texts, numeric))
    header, by_column, right = map(list, zip(*columns, strict=True))
    return Table(header, [list(row) for row in zip(*by_column, strict=True)], right, caption)


def _levels(values: pd.Index) -> list[str]:
    return [
        text.replace("-", "−", isinstance(value, float) and value < 0)
        for value, text in zip(values, distinct_labels(values), strict=True)
    ]


def markdown(table: Table) -> str:
    def escaped(text: str) -> str:
        text = re.sub(r"([\\`*_{}\[\]()#|~$!^@:])", r"\\\1", " ".join(text.split()))
        text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
        return re.sub(r"(?<!\])\\([()])", r"\1", text)  # these mean something only after a bracket

    rule = ["--:" if right else ":--" for right in table.numeric]
    rows = [[escaped(cell) for cell in row] for row in (table.header, *table.rows)]
    lines = [f"| {' | '.join(row)} |" for row in (rows[0], rule, *rows[1:])]
    return "\n".join([*lines, "", escaped(table.caption), ""])
