"""How often compare names a winner between equal models, and how often it finds a true gap.

Each pair of models differs in its covariate, a or b. They are fitted to a table that is symmetric
in the two, and scored on a fresh one. Where a and b matter equally there, neither model is better.
For a true gap, a's effect is raised until the mean gap is three times its standard deviation.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize

import claimzoo as cz

PAIRS = 200
PILOT_TABLES = 400
EFFECT = 0.3


def independent_rows(rng, first):
    a, b = rng.normal(size=(2, 800))
    return pd.DataFrame({"a": a, "b": b, "luck": 0.0}, index=np.arange(800) + 800 * first)


def panel(rng, first, policies=100):
    """Return policies of 8 years, each with its own covariates and luck."""
    a, b, luck = rng.normal(0, [[1], [1], [0.7]], (3, policies)).repeat(8, axis=1)
    rows = np.arange(8 * policies) + 8 * policies * first
    return pd.DataFrame({"a": a, "b": b, "luck": luck, "policy": rows // 8, "year": rows % 8}, rows)


def series(rng, first):
    """Return 20 series of 30 periods. The luck and half of each covariate belong to the period."""
    a, b, luck = rng.normal(0, [[0.7], [0.7], [0.3]], (3, 30)).repeat(20, axis=1)
    a, b = np.array([a, b]) + rng.normal(0, 0.7, (2, 600))
    period, line = np.divmod(np.arange(600), 20)
    return pd.DataFrame({"a": a, "b": b, "luck": luck, "line": line, "t": period + 30 * first})


DESIGNS = {
    "Independent rows, GLM": (independent_rows, cz.Credibility, "backfit", {}),
    "Panel, Credibility": (panel, lambda r: cz.Credibility(r, ["policy"]), "backfit", {}),
    "Panel, HMM": (
        partial(panel, policies=300),
        lambda r: cz.HMM(r, time="year", policy="policy", shared_slopes=True),
        "em",
        {},
    ),
    "Series with period effects, Trend": (
        series,
        lambda r: cz.Trend(r, time="t", segments=["line"], walk=False),
        "elastic_net",
        {"penalty": 0.01},
    ),
}


def with_claims(rows, rng, edge=0.0):
    mean = np.exp((EFFECT + edge) * rows["a"] + (EFFECT - edge) * rows["b"] + rows["luck"])
    return rows.assign(n=rng.poisson(mean))


def symmetric_fits(design, rng):
    make, model_of, method, options = design
    half, other = with_claims(make(rng, 0), rng), make(rng, 1)
    mirrored = other.assign(a=half["b"].array, b=half["a"].array, n=half["n"].array)
    table = pd.concat([half, mirrored])
    return {
        name: model_of(cz.Poisson(f"n ~ {name}")).fit(table, method, seed=1, **options)
        for name in "ab"
    }


def edge_of_three_errors(make, fits):
    """Return the edge at which the true gap is three true standard errors, from pilot tables."""

    def excess(edge):
        rng = np.random.default_rng(0)
        tables = [with_claims(make(rng, 2), rng, edge) for _ in range(PILOT_TABLES)]
        gaps = [(fits["a"].log_score(t) - fits["b"].log_score(t)).sum() for t in tables]
        return np.mean(gaps) / np.std(gaps) - 3

    return optimize.brentq(excess, 0.0, 2 * EFFECT, xtol=2e-3)


def share_won(make, fits, rng, edge, **options):
    """Return how often each fit is named the winner."""
    winners = []
    for _ in range(PAIRS):
        found = cz.compare(fits, with_claims(make(rng, 2), rng, edge), **options)
        winners.append(found.best if "is best" in found.paragraphs[0] else None)
    return pd.Series({name: winners.count(name) / PAIRS for name in fits})


def main():
    warnings.simplefilter("ignore", cz.DataWarning)
    print("| Design | Equal: a winner named | The same, by rows | True gap of 3 s.e.: found |")
    print("|---|---|---|---|")
    for seed, (name, design) in enumerate(DESIGNS.items(), start=1):
        if not name.startswith(tuple(sys.argv[1:]) or ""):
            continue
        make, fits = design[0], symmetric_fits(design, np.random.default_rng(seed))
        false, by_rows, found = (
            share_won(
                make, fits, np.random.default_rng([seed, 1 + (edge > 0)]), edge, cluster_by=by
            )
            for edge, by in ((0.0, None), (0.0, False), (edge_of_three_errors(make, fits), None))
        )
        print(
            f"| {name} | {false.sum():.1%} | {by_rows.sum():.1%} | {found['a']:.1%} |", flush=True
        )


if __name__ == "__main__":
    main()
