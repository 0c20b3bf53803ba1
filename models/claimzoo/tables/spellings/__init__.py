"""Read periods from however a column spells them, and write later ones the same way."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns, old_encodings
from claimzoo.tables.canonical import TEXT, canonical
from claimzoo.tables.spellings.labels import (
    DOTTED_MONTH,
    Match,
    match_labels,
    periods_of,
    spell,
    templates,
)
from claimzoo.tables.spellings.months import Names

# Only dates with one possible reading: 01/02/2007 is refused, not guessed.
_ISO_DATE = re.compile(r"[12]\d{3}-\d\d-\d\d([ T]00:00(:00)?)?", re.ASCII)
_TIMES_OF_DAY = ("", " 00:00", " 00:00:00", "T00:00", "T00:00:00")
# How dates and numbers may be written as text, the commonest first.
_TEMPLATES = {
    "date": ("{0:%Y%m%d}", *(f"{{0:%Y-%m-%d}}{time}" for time in _TIMES_OF_DAY)),
    "number": ("{0}", "{0}.0", *(f"{{0:0{width}}}" for width in range(2, 9))),
}
# For labels that no list of months spells, such as "Janu 2007".
_PLAIN_MONTH = "{year}-{month:02}"
# Whole numbers that are a year and a part of it: the year's multiplier, and the parts in a year.
CODES = {"yyyymm": (100, 12), "yyyyq": (10, 4)}
REMEDY = "Use whole numbers, dates, pandas periods, or labels such as 2007-01 or 2007Q1."
_EXCEL_EPOCH = pd.Timestamp("1899-12-30")
# From 1970 to 2064. Lower numbers may be codes such as 20071.
_SERIALS = 25_569, 60_000


@dataclass(frozen=True)
class Spelling:
    """How a column writes its periods. The default leaves them as `read_times` gives them.

    Attributes
    ----------
    kind : str or None
        For labels, their kind of period. For dates as numbers, "yyyymmdd" or Excel's "serial".
    template : str or None
        For text, its format.
    names : tuple of str
        The months, if the text names them.
    """

    kind: str | None = None
    template: str | None = None
    names: Names = ()

    @classmethod
    def learn(cls, values: pd.Series) -> Self:
        """Return the spelling that gives back most of these labels."""
        labels, times = _plain(values).drop_duplicates().sort_values(), read_times(values)
        if labels.dtype != TEXT:
            if isinstance(times, pd.DatetimeIndex):
                return cls("yyyymmdd" if labels.dtype.kind != "M" else None)
            if getattr(times, "freqstr", None) == "M":
                return cls("M")
            return cls("serial" if times.dtype.kind == "i" and _count_days(times) else None)
        stated = labels.str.strip()
        kind, matches = match_labels(stated.tolist(), _kind_in_old_fits(stated))
        if all(matches) and not _are_numbers(stated):
            forms = [form for each in filter(None, matches[:24]) for form in templates(each)]
            options = [cls(kind, *form) for form in dict.fromkeys(forms or [(_PLAIN_MONTH, ())])]
        else:
            plain = "date" if isinstance(times, pd.DatetimeIndex) else "number"
            options = [cls(None, template) for template in _TEMPLATES[plain]]
        times, sample = options[0].read(stated)[:100], stated.to_numpy()[:100]
        return max(options, key=lambda each: (each.write(times).to_numpy() == sample).sum())

    def read(self, values: pd.Series) -> pd.Index:
        """Return `read_times`, where labels of two readings have the one that was learned."""
        times = read_times(values, None if self.kind in ("yyyymmdd", "serial") else self.kind)
        if self.kind == "serial" and times.dtype.kind == "i":
            columns.refuse_rows(values, ~are_serials(times), "is not a day number", REMEDY)
            return from_serials(times)
        return times

    def write(self, times: pd.Index) -> pd.Index:
        """Return times from `read` in this spelling."""
        if self.kind == "yyyymmdd":
            return pd.Index(times.year * 10_000 + times.month * 100 + times.day, dtype=np.int64)
        if self.kind == "serial":
            return pd.Index((times - _EXCEL_EPOCH).days, dtype=np.int64)
        if self.template is None:
            return times
        codes, distinct = pd.factorize(times)
        return pd.Index([self._text(self.template, each) for each in distinct], dtype=TEXT)[codes]

    def _text(self, template: str, time: Any) -> str:
        return spell(template, self.names, time) if self.kind else template.format(time)


def read_times(values: pd.Series, kind: str | None = None) -> pd.Index:
    """Return a time column as whole numbers, dates or pandas periods; never as text.

    `kind` is the kind of period that labels are first tried as.
    """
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
    if _are_numbers(labels):
        numbers = pd.to_numeric(labels).to_numpy(dtype=float)[codes]
        return read_times(pd.Series(numbers, values.index, name=values.name))
    return _read_labels(labels, codes, values, kind or _kind_in_old_fits(labels))


def are_codes(whole: Array, unit: str) -> Array:
    """Return which whole numbers are a plausible year followed by a part of it."""
    base, per_year = CODES[unit]
    year, part = np.divmod(whole, base)
    return (year >= 1800) & (year <= 2200) & (part >= 1) & (part <= per_year)


def are_serials(numbers: Any) -> Array:
    """Return which numbers may be Excel's count of days."""
    return np.asarray((numbers >= _SERIALS[0]) & (numbers < _SERIALS[1]))


def from_serials(numbers: Any) -> pd.DatetimeIndex:
    """Return Excel's day numbers as dates."""
    return _EXCEL_EPOCH + pd.to_timedelta(np.floor(numbers), "D")


def _count_days(whole: pd.Index) -> bool:
    """Return whether these are Excel's day numbers. For successive ones it makes no difference."""
    if old_encodings.in_force().keeps_short_periods or not are_serials(whole).all():
        return False
    return bool(np.median(np.diff(np.unique(whole), prepend=0)) >= 7) and whole.nunique() > 1


def _kind_in_old_fits(labels: pd.Series) -> str | None:
    """Return "M" for a fit of 0.1.0, which took the fiscal year 2003-04 for a month."""
    is_old = old_encodings.in_force().keeps_short_periods
    return "M" if is_old and labels.str.fullmatch(r"\d{4}-\d\d?").all() else None


def _are_numbers(labels: pd.Series) -> bool:
    are_months = all(map(DOTTED_MONTH.fullmatch, labels))
    return not are_months and bool(pd.to_numeric(labels, errors="coerce").notna().all())


def _plain(values: pd.Series) -> pd.Series:
    values = canonical(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.astype(values.dtype.categories.dtype)
    return values


def _read_labels(labels: pd.Series, codes: Array, values: pd.Series, kind: str | None) -> pd.Index:
    is_date = np.array([bool(_ISO_DATE.fullmatch(each)) for each in labels])
    is_read, matches = is_date, list[Match]()
    if 2 * is_date.sum() <= len(labels):
        found, matches = match_labels(labels.tolist(), kind)
        if kind and not all(matches):
            found, matches = match_labels(labels.tolist())
        is_read = np.array([each is not None for each in matches])
    columns.refuse_rows(values, ~is_read[codes], "is not a period", REMEDY)
    try:
        return (periods_of(found, matches) if matches else pd.DatetimeIndex(labels))[codes]
    except ValueError as error:
        raise DataError(f"Column {values.name!r} has an impossible period: {error}") from None


def _dates_or_numbers(whole: Array) -> pd.Index:
    if are_codes(whole // 100, "yyyymm").all():
        dates = pd.to_datetime(whole.astype(str), format="%Y%m%d", errors="coerce")
        if dates.notna().all():
            return dates
    return pd.Index(whole)
