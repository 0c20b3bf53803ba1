"""Set the prices of high layers beside their burning cost, and recover a known inflation.

python benchmarks/mixture_layers.py [layers] [bodies] [inflation]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import claimzoo as cz
from calibration.__main__ import markdown
from timing import heading, real_data

QUIET = {"seed": 1, "progress": False}
INFLATION = 0.08


def books():
    """Return each listing's losses, and its reporting threshold."""
    found = {
        "Norwegian fire": (cz.datasets.norfire()["Loss"], 500),
        "Danish fire": (cz.datasets.danish()["Loss"], 1),
        "LGPIF": (cz.datasets.lgpif_claims()["Claim"], None),
        "freMTPL2": (cz.datasets.fremtpl2_claims()["ClaimAmount"], None),
        "AutoClaims": (pd.read_csv(real_data("AutoClaims.csv"))["PAID"], None),
    }
    return {name: (loss.to_frame("loss"), floor) for name, (loss, floor) in found.items()}


def layers():
    heading("The default layers by NUTS, with tail_above='auto' and nothing else stated")
    for name, (claims, floor) in books().items():
        model = cz.Mixture(cz.LogNormal("loss"), truncated_below=floor, tail_above="auto")
        fit = model.fit(claims, **QUIET)
        print(f"{name}\n{fit.diagnostics}\n{fit.burning_cost(seed=1).round(3)}\n", flush=True)


def bodies():
    heading("The same layers by EM, with and without a tail")
    rows = {}
    for name, (claims, floor) in books().items():
        for label, tail in (("no tail", None), ("auto", "auto")):
            model = cz.Mixture(cz.LogNormal("loss"), truncated_below=floor, tail_above=tail)
            fit = model.fit(claims, "em", **QUIET)
            table = fit.burning_cost(seed=1)
            rows[f"{name}, {label}"] = {
                "Tail flagged": "yes" if fit.diagnostics.misfits else "no",
                "Layers inside": f"{table['inside'].sum()} of {len(table)}",
                "Price over burning cost": f"{table.price.sum() / table.burning_cost.sum():.2f}",
            }
    print(markdown(pd.DataFrame.from_dict(rows, orient="index").rename_axis("Claims and tail")))


def inflation(samples=100):
    heading(f"{INFLATION:.0%} inflation under a fixed threshold, by EM in {samples} samples")
    model, found = cz.Mixture(cz.LogNormal("loss ~ year"), 2, truncated_below=2_000), []
    for seed in range(samples):
        rng = np.random.default_rng(seed)
        year = rng.integers(0, 12, 6_000)
        loss = rng.lognormal(np.where(rng.random(len(year)) < 0.7, 6, 7.5), 0.8)
        claims = pd.DataFrame({"year": year, "loss": loss * (1 + INFLATION) ** year})
        claims = claims[claims["loss"] >= 2_000]
        averages = claims.groupby("year")["loss"].mean()
        naive = np.polyfit(averages.index, np.log(averages), 1)[0]
        with warnings.catch_warnings(action="ignore", category=cz.ConvergenceWarning):  # counted
            fit = model.fit(claims, "em", seed=seed)
        slope = fit.summary().loc["coef[year]", ["lower", "mean", "upper"]]
        found.append([*np.expm1([naive, *slope]), len(claims), fit.diagnostics.ok])
    naive, lower, middle, upper, claims, passed = np.transpose(found)
    is_covered = (lower < INFLATION) & (upper > INFLATION)
    covered = f"{is_covered.sum()} (of those that pass, {is_covered @ passed:.0f})"
    print(f"  {claims.mean():,.0f} reported claims; {passed.sum():.0f} fits pass")
    print(f"  Trend of the averages: {naive.mean():.2%} (sd {naive.std():.2%})")
    print(f"  Mixture: {middle.mean():.2%} (sd {middle.std():.2%}); {covered} intervals cover")


if __name__ == "__main__":
    # Every one of these books has ties, which is not the matter here.
    warnings.simplefilter("ignore", cz.DataWarning)
    for study in sys.argv[1:] or ("layers", "bodies", "inflation"):
        globals()[study]()
