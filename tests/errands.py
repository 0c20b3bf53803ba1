"""Tasks and models for the tests of executors, in a module that workers can import."""

import os
import signal
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numba.core import event
from threadpoolctl import threadpool_info

import claimzoo as cz
from claimzoo.numerics.special import dot
from claimzoo.numerics.threads import available_cores


class StubbornError(Exception):
    """Pickles, and then cannot be unpickled."""

    def __init__(self, first, second):
        super().__init__(f"{first} {second}")


def errand(base, what):
    warnings.warn("said by every task", cz.DataWarning, stacklevel=1)
    if what == "raise":
        raise cz.DataError("no such luck")
    if what == "stubborn":
        raise StubbornError("cannot", "travel")
    if what == "die":
        die()
    return base + what


def die():
    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))


def threads():
    return available_cores(), {each["num_threads"] for each in threadpool_info()}


def own_warning(number):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        time.sleep(0.02)
    warnings.warn(f"task {number}", UserWarning, stacklevel=1)


def touch(folder, name):
    Path(folder, name).touch()
    time.sleep(0.2)


class Traveller:
    """Leaves a file for each process in which it is unpickled, with a mark for each time."""

    def __init__(self, folder):
        self.folder = folder

    def __setstate__(self, state):
        vars(self).update(state)
        with Path(self.folder, str(os.getpid())).open("a") as file:
            file.write("x")


def meet(traveller):
    time.sleep(0.05)
    return os.getpid()


def fit_and_count_kernels(table, states):
    """Return how many kernels this fit compiled or loaded."""
    model = cz.HMM(cz.Poisson("claim_count"), states=states, time="month")
    with event.install_recorder("numba:compiler_lock") as recorder:
        model.fit(table[: 30 + states], seed=1, progress=False, draws=20, tune=20, chains=1)
    return len(recorder.buffer)


def cold_start(folder, kind):
    """Wait for the other worker, so that both meet an empty cache at once."""
    Path(folder, f"ready-{os.getpid()}").touch()
    for _ in range(6000):
        if len(list(Path(folder).glob("ready-*"))) > 1:
            break
        time.sleep(0.01)
    values = [dot(np.ones(3, each), np.ones(3, each)) for each in (kind, "f4", "f8")]
    return values, sum(dot.stats.cache_misses.values())


@dataclass(frozen=True, repr=False)
class FatalOnce(cz.Credibility):
    """Kills the first worker that fits it."""

    marker: str = ""

    def fit(self, *arguments, **options):
        try:
            Path(self.marker).touch(exist_ok=False)
        except FileExistsError:
            return super().fit(*arguments, **options)
        return die()
