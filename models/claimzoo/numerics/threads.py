"""Run independent pieces of compiled work on every core."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def map_on_threads[T, R](work: Callable[[T], R], items: Iterable[T], cores: int | None) -> list[R]:
    """Return `work` of each item, in order, so that no result depends on the number of cores."""
    items = list(items)
    workers = min(cores or available_cores(), len(items))
    if workers <= 1:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
