"""Stacks against their best single fit, on real rows that chose neither fits nor weights.

python benchmarks/stacking.py
"""

import warnings

import numpy as np
import pandas as pd

import claimzoo as cz
from calibration.__main__ import markdown
from timing import heading, real_data

QUIET = {"seed": 1, "progress": False}


def split(rows):
    is_held = np.random.default_rng(1).random(len(rows)) < 0.3
    return rows[~is_held], rows[is_held]


def fund():
    table, terms = cz.datasets.lgpif(), "Freq ~ LnCoverage + lnDeduct + TypeCity + TypeCounty"
    models = {
        "negative binomial": cz.Credibility(cz.NegativeBinomial(terms)),
        "Poisson, by policy": cz.Credibility(cz.Poisson(terms), ["PolicyNum"]),
        "negative binomial, by policy": cz.Credibility(cz.NegativeBinomial(terms), ["PolicyNum"]),
    }
    return models, table[table.Year < 2010], table[table.Year == 2010], {}


def auto_claims():
    terms = "PAID ~ AGE + GENDER + (1|STATE)"
    models = {
        "gamma": cz.Credibility(cz.Gamma(terms)),
        "lognormal": cz.Credibility(cz.LogNormal(terms)),
    }
    models["two gammas"] = cz.Mixture(cz.Gamma("PAID"), 2)
    return models, *split(pd.read_csv(real_data("AutoClaims.csv"))), {}


def danish():
    families = {"lognormal": cz.LogNormal("Loss"), "gamma": cz.Gamma("Loss")}
    models = {f"two {n}s": cz.Mixture(each, 2, truncated_below=1) for n, each in families.items()}
    models["Pareto"] = cz.Mixture(families["lognormal"], 1, truncated_below=1, tail_above=1)
    return models, *split(cz.datasets.danish().query("Loss > 1")), {}


def hachemeister():
    table, response = (
        pd.read_csv(real_data("hachemeister.csv")),
        cz.Normal("ratio", weights="weight"),
    )
    trend = cz.Trend(response, time="quarter", segments=["state"])
    models = cz.grid(trend, drift=[False, True], walk=[False, True])
    return models, table[table.quarter <= 9], table[table.quarter > 9], {"validate": True}


def istanbul():
    table, count = cz.datasets.istanbul(), cz.NegativeBinomial("claim_count")
    models = cz.grid(cz.HMM(count, time="month"), states=[1, 2])
    models["trend"] = cz.Trend(count, time="month", drift=True)
    return models, table.head(28), table.tail(8), {}


def main():
    heading("The held-out log score of a stack, less that of the fit that turned out best")
    rows = {}
    for book in (fund, auto_claims, danish, hachemeister, istanbul):
        models, past, held_out, options = book()
        fits = dict(cz.fit_candidates(models, past, **QUIET))
        stack = cz.stack(fits, **options)
        scores = cz.compare({**fits, "stack": stack}, held_out).table["holdout_score"]
        best = scores.drop("stack").idxmax()
        error = cz.compare({"best": fits[best], "stack": stack}, held_out).table["holdout_diff_se"]
        rows[book.__name__] = {
            "Held-out rows": len(held_out),
            "Weights": "; ".join(f"{name} {weight:.2f}" for name, weight in stack.weights.items()),
            "Best single fit": best,
            "Stack less best": f"{scores['stack'] - scores[best]:+.1f} ({error.max():.1f})",
            "Sound": stack.diagnostics.ok,
        }
    print(markdown(pd.DataFrame.from_dict(rows, orient="index").rename_axis("Data")))


if __name__ == "__main__":
    warnings.simplefilter("ignore", cz.DataWarning)  # of ties, which are not the matter here
    main()
