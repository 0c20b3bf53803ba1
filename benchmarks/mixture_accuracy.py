"""The studies behind the accuracy figures in docs/accuracy.md.

python benchmarks/mixture_accuracy.py [likelihoods] [paper] [recovery] [real] [totals]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats

import claimzoo as cz
from timing import duration, heading, real_data


def likelihoods():
    heading("Lowest log likelihood by EM over ten seeds, with 1 to 3 lognormal components")
    for name, column in (("danishuni.csv", "Loss"), ("AutoClaims.csv", "PAID")):
        table = pd.read_csv(real_data(name))
        models = [cz.Mixture(cz.LogNormal(column), size) for size in (1, 2, 3)]
        worst = [min(m.fit(table, "em", seed=s).loglik for s in range(10)) for m in models]
        print(f"  {name}: {np.round(worst, 2)}")


def paper(samples=20):
    heading(f"Rejections by the paper's KS test, in {samples} samples from Table 2")
    tables = [cz.datasets.teodorescu(seed=seed) for seed in range(samples)]
    cases = [
        (cz.Normal, 2, {}),
        (cz.Normal, 15, {"variance_floor": 0.19}),
        (cz.Normal, 15, {}),
        (cz.LogNormal, 2, {}),
        (cz.LogNormal, 12, {}),
    ]
    for family, size, options in cases:
        fits = [cz.Mixture(family("claim"), size).fit(t, "em", seed=1, **options) for t in tables]
        rejected = sum(fit.ks_test(bootstrap=0).rejected for fit in fits)
        converged, bic = sum(fit.converged for fit in fits), np.mean([fit.bic for fit in fits])
        print(
            f"  {fits[0].model.title} {options}: {rejected}; {converged} converged; BIC {bic:,.0f}"
        )


def recovery(samples=40):
    heading(f"Ground-up figures from truncated and censored claims, in {samples} samples")
    parts = stats.lognorm(0.5, scale=1000), stats.lognorm(0.7, scale=6000)
    truth = {
        "mean": 0.7 * parts[0].mean() + 0.3 * parts[1].mean(),
        "share below the deductible": 0.7 * parts[0].cdf(500) + 0.3 * parts[1].cdf(500),
        "share above 20,000": 0.7 * parts[0].sf(20_000) + 0.3 * parts[1].sf(20_000),
    }
    model = cz.Mixture(cz.LogNormal("claim"), 2, truncated_below=500, censored_above=10_000)
    bounds = []
    for seed in range(samples):
        rng = np.random.default_rng(seed)
        losses = np.where(rng.random(5000) < 0.7, *(part.rvs(5000, rng) for part in parts))
        table = pd.DataFrame({"claim": np.minimum(losses[losses >= 500], 10_000)})
        fit = model.fit(table, seed=seed, progress=False)
        figures = fit.mean(), fit.cdf(500), fit.survival(20_000)
        bounds.append([each.quantile([0.05, 0.5, 0.95]) for each in figures])
    for (name, true), (low, middle, high) in zip(
        truth.items(), np.transpose(bounds, (1, 2, 0)), strict=True
    ):
        held = ((low < true) & (true < high)).sum()
        print(
            f"  {name}: true {true:.4g}, average {middle.mean():.4g}; in the 90% interval: {held}"
        )


def real():
    heading("Default NUTS on real claims")
    auto, danish = (pd.read_csv(real_data(name)) for name in ("AutoClaims.csv", "danishuni.csv"))
    for size in (2, 3):
        model = cz.Mixture(cz.LogNormal("PAID"), size)
        verdicts = [model.fit(auto, seed=seed, progress=False).diagnostics for seed in range(10)]
        print(
            f"  AutoClaims, {size} components: {sum(v.ok for v in verdicts)} of 10 seeds pass; "
            f"R-hat up to {max(each.max_rhat for each in verdicts):.3f}, "
            f"bulk ESS from {min(each.min_ess_bulk for each in verdicts):,.0f}"
        )
    print(f"  Danish, empirical 99% quantile: {danish['Loss'].quantile(0.99):.2f}")
    for options in ({}, {"components": 2, "tail_above": 10}):
        model = cz.Mixture(cz.LogNormal("Loss"), truncated_below=1, **options)
        fit = model.fit(danish, seed=1, progress=False)
        bounds = fit.quantile(0.99, above=1).quantile([0.05, 0.5, 0.95]).to_numpy().round(1)
        print(f"    {model.title}: {bounds}, passed: {fit.diagnostics.ok}")
    for name, column in (("freMTPL2sev.csv", "ClaimAmount"), ("sources/CLAIMLEVEL.csv", "Claim")):
        table = pd.read_csv(real_data(name))
        for masses in ((), "auto"):
            model = cz.Mixture(cz.LogNormal(column), point_masses=masses)
            fits = [model.fit(table, method, seed=1, progress=False) for method in ("em", "nuts")]
            least = [(f"{f.posterior['sigma'].min():.3f}", f.diagnostics.ok) for f in fits]
            print(f"  {name}, {model.title}: least sigma by EM and NUTS {least}")


def totals():
    heading("Aggregate loss: largest relative gap in mean, sd, VaR and TVaR")
    rng, one = np.random.default_rng(0), pd.DataFrame(index=[0])
    gamma = cz.Mixture(cz.Gamma("x"), 1).fit(pd.DataFrame({"x": rng.gamma(2, 500, 300)}), "em")
    mean, shape = gamma.summary()["mean"]
    for rate in (0.5, 12, 20_000):
        counts = cz.HMM(cz.Poisson("n"), states=1).fit(
            one.assign(n=1), "given", parameters={"count_rate": rate}
        )
        n = np.arange(max(1, int(rate - 9 * rate**0.5)), int(rate + 9 * rate**0.5 + 20))
        chance, exact = (
            stats.poisson.pmf(n, rate),
            [rate * mean, mean * np.sqrt(rate + rate / shape)],
        )
        total, biased = (stats.gamma(n * shape + more, scale=mean / shape) for more in (0, 1))
        for level in (0.95, 0.99, 0.995):
            var = optimize.brentq(
                lambda x, p=level, c=chance, t=total: c @ t.sf(x) - 1 + p, 0, 1e10
            )
            exact += [var, chance @ (n * mean * biased.sf(var)) / (1 - level)]
        gap = np.abs(cz.aggregate(counts, gamma, one, seed=1).table["total"] / exact - 1).max()
        print(f"  compound Poisson-gamma with {rate:,} claims: {gap:.2%}")

    danish = pd.read_csv(real_data("danishuni.csv"))
    years = danish.groupby(danish["Date"].str[:4]).size().to_frame("n")
    counts = cz.HMM(cz.NegativeBinomial("n"), states=1).fit(years, seed=1, progress=False).thin(400)
    model = cz.Mixture(cz.LogNormal("Loss"), 2, truncated_below=1, tail_above=10)
    sizes = model.fit(danish, seed=1, progress=False).thin(400)
    began = time.perf_counter()
    loss = cz.aggregate(counts, sizes, one, deductible=10, limit=40, seed=1)
    middle = time.perf_counter()
    numbers = rng.permutation(counts.simulate(one, draws=400_000, seed=2).to_numpy().ravel())
    paid = []
    for draw, each in enumerate(numbers.astype(int).reshape(400, -1)):
        claims = sizes._severity[[draw]].sample(np.ones(each.sum()), rng)[0]
        year = np.repeat(np.arange(len(each)), each)
        paid.append(np.bincount(year, np.clip(claims - 10, 0, 40), len(each)))
    paid = np.ravel(paid)
    brute = [paid.mean(), paid.std()]
    for var in np.quantile(paid, [0.95, 0.99, 0.995]):
        brute += [var, paid[paid >= var].mean()]
    print(
        f"  Danish layer 40 xs 10 against 400,000 simulated years: "
        f"{np.abs(loss.table['total'] / brute - 1).max():.2%}, in {duration(middle - began)} "
        f"against {duration(time.perf_counter() - middle)}"
    )


if __name__ == "__main__":
    # The studies print the verdicts that matter to them.
    warnings.simplefilter("ignore", cz.DataWarning)
    for part in (likelihoods, paper, recovery, real, totals):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
