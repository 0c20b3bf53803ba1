"""Errors, warnings and the checks on arguments that raise them."""

import difflib
import numbers
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path

# The most that an argument of each name may be, in any function. All lie far above real use.
LIMITS = {
    "horizon": 10_000,
    **dict.fromkeys(("chains", "seasons"), 1_000),
    **dict.fromkeys(("draws", "tune", "simulations"), 10_000_000),
    **dict.fromkeys(("restarts", "bags", "repeats", "bootstrap", "replications"), 1_000_000),
    "years": 100_000_000,
}


class DataError(ValueError):
    """The table cannot be used as it is. The message names the column, rows and remedy."""


class FitFileError(ValueError):
    """The file is not a fit that this version can open."""


class DataWarning(UserWarning):
    """The table was used, but not quite as written."""


class ConvergenceWarning(UserWarning):
    """The fit failed its diagnostics."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line of the caller's own code."""
    warnings.warn(message, category, stacklevel=2, skip_file_prefixes=(str(Path(__file__).parent),))


def suggest(name: object, valid: Iterable[object], limit: int = 20) -> str:
    """Return a sentence with the nearest of the valid names, and a list of them."""
    names = [str(each) for each in valid]
    by_lower_case = {each.lower(): each for each in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    hint = f"Did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return f"{hint}Valid names: {', '.join(map(repr, names[:limit])) or 'none'}{more}."


def require_choice(argument: str, value: object, valid: Collection[str]) -> None:
    """Raise unless an argument is one of the valid words."""
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"{argument}={value!r} is not available. {suggest(value, valid)}")


def require_whole(argument: str, value: object, least: int = 1, most: int | None = None) -> None:
    """Raise unless an argument is a whole number from `least` to `most`, or to its limit."""
    most = LIMITS.get(argument) if most is None else most
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number of {least} or more, not {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{argument}={value!r} is beyond the limit of {most:,}.")


def require_share(argument: str, value: object) -> None:
    """Raise unless an argument is a number from 0 to 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{argument} must be a number from 0 to 1, not {value!r}.")


def require_probability(argument: str, value: object) -> None:
    """Raise unless an argument lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{argument} must lie between 0 and 1, such as 0.9, not {value!r}.")
