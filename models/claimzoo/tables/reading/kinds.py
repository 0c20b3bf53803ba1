"""Give each column of text its type."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.reading.dates import read_dates
from claimzoo.tables.reading.numbers import Reading, read_numbers

_ALWAYS_BLANK = ["", "#N/A", "N/A", "n/a", "NULL", "null", "NaN", "nan", "<NA>", "\\N"]
# Among labels these are labels: NA is North America, and None is a level of cover.
BLANK_AMONG_VALUES = [
    *_ALWAYS_BLANK,
    *("NA", "na", "n.a.", "N.A.", "None", "none", "Null", "NAN", "NaT", "missing", "#NA"),
    *("-", "--", "\u2013", "\u2014", ".", "?"),
]


def any_numbers(cells: pd.Series) -> Array:
    """Return the cells that are numbers, and NaN for the others, under the likelier mark."""
    values, filled = np.full(len(cells), np.nan), (cells != "").to_numpy(dtype=bool)
    values[filled] = min(read_numbers(cells[filled]), key=lambda each: np.isnan(each).sum())
    return values


def with_types(
    table: pd.DataFrame,
    decimal: str | None,
    dayfirst: bool | None,
    text: Collection[str],
    expects_points: bool,
    notes: list[str],
) -> pd.DataFrame:
    """Return numbers, dates and truth values where a whole column is such, and text elsewhere.

    A column that reads under both decimal marks follows the other columns. If they are silent,
    `expects_points` says whether 1.234 is safely a little over one.
    """
    values, readings = {}, {}
    for name, stated in table.items():
        is_blank = stated.isin(BLANK_AMONG_VALUES).to_numpy()
        values[name] = cells = stated[~is_blank] if is_blank.any() else stated
        if len(cells) and name not in text and not _is_identifier(cells):
            readings[name] = read_numbers(cells)
    shown = {mark for each in readings.values() if len(each.marks) == 1 for mark in each.marks}
    typed = {}
    for name, cells in values.items():
        found: pd.Index | Array | None = None
        if name in readings and readings[name].marks:
            mark = _decimal_mark(cells, readings[name], decimal, shown, expects_points)
            found = readings[name].under(mark)
            if found.dtype.kind == "f" and (found % 1 == 0).all() and (abs(found) < 2**53).all():
                found = found.astype(np.int64)
        elif name in readings:
            found = read_dates(cells, dayfirst)
            if found is None and cells.head(1).str.lower().isin(["true", "false"]).all():
                truth = cells.str.lower().map({"true": True, "false": False})
                found = truth.to_numpy(dtype=bool) if truth.notna().all() else None
            if found is None:
                notes += _nearly_numbers(cells, readings[name])
        if found is not None:
            typed[name] = pd.Series(found, cells.index).reindex(table.index)
        elif len(cells) == 0 and name not in text and not (table[name] == "NA").all():
            typed[name] = pd.Series(np.nan, table.index)
        else:
            typed[name] = table[name].astype(str).mask(table[name].isin(_ALWAYS_BLANK))
    return pd.DataFrame(typed)


def _is_identifier(cells: pd.Series) -> bool:
    """Return whether digits would be lost as numbers: leading zeros, or more than fit."""
    if not cells.head(20).str.isdigit().all():
        return False
    lengths = cells.str.len()
    loses = (cells.str.startswith("0") & (lengths > 1)) | (lengths > 15)
    return bool(loses.any() and cells.str.isdigit().all())


def _decimal_mark(
    cells: pd.Series, reading: Reading, decimal: str | None, shown: set[str], expects_points: bool
) -> str:
    if len(reading.marks) == 1:
        return next(iter(reading.marks))
    differs = reading.point != reading.comma
    if decimal is not None or not differs.any():
        return decimal or "."
    if len(shown) == 1:
        return next(iter(shown))
    example = cells[differs].iloc[0]
    if expects_points and "," not in example:
        return "."
    raise DataError(
        f"Column {cells.name!r} has numbers such as {example!r}, and nothing in the file shows "
        "whether that mark is a decimal or separates thousands. Settle it with decimal='.' or "
        "decimal=','."
    )


def _nearly_numbers(cells: pd.Series, reading: Reading) -> list[str]:
    unread = min(map(np.isnan, reading), key=np.sum)
    if unread.mean() > 0.34:
        return []
    rows = columns.name_rows(cells, unread)
    return [f"Column {cells.name!r} was read as text, because it is not a number in file {rows}."]
