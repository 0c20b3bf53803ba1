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
COLUMNS = {"origin": "year", "age": "lag", "premium": "premium"}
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
    model = cz.Development(**study.model, **COLUMNS)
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


def show(name):
    for kind, scores in results(name).groupby("kind"):
        heading(f"{name}, {STUDIES[name].decade}, {kind} at lag 10")
        table = scores.groupby("line").apply(summary)
        table.loc["all"] = summary(scores)
        if "segments" in STUDIES[name].model:
            table["line's total"] = 100 * scores.groupby("line")["so_far"].last()
        print(table.round(2).to_string(), flush=True)


def by_triangle(name, kind="paid"):
    return results(name).query("kind == @kind").droplevel(1).set_index("insurer", append=True)


def published():
    """Score Meyers' own forecasts, and set our CSR's percentiles beside his."""
    heading("Meyers' appendix")
    his = pd.read_csv(real_data("meyers200.csv"), index_col=["LOB", "GRCODE"]).sort_index()
    outcomes, rows = squares(FIRST).query("lag == 10").groupby(["line", "insurer"]).sum(), {}
    for name in ("mack_paid", "csr", "ipi_paid", "mack_reported", "cay"):
        outcome = outcomes["reported" if name in ("mack_reported", "cay") else "paid"].to_numpy()
        mean, sd, rank = (his[f"{name}_{each}"] for each in ("mean", "sd", "percentile"))
        rows[name] = {
            "KS": 100 * stats.kstest(rank / 100, "uniform").statistic,
            "covered": 100 * rank.between(5, 95).mean(),
            "error": 100 * (abs(mean - outcome) / outcome).mean(),
            "as lognormal": 100 * (lognormal_crps(mean, sd, outcome) / outcome).mean(),
        }
    print(pd.DataFrame(rows).T.round(2).to_string())
    gaps = abs(100 * by_triangle("csr")["percentile"].to_numpy() - his["csr_percentile"])
    print(f"CSR's percentiles differ from his by {gaps.median():.2f}, at most {gaps.max():.1f}")


def insurer_353():
    heading("Commercial auto insurer 353")
    cells = squares(FIRST).query("line == 'comauto' and insurer == 353 and is_known")
    for preset, name in (("csr", "gamma"), ("cay", "rho")):
        model = cz.Development(**BOTH, **COLUMNS, preset=preset)
        fit = model.fit(cells, seed=1, progress=False, cores=1, draws=2_500)
        found = pd.DataFrame([fit.summary().loc[name], fit.ultimates().loc["total"]])
        print(preset, found[["mean", "sd", "ess_bulk"]].round(4), sep="\n")


def gaps():
    """Print gaps in the relative CRPS of paid amounts, with their paired standard errors."""
    heading("Gaps in CRPS")
    pairs = ("pooled", "single"), ("pooled", "mack"), ("single", "mack")
    for prefix in ("", "later-"):
        for pair in pairs:
            first, second = (by_triangle(prefix + each) for each in pair)
            gap = 100 * (first["crps"] - second["crps"]) / first["outcome"].abs()
            print(f"  {prefix}{' less '.join(pair)}: {gap.mean():.2f} ({gap.sem():.2f})")


if __name__ == "__main__":
    others = {each.__name__: each for each in (published, insurer_353, gaps)}
    for name in sys.argv[1:] or [*STUDIES, *others]:
        others[name]() if name in others else show(name)
