"""Find the table in a grid: under its header, and apart from titles, notes and other tables."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables.reading.grid import Grid, address, column_letters, listed
from claimzoo.tables.reading.layout.headers import UNIT, Top, are_numbers, joined, tidy_name

_ROWS_SEARCHED = 200
_MOST_NOTES = 30
_YEAR_OR_PERIOD = re.compile(r"\D{0,3}(19|20)\d\d\b.*|\d+")


def find_table(
    grid: Grid, header: Sequence[int] | None, notes: list[str]
) -> tuple[list[str], Grid]:
    """Return the columns' names, and the rows under them that hold data."""
    filled = np.array([each.filled for each in grid.columns], dtype=bool, ndmin=2).T
    rows = np.flatnonzero(filled.any(axis=1))
    if len(rows) == 0:
        raise DataError("The file is empty, or the range or sheet that was chosen is.")
    rows = _without_footnotes(grid, filled, _without_rules(grid, rows), notes)
    if header is None:
        top = rows[:_ROWS_SEARCHED]
        heads = top[Top(grid.text(top), grid.rows[top]).header(notes)]
    elif len(heads := rows[np.isin(grid.rows[rows], header)]) < len(set(header)):
        raise DataError(f"header= names {listed('row', header)}, but the file has nothing there.")
    names, body = joined(grid, heads), rows[rows > heads[-1]]
    if _has_row_names(names, grid, heads[-1], body):
        names, first = np.roll(names, 1), grid.columns[0].take(body)
        filled[body, 0] &= not np.array_equal(first.reading.point[first.codes], body - heads[-1])
    used = _used_columns(grid, filled, names, heads[-1], body, notes)
    if not used.all():
        is_held = filled[:, used].any(axis=1)
        body = _without_footnotes(grid, filled & used, body[is_held[body]], notes)
    _note_short_rows(grid, body, np.flatnonzero(names != "")[-1], notes)
    body = _without_others(grid, filled & used, heads, body, notes)
    _note_lone_labels(grid, filled & used, body, notes)
    is_one_run = len(body) > 0 and body[-1] - body[0] == len(body) - 1
    table = grid.take(slice(body[0], body[-1] + 1) if is_one_run else body, used)
    named = [name or f"column {i + 1}" for i, name in enumerate(names[used])]
    return list(distinct(named)), _with_labels_filled(table, named, notes)


def distinct(names: Iterable[str]) -> pd.Index:
    """Return the column names, or raise if two are the same."""
    index = pd.Index(list(names))
    if index.has_duplicates:
        raise DataError(
            f"Two columns are named {index[index.duplicated()][0]!r}. Rename one, or choose the "
            "table with range= or its header with header=."
        )
    return index


def _without_rules(grid: Grid, rows: Array) -> Array:
    """Drop the line of dashes that Markdown and SQL tools draw under a header."""
    lines = [" ".join(each).strip() for each in grid.text(rows[:6])]
    rules = [at for at, line in enumerate(lines) if re.fullmatch(r"(:?[-=]{3,}[:+]? *)+", line)]
    return np.delete(rows, rules) if len(rules) < len(rows) else rows


def _without_footnotes(grid: Grid, filled: Array, rows: Array, notes: list[str]) -> Array:
    """Drop a last line of prose, such as a source, that stands alone in the first column."""
    for _ in range(_MOST_NOTES):
        if len(rows) <= 2 or filled[rows[-1]].sum() != 1:
            break
        above, text = grid.columns[filled[rows[-1]].argmax()].text(rows[-2:])
        others = filled[rows[-_ROWS_SEARCHED:-1]]
        is_prose = re.search(r"[^\W\d]{3}.*[ :]|^[#*`]|^\(?\d+ rows", text[:300]) is not None
        steps = np.diff(grid.rows[rows[-_ROWS_SEARCHED:]])
        is_apart = steps[-1] > 1 and np.median(steps) == 1
        is_wide = np.median(others.sum(axis=1)) > 1
        is_odd = above[:1].isdigit() or re.match(r"[#*(`]|\w+:", text)
        if not (is_prose and is_wide and (is_apart or is_odd or others[-1].sum() == 1)):
            break
        notes.append(f"Row {grid.rows[rows[-1]]:,} is a note, and was left out: {text[:60]!r}.")
        rows = rows[:-1]
    return rows


def _has_row_names(names: Array, grid: Grid, head: int, body: Array) -> bool:
    """Return whether, as R writes it, each row opens with a name or number that has no heading."""
    if grid.lengths is None or len(body) == 0 or names[0] == "":
        return False
    is_one_longer = (grid.lengths[body] == grid.lengths[head] + 1).all()
    if not (is_one_longer and grid.columns[grid.lengths[head]].filled[body].any()):
        return False
    first = grid.columns[0].text(body[:_ROWS_SEARCHED])
    # A decimal comma without quotes makes a row longer too.
    is_marked = grid.separator != "," or grid.is_literal(first[0])
    return is_marked and len(set(first)) == len(first)


def _used_columns(
    grid: Grid, filled: Array, names: Array, head: int, body: Array, notes: list[str]
) -> Array:
    """Return which columns belong to the table. What stands beside it does not."""
    is_named, cells = names != "", filled[body]
    last, counts = np.flatnonzero(is_named)[-1], np.count_nonzero(cells, axis=0)
    beyond = cells[:, last + 1 :].any(axis=1)
    if grid.lengths is not None and beyond.any():
        beyond &= grid.lengths[body] > grid.lengths[head]
        if (beyond & cells[:, last + 1]).any():
            raise DataError(
                f"Row {grid.rows[body[beyond][0]]:,} has more cells than the header. Name the "
                "column, or put quotes around a value that holds the separator."
            )
    used = is_named | (counts > 0)
    # Columns with an empty one between them, in the file and not only in the grid.
    block = np.cumsum(~used | (np.diff(grid.places, prepend=0) > 1))
    is_apart = ~np.isin(block, block[is_named]) & (np.arange(len(used)) > last)
    is_aside = used & ~is_named & (is_apart | (2 * counts < len(body)))
    is_aside[: last + 1] &= block[: last + 1] < block[is_named][0]
    if is_aside.any():
        at, column = np.nonzero(cells[:, is_aside])
        places = map(address, grid.rows[body[at[:11]]], grid.places[is_aside][column[:11]])
        notes.append(f"Left out as notes beside the table: {listed('cell', places)}.")
        if grid.separator == "," and not is_apart[is_aside].all():
            notes[-1] += " If a comma in a value has pushed the row along, put the value in quotes."
    side = used & ~is_aside & (block == block[last]) & (block != block[is_named][0])
    length = int(cells[:, side].any(axis=1).sum()) if side.sum() > 1 else len(body)
    if length != cells[:, used & ~side & ~is_aside].any(axis=1).sum() and side.sum() > 1:
        notes.append(
            f"The columns from {column_letters(grid.places[side][0])} on stand apart, and have "
            "another number of rows. If they are another table, choose one with range=."
        )
    return used & ~is_aside


def _note_short_rows(grid: Grid, body: Array, last: int, notes: list[str]) -> None:
    if grid.lengths is None:
        return
    lengths = grid.lengths[body]
    is_triangle = len(set(lengths[:4])) == 4 and (np.diff(lengths) <= 0).all()
    if (short := lengths < grid.places[last]).any() and not is_triangle:
        notes.append(
            f"{short.sum():,} rows, from row {grid.rows[body[short][0]]:,}, have fewer cells than "
            "the header; the rest were read as blank. Was the file cut short?"
        )


def _without_others(
    grid: Grid, filled: Array, heads: Array, body: Array, notes: list[str]
) -> Array:
    """Drop repeated headers, a row of units, and a last few rows that are not of the table."""
    if len(body) > 1 and all(map(UNIT.fullmatch, grid.text(body[:1])[0])):
        notes.append(f"Row {grid.rows[body[0]]:,} holds units, and was left out.")
        body = body[1:]
    repeats = np.concatenate([_repeats(grid, filled, head, body) for head in heads])
    body = _above_other_blocks(grid, filled, heads[0], body, repeats, notes)
    if len(repeats):
        notes.append(f"The header is repeated in row {grid.rows[repeats.min()]:,}, left out.")
        body = body[~np.isin(body, repeats)]
    return body


def _repeats(grid: Grid, filled: Array, head: int, body: Array) -> Array:
    """Return the rows that say what this row of the header does."""
    for at in sorted(np.flatnonzero(filled[head]), key=lambda at: len(grid.columns[at].typed)):
        column = grid.columns[at]
        if len(body):
            is_same = np.array(pc.equal(column.labels, column.text([head])[0]))
            body = body[is_same[column.codes[body]]]
    return body[(filled[body] == filled[head]).all(axis=1)]


def _above_other_blocks(
    grid: Grid, filled: Array, head: int, body: Array, repeats: Array, notes: list[str]
) -> Array:
    """Refuse a second table below this one, and leave out a few rows of figures under it."""
    starts = np.flatnonzero(np.diff(grid.rows[body]) > 1) + 1
    titled = np.searchsorted(body, repeats[:_MOST_NOTES]) - 1
    titled = titled[(titled > 0) & (filled[body[titled]].sum(axis=1) == 1)]
    if 2 * len(starts) > len(body) > 4:  # every other line is empty
        return body
    for start in sorted({*starts[:_MOST_NOTES], *starts[-1:], *titled}):
        before = grid.text(body[max(start - _MOST_NOTES, 0) : start])
        below = grid.text(after := body[start : start + _MOST_NOTES])
        is_numeric = are_numbers(before).sum(axis=0) > (before != "").sum(axis=0) / 2
        lone = int((filled[after].sum(axis=1) > 1).argmax())
        words = (below[lone] != "") & ~are_numbers(below[lone]) & is_numeric
        is_header = words.sum() > 1 and not are_numbers(below[lone]).any()
        is_header &= len(set(below[lone][words])) == words.sum() and len(after) > lone + 1
        if start in titled or (lone > 0 if after[lone] in repeats else is_header):
            used = grid.places[filled[np.r_[head, body[:start]]].any(axis=0)]
            corners = (
                address(grid.rows[head], used[0]),
                address(grid.rows[body[start - 1]], used[-1]),
            )
            raise DataError(
                f"Another table starts in row {grid.rows[after[0]]:,}. Choose one with range=, "
                f"such as range='{':'.join(corners)}' for the first."
            )
        first = int(filled[body[0]].argmax())
        is_last = start == starts[-1] and len(body) - start <= _MOST_NOTES and start > 2
        has_years = all(map(_YEAR_OR_PERIOD.fullmatch, before[:-1, first]))
        if is_last and has_years and not any(map(_YEAR_OR_PERIOD.fullmatch, below[:, first])):
            labels = ", ".join(repr(tidy_name(each)[:30]) for each in below[:3, first] if each)
            if labels:
                rows = listed("row", grid.rows[after])
                notes.append(f"Left out as figures under the table: {rows} ({labels}).")
                return body[:start]
        if is_last and _are_sparse(filled[body[start:]], filled[body[:start][-_ROWS_SEARCHED:]]):
            rows = listed("row", grid.rows[after])
            notes.append(f"Left out as notes under the table: {rows}.")
            return body[:start]
    return body


def _are_sparse(rows: Array, others: Array) -> bool:
    """Return whether each row fills at most half of the columns that the others always do."""
    always = others.all(axis=0)
    return bool(always.sum() > 2 and (2 * rows[:, always].sum(axis=1) <= always.sum()).all())


def _note_lone_labels(grid: Grid, filled: Array, body: Array, notes: list[str]) -> None:
    """Name rows of one cell of words among full ones, since they may be headings or notes."""
    counts = np.count_nonzero(filled, axis=1)[body]
    if not 0 < 3 * len(lone := body[counts == 1]) <= len(body) or np.median(counts) < 3:
        return
    cells = grid.text(lone := lone[:_MOST_NOTES])[filled[lone]]
    if (is_word := ~are_numbers(cells)).any():
        notes.append(
            f"Kept as data, although only one cell is filled: "
            f"{listed('row', grid.rows[lone[is_word]])} ({cells[is_word][0][:30]!r}). If that is a "
            "note, remove it. If it names the rows below it, give those a column of their own."
        )


def _with_labels_filled(table: Grid, names: list[str], notes: list[str]) -> Grid:
    """Give a label to each row that it stands for: those merged with it, or blank below it."""
    columns, amounts = list(table.columns), list[str]()
    for at, place in enumerate(table.places):
        areas = [a for a in table.merged if a.left == place and a.top >= table.rows[:1].sum()]
        ends = np.searchsorted(table.rows, [(a.top, a.bottom + 1) for a in areas])
        spans = [(start, end) for start, end in ends if end > start + 1]
        if not spans:
            continue
        codes, values = columns[at].codes.copy(), columns[at].reading.likelier
        values = values[codes[[start for start, _ in spans]]]
        is_year = (values >= 1900) & (values <= 2100)
        is_code = (values % 1 == 0) & (is_year | (at < min(2, len(names) - 1)))
        if not (np.isnan(values) | is_code).all():
            amounts.append(repr(names[at]))
            continue
        for start, end in spans:
            codes[start:end] = codes[start]
        columns[at] = replace(columns[at], codes=codes).take(slice(None))
    if amounts:
        notes.append(
            f"Merged cells hold numbers in {listed('column', amounts)}. So that no amount counts "
            "twice, each stands in its first row alone."
        )
    return _with_outline_filled(replace(table, columns=columns), names, notes)


def _with_outline_filled(table: Grid, names: list[str], notes: list[str]) -> Grid:
    """Fill the outer labels of a pivot table, or of merged cells that were saved as CSV."""
    columns, opens = list(table.columns), np.zeros(len(table.rows), dtype=bool)
    for at, (column, inner) in enumerate(zip(table.columns[:-2], table.columns[1:], strict=False)):
        filled = column.filled
        if len(filled) < 4 or not filled[0] or filled.mean() > 0.7 or (opens & ~filled).any():
            break
        # Each label heads one run within the label outside it, and the runs repeat inner labels.
        heads = pd.DataFrame({"outer": np.cumsum(opens)[filled], "own": column.codes[filled]})
        inside = inner.codes[inner.filled]
        if heads.duplicated().any() or len(set(inside[:_ROWS_SEARCHED])) > 0.7 * len(inside):
            break
        if not inner.filled[0] or (column.reading.likelier % 1 > 0).any():
            break
        source = np.maximum.accumulate(np.arange(len(filled)) * filled)
        columns[at], opens = replace(column, codes=column.codes[source]).take(slice(None)), filled
        notes.append(
            f"Column {names[at]!r} names each group of rows once, as a pivot table does, so its "
            "labels were filled down."
        )
    return replace(table, columns=columns)
