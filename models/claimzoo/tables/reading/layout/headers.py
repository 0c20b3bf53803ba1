"""Tell which rows name the columns, and join them into one name for each."""

import re
from collections import Counter

import numpy as np

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables.reading.grid import Grid, listed
from claimzoo.tables.reading.kinds import BLANK_AMONG_VALUES
from claimzoo.tables.reading.numbers import CURRENCY

_NUMBER = re.compile(
    rf"[-+(]?\s*({CURRENCY}|[^\w\s])?\s*[-(]?\d[\d.,'\s]*([eE][-+]?\d+)?(\s*({CURRENCY}))?[^\w\s]{{0,2}}",
    re.IGNORECASE,
)
UNIT = re.compile(
    r"(\(\D+\)|\[\D+\]|[-$€£¥₺%#]|usd|eur|gbp|chf|tl|years?|days?|[$€£]? ?'?000s?)?", re.IGNORECASE
)
_MOST_ROWS = 4
_LONGEST_NUMBER = 60


def tidy_name(name: object) -> str:
    """Return a name without stray spaces."""
    return " ".join(str(name).split())


def are_numbers(cells: Array) -> Array:
    """Return which of a few cells look like numbers."""
    found = [len(each) < _LONGEST_NUMBER and bool(_NUMBER.fullmatch(each)) for each in cells.flat]
    return np.array(found, dtype=bool).reshape(cells.shape)


class Top:
    """The first rows of a file that hold anything."""

    def __init__(self, cells: Array, rows: Array) -> None:
        self._cells, self._rows = cells, rows
        self._filled, self._is_number = cells != "", are_numbers(cells)
        self._is_word = self._filled & ~self._is_number & ~np.isin(cells, BLANK_AMONG_VALUES)

    def header(self, notes: list[str]) -> Array:
        """Return the positions of the header's rows."""
        first = last = self._widest()
        above = self._completing_rows(first)
        if self._is_number[first].any() and above:
            return np.array(above)
        if self._is_data(first):
            raise DataError(
                f"Row {self._rows[first]:,} holds numbers, and no row above it names the columns. "
                "Add a header row, or if this is one, say so with "
                f"header={self._rows[first]}."
            )
        while last - first < _MOST_ROWS and self._continues(first, last + 1):
            last += 1
        if last > first and self._filled[first][self._filled[last]].all():
            rows = listed("row", self._rows[first : last + 1])
            notes.append(f"The header was taken to be {rows}. If it is not, name it with header=.")
        while last - first < _MOST_ROWS and self._needs_row_above(first, last):
            first -= 1
        return np.arange(first, last + 1)

    def _widest(self) -> int:
        """Return the first row that spans the table."""
        filled, is_number = self._filled, self._is_number
        cells = filled.sum(axis=1)
        if np.median(cells) == 1 and cells[-1] == 1:
            return max(0, int(is_number.any(axis=1).argmax()) - 1)
        # The header names every column that most rows fill, except perhaps the first.
        usual = filled[len(filled) // 2 :].mean(axis=0) > 0.5
        covers = filled[:, usual][:, 1:].all(axis=1) & (cells > 1)
        covers &= filled[:, usual][:, :1].all(axis=1) | ~filled[:, : usual.argmax() + 1].any(axis=1)
        words = covers & ~is_number.any(axis=1)
        first = int(covers.argmax())
        # In a narrow table, a title such as "Exported, today" is as wide as the header.
        steps = np.diff(self._rows)
        for at in np.flatnonzero(words)[:5][::-1]:
            starts_block = at > 0 and steps[at - 1] > 1 and np.median(steps) == 1
            is_first = at == first or (starts_block and not is_number[first:at].all(axis=0).any())
            below = is_number[at + 1 : at + 2].any()
            if below and is_first and words[first:at].sum() + 1 >= at - first:
                first = int(at)
                break
        # Most rows of a triangle are short, so a title may span those. It spans no long one.
        widest = cells[first : first + 2 * _MOST_ROWS].max()
        for at in range(first, min(first + _MOST_ROWS + 1, len(cells))):
            if 2 * cells[at] > widest:
                return at if at == first or not self._is_data(at) else first
        return first

    def _is_axis(self, at: int) -> bool:
        """Return whether a row's numbers are headings, as a triangle's ages are."""
        cells = self._cells[at][self._is_number[at]]
        if not all(re.fullmatch(r"\d{1,9}([.,]\d{1,3})?|\d{1,3}(,\d{3})+", c) for c in cells):
            return False
        values = np.array([float(re.sub(r",(\d{3})", r"\1", c).replace(",", ".")) for c in cells])
        steps = np.diff(values)
        if len(values) == 1:
            return bool(1900 <= values[0] <= 2100)
        is_round = (
            (values % 1 == 0).all() or (values <= 1).all() or len(set(steps)) == 1 < len(steps)
        )
        return bool(
            is_round and ((steps > 0).all() or (steps == -1).all() or self._restarts(values))
        )

    def _restarts(self, values: Array) -> bool:
        """Return whether headings run twice or more, as under Paid and under Incurred."""
        run = int((values[1:] == values[0]).argmax()) + 1
        is_repeated = run > 1 and len(values) % run == 0 and (values[run:] == values[:-run]).all()
        return bool(is_repeated and (np.diff(values[:run]) > 0).all())

    def _is_data(self, at: int) -> bool:
        if not self._is_number[at].any():
            return False
        first = self._filled[at:].any(axis=0).argmax()
        recurs = (self._cells[at + 1 :] == self._cells[at]).any(axis=0) & self._is_word[at]
        is_repeat = (self._cells[at + 1 :] == self._cells[at]).all(axis=1).any()
        if self._is_number[at, first] or (recurs.any() and not is_repeat):
            return True
        # Among names such as "q1" and "q2", a lone number that heads a column of words is a name.
        is_like_below = self._is_number[at + 1 :, self._is_number[at]].any(axis=0).all()
        return bool(is_like_below) and not self._is_axis(at)

    def _completing_rows(self, at: int) -> list[int]:
        """Return the rows of words just above, if between them they name this row's cells."""
        needed, rows = self._filled[at].copy(), list[int]()
        is_data, size, between = self._is_data(at), needed.sum(), list[int]()
        for row in range(at - 1, max(at - _MOST_ROWS, 0) - 1, -1):
            is_adjacent = row == at - 1 or self._rows[row + 1] - self._rows[row] == 1
            names = self._filled[row] & needed
            if not is_adjacent or (self._is_number[row].any() and not self._is_axis(row)):
                break
            if names.any() and not (rows and self._filled[row].sum() < 2):
                needed &= ~names
                rows, between = [row, *between, *rows], []
            elif rows and not names.any():  # a middle row, if one above it has more names
                between.insert(0, row)
            else:
                break
        is_enough = not needed.any() or (is_data and 2 * needed.sum() < size)
        return rows if is_enough and (is_data or len(rows) > 1 or size > 2) else []

    def _continues(self, first: int, at: int) -> bool:
        """Return whether a row holds the rest of the names, and not the first data."""
        if at + 1 >= len(self._rows) or self._rows[at] - self._rows[at - 1] > 1:
            return False
        if all(map(UNIT.fullmatch, self._cells[at])) or self._is_number[first:at].any():
            return False
        below = slice(at + 1, None)
        is_numeric = self._is_number[below].sum(axis=0) > 0.9 * self._filled[below].sum(axis=0)
        start = self._filled[first].argmax()
        lacks_label = not self._filled[at, start] and self._filled[below, start].all()
        if self._is_number[at].any():
            is_spanned = (
                len(set(self._cells[first][self._is_number[at]])) < self._is_number[at].sum()
            )
            return bool(lacks_label and is_spanned and self._is_axis(at))
        words = self._cells[at][self._is_word[at] & is_numeric]
        if (self._filled[at] & is_numeric).sum() > len(words) or not len(words):
            return False
        return bool(lacks_label or len(set(words)) > 1)

    def _needs_row_above(self, first: int, last: int) -> bool:
        """Return whether the row above has what is missing here, or tells equal names apart."""
        if first == 0 or self._rows[first] - self._rows[first - 1] > 1:
            return False
        above, own = self._filled[first - 1], self._filled[first : last + 1].any(axis=0)
        if (above & ~own & self._filled[last + 1 :].any(axis=0)).any() and above.sum() > 1:
            return True
        names = [name for name in self._cells[last] if name]
        return bool(first == last and len(set(names)) < len(names) and above.sum() > 1)


def joined(grid: Grid, heads: Array) -> Array:
    """Return a name for each column: the words that stand over it, from the top down."""
    cells = np.vectorize(tidy_name, otypes=[object])(grid.text(heads))
    lowest = cells[-1].copy()
    for row, at in enumerate(heads[:-1]):
        spans = [a for a in grid.merged if a.top == grid.rows[at] and a.right > a.left]
        for place in range(1, cells.shape[1]):
            is_merged = any(a.left < grid.places[place] <= a.right for a in spans)
            # In CSV, only the names below show how far a heading reaches.
            reaches = (cells[row + 1 :, place - 1 : place + 1] != "").any(axis=0).all()
            if not cells[row, place] and (is_merged if spans else reaches):
                cells[row, place] = cells[row, place - 1]
    names = [" ".join(dict.fromkeys(filter(None, column))) for column in cells.T]
    # Ages need no "Development year" before them, unless that tells them from others.
    counts = Counter(lowest)
    is_bare = are_numbers(lowest) & np.array([counts[name] == 1 for name in lowest])
    return np.where(is_bare, lowest, np.array(names, dtype=object))
