"""Text as months, quarters and dates."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from claimzoo.errors import DataError
from claimzoo.tables.spellings.labels import DOTTED_MONTH, NAME, full_year, match_labels, periods_of
from claimzoo.tables.spellings.months import month_numbers

_TIME = r"[ T]+\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?(?:Z| UTC|[-+]\d\d:?\d\d)?$"
_SAS_TIME = r":\d\d:\d\d:\d\d(?:\.\d+)?$"
_YEAR = r"(?P<year>\d{4}|\d\d)"
# Each style's pattern names the year, and the month and day or first and second numbers.
_STYLES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4})",
    r"(?P<day>\d\d)\.(?P<month>\d\d)\.(?P<year>\d\d)",
    rf"(?P<first>\d\d?)[-/](?P<second>\d\d?)[-/]{_YEAR}",
    rf"(?P<day>\d\d?)(?:er|st|nd|rd|th| de)?[-./ ]*(?P<month>{NAME})(?: de |[-,/ ]*){_YEAR}",
    rf"(?P<month>{NAME}) (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{{4}})",
)
_MOST_PERIODS = 20_000
_AMOUNT = r"paid|cost|amount|loss|incurred|premium|claims|count|per\b"


def names_a_date(name: str) -> bool:
    """Return whether a column's name says that it holds dates. "Paid to date" does not."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_\d]+", " ", name).lower()
    if re.search(r"(?<!\bto )\b(date|fecha)\b|datum|tarih", words):
        return True
    is_period = re.search(r"\b(month|period|mois|monat)\b|^to date$", words)
    return bool(is_period and not re.search(_AMOUNT, words))


def are_dotted_months(labels: pa.Array) -> bool:
    """Return whether labels that could be numbers are months such as 01.2020 or 2020.01."""
    if not 2 < len(labels) <= _MOST_PERIODS:
        return False
    return all(DOTTED_MONTH.fullmatch(each.as_py()) for each in labels)


def read_dates(cells: pd.Series, dayfirst: bool | None) -> pd.Index | None:
    """Return cells that are not blank as periods or dates, or None if they are not all such.

    Times of day are dropped. Dates that are consecutive months' first or last days become months.
    Fiscal years, half years and weeks give None, because only their text keeps their spelling.
    """
    first = re.sub(f"{_TIME}|{_SAS_TIME}", "", cells.iloc[0][:80])
    is_day = any(re.fullmatch(style, first) for style in _STYLES)
    if not (is_day or match_labels([first])[1][0] or re.fullmatch(rf"{NAME} \d\d", first)):
        return None
    codes, labels = pd.factorize(cells.str.replace(f"{_TIME}|{_SAS_TIME}", "", regex=True))
    text = pd.Series(labels, dtype=object, name=cells.name)
    parts = pd.DataFrame(None, text.index, ["year", "month", "day", "first", "second"])
    for style in _STYLES:
        if len(unread := text[parts["year"].isna()]):
            parts.update(unread.str.extract(f"^{style}$"))
    if len(unread := text[parts["year"].isna()]):
        if (periods := _read_periods(unread)) is None or len(unread) == len(text):
            return None if periods is None else periods[codes]
        if periods.freqstr != "M":
            return None
        parts.loc[unread.index, ["year", "month"]] = np.c_[periods.year, periods.month].astype(str)
    words = {each for each in parts["month"].dropna() if not each.isdecimal()}
    if len(numbers := month_numbers(words) if words else {}) < len(words):
        return None
    parts["month"] = parts["month"].map(lambda each: numbers.get(each, each))
    parts = parts.astype(float)
    _settle_day_and_month(parts, dayfirst, text)
    fields = parts[["month"]].assign(year=full_year(parts["year"]), day=parts["day"].fillna(1))
    if not (fields["month"].between(1, 12).all() and fields["year"].between(1000, 9999).all()):
        return None
    dates = pd.DatetimeIndex(pd.to_datetime(fields, errors="coerce"))
    if dates.hasnans:
        return None
    months = dates.to_period("M")
    is_monthly = np.gcd.reduce(np.diff(np.unique(months.asi8))) == 1
    on_edges = dates.is_month_start.all() or dates.is_month_end.all()
    return (months if is_monthly and on_edges else dates)[codes]


def _read_periods(labels: pd.Series) -> pd.PeriodIndex | None:
    if len(labels) > _MOST_PERIODS:
        return None
    kind, matches = match_labels(labels.tolist())
    # A quarter of a fiscal year is not the calendar's, and "10K2" may be a code.
    is_fiscal = labels.str.contains(r"[Yy]|\d{4}/\d\d").any()
    is_plain = labels.str.contains(r"^\d{4}|\d{4}$").all() and not is_fiscal
    if not all(matches) or not (kind == "M" or (kind == "Q" and is_plain)):
        return None
    try:
        return periods_of(kind, matches)
    except ValueError:
        return None


def _settle_day_and_month(parts: pd.DataFrame, dayfirst: bool | None, text: pd.Series) -> None:
    first, second = parts["first"], parts["second"]
    if dayfirst is None and ((first > 12).any() or (second > 12).any()):
        dayfirst = bool((first > 12).any())
    if dayfirst is None and (unclear := first.notna() & (first != second)).any():
        raise DataError(
            f"Column {text.name!r} has dates such as {text[unclear].iloc[0]!r}, in which the day "
            "cannot be told from the month. Settle it with dayfirst=True or dayfirst=False."
        )
    parts["day"] = parts["day"].fillna(first if dayfirst else second)
    parts["month"] = parts["month"].fillna(second if dayfirst else first)
