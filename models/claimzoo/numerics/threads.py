"""Run independent pieces of compiled work on every core."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

_share: ContextVar[int | None] = ContextVar("share", default=None)


def available_cores() -> int:
    """Return the number of cores that this process may use, or a worker's share of them."""
    if share := _share.get():
        return share
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def limit_cores(cores: int | None) -> Iterator[None]:
    """Give chains and restarts this many cores by default, and BLAS and OpenMP one.

    Their threads change the order of additions, so only a fixed number gives the same result on
    every worker.
    """
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    token = _share.set(cores or _share.get())
    try:
        with threadpool_limits(1):
            yield
    finally:
        _share.reset(token)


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
