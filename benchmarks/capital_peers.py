"""Layers against GEMAct, and a tower's net and combined lines against brute force."""

import numpy as np
import pandas as pd
from scipy import stats

import claimzoo as cz
from timing import heading, run_parts

YEARS, AT_ONCE = 20_000_000, 1_000_000
LEVELS = [0.95, 0.99, 0.995]
SIGMA = 1.2
TOWER = [
    cz.Layer(5, 5, aggregate_deductible=2, reinstatements=3),
    cz.Layer(10, 15, reinstatements=2, reinstatement_rate=[1, 0.5]),
    cz.Layer(25, 25, share=0.6, reinstatements=1),
]


def line(rate, median, **terms):
    """Return the total of Poisson claims with lognormal sizes, whose parameters are known."""
    scores = stats.zscore(stats.norm.ppf((np.arange(200) + 0.5) / 200))
    claims = pd.DataFrame({"claim": median * np.exp(SIGMA * scores)})
    sizes = cz.Mixture(cz.LogNormal("claim"), 1).fit(claims, "em", seed=1)
    one = pd.DataFrame({"n": [1, 1], "rate": 1.0})
    counts = cz.Credibility(cz.Poisson("n", exposure="rate")).fit(one, "backfit", seed=1)
    return cz.aggregate(counts, sizes, pd.DataFrame({"rate": [rate]}), seed=1, **terms)


def layer_sums(rate, median, spans, rng):
    """Return the ``(span, year)`` sums of claims that are simulated one by one."""
    parts = []
    for _ in range(YEARS // AT_ONCE):
        year = np.repeat(np.arange(AT_ONCE), rng.poisson(rate, AT_ONCE))
        size = median * rng.lognormal(0, SIGMA, len(year))
        parts.append([np.bincount(year, np.clip(size - a, 0, b), AT_ONCE) for a, b in spans])
    return np.hstack(parts)


def gap(total, years):
    """Return the largest relative gap in the mean, the sd, VaR and TVaR."""
    var = np.quantile(years, LEVELS)
    tvar = [v + np.maximum(years - v, 0).mean() / (1 - p) for v, p in zip(var, LEVELS, strict=True)]
    ours = np.r_[total.mean(), total.sd(), total.quantile(LEVELS), total.tvar(LEVELS)]
    return np.abs(ours / np.r_[years.mean(), years.std(), var, tvar] - 1).max()


def gemact():
    import twiggy
    from gemact import lossmodel as peer

    twiggy.emitters.clear()  # GEMAct logs every step.
    heading("Each layer against GEMAct: the largest gap in mean, sd, VaR and pure premium")
    total = line(12, 1.5, treaty=TOWER)
    for layer, (name, ours) in zip(TOWER, total.layers.items(), strict=True):
        terms = peer.Layer(
            cover=layer.limit,
            deductible=layer.attachment,
            aggr_deductible=layer.aggregate_deductible,
            n_reinst=layer.reinstatements,
            reinst_percentage=np.ones(layer.reinstatements) * (layer.reinstatement_rate or 1),
            share=layer.share,
        )
        model = peer.LossModel(
            peer.Severity(dist="lognormal", par={"scale": 1.5, "shape": SIGMA}),
            peer.Frequency(dist="poisson", par={"mu": 12}),
            peer.PolicyStructure(terms),
            aggr_loss_dist_method="fft",
            n_sev_discr_nodes=2**12,
            sev_discr_step=layer.limit / 2**12,
            n_aggr_dist_nodes=2**17,
        )
        paid = model.dist[0]  # LossModel.mean would apply the share a second time.
        theirs = np.r_[paid.mean(), paid.std(), paid.ppf(LEVELS), model.pure_premium_dist[0]]
        premium = total.treaty.loc[name, "pure_premium"]
        found = np.r_[ours.mean(), ours.sd(), ours.quantile(LEVELS), premium]
        largest = np.abs(found / theirs - 1).max()
        print(f"  {name}: {largest:.3%}; premium {premium:.4f} against {theirs[-1]:.4f}")


def tower():
    heading(f"The tower against {YEARS:,} years: the largest gap in mean, sd, VaR and TVaR")
    total, rng = line(12, 1.5, treaty=TOWER), np.random.default_rng(1)
    gross, *sums = layer_sums(12, 1.5, [(0, None), (5, 5), (10, 15), (25, 25)], rng)
    paid = [np.clip(sums[0] - 2, 0, 20), np.minimum(sums[1], 45), 0.6 * np.minimum(sums[2], 50)]
    restored = [
        np.minimum(paid[0], 15) / 5,
        (np.minimum(paid[1], 15) + 0.5 * np.clip(paid[1] - 15, 0, 15)) / 15,
        np.minimum(paid[2], 15) / 15,
    ]
    premiums = sum(a.mean() / (1 + b.mean()) * b for a, b in zip(paid, restored, strict=True))
    ceded = sum(paid)
    parts = {"gross": gross, "ceded": ceded, "net": gross - ceded}
    for name, years in (parts | {"net_cost": gross - ceded + premiums}).items():
        print(f"  {name}: {gap(getattr(total, name), years):.2%}")


def lines():
    heading(f"Three lines against {YEARS:,} years: the same, and the allocation of TVaR 99.5%")
    stated, rng = {"fire": (1, 8), "motor": (15, 1), "liability": (3, 4)}, np.random.default_rng(1)
    matrix = np.array([[1, 0.25, 0.5], [0.25, 1, 0.25], [0.5, 0.25, 1]])
    totals = {name: line(*each) for name, each in stated.items()}
    rising = [np.sort(layer_sums(*each, [(0, None)], rng)[0]) for each in stated.values()]
    joints = {
        "gaussian": stats.multivariate_normal(cov=matrix),
        "t": stats.multivariate_t(shape=matrix, df=4),
    }
    for copula, joint in joints.items():
        by_line = joint.rvs(YEARS, random_state=rng).T
        for row, values in zip(by_line, rising, strict=True):
            row[np.argsort(row)] = values
        total, years = cz.combine(totals, correlation=matrix, copula=copula), by_line.sum(axis=0)
        parts = by_line[:, years > np.quantile(years, 0.995)].mean(axis=1)
        allocated = np.abs(total.allocation()["allocated"].iloc[:3] / parts - 1).max()
        print(f"  {copula}: {gap(total, years):.2%}; allocation {allocated:.2%}", flush=True)


if __name__ == "__main__":
    run_parts(globals(), gemact, tower, lines)
