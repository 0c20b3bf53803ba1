"""Labels such as 2007Q1, FY15, 2020-W01 and "mars 2020": read them, and write later ones alike.

Each style is a pattern with named parts. A label that matches one is its own template, because
putting other values in the place of those parts spells any other period.
"""

import datetime
import re
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from claimzoo.tables.spellings.months import Names, lists_of_names, month_numbers

NAME = r"[^\W\d_]{3,12}\.?"
DOTTED_MONTH = re.compile(r"(0[1-9]|1[0-2])\.(19|20)\d\d|(19|20)\d\d\.(0[1-9]|1[0-2])")
_GAP = r"[-/ ._]{0,2}"
# Fiscal, accident, underwriting, policy, calendar or treaty year; Geschäftsjahr; exercice.
_KIND_OF_YEAR = r"(?:[FAUPCT]Y|UWY|YOA|GJ|Ex\.?)[- ']?"
_YEAR = r"(?P<year>[12]\d{3})"
_ANY_YEAR = r"'?(?P<year>[12]\d{3}|\d\d)"
_QUARTER = r" ?(?:Quartal|quarter|trimestre|trim\.|kwartaal) "
_ENDINGS = ("st", "nd", "rd", "th"), ("er", "e", "e", "e"), ("er", "ème", "ème", "ème")
_PARTS = {
    "Q": r"(?:[QTK]|(?:Qtr|Quarter|Quartal|Trim\.?|Trimestre|Kw\.|Kwartaal) ?)(?P<quarter>[1-4])",
    "H": r"(?:[HS]|HY)(?P<half>[12])",
    "W": r"(?:[WSV]|KW|CW|Wk|Week|Woche|Semaine|Semana|Settimana|Vecka|U[gk]e) ?(?P<week>\d\d?)",
}
_PATTERNS = [
    ("M", rf"{_YEAR}(?:[-/.]|-?M)(?P<month>\d\d?)"),
    ("M", rf"(?P<month>\d\d?)[-/]{_YEAR}"),
    ("M", rf"(?P<month>\d\d)\.{_YEAR}"),
    ("M", rf"(?P<name>{NAME})(?: del? |[-, /]*){_YEAR}"),
    ("M", rf"(?P<name>{NAME})(?:[-/]| ?'|(?<=\.))(?P<year>\d\d)"),
    ("M", rf"{_YEAR}\.?[- ](?P<name>{NAME})"),
    ("Y", rf"(?:{_KIND_OF_YEAR})?{_YEAR} ?[-/\u2013] ?(?P<next>\d{{4}}|\d\d?)"),
    ("Y", r"(?P<year>\d\d)/(?P<next>\d\d)"),
    ("Y", rf"{_KIND_OF_YEAR}(?P<year>\d\d)[-/](?P<next>\d\d)"),
    ("Y", rf"{_KIND_OF_YEAR}{_ANY_YEAR}"),
    ("Y", rf"{_YEAR} ?{_KIND_OF_YEAR}"),
    ("Q", rf"(?P<quarter>[1-4])(?:[QT]|[.º°]{_QUARTER}){_GAP}{_ANY_YEAR}"),
    ("Q", rf"(?P<quarter>[1-4])(?P<ending>st|nd|rd|th|er?|ème){_QUARTER}{_ANY_YEAR}"),
    ("Q", rf"(?:{_KIND_OF_YEAR})?{_YEAR}/(?P<next>\d\d){_GAP}{_PARTS['Q']}"),
    ("Q", rf"{_PARTS['Q']} (?:{_KIND_OF_YEAR})?{_YEAR}/(?P<next>\d\d)"),
    ("H", rf"(?P<half>[12])H{_GAP}{_ANY_YEAR}"),
    *((kind, rf"(?:{_KIND_OF_YEAR})?{_ANY_YEAR}{_GAP}{part}") for kind, part in _PARTS.items()),
    *(
        (kind, rf"{part}(?:[-/ ._]{{1,2}}|(?='))(?:{_KIND_OF_YEAR})?{_ANY_YEAR}")
        for kind, part in _PARTS.items()
    ),
    ("Q", rf"{_PARTS['Q']}{_YEAR}"),
    ("M", rf"(?P<name>{NAME}) (?P<year>\d\d)"),
]
_STYLES = [(kind, re.compile(pattern, re.IGNORECASE)) for kind, pattern in _PATTERNS]
_FREQUENCIES = {"M": "M", "Q": "Q", "H": "6M", "W": "W"}
_MOST_NAMES = 200

type Match = re.Match[str] | None


def match_labels(labels: Sequence[str], kind: str | None = None) -> tuple[str, list[Match]]:
    """Return the kind of period that most labels spell, and each label's match if it does.

    2003/04 may be a month or a fiscal year. Unless `kind` says, it is a fiscal year if every label
    ends in the year after its own, and they are several or have a slash and two digits.
    """
    kinds = [kind] if kind else ["M", "Y", *_PARTS]
    found = {each: [_match(label, each) for label in labels] for each in kinds}
    if "M" in found:
        found["M"] = _with_known_names(found["M"])
    if not kind and all(found["Y"]) and (len(set(labels)) > 1 or re.search(r"/\d\d", labels[0])):
        return "Y", found["Y"]
    best = max(found, key=lambda each: sum(map(bool, found[each])))
    return best, found[best]


def periods_of(kind: str, matches: Sequence[Any]) -> pd.Index:
    """Return matched labels as periods, or as the years in which they start.

    Raises ValueError for one that no calendar has, such as a 13th month.
    """
    years = [full_year(int(each["year"])) for each in matches]
    if kind == "Y":
        return pd.Index(years, dtype="int64")
    parts = [each.groupdict() for each in matches]
    named = month_numbers({each["name"] for each in parts if "name" in each})

    def first_day(year: int, part: dict[str, str]) -> datetime.date:
        if kind == "W":
            return datetime.date.fromisocalendar(year, int(part["week"]), 1)
        if kind == "M":
            return datetime.date(year, named.get(part.get("name", "")) or int(part["month"]), 1)
        month = 3 * int(part["quarter"]) - 2 if kind == "Q" else 6 * int(part["half"]) - 5
        return datetime.date(year, month, 1)

    return pd.PeriodIndex(list(map(first_day, years, parts)), freq=_FREQUENCIES[kind])


def full_year(year: Any) -> Any:
    """Return years of two digits as those from 1969 to 2068."""
    return year + 1900 * (year < 100) + 100 * (year < 69)


def templates(match: re.Match[str]) -> Iterator[tuple[str, Names]]:
    """Yield formats, with their names of months, that `spell` turns into labels like this one."""
    parts = match.groupdict()
    for is_padded in (True, False):
        text = match.string
        for part in sorted(parts, key=match.start, reverse=True):
            field = "name" if part == "ending" else part
            if part in ("year", "next") and len(parts[part]) == 2:
                field = f"short_{part}:02"
            elif part == "next" and len(parts[part]) == 1:
                field = "short_next"
            elif part in ("month", "week") and is_padded:
                field = f"{part}:02"
            text = f"{text[: match.start(part)]}{{{field}}}{text[match.end(part) :]}"
        if "ending" in parts:  # which changes with the quarter, as a name does with the month
            yield from ((text, tuple(own[month // 3] for month in range(12))) for own in _ENDINGS)
        elif "name" not in parts:
            yield text, ()
        elif is_padded:
            usual = lists_of_names(parts["name"])
            yield from ((text, names) for names in dict.fromkeys(usual))


def spell(template: str, names: Names, time: Any) -> str:
    """Return a period, or a year, as one of the `templates` writes it."""
    year, month, week = getattr(time, "year", time), getattr(time, "month", 1), 0
    if "{week" in template:
        year, week, _ = datetime.date(time.year, time.month, time.day).isocalendar()
    years = {"year": year, "next": year + 1}
    short = {f"short_{part}": value % 100 for part, value in years.items()}
    parts = {"month": month, "quarter": (month + 2) // 3, "half": (month + 5) // 6, "week": week}
    return template.format(**years, **short, **parts, name=names[month - 1] if names else "")


def _match(label: str, kind: str) -> Match:
    found = (style.fullmatch(label) for own, style in _STYLES if own == kind)
    match = next(filter(None, found), None)
    if match and "next" in match.groupdict():
        following = str(full_year(int(match["year"])) + 1)
        return match if following.endswith(match["next"]) else None
    return match


def _with_known_names(matches: list[Match]) -> list[Match]:
    names = [each.groupdict().get("name") if each else None for each in matches]
    words = {name for name in names if name}
    known = month_numbers(words) if 0 < len(words) <= _MOST_NAMES else {}
    # "Jan 20" may be a day. As months, such labels have few years, and those are not far apart.
    days = [int(each["year"]) for each in matches if each and each.re is _STYLES[-1][1]]
    if days and len(known) < min(len(set(days)) + 1, 12):
        known = {}
    return [
        None if name and name not in known else m for m, name in zip(matches, names, strict=True)
    ]
