"""Short names for fits, so that tables and pictures stay readable."""

import re
from itertools import takewhile

_LONGEST = 40


def short_names(names: list[str]) -> dict[str, str]:
    """Return the names as they are if all are short; else without the words that all share."""
    if max(map(len, names)) <= _LONGEST:
        return {name: name for name in names}
    words = [re.findall(r"\S+\s*", name) for name in names]
    spare = min(map(len, words)) - 1
    first = min(_shared(words), spare)
    last = min(_shared([each[::-1] for each in words]), spare - first)
    short = ["".join(each[first : len(each) - last]).strip(" ,;:") for each in words]
    short = [each if len(each) <= _LONGEST else f"{each[:24]}…{each[-15:]}" for each in short]
    if len(set(short)) < len(short):
        short = [f"{number}. {each}" for number, each in enumerate(short, 1)]
    return dict(zip(names, short, strict=True))


def _shared(words: list[list[str]]) -> int:
    """Return how many first words several names all share."""
    alike = takewhile(lambda each: len({*each}) == 1, zip(*words, strict=False))
    return len(list(alike)) if len(words) > 1 else 0
