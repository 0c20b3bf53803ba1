"""The Laplace method beside NUTS, where it should agree and where its own check should fail.

Gaps are in NUTS's posterior standard deviations, and include the noise of both sets of draws.
"""

import warnings

import numpy as np
import pandas as pd

import claimzoo as cz
import pricing_peers as books
import sizes
from timing import heading, real_data, run_parts, timed

QUIET = {"seed": 1, "progress": False}
FRENCH = "walk(DrivAge) + walk(BonusMalus) + walk(VehAge) + walk(VehPower) + walk(Density)"
FRENCH += " + (1|Area) + (1|VehBrand) + (1|VehGas) + (1|Region)"


def gaps(approximate, exact):
    """Return the largest gap in each row's mean and bounds. A 90% interval spans 3.29 sds."""
    away = (approximate - exact)[["mean", "lower", "upper"]].abs().max(axis=1)
    return away / (exact["upper"] - exact["lower"]) * 3.29


def show(name, model, rows):
    with warnings.catch_warnings(action="ignore", category=cz.ConvergenceWarning):
        approximate, quick = timed(lambda: model.fit(rows, "laplace", draws=4_000, **QUIET))
    exact, slow = timed(lambda: model.fit(rows, **QUIET))
    some = rows.sample(min(len(rows), 5_000), random_state=1)
    premiums = gaps(approximate.predict(some), exact.predict(some))
    listed = gaps(approximate.summary(), exact.summary())
    verdict, again = approximate.diagnostics, ""
    if slow < 60:
        noise = gaps(model.fit(rows, seed=2, progress=False).predict(some), exact.predict(some))
        again = f" A second run's gaps: {noise.median():.2f}, {noise.max():.2f}."
    print(
        f"  {name}, {len(rows):,} rows: {quick:.1f} s against {slow:.1f} s. Premiums' gaps: median "
        f"{premiums.median():.2f}, largest {premiums.max():.2f}. Parameters': {listed.median():.2f}"
        f", {listed.max():.2f} ({listed.idxmax()}). Its check finds "
        f"{verdict.approximation_error:.2f} and {'passes' if verdict.ok else 'FAILS'}.\n"
        f"    NUTS: {exact.diagnostics.headline}{again}",
        flush=True,
    )


def agreeing():
    heading("Where it should agree")
    fund = books.property_fund().rows
    terms = "n ~ s(LnCoverage) + walk(lnDeduct) + NoClaimCredit + (1|Type) + pair(lnDeduct, Type)"
    show("Wisconsin fund", cz.Credibility(cz.NegativeBinomial(terms)), fund)
    terms = "s(OwnerAge) + walk(VehAge) + (1|Area) + (1|RiskClass) + pair(OwnerAge, Gender)"
    show("Motorcycles", books.frequency(terms), books.motorcycles().rows)
    claims = pd.read_csv(real_data("AutoClaims.csv"))
    show("US claims", cz.Credibility(cz.Gamma("PAID ~ s(AGE) + GENDER + (1|STATE)")), claims)
    states = cz.Normal("ratio ~ quarter + (1|state)", weights="weight")
    show("Hachemeister", cz.Credibility(states), pd.read_csv(real_data("hachemeister.csv")))


def trends():
    heading("Trends")
    show(
        "One of Korn's series",
        cz.Trend(cz.LogNormal("observed"), time="year"),
        cz.datasets.korn(seed=1),
    )
    show("A tenth of Schedule P", *sizes.trend(1))
    model, rows = sizes.workers(1)
    show("Thirty classes of workers' compensation", model, rows[rows["CL"] <= 30])


def french():
    heading("The main effects of the French book")
    show("freMTPL2", books.frequency(FRENCH), books.french_motor()[0].rows)


def disagreeing():
    heading("Where it may not")
    few = books.motorcycles().rows.sample(3_000, random_state=1)
    show("Fixed zones with few claims", books.frequency("Area"), few)
    show("The same, with no intercept", books.frequency("0 + Area"), few)
    fund = books.property_fund().rows.query("Year == 2006")
    show("An effect for each policy", books.frequency("LnCoverage + (1|PolicyNum)"), fund)
    rng = np.random.default_rng(1)
    thin = pd.DataFrame({"policy": np.arange(2_000), "e": 1.0})
    thin["n"] = rng.poisson(np.exp(rng.normal(-2.5, 1.5, len(thin))))
    show("The same, simulated, with rare claims", books.frequency("(1|policy)"), thin)


if __name__ == "__main__":
    run_parts(globals(), agreeing, disagreeing, trends, french)
