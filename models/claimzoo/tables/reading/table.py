"""From a file to a typed table."""

import io
import os
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from claimzoo.errors import DataError, DataWarning, suggest, warn
from claimzoo.numerics.threads import map_on_threads
from claimzoo.tables import limits
from claimzoo.tables.canonical import from_arrow
from claimzoo.tables.reading import clean, delimited, formats, kinds, layout
from claimzoo.tables.reading.grid import Area, Grid, column_letters, listed
from claimzoo.tables.reading.layout import totals, wide
from claimzoo.tables.reading.layout.headers import tidy_name
from claimzoo.tables.reading.workbooks import Workbook

# The key in a frame's attrs for the words above its header.
TITLES = "claimzoo_titles"
_TITLE_ROWS = 20
_LARGE = 2**20
_LABELS_COMPARED, _FEW_LABELS = 100_000, 2_000


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] = (),
    text: Sequence[str] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | Sequence[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: int | Sequence[int] | None = None,
    range: str | None = None,
    dash: str | None = None,
    unpivot: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read CSV, a workbook or Parquet, packed or not, as people really save them.

    Parameters
    ----------
    path : str or path
        Delimited text, xlsx, xls, xlsb, ods or Parquet, which may be in a zip or gzip file.
    columns : iterable of str, optional
        Names that you expect. A header that differs only in letter case, spaces or underscores
        takes yours.
    text : sequence of str, optional
        Columns to keep as text, whatever they look like.
    decimal : {".", ","}, optional
        Needed only where the file does not show it, as when every number is like 1,234.
    dayfirst : bool, optional
        Needed only where every date is like 01/02/2007.
    sheet : str or sequence of str, optional
        Needed only where several sheets hold data, or a zip file holds several files. With
        `unpivot`, several sheets give one table, with a column of values named after each.
    encoding, separator : str, optional
        By default they are detected.
    header : int or sequence of int, optional
        The row or rows that name the columns, counted from 1 as a spreadsheet does.
    range : str, optional
        The cells to read, header included, such as "B3:F20". "B:F" and "B3:F" have no last row.
    dash : {"zero", "blank"}, optional
        What a dash means among numbers. By default it is zero where it has spaces after it or a
        currency, as in Excel's Accounting format, and otherwise blank.
    unpivot : sequence of str, optional
        Make a triangle or a pivot table long. The last two names are for its column headings and
        its values, and any before them are for its first columns: ``["year", "age", "paid"]``.

    Returns
    -------
    DataFrame

    Raises
    ------
    DataError
        If the file is ambiguous or broken. The message names the option that settles it.

    Warns
    -----
    DataWarning
        For each thing that was left out or looks wrong, such as a totals row.
    """
    values = {"text": text, "decimal": decimal, "dayfirst": dayfirst, "dash": dash}
    place = {"sheet": sheet, "header": header, "range": range, "unpivot": unpivot}
    table, notes = read_with_notes(
        path, columns=columns, encoding=encoding, separator=separator, **values, **place
    )
    for note in notes:
        warn(note, DataWarning)
    table.attrs.pop(TITLES, None)
    return table.reset_index(drop=True)


@limits.naming_exhaustion("The file", "Split it, or keep only the columns that you need.")
def read_with_notes(
    path: str | os.PathLike[str],
    *,
    sheet: Any = None,
    encoding: Any = None,
    separator: Any = None,
    **options: Any,
) -> tuple[pd.DataFrame, list[str]]:
    """Do `read_table`, but index the rows by their place in the file, and return the notes.

    It also takes ``labels``: the `kinds.Hints` of that name.
    """
    request, notes = _Request.of(**options), list[str]()
    sheets = [sheet] if sheet is None or np.ndim(sheet) == 0 else list(sheet)
    if len(sheets) != 1 and not (sheets and request.unpivot):
        raise ValueError("Several sheets can be read at once only with unpivot=.")
    content, kind, is_member = formats.read_content(Path(path).expanduser(), sheets[0])
    if len(sheets) > 1 and (is_member or kind in (formats.PARQUET, formats.TEXT)):
        raise DataError("Several sheets can be read only from one workbook.")
    sheets = [None] if is_member else sheets
    if kind == formats.PARQUET:
        table = request.from_typed(_parquet(content), notes)
    elif kind == formats.TEXT:
        is_usual = (request.hints.decimal, encoding, separator) == (None, None, None)
        may_be_clean = len(content) > _LARGE and is_usual and request.takes_whole_file
        if may_be_clean and (found := clean.read_if_clean(content, request.named, request.hints)):
            return found[0], _similar_labels(found[1])
        grid = delimited.split(delimited.decode(content, encoding, notes), separator)
        table = request.from_grid(grid, notes)
    else:
        book = Workbook(content, kind)
        tables = {}
        for name in sheets:
            own: list[str] = []
            tables[name] = request.from_grid(book.cells(name, request.area, own), own)
            notes += [f"Sheet {name!r}: {note}" if len(sheets) > 1 else note for note in own]
        table = tables[sheets[0]]
        if len(tables) > 1:
            table = wide.side_by_side(tables, table.columns[-1])
            table = table.set_axis(request.named(table.columns), axis=1)
        if kind != formats.XLSX and len(blank := table.columns[table.isna().any()]):
            notes.append(
                f"In {kind} an error looks like an empty cell, so the blanks in "
                f"{listed('column', map(repr, blank))} may be errors. In xlsx they are named."
            )
    return table, notes + _similar_labels(table)


@dataclass(frozen=True)
class _Request:
    """The options that apply once a file's cells are known."""

    columns: list[str]
    hints: kinds.Hints
    header: list[int] | None
    area: Area | None
    unpivot: list[str]

    @classmethod
    def of(
        cls,
        columns: Iterable[str] = (),
        text: Any = (),
        header: Any = None,
        range: Any = None,
        unpivot: Any = None,
        **hints: Any,
    ) -> "_Request":
        for name, valid in (("decimal", (".", ",")), ("dash", ("zero", "blank"))):
            if hints.get(name) not in (None, *valid):
                raise ValueError(f"{name} is {valid[0]!r} or {valid[1]!r}, not {hints[name]!r}.")
        if hints.get("dayfirst") not in (None, True, False):
            raise ValueError(f"dayfirst is true or false, not {hints['dayfirst']!r}.")
        rows = None if header is None else np.atleast_1d(header)
        if rows is not None and not (rows.dtype.kind == "i" and len(rows) and (rows > 0).all()):
            raise ValueError(
                f"header is a row's number or a list of them, counted from 1, not {header!r}."
            )
        names = list(unpivot) if isinstance(unpivot, list | tuple) else []
        if unpivot is not None and (len(names) < 2 or not all(isinstance(n, str) for n in names)):
            raise ValueError(
                "unpivot names the new columns for the headings and the values, such as "
                f"['age', 'paid'], not {unpivot!r}."
            )
        stated = kinds.Hints(text=[text] if isinstance(text, str) else list(text), **hints)
        area = None if range is None else Area.parse(range)
        return cls(list(columns), stated, None if rows is None else rows.tolist(), area, names)

    @property
    def takes_whole_file(self) -> bool:
        return not (self.header or self.area or self.unpivot)

    def named(self, found: Iterable[object]) -> pd.Index:
        return _named(found, [*self.columns, *self.hints.text])

    def from_typed(self, table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
        if self.header or self.area:
            raise ValueError("Parquet names its own columns, so it takes no header= or range=.")
        table = table.set_axis(self._renamed(table.columns), axis=1)
        text = [name for name in (*self.hints.text, *self.hints.labels) if name in table]
        table = table.assign(**{name: table[name].astype(str) for name in text})
        return self._long(table, np.arange(table.shape[1]) + 1, notes) if self.unpivot else table

    def from_grid(self, grid: Grid, notes: list[str]) -> pd.DataFrame:
        if not {*self.hints.text, *self.columns} & set(grid.text(slice(1)).flat):
            grid = delimited.split_again(grid, notes)
        found, body = layout.find_table(
            grid.within(self.area) if self.area else grid, self.header, notes
        )
        names = self._renamed(found)
        for name in set(self.hints.text) - set(names) - set(self.columns):
            raise DataError(f"The file has no column {name!r}. {suggest(name, names)}")
        map_on_threads(lambda each: each.reading, body.columns, kinds.threads_for(body))
        body = totals.without_totals(body, notes)
        if len(hidden := body.rows[np.isin(body.rows, body.hidden_rows)]):
            notes.append(
                f"Hidden rows were read with the rest: {listed('row', hidden)}. If a filter was "
                "meant to leave them out, copy the visible rows to a new sheet."
            )
        if len(hidden := body.places[np.isin(body.places, body.hidden_places)]):
            shown = listed("column", map(column_letters, hidden))
            notes.append(f"Hidden columns were read with the rest: {shown}.")
        table = kinds.with_types(names, body, self.hints, notes)
        above = grid.text(np.flatnonzero(grid.rows[:_TITLE_ROWS] < body.rows[:1].sum()))
        table.attrs[TITLES] = " ".join(filter(None, above.flat))
        if self.unpivot:
            return self._long(table, body.places, notes)
        if (
            self.header is None
            and any(name.isdecimal() for name in names)
            and wide.heading_runs(table)
        ):
            notes.append(
                "The columns are headed by numbers, as in a triangle or a pivot table. For a row "
                "per cell, name the new columns, as in unpivot=['origin', 'age', 'paid']."
            )
        return table

    def _renamed(self, found: Iterable[object]) -> pd.Index:
        """Return the names, with those that `unpivot` gives to the first columns."""
        first, names = self.unpivot[:-2], list(found)
        return self.named([*first, *names[len(first) :]][: len(names)])

    def _long(self, table: pd.DataFrame, places: Any, notes: list[str]) -> pd.DataFrame:
        long = wide.unpivoted(table, places, self.unpivot, self.hints.dayfirst, notes)
        return long.set_axis(self.named(long.columns), axis=1)


def _parquet(content: bytes) -> pd.DataFrame:
    try:
        stored = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        groups = (stored.metadata.row_group(at) for at in range(stored.num_row_groups))
        if (size := sum(group.total_byte_size for group in groups)) > limits.MAX_BYTES:
            raise DataError(
                f"The file unpacks to {size:,} bytes; the limit is {limits.MAX_BYTES:,}."
            )
        rows, width = stored.metadata.num_rows, stored.metadata.num_columns
        if rows > limits.MAX_ROWS:
            raise DataError(f"The file has {rows:,} rows; the limit is {limits.MAX_ROWS:,}.")
        what = f"The file's {rows:,} rows by {width:,} columns"
        limits.require_memory(
            12 * rows * width, what, "Pass its path to fit, which reads it in parts."
        )
        table = from_arrow(stored.read(use_pandas_metadata=True))
    except (DataError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, TypeError) as error:
        raise DataError(f"The file is not whole Parquet: {error}") from None
    table = table.reset_index(drop=not any(table.index.names))
    return table.set_axis(table.index + 1)


def _named(found: Iterable[object], expected: list[str]) -> pd.Index:
    names = [tidy_name(name) for name in found]
    wanted = {_folded(name): name for name in expected if name not in names}
    return layout.distinct(n if n in expected else wanted.get(_folded(n), n) for n in names)


def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFC", name).casefold().replace("_", " ").split())


def _similar_labels(table: pd.DataFrame | dict[str, pd.Series]) -> list[str]:
    """Return a note for each column with labels that differ only in letter case or spaces."""
    notes = []
    for name, values in table.items():
        if pd.api.types.infer_dtype(values) in ("string", "categorical", "bytes"):
            labels = pd.Series(values.unique()[:_LABELS_COMPARED]).dropna().astype(str)
            key = labels.str.lower().str.replace(r"\s|\.$", "", regex=True)
            if len(key) < _FEW_LABELS:
                key = key.str.normalize("NFKC")
            if (alike := key.duplicated()).any():
                spellings = " and ".join(map(repr, labels[key == key[alike].iloc[0]]))
                notes.append(
                    f"Column {name!r} has labels that differ only in case or spaces, such as "
                    f"{spellings}. They count as different levels; correct them if they are one."
                )
    return notes
