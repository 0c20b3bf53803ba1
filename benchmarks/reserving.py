"""Reserves against their outcomes: ``python benchmarks/reserving.py [STUDY ...]``.

The target is each square's total at lag 10, as in Meyers (2019), of each kind of amount that the
model develops. Results are kept in build/reserving as each line finishes, so a stopped run resumes.
Delete them after a change.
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
    "single-paid": Study(FIRST, PAID, {}),
    "csr": Study(FIRST, PAID | {"preset": "csr"}, {}),
    "mack": Study(FIRST, BOTH | POOLED, {"method": "mack"}),
    "later-pooled": Study(SECOND, BOTH | POOLED, {}),
    "later-single": Study(SECOND, BOTH, {}),
    "later-pooled-paid": Study(SECOND, PAID | POOLED, BRIEF),
    "later-mack": Study(SECOND, BOTH | POOLED, {"method": "mack"}),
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


def lognormal_crps(mean, sd, outcome):
    """Return the score of a lognormal with these moments, which is all that Meyers publishes."""
    sigma = np.sqrt(np.log1p((sd / mean) ** 2))
    z, cdf = np.log(outcome / mean) / sigma + sigma / 2, stats.norm.cdf
    return outcome * (2 * cdf(z) - 1) - 2 * mean * (cdf(z - sigma) - cdf(-sigma / np.sqrt(2)))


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
    verdict = {
        "ok": fit.diagnostics.ok,
        "runs": runs,
        "seconds": seconds,
        "misfit": bool(fit.diagnostics.misfits),
        "verdict": " ".join([fit.diagnostics.headline, *fit.diagnostics.messages]),
    }
    for kind in model.amounts:
        whole = 0.0
        ends = cells[cells["lag"] == 10]
        for insurer, last in ends.groupby("insurer"):
            drawn = fit.simulate(last, of=kind, draws=SIMULATIONS).to_numpy().reshape(-1, len(last))
            totals, outcome = drawn.sum(axis=1), last[kind].sum()
            whole += totals
            yield verdict | {
                "kind": kind,
                "insurer": insurer,
                "outcome": outcome,
                "mean": totals.mean(),
                "sd": totals.std(),
                "percentile": (totals < outcome).mean(),
                "youngest": (drawn[:, -1] < last[kind].iloc[-1]).mean(),
                # The last insurer's row has the percentile of the whole pool.
                "so_far": (whole < ends.loc[ends["insurer"] <= insurer, kind].sum()).mean(),
                "crps": crps(totals, outcome),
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
    size, moments = scores["outcome"].abs(), scores[["mean", "sd", "outcome"]].clip(lower=1e-3)
    return pd.Series(
        {
            "triangles": len(scores),
            "KS": 100 * stats.kstest(scores["percentile"], "uniform").statistic,
            "covered": 100 * scores["percentile"].between(0.05, 0.95).mean(),
            "above": 100 * (scores["percentile"] > 0.95).mean(),
            "outside 99%": (~scores["percentile"].between(0.005, 0.995)).sum(),
            "youngest": 100 * scores["youngest"].between(0.05, 0.95).mean(),
            "error": 100 * ((scores["mean"] - scores["outcome"]).abs() / size).mean(),
            "CRPS": 100 * (scores["crps"] / size).mean(),
            "as lognormal": 100 * (lognormal_crps(*moments.to_numpy().T) / size).mean(),
            "pass": 100 * scores["ok"].mean(),
            "one run": 100 * (scores["runs"] == 1).mean(),
            "misfit": 100 * scores["misfit"].mean(),
            "CPU s": scores["seconds"].median(),
        }
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        for kind, scores in results(name).groupby("kind"):
            heading(f"{name}, {STUDIES[name].decade}, {kind} at lag 10")
            table = scores.groupby("line").apply(summary)
            table.loc["all"] = summary(scores)
            if "segments" in STUDIES[name].model:
                table["line's total"] = 100 * scores.groupby("line")["so_far"].last()
            print(table.round(2).to_string(), flush=True)
