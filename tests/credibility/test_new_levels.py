"""A level that the fit has not seen."""

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from scipy import special, stats

import claimzoo as cz
from portfolios import RESPONSES, portfolio

TABLE = portfolio(5, rows=400)
QUICK = {"progress": False, "chains": 2}


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("poisson", {"years": 3e4, "n": 400_000}),
        ("poisson", {"years": 50.0, "n": 0}),
        ("negative binomial", {"years": 100.0, "n": 2_000}),
        ("gamma", {"n": 5_000, "cost": 2e6}),
        ("gamma", {"n": 1, "cost": 0.5}),
        ("lognormal", {"n": 900, "cost": 3e5}),
        ("normal", {"years": 1e4, "ratio": 19.0}),
    ],
)
def test_the_score_is_the_integral_over_the_population(name, changes):
    response = RESPONSES[name]
    fit = cz.Credibility(response, ["brand"]).fit(TABLE, "mcem", seed=1)
    found = fit.summary()["mean"]
    new = TABLE.head(1).assign(zone="a", x=0.0, brand=99, **changes)
    row, z = new.iloc[0], np.linspace(-25, 25, 500_001)
    linear = found["intercept"] + found["brand_sd"] * z
    mean = np.exp(linear) * row.years
    if name == "poisson":
        density = stats.poisson.logpmf(row.n, mean)
    elif name == "negative binomial":
        density = stats.nbinom.logpmf(
            row.n, 1 / found["dispersion"], 1 / (1 + found["dispersion"] * mean)
        )
    elif name == "gamma":
        density = stats.gamma.logpdf(
            row.cost, found["shape"] * row.n, 0, np.exp(linear) / found["shape"]
        )
    elif name == "lognormal":
        density = stats.lognorm.logpdf(
            row.cost, found["sigma"] / row.n**0.5, 0, np.exp(linear) * row.n
        )
    else:
        density = stats.norm.logpdf(row.ratio, linear, found["sigma"] / row.years**0.5)
    exact = special.logsumexp(density + stats.norm.logpdf(z), b=z[1] - z[0])
    assert fit.log_score(new).item() == pytest.approx(exact, abs=1e-5)


def test_a_posterior_scores_and_prices_two_new_levels_at_once():
    fit = cz.Credibility(cz.Poisson("n"), ["brand", "policy"]).fit(
        TABLE.assign(policy=TABLE.index % 40), seed=1, **QUICK
    )
    fit, z = fit.thin(400), np.linspace(-9, 9, 2001)[:, None]
    new, draws = pd.DataFrame({"brand": [99], "policy": 99, "n": 25}), fit.posterior
    rate, deviation = (
        draws.rate.values.ravel(),
        np.hypot(draws.brand_sd, draws.policy_sd).values.ravel(),
    )
    chances = stats.poisson.pmf(25, rate * np.exp(deviation * z)) * stats.norm.pdf(z)
    exact = np.log(np.trapezoid(chances, z, axis=0).mean())
    assert fit.log_score(new).item() == pytest.approx(exact, abs=1e-4)
    assert fit.predict(new)["mean"].item() == pytest.approx(
        np.mean(rate * np.exp(deviation**2 / 2))
    )


@pytest.mark.parametrize(
    "options", [{"preset": "hoiback"}, {"priors": {"zone_sd": pz.HalfCauchy(1)}}, {}], ids=str
)
def test_a_prior_without_a_mean_prices_at_the_median_variance(options):
    model, new = cz.Credibility(cz.Poisson("n"), ["zone"], **options), pd.DataFrame({"zone": ["z"]})
    fit = model.fit(TABLE, seed=1, progress=False)
    with pytest.warns(cz.DataWarning, match="'zone'.*median variance"):
        premium = fit.predict(new)["mean"].item()
    draws = fit.posterior
    assert premium == pytest.approx(draws.rate.mean() * np.exp((draws.zone_sd**2).median() / 2))
    assert premium == pytest.approx(TABLE.n.mean(), rel=0.15)
    fit.predict(TABLE)  # Known levels need no warning.


def test_a_few_lognormal_claims_have_a_stable_mean():
    claims = pd.DataFrame({"cost": [90.0, 400, 1_500, 250, 6_000]})
    means = []
    for seed in range(3):
        fit = cz.Credibility(cz.LogNormal("cost")).fit(claims, seed=seed, progress=False)
        with pytest.warns(cz.DataWarning, match="sigma of 'cost'"):
            means.append(fit.predict(claims)["mean"].iloc[0])
    assert max(means) < 1.5 * min(means) < 15 * claims.cost.mean()
