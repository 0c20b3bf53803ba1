"""One mapping between a column's periods and whole numbers, in both directions."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from claimzoo.errors import DataError, DataWarning, warn
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns, old_encodings
from claimzoo.tables.spellings import CODES, REMEDY, Spelling, are_codes

# Months or quarters that always lie this many apart are quarters, half years or years.
_LONGER_PERIODS = {"M": (3, 6, 12), "yyyymm": (3, 6, 12), "Q": (2, 4), "yyyyq": (2, 4)}
_FEW_STEPS = 4
_HOUR = pd.Timedelta(hours=1)
_DAY_RULES = (pd.offsets.MonthEnd(), pd.offsets.BMonthEnd(), pd.offsets.BMonthBegin())


@dataclass(frozen=True)
class Calendar:
    """The length and the spelling of a period, as learned from the training table.

    Attributes
    ----------
    unit : str
        "number"; "yyyymm" or "yyyyq", for codes such as 200701 or 20071; or a pandas frequency.
    step : int
        Units in one period.
    spelling : Spelling
    phase : int or None
        The place within its period that every training row has, if they share one.
    zone : tzinfo or None
        The training dates' time zone, in which later instants are read too.
    day : int, pandas offset or None
        The day of the month that all dates share, such as the 15th or the last.
    opens_at_midnight : bool
        Whether dates are midnights, which summer time may have moved to 23:00 the day before.
    """

    unit: str
    step: int = 1
    spelling: Spelling = field(default_factory=Spelling)
    phase: int | None = None
    zone: Any = None
    day: Any = None
    opens_at_midnight: bool = False

    @classmethod
    def learn(cls, values: pd.Series, series_codes: Array) -> Self:
        """Infer the period from the distances between rows of the same series."""
        spelling, is_old = Spelling.learn(values), old_encodings.in_force().keeps_short_periods
        times = spelling.read(values)
        if isinstance(times, pd.DatetimeIndex):
            calendar = cls._of_dates(times, series_codes, is_old)
        elif isinstance(times, pd.PeriodIndex):
            calendar = cls(times.freqstr, 1 if is_old else times.freq.n)
        else:
            calendar = cls(_code(times, values))
        calendar = replace(calendar, spelling=spelling)
        if calendar.unit != "number":
            calendar = calendar._lengthened(values, series_codes, is_old)
        phases = np.unique(calendar._units(values) % calendar.step)
        phase = int(phases[0]) if len(phases) == 1 else None
        return replace(calendar, phase=phase)

    def ordinals(self, values: pd.Series) -> Array:
        """Return a whole number per row that rises by one each period."""
        ordinals, phases = np.divmod(self._units(values), self.step)
        if self.phase is not None and (odd := phases != self.phase).any():
            first = values[odd].iloc[:1]
            read_as = replace(self, step=1).advance(first, self.phase - phases[odd][0])[0]
            warn(
                f"Column {values.name!r} is off the fitted periods' cycle in "
                f"{columns.name_rows(values, odd)}. Each counts as a whole period, the first as "
                f"that of {read_as}.",
                DataWarning,
            )
        return ordinals

    def advance(self, values: pd.Series, periods: int | Array) -> pd.Index:
        """Return the labels that lie a number of periods after these, in the training spelling."""
        units = np.broadcast_to(periods, len(values)) * self.step
        if self.unit in CODES:
            base, per_year = CODES[self.unit]
            year, part = np.divmod(self._units(values) + units, per_year)
            return self.spelling.write(pd.Index(year * base + part + 1))
        times = self._times(values)
        if isinstance(times, pd.PeriodIndex):
            later = pd.PeriodIndex.from_ordinals(times.asi8 + units, freq=times.freq)
        elif isinstance(times, pd.DatetimeIndex):
            later = self._later_dates(times, units)
        else:
            later = times + units
        return self.spelling.write(later)

    def labels(self, values: pd.Series, ordinals: Array) -> pd.Index:
        """Undo `ordinals`: give each its label among `values`, or count on from an earlier one."""
        values = values.iloc[self.spelling.read(values).argsort()]
        known, first = np.unique(self.ordinals(values), return_index=True)
        nearest = (np.searchsorted(known, ordinals, side="right") - 1).clip(0)
        later = self.advance(values.iloc[first[nearest]], ordinals - known[nearest])
        return later.rename(values.name)

    @classmethod
    def _of_dates(cls, times: pd.DatetimeIndex, series_codes: Array, is_old: bool) -> Self:
        clock = times.tz_localize(None)
        hours = set((clock - clock.normalize()).unique() / _HOUR)
        opens_at_midnight = not is_old and 0 in hours and hours <= {0, 23}
        daily = cls("D", zone=times.tz, opens_at_midnight=opens_at_midnight)
        times = daily._clock_times(times)
        order = np.lexsort((times.asi8, series_codes))
        dates, same_series = times[order], np.diff(series_codes[order]) == 0
        if not same_series.any():
            dates = times.unique().sort_values()
            same_series = np.ones(len(dates) - 1, dtype=bool)
        days, months = (np.diff(dates.to_period(unit).asi8)[same_series] for unit in "DM")
        if not (days > 0).any():
            return daily
        day_step = int(np.gcd.reduce(days))
        same_day = (np.diff(np.minimum(dates.day, 28))[same_series] == 0).all()
        day = _shared_day(times.unique())
        # A few month ends, such as a year's first and third quarters', may be whole weeks apart.
        is_monthly = same_day or day_step % 7 or (day is not None and not is_old)
        if days[days > 0].min() >= 26 and is_monthly:
            return replace(daily, unit="M", step=max(1, int(np.gcd.reduce(months))), day=day)
        return replace(daily, step=day_step)

    def _lengthened(self, values: pd.Series, series_codes: Array, is_old: bool) -> Self:
        """Return the calendar with longer periods, if the rows keep to those."""
        ordinals = self.ordinals(values)
        order = np.lexsort((ordinals, series_codes))
        steps = np.diff(ordinals[order]) * (np.diff(series_codes[order]) == 0)
        moves = steps[steps > 0]
        longer = _LONGER_PERIODS.get(self.unit.partition("-")[0], ())
        if len(moves) < 2 or (is_old and (len(moves) < _FEW_STEPS or 3 not in longer)):
            longer = ()
        if (common := int(np.gcd.reduce(moves))) in longer:
            return replace(self, step=self.step * common)
        if len(moves) >= _FEW_STEPS:
            usual = np.bincount(np.minimum(moves, 1_000)).argmax()
            if usual > 2 and (moves == usual).mean() > 0.8:
                odd = np.zeros(len(values), dtype=bool)
                odd[order[1:][steps % usual > 0]] = True
                remedy = "Correct it, or number the periods."
                remedy = f"One such row would make every period shorter. {remedy}"
                columns.refuse_rows(values, odd, "is off the other rows' cycle", remedy)
        return self

    def _times(self, values: pd.Series) -> pd.Index:
        times = self.spelling.read(values)
        is_dated = isinstance(times, pd.PeriodIndex | pd.DatetimeIndex)
        if is_dated != (self.unit not in ("number", *CODES)):
            fitted = "numbers" if is_dated else "dates"
            raise DataError(f"Column {values.name!r} must hold {fitted}, as it did in the fit.")
        return self._clock_times(times) if isinstance(times, pd.DatetimeIndex) else times

    def _clock_times(self, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        if times.tz is not None and self.zone is not None:
            times = times.tz_convert(self.zone)
        times = times.tz_localize(None)
        if self.opens_at_midnight:
            return times.where(times - times.normalize() != 23 * _HOUR, times + _HOUR)
        return times

    def _units(self, values: pd.Series) -> Array:
        times = self._times(values)
        if isinstance(times, pd.PeriodIndex):
            return times.asfreq(self.unit, how="start").asi8
        if isinstance(times, pd.DatetimeIndex):
            return times.to_period(self.unit).asi8
        whole = times.to_numpy()
        if self.unit == "number":
            return whole
        remedy = f"Write it as {self.unit.upper()}."
        columns.refuse_rows(values, ~are_codes(whole, self.unit), "is not a period", remedy)
        base, per_year = CODES[self.unit]
        return whole // base * per_year + whole % base - 1

    def _later_dates(self, times: pd.DatetimeIndex, units: Array) -> pd.DatetimeIndex:
        dates = times.normalize()
        if self.unit == "M":
            later = _in_months(dates, units, self.day)
        else:
            later = dates + pd.to_timedelta(units, "D")
        later = (later + (times - dates)).as_unit(times.unit)
        in_winter = np.zeros(len(later), dtype=bool)
        return later.tz_localize(self.zone, ambiguous=in_winter, nonexistent="shift_forward")


def _shared_day(dates: pd.DatetimeIndex) -> Any:
    """Return the day of the month, or the rule for it, that gives all these dates."""
    dates = dates.normalize()
    rules = (_DAY_RULES[0], int(dates.day.max()), *_DAY_RULES[1:])
    return next((rule for rule in rules if (_in_months(dates, 0, rule) == dates).all()), None)


def _in_months(dates: pd.DatetimeIndex, months: int | Array, day: Any) -> pd.DatetimeIndex:
    """Return the dates some months on: on the day given, or else on their own."""
    ordinals = dates.to_period("M").asi8 + months
    starts = pd.PeriodIndex.from_ordinals(ordinals, freq="M").to_timestamp()
    if isinstance(day, pd.offsets.BaseOffset):
        return starts + day * 0
    day = np.where(dates.is_month_end, 31, dates.day) if day is None else day
    return starts + pd.to_timedelta(np.minimum(day, starts.days_in_month) - 1, "D")


def _code(times: pd.Index, values: pd.Series) -> str:
    """Return the unit of whole numbers, which may be a year followed by its month or quarter."""
    whole = times.to_numpy()
    year, part = np.divmod(whole, 100)
    is_dated = year.min() >= 1800 and year.max() <= 2200 and part.min() >= 1 and part.max() <= 53
    if is_dated and year.min() < year.max() and (part.max() > 12 or set(part) == {1, 2, 3, 4}):
        raise DataError(
            f"Column {values.name!r} looks like a year followed by a week or a quarter, as in "
            f"{whole[part.argmax()]}. {REMEDY}"
        )
    if is_dated and len(set(year)) > 2 and (part == (year + 1) % 100).all():
        warn(
            f"Column {values.name!r} is read as YYYYMM, with 13 months between its rows. If its "
            f"codes are fiscal years, write them as {year[0]}/{part[0]:02}.",
            DataWarning,
        )
    unit = next((unit for unit in CODES if are_codes(whole, unit).all()), "number")
    if unit != "number":
        year, part = np.divmod(whole, CODES[unit][0])
        if set(part) == {1, 2} and len(set(year)) > 2:
            warn(
                f"Column {values.name!r} is read as {unit.upper()}, with the rest of each year "
                "missing. If its codes are half years, write them as 2007Q2 and 2007Q4.",
                DataWarning,
            )
    return unit
