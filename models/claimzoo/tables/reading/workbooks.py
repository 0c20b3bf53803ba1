"""A workbook's sheet as a grid, like a CSV file's."""

import datetime
import io
import pickle
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from claimzoo.errors import DataError, suggest
from claimzoo.tables import limits
from claimzoo.tables.reading import formats, xlsx
from claimzoo.tables.reading.grid import Area, Column, Grid, address, listed, require_size

_ROWS_SEARCHED = 200
_PROCESS_MEMORY = 3 * 2**30


class _Sheet(NamedTuple):
    is_visible: bool
    read: Callable[[], tuple[Grid, xlsx.Findings]]


class Workbook:
    """The sheets of an xlsx, xls, xlsb or ods file, each read when it is first needed."""

    def __init__(self, content: bytes, kind: str) -> None:
        is_xlsx = kind == formats.XLSX
        self._sheets = _xlsx_sheets(content) if is_xlsx else _other_sheets(content, kind)
        if not self._sheets:
            raise DataError("The workbook has no worksheet.")

    @property
    def visible(self) -> list[str]:
        """The names of the sheets that its author sees."""
        return [name for name, sheet in self._sheets.items() if sheet.is_visible]

    def cells(self, sheet: str | None, area: Area | None, notes: list[str]) -> Grid:
        """Return the cells of a sheet, by default the only one with data."""
        grid, found = self._sheets[self._chosen(sheet, notes)].read()
        errors = {at: text for at, text in found.errors.items() if not area or area.holds(*at)}
        if errors:
            cells = listed("cell", (f"{address(*at)} ({text})" for at, text in errors.items()))
            notes.append(f"Errors were read as blank: {cells}.")
        if empty := [address(*at) for at in found.uncalculated if not area or area.holds(*at)]:
            notes.append(
                f"Formulas that were never calculated were read as blank: {listed('cell', empty)}. "
                "Open the workbook in a spreadsheet, and save it again."
            )
        return grid

    def _chosen(self, sheet: str | None, notes: list[str]) -> str:
        if sheet is not None:
            alike = [name for name in self._sheets if name.strip().lower() == str(sheet).lower()]
            if sheet in self._sheets or len(alike) == 1:
                return sheet if sheet in self._sheets else alike[0]
            raise DataError(f"The workbook has no sheet {sheet!r}. {suggest(sheet, self._sheets)}")
        filled, tables, visible = list[str](), list[str](), self.visible or list(self._sheets)
        for name in visible if len(visible) > 1 else ():
            # Two tables settle it, so the sheets after them are listed unread.
            grid = None if len(tables) > 1 else self._sheets[name].read()[0]
            filled += [name] * (grid is None or any(each.filled.any() for each in grid.columns))
            tables += [name] * (grid is not None and _holds_numbers(grid))
        if len(filled) > 1 and len(tables) == 1:
            notes.append(f"Only the sheet {tables[0]!r} holds numbers, so that one was read.")
            return tables[0]
        if len(filled) > 1:
            names = ", ".join(map(repr, filled))
            raise DataError(f"The workbook has data in the sheets {names}. Choose one with sheet=.")
        return (filled or visible)[0]


def _holds_numbers(grid: Grid) -> bool:
    columns = (each.take(slice(_ROWS_SEARCHED)) for each in grid.columns)
    return any(each.having(r"^[-\d., ]*\d$").any() for each in columns)


def _calamine[T](work: Callable[[], T]) -> T:
    try:
        return work()
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in Rust does not derive from Exception
        raise DataError(f"The file is not a whole xlsx workbook: {error}") from None


def _xlsx_sheets(content: bytes) -> dict[str, _Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    def opened(package: bytes) -> Any:
        return _calamine(lambda: CalamineWorkbook.from_filelike(io.BytesIO(package)))

    def read(name: str) -> tuple[Grid, xlsx.Findings]:
        with formats.opened_zip(content) as archive:
            found = xlsx.scan(archive, name)
        own = opened(found.package) if found.package else book
        sheet = _calamine(lambda: own.get_sheet_by_name(name))
        grid = _as_grid(sheet.start, _calamine(sheet.to_python))
        if found.rows is not None and found.places is not None:
            grid = replace(
                grid, rows=found.rows[grid.rows - 1], places=found.places[grid.places - 1]
            )
        grid = replace(grid, hidden_rows=found.hidden_rows, hidden_places=found.hidden_places)
        return replace(_as_shown(grid, found), merged=found.merged), found

    book = opened(content)
    return {
        each.name: _Sheet(each.visible == SheetVisibleEnum.Visible, cache(partial(read, each.name)))
        for each in book.sheets_metadata
        if each.typ == SheetTypeEnum.WorkSheet
    }


def _other_sheets(content: bytes, kind: str) -> dict[str, _Sheet]:
    memory = int(min(_PROCESS_MEMORY, limits.available_memory()))
    script = Path(__file__).with_name("sheet_process.py")
    # -P keeps this folder's numbers.py from standing in for Python's own.
    command = [sys.executable, "-P", str(script), str(memory)]
    done = subprocess.run(command, input=content, capture_output=True, check=False)
    sheets = "it is damaged, or has a cell far from the rest"
    if done.returncode == 0:
        sheets = pickle.loads(done.stdout)
    if isinstance(sheets, str):
        raise DataError(f"The {kind} workbook cannot be read: {sheets}. Save it as xlsx or CSV.")

    def read(start: Any, rows: list[list[Any]], merged: Any) -> tuple[Grid, xlsx.Findings]:
        areas = [Area(*(at + 1 for at in (*first, *last))) for first, last in merged or ()]
        return replace(_as_grid(start, rows), merged=areas), xlsx.Findings()

    return {name: _Sheet(shown, cache(partial(read, *cells))) for name, shown, *cells in sheets}


def _as_grid(start: tuple[int, int] | None, rows: list[list[Any]]) -> Grid:
    if start is None or not rows:
        return Grid([], np.arange(0), np.arange(0))
    require_size(len(rows), len(rows[0]), "The sheet")
    cells = np.empty((len(rows), len(rows[0])), dtype=object)
    cells[:] = rows
    numbers, places = (at + 1 + np.arange(n) for at, n in zip(start, cells.shape, strict=True))
    return Grid([_as_column(each) for each in cells.T], numbers, places)


def _as_column(cells: Any) -> Column:
    kinds = np.fromiter(map(type, cells), object, len(cells))
    is_number = (kinds == float) | (kinds == int)  # noqa: E721
    codes = np.empty(len(cells), dtype=np.intp)
    codes[is_number], numbers = pd.factorize(cells[is_number].astype(float), use_na_sentinel=False)
    others, distinct = pd.factorize(cells[~is_number], use_na_sentinel=False)
    codes[~is_number] = len(numbers) + others
    is_whole = (numbers == np.round(numbers)) & (np.abs(numbers) < 1e15)
    whole = pa.array(np.where(is_whole, numbers, 0).astype(np.int64)).cast(pa.large_string())
    shown = pc.if_else(is_whole, whole, pa.array(numbers).cast(pa.large_string()))
    labels = pa.concat_arrays([shown, pa.array(map(_text, distinct), pa.large_string())])
    return Column(labels, codes, np.r_[numbers, np.full(len(distinct), np.nan)])


def _text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value)


def _as_shown(grid: Grid, found: xlsx.Findings) -> Grid:
    """Put in the leading zeros of formats, and take out the stand-ins for formulas' results."""
    changes = defaultdict[int, dict[int, int]](dict)
    for (row, place), digits in (found.padded | dict.fromkeys(found.uncalculated, 0)).items():
        changes[place][row] = digits
    columns = list(grid.columns)
    for at in np.flatnonzero(np.isin(grid.places, list(changes))):
        digits_of, column = changes[grid.places[at]], columns[at]
        assert column.stored is not None
        rows = np.flatnonzero(np.isin(grid.rows, list(digits_of)))
        rows = rows[np.nan_to_num(column.stored[column.codes[rows]], nan=0.5) % 1 == 0]
        cells = zip(column.text(rows), map(digits_of.__getitem__, grid.rows[rows]), strict=True)
        columns[at] = column.with_cells(rows, [text.zfill(n) if n else "" for text, n in cells])
    return replace(grid, columns=columns)
