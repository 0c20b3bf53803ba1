"""What covariates in the transitions add, and how well an HMM notices a trend.

python benchmarks/hmm_regimes.py [fund] [trends]
"""

import warnings

import numpy as np
import pandas as pd

import claimzoo as cz
from timing import heading, run_parts

TERMS = "LnCoverage + lnDeduct + TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"


def fund():
    heading("The Wisconsin fund's 2010, from the years before")
    table = cz.datasets.lgpif()
    past, held_out = table[table.Year < 2010], table[table.Year == 2010]
    shared = {"time": "Year", "policy": "PolicyNum", "shared_slopes": True}
    for states in (2, 3):
        fits = {
            str(moves): cz.HMM(
                cz.NegativeBinomial(f"Freq ~ {TERMS}"), states=states, transitions=moves, **shared
            ).fit(past, seed=1, progress=False)
            for moves in (None, "LnCoverage + lnDeduct")
        }
        scores = cz.compare(fits, holdout=held_out).table
        print(states, "states\n", scores.filter(regex="ok|holdout").round(1), flush=True)


def is_flagged(claims):
    fit = cz.HMM(cz.NegativeBinomial("n")).fit(pd.DataFrame({"n": claims}), "em", seed=1)
    return any("steadily" in each for each in fit.diagnostics.misfits)


def trends(series=100):
    heading(f"Series flagged for a trend, of {series}, with about 20 claims a period")
    rng = np.random.default_rng(1)
    for periods in (36, 120):
        for stay in (0.8, 0.95):
            states = np.cumsum(rng.random((series, periods)) > stay, axis=1) % 2
            flagged = sum(map(is_flagged, rng.poisson(np.where(states, 26, 16))))
            print(f"  {periods} periods, regimes that stay with probability {stay}: {flagged}")
        for rise in (1.5, 2, 3):
            mean = 20 * rise ** np.linspace(-0.5, 0.5, periods)
            flagged = sum(map(is_flagged, rng.poisson(mean, (series, periods))))
            print(
                f"  {periods} periods, a steady rise by a factor of {rise}: {flagged}", flush=True
            )
    months = cz.datasets.danish()["Date"].dt.to_period("M").value_counts().sort_index()
    print("  Danish fires by month:", is_flagged(months.to_numpy()))
    years = cz.datasets.norfire()["Year"].value_counts().sort_index()
    print("  Norwegian fires by year:", is_flagged(years.to_numpy()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", cz.ConvergenceWarning)  # The table has each fit's verdict.
    run_parts(globals(), fund, trends)
