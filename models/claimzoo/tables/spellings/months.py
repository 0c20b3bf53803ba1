"""The names of the months in the main European languages, from Unicode's locale data."""

import unicodedata
from collections.abc import Collection, Iterator
from functools import cache

# Where two languages can read the same labels, the earlier one does.
_LANGUAGES = "en de fr es it pt nl sv da nb fi pl cs tr hu ro el ru de_AT".split()  # noqa: SIM905
# Excel's abbreviations, where they are not the start of a name.
_EXCEL = {"de": {3: "Mrz"}, "de_AT": {3: "Mrz"}}
_SHORTEST = 3

type Names = tuple[str, ...]


def month_numbers(words: Collection[str]) -> dict[str, int]:
    """Return the month of each word, under the language that reads most. Others are left out."""
    best: dict[str, int] = {}
    folded = {word: _folded(word) for word in words}
    for language in _LANGUAGES:
        known = _stems(language)
        found = {word: known[stem] for word, stem in folded.items() if stem in known}
        best = max(best, found, key=len)
        if len(best) == len(folded):
            break
    return best


def lists_of_names(word: str) -> Iterator[Names]:
    """Yield each list of twelve names, in each letter case, that spells a month just so."""
    for language in _LANGUAGES:
        for names in _lists(language):
            bare = tuple(name.rstrip(".") for name in names)
            for form in dict.fromkeys([names, bare, tuple(name[:_SHORTEST] for name in bare)]):
                for case in (str, str.capitalize, str.upper, str.lower):
                    cased = tuple(map(case, form))
                    if word in cased and len(set(cased)) == len(cased):
                        yield cased


@cache
def _lists(language: str) -> list[Names]:
    from babel.dates import get_month_names

    found = [
        dict(get_month_names(width, context, language))
        for width in ("abbreviated", "wide")
        for context in ("stand-alone", "format")
    ]
    found.append(found[0] | _EXCEL.get(language, {}))
    return [tuple(names[month] for month in range(1, 13)) for names in found]


@cache
def _stems(language: str) -> dict[str, int]:
    """Return each name, and each start of one that no other month shares."""
    months: dict[str, set[int]] = {}
    for names in _lists(language):
        for month, name in enumerate(names, 1):
            for spelt in map(_folded, (name, name.replace("ä", "ae"))):
                for length in range(_SHORTEST, len(spelt) + 1):
                    months.setdefault(spelt[:length], set()).add(month)
    return {stem: each.pop() for stem, each in months.items() if len(each) == 1}


def _folded(word: str) -> str:
    letters = unicodedata.normalize("NFD", word.casefold().replace("\u0131", "i").rstrip("."))
    return "".join(each for each in letters if not unicodedata.combining(each))
