"""Bytes of CSV or TSV, in any usual encoding, as a grid of text."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.numerics.threads import map_on_threads
from claimzoo.tables.limits import require_memory
from claimzoo.tables.reading.grid import Column, Grid, listed, require_size

_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_UTF32_MARKS = (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)
_SEPARATORS = "\t;,|"
_SAMPLE_CHARACTERS = 60_000
_ROWS_COMPARED, _MOST_IRREGULAR = 200, 100_000
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", errors="replace") for b in range(128, 256)}
_STRAY = re.compile("[\udc80-\udcff]")
_NOT_A_TABLE = "The file is not a table of text, a workbook or Parquet."


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return the text, by its byte-order mark, else as UTF-8, else as Western Windows."""
    if content.startswith(codecs.BOM_UTF8):
        content, encoding = content[len(codecs.BOM_UTF8) :], None
    elif content.startswith((*_UTF32_MARKS, *_UTF16_MARKS)):
        encoding = "utf-32" if content.startswith(_UTF32_MARKS) else "utf-16"
    elif encoding is None:
        even, odd = (content[start:400:2].count(0) for start in (0, 1))
        if abs(even - odd) > max(len(content[:400]) / 10, 1):
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise DataError(f"The file is not {encoding} text: {error}") from None
        text = _not_quite_utf8(content, notes)
    text = text.rstrip("\x1a\0")
    sample = text[:_SAMPLE_CHARACTERS]
    if len(re.findall("[\0-\x08\x0e-\x19]", sample)) > 3 + len(sample) / 25 and "\0" in sample:
        raise DataError(_NOT_A_TABLE)
    if "\0" in text:
        notes.append(f"A NUL byte was left out of {_lines(text, re.compile(chr(0)))}.")
        text = text.replace("\0", "")
    return text.replace("\ufeff", "").replace("\u200b", "")


def split(text: str, separator: str | None) -> Grid:
    """Return the cells."""
    if stated := re.match(r'"?sep=([^"\r\n])"?\1*(\r\n?|\n)', text, re.IGNORECASE):
        separator, text = separator or stated[1], text[stated.end() - len(stated[2]) :]
    sample = text[:_SAMPLE_CHARACTERS]
    is_guessed, separator = not separator, separator or _guess_separator(sample)
    if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
        raise ValueError(f"separator is one character, not {separator!r}.")
    widths = Counter(map(len, _rows(sample, separator)))
    lines = max(text.count("\n"), sample.count("\r") and text.count("\r"))
    require_size(lines, max(widths, default=0))
    width = max(widths, key=lambda each: widths[each] * bool(each), default=0)
    # Arrow is quick, but takes a quotation mark after a space for part of the value.
    is_spaced = separator == " " or not separator.isascii() or f'{separator} "' in sample
    is_open = '"' in text and text.count('"') % 2
    found = None
    if len(text) > _SAMPLE_CHARACTERS and width and not is_spaced and not is_open:
        found = _split_by_arrow(text, separator, width)
    if found is None:
        what = "The file is not plain CSV throughout, and reading it"
        require_memory(lines * (80 + 60 * width) + 5 * len(text), what, "Save it as Parquet.")
    columns, lengths = found or _split_by_python(text, separator)
    if '="' in sample or "'" in text:
        columns = [replace(each, typed=_without_guards(each.typed)) for each in columns]
    numbers = np.arange(1, len(lengths) + 1), np.arange(1, len(columns) + 1)
    # One column shows no separator, and so nothing of its author's decimal mark.
    shown = None if is_guessed and len(columns) == 1 else separator
    return Grid(columns, *numbers, shown, lengths, is_literal=partial(_is_quoted, text))


def _is_quoted(text: str, label: str) -> bool:
    inside = label.replace('"', '""')
    return f'"{inside}"' in text or f'"\'{inside}"' in text


def _not_quite_utf8(content: bytes, notes: list[str]) -> str:
    """Read UTF-8 with some bytes of a code page in it, or else a code page throughout."""
    valid = content.decode(errors="ignore")
    accents = len(valid) - len(valid.encode("ascii", errors="ignore"))
    if 3 * accents >= len(content) - len(valid.encode()):
        text = content.decode(errors="surrogateescape")
        notes.append(
            f"The file is UTF-8 but for some bytes in {_lines(text, _STRAY)}, which were read as "
            "cp1252. Check the labels there."
        )
        return _STRAY.sub(lambda byte: _STRAY_BYTES[ord(byte[0])], text)
    text = content.decode("cp1252", errors="replace")
    at = int((np.frombuffer(content, np.uint8) > 127).argmax())
    example = re.search(r"\w*[^\x00-\x7f]\w*", text[max(at - 30, 0) : at + 30])
    notes.append(
        f"The file is not UTF-8, and was read as cp1252. If {example and example[0]!r} looks "
        "wrong, name its code page, such as encoding='cp1250'."
    )
    return text


def _lines(text: str, pattern: re.Pattern[str]) -> str:
    """Name the first few lines that hold a pattern."""
    end = "\n" if "\n" in text else "\r"
    lines, line, reached = dict[int, None](), 1, 0
    for found in islice(pattern.finditer(text), 10_000):
        line, reached = line + text.count(end, reached, found.start()), found.start()
        lines[line] = None
    return listed("row", lines)


def _split_by_python(text: str, separator: str) -> tuple[list[Column], Array]:
    # A last row of its own shows whether a quotation was left open, and swallowed the rest.
    rows = list(_rows(text + "\n" * (not text.endswith("\n")) + "\0", separator))
    if rows.pop() != ["\0"]:
        raise DataError(f"A quotation mark in row {len(rows) + 1:,} is never closed.")
    lengths = np.fromiter(map(len, rows), np.int64, len(rows))
    require_size(len(rows), int(lengths.max(initial=0)))
    return [Column.of(cells) for cells in zip_longest(*rows, fillvalue="")], lengths


def _split_by_arrow(text: str, separator: str, width: int) -> tuple[list[Column], Array] | None:
    """Split the rows of the usual width quickly, and put titles and notes back among them."""
    names, others = list(map(str, range(width))), dict[int, str]()

    def set_aside(row: Any) -> str:
        others[row.number - 1] = row.text
        return "skip" if len(others) < _MOST_IRREGULAR else "error"

    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(text.encode()),
            # Only on one thread does it know the number of a row.
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values='"' in text,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    rows = [next(_rows(each, separator), []) for each in others.values()]
    lengths, is_usual = (
        np.full(len(table) + len(rows), width),
        np.ones(len(table) + len(rows), bool),
    )
    lengths[list(others)], is_usual[list(others)] = list(map(len, rows)), False
    require_size(len(lengths), int(lengths.max()))

    def column(at: int) -> Column:
        usual = Column.of(table.column(at) if at < width else [""])
        if not rows:
            return usual
        codes = np.zeros(len(lengths), dtype=np.intp)
        codes[is_usual] = usual.codes
        cells = [row[at] if at < len(row) else "" for row in rows]
        return replace(usual, codes=codes).with_cells(list(others), cells)

    return map_on_threads(column, range(lengths.max()), None), lengths


def _without_guards(labels: pa.Array) -> pa.Array:
    """Undo ="007" and '=A1, by which a CSV file keeps a spreadsheet from changing a label."""
    if pc.any(pc.starts_with(labels, '="')).as_py():
        labels = pc.replace_substring_regex(labels, r'^="([\w -]*)"$', r"\1")
    if pc.any(pc.starts_with(labels, "'")).as_py():
        labels = pc.replace_substring_regex(labels, r"^'('*[-=+@\t\r])", r"\1")
    return labels


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline="")
    try:
        yield from csv.reader(lines, delimiter=separator, skipinitialspace=True)
    except csv.Error:
        yield []


def _guess_separator(sample: str) -> str:
    """Choose the separator that cuts the most rows into the same number of cells."""

    def regularity(separator: str) -> int:
        widths = Counter(len(row) for row in _rows(sample, separator) if len(row) > 1)
        return max(widths.values(), default=0)

    best = max(_SEPARATORS, key=regularity)
    lines = [line.strip() for line in sample.splitlines() if line.strip()]
    if _is_spaced(lines[:-1] or lines) and 2 * regularity(best) < len(lines):
        return " "
    # One column of numbers such as 12,5 has commas in every row but its header.
    is_one_column = all(re.fullmatch(r"\D*+[\d., ]++\D*", line) for line in lines if "," in line)
    if best != "," or not is_one_column:
        return best
    has_names = (re.search(r"[^\W\d]", line) and "," in line for line in lines[:20])
    return "," if any(has_names) or all("," in line for line in lines) else "\t"


def _is_spaced(lines: list[str]) -> bool:
    """Return whether spaces part the cells, as R and printed tables have it."""
    if len(lines) < 2:
        return False
    header, *rows = (next(_rows(line, " "), []) for line in lines[:200])
    widths = set(map(len, rows))
    if len(header) < 2 or widths not in ({len(header)}, {len(header) + 1}):
        return False
    # Not one column of "1 234", "12 EUR" or "Jan 2007" under a name of two words.
    amounts = r"-?\d{1,3}( \d{3})+([.,]\d+)?|\S+ [^\d\s]{1,3}|[^\d\s]+ (\d{4}|\D+)"
    return lines[0][0] == '"' or not all(re.fullmatch(amounts, line) for line in lines[1:200])


def split_again(grid: Grid, notes: list[str]) -> Grid:
    """Part a lone column that holds whole lines, as Excel leaves CSV of another country."""
    if len(grid.columns) != 1 or len(grid.rows) < 2:
        return grid
    column = grid.columns[0]
    first = [each for each in column.text(slice(_ROWS_COMPARED)) if each]
    separator = _guess_separator("\n".join(first))
    widths = {len(next(_rows(each, separator), [])) for each in first}
    if separator == " " or len(first) < 2 or len(widths) > 1 or widths == {1}:
        return grid
    # "Surname, name" may head a column of just those.
    if not re.search(r"\d", "".join(first[1:])) or f"{separator} " in first[0]:
        return grid
    parted = split("\n".join(column.text(slice(None))) + "\n", separator)
    if len(parted.rows) != len(grid.rows):
        return grid
    notes.append(f"Each row stands in one cell, so it was split at each {separator!r}.")
    return replace(parted, rows=grid.rows, hidden_rows=grid.hidden_rows)
