"""Forecast independent skewed years, whose best forecast is near their mean.

python benchmarks/trend_skewed.py [--series 20] [--seed 1]

The figure is the forecast three years ahead, over the mean of the years that were fitted.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import claimzoo as cz
from calibration.__main__ import markdown
from misfits_tails import SHORT


def storms(rng, n):
    return np.array([rng.lognormal(0, 2.2, k).sum() for k in rng.poisson(1.7, n)])


CASES = {
    "Tweedie, storms of lognormal size": (cz.Tweedie, storms),
    "Tweedie, Pareto": (cz.Tweedie, lambda rng, n: rng.pareto(1.2, n) * (rng.random(n) > 0.3)),
    "Gamma, Weibull": (cz.Gamma, lambda rng, n: rng.weibull(0.5, n)),
    "Lognormal, lognormal": (cz.LogNormal, lambda rng, n: rng.lognormal(0, 1.5, n)),
    "Negative binomial": (cz.NegativeBinomial, lambda rng, n: rng.poisson(rng.gamma(0.7, 20, n))),
    "Poisson, overdispersed": (cz.Poisson, lambda rng, n: rng.poisson(rng.gamma(2, 10, n))),
    "Poisson, rare": (cz.Poisson, lambda rng, n: rng.permutation(np.arange(n) < 2).astype(int)),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    asked, rows = parser.parse_args(), {}
    # The table shows what these would say.
    warnings.simplefilter("ignore", cz.ConvergenceWarning)
    warnings.simplefilter("ignore", cz.DataWarning)
    for at, (name, (family, draw)) in enumerate(CASES.items()):
        ratios, flagged = [], 0
        for number in range(asked.series):
            years = draw(np.random.default_rng([asked.seed, at, number]), (15, 50)[number % 2])
            table = pd.DataFrame({"year": range(len(years)), "loss": years})
            fit = cz.Trend(family("loss"), time="year").fit(table, seed=1, progress=False, **SHORT)
            ratios.append(fit.predict(fit.future_rows(3))["mean"].iloc[-1] / years.mean())
            flagged += bool(getattr(fit.diagnostics, "misfits", ()))
        ends = (f"{each:,.3g}" for each in np.quantile(ratios, [0, 0.5, 1]))
        rows[name] = dict(zip(("Least", "Median", "Greatest"), ends, strict=True))
        rows[name]["Misfits"] = flagged
    print(markdown(pd.DataFrame.from_dict(rows, orient="index").rename_axis("Response and years")))


if __name__ == "__main__":
    main()
