"""Forecast each year's total from the years before it, and see where the real total falls.

With no argument it runs the real years. `counts` and `sizes` are the simulations on which the
manual's recipe was chosen.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

import claimzoo as cz
from timing import heading, run_parts

COUNTS = {
    "constant Poisson": cz.Credibility(cz.Poisson("claims")),
    "line and year effect": cz.Credibility(cz.Poisson("claims ~ time + (1|year)")),
    "walk": cz.Trend(cz.NegativeBinomial("claims"), time="year"),
    "walk and drift": cz.Trend(cz.NegativeBinomial("claims"), time="year", drift=True),
}
SIZES = {
    "one severity": "loss",
    "inflation": "loss ~ time",
    "inflation and year effect": "loss ~ time + (1|year)",
}
FORECASTS = {  # the counts and the sizes
    "constant Poisson, one severity": ("constant Poisson", "one severity"),
    "the recipe's counts, one severity": ("walk and drift", "one severity"),
    "the recipe": ("walk and drift", "inflation and year effect"),
}
QUICK = {"chains": 2, "draws": 500, "tune": 500, "progress": False, "cores": 1}
LEVELS = (np.arange(1_000) + 0.5) / 1_000


def severity(formula, threshold):
    found = {"tail_above": "auto", "point_masses": "auto"}
    return cz.Mixture(cz.LogNormal(formula), 1, truncated_below=threshold, **found)


def crps(quantiles, outcome):
    """Return twice the mean quantile loss, which is finite however heavy the tail."""
    return 2 * np.mean(((outcome < quantiles) - LEVELS) * (quantiles - outcome))


def report(scores):
    """Print, for each forecast, how its percentiles and its CRPS came out."""
    first = next(iter(scores.groupby("forecast", sort=False)))[1]["crps"].to_numpy()
    for name, own in scores.groupby("forecast", sort=False):
        outside = int((np.abs(own["percentile"] - 0.5) > 0.45).sum())
        test, gain = stats.kstest(own["percentile"], "uniform"), first - own["crps"].to_numpy()
        print(
            f"  {name}: {outside} of {len(own)} outside the 90% interval, "
            f"{(own['percentile'] > 0.995).sum()} beyond 99.5%; KS {test.statistic:.3f} "
            f"(p {test.pvalue:.3f}); CRPS {own['crps'].mean():.2%}, "
            f"gain {gain.mean():.2%} (standard error {stats.sem(gain):.2%})",
            flush=True,
        )


def log_path(length, rng, drift, step, shock):
    """Return a book's log level by year. It has each kind of change with a chance of a half."""
    drift, step, shock = np.array([drift, step, shock]) * rng.random(3) * (rng.random(3) < 0.5)
    return np.cumsum(drift + rng.normal(0, step, length)) + rng.normal(0, shock, length)


def years_of(length):
    return pd.DataFrame({"year": 2000 + np.arange(length), "time": np.arange(length)})


def counts(books=150):
    heading("Next year's count in simulated books; CRPS as a share of the expected count")
    rng, scores = np.random.default_rng(1), []
    for book in range(books):
        table = years_of(rng.integers(6, 21))
        rate = rng.uniform(50, 500) * np.exp(log_path(len(table), rng, 0.12, 0.15, 0.2))
        table["claims"] = rng.poisson(rate)
        for name, model in COUNTS.items():
            fit, outcome = model.fit(table[:-1], seed=book, **QUICK), table["claims"].iloc[-1]
            drawn = fit.simulate(table[-1:], draws=10_000).to_numpy().ravel()
            place = np.mean(drawn + rng.random(len(drawn)) < outcome + rng.random())
            scores.append((name, place, crps(np.quantile(drawn, LEVELS), outcome) / rate[-1]))
    report(pd.DataFrame(scores, columns=["forecast", "percentile", "crps"]))


def reported(size, log_scale, shape, rng):
    """Return so many losses of 500 and more, each a lognormal times a Pareto."""
    found = np.empty(0)
    while len(found) < size:
        losses = rng.lognormal(log_scale, 0.8, 4 * size) * rng.random(4 * size) ** -shape
        found = np.r_[found, losses[losses >= 500]]
    return found[:size]


def sizes(books=40):
    heading("Next year's total in simulated books, given its count; CRPS as a share of its median")
    rng, scores = np.random.default_rng(2), []
    for book in range(books):
        years, each, shape = (
            years_of(rng.integers(6, 16)),
            rng.integers(50, 150),
            rng.uniform(0.2, 0.6),
        )
        logs = np.log(300) + log_path(len(years), rng, 0.12, 0.15, 0.2)
        claims = years.loc[years.index.repeat(each)].reset_index(drop=True)
        claims["loss"] = np.concatenate([reported(each, log, shape, rng) for log in logs])
        # The score is averaged over many outcomes of the last year, since one is mostly noise.
        outcomes = reported(200 * each, logs[-1], shape, rng).reshape(200, each).sum(axis=1)
        for name, formula in SIZES.items():
            fit = severity(formula, 500).fit(claims[:-each], seed=book, **QUICK)
            drawn = fit.simulate(claims[-each:], draws=4_000).sum("row").to_numpy().ravel()
            score = crps(np.quantile(drawn, LEVELS), outcomes[:, None]) / np.median(outcomes)
            scores.append((name, np.mean(drawn < outcomes[0]), score))
    report(pd.DataFrame(scores, columns=["forecast", "percentile", "crps"]))


def real():
    """Score the recipe once, on years that played no part in choosing it."""
    danish = cz.datasets.danish()
    listings = {  # each with its reporting threshold, and the first year to forecast
        "Norwegian fire": (cz.datasets.norfire().rename(columns=str.lower), 500, 1979),
        "Danish fire": (danish.assign(year=danish["Date"].dt.year, loss=danish["Loss"]), 1, 1985),
    }
    heading("Each real year's percentile in the forecast from the years before it")
    print(f"  Forecasts: {'; '.join(FORECASTS)}")
    scores = []
    for listing, (claims, threshold, first) in listings.items():
        claims = claims.assign(time=claims["year"] - claims["year"].min())
        for year in range(first, claims["year"].max() + 1):
            found = [(listing, *each) for each in forecasts(claims, threshold, year)]
            print(f"  {listing} {year}:", *(f"{each[2]:7.2%}" for each in found), flush=True)
            scores += found
    scores = pd.DataFrame(
        scores, columns=["listing", "forecast", "percentile", "crps", "ok", "rhat"]
    )
    for name, own in [*scores.groupby("listing", sort=False), ("Both", scores)]:
        heading(f"{name}; CRPS as a share of the real total")
        report(own)
    heading("Years whose short runs passed their diagnostics, and the sizes' R-hat")
    for name, own in scores.groupby("forecast", sort=False):
        rhat = f"median {own['rhat'].median():.3f}, largest {own['rhat'].max():.3f}"
        print(f"  {name}: {own['ok'].sum()} of {len(own)}; {rhat}")


def forecasts(claims, threshold, year):
    """Yield each forecast's name, the real total's percentile and CRPS, and how its fits went."""
    past, outcome = claims[claims["year"] < year], claims.loc[claims["year"] == year, "loss"].sum()
    table = past.groupby(["year", "time"]).size().reset_index(name="claims")
    new = pd.DataFrame({"year": [year], "time": table["time"].max() + 1})
    count_fit = cache(lambda name: COUNTS[name].fit(table, seed=year, progress=False, cores=1))
    # One short run, where the default would sample again and again until it passed.
    once = QUICK | {"seed": year, "target_accept": 0.85}
    size_fit = cache(lambda name: severity(SIZES[name], threshold).fit(past, **once))
    for name, (count, size) in FORECASTS.items():
        total = cz.aggregate(count_fit(count), size_fit(size), new, draws=200)
        score = crps(total.quantile(LEVELS), outcome) / outcome
        rhat = size_fit(size).diagnostics.max_rhat
        yield name, total.cdf(outcome), score, total.diagnostics.ok, rhat


if __name__ == "__main__":
    # The chains are short on purpose, and `real` counts the fits that fail.
    warnings.simplefilter("ignore", cz.ConvergenceWarning)
    run_parts(globals(), real)
