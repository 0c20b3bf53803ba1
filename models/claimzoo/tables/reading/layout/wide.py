"""Make a triangle or a pivot table long: one row for each cell."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.reading.dates import read_dates
from claimzoo.tables.reading.grid import address, listed
from claimzoo.tables.reading.layout import distinct
from claimzoo.tables.reading.layout.totals import TOTAL
from claimzoo.tables.reading.numbers import read_numbers
from claimzoo.tables.spellings.labels import match_labels

_NUMBER = r"\d{1,9}(?:[.,]\d+)*(?:[eE]\+\d\d)?"
# "Paid 2019Q1", "dev12" and "24 months": a name, around a period or a number.
_NAMED = re.compile(r"(\D*?)[\s_.]*(\d{4}(?:[-/Q]\d+)+|\d{1,9})\s*(\D*)")
_BESIDE = re.compile("prem|expo|year|code|ultimate|latest", re.IGNORECASE)


def heading_runs(table: pd.DataFrame) -> dict[str, dict[str, str]]:
    """Return the columns that are headed by ages or periods: for each name, by that heading."""
    runs = defaultdict[str, dict[str, str]](dict)
    for name in map(str, table.columns[1:]):
        if re.fullmatch(_NUMBER, name) or is_period(name):
            runs[""][name] = name
        elif (found := _NAMED.fullmatch(name)) and found[1] != "column":
            runs[f"{found[1]} {found[3]}".strip()][found[2]] = name
    longest = max(runs.values(), key=len, default={})
    # Beside the ages, a run such as "note 1" and "note 2" is not a second triangle.
    alike = {name: run for name, run in runs.items() if run.keys() <= longest.keys()}
    return {name: run for name, run in alike.items() if len(run) > max(1, len(longest) / 2)}


def unpivoted(
    table: pd.DataFrame,
    places: Array,
    names: Sequence[str],
    dayfirst: bool | None,
    notes: list[str],
) -> pd.DataFrame:
    """Return the long table, indexed by each cell's address. `places` numbers the columns."""
    *labels, heading, value = names
    place_of = dict(zip(table.columns, places.tolist(), strict=True))
    runs = heading_runs(table)
    is_ordered, runs = bool(runs), runs or {value: _last_numbers(table, len(labels))}
    runs = runs if len(runs) > 1 else {value: next(iter(runs.values()))}
    table = _without_total_column(table, runs, notes)
    longest = max(runs.values(), key=len)
    headings = list(longest)
    spread = [name for run in runs.values() for name in run.values()]
    if len(headings) < 2:
        raise DataError(
            "unpivot= needs two or more columns of numbers beside the labels, and the columns are "
            f"{', '.join(map(repr, table.columns[:12]))}. Choose the header with header=."
        )
    _note_strays(table, spread, len(labels), notes)
    distinct([*(name for name in table if name not in spread), heading, *runs])
    cells = {}
    for name, run in runs.items():
        wide = [
            columns.numbers(table[run[h]]) if h in run else np.full(len(table), np.nan)
            for h in headings
        ]
        cells[name] = np.column_stack(wide)
        if is_ordered:
            _blank_future_zeros(cells[name], notes)
    row, column = np.nonzero(~np.isnan(list(cells.values())).all(axis=0))
    long = table.drop(columns=spread).iloc[row].reset_index(drop=True)
    long[heading] = _typed(headings, heading, dayfirst)[column]
    for name, values in cells.items():
        long[name] = found = values[row, column]
        if (np.abs(found) < 2**53).all() and (found % 1 == 0).all():
            long[name] = found.astype(np.int64)
    first = [place_of[name] for name in longest.values()]
    return long.set_axis(
        [address(table.index[r], first[c]) for r, c in zip(row, column, strict=True)]
    )


def side_by_side(tables: dict[str, pd.DataFrame], value: str) -> pd.DataFrame:
    """Return the long tables of several sheets as one, with a column for each sheet's values."""
    (first, merged), *others = ((k, t.rename(columns={value: k})) for k, t in tables.items())
    merged = merged.assign(**{"\0cell": merged.index})
    for sheet, table in others:
        table = table.rename(columns={table.columns[0]: merged.columns[0]})
        keys = [name for name in table.columns[:-1] if name in merged]
        try:
            merged = merged.merge(table, "outer", keys, validate="one_to_one")
        except ValueError:
            raise DataError(
                f"The sheets {first!r} and {sheet!r} cannot be matched by {keys}: a row is "
                "repeated, or the labels are of different kinds."
            ) from None
    cells = merged.pop("\0cell")
    return merged.set_axis(cells.where(cells.notna(), [f"#{n + 1}" for n in merged.index]).tolist())


def is_period(name: str) -> bool:
    """Return whether a label is a date, or a period other than a plain year."""
    is_date = re.fullmatch(r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ]\w{3}[- ]\d{2,4}", name)
    return bool(is_date or match_labels([name])[1][0])


def _last_numbers(table: pd.DataFrame, labels: int) -> dict[str, str]:
    """Return the columns of numbers after the labels, among which years count."""
    found: list[str] = []
    for name in table.columns[max(labels, 1) :][::-1]:
        values = table[name]
        is_year = values.dtype.kind == "i" and values.between(1950, 2100).all()
        if not labels and (values.dtype.kind not in "iuf" or is_year):
            break
        found.insert(0, name)
    return {name: name for name in found}


def _without_total_column(
    table: pd.DataFrame, runs: dict[str, dict[str, str]], notes: list[str]
) -> pd.DataFrame:
    """Drop a column that both says and is the total of the others, from `runs` too."""
    run = next(iter(runs.values()))
    last = table.columns[-1]
    parts = table[[name for name in run.values() if name != last]].select_dtypes("number")
    if table[last].dtype.kind not in "iuf" or parts.shape[1] < 2 or len(runs) > 1:
        return table
    adds_up = np.allclose(parts.sum(axis=1), table[last].fillna(0), rtol=5e-3, atol=0)
    if adds_up and TOTAL.fullmatch(last):
        notes.append(f"Left out as totals, not data: column {last!r}.")
        run.pop(last, None)
        return table.drop(columns=last)
    if last in run.values() and (TOTAL.fullmatch(last) or (adds_up and table[last].count() > 2)):
        notes.append(f"Kept as data: column {last!r}. If it is a total, leave it out with range=.")
    return table


def _note_strays(table: pd.DataFrame, spread: list[str], labels: int, notes: list[str]) -> None:
    """Name the columns of numbers that stay as labels, since one may be a mistyped age."""
    others = table.iloc[:, max(labels, 1) :].drop(columns=spread, errors="ignore")
    numbers = others.select_dtypes("number").columns
    if strays := [name for name in numbers if not _BESIDE.search(name)]:
        notes.append(
            f"Repeated on each row, and not unpivoted: {listed('column', map(repr, strays))}. "
            "If that is a column of the triangle, correct its heading."
        )


def _blank_future_zeros(cells: Array, notes: list[str]) -> None:
    """Blank the zeros that fill a triangle's lower half, as formulas over no data leave them."""
    trailing = np.logical_and.accumulate(np.nan_to_num(cells[:, ::-1]) == 0, axis=1)[:, ::-1]
    steps = np.diff(trailing.sum(axis=1))
    is_staircase = len(steps) > 1 and max((steps > 0).mean(), (steps < 0).mean()) > 0.7
    zeros = trailing & (cells == 0)
    if is_staircase and zeros.sum() > max(2, trailing.sum() / 2):
        cells[zeros] = np.nan
        notes.append(
            f"The {zeros.sum():,} zeros at the ends of the rows fill a triangle's lower half, so "
            "they were read as not yet known."
        )


def _typed(headings: list[str], name: str, dayfirst: bool | None) -> pd.Index:
    labels = pd.Series(headings, name=name, dtype="str")
    numbers = read_numbers(pa.array(headings, pa.large_string())).likelier
    if not np.isnan(numbers).any():
        return pd.Index(numbers if (numbers % 1).any() else numbers.astype(np.int64))
    dates = read_dates(labels, dayfirst)
    return pd.Index(labels) if dates is None else dates
