"""Choose the percentile of cap="auto", and score capped severities on held-out policies.

python benchmarks/severity.py [--only choice | held-out | coverage]

The choice sees no policy of either held-out set of the French book.
"""

import argparse
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd

import claimzoo as cz
from calibration.__main__ import markdown
from claimzoo.credibility.cells import capping
from timing import real_data

QUANTILES = (0.9, 0.95, 0.98, 0.99, 0.995, 0.999)
FOLDS, RESAMPLES = 5, 500
QUIET = {"seed": 1, "progress": False, "cores": 1}
SHORT = {"chains": 2, "draws": 300, "tune": 200, "target_accept": 0.9, **QUIET}


def premium_model(terms, groups):
    return cz.PurePremium(
        cz.Credibility(cz.Poisson(f"n ~ {terms}", exposure="years"), groups),
        cz.Credibility(cz.Gamma(f"cost ~ {terms}", claims="n"), groups),
    )


def with_cap(severity, cap):
    return replace(severity, response=replace(severity.response, cap=cap))


def banded(values, starts):
    return pd.cut(values, [*starts, np.inf], right=False, labels=starts)


def french():
    """Return the policies and model of the credibility notebook, and each set's held-out rows."""
    table = pd.read_csv(real_data("freMTPL2freq.csv.gz"))
    claims = pd.read_csv(real_data("freMTPL2sev.csv")).groupby("IDpol")["ClaimAmount"]
    table = table.assign(
        n=table.IDpol.map(claims.size()).fillna(0).astype(int),
        cost=table.IDpol.map(claims.sum()).fillna(0.0),
        years=table.Exposure,
        driver=banded(table.DrivAge, [18, 21, 26, 31, 41, 51, 71]),
        car=banded(table.VehAge, [0, 1, 11]),
        bonus=banded(table.BonusMalus, [50, 51, 61, 81, 101]),
    )
    standard = pd.read_csv(real_data("freMTPL2_test_policies.csv.gz")).IDpol
    held_out = {
        "Standard tenth": table.IDpol.isin(standard),
        "Notebook's fifth": table.index.isin(table.sample(frac=0.2, random_state=1).index),
    }
    model = premium_model("driver + car + bonus + Area + VehGas", ["Region", "VehBrand"])
    return table, model, held_out


def books():
    """Yield the name, table and model of each book that the choice rests on."""
    table, model, held_out = french()
    yield "French motor", table[~np.any(list(held_out.values()), axis=0)], model

    table = pd.read_csv(real_data("swmotorcycle.csv.gz")).query("Exposure > 0")
    table = table.assign(n=table.ClaimNb, cost=table.ClaimAmount, years=table.Exposure)
    table = table.assign(owner=banded(table.OwnerAge, [0, 25, 35, 50]))
    table = table.assign(vehicle=banded(table.VehAge, [0, 2, 5, 15]))
    model = premium_model("owner + vehicle", ["Area", "RiskClass", "BonusClass"])
    yield "Swedish motorcycles", table, model

    table = pd.read_csv(real_data("sources/PropertyFundInsample.csv"))
    table = table.assign(n=table.Freq, cost=table.y, years=1.0)
    table = table.assign(kind=table.filter(like="Type").idxmax(axis=1))
    yield "Wisconsin property", table, premium_model("LnCoverage + lnDeduct", ["kind", "PolicyNum"])

    table = pd.read_csv(real_data("AutoClaims.csv"))
    table = table.assign(n=1, cost=table.PAID, years=1.0, CLASS=table.CLASS.str.strip())
    yield "US motor claims", table, premium_model("AGE + GENDER", ["STATE", "CLASS"])


def scores(table, premiums, severities):
    """Return each model's Gini and severity's gamma deviance: as seen, then in each resample."""
    cost, years, n = (table[name].to_numpy(float) for name in ("cost", "years", "n"))
    paid, rng, found = n > 0, np.random.default_rng(1), []
    ranks = [np.unique((p / years).round(8), return_inverse=True)[1] for p in premiums.values()]
    ratios = np.array([cost[paid] / n[paid] / each[paid] for each in severities.values()])
    deviances = 2 * (ratios - 1 - np.log(ratios))

    def gini(rank, repeats):
        along, lost = (np.r_[0, np.bincount(rank, x * repeats).cumsum()] for x in (years, cost))
        return 1 - 2 * np.trapezoid(lost / lost[-1], along / along[-1])

    # A policyholder's years are resampled together.
    unit = pd.factorize(table.get("PolicyNum", table.index))[0]
    for turn in range(RESAMPLES + 1):
        drawn = np.bincount(rng.integers(unit.max() + 1, size=unit.max() + 1), minlength=len(unit))
        repeats = drawn[unit] if turn else np.ones(len(unit))
        deviance = np.average(deviances, axis=1, weights=(n * repeats)[paid])
        found.append([[gini(rank, repeats) for rank in ranks], deviance])
    return (pd.DataFrame(each, columns=list(premiums)) for each in np.swapaxes(found, 0, 1))


def gaps(figures, reference):
    """Return each model's gap to one of them, with its paired standard error."""
    gap = figures.sub(figures[reference], axis=0)
    text = gap.iloc[0].map("{:+.4f}".format) + gap.iloc[1:].std().map(" ({:.4f})".format)
    return text.mask(text.index == reference, "")


def choice():
    ginis, deviances = {}, {}
    for name, table, model in books():
        fold = np.random.default_rng(1).permutation(len(table)) % FOLDS
        rules = {"No cap": None} | {f"{q:.1%}": mock.Mock(return_value=q) for q in QUANTILES}
        rules["auto"] = capping.auto_quantile
        severities, counts = {label: np.empty(len(table)) for label in rules}, np.ones(len(table))
        for out in (fold == each for each in range(FOLDS)):
            if not table.n.all():
                frequency = model.frequency_model.fit(table[~out], "backfit", **QUIET)
                counts[out] = frequency.predict(table[out])["mean"]
            for label, rule in rules.items():
                with mock.patch.object(capping, "auto_quantile", rule):
                    severity = with_cap(model.severity_model, rule and "auto")
                    fit = severity.fit(table[~out & (table.n > 0)], **SHORT)
                severities[label][out] = fit.predict(table[out], of="severity")["mean"]
        # A fold with a huge claim is priced low by the others, which says nothing of the ranking.
        levelled = {
            k: v / pd.Series(v).groupby(fold).transform("mean") for k, v in severities.items()
        }
        premiums = {label: counts * each.to_numpy() for label, each in levelled.items()}
        for figures, into in zip(
            scores(table, premiums, severities), (ginis, deviances), strict=True
        ):
            into[name] = gaps(figures, "No cap").replace("", f"{figures.iloc[0, 0]:.4f}")
    for title, found in (("Gini", ginis), ("Gamma deviance", deviances)):
        print(markdown(pd.DataFrame(found).rename_axis(title)), flush=True)


def held_out():
    table, model, sets = french()
    for name, out in sets.items():
        past, new, premiums, severities, balance = table[~out], table[out], {}, {}, {}
        for method, title in (("backfit", "Backfitting"), ("nuts", "NUTS")):
            # The parts are independent, so a premium is the product of their means.
            frequency = model.frequency_model.fit(past, method, **QUIET).thin(1_000)
            counts, fitted_counts = (frequency.predict(rows)["mean"] for rows in (new, past))
            for cap, label in ((None, title), ("auto", f"{title}, capped")):
                fit = with_cap(model.severity_model, cap).fit(past, method, **QUIET)
                print(f"{name}, {label}:", fit.diagnostics.headline, *fit.diagnostics.messages)
                sizes = [fit.thin(1_000).predict(x, of="severity")["mean"] for x in (new, past)]
                severities[label], premiums[label] = sizes[0].values, (counts * sizes[0]).values
                balance[label] = f"{fitted_counts @ sizes[1] / past.cost.sum():.3f}"
        gini, deviance = scores(new, premiums, severities)
        found = {
            "Gini": gini.iloc[0].map("{:.4f}".format),
            "Against backfitting": gaps(gini, "Backfitting"),
            "Against capped backfitting": gaps(gini, "Backfitting, capped"),
            "Deviance against backfitting": gaps(deviance, "Backfitting"),
            "Premium over cost, fitted": balance,
            "Premium over cost, held out": {
                k: f"{each.sum() / new.cost.sum():.3f}" for k, each in premiums.items()
            },
        }
        print("\n" + markdown(pd.DataFrame(found).rename_axis(name)), flush=True)


def coverage(tables=200, size=2_000):
    """Count how often the 90% interval of the mean claim holds the truth."""
    claims = pd.read_csv(real_data("freMTPL2sev.csv")).ClaimAmount.to_numpy()
    sources = {
        "Gamma, shape 1": (lambda rng: rng.gamma(1, 1, size), 1.0),
        "Lognormal, sigma 1.5": (lambda rng: rng.lognormal(0, 1.5, size), np.exp(1.125)),
        "Pareto, index 1.5": (lambda rng: rng.pareto(1.5, size), 2.0),
        "French claims, resampled": (lambda rng: rng.choice(claims, size), claims.mean()),
    }
    rows = {}
    for name, (draw, truth) in sources.items():
        covered = {None: [], "auto": []}
        for number in range(tables):
            table = pd.DataFrame({"cost": draw(np.random.default_rng([1, number]))})
            for cap, found in covered.items():
                fit = cz.Credibility(cz.Gamma("cost", cap=cap)).fit(table, **SHORT)
                _, lower, upper = fit.predict(table.head(1)).iloc[0]
                found.append(lower < truth < upper)
        rows[name] = [f"{np.mean(each):.0%}" for each in covered.values()]
    print(markdown(pd.DataFrame(rows, ["No cap", "Capped"]).T.rename_axis("Claims")))


def main():
    studies = {"choice": choice, "held-out": held_out, "coverage": coverage}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=studies)
    asked = parser.parse_args()
    # Short chains are enough for means, and the held-out study prints its fits' diagnostics.
    warnings.simplefilter("ignore", cz.ConvergenceWarning)
    warnings.simplefilter("ignore", cz.DataWarning)
    for name in [asked.only] if asked.only else studies:
        studies[name]()


if __name__ == "__main__":
    main()
