"""Run independent tasks in this process, on a pool, or on a Dask cluster."""

from claimzoo.parallel.tasks import require_executor, run_tasks
from claimzoo.parallel.worker import Outcome

__all__ = ["Outcome", "require_executor", "run_tasks"]
