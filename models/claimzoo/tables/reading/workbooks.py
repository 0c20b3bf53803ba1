"""An xlsx sheet as a grid of text, like a CSV file's."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any

import pandas as pd

from claimzoo.errors import DataError, suggest
from claimzoo.tables.reading.delimited import as_grid


def cells(content: bytes, sheet: str | None, max_bytes: int, notes: list[str]) -> pd.DataFrame:
    """Return the cells, indexed by row number from 1."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > max_bytes:
            raise DataError(f"The workbook unpacks to {size:,} bytes; the limit is {max_bytes:,}.")
        with warnings.catch_warnings():
            # It warns of styles and extensions that it drops; only values are wanted.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            page = _chosen(book, sheet, notes)
            page.reset_dimensions()
            rows = [[_text(cell) for cell in row] for row in page.iter_rows()]
    except (zipfile.BadZipFile, KeyError, SyntaxError, OSError) as error:
        raise DataError(f"The file is not a whole xlsx workbook: {error}") from None
    return as_grid(rows).fillna("").rename(index=lambda row: row + 1)


def _chosen(book: Any, sheet: str | None, notes: list[str]) -> Any:
    if sheet in book.sheetnames:
        return book[sheet]
    if sheet is not None:
        raise DataError(f"The workbook has no sheet {sheet!r}. {suggest(sheet, book.sheetnames)}")
    visible = [page for page in book.worksheets if page.sheet_state == "visible"]
    filled = [page for page in visible if any(v is not None for row in page.values for v in row)]
    tables = [page for page in filled if _holds_numbers(page)]
    if len(filled) > 1 and len(tables) == 1:
        notes.append(f"Only the sheet {tables[0].title!r} holds numbers, so that one was read.")
        return tables[0]
    if len(filled) > 1:
        names = ", ".join(repr(page.title) for page in filled)
        raise DataError(f"The workbook has data in the sheets {names}. Choose one with sheet=.")
    return filled[0] if filled else book.worksheets[0]


def _holds_numbers(page: Any) -> bool:
    values = (value for row in page.iter_rows(max_row=200, values_only=True) for value in row)
    return any(re.fullmatch(r"[-\d., ]*\d", str(value)) for value in values)


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if value == int(value):
        padded = re.fullmatch(r"0{2,}", cell.number_format or "")
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    # With an exponent, 1.234 cannot be mistaken for a thousand.
    return f"{value:.16e}"
