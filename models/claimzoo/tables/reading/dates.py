"""Text as months, quarters and dates."""

import re

import numpy as np
import pandas as pd

from claimzoo.errors import DataError
from claimzoo.tables.spellings import MONTHS

_NAME = r"[A-Za-z]{3,9}\.?"
_TIME = r"(?:[ T]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?)?"
# Each style's pattern names the year, and the quarter, month or first and second numbers.
_STYLES = (
    r"(?P<year>\d{4})[-/.M](?P<month>\d\d?)",
    r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
    rf"(?P<month>{_NAME})[-, /]*(?P<year>\d{{4}})",
    rf"(?P<month>{_NAME})-(?P<year>\d\d)",
    r"(?P<year>\d{4})[- /]?[Qq](?P<quarter>[1-4])",
    r"[Qq](?P<quarter>[1-4])[- /]?(?P<year>\d{4})",
    rf"(?P<year>\d{{4}})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_TIME}(?:Z|[-+]\d\d:?\d\d)?",
    rf"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{{4}}){_TIME}",
    rf"(?P<first>\d\d?)[-/](?P<second>\d\d?)[-/](?P<year>\d{{4}}|\d\d){_TIME}",
    rf"(?P<day>\d\d?)[-. ]*(?P<month>{_NAME})[-, ]*(?P<year>\d{{4}}|\d\d){_TIME}",
    rf"(?P<month>{_NAME}) (?P<day>\d\d?),? (?P<year>\d{{4}}){_TIME}",
)


def read_dates(cells: pd.Series, dayfirst: bool | None) -> pd.Index | None:
    """Return cells that are not blank as periods or dates, or None if they are not all such.

    Times of day are dropped. Dates that are consecutive months' first or last days become months.
    """
    if not any(re.fullmatch(style, cells.iloc[0]) for style in _STYLES):
        return None
    codes, labels = pd.factorize(cells)
    text = pd.Series(labels, dtype=object, name=cells.name)
    parts = pd.DataFrame(None, text.index, ["year", "quarter", "month", "day", "first", "second"])
    for style in _STYLES:
        if len(unread := text[parts["year"].isna()]):
            parts.update(unread.str.extract(f"^{style}$"))
    parts["month"] = parts["month"].map(_month_number, na_action="ignore")
    parts = parts.astype(float)
    if parts["year"].isna().any() or (parts["month"] == 0).any():
        return None
    _settle_day_and_month(parts, dayfirst, text)
    year = parts["year"] + np.select([parts["year"] < 69, parts["year"] < 100], [2000, 1900])
    month = parts["month"].fillna(3 * parts["quarter"] - 2)
    fields = pd.DataFrame({"year": year, "month": month, "day": parts["day"].fillna(1)})
    dates = pd.DatetimeIndex(pd.to_datetime(fields, errors="coerce"))
    if dates.hasnans or parts["quarter"].notna().nunique() > 1:
        return None
    if parts["quarter"].notna().all():
        return dates.to_period("Q")[codes]
    months = dates.to_period("M")
    is_monthly = np.gcd.reduce(np.diff(np.unique(months.asi8))) == 1
    on_edges = dates.is_month_start.all() or dates.is_month_end.all()
    return (months if parts["day"].isna().all() or (is_monthly and on_edges) else dates)[codes]


def _month_number(text: str) -> int:
    if text.isdigit():
        return int(text)
    stem = text.lower().rstrip(".")
    return next((n for n, name in enumerate(MONTHS.lower().split(), 1) if name.startswith(stem)), 0)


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
