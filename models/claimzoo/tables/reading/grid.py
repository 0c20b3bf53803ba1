"""A file's cells as they stand, before any table is found in them."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables.limits import MAX_CELLS, MAX_COLUMNS, require_memory
from claimzoo.tables.reading.numbers import Reading, read_numbers, text_series

_SAMPLE = 5_000
_BYTES_PER_CELL = 30
_CORNER = r"\$?([A-Z]{0,3})\$?(\d{0,9})"


class Area(NamedTuple):
    """A block of cells. Rows and columns count from 1, and both ends are inside it."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read B3:F20. Rows or columns that are left out, as in B:F and B3:F, have no end."""
        found = re.fullmatch(f"{_CORNER}:{_CORNER}", str(text).strip().upper())
        if found and any(found.groups()):
            left, top, right, bottom = found.groups()
            ends = int(bottom or 2**62), column_number(right) or 2**62
            area = cls(int(top or 1), column_number(left) or 1, *ends)
            if 0 < area.top <= area.bottom and area.left <= area.right:
                return area
        raise ValueError(f"range names two corners, such as 'B3:F20', not {text!r}.")

    def holds(self, row: Any, column: Any) -> Any:
        """Return whether these cells are inside."""
        is_level = (row >= self.top) & (row <= self.bottom)
        return is_level & (column >= self.left) & (column <= self.right)


@dataclass(frozen=True)
class Column:
    """Cells as positions in a list of labels, so that a repeated label is worked on once.

    Attributes
    ----------
    typed : pyarrow.Array
        The labels, with any spaces around them. A label may stand more than once.
    codes : ndarray
    stored : ndarray or None
        For a workbook, each label's number where the cell holds one, and otherwise NaN.
    """

    typed: pa.Array
    codes: Array
    stored: Array | None = None

    @classmethod
    def of(cls, cells: Any) -> Self:
        """Return a column of strings."""
        if not isinstance(cells, pa.ChunkedArray):
            cells = pa.chunked_array([pa.array(cells, pa.large_string())])
        sample = cells.slice(max(len(cells) - _SAMPLE, 0) // 2, _SAMPLE)
        if len(cells) > _SAMPLE and len(sample.unique()) > 0.7 * _SAMPLE:
            return cls(cells.combine_chunks(), np.arange(len(cells)))
        encoded = cells.dictionary_encode().combine_chunks()
        return cls(encoded.dictionary, encoded.indices.to_numpy().astype(np.intp))

    @cached_property
    def labels(self) -> pa.Array:
        """The labels without the spaces around them."""
        return pc.utf8_trim_whitespace(self.typed)

    @cached_property
    def reading(self) -> Reading:
        """The labels as numbers."""
        if self.stored is None:
            return read_numbers(self.labels)
        point, comma, text = self.stored.copy(), self.stored.copy(), np.isnan(self.stored)
        point[text], comma[text], currencies = read_numbers(self.labels.filter(text))
        return Reading(point, comma, currencies)

    @property
    def filled(self) -> Array:
        """Which cells hold anything."""
        return (pc.binary_length(self.labels).to_numpy() > 0)[self.codes]

    def text(self, rows: Any) -> list[str]:
        """Return a few cells."""
        return list(self.labels.take(self.codes[rows]).to_pylist())

    def having(self, pattern: str, among: Array | None = None) -> Array:
        """Return which labels hold a pattern, in any letter case. Only those `among` are tried."""
        labels = self.labels if among is None else self.labels.filter(among)
        found = np.array(pc.match_substring_regex(labels, pattern, ignore_case=True))
        if among is None:
            return found
        everywhere = among.copy()
        everywhere[among] = found
        return everywhere

    def take(self, rows: Any) -> Self:
        """Return some of the cells, with only the labels that they use."""
        codes, is_used = self.codes[rows], np.zeros(len(self.typed), dtype=bool)
        is_used[codes] = True
        if is_used.all():
            used: Any = slice(None)
        elif len(codes) and is_used[codes.min() : codes.max()].all():
            used, codes = slice(codes.min(), codes.max() + 1), codes - codes.min()
        else:
            used, codes = is_used, (np.cumsum(is_used) - 1)[codes]

        def kept(labels: pa.Array) -> pa.Array:
            return labels[used] if isinstance(used, slice) else labels.filter(used)

        taken = type(self)(
            kept(self.typed), codes, None if self.stored is None else self.stored[used]
        )
        if "labels" in vars(self):
            vars(taken)["labels"] = kept(self.labels)

        if "reading" in vars(self) and len(self.typed) > _SAMPLE:
            vars(taken)["reading"] = self.reading.take(used)
        return taken

    def with_cells(self, rows: Any, cells: Sequence[str]) -> Self:
        """Return the column with other text in some rows."""
        codes = self.codes.copy()
        codes[rows] = len(self.typed) + np.arange(len(cells))
        typed = pa.concat_arrays([self.typed, pa.array(cells, pa.large_string())])
        stored = None if self.stored is None else np.r_[self.stored, np.full(len(cells), np.nan)]
        return type(self)(typed, codes, stored)

    def series(self, rows: Array, name: str) -> pd.Series:
        """Return all the cells under their row numbers, for a message."""
        return text_series(self.labels.take(self.codes)).set_axis(rows).rename(name)


@dataclass(frozen=True)
class Grid:
    """Columns of equal length.

    Attributes
    ----------
    rows, places : ndarray
        The number in the file of each row, and of each column.
    separator : str or None
        For text, what parted the cells.
    lengths : ndarray or None
        For text whose rows differ in length, the number of cells in each.
    merged : list of Area
    hidden_rows, hidden_places : sequence of int
    is_literal : callable
        Whether the file marks a label as text, which it does by quotes or by the type of a cell.
    """

    columns: list[Column]
    rows: Array
    places: Array
    separator: str | None = None
    lengths: Array | None = None
    merged: list[Area] = field(default_factory=list)
    hidden_rows: Sequence[int] = ()
    hidden_places: Sequence[int] = ()
    is_literal: Callable[[str], bool] = bool

    def take(self, rows: Any = slice(None), places: Any = slice(None)) -> Self:
        """Return some rows and columns, chosen by position."""
        columns = [self.columns[at].take(rows) for at in np.arange(len(self.columns))[places]]
        lengths = None if self.lengths is None else self.lengths[rows]
        numbers = {"rows": self.rows[rows], "places": self.places[places]}
        return replace(self, columns=columns, lengths=lengths, **numbers)

    def within(self, area: Area) -> Self:
        """Return the cells of an area."""
        is_inside = area.holds(area.top, self.places)
        taken = self.take(area.holds(self.rows, area.left), is_inside)
        # A row's length says nothing once some of its cells are cut off.
        return taken if is_inside.all() else replace(taken, lengths=None)

    def text(self, rows: Any) -> Array:
        """Return a few rows, as an array of Python's strings."""
        return np.array([column.text(rows) for column in self.columns], dtype=object).T


def require_size(rows: float, columns: int, what: str = "The file") -> None:
    """Raise if a grid would be beyond the limits."""
    if columns > MAX_COLUMNS:
        raise DataError(f"{what} has {columns:,} columns; the limit is {MAX_COLUMNS:,}.")
    size = f"{rows:,.0f} rows by {columns:,} columns"
    if rows * columns > MAX_CELLS:
        raise DataError(f"{what} spans {size}; the limit is {MAX_CELLS:,} cells.")
    require_memory(_BYTES_PER_CELL * rows * columns, f"{what}, of {size},", "Save it as Parquet.")


def column_number(letters: str) -> int:
    """Return 1 for A and 27 for AA."""
    return sum(26**power * (ord(each) - 64) for power, each in enumerate(reversed(letters)))


def column_letters(number: int) -> str:
    """Undo `column_number`."""
    rest, last = divmod(number - 1, 26)
    return (column_letters(rest) if rest else "") + chr(65 + last)


def address(row: int, column: int) -> str:
    """Return a cell's name, such as B3."""
    return f"{column_letters(column)}{row}"


def listed(noun: str, items: Iterable[object], most: int = 10) -> str:
    """Return "row 4", or "rows 4, 7, 8", or the first few and a count of the rest."""
    items = list(items)
    more = f" and {len(items) - most:,} more" * (len(items) > most)
    return f"{noun}{'s' * (len(items) > 1)} {', '.join(map(str, items[:most]))}{more}"
