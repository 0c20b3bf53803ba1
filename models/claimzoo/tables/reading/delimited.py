"""Bytes of CSV or TSV, in any usual encoding, as a grid of text."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import zip_longest

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from claimzoo.errors import DataError

_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"), (_UTF16_MARKS, "utf-16"))
_SEPARATORS = "\t;,|"
_SAMPLE_CHARACTERS = 60_000
MAX_COLUMNS = 5_000


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return the text, by its byte-order mark, else as UTF-8, else as Western Windows."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if marked is None and encoding is None and b"\0" in content[:200]:
        is_little = content[1:200:2].count(0) > content[:200:2].count(0)
        marked = "utf-16-le" if is_little else "utf-16-be"
    try:
        text = content.decode(marked or encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if marked or encoding:
            raise DataError(f"The file is not {marked or encoding} text: {error}") from None
        text = content.decode("cp1252", errors="replace")
        example = re.search(r"\w*[^\x00-\x7f]\w*", text)
        notes.append(
            f"The file is not UTF-8, and was read as cp1252. If {example and example[0]!r} looks "
            "wrong, name its code page, such as encoding='cp1250'."
        )
    if "\0" in text[:_SAMPLE_CHARACTERS]:
        raise DataError("The file is not a table of text, an xlsx workbook or Parquet.")
    return text.removeprefix("\ufeff").rstrip("\x1a")


def split(text: str, separator: str | None) -> tuple[pd.DataFrame, str]:
    """Return the cells, indexed by row number from 1, and the separator."""
    if stated := re.match(r'"?sep=(.)"?\1*(\r\n?|\n)', text, re.IGNORECASE):
        separator, text = separator or stated[1], text[stated.end() - len(stated[2]) :]
    separator = separator or _guess_separator(text[:_SAMPLE_CHARACTERS])
    if len(separator) != 1:
        raise ValueError(f"separator is one character, not {separator!r}.")
    width = max(map(len, _rows(text[:_SAMPLE_CHARACTERS], separator)), default=0)
    if width > MAX_COLUMNS:
        raise DataError(f"The file has {width:,} columns; the limit is {MAX_COLUMNS:,}.")
    try:
        if width == 0 or re.search(r'[,;\t|] +"', text[:_SAMPLE_CHARACTERS]):
            raise pa.ArrowInvalid
        names = list(map(str, range(width)))
        grid = pyarrow.csv.read_csv(
            pa.py_buffer(text.encode()),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        ).to_pandas(types_mapper=lambda kind: pd.StringDtype("pyarrow"))
        if text.count('"') % 2:
            raise pa.ArrowInvalid
    except pa.ArrowInvalid:  # titles and notes make rows of other lengths
        grid = as_grid(_rows(text, separator, strict=True))
    grid.index += 1
    return grid.set_axis(range(grid.shape[1]), axis=1), separator


def as_grid(rows: list[list[str]]) -> pd.DataFrame:
    """Return rows of any lengths as a frame, with NA where a row has ended."""
    return pd.DataFrame(dict(enumerate(zip_longest(*rows))), dtype=pd.StringDtype("pyarrow"))


def _rows(text: str, separator: str, strict: bool = False) -> list[list[str]]:
    # A last row of its own shows whether a quotation was left open, and swallowed the rest.
    lines = io.StringIO(text + "\n\0" * strict, newline="")
    rows: list[list[str]] = []
    try:
        rows.extend(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        rows.append([])
    if strict and rows.pop() != ["\0"]:
        raise DataError(f"A quotation mark in row {len(rows) + 1:,} is never closed.")
    return rows


def _guess_separator(sample: str) -> str:
    """Choose the separator that cuts the most rows into the same number of cells."""

    def regularity(separator: str) -> int:
        widths = Counter(len(row) for row in _rows(sample, separator) if len(row) > 1)
        return max(widths.values(), default=0)

    best = max(_SEPARATORS, key=regularity)
    lines = [line for line in sample.splitlines() if line.strip()]
    # One column of numbers such as 12,5 has commas in every row but its header.
    is_one_column = all(re.fullmatch(r"\D*[\d., ]+\D*", line) for line in lines if "," in line)
    if best != "," or not is_one_column:
        return best
    return "," if any(re.search(r"[^\W\d].*,|,.*[^\W\d]", line) for line in lines[:20]) else "\t"
