"""The trend's point fits: their forecasts of Schedule P, and the coverage of their intervals.

python benchmarks/trend_point_fits.py [--series 100] [--seed 7]
"""

import argparse

import numpy as np
import pandas as pd

import claimzoo as cz
from timing import heading
from trend_schedule_p import MODEL

METHODS = ("mean", "kalman", "kalman_bagged", "spline", "factor", "elastic_net")
ORIGINS = range(2003, 2008)


def schedule_p(method):
    table, misses, covered, simulated = cz.datasets.schedule_p(), [], [], []
    for year in ORIGINS:
        fit = MODEL.fit(table[table["year"] < year], method, seed=1)
        actual = table[table["year"] == year].set_index(["line", "insurer", "year"])
        ratio, forecast = actual["loss_ratio"], fit.forecast(1).loc[actual.index]
        misses += list(forecast["mean"] - ratio)
        covered += list(ratio.between(forecast["lower"], forecast["upper"]))
        bounds = fit.simulate(actual).quantile([0.05, 0.95], ("chain", "draw")).to_numpy()
        simulated += list(ratio.between(*bounds))
    return {
        "RMSE": np.sqrt(np.mean(np.square(misses))),
        "forecast covers": np.mean(covered),
        "simulate covers": np.mean(simulated),
        "rows named": len(fit.outliers()),
    }


def korn(method, series, seed):
    model, covered = cz.Trend(cz.LogNormal("observed"), time="year"), []
    for number, one in cz.datasets.korn(series=series, years=11, seed=seed).groupby("series"):
        fit = model.fit(one[:-1], method, seed=number)
        level, coming = fit.smoothed(horizon=1), fit.forecast(1).iloc[0]
        holds = one["true"].between(level["lower"].to_numpy(), level["upper"].to_numpy())
        is_forecast = coming["lower"] < one["observed"].iloc[-1] < coming["upper"]
        covered.append((holds[:-1].mean(), holds.iloc[-1], is_forecast))
    return dict(zip(("fitted level", "next level", "next value"), np.mean(covered, 0), strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--methods", nargs="+", default=METHODS)
    asked = parser.parse_args()
    heading(f"Schedule P, one year ahead from {len(ORIGINS)} origins, with 90% intervals")
    print(pd.DataFrame({each: schedule_p(each) for each in asked.methods}).T.round(3).to_string())
    if asked.series:
        heading(f"Coverage of 90% intervals on {asked.series} of Korn's series")
        found = {each: korn(each, asked.series, asked.seed) for each in asked.methods}
        print(pd.DataFrame(found).T.round(3).to_string())


if __name__ == "__main__":
    main()
