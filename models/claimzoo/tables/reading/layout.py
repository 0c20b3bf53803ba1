"""Find the table in a grid: below any titles, and above any notes and totals."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array

_ROWS_SEARCHED = 200
_LOOKS_NUMERIC = r"[-+(]?[^\w\s]?\s?\d[\d.,\s]*([eE][-+]?\d+)?[^\w\s]{0,2}"
_UNIT = r"(\(\D+\)|\[\D+\]|[-$€£¥₺%#]|usd|eur|gbp|chf|tl|years?|days?)?"
TOTAL_WORDS = "tota|\\bsum|gesamt|toplam"
_TOTAL = r"(grand ?|sub-? ?)?(totals?|totale|totaal|totalt|sum|summe|gesamt|toplam):?"


def tidy_name(name: object) -> str:
    """Return a name without stray spaces."""
    return " ".join(str(name).split())


def find_table(grid: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Return the rows under the header, trimmed, with its names and without empty ones."""
    absent = grid.isna()
    grid = grid.fillna("").apply(lambda cells: cells.str.strip())
    filled = (grid != "").to_numpy(dtype=bool)
    rows = np.flatnonzero(filled.any(axis=1))
    if len(rows) == 0:
        raise DataError("The file is empty.")
    rows = _without_footnotes(grid, filled, rows, notes)
    at = _header_position(grid.iloc[rows[:_ROWS_SEARCHED]], filled[rows[:_ROWS_SEARCHED]])
    header, body = grid.iloc[rows[at]].map(tidy_name), rows[at + 1 :]
    if header[header != ""].str.fullmatch(_LOOKS_NUMERIC).all():
        raise DataError("The first row holds numbers. Add a header row that names the columns.")
    used = (header != "").to_numpy() | filled[body].any(axis=0)
    last = np.flatnonzero(header != "")[-1]
    if (beyond := filled[body, last + 1 :].any(axis=1)).any():
        raise DataError(
            f"Row {grid.index[body[beyond][0]]:,} has more cells than the header. Name the column, "
            "or put quotes around a value that holds the separator."
        )
    if (short := absent.iloc[body, last].to_numpy()).any():
        notes.append(
            f"{short.sum():,} rows, from row {grid.index[body[short][0]]:,}, have fewer cells than "
            "the header; the rest were read as blank. Was the file cut short?"
        )
    repeats = (grid.iloc[body, last] == grid.iloc[rows[at], last]).to_numpy(dtype=bool, copy=True)
    repeats[repeats] = (grid.iloc[body[repeats]] == grid.iloc[rows[at]]).all(axis=1)
    if repeats.any():
        notes.append(f"The header is repeated in row {grid.index[body[repeats][0]]:,}, left out.")
    body = body[~repeats]
    if len(body) > 1 and grid.iloc[body[0]].str.fullmatch(_UNIT, case=False).all():
        notes.append(f"Row {grid.index[body[0]]:,} holds units, and was left out.")
        body = body[1:]
    is_one_run = len(body) > 0 and body[-1] - body[0] == len(body) - 1
    table = grid.iloc[slice(body[0], body[-1] + 1) if is_one_run else body, used]
    names = distinct(name or f"column {i + 1}" for i, name in enumerate(header[used]))
    return table.set_axis(names, axis=1)


def distinct(names: Iterable[str]) -> pd.Index:
    """Return the column names, or raise if two are the same."""
    index = pd.Index(list(names))
    if index.has_duplicates:
        raise DataError(f"Two columns are named {index[index.duplicated()][0]!r}. Rename one.")
    return index


def _without_footnotes(grid: pd.DataFrame, filled: Array, rows: Array, notes: list[str]) -> Array:
    """Drop a last line of prose, such as a source, that stands alone in the first column."""
    while len(rows) > 2 and filled[rows[-1]].sum() == 1:
        column = filled[rows[-1]].argmax()
        text, others = grid.iloc[rows[-1], column], filled[rows[:-1]]
        is_prose = re.search(r"[^\W\d]{3}.*[ :]|^[#*`]|^\(?\d+ rows", text) is not None
        is_apart = rows[-1] - rows[-2] > 1 and np.median(np.diff(rows)) == 1
        is_wide = np.median(others.sum(axis=1)) > 1
        is_odd = grid.iloc[rows[-2], column][:1].isdigit() or re.match(r"[#*(`]|\w+:", text)
        if not (is_prose and is_wide and (is_apart or is_odd or others[-1].sum() == 1)):
            break
        notes.append(f"Row {grid.index[rows[-1]]:,} is a note, and was left out: {text[:60]!r}.")
        rows = rows[:-1]
    return rows


def _header_position(top: pd.DataFrame, filled: Array) -> int:
    is_number = top.apply(lambda cells: cells.str.fullmatch(_LOOKS_NUMERIC)).to_numpy(dtype=bool)
    cells = filled.sum(axis=1)
    if np.median(cells) == 1 and cells[-1] == 1:
        return max(0, int(is_number.any(axis=1).argmax()) - 1)
    # The header names every column that most rows fill, except perhaps a first one of row numbers.
    usual = filled[len(filled) // 2 :].mean(axis=0) > 0.5
    covers = filled[:, usual].all(axis=1) | (filled[:, usual][:, 1:].all(axis=1) & ~filled[:, 0])
    words = covers & ~is_number.any(axis=1)
    first = int(covers.argmax())
    # In a narrow table, a title such as "Exported, today" is as wide as the header.
    steps = np.diff(top.index)
    for at in np.flatnonzero(words)[:5][::-1]:
        starts_block = at > 0 and steps[at - 1] > 1 and np.median(steps) == 1
        below = is_number[at + 1 : at + 2].any()
        if below and (starts_block or at == first) and words[first:at].sum() + 1 >= at - first:
            return int(at)
    return first


def totals_rows(table: pd.DataFrame, to_numbers: Callable[[pd.Series], Array]) -> list[int]:
    """Return the row numbers of totals and subtotals.

    A row is one if it adds up the rows above it and is labelled as a total, or is last and lacks
    a label that all others have. A first or last row that alone says "Total" needs no sum.
    """
    if len(table) < 3:
        return []
    labelled, alone = np.zeros((2, len(table)), dtype=bool)
    for _, cells in table.iloc[:, :3].items():
        has_word = cells.str.contains(TOTAL_WORDS, case=False).to_numpy(dtype=bool, copy=True)
        if 0 < has_word.sum() <= len(table) / 2:
            words = cells[has_word].str.lower()
            exact = words.str.fullmatch(_TOTAL).to_numpy(dtype=bool)
            near = words.str.fullmatch(rf"(.* )?{_TOTAL}( .*)?").to_numpy(dtype=bool)
            labelled[has_word] |= near
            alone[has_word] |= exact & ~words.duplicated(keep=False).to_numpy()
    last_is_blank = (table.iloc[-1] == "").to_numpy(dtype=bool)
    lacks_label = any((table.iloc[:-1, at] != "").all() for at in np.flatnonzero(last_is_blank)[:3])
    if not labelled.any() and not lacks_label:
        return []
    values = np.column_stack([to_numbers(cells) for _, cells in table.items()])
    running = np.nancumsum(np.where(labelled[:, None], np.nan, values), axis=0)
    found, since = [], np.zeros(values.shape[1])
    for at in np.flatnonzero(labelled)[:10_000]:
        adds_up = _equal(values[at], np.array([running[at], running[at] - since])).any()
        if adds_up or (alone[at] and at in (0, len(table) - 1)):
            found.append(at)
            since = running[at]
    agrees = _equal(values[-1], running[-1] - values[-1]) & ((values[:-1] > 0).sum(axis=0) > 1)
    is_unlabelled = lacks_label and not np.isnan(values[-1][~last_is_blank]).any()
    if is_unlabelled and 2 * agrees.sum() >= (~last_is_blank).sum():
        found.append(len(table) - 1)
    return table.index[found].tolist()


def _equal(stated: Array, total: Array) -> Array:
    return np.isclose(stated, total, rtol=1e-4, atol=0) & (total != 0)
