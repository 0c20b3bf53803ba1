"""Korn's Table 1: his eight methods and our default, on the same simulated series.

    python benchmarks/trend_table1.py [--series 250] [--seed 2018]

With --scores FILE each series' errors are kept, and a run that was stopped carries on from them.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from numba.core import event

import claimzoo as cz
from timing import heading

WALK = cz.Trend(cz.LogNormal("observed"), time="year")
PAPER = {"folds": 3, "repeats": 20}
PAPERS_CHAINS = {"chains": 3, "tune": 500, "draws": 500, "target_accept": 0.99}
# Each method's model, its options, and the paper's RMSE against the mean's in both scenarios.
METHODS = {
    "mean": (cz.Trend(cz.Normal("observed"), time="year"), {"method": "mean"}, (0.0, 0.0)),
    "year as a factor": (WALK, {"method": "factor", **PAPER}, (-3.5, 9.0)),
    "Kalman": (WALK, {"method": "kalman"}, (-3.7, -3.3)),
    "bagged Kalman": (WALK, {"method": "kalman_bagged"}, (-9.0, -7.6)),
    "paper's Bayesian": (replace(WALK, preset="korn"), PAPERS_CHAINS, (-23.9, -16.6)),
    "spline": (WALK, {"method": "spline"}, (-17.9, -9.2)),
    "elastic net": (WALK, {"method": "elastic_net", **PAPER}, (-22.5, -18.7)),
    "25% momentum": (
        replace(WALK, momentum=0.25),
        {"method": "elastic_net", **PAPER},
        (-23.5, -20.0),
    ),
    "default": (WALK, {}, (np.nan, np.nan)),
}
SCENARIOS = ("no_outliers", "outliers")


def score(scenario, number, series, done=()):
    for name, (model, options, _) in METHODS.items():
        if (scenario, number, name) in done:
            continue
        fit = model.fit(series, seed=number, progress=False, cores=1, **options)
        error = fit.smoothed()["mean"].to_numpy() - series["true"].to_numpy()
        rmse = np.sqrt(np.mean(error**2))
        yield scenario, number, name, rmse, fit.diagnostics.ok, fit.record.seconds


def show(scores):
    for column, scenario in enumerate(SCENARIOS):
        own = scores[scores["scenario"] == scenario]
        rmse = own.pivot(index="series", columns="method", values="rmse")[list(METHODS)]
        gaps, plain = rmse.sub(rmse["default"], axis=0), rmse["mean"].mean()
        table = {
            "RMSE": rmse.mean(),
            "against mean, %": 100 * (rmse.mean() / plain - 1),
            "paper, %": {name: paper[column] for name, (_, _, paper) in METHODS.items()},
            "behind default, points": 100 * gaps.mean() / plain,
            "s.e.": 100 * gaps.sem() / plain,
            "failed": (~own["ok"]).groupby(own["method"]).sum(),
        }
        heading(f"{scenario}: {len(rmse)} series")
        print(pd.DataFrame(table).loc[list(METHODS)].round(3).to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=250)
    parser.add_argument("--seed", type=int, default=2018)
    parser.add_argument("--scores", type=Path)
    parser.add_argument("--seconds", type=float, default=np.inf, help="stop after this long")
    arguments, began = parser.parse_args(), time.perf_counter()
    # The table counts the fits that fail their diagnostics.
    warnings.simplefilter("ignore", cz.ConvergenceWarning)
    names, rows = ["scenario", "series", "method", "rmse", "ok", "seconds"], []
    if arguments.scores and arguments.scores.exists():
        rows = list(pd.read_csv(arguments.scores).itertuples(index=False, name=None))
    done, before = {row[:3] for row in rows}, len(rows)
    work = [
        (scenario, number, series)
        for offset, scenario in enumerate(SCENARIOS)
        for number, series in cz.datasets.korn(
            scenario, series=arguments.series, seed=arguments.seed + offset
        ).groupby("series")
    ]
    work.sort(key=lambda each: each[1])
    list(score(*work[0]))
    with event.install_recorder("numba:compile") as compiled:
        for each in work:
            if time.perf_counter() - began < arguments.seconds:
                rows += score(*each, done)
    scores = pd.DataFrame(rows, columns=names)
    if arguments.scores:
        scores.to_csv(arguments.scores, index=False)
    show(scores)
    fits, compilations = len(rows) - before, len(compiled.buffer) // 2
    print(f"\nAfter the first series, {fits:,} fits needed {compilations} compilations.")


if __name__ == "__main__":
    main()
