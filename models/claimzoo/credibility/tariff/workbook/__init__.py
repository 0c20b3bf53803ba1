"""Write a tariff as a workbook whose calculator reads the tables through live formulas."""

import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
from openpyxl import Workbook
from openpyxl.styles import Alignment
from openpyxl.worksheet.hyperlink import Hyperlink

from claimzoo.credibility.tariff.table import Table
from claimzoo.credibility.tariff.workbook import calculator, cells, sheets
from claimzoo.credibility.tariff.workbook.cells import Rules
from claimzoo.files import require_folder, write_atomically

_OWN_SHEETS = "Calculator", "Summary", "Workings", "Lists"


def require_path(path: str | os.PathLike[str]) -> None:
    """Refuse a wrong path before the work."""
    if require_folder(path).suffix.lower() != ".xlsx":
        raise ValueError(f"Cannot write {path}: the name must end in .xlsx.")


def write(
    path: str | os.PathLike[str],
    frames: Mapping[Table, pd.DataFrame],
    summary: pd.DataFrame,
    lines: Sequence[str],
    rules: Rules,
) -> Path:
    """Write the calculator, a summary, a sheet for each table, and what the calculator needs."""
    book = Workbook()
    book.remove(book.active)
    titles = cells.sheet_titles([table.name for table in frames], _OWN_SHEETS)
    order = [*_OWN_SHEETS[:2], *titles, *_OWN_SHEETS[2:]]
    front, overview, *own, workings, lists = map(cells.new_sheet, [book] * len(order), order)
    listed = cells.Lists(lists)
    written = [
        sheets.write_table(sheet, table, frame, rules, listed)
        for sheet, (table, frame) in zip(own, frames.items(), strict=True)
    ]
    base = _summarise(overview, summary, titles, lines, rules)
    calculator.write(front, workings, listed, written, base, rules)
    buffer = io.BytesIO()
    book.save(buffer)
    return write_atomically(path, buffer.getvalue())


def _summarise(
    sheet: cells.Sheet, summary: pd.DataFrame, titles: list[str], lines: Sequence[str], rules: Rules
) -> str:
    """List the tables and the notes, and return the address of the base premium."""
    cells.put(sheet, 1, 1, "Tariff", font=cells.TITLE)
    cells.put(sheet, 3, 1, "Base premium", font=cells.BOLD)
    cells.put(sheet, 3, 2, rules.base, font=cells.BOLD, number_format=rules.premium_format)
    cells.heading(sheet, 5, 1, ["table", *summary.columns])
    for row, (title, line) in enumerate(zip(titles, summary.itertuples(), strict=True), 6):
        for column, value in enumerate(line, 1):
            style = {"number_format": rules.relativity_format} if column > 4 else {}
            cells.put(sheet, row, column, value, alignment=cells.RIGHT, **style)
        link = sheet.cell(row, 1)
        link.hyperlink = Hyperlink(link.coordinate, f"{cells.quoted(title)}!A1")
        link.font, link.alignment = cells.LINK, Alignment()
    for row, text in enumerate(lines, len(summary) + 7):
        cells.put(sheet, row, 1, text, alignment=Alignment(wrap_text=True, vertical="top"))
        sheet.merge_cells(start_row=row, start_column=1, end_row=row, end_column=6)
        sheet.row_dimensions[row].height = 15 * (1 + len(text) // 115)
    cells.set_widths(sheet, [28, 14, 36, 28, 12, 12])
    return cells.address(sheet, 3, 2)
