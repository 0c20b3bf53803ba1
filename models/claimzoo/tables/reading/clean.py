"""Read a large CSV file directly, after checking that it needs none of the careful reading."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from claimzoo.errors import DataError
from claimzoo.numerics.threads import map_on_threads
from claimzoo.tables.reading import delimited, kinds
from claimzoo.tables.reading.grid import Column, Grid, require_size
from claimzoo.tables.reading.layout import find_table
from claimzoo.tables.reading.layout.totals import TOTAL_WORDS, rows_that_add_up

_SAMPLE_BYTES, _CHECKED_BYTES = 2**15, 2**12
_BLANKS = [each for each in kinds.BLANK_AMONG_VALUES if each not in kinds.DASHES]
_LABELS = pa.large_string()
_NUMBERS = pa.int64(), pa.float64()
_DOUBTFUL = f"{TOTAL_WORDS}|^'|^=|[\\x00\ufeff\u200b\u0300-\u036f\u00a0]"
_PLAIN_NAME = re.compile(r"[^\W\d][^\t;|]*")
type _Rename = Callable[[list[str]], pd.Index]


def read_if_clean(
    content: bytes, rename: _Rename, hints: kinds.Hints
) -> tuple[pd.DataFrame, dict[str, pd.Series]] | None:
    """Return the table and its text columns' distinct labels, or None at the first doubt."""
    try:
        table = _parse(content, rename, {*hints.text, *hints.labels}, hints.dayfirst)
    except (pa.ArrowInvalid, UnicodeError):
        return None
    if table is None:
        return None
    numeric = [column for column in table.columns if column.type != _LABELS]
    # Without a number in every row, there may be empty rows or a repeated header.
    if not any(column.null_count == 0 for column in numeric):
        return None

    def convert(name: str | None) -> Any:
        if name is None:
            return _has_leading_zero(content)
        column = table[name]
        return _labels(column, name, hints) if column.type == _LABELS else _numbers(column)

    *converted, has_leading_zero = map_on_threads(convert, [*table.column_names, None], None)
    results = dict(zip(table.column_names, converted, strict=True))
    if has_leading_zero or any(result is None for result in converted):
        return None
    typed = {name: values for name, (values, _) in results.items()}
    if rows_that_add_up([typed[name] for name in typed if table[name].type != _LABELS]):
        return None
    labels = {name: distinct for name, (_, distinct) in results.items() if distinct is not None}
    return pd.DataFrame(typed, pd.RangeIndex(2, len(table) + 2), copy=False), labels


def _parse(content: bytes, rename: _Rename, text: Collection[str], dayfirst: bool | None) -> Any:
    # Arrow is quicker for each thing that it need not look for.
    has_quotes, is_ascii = b'"' in content, content.isascii()
    quoting = {"newlines_in_values": True} if has_quotes else {"quote_char": False}

    def read(source: bytes, names: Any = None, **types: Any) -> Any:
        return pyarrow.csv.read_csv(
            pa.py_buffer(source),
            pyarrow.csv.ReadOptions(column_names=names, skip_rows=names is not None),
            pyarrow.csv.ParseOptions(ignore_empty_lines=False, **quoting),
            pyarrow.csv.ConvertOptions(null_values=_BLANKS, check_utf8=not is_ascii, **types),
        )

    start = content[: content.rfind(b"\n", 0, _SAMPLE_BYTES) + 1]
    sample, first = read(start), start[: start.find(b"\n", _CHECKED_BYTES) + 1] or start
    if sample.num_columns < 2 or not all(map(_PLAIN_NAME.fullmatch, sample.column_names)):
        return None
    names = list(rename(sample.column_names))
    kinds_seen = zip(names, sample.schema.types, strict=True)
    as_labels = {name: _LABELS for name, kind in kinds_seen if name in text or kind not in _NUMBERS}
    if not _needs_no_care(
        first, names, read(first).shape, sample, kinds.Hints(dayfirst=dayfirst, labels=text)
    ):
        return None
    require_size(len(sample) * len(content) / len(start), len(names))
    table = read(content, names, column_types=as_labels)
    # A late 1E1 among whole numbers would have turned them into floats.
    pairs = zip(sample.schema.types, table.columns, strict=True)
    widened = (c for kind, c in pairs if kind == pa.int64() and c.type == pa.float64())
    if any(pc.all(pc.equal(each, pc.floor(each))).as_py() for each in widened):
        return None
    has_open_quote = has_quotes and content.count(b'"') % 2
    is_plain = all(kind in (*_NUMBERS, _LABELS) for kind in table.schema.types)
    return table if is_plain and set(text) <= set(names) and not has_open_quote else None


def _needs_no_care(
    start: bytes, names: list[str], shape: tuple[int, int], sample: Any, hints: kinds.Hints
) -> bool:
    """Return whether the careful route finds the same table in the file's start, without a note."""
    notes: list[str] = []
    try:
        grid = delimited.split(delimited.decode(start, None, notes), ",")
        found, body = find_table(grid, None, notes)
        if (len(body.rows), len(found)) != shape:
            return False
        table = kinds.with_types(names, body, hints, notes)
    except DataError:
        return False
    pairs = zip(names, sample.schema.types, strict=True)
    numeric = [name for name, kind in pairs if kind in _NUMBERS and name not in hints.labels]
    return not notes and all(table[name].dtype.kind in "if" for name in numeric)


def _has_leading_zero(content: bytes) -> bool:
    """Return whether any cell starts as 007 does."""
    everything = np.frombuffer(content, np.uint8)
    for start in range(0, len(everything), 2**18):
        part = everything[start : start + 2**18 + 2]
        # Commas, quotes, spaces and line ends all sort below the minus sign.
        if ((part[1:-1] == ord("0")) & (part[:-2] < ord("-")) & (part[2:] - ord("0") < 10)).any():
            return True
    return False


def _numbers(column: Any) -> tuple[Any, None] | None:
    values = np.require(column.to_numpy(), requirements="W")
    # Very long numbers may be identifiers, and a blank only in the last row an unlabelled total's.
    if not -1e15 < np.fmin.reduce(values) <= np.fmax.reduce(values) < 1e15:
        return None
    if column.null_count == 1 and not column[-1].is_valid:
        return None
    stages = (values[:999], values)  # a fraction usually shows in the first rows
    is_whole = values.dtype.kind == "f" and all((v == v.round()).all() for v in stages)
    return values.astype(np.int64) if is_whole else values, None


def _labels(column: Any, name: str, hints: kinds.Hints) -> tuple[Any, pd.Series] | None:
    """Type a column of text by the careful route, applied to its distinct values alone."""
    distinct, notes = pc.unique(column), list[str]()
    rows = np.arange(len(distinct))
    cells = Column(distinct, rows)
    is_untidy = not cells.labels.equals(distinct) or cells.having(_DOUBTFUL).any()
    if is_untidy or column[-1].as_py() == "":
        return None
    grid = Grid([cells], rows, np.arange(1), ",", is_literal=lambda _: False)
    found = kinds.with_types([name], grid, replace(hints, decimal="."), notes)[name]
    if notes or found.dtype.kind in "iuf" or (name in hints.text and found.hasnans):
        return None
    if isinstance(found.dtype, pd.StringDtype) and not found.hasnans:
        return pd.array(column, dtype=found.dtype), found
    return found.array.take(pc.index_in(column, distinct).to_numpy()), found
