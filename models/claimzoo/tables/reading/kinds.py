"""Give each column of text its type. The work is done on its labels, and not on every cell."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.numerics.threads import map_on_threads
from claimzoo.tables import columns
from claimzoo.tables.canonical import TEXT
from claimzoo.tables.reading.dates import are_dotted_months, names_a_date, read_dates
from claimzoo.tables.reading.grid import Column, Grid
from claimzoo.tables.reading.numbers import CURRENCY, Reading, text_series
from claimzoo.tables.spellings import are_serials, from_serials

ALWAYS_BLANK = ["", "#N/A", "N/A", "n/a", "NULL", "null", "NaN", "nan", "<NA>", "\\N"]
DASHES = ["-", "--", "\u2013", "\u2014"]
# Among labels these are labels: NA is North America, and None is a level of cover.
BLANK_AMONG_VALUES = [
    *ALWAYS_BLANK,
    *("NA", "na", "n.a.", "N.A.", "None", "none", "Null", "NAN", "NaT", "missing", "#NA"),
    *(*DASHES, ".", "?"),
]
# A spreadsheet's errors in any language, such as #DIV/0! and #WERT!, and a column too narrow.
_ERROR = r"^(#[^\s1-9]{3,12}[!?]|#NV|#N/[BD]|#YOK|#{3,}|Err:\d{3})$"
_DASH = "[-\u2013\u2014]"
_PRICED_DASH = rf"^(({CURRENCY})\W?\s*{_DASH}|{_DASH}\W?\s*({CURRENCY}))$"
_FEW_LABELS = 2_000


@dataclass(frozen=True)
class Hints:
    """What the user has said of the values, as `read_table` documents it.

    `labels` are columns of text like those in `text`, but tidied as any other text is.
    """

    decimal: str | None = None
    dayfirst: bool | None = None
    dash: str | None = None
    text: Collection[str] = ()
    labels: Collection[str] = ()


@dataclass
class _Values:
    """A column, with what is known of its labels."""

    name: str
    column: Column
    rows: Array
    is_blank: Array
    is_zero: Array
    is_error: Array
    reading: Reading | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def is_value(self) -> Array:
        return ~(self.is_blank | self.is_zero)

    @property
    def labels(self) -> pa.Array:
        is_value = self.is_value
        return self.column.labels if is_value.all() else self.column.labels.filter(is_value)

    def name_rows(self, chosen: Array) -> str:
        cells = self.column.series(self.rows, self.name)
        return f"file {columns.name_rows(cells, chosen[self.column.codes])}"


def with_types(names: Sequence[str], table: Grid, hints: Hints, notes: list[str]) -> pd.DataFrame:
    """Return numbers, dates and truth values where a whole column is such, and text elsewhere.

    A column that reads under both decimal marks follows the other columns.
    """
    pairs = zip(names, table.columns, strict=True)
    read = map_on_threads(lambda pair: _read(*pair, table.rows, hints), pairs, threads_for(table))
    marks = [each.reading.marks for each in read if each.reading is not None]
    shown = {mark for each in marks if len(each) == 1 for mark in each}
    typed = {}
    for each, own in zip(read, (e.reading and e.reading.marks for e in read), strict=True):
        found: Any = None
        if own and are_dotted_months(each.labels):
            found = _as_dates_or_flags(each, None)
        elif own:
            mark = _decimal_mark(each, own, hints.decimal, shown, table.separator)
            found = _as_numbers(each, mark, hints)
        elif each.reading is not None:
            found = _as_dates_or_flags(each, hints.dayfirst)
        if found is None:
            found = _as_text(each, table, hints)
        if each.is_error.any() and each.name not in hints.text:
            rows = each.name_rows(each.is_error)
            each.notes.append(f"Column {each.name!r} has errors, read as blank, in {rows}.")
        typed[each.name] = found.take(each.column.codes)
        notes += each.notes
    is_run = len(table.rows) and table.rows[-1] - table.rows[0] == len(table.rows) - 1
    index = pd.RangeIndex(table.rows[0], table.rows[-1] + 1) if is_run else table.rows
    return pd.DataFrame(typed, index, copy=False)


def threads_for(table: Grid) -> int | None:
    """Return the threads for work on a table's columns: one, unless it is long."""
    return None if len(table.rows) > 10 * _FEW_LABELS else 1


def _read(name: str, column: Column, rows: Array, hints: Hints) -> _Values:
    is_text = name in hints.text or name in hints.labels
    is_word = np.isnan(column.reading.point) & np.isnan(column.reading.comma)
    is_blank, is_zero, is_error = np.zeros((3, len(is_word)), dtype=bool)
    if is_word.any():
        words, typed = column.labels.filter(is_word), column.typed.filter(is_word)
        is_error = column.having(_ERROR, among=is_word)
        is_blank[is_word] = _among(words, BLANK_AMONG_VALUES)
        # Excel's Accounting format shows zero as a dash, with spaces after it or a currency.
        is_zero[is_word] = is_dash = _among(words, DASHES)
        if hints.dash is None and is_dash.any():
            is_zero[is_word] &= np.array(pc.not_equal(pc.utf8_rtrim_whitespace(typed), typed))
        is_zero |= column.having(_PRICED_DASH, among=is_word)
        is_blank |= is_error | is_zero
        is_zero &= hints.dash != "blank"
    values = _Values(name, column, rows, is_blank & ~is_zero, is_zero, is_error)
    if not is_text and not values.is_blank.all() and not _are_codes(values):
        is_value = values.is_value
        values.reading = column.reading if is_value.all() else column.reading.take(is_value)
    return values


def _among(labels: pa.Array, words: list[str]) -> Array:
    return np.array(pc.is_in(labels, pa.array(words, pa.large_string())))


def _are_codes(values: _Values) -> bool:
    """Return whether something would be lost as numbers: leading zeros, digits, or an E."""
    labels = values.labels
    if len(labels) == 0 or not re.fullmatch(r"\d+([Ee]\d+)?", labels[len(labels) // 2].as_py()):
        return False
    if pc.all(pc.ascii_is_decimal(labels)).as_py():
        lengths = pc.binary_length(labels).to_numpy()
        return bool((np.array(pc.starts_with(labels, "0")) & (lengths > 1) | (lengths > 15)).any())
    if not pc.all(pc.match_substring_regex(labels, r"^\d+([Ee]\d+)?$")).as_py():
        return False
    # A program writes 1E+05, so 1E5 is a class; and 1e5 is one if another label has its value.
    numbers = values.column.reading.point[values.is_value]
    is_merged = len(np.unique(numbers)) < len(labels.unique())
    return bool(is_merged or pc.any(pc.match_substring(labels, "E")).as_py())


def _decimal_mark(
    values: _Values, marks: set[str], decimal: str | None, shown: set[str], separator: str | None
) -> str:
    assert values.reading is not None
    if len(marks) == 1:
        return next(iter(marks))
    differs = values.reading.point != values.reading.comma
    if decimal is not None or not differs.any():
        return decimal or "."
    if len(shown) == 1:
        return next(iter(shown))
    unclear = text_series(values.labels.filter(differs))
    # Between commas a point is a decimal, but no program writes both 12.500 and 980.
    is_uneven = (values.reading.point[~differs] != 0).any() and unclear.str.endswith("0").any()
    if separator == "," and "," not in unclear.iloc[0] and not is_uneven:
        return "."
    raise DataError(
        f"Column {values.name!r} has numbers such as {unclear.iloc[0]!r}, and nothing in the file "
        "shows whether that mark is a decimal or separates thousands. Settle it with decimal='.' "
        "or decimal=','."
    )


def _as_numbers(values: _Values, mark: str, hints: Hints) -> Any:
    assert values.reading is not None
    if len(signs := sorted(values.reading.currencies)) > 1:
        raise DataError(f"Column {values.name!r} mixes {' and '.join(signs)}. Convert to one.")
    found, name = np.where(values.is_zero, 0.0, np.nan), values.name
    found[values.is_value] = numbers = values.reading.under(mark)
    if hints.dash is None and values.is_blank.any() and not (found == 0).any():
        is_dash = values.is_blank & _among(values.column.labels, DASHES)
        if is_dash[values.column.codes].sum() > 1:
            values.notes.append(
                f"Column {name!r} has no zero, and a dash in {values.name_rows(is_dash)}, read as "
                "blank. Say what a dash means with dash='zero' or dash='blank'."
            )
    is_whole = all((v == v.round()).all() for v in (numbers[:999], numbers))
    if len(numbers) and names_a_date(name) and are_serials(numbers).all():
        return _with_day_numbers(values, np.ones(len(numbers), dtype=bool), numbers, None)
    if len(numbers) and np.abs(numbers).max() >= 1e11:
        _note_rounded(values)
    if not is_whole and len(numbers) < _FEW_LABELS:
        _note_merged_codes(values, numbers)
    is_exact = is_whole and not values.is_blank.any() and np.abs(numbers).max(initial=0) < 2**53
    return found.astype(np.int64) if is_exact else found


def _with_day_numbers(
    values: _Values, is_serial: Array, numbers: Array, dayfirst: bool | None
) -> Any:
    """Return dates, of which those chosen are Excel's day numbers, or None if the rest are not."""
    labels = np.array(values.labels.to_pylist(), dtype=object)
    labels[is_serial] = days = from_serials(numbers[is_serial]).strftime("%Y-%m-%d").tolist()
    if (dates := read_dates(text_series(labels).rename(values.name), dayfirst)) is None:
        return None
    values.notes.append(
        f"Column {values.name!r} holds Excel's day numbers, and was read as dates: "
        f"{numbers[is_serial][0]:g} is {days[0]}."
    )
    return _spread(dates, values.is_value)


def _note_rounded(values: _Values) -> None:
    """Note 1.23457E+15, which is all that Excel saves in CSV of a long number."""
    is_short = values.column.having(r"^\d[.,]\d{4,5}(?-i:E)\+1[1-9]$")
    if is_short.any() and values.column.stored is None:
        values.notes.append(
            f"Column {values.name!r} seems to have lost digits when Excel saved it, in "
            f"{values.name_rows(is_short)}. If it tells policies apart, read the workbook instead."
        )


def _note_merged_codes(values: _Values, numbers: Array) -> None:
    """Note 1.1 beside 1.10 where, as in a list of classes, the labels are digits and points."""
    labels = pd.Series(numbers, values.labels.to_pylist())
    labels = labels[~labels.index.duplicated() & labels.index.str.contains(".", regex=False)]
    alike = labels[labels.duplicated(keep=False)].sort_values()
    if len(alike) and all(re.fullmatch(r"\d+\.\d+", each) for each in labels.index):
        values.notes.append(
            f"In column {values.name!r}, {alike.index[0]} and {alike.index[1]} were read as the "
            "same number. If they are codes, list the column in text=."
        )


def _as_dates_or_flags(values: _Values, dayfirst: bool | None) -> Any:
    assert values.reading is not None
    # A dash is zero only among numbers.
    labels, is_value = text_series(values.labels).rename(values.name), values.is_value
    if (dates := read_dates(labels, dayfirst)) is not None:
        if (dates.year == 1905).all():
            values.notes.append(
                f"Column {values.name!r} has only dates of 1905, which is how Excel shows a year "
                "in a date's format. If they are years, format the cells as numbers."
            )
        return _spread(dates, is_value)
    numbers = values.reading.likelier
    if (is_serial := are_serials(numbers)).any() and (is_serial | np.isnan(numbers)).all():
        dates = _with_day_numbers(values, is_serial, numbers, dayfirst)
        if dates is not None:
            return dates
    if labels.iloc[0].lower() in ("true", "false"):
        truth = labels.str.lower().map({"true": True, "false": False})
        if truth.notna().all():
            return _spread(pd.Index(truth.to_numpy(dtype=bool)), is_value)
    unread = np.zeros(len(is_value), dtype=bool)
    unread[is_value] = np.isnan(numbers)
    if not unread[is_value].all():
        codes = values.column.codes
        mixes_marks = not (np.isnan(values.reading.point) & np.isnan(values.reading.comma)).any()
        if mixes_marks or unread[codes].sum() <= 0.34 * is_value[codes].sum():
            values.notes.append(
                f"Column {values.name!r} was read as text, because it is not a number in "
                f"{values.name_rows(unread)}."
            )
    return None


def _spread(found: Any, is_value: Array) -> Any:
    """Return values in the places of their labels, with blanks between."""
    spread = pd.Series(found, np.flatnonzero(is_value)).reindex(range(len(is_value)))
    return spread.array if isinstance(spread.dtype, pd.PeriodDtype) else spread.to_numpy()


def _as_text(values: _Values, table: Grid, hints: Hints) -> Any:
    column, is_stated = values.column, values.name in hints.text
    is_text = is_stated or values.name in hints.labels
    if values.is_blank.all() and not is_text and column.labels.unique().to_pylist() != ["NA"]:
        return np.full(len(values.is_blank), np.nan)
    labels, is_blank = column.labels, _among(column.labels, ALWAYS_BLANK) | values.is_error
    if not is_stated and not pc.all(pc.string_is_ascii(labels)).as_py():
        # macOS writes an accent as a letter of its own, and a web page's spaces do not break.
        odd = np.flatnonzero(column.having("[\u0300-\u036f\u00a0]"))
        tidy = [
            unicodedata.normalize("NFC", each).replace("\u00a0", " ")
            for each in labels.take(odd).to_pylist()
        ]
        labels = pc.replace_with_mask(
            labels, np.isin(np.arange(len(labels)), odd), pa.array(tidy, labels.type)
        )
    if is_stated:
        # What the file itself marks as text stays just as it was typed.
        is_empty = pc.binary_length(column.typed).to_numpy() == 0
        odd = np.flatnonzero((is_blank | np.array(pc.not_equal(labels, column.typed))) & ~is_empty)
        tried = [table.is_literal(each) for each in column.typed.take(odd[:20]).to_pylist()]
        is_literal = np.zeros(len(labels), dtype=bool)
        is_literal[odd] = tried + [all(tried)] * (len(odd) - len(tried))
        labels, is_blank = pc.if_else(is_literal, column.typed, labels), is_blank & ~is_literal
    return pd.array(pc.if_else(is_blank, None, labels) if is_blank.any() else labels, dtype=TEXT)
