"""What a new user waits for, compilation included: ``python benchmarks/waits.py [PART ...]``."""

import sys
import tempfile
from pathlib import Path

import claimzoo as cz
from claimzoo.cli.spec import read_spec
from timing import duration, heading, in_new_process, run_parts

DATA = Path(__file__).parents[1] / "data"


def cold_and_warm(what, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        command = [str(each).replace("FOLDER", folder) for each in arguments]
        cold, warm = (in_new_process(*command, NUMBA_CACHE_DIR=folder)[0] for _ in range(2))
    print(f"  {what}: {duration(cold)} with empty caches, then {duration(warm)}", flush=True)


def _fit(kind):
    model = list(read_spec(DATA / f"{kind}.toml").candidates.values())[-1].model
    model.fit(cz.read_table(DATA / f"{kind}.csv"), seed=1, progress=False)


def first_fits():
    heading("From a new process to the posterior of each sample in data/")
    for kind in ("hmm", "credibility", "trend", "mixture"):
        cold_and_warm(kind, __file__, "_fit", kind)


def demo():
    heading("The demonstration")
    cold_and_warm("claimzoo demo", "-m", "claimzoo", "demo", "--out", "FOLDER/demo.html")


if __name__ == "__main__":
    _fit(sys.argv[2]) if sys.argv[1:2] == ["_fit"] else run_parts(globals(), first_fits, demo)
