"""Short names for fits, so that tables and pictures stay readable."""

import os
import re

_LONGEST = 40


def short_names(names: list[str]) -> dict[str, str]:
    """Return the names as they are if all are short; else without the words that all share."""
    if max(map(len, names)) <= _LONGEST:
        return {name: name for name in names}
    words = [re.findall(r"\S+\s*", name) for name in names]
    spare = min(map(len, words)) - 1
    first = min(len(os.path.commonprefix(words)), spare) if len(names) > 1 else 0
    last = min(len(os.path.commonprefix([each[::-1] for each in words])), spare - first)
    last = last if len(names) > 1 else 0
    short = ["".join(each[first : len(each) - last]).strip(" ,;:") for each in words]
    short = [each if len(each) <= _LONGEST else f"{each[:24]}…{each[-15:]}" for each in short]
    if len(set(short)) < len(short):
        short = [f"{number}. {each}" for number, each in enumerate(short, 1)]
    return dict(zip(names, short, strict=True))
