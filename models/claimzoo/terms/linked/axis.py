"""One column of a walk, a curve or a two-way table, read as ordered values or as labels."""

import re
from typing import Any

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array
from claimzoo.tables import columns
from claimzoo.tables.cells import first_rows
from claimzoo.tables.formulas.covariates import refuse_new_levels
from claimzoo.tables.formulas.design import NumericColumn
from claimzoo.tables.formulas.syntax import covariates_of, quoted
from claimzoo.tables.levels import learn_levels, level_codes, positions_in

# Up to this many values each keep a level of their own. More are cut into bands.
MOST_VALUES, _BANDS = 150, 50


class Axis:
    """A column, ``C(column)`` for numbers that are only labels, or a function of a column.

    Attributes
    ----------
    column, name, spelling : str
        The column that it reads, what the user knows it by, and how a formula spells it.
    is_ordered, is_date, has_blanks : bool
    values, repeats : ndarray
        The distinct training values as rising numbers, and how many rows have each.
    starts, labels, shares
        Once `cut` has run: each level's least value, its label, and its share of the rows.
    """

    def __init__(self, text: str) -> None:
        as_labels = re.fullmatch(r"C\s*\((.*)\)", text, re.DOTALL)
        inner = as_labels[1].strip() if as_labels else text
        if inner == ".":
            raise ValueError("A dot does not stand for the other columns. List them by name.")
        names = covariates_of(f"I({inner})")
        self._is_plain = len(names) == 1 and inner in (names[0], f"`{names[0]}`")
        if len(names) != 1 or (as_labels and not self._is_plain):
            raise ValueError(f"{text!r} must be one column, C(column), or a function of a column.")
        self.column, self._as_labels, self.allows_blanks = names[0], bool(as_labels), False
        self.name = self.column if self._is_plain else text
        self.spelling = quoted(self.column) if self._is_plain and not as_labels else text

    def learn(self, frame: pd.DataFrame, repeats: Array) -> None:
        """Find the distinct values of training rows, of which each counts `repeats` times."""
        codes, distinct = self._distinct(frame)
        counts, dtype = np.bincount(codes + 1, repeats, len(distinct) + 1)[1:], distinct.dtype
        if dtype.kind == "m" and self._is_plain and not self._as_labels:
            raise DataError(f"Column {self.column!r} holds durations. Convert it to a number.")
        self.has_blanks = bool((codes < 0).any())
        self._known: Any = dtype.categories if getattr(dtype, "ordered", False) else None
        self.is_date = columns.is_dates(distinct)
        is_sorted = dtype.kind in "iuf" or self.is_date or self._known is not None
        self.is_ordered = not self._as_labels and (is_sorted or not self._is_plain)
        if not self._is_plain:
            self._function = NumericColumn(self.spelling, distinct.to_frame(), counts)
        elif not self.is_ordered:
            self._known = learn_levels(distinct)
        numbers = self._numbers(distinct)
        self.values, first, place = np.unique(numbers, return_index=True, return_inverse=True)
        self.repeats = np.bincount(place, counts)
        self._originals = distinct.iloc[first] if self._is_plain else pd.Series(self.values)

    @property
    def is_numeric(self) -> bool:
        """Whether the distances between its values mean something."""
        return self.is_ordered and self._known is None

    def cut(self, most: int | None = None) -> None:
        """Fix the levels: at most so many bands of ordered values, or the commonest labels."""
        first = np.arange(len(self.values))
        if not self.is_ordered:
            first = np.sort(np.argsort(-self.repeats, kind="stable")[:most])
            last, counts = first, self.repeats[first]
        else:
            # Wide bands are unions of narrow ones, so that a column's tables share their edges.
            if len(first) > max(MOST_VALUES, most or 0):
                first = _band_starts(self.repeats, max(_BANDS, most or 0))
            if most is not None and len(first) > most:
                # The root gives the thin ends, such as the youngest drivers, bands of their own.
                first = first[_band_starts(np.sqrt(np.add.reduceat(self.repeats, first)), most)]
            last, counts = np.r_[first[1:], len(self.values)] - 1, self.repeats
            counts = np.add.reduceat(counts, first)
        self.starts, self.shares = self.values[first], counts / counts.sum()
        ends = zip(self._spelt(first), self._spelt(last), strict=True)
        self.labels = pd.Index([low if low == high else f"{low} to {high}" for low, high in ends])

    def numbers(self, frame: pd.DataFrame) -> Array:
        """Return each row's value on the scale of `values`, or NaN for a blank."""
        codes, distinct = self._distinct(frame)
        return np.r_[self._numbers(distinct), np.nan][codes]

    def codes(self, frame: pd.DataFrame) -> Array:
        """Return each row's level, or -1 for a blank and for a label that has none."""
        codes, distinct = self._distinct(frame)
        numbers = self._numbers(distinct)
        level = np.maximum(np.searchsorted(self.starts, numbers, side="right") - 1, 0)
        return np.r_[np.where(self.is_ordered | (self.starts[level] == numbers), level, -1), -1][
            codes
        ]

    def _distinct(self, frame: pd.DataFrame) -> tuple[Array, pd.Series]:
        """Return each row's place among the distinct values, which keep their first rows' index."""
        values = columns.column(frame, self.column)
        codes = pd.factorize(values)[0]
        if not self.allows_blanks:
            remedy = "Fill it in, or give the model blank_levels=True."
            columns.refuse_rows(values, codes < 0, "is a covariate and is blank", remedy)
        return codes, values.iloc[first_rows(codes)]

    def _numbers(self, distinct: pd.Series) -> Array:
        if not len(distinct):
            return np.empty(0)
        if not self._is_plain:
            return self._function.values(distinct.to_frame())
        if not self.is_ordered:
            return level_codes(distinct, self._known).astype(float)
        if self._known is not None:
            places = positions_in(self._known, pd.Index(distinct.to_numpy()))
            refuse_new_levels(distinct, places < 0, self._known)
            return places.astype(float)
        return columns.days(distinct) if self.is_date else columns.numbers(distinct)

    def _spelt(self, places: Array) -> list[str]:
        if self.is_numeric and not self.is_date:
            return spelt_numbers(self.values[places], self.values)
        return [str(each).removesuffix(" 00:00:00") for each in self._originals.iloc[places]]

    def spelt(self, numbers: Array) -> list[str]:
        """Return labels for any rising numbers on the scale of `values`."""
        if not self.is_date:
            return spelt_numbers(numbers, numbers)
        moments = pd.to_datetime(numbers, unit="D")
        days = moments.round("D")
        return list((days if days.is_unique else moments).astype(str))


def spelt_numbers(numbers: Array, among: Array) -> list[str]:
    """Return numbers in the fewest digits, from six, that tell them from their neighbours."""
    place = np.searchsorted(among, numbers)
    near = np.unique(among[np.r_[place - 1, place, place + 1].clip(0, len(among) - 1)])

    def spelt(values: Array, digits: int) -> list[str]:
        whole = np.floor(np.log10(np.maximum(np.abs(values), 1))).astype(int) + 1
        return [f"{v + 0.0:.{max(digits, w)}g}" for v, w in zip(values, whole, strict=True)]

    digits = next((d for d in range(6, 17) if len(set(spelt(near, d))) == len(near)), 17)
    return spelt(numbers, digits)


def _band_starts(mass: Array, bands: int) -> Array:
    """Return where bands of about equal mass begin. A very common value is one band."""
    largest = np.sort(mass)[::-1][:bands]
    even = (mass.sum() - np.cumsum(largest) + largest) / (bands - np.arange(len(largest)))
    mass = np.minimum(mass, even.min())
    middles = (np.cumsum(mass) - mass / 2) / mass.sum()
    return np.flatnonzero(np.diff(np.floor(middles * bands + 1e-9), prepend=-1))
