"""How often the model checks of Credibility and HMM blame a right model, and catch a wrong one.

python -m benchmarks.misfits_rating [--books 100] [--posteriors 10] [--seed 1] [--only HMM]

Each book has its own size, frequency, exposures and effects. The simulations use only NumPy.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

import claimzoo as cz
from claimzoo.credibility.cells.collapsing import collapse

from .calibration.__main__ import markdown
from .calibration.books import between

# Short runs, because a check needs only the centre of a fit.
OPTIONS = {
    "backfit": {},
    "em": {"restarts": 4},
    "mcem": {"max_iterations": 10, "max_samples": 150},
    "nuts": {"chains": 2, "draws": 300, "tune": 300},
}


def risks(rng, sizes):
    """Return rows with a factor, a slope and a group, and each row's relativity."""
    rows = rng.choice(sizes)
    levels = max(3, rng.choice([5, 30, rows // 8, rows // 3]))
    table = pd.DataFrame(
        {
            "zone": np.arange(rows) % 3,
            "x": rng.integers(0, 4, rows),
            "group": rng.permutation(rows) % levels,
        }
    )
    table["years"] = [1.0, rng.uniform(0.003, 1, rows), rng.lognormal(0, 1, rows)][rng.integers(3)]
    effects = rng.normal(0, between(rng, 0.05, 0.6), levels)[table["group"]]
    return table, np.exp(0.2 * table["zone"] - 0.1 * table["x"] + effects).to_numpy()


def counts(rng, family=cz.Poisson, dispersion=None, sizes=(60, 400, 3000), rates=(0.05, 20)):
    table, relativity = risks(rng, sizes)
    mean = between(rng, *rates) * relativity * table["years"]
    if dispersion:
        excess = between(rng, *dispersion)
        mean *= rng.gamma(1 / excess, excess, len(mean))
    model = cz.Credibility(family("n ~ C(zone) + x", exposure="years"), ["group"])
    return model, table.assign(n=rng.poisson(mean))


def noise(rng, kind, claims):
    """Return the average of each row's claims, at a level near one."""
    if kind == "gamma":
        shape = between(rng, 0.4, 5) * claims
        return rng.gamma(shape) / shape
    if kind == "lognormal":
        return rng.lognormal(0, rng.uniform(0.3, 1.5) / np.sqrt(claims))
    if kind == "normal":
        return rng.normal(1, 1 / np.sqrt(claims))
    each = claims.sum()
    sizes = (
        rng.lognormal(0, rng.uniform(1, 1.6), each)
        if kind == "heavy"
        else 1 + rng.pareto(rng.uniform(1.2, 2), each)
    )
    return np.bincount(np.repeat(np.arange(len(claims)), claims), sizes) / claims


def amounts(rng, family, kind, sizes=(60, 400, 3000)):
    table, relativity = risks(rng, sizes)
    claims = 1 + rng.poisson(rng.choice([0, 0.1, 2]), len(table))
    if family is cz.Normal:
        response, cost = (
            cz.Normal("cost ~ C(zone) + x", weights="n"),
            np.log(relativity) + noise(rng, kind, claims),
        )
    else:
        response, cost = (
            family("cost ~ C(zone) + x", claims="n"),
            claims * relativity * noise(rng, kind, claims),
        )
    return cz.Credibility(response, ["group"]), table.assign(n=claims, cost=1000 * cost)


def premium(rng):
    frequency, table = counts(rng, sizes=(400, 3000), rates=(0.3, 2))
    cost = table["n"] * noise(rng, "gamma", np.maximum(table["n"].to_numpy(), 1))
    severity = cz.Credibility(cz.Gamma("cost ~ x", claims="n"))
    return cz.PurePremium(frequency, severity), table.assign(cost=cost)


def short_policy(rng):
    """Add one policy of a day or a week, with two claims, to a book of yearly ones."""
    group = rng.integers(0, 50, rng.choice([3000, 10_000]))
    table = pd.DataFrame({"group": group, "years": 1.0})
    table["n"] = rng.poisson(0.1 * rng.lognormal(0, 0.35, 50)[group])
    table.loc[0, ["years", "n"]] = rng.choice([1, 3]) / 365, 2
    return cz.Credibility(cz.Poisson("n", exposure="years"), ["group"]), table


def histories(rng, policies, periods, rates, family=cz.Poisson, dispersion=None, amount=None):
    policies, periods = rng.choice(policies), rng.choice(periods)
    state = (
        rng.integers(2, size=(policies, 1))
        + (rng.random((policies, periods)) < 0.15).cumsum(axis=1)
    ).ravel() % 2
    mean = between(rng, *rates) * between(rng, 1.5, 4) ** state
    if dispersion:
        excess = between(rng, *dispersion)
        mean *= rng.gamma(1 / excess, excess, len(mean))
    table = pd.DataFrame({"policy": np.arange(len(mean)) // periods, "n": rng.poisson(mean)})
    claims, severity = table["n"].to_numpy(), None
    if amount == "lognormal":
        severity, sizes = (
            cz.LogNormal("cost", average=True),
            noise(rng, amount, np.ones(len(claims))),
        )
    elif amount:
        severity, sizes = (
            cz.Gamma("cost", claims="n", average=True),
            noise(rng, amount, np.maximum(claims, 1)),
        )
    if amount:
        table["cost"] = (claims > 0) * 1.5**state * sizes
    return cz.HMM(family("n"), severity, policy="policy"), table


def as_cells(simulate, rng):
    import dask.dataframe as dd

    model, table = simulate(rng)
    return model, collapse(dd.from_pandas(table, npartitions=1), [model])[0]


series = partial(histories, policies=[1], periods=[24, 60, 200], rates=(1, 500))
panel = partial(histories, policies=[50, 400], periods=[5], rates=(0.2, 3))
LARGER = (400, 3000)
RIGHT = {
    "Credibility, Poisson": counts,
    "Credibility, negative binomial": partial(
        counts, family=cz.NegativeBinomial, dispersion=(0.05, 2)
    ),
    "Credibility, gamma": partial(amounts, family=cz.Gamma, kind="gamma"),
    "Credibility, lognormal": partial(amounts, family=cz.LogNormal, kind="lognormal"),
    "Credibility, normal": partial(amounts, family=cz.Normal, kind="normal"),
    "PurePremium": premium,
    "HMM series, Poisson and gamma": partial(series, amount="gamma"),
    "HMM series, negative binomial": partial(
        series, family=cz.NegativeBinomial, dispersion=(0.01, 0.3)
    ),
    "HMM panel, Poisson and gamma": partial(panel, amount="gamma"),
    "HMM panel, Poisson and lognormal": partial(panel, amount="lognormal"),
}
WRONG = {
    "Credibility, Poisson on overdispersed counts": partial(
        counts, dispersion=(0.5, 2), sizes=LARGER, rates=(0.3, 20)
    ),
    "Credibility, gamma on lognormal claims": partial(
        amounts, family=cz.Gamma, kind="heavy", sizes=LARGER
    ),
    "Credibility, gamma on Pareto claims": partial(
        amounts, family=cz.Gamma, kind="pareto", sizes=LARGER
    ),
    "Credibility, lognormal on Pareto claims": partial(
        amounts, family=cz.LogNormal, kind="pareto", sizes=LARGER
    ),
    "Credibility, normal on lognormal claims": partial(
        amounts, family=cz.Normal, kind="heavy", sizes=LARGER
    ),
    "Backfitting, one short policy": short_policy,
    "HMM series, Poisson on overdispersed counts": partial(
        series, periods=[60, 200], rates=(20, 500), dispersion=(0.1, 0.5)
    ),
    "HMM panel, Poisson on overdispersed counts": partial(
        panel, policies=[400], rates=(1, 3), dispersion=(0.5, 2)
    ),
    "HMM panel, gamma on lognormal claims": partial(panel, policies=[400], amount="heavy"),
}
for cases in (RIGHT, WRONG):
    for name in [each for each in cases if each.startswith("Credibility")]:
        cases[name.replace("Credibility", "Cells")] = partial(as_cells, cases[name])


def alarms(name, simulate, method, books, seed):
    """Return how many of the simulated books get a misfit."""
    found = 0
    for number in range(books):
        model, table = simulate(np.random.default_rng([seed, number, *name.encode()]))
        with warnings.catch_warnings():
            # Every fit counts, whatever else is said of it.
            warnings.simplefilter("ignore", cz.ConvergenceWarning)
            warnings.simplefilter("ignore", cz.DataWarning)
            fit = model.fit(table, method, seed=number, progress=False, cores=1, **OPTIONS[method])
        found += bool(fit.diagnostics.misfits)
    return f"{found} of {books}" if books else ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=100, help="for backfitting or EM")
    parser.add_argument("--posteriors", type=int, default=10, help="books for NUTS, and for MCEM")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", help="the start of a case's name")
    asked = parser.parse_args()
    for title, cases in {"False alarms": RIGHT, "Misfits caught": WRONG}.items():
        rows = {}
        for name, simulate in cases.items():
            if name.startswith(asked.only):
                is_hmm = name.startswith("HMM")
                others = asked.posteriors * (not name.startswith(("Backfitting", "Cells")))
                rows[name] = {
                    "Backfitting or EM": alarms(
                        name, simulate, "em" if is_hmm else "backfit", asked.books, asked.seed
                    ),
                    "MCEM": alarms(name, simulate, "mcem", others * (not is_hmm), asked.seed),
                    "NUTS": alarms(name, simulate, "nuts", others, asked.seed),
                }
        print(markdown(pd.DataFrame.from_dict(rows, orient="index").rename_axis(title)), flush=True)


if __name__ == "__main__":
    main()
