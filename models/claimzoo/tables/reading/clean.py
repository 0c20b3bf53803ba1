"""Read a large CSV file directly, after checking that it needs none of the careful reading."""

import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from claimzoo.tables.reading import kinds, layout

_SAMPLE_BYTES = 2**15
_LABELS = pa.dictionary(pa.int32(), pa.string())
_PLAIN_NAME = re.compile(r"[^\W\d][^\t;|]*")


def read_if_clean(
    content: bytes,
    rename: Callable[[list[str]], pd.Index],
    text: Collection[str],
    dayfirst: bool | None,
) -> tuple[pd.DataFrame, dict[str, pd.Series]] | None:
    """Return the table and its text columns' distinct labels, or None at the first doubt."""
    try:
        table = _parse(content, rename, text)
    except (pa.ArrowInvalid, UnicodeError):
        return None
    if table is None or _has_leading_zero(content):
        return None
    index, typed, labels = pd.RangeIndex(2, len(table) + 2), dict[str, Any](), {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        # A blank only in the last row may be an unlabelled total's.
        if column.type != _LABELS:
            if column.null_count == 1 and not column[-1].is_valid:
                return None
            typed[name] = _numbers(column)
            if typed[name] is None:
                return None
            continue
        column = column.combine_chunks()
        distinct = pd.Series(column.dictionary, dtype=pd.StringDtype("pyarrow"), name=name)
        is_odd = distinct.str.contains(f"^\\s|\\s$|{layout.TOTAL_WORDS}", case=False)
        if is_odd.any() or column[-1].as_py() == "":
            return None
        notes: list[str] = []
        found = kinds.with_types(distinct.to_frame(), ".", dayfirst, text, True, notes)[name]
        if notes or found.dtype.kind in "iuf":
            return None
        labels[name] = found
        if isinstance(found.dtype, pd.StringDtype):
            typed[name] = pd.array(pa.array(found).take(column.indices), dtype=found.dtype)
        else:
            typed[name] = found.array.take(column.indices.to_numpy())
    frame = pd.DataFrame(typed, index, copy=False)
    numeric = [column for column in table.columns if column.type != _LABELS]
    # Without a number in every row, there may be empty rows or a repeated header.
    return (frame, labels) if any(column.null_count == 0 for column in numeric) else None


def _parse(content: bytes, rename: Callable[[list[str]], pd.Index], text: Collection[str]) -> Any:
    has_quotes = b'"' in content

    def read(source: bytes, names: Any = None, **types: Any) -> Any:
        return pyarrow.csv.read_csv(
            pa.py_buffer(source),
            pyarrow.csv.ReadOptions(column_names=names, skip_rows=names is not None),
            pyarrow.csv.ParseOptions(ignore_empty_lines=False, newlines_in_values=has_quotes),
            pyarrow.csv.ConvertOptions(null_values=kinds.BLANK_AMONG_VALUES, **types),
        )

    sample = read(content[: content.rfind(b"\n", 0, _SAMPLE_BYTES) + 1])
    if sample.num_columns < 2 or not all(map(_PLAIN_NAME.fullmatch, sample.column_names)):
        return None
    names, numeric = list(rename(sample.column_names)), (pa.int64(), pa.float64())
    kinds_seen = zip(names, sample.schema.types, strict=True)
    as_labels = {name: _LABELS for name, kind in kinds_seen if name in text or kind not in numeric}
    table = read(content, names, column_types=as_labels)
    has_open_quote = has_quotes and content.count(b'"') % 2
    is_plain = all(kind in (*numeric, _LABELS) for kind in table.schema.types)
    return table if is_plain and set(text) <= set(names) and not has_open_quote else None


def _has_leading_zero(content: bytes) -> bool:
    """Return whether any cell starts as 007 does."""
    everything = np.frombuffer(content, np.uint8)
    for start in range(0, len(everything), 2**18):
        part = everything[start : start + 2**18 + 2]
        # Commas, quotes, spaces and line ends all sort below the minus sign.
        if ((part[1:-1] == ord("0")) & (part[:-2] < ord("-")) & (part[2:] - ord("0") < 10)).any():
            return True
    return False


def _numbers(column: Any) -> Any:
    """Return the values; None if some are so long that they may be identifiers."""
    ends = pc.min_max(column)
    if not ends["min"].is_valid or max(-ends["min"].as_py(), ends["max"].as_py()) >= 1e15:
        return None
    values = np.require(column.to_numpy(), requirements="W")
    is_whole = values.dtype.kind == "f" and all((v % 1 == 0).all() for v in (values[:999], values))
    return values.astype(np.int64) if is_whole else values
