"""How often the checks of Trend and Mixture blame a right model, and catch a wrong one.

python benchmarks/misfits_tails.py [--tables 40] [--seed 1] [--only Mixture]

A fit is flagged if it has any misfit. The two counts are for 1,000 and 5,000 losses, or for one
long series and three short ones. NUTS runs two short chains, which the checks do not mind.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import claimzoo as cz
from calibration.__main__ import markdown

SHORT = {"chains": 2, "tune": 250, "draws": 250, "target_accept": 0.9, "cores": 1}
POINT_METHODS = ("kalman", "elastic_net", "spline", "kalman_bagged")


def claims(draw, family=cz.LogNormal, components=2, tail=False):
    """Return a maker of 1,000 or 5,000 losses, a third of the tables truncated and censored."""

    def make(rng, number):
        loss, terms = draw(rng, (1_000, 5_000)[number % 2]), {}
        if number % 3 == 2:
            low, high = np.quantile(draw(np.random.default_rng(0), 100_000), [0.2, 0.9995])
            loss = np.minimum(loss[loss >= low], high)
            terms = {"truncated_below": low, "censored_above": high}
        model = cz.Mixture(family("y"), components, tail_above=3_000 if tail else None, **terms)
        return model, pd.DataFrame({"y": loss})

    return make


def lognormals(rng, n):
    return np.where(rng.random(n) < 0.7, rng.lognormal(7, 0.6, n), rng.lognormal(8.5, 1.1, n))


def gammas(rng, n):
    return np.where(rng.random(n) < 0.7, rng.gamma(3, 300, n), rng.gamma(1.5, 4_000, n))


def spliced(rng, n):
    body = rng.lognormal(7, 0.8, n)
    return np.where(body > 3_000, 3_000 * (1 + rng.pareto(1.7, n)), body)


def with_pareto(rng, n):
    return np.where(rng.random(n) < 0.9, rng.lognormal(7, 0.6, n), 2_000 * (1 + rng.pareto(1.1, n)))


def with_giants(rng, n):
    """Three claims in a thousand come from another, far heavier cause."""
    return np.where(rng.random(n) < 0.997, lognormals(rng, n), 2e5 * (1 + rng.pareto(1.0, n)))


def series(family, draw, policies=1, step=0.05):
    """Return a maker of one or three series of 15 or 40 periods, whose level walks."""

    def make(rng, number):
        lines, periods = ((1, 40), (3, 15))[number % 2]
        line, period, policy = np.indices((lines, periods, policies)).reshape(3, -1)
        mean = 50 * np.exp(rng.normal(0, step, (lines, periods)).cumsum(axis=1))[line, period]
        table = pd.DataFrame({"line": line, "t": period, "policy": policy, "y": draw(rng, mean)})
        keys = {"segments": ["line"] * (lines > 1), "policy": "policy" if policies > 1 else None}
        preset = "normal" if policies > 1 else "robust"
        return cz.Trend(family("y"), time="t", preset=preset, **keys), table

    return make


def poisson(rng, mean):
    return rng.poisson(mean)


def overdispersed(rng, mean):
    return rng.poisson(rng.gamma(4, mean / 4))


def gamma(rng, mean):
    return rng.gamma(5, mean / 5)


def tweedie(rng, mean):
    return rng.gamma(rng.poisson(np.sqrt(mean) / 2), 2 * np.sqrt(mean))


def lognormal(sigma):
    return lambda rng, mean: mean * rng.lognormal(0, sigma, len(mean))


# Each case's maker, and whether its model is right.
CASES = {
    "Mixture: two lognormals": (claims(lognormals), True),
    "Mixture: two gammas": (claims(gammas, cz.Gamma), True),
    "Mixture: a lognormal with a Pareto tail": (claims(spliced, components=1, tail=True), True),
    "Mixture: two lognormals, on a tenth of Pareto claims": (claims(with_pareto), False),
    "Mixture: one lognormal, on a Pareto tail": (claims(spliced, components=1), False),
    "Mixture: two gammas, on a tenth of Pareto claims": (claims(with_pareto, cz.Gamma), False),
    "Mixture: two lognormals, with rare giant claims": (claims(with_giants), False),
    "Trend: Poisson": (series(cz.Poisson, poisson), True),
    "Trend: negative binomial": (series(cz.NegativeBinomial, overdispersed), True),
    "Trend: gamma policies": (series(cz.Gamma, gamma, policies=8), True),
    "Trend: lognormal": (series(cz.LogNormal, lognormal(0.3)), True),
    "Trend: Tweedie": (series(cz.Tweedie, tweedie), True),
    "Trend: Poisson, on overdispersed periods": (series(cz.Poisson, overdispersed, step=0), False),
    "Trend: Poisson, on overdispersed policies": (series(cz.Poisson, overdispersed, 8), False),
    "Trend: gamma, on lognormal policies": (series(cz.Gamma, lognormal(1.4), 8), False),
}


def flagged(name, is_bayesian, tables, seed):
    counts = np.zeros(2, dtype=int)
    for number in range(tables):
        rng = np.random.default_rng([seed, list(CASES).index(name), number])
        model, table = CASES[name][0](rng, number)
        method = "em" if isinstance(model, cz.Mixture) else POINT_METHODS[number // 2 % 4]
        options = SHORT if is_bayesian else {"method": method}
        options = options | ({"repeats": 1} if options.get("method") == "elastic_net" else {})
        fit = model.fit(table, seed=number, progress=False, **options)
        counts[number % 2] += bool(fit.diagnostics.misfits)
    return f"{counts[0]} + {counts[1]} of {tables}" if tables else ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=40, help="for NUTS, in each case")
    parser.add_argument("--point-tables", type=int, default=40)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="")
    asked = parser.parse_args()
    # Short chains fail their diagnostics, which is beside the point here.
    warnings.simplefilter("ignore", cz.ConvergenceWarning)
    rows = {
        name: {
            "Model": "right" if is_right else "wrong",
            "Flagged, NUTS": flagged(name, True, asked.tables, asked.seed),
            "Flagged, point fits": flagged(name, False, asked.point_tables, asked.seed),
        }
        for name, (_, is_right) in CASES.items()
        if name.startswith(asked.only)
    }
    print(markdown(pd.DataFrame.from_dict(rows, orient="index").rename_axis("Case")))


if __name__ == "__main__":
    main()
