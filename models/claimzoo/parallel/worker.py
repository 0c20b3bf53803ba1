"""Run one task in whichever process it reached, and keep all that came of it."""

import os
import pickle
import platform
import sys
import threading
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

from claimzoo.numerics.threads import limit_cores

# Warning filters and BLAS's threads belong to the whole process, and fits change both. So the
# tasks of one process take turns, and each has all that process's cores for its chains.
_turn = threading.RLock()


def _renew_turn() -> None:
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_turn)


class Warned(NamedTuple):
    """A warning that a task gave, with the arguments of `warnings.warn_explicit`."""

    message: str
    category: type[Warning]
    filename: str
    lineno: int
    module: str


@dataclass(frozen=True)
class Outcome:
    """What came of one task.

    Attributes
    ----------
    value
        What it returned, or None if it failed.
    error : BaseException or None
    warnings : tuple of Warned
    worker : str
        The process that ran it, as "host:pid". Empty if the task was lost.
    """

    value: Any = None
    error: BaseException | None = None
    warnings: tuple[Warned, ...] = ()
    worker: str = ""

    @property
    def failure(self) -> str | None:
        """The error in words, if there was one."""
        return None if self.error is None else f"{type(self.error).__name__}: {self.error}"


class LostTaskError(RuntimeError):
    """The executor gave back neither a task's result nor its error."""


@dataclass(frozen=True)
class Job:
    """A function and the arguments that every one of its tasks starts with."""

    work: Callable[..., Any]
    shared: tuple[Any, ...]

    def run(self, arguments: tuple[Any, ...], cores: int | None = None) -> Outcome:
        """Run one task in this process."""
        value, error = None, None
        with _turn, limit_cores(cores), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")  # the caller's own filters judge them later
            try:
                value = self.work(*self.shared, *arguments)
            except (Exception, SystemExit) as raised:
                error = raised
        given = (
            Warned(str(w.message), w.category, w.filename, w.lineno, _module(w.filename))
            for w in caught
        )
        worker = f"{platform.node()}:{os.getpid()}"
        return Outcome(value, error, tuple(dict.fromkeys(given)), worker)

    def run_as_worker(self, arguments: tuple[Any, ...], cores: int) -> Outcome:
        """Run one task beside other processes, and return an outcome that can be sent back."""
        outcome = self.run(arguments, cores)
        if outcome.error is None:
            return outcome
        try:
            error = pickle.loads(pickle.dumps(outcome.error))
        except Exception:
            # An error that cannot be rebuilt on arrival would break a whole pool.
            error = RuntimeError(outcome.failure)
        frames = "".join(traceback.format_tb(outcome.error.__traceback__))
        error.add_note(f"On the worker {outcome.worker}:\n{frames}")
        return replace(outcome, error=error)


@cache
def _module(filename: str) -> str:
    for name, module in list(sys.modules.items()):
        if getattr(module, "__dict__", {}).get("__file__") == filename:
            return name
    return filename
