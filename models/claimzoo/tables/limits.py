"""The limits on a table's size, and the check that work fits in memory before it begins."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from claimzoo.errors import DataError

MAX_BYTES = 4 * 2**30
MAX_ROWS = 200_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 1_000_000_000
# A worksheet's own size.
SHEET_ROWS, SHEET_COLUMNS = 2**20, 2**14
_SMALL = 2**26
_STATISTICS = 15


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise if `what`, which takes this many bytes, cannot fit in memory."""
    if size > _SMALL and size > (room := available_memory()):
        raise DataError(
            f"{what} would take about {size / 1e9:,.1f} GB of memory, and this process can have "
            f"{room / 1e9:,.1f} GB. {remedy}"
        )


@contextmanager
def naming_exhaustion(what: str, remedy: str) -> Iterator[None]:
    """Name the cause where memory runs out although the estimate said that it would last."""
    try:
        yield
    except MemoryError:
        raise DataError(f"{what} needs more memory than this process can have. {remedy}") from None


def require_room_for_draws(draws: int, width: int, of: str, copies: int = 1) -> None:
    """Raise if this many draws of `width` numbers each cannot be kept."""
    what = f"{draws:,} draws of {width:,} {of}"
    require_memory(8 * copies * draws * width, what, "Ask for fewer draws.")


def require_room_for_chains(options: Any, parameters: int) -> None:
    """Raise if the draws that NUTS's options state cannot be kept, with their statistics."""
    kept, tuning = (options.chains * (each or 0) for each in (options.draws, options.tune))
    what = f"{kept + tuning:,} draws, with those for tuning, of {parameters:,} parameters"
    size = 8 * (2 * kept + tuning) * (parameters + _STATISTICS)
    require_memory(size, what, "Ask for fewer draws.")


def require_room_for_years(years: int, parts: int = 1) -> None:
    """Raise if a year-loss table with this many lines or layers cannot be made."""
    require_memory(8 * years * (parts + 4), f"{years:,} simulated years", "Ask for fewer years.")


def require_room_for_horizon(horizon: int, series: int) -> None:
    """Raise if the future rows of this many series cannot be kept."""
    what = f"A horizon of {horizon:,} periods for {series:,} series"
    if horizon * series > MAX_ROWS:
        raise DataError(f"{what} makes more than {MAX_ROWS:,} rows, the limit. Shorten it.")
    require_memory(200 * horizon * series, what, "Shorten it.")


def available_memory() -> float:
    """Return the bytes that the machine has, or what a cap on this process or container leaves."""
    caps = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        caps.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        caps.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError, OSError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            caps.append(max(cap - pages * resource.getpagesize(), 0))
    return min(caps)
