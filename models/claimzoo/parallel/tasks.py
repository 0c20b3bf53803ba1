"""Run named tasks on any executor, and return what came of each."""

import importlib.util
import sys
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

from claimzoo.errors import ConvergenceWarning, DataWarning, warn
from claimzoo.parallel.pools import Finished, on_pool
from claimzoo.parallel.worker import Job, Outcome

DASK_MISSING = "Dask is not installed. Install claimzoo with its extra, 'claimzoo[dask]'."


def run_tasks[K](
    work: Callable[..., Any],
    tasks: Mapping[K, tuple[Any, ...]],
    *,
    shared: tuple[Any, ...] = (),
    executor: Any = None,
    on_finish: Callable[[K, Outcome], None] | None = None,
    withhold: tuple[type[Warning], ...] = (),
) -> dict[K, Outcome]:
    """Call ``work(*shared, *arguments)`` for each task. A failure does not stop the others.

    Parameters
    ----------
    work : function
        Importable by the workers. It must take its seed from its arguments, and change none.
    tasks : dict
        Each task's own arguments, by name.
    shared : tuple
        Leading arguments that are the same for all, such as a table. A worker gets them once.
    executor : concurrent.futures.Executor or distributed.Client, optional
        By default the tasks run here, one after another.
    on_finish : function, optional
        Called in this thread with each name and outcome, as they arrive.
    withhold : tuple of warning classes
        Those that the caller reports itself. Any other warning is given once, at the end.

    Returns
    -------
    dict
        An `Outcome` for every task, in the order of `tasks`.
    """
    require_executor(executor)
    names, arrived = list(tasks), {}
    with closing(_start(executor, Job(work, shared), list(tasks.values()))) as finished:
        for position, outcome in finished:
            arrived[position] = outcome
            if on_finish is not None:
                on_finish(names[position], outcome)
    outcomes = {name: arrived[position] for position, name in enumerate(names)}
    given = {each[:2]: each for outcome in outcomes.values() for each in outcome.warnings}
    for each in given.values():
        if issubclass(each.category, withhold):
            continue
        if issubclass(each.category, DataWarning | ConvergenceWarning):
            warn(each.message, each.category)
        else:
            warnings.warn_explicit(*each)
    return outcomes


def require_executor(executor: Any) -> None:
    """Raise unless tasks can be sent to this."""
    if executor is None or isinstance(executor, Executor):
        return
    # Whoever holds a client has imported its library, which is slow to import for nothing.
    client: Any = getattr(sys.modules.get("distributed"), "Client", ())
    if isinstance(executor, client):
        if executor.asynchronous or executor.status != "running":
            raise ValueError("executor= needs a Dask client that is open, and not asynchronous.")
        return
    advice = "For a Dask cluster or its address, pass dask.distributed.Client(cluster)."
    raise TypeError(
        "executor= takes None, a concurrent.futures.Executor such as ProcessPoolExecutor(), or a "
        f"Dask client, not {executor!r}. "
        + (advice if importlib.util.find_spec("distributed") else DASK_MISSING)
    )


def _start(executor: Any, job: Job, tasks: list[tuple[Any, ...]]) -> Finished:
    if executor is None or not tasks:
        return ((position, job.run(arguments)) for position, arguments in enumerate(tasks))
    if isinstance(executor, Executor):
        return on_pool(executor, job, tasks)
    from claimzoo.parallel.cluster import on_cluster

    return on_cluster(executor, job, tasks)
