"""Write a table for a spreadsheet."""

import io
import os
from pathlib import Path

import pandas as pd

from claimzoo.files import write_atomically

_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> Path:
    """Write a table, such as a tariff, with its index as the first columns.

    A label never becomes a formula. In a workbook it is stored as text; in CSV, one that a
    spreadsheet would run, such as "=A1", gets a leading apostrophe.

    Parameters
    ----------
    table : DataFrame
    path : str or path
        Ending in .csv or .xlsx. An existing file is replaced only once the new one is whole.

    Returns
    -------
    Path
    """
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        # The byte-order mark is what makes Excel read accents rightly.
        return write_atomically(path, csv_text(table).encode("utf-8-sig"))
    if suffix != ".xlsx":
        raise ValueError(f"Cannot write {path}: the name must end in .csv or .xlsx.")
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        table.reset_index(allow_duplicates=True).to_excel(writer, index=False, freeze_panes=(1, 0))
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e"):
                    cell.data_type = "s"
    return write_atomically(path, buffer.getvalue())


def csv_text(table: pd.DataFrame) -> str:
    """Return a table and its index as CSV, in which no label is a formula."""
    flat = table.reset_index(allow_duplicates=True).rename(columns=_inert)
    safe = flat.apply(lambda it: it.astype(object).map(_inert) if it.dtype.kind == "O" else it)
    return safe.to_csv(index=False, lineterminator="\n")


def _inert(value: object) -> object:
    if not isinstance(value, str) or not value.startswith(_STARTS_A_FORMULA):
        return value
    return value if value[1:].replace(".", "", 1).isdigit() and value[0] == "-" else f"'{value}"
