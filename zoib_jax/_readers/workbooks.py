"""Excel and OpenDocument workbooks."""

import warnings
from pathlib import Path
from typing import Any

from zoib_jax._base.extras import require
from zoib_jax._readers import cells
from zoib_jax._readers.numerals import Percent, from_cell
from zoib_jax._readers.sheet import Options, Sheet, choose

ENDINGS = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")


def read(file: Path, options: Options) -> Sheet:
    sheets = _with_formats(file) if file.suffix.lower() in ENDINGS[:2] else _plain(file)
    filled = {name: grid for name, grid in sheets.items() if any(map(any, grid))}
    grid = choose(filled, options.table, "sheet")
    width = max(map(len, grid))
    rows = [cells.Row(k + 1, row + [""] * (width - len(row))) for k, row in enumerate(grid)]
    return cells.to_sheet(rows, options, ".")


def _with_formats(file: Path) -> dict[str, list[list[str]]]:
    """Each sheet's cells, by openpyxl, which alone tells which are shown as percentages."""

    def text(cell: Any) -> str:
        value = from_cell(None if cell.data_type == "e" else cell.value)  # an error is no value
        is_percent = value and cell.data_type == "n" and "%" in cell.number_format
        return Percent(value) if is_percent else value

    openpyxl = require("openpyxl", "excel", "Reading Excel")
    with warnings.catch_warnings(), file.open("rb") as stream:
        warnings.simplefilter("ignore", UserWarning)  # about styles, which do not matter here
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            sheets[sheet.title] = [[text(cell) for cell in row] for row in sheet.iter_rows()]
    return sheets


def _plain(file: Path) -> dict[str, list[list[str]]]:
    calamine = require("python_calamine", "excel", "Reading .xls and .ods")
    with calamine.CalamineWorkbook.from_path(file) as book:
        return {
            name: [
                [from_cell(value) for value in row]
                for row in book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            ]
            for name in book.sheet_names
        }
