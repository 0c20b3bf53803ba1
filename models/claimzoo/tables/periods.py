"""Count the periods between rows, whether time is given as numbers, dates or labels."""

import datetime
import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns

# Only labels with one possible reading: 01/02/2007 is refused, not guessed.
_LABELS = (
    (re.compile(r"\d{4}-\d{1,2}"), "M"),
    (re.compile(r"[A-Za-z]{3,9},? \d{4}"), "M"),
    (re.compile(r"\d{4}-?[Qq][1-4]"), "Q"),
    (re.compile(r"\d{4}-\d\d-\d\d([ T]00:00(:00)?)?"), None),
)
# Whole numbers that are a year and a part of it: the year's multiplier, and the parts in a year.
_CODES = {"yyyymm": (100, 12), "yyyyq": (10, 4)}
_FEW_STEPS = 4
_REMEDY = "Use whole numbers, dates, pandas periods, or labels such as 2007-01 or 2007Q1."


@dataclass(frozen=True)
class Calendar:
    """The length of a period, as learned from the training table.

    Attributes
    ----------
    unit : str
        "number"; "yyyymm" or "yyyyq", for codes such as 200701 or 20071; or a pandas frequency.
    step : int
        Units in one period.
    """

    unit: str
    step: int = 1

    @classmethod
    def learn(cls, values: pd.Series, series_codes: Array) -> Self:
        """Infer the period from the distances between rows of the same series."""
        times = read_times(values)
        if isinstance(times, pd.DatetimeIndex):
            calendar = cls._of_dates(times, series_codes)
        else:
            calendar = cls(
                times.freqstr if isinstance(times, pd.PeriodIndex) else _code(times, values)
            )
        ordinals = calendar.ordinals(values)
        order = np.lexsort((ordinals, series_codes))
        steps = np.diff(ordinals[order]) * (np.diff(series_codes[order]) == 0)
        moves = steps[steps > 0]
        if len(moves) < _FEW_STEPS or calendar.unit == "number":
            return calendar
        if calendar.unit in ("M", "yyyymm") and (common := int(np.gcd.reduce(moves))) in (3, 6, 12):
            return cls(calendar.unit, calendar.step * common)
        usual = np.bincount(np.minimum(moves, 1_000)).argmax()
        if usual > 2 and (moves == usual).mean() > 0.8:
            odd = np.zeros(len(values), dtype=bool)
            odd[order[1:][steps % usual > 0]] = True
            remedy = (
                "One such row would make every period shorter. Correct it, or number the periods."
            )
            columns.refuse_rows(values, odd, "is off the other rows' cycle", remedy)
        return calendar

    @classmethod
    def _of_dates(cls, times: pd.DatetimeIndex, series_codes: Array) -> Self:
        order = np.lexsort((times.asi8, series_codes))
        dates, same_series = times[order], np.diff(series_codes[order]) == 0
        if not same_series.any():
            dates = times.unique().sort_values()
            same_series = np.ones(len(dates) - 1, dtype=bool)
        days, months = (np.diff(dates.to_period(unit).asi8)[same_series] for unit in "DM")
        if not (days > 0).any():
            return cls("D")
        day_step = int(np.gcd.reduce(days))
        same_day = (np.diff(np.minimum(dates.day, 28))[same_series] == 0).all()
        if days[days > 0].min() >= 26 and (same_day or day_step % 7):
            return cls("M", max(1, int(np.gcd.reduce(months))))
        return cls("D", day_step)

    def ordinals(self, values: pd.Series) -> Array:
        """Return a whole number per row that rises by one each period."""
        times = read_times(values)
        is_dated = isinstance(times, pd.PeriodIndex | pd.DatetimeIndex)
        if is_dated != (self.unit not in ("number", *_CODES)):
            fitted = "numbers" if is_dated else "dates"
            raise DataError(f"Column {values.name!r} must hold {fitted}, as it did in the fit.")
        if isinstance(times, pd.PeriodIndex):
            return times.asfreq(self.unit, how="start").asi8 // self.step
        if is_dated:
            return times.to_period(self.unit).asi8 // self.step
        whole = times.to_numpy()
        if self.unit == "number":
            return whole
        remedy = f"Write it as {self.unit.upper()}."
        columns.refuse_rows(values, ~_are_codes(whole, self.unit), "is not a period", remedy)
        base, per_year = _CODES[self.unit]
        return (whole // base * per_year + whole % base - 1) // self.step

    def advance(self, values: pd.Series, periods: int) -> pd.Index:
        """Return the labels that lie a number of periods after these."""
        times = read_times(values)
        if self.unit in _CODES:
            base, per_year = _CODES[self.unit]
            later = Calendar(self.unit).ordinals(values) + periods * self.step
            return pd.Index(later // per_year * base + later % per_year + 1)
        if not isinstance(times, pd.DatetimeIndex):
            return times + periods * self.step
        if self.unit == "D":
            return times + pd.Timedelta(days=periods * self.step)
        later = times + pd.DateOffset(months=periods * self.step)
        return later.where(~times.is_month_end, later + pd.offsets.MonthEnd(0))


def read_times(values: pd.Series) -> pd.Index:
    """Return a time column as whole numbers, dates or pandas periods; never as text."""
    columns.refuse_rows(values, values.isna(), "is blank", "Every row needs its period.")
    if isinstance(values.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(values)
    if values.dtype.kind == "M":
        return pd.DatetimeIndex(values).tz_localize(None)
    if pd.api.types.is_numeric_dtype(values):
        numbers = columns.numbers(values)
        columns.refuse_rows(values, numbers != np.round(numbers), "is not a whole period", _REMEDY)
        return _dates_or_numbers(numbers.astype(np.int64))
    codes, distinct = pd.factorize(values.astype(object))
    if all(isinstance(each, datetime.date) for each in distinct):
        return pd.DatetimeIndex(list(distinct)).tz_localize(None)[codes]
    if len({getattr(each, "freqstr", "") for each in distinct}) == 1 and all(
        isinstance(each, pd.Period) for each in distinct
    ):
        return pd.PeriodIndex(list(distinct))[codes]
    labels = pd.Series([str(each).strip() for each in distinct])
    as_numbers = pd.to_numeric(labels, errors="coerce")
    if as_numbers.notna().all():
        return read_times(pd.Series(as_numbers.to_numpy()[codes], values.index, name=values.name))
    return _read_labels(labels, codes, values)


def _read_labels(labels: pd.Series, codes: Array, values: pd.Series) -> pd.Index:
    matches = [np.array([bool(style.fullmatch(each)) for each in labels]) for style, _ in _LABELS]
    style = int(np.argmax([matched.sum() for matched in matches]))
    columns.refuse_rows(values, ~matches[style][codes], "is not a period", _REMEDY)
    unit = _LABELS[style][1]
    try:
        parsed = pd.PeriodIndex(labels, freq=unit) if unit else pd.DatetimeIndex(labels)
    except ValueError as error:
        raise DataError(f"Column {values.name!r} has an impossible period: {error}") from None
    return parsed[codes]


def _are_codes(whole: Array, unit: str) -> Array:
    base, per_year = _CODES[unit]
    year, part = np.divmod(whole, base)
    return (year >= 1800) & (year <= 2200) & (part >= 1) & (part <= per_year)


def _code(times: pd.Index, values: pd.Series) -> str:
    """Return the unit of whole numbers, which may be a year followed by its month or quarter."""
    whole = times.to_numpy()
    year, part = np.divmod(whole, 100)
    is_dated = year.min() >= 1800 and year.max() <= 2200 and part.min() >= 1 and part.max() <= 53
    if is_dated and year.min() < year.max() and (part.max() > 12 or set(part) == {1, 2, 3, 4}):
        raise DataError(
            f"Column {values.name!r} looks like a year followed by a week or a quarter, as in "
            f"{whole[part.argmax()]}. {_REMEDY}"
        )
    return next((unit for unit in _CODES if _are_codes(whole, unit).all()), "number")


def _dates_or_numbers(whole: Array) -> pd.Index:
    if _are_codes(whole // 100, "yyyymm").all():
        dates = pd.to_datetime(whole.astype(str), format="%Y%m%d", errors="coerce")
        if dates.notna().all():
            return dates
    return pd.Index(whole)
