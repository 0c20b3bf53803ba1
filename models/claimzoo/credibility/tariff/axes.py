"""The sides of a rating table, and how a risk finds its row along each."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, override

import numpy as np
import pandas as pd

from claimzoo.errors import DataWarning, warn
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.cells import cell_codes, first_rows
from claimzoo.tables.formulas.covariates import refuse_blank_covariate, refuse_new_levels
from claimzoo.tables.levels import learn_levels, level_codes_with_blank, refuse_blank_labels

# What the model does past an end of a table: stays level, goes straight on, or neither.
type End = Literal["level", "straight", "unknown"]
EVERYWHERE = np.array([-np.inf, np.inf])


class Places(NamedTuple):
    """The rows of a table that each risk takes, by ``(corner, risk)``, and its share in each."""

    rows: Array
    shares: Array | None = None

    def of(self, values: Array) -> Array:
        """Return each risk's value, given each row's."""
        if self.shares is None:
            return values[self.rows[0]]
        return np.einsum("ij,ij->j", values[self.rows], self.shares)

    def totals(self, amounts: Array, size: int) -> Array:
        """Return each row's total of the risks' amounts."""
        shared = amounts if self.shares is None else (self.shares * amounts).ravel()
        return np.bincount(self.rows.ravel(), shared, size)

    def crossed(self, other: "Places", size: int) -> "Places":
        """Return the places in a table with one more axis, of this size."""
        risks = self.rows.shape[1]
        rows = (self.rows[:, None] * size + other.rows).reshape(-1, risks)
        if self.shares is None or other.shares is None:
            return Places(rows, other.shares if self.shares is None else self.shares)
        return Places(rows, (self.shares[:, None] * other.shares).reshape(-1, risks))


class Column(NamedTuple):
    """A column of numbers or dates, and whether it may be blank."""

    name: str
    is_date: bool
    has_blank: bool

    def numbers(self, values: pd.Series) -> Array:
        """Return its values as numbers. A date counts days, as it does in a walk or a curve."""
        if not self.is_date or values.isna().all():
            return columns.numbers(values.astype(object) if self.is_date else values)
        return columns.days(values)

    def values(self, numbers: Array) -> pd.Series:
        """Return numbers as the column holds them."""
        if self.is_date:  # rounding down could put a band's start in the band before
            return pd.Series(
                pd.to_datetime(np.ceil(numbers * 864e5 - 0.01), unit="ms"), name=self.name
            )
        return pd.Series(numbers, name=self.name)


class Axis(ABC):
    """One side of a table.

    Attributes
    ----------
    values : DataFrame
        The columns' values in each row, but for any last row that takes every other level.
    labels : list of tuple
        What each row shows for each column.
    rule : str
        How a row is looked up, in a word or two.
    """

    values: pd.DataFrame
    labels: list[tuple[Any, ...]]
    rule: str

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def columns(self) -> tuple[str, ...]:
        """One column, or the several of a nested group."""
        return tuple(self.values.columns)

    @property
    def has_other(self) -> bool:
        """Whether the last row takes every level that is not listed."""
        return len(self) > len(self.values)

    @property
    def ranked(self) -> int:
        """The number of rows, from the first, that are neither blank nor for other levels."""
        return int(self.values.notna().all(axis=1).sum())

    def agrees_with(self, risk: Mapping[str, Any]) -> Array:
        """Return which rows a risk could have, given its labels in some columns."""
        known = [(at, risk[name]) for at, name in enumerate(self.columns) if name in risk]
        return np.array([all(row[at] == label for at, label in known) for row in self.labels])

    @abstractmethod
    def places(self, frame: pd.DataFrame) -> Places:
        """Look some risks up."""


class Levels(Axis):
    """The labels that occur in some columns of the risks. A risk must match one exactly."""

    rule = "level"

    def __init__(self, risks: pd.DataFrame, has_other: bool, may_be_blank: Sequence[str]) -> None:
        cells = cell_codes([values.array for _, values in risks.items()], len(risks))
        distinct = risks.iloc[first_rows(cells)]
        self._known = {name: learn_levels(values.dropna()) for name, values in distinct.items()}
        self.may_be_blank = may_be_blank
        codes = self._codes(distinct)
        order = np.lexsort(codes[::-1])
        self.values = distinct.iloc[order].reset_index(drop=True)
        self._listed = pd.MultiIndex.from_arrays(codes[:, order])
        names = [known.tolist() for known in self._known.values()]
        shown = [[*each, _unused("(blank)", each)] for each in names]
        self.labels = [tuple(map(list.__getitem__, shown, each)) for each in self._listed]
        self.labels += [tuple(_unused("(other)", each) for each in names)] * has_other

    @override
    def places(self, frame: pd.DataFrame) -> Places:
        codes = self._codes(frame)
        if len(codes) == 1:
            rows = np.where(codes[0] < len(self.values), codes[0], -1)
        else:
            rows = self._listed.get_indexer(pd.MultiIndex.from_arrays(codes))
        if not self.has_other and (rows < 0).any():
            name = self.columns[-1]
            refuse_new_levels(columns.column(frame, name), rows < 0, self._known[name].tolist())
        return Places(np.where(rows < 0, len(self) - 1, rows).astype(np.int32)[None])

    def _codes(self, frame: pd.DataFrame) -> Array:
        """Return by column the known labels' positions, then that of a blank, then new ones'."""
        found = []
        for name, known in self._known.items():
            values = columns.column(frame, name)
            if name not in self.may_be_blank:
                refuse_blank_labels(values)
            found.append(level_codes_with_blank(values, known))
        return np.array(found)


class Numbers(Axis):
    """Rising numbers, or dates as numbers of days, and perhaps a last row for a blank.

    Outside the range that is `known`, the table cannot follow the model, and warns.
    """

    def __init__(self, column: Column, numbers: Array, known: Array) -> None:
        self.known = known
        self.numbers, (self.column, self.is_date, self.has_blank) = numbers, column
        self._column = column
        self.values = column.values(np.r_[numbers, [np.nan] * self.has_blank]).to_frame()
        shown = self.values[self.column].iloc[: len(numbers)]
        if (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**53:
            shown = shown if self.is_date else shown.astype(np.int64)
        self.labels = [(each,) for each in [*shown.tolist(), *["(blank)"] * self.has_blank]]

    @override
    def agrees_with(self, risk: Mapping[str, Any]) -> Array:
        if self.column not in risk or isinstance(risk[self.column], str):
            return super().agrees_with(risk)
        at = self._column.numbers(pd.Series([risk[self.column]], name=self.column))[0]
        band = max(np.searchsorted(self.numbers, at, "right") - 1, 0)
        row = band if self.rule == "band" else np.abs(self.numbers - at).argmin()
        return np.arange(len(self)) == row

    def _read(self, frame: pd.DataFrame) -> tuple[pd.Series, Array]:
        values = columns.column(frame, self.column)
        if not self.has_blank:
            refuse_blank_covariate(values)
        found, (first, last) = self._column.numbers(values), self.known
        if (is_beyond := (found < first) | (found > last)).any():
            ends = " to ".join(spelt(self.labels[at]) for at in (0, self.ranked - 1))
            warn(
                f"Column {self.column!r} is beyond its table, which runs from {ends}, in "
                f"{columns.name_rows(values, is_beyond)}. The nearest end is used.",
                DataWarning,
            )
        return values, found


class Bands(Numbers):
    """The starts of bands. The first band also takes whatever is below it."""

    rule = "band"

    @override
    def places(self, frame: pd.DataFrame) -> Places:
        found = self._read(frame)[1]
        rows = np.maximum(np.searchsorted(self.numbers, found, "right") - 1, 0)
        return Places(np.where(np.isnan(found), len(self) - 1, rows).astype(np.int32)[None])


class Points(Numbers):
    """Points on a curve, which is straight between them: in the number, or in its logarithm."""

    def __init__(self, column: Column, numbers: Array, is_log: bool, ends: Sequence[End]) -> None:
        is_unknown = [end == "unknown" for end in ends]
        super().__init__(column, numbers, np.where(is_unknown, numbers[[0, -1]], EVERYWHERE))
        self.is_log, self.ends = is_log, tuple(ends)
        self.rule = "log-interpolated" if is_log else "interpolated"

    @override
    def places(self, frame: pd.DataFrame) -> Places:
        values, found = self._read(frame)
        (first, last), is_blank = self.numbers[[0, -1]], np.isnan(found)
        low = -np.inf if self.ends[0] == "straight" else first
        high = np.inf if self.ends[1] == "straight" else last
        found = np.where(is_blank, first, found).clip(low, high)
        if self.is_log:
            remedy = "The tariff takes its logarithm."
            columns.refuse_rows(values, found <= 0, "is not positive", remedy)
        left = (np.searchsorted(self.numbers, found, "right") - 1).clip(0, len(self.numbers) - 2)
        at, points = (np.log(each) if self.is_log else each for each in (found, self.numbers))
        share = (at - points[left]) / np.diff(points)[left]
        rows = np.where(is_blank, len(self) - 1, [left, left + 1]).astype(np.int32)
        if ((share == 0) | (share == 1)).all():  # every risk is at a listed value
            return Places(np.where(share == 1, rows[1], rows[0])[None])
        return Places(rows, np.array([1 - share, share]))


def spelt(label: Any) -> str:
    """Return a row's label, or its several, as short text."""
    if isinstance(label, tuple):
        return ":".join(map(spelt, label))
    if isinstance(label, pd.Timestamp):
        return str(label).removesuffix(" 00:00:00")
    return f"{label:.7g}" if isinstance(label, float) else str(label)


def _unused(label: str, taken: Sequence[Any]) -> str:
    """Return a special row's label, which a level of the user's own may have already."""
    return _unused(f"({label})", taken) if label in taken else label
