"""A portfolio of 100,000 different rows, against simulating it claim by claim.

The rival is given every advantage that plain NumPy allows. It deals each year's claims to the rows
by an alias table, so that its cost grows with the claims and not with the rows. Both sides' errors
are measured, and the rival is then run for as many years as give it ours.
"""

import time

import numpy as np
import pandas as pd
from scipy.stats.sampling import DiscreteAliasUrn

import claimzoo as cz
from timing import heading, show_ratio

ROWS, DRAWS, SEEDS, YEARS = 100_000, 400, 8, 20_000
LEVELS = np.array([0.95, 0.99, 0.995])
SHOCK = 0.05
TERMS = {"deductible": "deductible", "sum_insured": "insured", "severity_shock": SHOCK}


def fitted(rng):
    """Return fits to eight simulated years, and the rows of the ninth."""
    book = pd.DataFrame({"size": rng.normal(0, 1, ROWS), "zone": rng.choice(list("abcde"), ROWS)})
    book["insured"] = 200_000 * np.exp(book["size"])
    book["deductible"] = rng.choice([0, 250, 500, 1_000, 2_500], ROWS)
    book["exposure"] = rng.uniform(0.5, 1, ROWS)
    past = book.assign(year=rng.integers(8, size=ROWS))
    logs = 0.2 * past["size"] + rng.normal(0, 0.08, 8)[past["year"]]
    past["claims"] = rng.poisson(0.1 * past["exposure"] * np.exp(logs))
    claims = past.loc[past.index.repeat(past["claims"])].reset_index(drop=True)
    claims["loss"] = 3_000 * rng.lognormal(0.5 * claims["size"], 1.4)
    counts = cz.Credibility(cz.Poisson("claims ~ size + zone + (1|year)", exposure="exposure"))
    sizes = cz.Mixture(cz.LogNormal("loss ~ size"), components=1)
    fits = counts.fit(past, "laplace", seed=1), sizes.fit(claims, seed=1, progress=False)
    return *(each.thin(DRAWS) for each in fits), book.assign(year=8)


def claim_by_claim(counts, sizes, rows, years, rng):
    """Return simulated totals, from the same draws of the same fits."""
    formula, each = counts._row_rates(rows), -(-years // DRAWS)
    deductible, insured, size = rows[["deductible", "insured", "size"]].to_numpy().T.copy()
    coef, sigma = (sizes.posterior[name].to_numpy().reshape(DRAWS) for name in ("coef", "sigma"))
    middle = np.log(sizes.quantile(0.5, at=pd.DataFrame({"size": [0.0]})).to_numpy().reshape(DRAWS))
    shock, totals = np.sqrt(np.log1p(SHOCK**2)), []
    for draw, other in enumerate(rng.permutation(DRAWS)):
        rates = formula.known(np.array([draw]))[0]
        alias = DiscreteAliasUrn(rates, random_state=rng)
        numbers = rng.poisson(rates.sum() * rng.lognormal(0, formula.new_effects[0].sd[draw], each))
        logs = middle[other] + coef[other] * size
        for number, factor in zip(numbers, rng.normal(-(shock**2) / 2, shock, each), strict=True):
            row = alias.rvs(number)
            loss = np.exp(logs[row] + factor + sigma[other] * rng.standard_normal(number))
            totals.append(np.maximum(np.minimum(loss, insured[row]) - deductible[row], 0).sum())
    return np.array(totals)


def figures(years):
    var = np.quantile(years, LEVELS)
    return np.r_[var, var + np.maximum(years[:, None] - var, 0).mean(axis=0) / (1 - LEVELS)]


def cpu(work):
    began = time.process_time()
    return work(), time.process_time() - began


def main():
    rng = np.random.default_rng(1)
    counts, sizes, rows = fitted(rng)
    cz.aggregate(counts, sizes, rows.head(100), draws=2, **TERMS)  # to compile
    heading(f"{ROWS:,} rows, each with its own severity and terms, in CPU seconds")
    runs, pilot, seconds = [], [], []
    for seed in range(SEEDS):  # The two take turns, so that a busy machine slows both.
        total, ours = cpu(lambda s=seed: cz.aggregate(counts, sizes, rows, seed=s, **TERMS))
        runs.append(np.r_[total.quantile(LEVELS), total.tvar(LEVELS)])
        years, theirs = cpu(lambda: claim_by_claim(counts, sizes, rows, YEARS, rng))
        pilot.append(years)
        seconds.append((ours, theirs))
    (ours, theirs), pooled = np.median(seconds, axis=0), np.concatenate(pilot)
    truth = figures(pooled)
    resampled = [figures(rng.choice(pooled, YEARS)) for _ in range(200)]
    noise = np.sqrt(np.mean((resampled / truth - 1) ** 2))
    # The gap holds the error of the pooled years too, so it overstates ours.
    error = np.sqrt(np.mean((runs / truth - 1) ** 2))
    scatter = np.sqrt(np.mean(np.var(runs / truth, axis=0, ddof=1)))
    print(f"  {total._lines()[0]}")
    print(
        f"  Root mean square error of VaR and TVaR: {YEARS:,} years {noise:.3%}, in {theirs:.1f} s"
    )
    print(
        f"  aggregate: {error:.3%} from all {len(pooled):,} years, and {scatter:.3%} between seeds"
    )
    needed = int(YEARS * (noise / max(error, scatter)) ** 2)
    theirs = cpu(lambda: claim_by_claim(counts, sizes, rows, needed, rng))[1]
    show_ratio(f"aggregate against the {needed:,} years that are as accurate", ours, theirs, 5)


if __name__ == "__main__":
    main()
