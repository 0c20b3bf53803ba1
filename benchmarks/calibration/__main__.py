"""Run both calibration studies, and print the tables of docs/calibration.md.

python -m benchmarks.calibration [--workers 2] [--results build/calibration] [--only Trend]

Results are kept as they finish, so a stopped run resumes. Delete them after changing the library.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path

from . import defaults, uniformity
from .books import BOOKS
from .designs import designs


def markdown(table):
    rows = [[table.index.name, *table.columns], *table.itertuples()]
    lines = [f"| {' | '.join(map(str, row))} |" for row in rows]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:], ""])


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200, help="of each design")
    parser.add_argument("--portfolios", type=int, default=200, help="for each model's defaults")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--only", default="", help="the start of a model's or design's name")
    parser.add_argument("--results", type=Path, default=Path("build/calibration"))
    asked = parser.parse_args(arguments)
    chosen = {name: each for name, each in designs().items() if name.startswith(asked.only)}
    models = [name for name in BOOKS if name.startswith(asked.only)]
    if not chosen:
        parser.error(f"No design starts with {asked.only!r}. There are: {', '.join(designs())}.")
    folder = asked.results / f"seed-{asked.seed}"
    folder.mkdir(parents=True, exist_ok=True)

    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(asked.workers, spawn) if asked.workers > 1 else nullcontext() as pool:
        if asked.replications:
            found = uniformity.study(chosen, asked.replications, asked.seed, folder, pool)
            print(markdown(uniformity.summary(found)))
            uniformity.draw(found, folder / "calibration.png")
        if asked.portfolios and models:
            outcomes = defaults.study(models, asked.portfolios, asked.seed, folder, pool)
            print(markdown(defaults.summary(outcomes)))
            misses = defaults.misses(outcomes)
            print(markdown(misses) if len(misses) else "No single parameter misses.")


if __name__ == "__main__":
    main()
