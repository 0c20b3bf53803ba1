"""Forecast Schedule P's loss ratios of 2007 from 1998-2006, against the simple rules.

python benchmarks/trend_schedule_p.py [--year 2007] [--seed 1]
"""

import argparse

import numpy as np

import claimzoo as cz
from timing import duration, heading

MODEL = cz.Trend(
    cz.Normal("loss_ratio", weights="premium"), time="year", segments=["line", "insurer"]
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--year", type=int, default=2007)
    parser.add_argument("--seed", type=int, default=1)
    arguments, table = parser.parse_args(), cz.datasets.schedule_p()
    past = table[table["year"] < arguments.year]
    actual = table[table["year"] == arguments.year].set_index(["line", "insurer", "year"])

    def rmse(forecast):
        return np.sqrt(np.mean((forecast.to_numpy() - actual["loss_ratio"].to_numpy()) ** 2))

    heading(f"Schedule P: {len(actual)} insurer-lines, forecast of {arguments.year}")
    rules = {}
    for name, years in (("last year", 1), ("last three years", 3), ("all years", 10)):
        recent = past[past["year"] >= arguments.year - years]
        sums = recent.groupby(["line", "insurer"])[["losses", "premium"]].sum()
        rules[name] = rmse(sums["losses"] / sums["premium"])
        print(f"  {name}: RMSE {rules[name]:.4f}")
    fit = MODEL.fit(past, seed=arguments.seed, progress=False)
    error = rmse(fit.predict(actual)["mean"])
    lower, upper = fit.simulate(actual).quantile([0.05, 0.95], ("chain", "draw")).to_numpy()
    print(f"  Trend: RMSE {error:.4f}, {error / min(rules.values()) - 1:+.1%} on the best rule")
    print(f"  90% intervals cover {actual['loss_ratio'].between(lower, upper).mean():.1%}")
    print(f"  fitted in {duration(fit.record.seconds)}\n\n{fit}\n\n{fit.outliers()}")


if __name__ == "__main__":
    main()
