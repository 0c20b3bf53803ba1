"""Small portfolios and models for the credibility tests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import claimzoo as cz
from claimzoo.priors.parameters import flatten, split


def portfolio(seed, rows=300):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "zone": rng.choice(list("abc"), rows),
            "x": rng.integers(0, 3, rows) / 2,
            "region": rng.choice(list("NESW"), rows, p=[0.6, 0.25, 0.1, 0.05]),
            "brand": rng.integers(0, 6, rows),
            "years": rng.choice([0.5, 1.0, 2.0], rows),
        }
    )
    effect = rng.normal(0, 0.5, 6)[table.brand] + 0.4 * (table.region == "E") + 0.3 * table.x
    table["n"] = rng.poisson(table.years * np.exp(effect) * rng.gamma(4, 0.25, rows))
    table["cost"] = rng.gamma(2 * table.n, 50 * np.exp(effect / 2))
    table["average"] = table.cost / table.n.clip(lower=1)
    table["ratio"] = rng.normal(10 + 3 * effect, 2 / np.sqrt(table.years))
    return table


def rating_book(seed, rows=2_000):
    """A portfolio with every kind of column. Whatever the seed, its true premiums are the same."""
    rng, table = np.random.default_rng(seed), portfolio(seed, rows)
    grades = pd.CategoricalDtype(["low", "fair", "good", "best"], ordered=True)
    table = table.assign(
        age=rng.integers(18, 80, rows),
        value=rng.lognormal(9.5, 0.6, rows),
        year=rng.integers(2015, 2020, rows),
        flag=rng.random(rows) < 0.4,
        grade=pd.Categorical.from_codes(rng.integers(0, 4, rows), dtype=grades),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 700, rows), "D"),
    )
    effect = 0.3 * np.sin(table.brand) + 0.4 * (table.region == "E") + 0.3 * table.x
    effect += ((table.age - 55) / 40) ** 2 + 0.3 * np.log(table.value / 1e4) + table.year % 2 / 5
    table["n"] = rng.poisson(0.5 * table.years * np.exp(effect))
    table["cost"] = rng.gamma(2 * table.n, 50 * np.exp(effect / 2))
    return table.assign(average=table.cost / table.n.clip(lower=1))


RESPONSES = {
    "poisson": cz.Poisson("n ~ zone + x", exposure="years"),
    "negative binomial": cz.NegativeBinomial("n ~ zone + x", exposure="years"),
    "gamma": cz.Gamma("cost ~ zone + x", claims="n"),
    "gamma average": cz.Gamma("average ~ 0 + zone", claims="n", average=True),
    "lognormal": cz.LogNormal("cost ~ x", claims="n"),
    "normal": cz.Normal("ratio ~ zone + x", weights="years"),
    "tweedie": cz.Tweedie("cost ~ zone + x", exposure="years", power=1.4),
}
PREMIUM = cz.PurePremium(
    cz.Credibility(RESPONSES["poisson"], ["region", "brand"]),
    cz.Credibility(RESPONSES["gamma"], ["brand"]),
)


def near_the_mode(problem, posterior, seed=0):
    rng = np.random.default_rng(seed)
    start = posterior.to_free(flatten(problem.parameters, problem.starts(rng, 1)[0]))
    return start + rng.normal(0, 0.3, posterior.size)


def assert_compiled_is_built(problem):
    """Check the gradient by differences, and the value against PyMC's with the Jacobian."""
    import pymc as pm

    posterior = problem.compile()
    point = near_the_mode(problem, posterior)
    nudges = 1e-5 * np.eye(posterior.size)
    numeric = [(posterior(point + h)[0] - posterior(point - h)[0]) / 2e-5 for h in nudges]
    assert_allclose(posterior(point)[1], numeric, rtol=1e-5, atol=1e-5)

    stretch = (posterior.to_values(point + nudges) - posterior.to_values(point - nudges)) / 2e-5
    values = split(problem.parameters, posterior.to_values(point[None].copy())[0])
    plain = pm.model.transform.conditioning.remove_value_transforms(problem.build())
    expected = plain.compile_logp(mode="FAST_COMPILE")(values) + np.linalg.slogdet(stretch)[1]
    assert posterior(point)[0] == pytest.approx(expected, abs=1e-5)
