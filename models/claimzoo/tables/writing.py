"""Write tables for a spreadsheet."""

import csv
import io
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.files import require_folder, require_writable, write_atomically
from claimzoo.tables.canonical import canonical
from claimzoo.tables.limits import SHEET_COLUMNS, SHEET_ROWS

_STARTS_A_FORMULA = re.compile(r"(?!-(\d+\.?\d*|\.\d+)\Z)'*[-=+@\t\r]")
# A label that a reader would trim, or take for a blank, unless it is in quotes.
_NEEDS_QUOTES = re.compile(r"(?is)\s.*|.*\s|#.*|n/a|null|nan|<na>|\\n|.*[;|\t\r].*")
# XML cannot hold these, so a workbook spells them as _x0001_. That spelling needs it too.
# So does a text of spaces alone, which openpyxl does not mark as one to keep.
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)|\A\s(?=\s*\Z)")
_LONGEST_TEXT = 32_767
_EXACT_DIGITS = 15
_ROWS_MEASURED = 200
# Longer tables are for programs, and number formats would double the time to write them.
_READ_BY_PEOPLE = 5_000


def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> Path:
    """Write a table, such as a tariff, with its index as the first columns.

    A label never becomes a formula. In a workbook it is stored as text; in CSV, one that a
    spreadsheet would run, such as "=A1", gets a leading apostrophe, which `read_table` removes.

    Parameters
    ----------
    table : DataFrame
    path : str or path
        Ending in .csv or .xlsx. An existing file is replaced only once the new one is whole.

    Returns
    -------
    Path
    """
    return write_tables({"Sheet1": table}, path)


def write_tables(tables: Mapping[str, pd.DataFrame], path: str | os.PathLike[str]) -> Path:
    """Write a workbook with a sheet for each table, or the first table alone as CSV."""
    if _suffix(require_folder(path)) == ".csv":
        text = csv_text(next(iter(tables.values())), guards_labels=True)
        # The byte-order mark is what makes Excel read accents rightly.
        return write_atomically(path, text.encode("utf-8-sig", errors="backslashreplace"))
    from openpyxl import Workbook

    flat = {title: table.reset_index(allow_duplicates=True) for title, table in tables.items()}
    for table in flat.values():
        require_room(path, *table.shape)
    cells = {title: [_cells(each) for _, each in table.items()] for title, table in flat.items()}
    book, buffer = Workbook(write_only=True), io.BytesIO()
    for title, table in flat.items():
        _fill(book.create_sheet(title), table, cells[title])
    book.save(buffer)
    return write_atomically(path, buffer.getvalue())


def require_table_path(path: str | os.PathLike[str]) -> Path:
    """Raise unless a table can be written there, so that no work is done in vain."""
    _suffix(path)
    return require_writable(path)


def require_room(path: str | os.PathLike[str], rows: int, columns: int = 1) -> None:
    """Raise if the file is a workbook, and a sheet cannot hold a table of this size."""
    if _suffix(path) == ".xlsx" and (rows >= SHEET_ROWS or columns > SHEET_COLUMNS):
        raise DataError(
            f"Cannot write {path}: a sheet holds {SHEET_ROWS - 1:,} rows and {SHEET_COLUMNS:,} "
            f"columns, and the table has {rows:,} rows. Write it as .csv."
        )


def csv_text(table: pd.DataFrame, guards_labels: bool = False) -> str:
    """Return a table and its index as CSV, in which no label is a formula.

    With `guards_labels`, all text is in quotes if any label would otherwise not come back.
    """
    flat = table.reset_index(allow_duplicates=True)
    columns, labels = [], set[object]()
    for _, values in flat.items():
        if values.dtype.kind == "O":
            codes, distinct = pd.factorize(values.astype(object))
            labels |= set(distinct)
            values = pd.Series(np.array([*map(_inert, distinct), None], dtype=object)[codes])
        columns.append(values)
    safe = pd.concat(columns, axis=1).set_axis([_inert(_name(each)) for each in flat], axis=1)
    is_fragile = any(isinstance(each, str) and _NEEDS_QUOTES.fullmatch(each) for each in labels)
    quoting = csv.QUOTE_NONNUMERIC if guards_labels and is_fragile else csv.QUOTE_MINIMAL
    return safe.to_csv(index=False, lineterminator="\n", quoting=quoting)


def _suffix(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".xlsx"):
        raise ValueError(f"Cannot write {path}: the name must end in .csv or .xlsx.")
    return suffix


def _name(heading: object) -> object:
    """Return a heading of several levels as one."""
    return " ".join(map(str, heading)).strip() if isinstance(heading, tuple) else heading


def _inert(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _STARTS_A_FORMULA.match(value) else value


def _cells(values: pd.Series) -> list[Any]:
    """Return a column as Python's numbers, flags, dates and text, with None for a blank."""
    is_mixed = values.dtype == object and pd.api.types.infer_dtype(values).startswith("mixed")
    values = values if is_mixed else canonical(values)
    cells = values.astype(object).where(values.notna(), None).tolist()
    return [_cell(each, values.name) for each in cells]


def _cell(value: Any, name: object) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if value is None or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, int) and abs(value) < 10**_EXACT_DIGITS:
        return value
    if isinstance(value, pd.Timestamp) and 1900 < value.year <= 9999:
        clock = value.tz_localize(None).to_pydatetime(warn=False)
        return clock.date() if value == value.normalize() else clock
    text = str(value).encode(errors="backslashreplace").decode()
    text = _UNWRITABLE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)
    if len(text) > _LONGEST_TEXT:
        raise DataError(
            f"Column {name!r} has a text of {len(text):,} characters, and a cell holds "
            f"{_LONGEST_TEXT:,}. Write the table as .csv."
        )
    return text


def _fill(sheet: Any, table: pd.DataFrame, columns: list[list[Any]]) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    def written(value: Any, shown: str | None = None) -> Any:
        # openpyxl would keep only 16 of a float's 17 digits, and take "=A1" for a formula.
        needs_care = isinstance(value, str) and value.startswith(("=", "#"))
        if not (
            needs_care or (isinstance(value, float) and (shown or float(f"{value:.16g}") != value))
        ):
            return value
        cell = WriteOnlyCell(sheet, value if isinstance(value, str) else repr(value))
        cell.data_type = "s" if isinstance(value, str) else "n"
        if shown:
            cell.number_format = shown
        return cell

    names = [str(_cell(str(_name(each)), "names")) for each in table.columns]
    formats = [_number_format(cells) if len(cells) < _READ_BY_PEOPLE else None for cells in columns]
    heading = [WriteOnlyCell(sheet, name) for name in names]
    for at, (cell, cells) in enumerate(zip(heading, columns, strict=True), 1):
        texts = [len(each) for each in cells[:_ROWS_MEASURED] if isinstance(each, str)]
        width = min(max(len(cell.value) + 3, 14, *(each + 2 for each in texts)), 100)
        sheet.column_dimensions[get_column_letter(at)].width = width
        cell.data_type = "s"
        cell.font, cell.alignment = Font(bold=True), Alignment("left" if texts else "right")
    sheet.freeze_panes = "A2"
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    sheet.append(heading)
    for row in zip(*columns, strict=True):
        sheet.append(list(map(written, row, formats)))


def _number_format(cells: list[Any]) -> str | None:
    """Return a format that shows a column of floats to about four digits. All are stored."""
    sizes = [abs(each) for each in cells if isinstance(each, float) and each]
    if not sizes or all(each % 1 == 0 and each < 10_000 for each in sizes):
        return None
    decimals = 3 - math.floor(math.log10(sorted(sizes)[len(sizes) // 2]))
    return None if abs(decimals) > 8 else "#,##0" + ("." + "0" * decimals) * (decimals > 0)
