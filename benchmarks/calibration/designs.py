"""Models and tables for simulation-based calibration.

No prior is stated, so each model is tested under its defaults, as its table scales them.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import preliz as pz

import claimzoo as cz


class Design(NamedTuple):
    """The arguments of one call to `calibrate`. With a simulator, it ought to fail."""

    model: object
    table: pd.DataFrame
    simulator: object = None


def book(units, periods, claims):
    """Return a row per unit and period, with about this many claims and their cost."""
    rng = np.random.default_rng(0)
    unit, period = np.indices((units, periods)).reshape(2, -1)
    exposure = rng.uniform(0.5, 1.5, len(unit))
    count = rng.poisson(claims * exposure * rng.lognormal(0, 0.3, len(unit)))
    return pd.DataFrame(
        {
            "unit": unit,
            "period": period,
            "brand": period % 3,
            "age": rng.normal(45, 12, len(unit)),
            "exposure": exposure,
            "claims": count,
            "cost": rng.gamma(2 * count, 900),
        }
    )


def designs():
    """Return the designs by name."""
    frequency = cz.Poisson("claims ~ age", exposure="exposure")
    severity = cz.Gamma("cost ~ age", claims="claims")
    overdispersed = cz.NegativeBinomial("claims ~ age", exposure="exposure")
    regions, lines = book(6, 6, 8), book(2, 6, 40)
    losses = pd.DataFrame({"claim": np.random.default_rng(0).lognormal(8, 1.2, 120)}).clip(500, 4e4)
    listed = losses.assign(year=np.arange(120) % 8, kind=np.arange(120) % 3 == 0)
    reported, inflating = listed[listed["claim"] > 500], cz.LogNormal("claim ~ year")
    # The default priors often put all of a table on one side of the tail's threshold.
    near_the_tail = {"median": pz.LogNormal(8, 0.2), "sigma": pz.Gamma(mu=1.1, sigma=0.15)}
    near_the_tail["coef"] = pz.Normal(0, 0.1)
    terms = {"truncated_below": 500, "censored_above": 4e4}
    triangles = cz.datasets.simulated_squares(insurers=3, years=5, seed=0).query(
        "year + lag <= 2025"
    )
    amounts = {name: name for name in ("paid", "reported", "premium")} | {
        "origin": "year",
        "age": "lag",
    }
    return {
        "HMM series": Design(
            cz.HMM(cz.NegativeBinomial("claims"), cz.Gamma("cost", claims="claims"), time="period"),
            book(1, 36, 20),
        ),
        "HMM panel": Design(
            cz.HMM(frequency, severity, time="period", policy="unit", shared_slopes=True),
            book(15, 4, 2),
        ),
        "HMM transitions": Design(
            cz.HMM(cz.Poisson("claims"), time="period", policy="unit", transitions="age"),
            book(10, 8, 5),
        ),
        "Credibility counts": Design(cz.Credibility(overdispersed, ["unit", "brand"]), regions),
        "Credibility amounts": Design(cz.Credibility(severity, ["unit"]), regions),
        "Credibility Tweedie": Design(
            cz.Credibility(cz.Tweedie("cost ~ age", exposure="exposure"), ["unit"]),
            book(6, 20, 0.5),
        ),
        "PurePremium": Design(
            cz.PurePremium(
                cz.Credibility(frequency, ["unit"]),
                cz.Credibility(cz.LogNormal("cost", claims="claims"), ["unit"]),
            ),
            regions,
        ),
        "Walk and pair": Design(
            cz.Credibility(cz.Poisson("claims ~ pair(unit, C(brand))", exposure="exposure")),
            regions,
        ),
        "Curve": Design(cz.Credibility(cz.Gamma("cost ~ s(age, k=8)", claims="claims")), regions),
        "Surface": Design(cz.Credibility(cz.Normal("cost ~ s(age, exposure, k=4)")), regions),
        "Random slopes": Design(
            cz.Credibility(cz.Poisson("claims ~ (0 + period|unit)", exposure="exposure")), regions
        ),
        "Trend amounts": Design(
            cz.Trend(cz.LogNormal("cost", weights="exposure"), time="period", segments=["unit"]),
            lines,
        ),
        "Trend counts": Design(
            cz.Trend(frequency, time="period", drift=True, momentum="auto"), book(1, 10, 40)
        ),
        "Mixture": Design(cz.Mixture(cz.LogNormal("claim"), 2, **terms), reported[["claim"]]),
        "Sizes with covariates": Design(
            cz.Mixture(inflating, 2, weights_by="kind", **terms), reported
        ),
        "Sizes with a scaled tail": Design(
            cz.Mixture(inflating, 1, tail_above=5_000, priors=near_the_tail, **terms), reported
        ),
        "Sizes with a year effect": Design(
            cz.Mixture(cz.Gamma("claim ~ (1|year)"), 1, **terms), reported
        ),
        "Sizes of a plain Pareto": Design(cz.Mixture(inflating, tail_above=500, **terms), reported),
        "Development": Design(cz.Development(**amounts), triangles.query("insurer == 1")),
        "Development pooled": Design(cz.Development(**amounts, segments=["insurer"]), triangles),
        # CSR simulates only payments, which would often exceed a fixed column of reported amounts.
        "Development CSR": Design(
            cz.Development(**amounts | {"reported": None}, preset="csr"),
            triangles.query("insurer == 1"),
        ),
        "Development CAY": Design(
            cz.Development(**amounts, preset="cay"), triangles.query("insurer == 1")
        ),
        "Wrong likelihood": Design(
            cz.Credibility(cz.Poisson("claims", exposure="exposure"), ["unit"]),
            book(30, 2, 20),
            claims_in_clusters,
        ),
    }


def claims_in_clusters(truth, table, rng, excess=0.15):
    """Simulate counts with the model's mean, and a variance above the Poisson's by this share."""
    effect = truth["unit_effect"].sel(unit=table["unit"].to_numpy()).to_numpy()
    mean = truth["rate"].item() * np.exp(effect) * table["exposure"]
    return table.assign(claims=rng.poisson(rng.gamma(mean / excess, excess)))
