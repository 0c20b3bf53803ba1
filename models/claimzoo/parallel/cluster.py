"""Send tasks to a Dask cluster."""

import uuid
from collections import Counter
from collections.abc import Sequence
from typing import Any

import dask
import distributed
from distributed.comm import get_address_host

from claimzoo.numerics.threads import available_cores
from claimzoo.parallel.pools import Finished
from claimzoo.parallel.worker import Job, LostTaskError, Outcome


class _Sealed:
    """Hides a value from Dask, which would search it for keys and keep tasks close to it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def on_cluster(client: Any, job: Job, tasks: Sequence[tuple[Any, ...]]) -> Finished:
    """Yield each task's position and outcome as it finishes. Closing cancels the rest."""
    neighbours = Counter(get_address_host(address) for address in client.nthreads())
    # Unlike scattered data, a task's result outlives its workers. That is worth one large graph.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
        shared = client.submit(_keep, _Sealed((job, neighbours)), key=f"table-{uuid.uuid4().hex}")
    suspects = {}
    try:
        for position, outcome in _run_all(client, shared, dict(enumerate(tasks))):
            if isinstance(outcome.error, distributed.KilledWorker):
                suspects[position] = outcome
            else:
                yield position, outcome
        # Dask blames every task that a dying worker held, so several suspects are tried alone.
        for position, outcome in suspects.items():
            if len(suspects) > 1:
                [(_, outcome)] = _run_all(client, shared, {position: tasks[position]})
            if isinstance(outcome.error, distributed.KilledWorker):
                died = "Every worker that ran it died, perhaps for lack of memory. See their logs."
                outcome = Outcome(error=LostTaskError(died))
            yield position, outcome
    finally:
        if client.status == "running":
            client.cancel(shared)  # and with it every task that is still to run


def _run_all(client: Any, shared: Any, tasks: dict[int, tuple[Any, ...]]) -> Finished:
    batch = uuid.uuid4().hex
    positions = {f"claimzoo-{batch}-{position}": position for position in tasks}
    sealed = [_Sealed(arguments) for arguments in tasks.values()]
    futures = client.map(_run, sealed, key=list(positions), shared=shared)
    for future in distributed.as_completed(futures, loop=client.loop):
        try:
            outcome = future.result()
        except Exception as error:
            outcome = Outcome(error=error)
        future.release()
        yield positions[future.key], outcome


def _keep(sealed: _Sealed) -> _Sealed:
    return sealed


def _run(arguments: _Sealed, shared: _Sealed) -> Outcome:
    (job, neighbours), worker = shared.value, distributed.get_worker()
    share = available_cores() // max(1, neighbours[get_address_host(worker.address)])
    return job.run_as_worker(arguments.value, max(1, min(worker.state.nthreads, share)))
