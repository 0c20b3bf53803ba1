"""Read a file's rows for a command, and choose or add them up as a spec's [rows] table says."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.cli.console import ReadOptions, say
from claimzoo.errors import DataError, require_choice
from claimzoo.tables import columns
from claimzoo.tables.periods import Calendar
from claimzoo.tables.reading.kinds import ALWAYS_BLANK
from claimzoo.tables.reading.table import read_with_notes

_PERIODS = {"year": "Y", "quarter": "Q", "month": "M"}
# A first or last period of which the dates span less than this is named as incomplete.
_NEARLY_WHOLE = 0.75


def read_rows(
    path: Path, needed: Sequence[str], reading: ReadOptions, like: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Read a file, indexed by its own row numbers so that messages point into it.

    Columns that are text in the table `like` stay text, so that a policy 17 among A17s matches.
    """
    known = [] if like is None else [like[name] for name in needed if name in like]
    known = [each for each in known if pd.api.types.infer_dtype(each) == "string"]
    # A fit has such labels only if they were kept just as they were typed.
    typed = [
        e.name for e in known if (e.isin(ALWAYS_BLANK) | (e.str.strip().ne(e) & e.notna())).any()
    ]
    stated = reading.get("text", [])
    reading = reading | {"text": [*typed, *([stated] if isinstance(stated, str) else stated)]}
    labels = [each.name for each in known]
    table, notes = read_with_notes(path, columns=needed, labels=labels, **reading)
    for note in notes:
        say(f"warning: {path.name}: {note}")
    return columns.as_frame(table).rename_axis("row")


@dataclass(frozen=True)
class Rows:
    """A spec's [rows] table, which docs/command-line.md describes."""

    equal: Mapping[str, Any] = field(default_factory=dict)
    filled: Sequence[str] = ()
    positive: Sequence[str] = ()
    not_negative: Sequence[str] = ()
    sum_by: Sequence[str] = ()
    period: str | None = None
    count: str | None = None
    age_from: Sequence[str] = ()

    def __post_init__(self) -> None:
        for key in ("filled", "positive", "not_negative", "sum_by", "age_from"):
            names = getattr(self, key)
            if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
                raise TypeError(f'In [rows], {key} is a list of columns, such as ["exposure"].')
        if not isinstance(self.equal, Mapping):
            raise TypeError('In [rows], equal is a table, such as { line = "motor" }.')
        if self.period is not None:
            require_choice("period", self.period, _PERIODS)
        if (self.period or self.count) and not self.sum_by:
            raise ValueError("In [rows], period and count go with sum_by.")
        if len(self.age_from) not in (0, 2):
            raise ValueError("In [rows], age_from names the origin's column and the valuation's.")

    @property
    def columns(self) -> list[str]:
        """The columns that it names."""
        tested = *self.equal, *self.filled, *self.positive, *self.not_negative
        return [*tested, *self.sum_by, *self.age_from]

    def apply(self, table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
        """Return the rows to fit, and note those that are left out."""
        for name, wanted in self.equal.items():
            is_other = ~columns.column(table, name).isin(np.atleast_1d(wanted).tolist())
            table = _without(table, name, is_other, f"is not {wanted!r}", notes)
        for name in self.filled:
            table = _without(table, name, columns.column(table, name).isna(), "is blank", notes)
        for name in self.positive:
            is_other = ~(columns.numbers(columns.column(table, name)) > 0)
            table = _without(table, name, is_other, "is not above zero", notes)
        for name in self.not_negative:
            is_other = columns.numbers(columns.column(table, name)) < 0
            table = _without(table, name, is_other, "is negative", notes)
        if self.age_from:
            table = table.assign(age=_ages(*(columns.column(table, n) for n in self.age_from)))
        return self._summed(table, notes) if self.sum_by else table

    def _summed(self, table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
        keys = columns.select(table, self.sum_by)
        for _, values in keys.items():
            columns.refuse_rows(values, values.isna(), "is blank", "List it in filled.")
        time = self.sum_by[-1]
        if self.period is not None:
            keys[time] = _cut_to_periods(keys[time], self.period, notes)
        amounts = table.drop(columns=list(self.sum_by)).select_dtypes("number")
        if self.count is None:
            groups = amounts.groupby([values for _, values in keys.items()], observed=True)
            # A sum with a part missing would pass for a good period.
            summed = groups.sum().mask(groups.count().lt(groups.size(), axis=0)).reset_index()
        else:
            summed = _with_quiet_periods(keys.value_counts(sort=False).sort_index(), self.count)
        return summed.set_axis(summed.index + 1).rename_axis("row")


def _without(table: pd.DataFrame, name: str, is_out: Any, why: str, notes: list[str]) -> Any:
    is_out = np.asarray(is_out)
    if is_out.all():
        raise DataError(f"[rows] leaves no row, because column {name!r} {why} in all of them.")
    if is_out.any():
        rows = columns.name_rows(columns.column(table, name), is_out)
        notes.append(f"Left out by [rows], because {name!r} {why}: {rows}.")
    return table[~is_out]


def _ages(origin: pd.Series, valuation: pd.Series) -> Any:
    both = pd.concat([origin, valuation]).rename(valuation.name)
    ordinals = Calendar.learn(both, np.zeros(len(both), dtype=np.int64)).ordinals(both)
    return ordinals[len(origin) :] - ordinals[: len(origin)] + 1


def _cut_to_periods(dates: pd.Series, period: str, notes: list[str]) -> pd.Series:
    if not columns.is_dates(dates):
        raise DataError(f"[rows] has a period, so the last of sum_by, {dates.name!r}, needs dates.")
    first = last = dates
    if dates.dtype.kind != "M":
        first, last = dates.dt.start_time, dates.dt.end_time
    periods = first.dt.to_period(_PERIODS[period])
    for end, span in (
        (periods.min(), periods.min().end_time - first.min()),
        (periods.max(), last.max() - periods.max().start_time),
    ):
        if span < _NEARLY_WHOLE * (end.end_time - end.start_time):
            notes.append(
                f"The dates cover only part of the {period} {end}. If that {period} is incomplete, "
                "remove its rows, or it will look like a good one."
            )
    return periods.dt.year if period == "year" else periods


def _with_quiet_periods(counts: pd.Series, name: str) -> pd.DataFrame:
    """Return counts by segment and period, with a zero where a listing has no claim."""
    *segments, time = counts.index.names
    table = counts.rename(name).reset_index()
    calendar = Calendar.learn(table[time], np.zeros(len(table), dtype=np.int64))
    ordinals = calendar.ordinals(table[time])
    if np.ptp(ordinals) > 20 * len(table) + 100:
        raise DataError(f"Column {time!r} spans {np.ptp(ordinals):,} periods. Is one mistyped?")
    every = calendar.labels(table[time], np.arange(ordinals.min(), ordinals.max() + 1)).to_frame(
        index=False
    )
    if segments:
        every = table[segments].drop_duplicates().merge(every, "cross")
    return every.merge(table, "left").fillna({name: 0}).astype({name: np.int64})
