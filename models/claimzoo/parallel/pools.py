"""Send tasks to a `concurrent.futures.Executor`."""

import pickle
import tempfile
from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, as_completed
from functools import lru_cache
from pathlib import Path
from typing import Any

from claimzoo.numerics.threads import available_cores
from claimzoo.parallel.worker import Job, LostTaskError, Outcome

type Finished = Generator[tuple[int, Outcome]]

_BROKEN = (
    "A process of the pool died, perhaps for lack of memory, and a pool then drops every "
    "unfinished task. Run them again on a new pool, or on a Dask cluster, which carries on."
)


def on_pool(pool: Executor, job: Job, tasks: Sequence[tuple[Any, ...]]) -> Finished:
    """Yield each task's position and outcome as it finishes. Closing cancels the rest."""
    size = getattr(pool, "_max_workers", None) or available_cores()
    if isinstance(pool, ThreadPoolExecutor):
        for position, arguments in enumerate(tasks):
            yield position, _outcome(pool.submit(job.run, arguments, min(size, available_cores())))
        return
    cores = max(1, available_cores() // max(1, min(size, len(tasks))))
    # A pool cannot address its processes, so each reads the shared arguments from a file, once.
    with tempfile.TemporaryDirectory(prefix="claimzoo-", ignore_cleanup_errors=True) as folder:
        path = Path(folder, "job.pickle")
        with path.open("wb") as file:
            pickle.dump(job, file, pickle.HIGHEST_PROTOCOL)
        pending: dict[Future[Any], int] = {}
        try:
            for position, arguments in enumerate(tasks):
                pending[_submit(pool, _run_from_file, path, arguments, cores)] = position
            while pending:
                for future in as_completed(list(pending)):
                    position = pending.pop(future)
                    if (outcome := _outcome(future)) is not None:
                        yield position, outcome
                    else:  # The worker is on another machine, and must be sent everything.
                        pending[_submit(pool, job.run_as_worker, tasks[position], cores)] = position
        finally:
            for future in pending:
                future.cancel()


def _submit(pool: Executor, *call: Any) -> Future[Any]:
    try:
        return pool.submit(*call)
    except BrokenExecutor as error:
        lost: Future[Any] = Future()
        lost.set_exception(error)
        return lost


def _outcome(future: Future[Any]) -> Any:
    try:
        return future.result()
    except BrokenExecutor:
        return Outcome(error=LostTaskError(_BROKEN))
    except Exception as error:
        return Outcome(error=error)


def _run_from_file(path: Path, arguments: tuple[Any, ...], cores: int) -> Outcome | None:
    # After Ctrl-C the file is gone, which stops the tasks that the pool had already queued.
    return _read(path).run_as_worker(arguments, cores) if path.exists() else None


@lru_cache(maxsize=1)
def _read(path: Path) -> Job:
    with path.open("rb") as file:
        return pickle.load(file)
