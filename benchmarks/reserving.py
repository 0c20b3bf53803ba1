"""Reserves against their outcomes: ``python benchmarks/reserving.py [STUDY ...]``.

The target is each square's total at lag 10, as in Meyers (2019). Results are kept in
build/reserving as each line finishes, so a stopped run resumes. Delete them after a change.
"""

import os
import sys
import time
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import claimzoo as cz
from timing import heading, real_data

FOLDER = Path(os.environ.get("CLAIMZOO_RESULTS", "build/reserving"))
FIRST, SECOND, SIMULATIONS = "1988-97", "1998-2007", 8_000
PAID, BOTH = {"paid": "paid"}, {"paid": "paid", "reported": "reported"}
POOLED = {"segments": ["insurer"]}
# One short chain, which is enough for a score and too little for the diagnostics.
BRIEF = {"chains": 1, "tune": 200, "draws": 500}


class Study(NamedTuple):
    """A model's arguments, and those of its fit."""

    decade: str
    model: dict
    options: dict


STUDIES = {
    "pooled": Study(FIRST, BOTH | POOLED, {}),
    "single": Study(FIRST, BOTH, {}),
    "pooled-paid": Study(FIRST, PAID | POOLED, BRIEF),
    "single-paid": Study(FIRST, PAID, BRIEF),
    "csr": Study(FIRST, PAID | {"preset": "csr"}, {}),
    "mack": Study(FIRST, PAID | POOLED, {"method": "mack"}),
    "later-pooled": Study(SECOND, BOTH | POOLED, {}),
    "later-single": Study(SECOND, BOTH, BRIEF),
    "later-pooled-paid": Study(SECOND, PAID | POOLED, BRIEF),
    "later-mack": Study(SECOND, PAID | POOLED, {"method": "mack"}),
}


@cache
def squares(decade):
    if decade == SECOND:
        return cz.datasets.schedule_p_squares(decade)
    chosen = pd.read_csv(real_data("meyers200.csv"))[["LOB", "GRCODE"]]
    every = cz.datasets.schedule_p_squares(decade, complete=False)
    return every.merge(chosen.set_axis(["line", "insurer"], axis=1))


def crps(draws, outcome):
    """Return the continuous ranked probability score of a sample."""
    ordered, size = np.sort(draws), len(draws)
    return abs(ordered - outcome).mean() - (2 * np.arange(size) - size + 1) @ ordered / size**2


def forecast(study, cells):
    """Fit some squares' triangles together, and yield each one's scores."""
    model = cz.Development(**study.model, origin="year", age="lag", premium="premium")
    known, began = cells[cells["is_known"]], time.process_time()
    if model.preset == "csr":
        known = known.assign(paid=known["paid"].clip(lower=1))  # as Meyers does
    with warnings.catch_warnings():
        # The scores keep the verdict that this repeats.
        warnings.simplefilter("ignore", cz.ConvergenceWarning)
        fit = model.fit(known, seed=1, progress=False, cores=1, **study.options)
    seconds, runs = time.process_time() - began, 1
    runs += sum(note.startswith("Sampled again") for note in fit.diagnostics.notes)
    for insurer, last in cells[cells["lag"] == 10].groupby("insurer"):
        totals = fit.simulate(last, draws=SIMULATIONS).sum("row").to_numpy().ravel()
        outcome = last["paid"].sum()
        yield {
            "insurer": insurer,
            "outcome": outcome,
            "mean": totals.mean(),
            "sd": totals.std(),
            "percentile": (totals < outcome).mean(),
            "crps": crps(totals, outcome),
            "ok": fit.diagnostics.ok,
            "misfit": bool(fit.diagnostics.misfits),
            "runs": runs,
            "seconds": seconds,
            "verdict": " ".join([fit.diagnostics.headline, *fit.diagnostics.problems]),
        }


def results(name):
    """Return a study's scores, running the lines that the folder lacks."""
    study, parts = STUDIES[name], {}
    for line, cells in squares(study.decade).groupby("line"):
        if not (path := FOLDER / f"{name}-{line}.csv").exists():
            fitted = (
                [cells] if "segments" in study.model else [g for _, g in cells.groupby("insurer")]
            )
            scores = pd.DataFrame([row for each in fitted for row in forecast(study, each)])
            FOLDER.mkdir(parents=True, exist_ok=True)
            scores.to_csv(path, index=False)
        parts[line] = pd.read_csv(path)
    return pd.concat(parts, names=["line"])


def summary(scores):
    size = scores["outcome"].abs()
    return pd.Series(
        {
            "triangles": len(scores),
            "KS": 100 * stats.kstest(scores["percentile"], "uniform").statistic,
            "covered": 100 * scores["percentile"].between(0.05, 0.95).mean(),
            "above": 100 * (scores["percentile"] > 0.95).mean(),
            "error": 100 * ((scores["mean"] - scores["outcome"]).abs() / size).mean(),
            "CRPS": 100 * (scores["crps"] / size).mean(),
            "pass": 100 * scores["ok"].mean(),
            "one run": 100 * (scores["runs"] == 1).mean(),
            "misfit": 100 * scores["misfit"].mean(),
            "CPU s": scores["seconds"].median(),
        }
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        scores = results(name)
        heading(f"{name}, {STUDIES[name].decade}")
        table = scores.groupby("line").apply(summary)
        table.loc["all"] = summary(scores)
        print(table.round(2).to_string(), flush=True)
