"""Text as numbers, under either decimal mark.

A million amounts have few *shapes*: "1.204,50 €" is "1.101,10 €" once each digit but 0 is a 1. So
the slow patterns run on the shapes alone, and tell by which power of ten to scale the digits.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from claimzoo.numerics.arrays import Array

_CODES = (
    "usd|eur|gbp|chf|try|tl|nok|sek|dkk|pln|kr|czk|huf|ron|aud|cad|nzd|jpy|cny|inr|zar|brl|mxn|sgd"
    "|hkd|krw|ils|aed|sar|thb|myr|idr|ngn|isk|bgn|ft|lei|rs|rp|s?fr"
)
CURRENCY = rf"(?:us|r|a|c|s|nz|hk)?\$|[£¥฿₠-₿]|\b(?:{_CODES})\b\.?|zł|kč"
_GROUPERS = " '’\u00a0\u202f\u2009"  # noqa: RUF001
_MINUS_SIGNS = "[\u2212\u2013]"
_SAMPLE = 1_000
_EXACT_DIGITS = 15
# Digits, no letter but an exponent's or a currency's, and no range such as 18-25.
_MAYBE_NUMBER = re.compile(
    rf"(?!.*\d-\d)\W*(?:{CURRENCY})?\W*\d[\d\We]*(?:{CURRENCY})?\W*|-?inf", re.IGNORECASE
)
_SPACE = "[ \t\u00a0\u202f\u2009]"
_LONGEST = 60
# Percent signs, the dash for no cents in "12.-", and the ways of writing a negative number.
_PLAINER = (
    (_MINUS_SIGNS, "-"),
    (r"(\d[.,])--?$", r"\1"),
    (rf"^%{_SPACE}*|{_SPACE}*%(\)?)$", r"\1"),
    (rf"^\({_SPACE}*(.*?){_SPACE}*\)$", r"-\1"),
    (rf"^([\d.,]+){_SPACE}?-$", r"-\1"),
    (rf"^([-+]){_SPACE}+", r"\1"),
)


class Reading(NamedTuple):
    """Values with a decimal point and with a decimal comma, and NaN where they are unreadable."""

    point: Array
    comma: Array
    currencies: frozenset[str] = frozenset()

    @property
    def marks(self) -> set[str]:
        """The decimal marks under which every cell is a number."""
        return {mark for mark in ".," if not np.isnan(self.under(mark)).any()}

    @property
    def likelier(self) -> Array:
        """The values under the mark that reads more cells."""
        return min(self.point, self.comma, key=lambda each: np.count_nonzero(np.isnan(each)))

    def under(self, mark: str) -> Array:
        """Return the values for one decimal mark."""
        return self.point if mark == "." else self.comma

    def take(self, chosen: Any) -> "Reading":
        """Return the reading of some cells."""
        return Reading(self.point[chosen], self.comma[chosen], self.currencies)


def text_series(cells: Any) -> pd.Series:
    """Return Arrow's or Python's strings as a Series, without a copy of the former."""
    return pd.Series(pd.array(cells, dtype=pd.StringDtype("pyarrow")), copy=False)


def read_numbers(cells: pa.Array) -> Reading:
    """Read cells that have no spaces around them."""
    sample = cells if len(cells) <= _SAMPLE else cells.take(_spread(len(cells)))
    if not any(
        len(each) < _LONGEST and _MAYBE_NUMBER.fullmatch(each) for each in sample.to_pylist()
    ):
        return Reading(*np.full((2, len(cells)), np.nan))
    if (plain := _plain(cells, sample)) is not None:
        return plain
    return _by_shape(cells) if len(cells) > _SAMPLE else _by_pattern(cells)


def _spread(size: int) -> Array:
    return np.linspace(0, size - 1, _SAMPLE).astype(np.int64)


def _plain(cells: pa.Array, sample: pa.Array) -> Reading | None:
    """Read a column as programs write it, quickly; None for any other."""
    try:
        sample.cast(pa.float64())
        is_whole = not pc.any(pc.match_substring_regex(sample, r"[^-\d]")).as_py()
        if not is_whole and not np.isnan(_under(sample, ",")).any():
            return None
        # Not as integers, among which Arrow would take 0x1F.
        values = np.array(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None
    if not is_whole:
        return Reading(values, np.full(len(values), np.nan))
    return None if (_bytes(cells)[0] == ord(".")).any() else Reading(values, values)


def _bytes(cells: pa.Array) -> tuple[Array, Array]:
    """Return the characters of all the cells in a row, and where each cell starts."""
    _, offsets, characters = cells.buffers()
    starts = np.frombuffer(offsets, np.int64, len(cells) + 1, 8 * cells.offset)
    return np.frombuffer(characters or b"", np.uint8)[starts[0] : starts[-1]], starts - starts[0]


def _strings(characters: Array, starts: Array) -> pa.Array:
    buffers = map(pa.py_buffer, (starts, characters))
    return pa.LargeStringArray.from_buffers(len(starts) - 1, *buffers)


def _by_shape(cells: pa.Array) -> Reading:
    characters, starts = _bytes(cells)
    value = characters - np.uint8(ord("0"))
    is_digit = value < 10
    flattened = characters - (value - np.uint8(1)) * (is_digit & (value > 0))
    encoded = _strings(flattened, starts).dictionary_encode()
    shapes, shape = encoded.dictionary, encoded.indices.to_numpy().astype(np.intp)
    digits = np.array(pc.add(*(pc.count_substring(shapes, each) for each in "01")))
    stated, ones = _by_pattern(shapes), _by_pattern(pc.replace_substring(shapes, "0", "1"))
    is_simple = (digits > 0) & (digits <= _EXACT_DIGITS)
    is_simple &= ~_has(shapes, "[eE][-+]?[01]|[\uff10-\uff19]")
    ends = np.r_[0, np.cumsum(digits[shape])]
    has_digits = pa.array(is_simple[shape])
    whole = pc.if_else(has_digits, _strings(characters[is_digit], ends), "0").cast(pa.int64())
    found = []
    for mark in ".,":
        with np.errstate(all="ignore"):
            ratio = (10.0**digits - 1) / 9 / ones.under(mark)
            divisor = np.sign(ratio) * 10 ** np.round(np.log10(np.abs(ratio)))
            divisor[np.isnan(stated.under(mark))] = np.nan
            # Both are exact, so the quotient is the nearest float, as a parser's would be.
            found.append(whole.to_numpy() / divisor[shape])
    is_readable = ~np.isnan(stated.point) | ~np.isnan(stated.comma)
    if len(others := np.flatnonzero((is_readable & ~is_simple)[shape])):
        found[0][others], found[1][others], _ = _by_pattern(cells.take(others))
    return Reading(found[0], found[1], stated.currencies)


def _by_pattern(text: pa.Array) -> Reading:
    if _has(text, "[\uff10-\uff19]").any():  # digits typed at full width
        text = pc.utf8_normalize(text, "NFKC")
    bare = pc.replace_substring_regex(text, f"(?i){CURRENCY}", "")
    is_priced, bare = np.array(pc.not_equal(bare, text)), pc.utf8_trim_whitespace(bare)
    is_percent = _has(bare, r"^%|%\)?$")
    for pattern, plainer in _PLAINER:
        bare = pc.replace_substring_regex(bare, pattern, plainer)
    point, comma = (_under(bare, mark) / np.where(is_percent, 100, 1) for mark in ".,")
    priced = text.filter(is_priced & ~(np.isnan(point) & np.isnan(comma)))
    forms = pc.replace_substring_regex(priced, r"\d+", "1").unique().to_pylist()
    signs = (sign for each in forms for sign in re.findall(CURRENCY, each, re.IGNORECASE))
    return Reading(point, comma, frozenset(sign.upper().rstrip(".") for sign in signs))


def _under(text: pa.Array, mark: str) -> Array:
    groupers = f"[{_GROUPERS}{',' if mark == '.' else '.'}]"
    # Thousands come in threes, or in twos before the last three as in India.
    whole = rf"\d+|[1-9]\d{{0,2}}({groupers}\d{{3}})+|[1-9]\d?({groupers}\d\d)+{groupers}\d{{3}}"
    number = rf"(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?"
    valid = pc.if_else(_has(text, rf"^[-+]?({number}|[iI]nf)$"), text, None)
    digits = pc.replace_substring(pc.replace_substring_regex(valid, groupers, ""), mark, ".")
    return np.array(digits.cast(pa.float64()), dtype=float)


def _has(text: pa.Array, pattern: str) -> Array:
    return np.array(pc.match_substring_regex(text, pattern))
