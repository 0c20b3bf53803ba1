"""Rows with their own sizes and terms, and year-wide shocks, against brute force."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import claimzoo as cz
from stated_books import (
    SIGMA,
    claim_by_claim,
    figures,
    lognormal_fit,
    lognormal_shock,
    poisson_fit,
    stated_sizes,
)

YEARS = 400_000
TERMS = {"deductible": "deductible", "limit": "limit", "sum_insured": "insured"}
ROWS = pd.DataFrame(
    {
        "rate": [3.0, 1.5, 0.5, 1.0],
        "scale": [1.0, 2.5, 12.0, 1.0],
        "deductible": [0.0, 1.0, 5.0, 0.5],
        "limit": [np.nan, 6.0, 30.0, np.inf],
        "insured": [4.0, np.nan, 28.0, np.nan],
        "above": [0.5, 1.0, 5.0, 0.5],
        "weight": [0.1, 0.5, 0.0, 0.3],
        "year": [2030, 2030, 2031, None],
        "ahead": [1.0, 1.0, 2.0, 3.5],
    }
)


@pytest.fixture(scope="module")
def counts():
    return poisson_fit()


@pytest.fixture(scope="module")
def sizes():
    return stated_sizes()


def brute(rows, rates, rng, **options):
    return np.bincount(*claim_by_claim(rows, rates, rng, **options), len(rates))


def lognormal_layer(scale, low, high):
    def limited(x):
        z = np.log(np.maximum(x, 1e-300) / scale) / SIGMA
        below = scale * np.exp(SIGMA**2 / 2) * stats.norm.cdf(z - SIGMA)
        return below + x * stats.norm.sf(z)

    return limited(high) - limited(low)


@pytest.mark.parametrize(
    ("stated", "learned", "changed"),
    [
        ({}, {}, {}),
        ({"above": "above", "inflation": 0.1, "inflation_years": "ahead"}, {}, {}),
        ({"frequency_shock": 0.3, "severity_shock": 0.4}, {}, {}),
        ({"above": "above"}, {"year_sd": 0.4}, {"year": 2030}),
        ({"severity_shock": 0.2}, {"year_sd": 0.4}, {}),
        ({"above": "above"}, {"year_sd": 0.3, "fixed": 3.0}, {"year": 2030}),
    ],
)
def test_brute_force_agrees(stated, learned, changed, counts):
    rows, rng = ROWS.assign(**changed), np.random.default_rng(0)
    rows = rows.assign(above=rows["above"] * ("above" in stated))
    rows = rows.assign(weight=rows["weight"] * ("fixed" in learned))
    # Inflation lifts losses that were never counted over the deductible.
    with (
        pytest.warns(cz.DataWarning, match="leaves out") if "inflation" in stated else nullcontext()
    ):
        total = cz.aggregate(counts, stated_sizes(**learned), rows, **TERMS, **stated, seed=1)
    rates = np.outer(lognormal_shock(stated.get("frequency_shock", 0), YEARS, rng), rows["rate"])
    growth = (1 + stated.get("inflation", 0)) ** rows["ahead"].to_numpy()
    shock = stated.get("severity_shock", 0)
    expected = figures(brute(rows, rates, rng, **learned, severity_shock=shock, growth=growth))
    assert_allclose(figures(total), expected, rtol=0.01)
    assert_allclose(figures(total.simulate(YEARS)["total"]), figures(total), rtol=0.01)


def test_a_large_book_of_different_rows_has_the_closed_form_mean(counts, sizes):
    rng = np.random.default_rng(0)
    scale = rng.lognormal(0, 1, 20_000)
    rows = pd.DataFrame({"rate": rng.gamma(2, 0.05, len(scale)), "scale": scale})
    rows["deductible"], rows["limit"] = (
        rng.uniform(0, 1, len(scale)),
        scale * rng.gamma(5, 1, len(scale)),
    )
    total = cz.aggregate(counts, sizes, rows, deductible="deductible", limit="limit", seed=1)
    each = lognormal_layer(scale, rows["deductible"], rows["deductible"] + rows["limit"])
    assert total.mean() == pytest.approx(rows["rate"] @ each, rel=5e-4)
    table = total.simulate(100_000)
    assert_allclose(figures(table["total"]), figures(total), rtol=0.01)
    assert table["claims"].mean() == pytest.approx(rows["rate"].sum(), rel=1e-3)


def test_stated_shocks_give_the_textbook_variance(counts):
    rows = pd.DataFrame({"rate": [5_000.0]})
    total = cz.aggregate(counts, lognormal_fit(), rows, frequency_shock=0.1, severity_shock=0.2)
    mean = 5_000 * np.exp(SIGMA**2 / 2)
    variance = 5_000 * np.exp(2 * SIGMA**2) * 1.04 + mean**2 * (1.01 * 1.04 - 1)
    assert_allclose([total.mean(), total.sd()], [mean, np.sqrt(variance)], rtol=1e-3)
    # So many claims leave little but the shocks, whose product is lognormal.
    sd = np.sqrt(np.log1p(variance / mean**2))
    assert total.quantile(0.995) == pytest.approx(mean * np.exp(2.5758 * sd - sd**2 / 2), rel=3e-3)


def test_inflation_scales_a_total_above_a_reporting_threshold(counts):
    losses = pd.DataFrame({"claim": 1 + np.random.default_rng(0).pareto(3, 2_000)})
    fit = cz.Mixture(cz.LogNormal("claim"), 1, truncated_below=1, tail_above=2).fit(
        losses, "em", seed=1
    )
    before, after = (cz.aggregate(counts, fit, ROWS, inflation=each) for each in (0, 0.25))
    assert_allclose(figures(after), 1.25 * figures(before), rtol=2e-3)


def test_a_year_effect_in_the_counts_is_one_shock_for_all_rows():
    rng = np.random.default_rng(0)
    past = pd.DataFrame({"year": np.repeat(np.arange(15), 4), "rate": 50.0})
    past["n"] = rng.poisson(50 * rng.lognormal(0, 0.3, 15)[past["year"]])
    model = cz.Credibility(cz.Poisson("n ~ (1|year)", exposure="rate"))
    fit = model.fit(past, "laplace", seed=1).thin(100)
    rate, sd = (fit.posterior[name].to_numpy().ravel() for name in ("rate", "year_sd"))
    for years, levels in ((np.full(1_000, 20), 1), (20 + np.arange(1_000) % 4, 4)):
        total = cz.aggregate(
            fit, lognormal_fit(), pd.DataFrame({"year": years, "rate": 1.0}), seed=1
        )
        means = 1_000 * rate * np.exp(sd**2 / 2 + SIGMA**2 / 2)
        process = means * np.exp(1.5 * SIGMA**2) + means**2 * np.expm1(sd**2) / levels
        assert total.mean() == pytest.approx(means.mean(), rel=1e-4)
        assert total.table.loc["sd", "process"] == pytest.approx(np.sqrt(process.mean()), rel=5e-3)


@pytest.mark.parametrize("kind", ["credibility", "hmm", "trend"])
def test_rows_whose_counts_move_apart_keep_their_own_sizes(kind, sizes):
    """Many small claims with an unsteady rate, beside a few large ones."""
    rng = np.random.default_rng(0)
    past = pd.DataFrame({"time": np.repeat(np.arange(30), 2), "line": ["a", "b"] * 30})
    past["rate"] = np.tile([20.0, 1.0], 30)
    past["n"] = rng.poisson(past["rate"] * rng.choice([0.4, 1.6], 60))
    count = cz.NegativeBinomial("n", exposure="rate")
    model, method = {
        "credibility": (cz.Credibility(count), "laplace"),
        "hmm": (cz.HMM(cz.Poisson("n", exposure="rate"), time="time", policy="line"), "em"),
        "trend": (cz.Trend(count, time="time", segments=["line"]), "elastic_net"),
    }[kind]
    fit = model.fit(past, method, seed=1).thin(20)
    rows = past.head(2).drop(columns="n").assign(time=30, scale=[1.0, 10.0], limit=[5.0, 40.0])
    total = cz.aggregate(
        fit, sizes, rows, limit="limit", treaty=cz.Layer(10, 30), years=1_000, seed=1
    )
    year, paid = [], []
    numbers = fit.simulate(rows, draws=300_000, seed=2).to_numpy().reshape(-1, 2).astype(int)
    for own, (scale, limit) in zip(numbers.T, rows[["scale", "limit"]].to_numpy(), strict=True):
        year.append(np.repeat(np.arange(len(own)), own))
        paid.append(np.minimum(scale * rng.lognormal(0, SIGMA, own.sum()), limit))
    year, paid = np.concatenate(year), np.concatenate(paid)
    assert_allclose(figures(total), figures(np.bincount(year, paid)), rtol=0.01)
    ceded = np.bincount(year, np.clip(paid - 10, 0, 30), len(numbers))
    assert_allclose(figures(total.layers["30 xs 10"]), figures(ceded), rtol=0.02)


def test_a_fit_that_gives_only_counts_still_serves(sizes):
    fit = poisson_fit()
    exact = cz.aggregate(fit, sizes, ROWS, **TERMS, seed=1)
    fit._row_rates = lambda new: None
    with pytest.warns(cz.DataWarning, match="fixed proportions"):
        total = cz.aggregate(fit, sizes, ROWS, **TERMS, seed=1)
    assert_allclose(figures(total), figures(exact), rtol=0.01)


@given(st.integers(0, 2**31), st.sampled_from([1e-6, 1e3, 1e9]))
def test_units_order_and_splitting_rows_do_not_matter(counts, sizes, seed, unit):
    rng = np.random.default_rng(seed)
    rows = ROWS.assign(rate=rng.lognormal(0, 2, 4), scale=rng.lognormal(1, 1, 4))
    other = pd.concat([rows, rows]).sample(frac=1, random_state=seed)
    other[["scale", *TERMS.values()]] *= unit
    other["rate"] /= 2
    first, second = (cz.aggregate(counts, sizes, each, **TERMS) for each in (rows, other))
    assert_allclose(figures(second) / unit, figures(first), rtol=2e-3)


def test_far_levels_and_amounts_extend_the_grid(counts):
    """With a claim in one year of a thousand, the total's tail is that of one claim."""
    total = cz.aggregate(counts, lognormal_fit(1, 2), pd.DataFrame({"rate": [1e-3]}), levels=0.9995)
    chances = np.array([[1e-4, 1e-5], [1e-6, 1e-8]])
    amounts = stats.lognorm(2).isf(chances / 1e-3)
    assert amounts.max() > 3 * total.checks["grid_step"] * total.checks["grid_points"]
    assert_allclose(total.quantile(1 - chances), amounts, rtol=4e-3)
    assert_allclose(1 - total.cdf(amounts), chances, rtol=0.01)
    assert total.cdf([-1, np.inf]).tolist() == [0, 1]
    with pytest.raises(ValueError, match="at most"):
        total.quantile(1 - 1e-12)


def test_rows_without_exposure_cost_nothing(counts, sizes):
    total = cz.aggregate(counts, sizes, ROWS.assign(rate=0.0), **TERMS, severity_shock=0.1)
    assert not figures(total).any()
    assert not total.simulate(10)["total"].any()


@pytest.mark.parametrize(
    ("changed", "stated", "message"),
    [
        ({"deductible": [0, -1, 0, 0]}, {}, "'deductible' is negative in row 1"),
        ({"deductible": [0, 1, None, 0]}, {}, "'deductible' is blank in row 2"),
        ({"limit": [0, 1, 1, 1]}, {}, "'limit' is not positive in row 0"),
        ({"insured": ["1m", 1, 1, 1]}, {}, "'insured' is not a number"),
        ({}, {"limit": "limits"}, "Did you mean 'limit'"),
        ({}, {"limit": ROWS["limit"]}, "name of a column"),
        ({}, {"deductible": 5, "sum_insured": 5}, "nothing would be paid"),
        ({}, {"inflation": 5}, "such as 0.05"),
        ({}, {"inflation": 0.05, "inflation_years": 2030}, "cannot be 2030"),
        ({}, {"severity_shock": -0.1}, "severity_shock is a coefficient of variation"),
        ({}, {"frequency_shock": 10}, "frequency_shock is a coefficient of variation"),
    ],
)
def test_impossible_terms_are_named(changed, stated, message, counts, sizes):
    with pytest.raises((ValueError, TypeError), match=message):
        cz.aggregate(counts, sizes, ROWS.assign(**changed), **TERMS | stated)


def test_a_row_that_can_never_pay_is_named(counts, sizes):
    with pytest.warns(cz.DataWarning, match="within the deductible in row 2"):
        total = cz.aggregate(counts, sizes, ROWS.assign(insured=4.0), **TERMS)
    others = cz.aggregate(counts, sizes, ROWS.assign(insured=4.0).drop(index=2), **TERMS)
    assert_allclose(figures(total), figures(others), rtol=2e-3)
