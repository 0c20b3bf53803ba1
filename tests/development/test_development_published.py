"""The presets against Meyers (2019), and the baselines against chainladder and Mack (1993)."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import claimzoo as cz


@pytest.fixture
def insurer_353(local_sources):
    every = cz.datasets.schedule_p_squares(complete=False)
    assert len(every) == 67_500
    return every.query("line == 'comauto' and insurer == 353")


@pytest.mark.parametrize(
    ("preset", "name", "parameter", "total", "percentile"),
    [
        ("csr", "gamma", (0.0446, 0.0282), (37_597, 2_401), 0.8626),
        ("cay", "rho", (0.171, 0.207), (39_193, 1_859), 0.7324),
    ],
)
def test_meyers_insurer(model, insurer_353, preset, name, parameter, total, percentile):
    """The bounds are about four Monte Carlo errors, for some 2,000 effective draws of his."""
    known = insurer_353.query("is_known")
    fit = replace(model, preset=preset).fit(known, seed=1, progress=False, draws=2_500)
    found = fit.summary().loc[name], fit.ultimates().loc["total"]
    for ours, (mean, sd) in zip(found, (parameter, total), strict=True):
        assert ours["mean"] == pytest.approx(mean, abs=0.1 * sd)
        assert ours["sd"] == pytest.approx(sd, rel=0.1)
    last = insurer_353.query("lag == 10")
    is_below = fit.simulate(last).sum("row") < last[fit.observed.columns[0]].sum()
    assert is_below.mean() == pytest.approx(percentile, abs=0.04)


def test_the_second_decade_has_its_complete_squares(chainladder):
    squares = cz.datasets.schedule_p_squares("1998-2007")
    assert (len(squares), squares["is_known"].sum()) == (210 * 100, 210 * 55)


@pytest.mark.parametrize("sample", ["genins", "raa", "quarterly"])
def test_mack_is_chainladders(chainladder, sample):
    triangle = chainladder.load_sample(sample)
    triangle = triangle["paid"] if sample == "quarterly" else triangle
    fit = cz.Development(paid=triangle.columns[0]).fit(triangle, "mack", seed=1)
    ours, theirs = fit.reserves(), chainladder.MackChainladder().fit(triangle)
    by_origin = np.nan_to_num(theirs.summary_.values[0, 0])
    assert_allclose(ours[["latest", "reserve", "ultimate", "sd"]][:-1], by_origin, atol=1e-6)
    assert ours.loc["total", "sd"] == pytest.approx(theirs.total_mack_std_err_.to_numpy().item())
    factors = fit.factors()
    assert_allclose(factors["mean"][:-1], theirs.ldf_.values.ravel()[: len(factors) - 1])
    assert_allclose(factors["observed"][:-1], factors["mean"][:-1])
    assert fit.cash_flows().loc["total", "mean"] == pytest.approx(theirs.ibnr_.sum())


def test_macks_own_figures_and_simulations_that_agree_with_them(chainladder):
    triangle, model = chainladder.load_sample("genins"), cz.Development(paid="values")
    fit = model.fit(triangle, "mack", seed=1, sigma_interpolation="mack")
    total = fit.reserves().loc["total"]
    assert_allclose(total[["reserve", "sd"]], [18_680_856, 2_447_095], atol=1)
    drawn = fit._total_draws()
    assert drawn.std() == pytest.approx(total["sd"], rel=4 / np.sqrt(2 * len(drawn)))


def test_the_bootstrap_has_england_and_verralls_error_and_repeats(chainladder):
    triangle, model = chainladder.load_sample("genins"), cz.Development(paid="values")
    fit, again = (model.fit(triangle, "bootstrap", seed=1, simulations=2_000) for _ in range(2))
    assert fit.reserves().equals(again.reserves())
    assert fit.posterior["paid_scale"].item() == pytest.approx(52_601, abs=1)
    # The analytic error of the over-dispersed Poisson is 2,945,661 (England and Verrall, 1999).
    assert_allclose(fit.reserves().loc["total", "reserve"], 18_680_856, rtol=0.02)
    assert_allclose(fit.reserves().loc["total", "sd"], 2_945_661, rtol=0.07)


def test_each_segment_and_kind_has_a_chain_ladder_of_its_own(chainladder, model, pool):
    fit = replace(model, segments=["insurer"], tail=1.05).fit(pool, "mack", seed=1)
    alone = cz.Development(paid="reported", origin="year", age="lag")
    ultimates = alone.fit(pool.query("insurer == 2"), "mack", seed=1).ultimates()
    assert_allclose(
        fit.ultimates(of="reported").loc[2][["mean", "sd"]], 1.05 * ultimates[["mean", "sd"]]
    )
    totals = fit.reserves().xs("total", level="year")
    assert totals.loc["total", "sd"] == pytest.approx(np.linalg.norm(totals["sd"].drop("total")))


def test_mack_steps_over_a_hole_and_the_bootstrap_refuses_it(chainladder, model, cells):
    holed = cells.query("not (year == 2020 and lag == 3)")
    wide = holed.pivot(index="year", columns="lag", values="paid")
    pairs = (wide[[lag, lag + 1]].dropna().sum().to_numpy() for lag in range(1, 6))
    factors = model.fit(holed, "mack", seed=1).factors()["mean"]
    assert_allclose(factors[:-1], [after / before for before, after in pairs])
    with pytest.raises(cz.DataError, match="needs every past cell"):
        model.fit(holed, "bootstrap")
    with pytest.raises(cz.DataError, match="too few link ratios"):
        model.fit(cells.query("year > 2021"), "mack")
    with pytest.raises(ValueError, match="preset='csr' is for NUTS"):
        replace(model, preset="csr").fit(cells, "mack")


def test_a_calendar_trend_and_a_typing_error_are_misfits(chainladder):
    year, lag = np.indices((12, 12)).reshape(2, -1)
    noise = np.random.default_rng(1).lognormal(0, 0.03, len(year))
    cells = pd.DataFrame({"origin": year, "development": lag, "paid": 1e3 * 0.7**lag * noise})
    cells, model = cells[year + lag < 12], cz.Development(paid="paid", incremental=True)
    assert not model.fit(cells, "mack", seed=1).diagnostics.misfits
    inflated = cells["paid"] * np.exp(0.01 * (cells["origin"] + cells["development"]) ** 2)
    misfits = model.fit(cells.assign(paid=inflated), "mack", seed=1).diagnostics.misfits
    assert "rise over the calendar" in misfits[0]
    mistyped = cells.assign(paid=cells["paid"].mask(cells.index == 27, 1e6))
    misfits = model.fit(mistyped, seed=1, progress=False).diagnostics.misfits
    assert "origin 2, development 3 (row 27)" in misfits[0]
