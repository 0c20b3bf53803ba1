"""Read periods from however a column spells them, and write later ones the same way."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.canonical import TEXT, canonical

# Only labels with one possible reading: 01/02/2007 is refused, not guessed.
_LABELS = (
    (re.compile(r"\d{4}-\d{1,2}"), "M"),
    (re.compile(r"[A-Za-z]{3,9},? \d{4}"), "M"),
    (re.compile(r"\d{4}-?[Qq][1-4]"), "Q"),
    (re.compile(r"\d{4}-\d\d-\d\d([ T]00:00(:00)?)?"), None),
)
_TIMES_OF_DAY = ("", " 00:00", " 00:00:00", "T00:00", "T00:00:00")
# How each kind of time may be written as text, the commonest first.
_TEMPLATES = {
    "M": (
        "{0.year:04}-{0.month:02}",
        "{0.year:04}-{0.month}",
        *(f"{{{name}}}{comma} {{0.year:04}}" for name in ("short", "long") for comma in ("", ",")),
    ),
    "Q": ("{0.year:04}Q{0.quarter}", "{0.year:04}-Q{0.quarter}"),
    "date": ("{0:%Y%m%d}", *(f"{{0:%Y-%m-%d}}{time}" for time in _TIMES_OF_DAY)),
    "number": ("{0}", "{0}.0", *(f"{{0:0{width}}}" for width in range(2, 9))),
}
# Not the calendar module's names, which follow the locale.
MONTHS = "January February March April May June July August September October November December"
# Whole numbers that are a year and a part of it: the year's multiplier, and the parts in a year.
CODES = {"yyyymm": (100, 12), "yyyyq": (10, 4)}
REMEDY = "Use whole numbers, dates, pandas periods, or labels such as 2007-01 or 2007Q1."


@dataclass(frozen=True)
class Spelling:
    """How a column writes its periods. The default leaves them as `read_times` gives them.

    Attributes
    ----------
    template, case : str
        For text, its format and the name of the string method that sets its letter case.
    is_yyyymmdd : bool
        Whether dates are whole numbers.
    """

    template: str | None = None
    case: str = "strip"
    is_yyyymmdd: bool = False

    @classmethod
    def learn(cls, values: pd.Series) -> Self:
        """Return the spelling that gives back most of these labels."""
        labels = _plain(values).drop_duplicates().sort_values().head(100)
        times = read_times(labels)
        is_date = isinstance(times, pd.DatetimeIndex)
        if labels.dtype != TEXT:
            return cls(is_yyyymmdd=is_date and labels.dtype.kind != "M")
        kind = "date" if is_date else getattr(times, "freqstr", "number").partition("-")[0]
        cases = ("strip", "upper", "lower")
        options = [cls(template, case) for template in _TEMPLATES[kind] for case in cases]
        stated = labels.str.strip().to_numpy()
        return max(options, key=lambda each: (each.write(times).to_numpy() == stated).sum())

    def write(self, times: pd.Index) -> pd.Index:
        """Return times from `read_times` in this spelling."""
        if self.is_yyyymmdd:
            return pd.Index(times.year * 10_000 + times.month * 100 + times.day, dtype=np.int64)
        if self.template is None:
            return times
        codes, distinct = pd.factorize(times)
        return pd.Index([self._text(each) for each in distinct], dtype=TEXT)[codes]

    def _text(self, time: Any) -> str:
        month = MONTHS.split()[getattr(time, "month", 1) - 1]
        return getattr(str(self.template).format(time, short=month[:3], long=month), self.case)()


def read_times(values: pd.Series) -> pd.Index:
    """Return a time column as whole numbers, dates or pandas periods; never as text."""
    columns.refuse_rows(values, values.array.isna(), "is blank", "Every row needs its period.")
    values = _plain(values)
    if isinstance(values.dtype, pd.PeriodDtype) or values.dtype.kind == "M":
        return pd.Index(values.array)
    if values.dtype.kind in "biuf":
        numbers = columns.numbers(values)
        is_whole = (numbers == np.round(numbers)) & (np.abs(numbers) < 2**53)
        columns.refuse_rows(values, ~is_whole, "is not a whole period", REMEDY)
        return _dates_or_numbers(numbers.astype(np.int64))
    codes, distinct = pd.factorize(values)
    labels = pd.Series([str(each).strip() for each in distinct])
    as_numbers = pd.to_numeric(labels, errors="coerce")
    if as_numbers.notna().all():
        return read_times(pd.Series(as_numbers.to_numpy()[codes], values.index, name=values.name))
    return _read_labels(labels, codes, values)


def are_codes(whole: Array, unit: str) -> Array:
    """Return which whole numbers are a plausible year followed by a part of it."""
    base, per_year = CODES[unit]
    year, part = np.divmod(whole, base)
    return (year >= 1800) & (year <= 2200) & (part >= 1) & (part <= per_year)


def _plain(values: pd.Series) -> pd.Series:
    values = canonical(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.astype(values.dtype.categories.dtype)
    return values


def _read_labels(labels: pd.Series, codes: Array, values: pd.Series) -> pd.Index:
    matches = [np.array([bool(style.fullmatch(each)) for each in labels]) for style, _ in _LABELS]
    style = int(np.argmax([matched.sum() for matched in matches]))
    columns.refuse_rows(values, ~matches[style][codes], "is not a period", REMEDY)
    unit = _LABELS[style][1]
    try:
        parsed = pd.PeriodIndex(labels, freq=unit) if unit else pd.DatetimeIndex(labels)
    except ValueError as error:
        raise DataError(f"Column {values.name!r} has an impossible period: {error}") from None
    return parsed[codes]


def _dates_or_numbers(whole: Array) -> pd.Index:
    if are_codes(whole // 100, "yyyymm").all():
        dates = pd.to_datetime(whole.astype(str), format="%Y%m%d", errors="coerce")
        if dates.notna().all():
            return dates
    return pd.Index(whole)
