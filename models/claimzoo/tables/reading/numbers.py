"""Text as numbers, under either decimal mark."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from claimzoo.errors import DataError
from claimzoo.numerics.arrays import Array

_CURRENCY = r"(?i)us\$|r\$|[$€£¥₺₹₽]|\b(?:usd|eur|gbp|chf|try|tl|nok|sek|dkk|pln|kr|zł)\b\.?"
_GROUPERS = " '’\u00a0\u202f\u2009"  # noqa: RUF001
_MINUS_SIGNS = "[\u2212\u2013]"
_SAMPLE = 1_000
# Digits, no letter but an exponent's or a currency's two or three, and no range such as 18-25.
_MAYBE_NUMBER = r"(?!.*\d-\d)\W*(R\$|[^\W\d]{2,3})?\W*\d[\d\WeE]*([^\W\d]{2,3})?\W*"


class Reading(NamedTuple):
    """A column's values with a decimal point and with a decimal comma; NaN where unreadable."""

    point: Array
    comma: Array

    @property
    def marks(self) -> set[str]:
        """The decimal marks under which every cell is a number."""
        return {mark for mark in ".," if not np.isnan(self.under(mark)).any()}

    def under(self, mark: str) -> Array:
        """Return the values for one decimal mark."""
        return self.point if mark == "." else self.comma


def read_numbers(cells: pd.Series) -> Reading:
    """Read cells that are not blank."""
    if (plain := _plain(cells)) is not None:
        return plain
    codes, labels = pd.factorize(cells)
    text = pd.Series(labels)
    if text.str.contains("[\uff10-\uff19]").any():  # digits typed at full width
        text = text.str.normalize("NFKC")
    if not any(re.fullmatch(_MAYBE_NUMBER, label) for label in labels[:_SAMPLE]):
        return Reading(*np.full((2, len(cells)), np.nan))
    bare = text.str.replace(_CURRENCY, "", regex=True).str.replace(_MINUS_SIGNS, "-", regex=True)
    bare = bare.str.strip()
    is_percent = bare.str.contains(r"^%|%\)?$").to_numpy(dtype=bool)
    bare = bare.str.replace(r"^%\s*|[\s\pZ]*%(\)?)$", r"\1", regex=True)
    bare = bare.str.replace(r"^\(\s*(.*?)\s*\)$", r"-\1", regex=True)
    bare = bare.str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)
    bare = bare.str.replace(r"^([-+])\s+", r"\1", regex=True)
    both = Reading(*((_under(bare, mark) / np.where(is_percent, 100, 1))[codes] for mark in ".,"))
    if both.marks:
        found = text.str.extract(f"({_CURRENCY.removeprefix('(?i)')})", flags=re.IGNORECASE)[0]
        if len(signs := sorted(set(found.dropna().str.upper()))) > 1:
            raise DataError(f"Column {cells.name!r} mixes {' and '.join(signs)}. Convert to one.")
    return both


def _plain(cells: pd.Series) -> Reading | None:
    """Read a column as programs write it, quickly; None for any other."""
    for kind in (pa.int64(), pa.float64()):
        try:
            pa.array(cells.head(_SAMPLE)).cast(kind)
            values = np.array(pa.array(cells).cast(kind))
        except pa.ArrowInvalid:
            continue
        if kind == pa.int64():
            return Reading(values, values)
        if np.isnan(_under(cells.head(_SAMPLE), ",")).any():
            return Reading(values, np.full(len(values), np.nan))
        return Reading(values, _under(cells, ","))
    return None


def _under(text: pd.Series, mark: str) -> Array:
    groupers = f"[{_GROUPERS}{',' if mark == '.' else '.'}]"
    # Thousands come in threes, or in twos before the last three as in India.
    whole = rf"\d+|[1-9]\d{{0,2}}({groupers}\d{{3}})+|[1-9]\d?({groupers}\d\d)+{groupers}\d{{3}}"
    valid = text.str.fullmatch(rf"[-+]?(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?")
    digits = text.where(valid).str.replace(groupers, "", regex=True).str.replace(mark, ".")
    return np.array(pa.array(digits).cast(pa.float64()), dtype=float)
