"""Aggregate losses, against the compound Poisson-gamma and against brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import claimzoo as cz
from claimzoo.evaluation.aggregation import grids
from claimzoo.evaluation.aggregation.claims.counts import Count
from claimzoo.evaluation.aggregation.compound import Compound, Grid, Terms
from portfolios import PREMIUM, portfolio

LEVELS = (0.95, 0.99, 0.995)


def poisson_fit(rate):
    model = cz.HMM(cz.Poisson("n"), states=1)
    return model.fit(
        pd.DataFrame({"n": [0, 1, 2]}), "given", parameters={"count_rate": rate}, seed=1
    )


def periods(number):
    return pd.DataFrame(index=range(number))


@pytest.fixture(scope="module")
def gamma():
    table = pd.DataFrame({"claim": np.random.default_rng(0).gamma(2, 500, 300)})
    return cz.Mixture(cz.Gamma("claim"), 1).fit(table, "em", seed=1)


@pytest.fixture(scope="module")
def frequency():
    counts = np.random.default_rng(0).poisson(np.repeat([2, 7, 2, 7], 8))
    model = cz.HMM(cz.Poisson("n"), cz.Gamma("cost"), states=2)
    cost = np.random.default_rng(1).gamma(3, 100, len(counts)) * (counts > 0)
    return model.fit(pd.DataFrame({"n": counts, "cost": cost}), seed=1, progress=False)


@pytest.fixture(scope="module")
def severity():
    rng = np.random.default_rng(0)
    losses = np.where(rng.random(500) < 0.2, 400.0, stats.lomax(3, scale=2000).rvs(500, rng))
    model = cz.Mixture(
        cz.LogNormal("claim"), 1, truncated_below=100, point_masses=[400], tail_above=1500
    )
    return model.fit(pd.DataFrame({"claim": losses[losses >= 100]}), seed=1, progress=False)


def compound_of(counts, fit):
    terms = Terms(-np.inf, 0, np.inf, 0, np.inf)
    return Compound(np.ones((1, 1)), [Count.of_counts(counts)], fit._severity, terms)


def poisson_gamma(rate, fit):
    """Return the exact VaR and TVaR at each level: given n claims, the total is gamma."""
    mean, shape = fit.summary()["mean"]
    n = np.arange(max(1, int(rate - 9 * rate**0.5)), int(rate + 9 * rate**0.5 + 20))
    chance, scale = stats.poisson.pmf(n, rate), mean / shape
    figures = []
    for level in LEVELS:
        var = optimize.brentq(
            lambda x, p=level: chance @ stats.gamma.sf(x, n * shape, scale=scale) - 1 + p, 0, 1e10
        )
        beyond = chance @ (n * mean * stats.gamma.sf(var, n * shape + 1, scale=scale))
        figures += [var, beyond / (1 - level)]
    return [rate * mean, mean * np.sqrt(rate * (1 + 1 / shape)), *figures]


@pytest.mark.parametrize("rate", [0.5, 12, 20_000])
def test_compound_poisson_gamma(rate, gamma):
    loss = cz.aggregate(poisson_fit(rate / 2), gamma, periods(2), seed=1)
    np.testing.assert_allclose(loss.table["total"], poisson_gamma(rate, gamma), rtol=0.01)
    assert loss.table.loc["sd", "parameter"] == 0
    assert loss.checks["discretisation_error"] <= 1e-3
    assert loss.checks["wrap_around"] < 1e-7


@pytest.mark.parametrize("rate", [0.5, 12, 20_000])
def test_transform_is_within_its_tolerance_given_exact_counts(rate, gamma):
    counts = (
        stats.poisson.ppf((np.arange(10**6) + 0.5) / 10**6, rate).astype(int)
        if rate < 100
        else None
    )
    if counts is None:
        n = np.arange(18_000, 22_000)
        counts = n[np.searchsorted(stats.poisson.cdf(n, rate), (np.arange(10**6) + 0.5) / 10**6)]
    compound = compound_of(counts, gamma)
    solution, _ = grids.solve(compound, LEVELS, 0, 1e-4)
    tails = np.c_[solution.var[0], solution.tvar[0]].ravel()
    found = np.r_[solution.mean, np.sqrt(solution.variance), tails]
    np.testing.assert_allclose(found, poisson_gamma(rate, gamma), rtol=1e-4)


def test_a_short_grid_does_not_wrap_round(gamma):
    compound = compound_of([10], gamma)
    grid, (mean, shape) = Grid(2.0, 4096), gamma.summary()["mean"]
    exact = stats.gamma.cdf(grid.totals + 1, 10 * shape, scale=mean / shape)
    assert exact[-1] < 0.3
    np.testing.assert_allclose(compound.solve(grid, [0.1]).cdf, exact, atol=1e-5)


@pytest.mark.parametrize(
    "terms",
    [
        {"limit": 20_000},
        {"deductible": 1000, "limit": 3000},
        {"deductible": 50, "limit": 8000, "aggregate_deductible": 15_000},
        {"aggregate_deductible": 10_000, "aggregate_limit": 60_000},
        {"above": 400, "aggregate_limit": 30_000},
    ],
)
def test_brute_force_agrees(terms, frequency, severity):
    # Two posteriors would be paired at random, differently on each side. With a point fit of the
    # counts and the same draws of the sizes, only simulation noise separates the two.
    counts_fit = frequency.model.fit(frequency._problem.table, "em", seed=1)
    sizes_fit, size = severity.thin(200), 600_000
    loss = cz.aggregate(counts_fit, sizes_fit, periods(3), seed=1, simulations=size, **terms)
    rng = np.random.default_rng(2)
    counts = counts_fit.simulate(periods(3), of="count", draws=size, seed=3).sum("row")
    counts, totals = rng.permutation(counts.to_numpy().ravel().astype(int)).reshape(200, -1), []
    for draw, each in enumerate(counts):
        floors = np.full(each.sum(), terms.get("above", 100.0))
        claims = sizes_fit._severity[[draw]].sample(floors, rng)[0]
        paid = np.clip(claims - terms.get("deductible", 0), 0, terms.get("limit"))
        totals.append(np.bincount(np.repeat(np.arange(len(each)), each), paid, len(each)))
    paid = np.clip(
        np.ravel(totals) - terms.get("aggregate_deductible", 0), 0, terms.get("aggregate_limit")
    )
    var = np.quantile(paid, 0.99)
    expected = [paid.mean(), paid.std(), var, var + np.maximum(paid - var, 0).mean() / 0.01]
    found = [loss.mean(), loss.sd(), loss.quantile(0.99), loss.tvar(0.99)]
    np.testing.assert_allclose(found, expected, rtol=0.025)
    assert loss.cdf(5000.5) == pytest.approx((paid <= 5000.5).mean(), abs=0.006)


@pytest.mark.parametrize(("rows", "simulations"), [(2, None), (2, 8_000), (300, 4_000)])
def test_process_and_parameter_variance_are_the_textbook_ones(rows, simulations, gamma):
    table = pd.DataFrame({"n": np.random.default_rng(0).poisson(3, 6 if rows == 2 else 600)})
    fit = cz.HMM(cz.Poisson("n"), states=1).fit(table, seed=1, progress=False).thin(400)
    rate, (mean, shape) = rows * fit.posterior["count_rate"].to_numpy(), gamma.summary()["mean"]
    sd = cz.aggregate(fit, gamma, periods(rows), simulations=simulations, seed=1).table.loc["sd"]
    assert sd["process"] == pytest.approx(mean * np.sqrt(rate.mean() * (1 + 1 / shape)), rel=0.03)
    assert sd["parameter"] == pytest.approx(mean * rate.std(), rel=0.08)
    assert sd["total"] == pytest.approx(np.hypot(sd["process"], sd["parameter"]))


def test_stop_loss_and_retention_add_up(severity):
    def mean(**terms):
        return cz.aggregate(poisson_fit(8), severity, periods(1), draws=40, **terms).mean()

    assert mean(aggregate_limit=12_000) + mean(aggregate_deductible=12_000) == pytest.approx(
        mean(), rel=1e-4
    )


def test_a_layer_that_is_almost_never_hit(gamma):
    fit = poisson_fit(2)
    loss = cz.aggregate(fit, gamma, periods(1), deductible=9000, limit=1000, seed=1)
    assert loss.quantile(0.995) == 0
    assert loss.mean() == pytest.approx(2 * gamma.layer(9000, 1000).item(), rel=0.01)
    assert loss.tvar(0.995) == pytest.approx(loss.mean() / 0.005)


def test_an_infinite_mean_leaves_var_finite():
    table = pd.DataFrame({"claim": stats.lomax(0.7).rvs(3000, 0)})
    heavy = cz.Mixture(cz.LogNormal("claim"), 1, tail_above=5).fit(table, "em", seed=1)
    with pytest.warns(cz.DataWarning, match="infinite"):
        loss = cz.aggregate(poisson_fit(3), heavy, periods(1), seed=1)
    assert np.isposinf(loss.table.loc["mean", "total"])
    assert not loss.table.drop(columns=["lower", "upper"]).isna().any(axis=None)
    # So heavy a tail is decided by the largest claim.
    assert loss.quantile(0.995) == pytest.approx(heavy.quantile(1 - 0.005 / 3).item(), rel=0.03)


def test_a_grid_that_cannot_be_fine_enough_says_so(gamma, monkeypatch):
    monkeypatch.setattr(grids, "MOST_POINTS", 2**12)
    with pytest.warns(cz.ConvergenceWarning, match="discretisation"):
        loss = cz.aggregate(poisson_fit(20_000), gamma, periods(1), tolerance=1e-5)
    assert not loss.diagnostics.ok


def test_result_is_repeatable_and_can_be_shown(frequency, severity):
    first, second = (
        cz.aggregate(frequency, severity, periods(2), limit=5000, draws=40, seed=4) for _ in "ab"
    )
    pd.testing.assert_frame_equal(first.table, second.table)
    assert "VaR 99.5%" in repr(first)
    assert "<table" in first._repr_html_()
    assert first.plot().axes[1].lines[-1].get_xdata()[0] == first.quantile(0.995)
    assert first.cdf(1e9) == pytest.approx(1)


def test_bad_arguments_are_named(frequency, severity):
    new = periods(1)
    with pytest.raises(TypeError, match="fit of claim counts"):
        cz.aggregate(severity, frequency, new)
    with pytest.raises(TypeError, match=r"claimzoo\.Mixture"):
        cz.aggregate(frequency, frequency, new)
    with pytest.raises(TypeError, match=r"Call \.fit"):
        cz.aggregate(frequency.model, severity, new)
    for bad in ({"deductible": -1}, {"limit": 0}, {"levels": 99.5}, {"aggregate_limit": np.nan}):
        with pytest.raises(ValueError, match=next(iter(bad))[:5]):
            cz.aggregate(frequency, severity, new, **bad)
    table = pd.DataFrame({"claim": np.arange(10.0, 50), "d": np.tile([1, 5], 20)})
    varied = cz.Mixture(cz.Gamma("claim"), 1, truncated_below="d").fit(table, "em", seed=1)
    with pytest.raises(ValueError, match="above="):
        cz.aggregate(frequency, varied, new)


@pytest.mark.parametrize("method", ["backfit", "nuts"])
def test_any_count_fit_can_be_the_frequency(gamma, method):
    book = portfolio(0)
    for model in (PREMIUM.frequency_model, PREMIUM):
        frequency = model.fit(book, method, seed=1, progress=False)
        claims = frequency.predict(book.head(50), of="count")["mean"].sum()
        total = cz.aggregate(frequency, gamma, book.head(50), seed=1)
        assert total.mean() == pytest.approx(claims * gamma.mean().item(), rel=0.01)


def sizes(losses, **terms):
    table = pd.DataFrame({"claim": losses, "cap": 1e3})
    return cz.Mixture(cz.LogNormal("claim"), 1, **terms).fit(table, "em", seed=1)


def test_uncounted_losses_above_the_deductible_are_named_with_their_share():
    losses = np.random.default_rng(0).lognormal(1, 1, 20_000)
    large, paid = sizes(losses[losses >= 2], truncated_below=2), np.clip(losses - 1, 0, 2)
    with pytest.warns(cz.DataWarning, match="losses of 2 and more") as heard:
        cz.aggregate(poisson_fit(3), large, periods(1), deductible=1, limit=2, seed=1)
    assert f"hold {paid[losses < 2].sum() / paid.sum():.0%}" in str(heard[0].message)
    whole = cz.aggregate(poisson_fit(3), large, periods(1), deductible=1, limit=2, above=1, seed=1)
    assert whole.mean() == pytest.approx(3 * paid[losses >= 1].mean(), rel=0.02)


def test_the_rows_own_limits_are_not_ignored_in_silence():
    capped = sizes(np.random.default_rng(0).lognormal(1, 1, 500), censored_above="cap")
    with pytest.warns(cz.DataWarning, match="'cap' are not applied"):
        loss = cz.aggregate(poisson_fit(3), capped, periods(1).assign(cap=5.0), seed=1)
    assert "censored at 1,000" in " ".join(loss.diagnostics.notes)


def test_a_misfit_of_the_claim_sizes_reaches_the_total():
    light = sizes(1 + np.random.default_rng(0).pareto(1.5, 3000))
    with pytest.warns(cz.DataWarning, match="burning cost"):
        loss = cz.aggregate(poisson_fit(3), light, periods(1), deductible=10, limit=50, seed=1)
    assert "In the severity fit" in loss.diagnostics.misfits[-1]


def test_point_fits_give_no_bounds_and_figures_take_arrays(gamma):
    loss = cz.aggregate(poisson_fit(3), gamma, periods(1), seed=1)
    assert loss.table[["lower", "upper"]].isna().all(axis=None)
    assert "point estimates" in " ".join(loss.diagnostics.notes)
    assert_allclose(loss.cdf(loss.quantile([0.5, 0.9])), [0.5, 0.9], atol=1e-3)
    assert loss.tvar(np.array([[0.9]])).tolist() == [[loss.tvar(0.9)]]
    assert isinstance(loss.cdf(1), float)
