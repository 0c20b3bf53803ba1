"""What a fit answers, and how its answers hang together."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import claimzoo as cz
from claimzoo.plotting import png


def restated(fit, **changes):
    """Return the same draws under arguments that do not enter the likelihood."""
    model = replace(fit.model, **changes)
    return model._make_fit(model._bind(fit._problem.table), fit._tree, fit.record)


def test_the_reserve_is_the_simulated_ultimate_less_the_payments(fit, squares, cells):
    last = squares.query("insurer == 1 and lag == 6")
    paid = cells.groupby("year")["paid"].last()
    for of in ("paid", "reported"):
        drawn = fit.simulate(last, of=of, draws=10_000).to_numpy().reshape(-1, 6) - paid.to_numpy()
        table, total = fit.reserves(of=of, levels=0.9), np.sort(drawn.sum(axis=1))
        assert_allclose(table["reserve"][:-1], drawn.mean(axis=0), atol=1e-6)
        expected = paid.sum(), total.std(), total[8_999], total[9_000:].mean()
        assert_allclose(table.loc["total", ["latest", "sd", "VaR 90%", "TVaR 90%"]], expected)
    assert_allclose(np.sort(fit._total_draws()), total)
    assert_allclose(fit.ultimates(levels=0.9).loc["total", "VaR 90%"], paid.sum() + total[8_999])


def test_an_origin_at_the_last_age_has_exactly_its_case_reserve(pooled_fit, pool):
    oldest = pool.query("lag == 6")
    reserves = pooled_fit.reserves().xs(2019, level="year")
    assert reserves["VaR 75%"].tolist() == (oldest["reported"] - oldest["paid"]).tolist()


@pytest.mark.parametrize("method", ["mack", "bootstrap"])
def test_a_late_payment_does_not_sink_a_baselines_log_score(chainladder, model, cells, method):
    settled = cells.assign(paid=cells["paid"].where(cells["lag"] < 5).ffill())
    late = settled.query("year == 2020 and lag == 5").eval("lag = 6").eval("paid = 1.002 * paid")
    fit = model.fit(settled, method, seed=1)
    sd = fit.ultimates()["mean"].drop("total").mean() / 1000
    expected = stats.norm.logpdf(late["paid"], late["paid"] / 1.002, sd)
    assert_allclose(fit.log_score(late), expected, rtol=0.01)


def test_the_outcomes_of_simulated_claims_lie_within_the_forecast(pooled_fit, squares):
    future = squares.query("year + lag > 2025")
    for of in ("paid", "reported"):
        lower, upper = pooled_fit.simulate(future, of=of).quantile([0.01, 0.99], ("chain", "draw"))
        assert future[of].between(lower.to_numpy(), upper.to_numpy()).mean() > 0.9
    assert_allclose(pooled_fit.predict(future)["mean"].sum(), future["paid"].sum(), rtol=0.1)


def test_cash_flows_origins_and_segments_add_up(pooled_fit):
    reserves, flows = pooled_fit.reserves()["reserve"], pooled_fit.cash_flows()["mean"]
    assert flows.loc[2].index.tolist() == [*range(2025, 2030), "tail", "total"]
    assert_allclose(flows.xs("total", level="calendar"), reserves.xs("total", level="year"))
    assert reserves.loc[3].drop("total").sum() == pytest.approx(reserves.loc[3, "total"])
    assert_allclose(flows.loc[1] + flows.loc[2] + flows.loc[3], flows.loc["total"])
    assert pooled_fit._total_draws().mean() == pytest.approx(reserves.loc["total", "total"])


def test_segments_share_their_future_and_a_row_does_not_depend_on_the_others(pooled_fit):
    future = pooled_fit.future_rows()
    drawn = pooled_fit.simulate(future, draws=10_000)
    assert drawn.isel(row=[20]).equals(pooled_fit.simulate(future.iloc[[20]], draws=10_000))
    totals = [drawn[..., (future["insurer"] == each).to_numpy()].sum("row") for each in (1, 2)]
    assert stats.spearmanr(*(each.to_numpy().ravel() for each in totals)).statistic > 0.04


def test_discounting_is_from_the_middle_of_each_year(fit):
    plain, years = fit.cash_flows(of="paid")["mean"], np.arange(5) + 0.5
    flat = fit.cash_flows(of="paid", discount=0.04)["mean"]
    assert_allclose(flat[:5], plain[:5] / 1.04**years)
    curve = fit.cash_flows(of="paid", discount=[0.02, 0.04])["mean"]
    assert_allclose(curve[:3], plain[:3] / np.array([1.02, 1.03, 1.04]) ** years[:3])
    assert fit.reserves(of="paid", discount=0.04)["reserve"].iloc[-1] == pytest.approx(
        flat["total"]
    )
    assert_allclose(fit.reserves(discount=0), fit.reserves(), atol=1e-6)
    with pytest.raises(ValueError, match="yearly rate such as"):
        fit.cash_flows(discount=3)


def test_numbered_origins_need_their_length_for_discounting(chainladder, model, cells):
    fit = model.fit(cells.assign(year=cells["year"] - 2018), "mack", seed=1)
    with pytest.raises(ValueError, match="origins_per_year="):
        fit.cash_flows(discount=0.04)
    ratio = restated(fit, origins_per_year=4).cash_flows(discount=0.04) / fit.cash_flows()
    assert ratio["mean"].iloc[0] == pytest.approx(1.04 ** (-1 / 8))


def test_a_tail_multiplies_the_ultimate_and_brings_its_own_uncertainty(fit):
    plain, tailed = fit.ultimates(), restated(fit, tail=1.1)
    assert_allclose(tailed.ultimates(), 1.1 * plain, atol=1e-6)
    added = tailed.cash_flows()["mean"] - fit.cash_flows()["mean"]
    assert_allclose(added, np.r_[np.zeros(5), [0.1 * plain.loc["total", "mean"]] * 2], atol=1e-6)
    oldest = restated(fit, tail=1.1, tail_sd=0.05).ultimates().iloc[0] / plain["mean"].iloc[0]
    assert_allclose(oldest[["mean", "sd"]], [1.1, 0.05], rtol=0.03)


def test_amounts_that_still_rise_at_the_last_age_ask_for_a_tail(model, cells):
    young, paid = cells.query("lag <= 4"), replace(model, reported=None)
    last = young.query("year < 2022").groupby("lag")["paid"].sum()
    notes = paid.fit(young, seed=1, progress=False).diagnostics.notes
    assert f"still rose by {last[4] / last[3] - 1:.1%}" in notes[-1]
    tailed = replace(paid, tail=1.1).fit(young, seed=1, progress=False)
    assert "tail=" not in str(tailed.diagnostics)


def test_factors_lead_from_the_latest_cell_to_the_expected_one(fit, cells):
    factors = fit.factors()
    second = fit.predict(pd.DataFrame({"year": [2024], "lag": [2]}))["mean"].item()
    assert factors.loc[1, "mean"] == pytest.approx(second / cells["paid"].iloc[-1])
    assert factors.loc[1, "to_ultimate"] == pytest.approx(factors["mean"].prod())
    assert (factors["lower"] <= factors["upper"]).all()


@pytest.mark.parametrize("changes", [{}, {"preset": "cay"}, {"incremental": True, "preset": "csr"}])
def test_the_log_score_is_the_density_of_the_simulations(model, cells, fit, changes):
    table = cells.copy()
    if "incremental" in changes:
        amounts = ["paid", "reported"]
        table[amounts] -= table.groupby("year")[amounts].shift(fill_value=0)
    fit = replace(model, **changes).fit(table, seed=1, progress=False) if changes else fit
    cell = pd.DataFrame({"year": [2023], "lag": [4]})
    drawn = fit.simulate(cell, draws=10_000)
    grid = np.linspace(*np.quantile(drawn, [0.2, 0.7]), 15)
    scores = fit.log_score(cell.loc[[0] * 15].assign(**{drawn.name: grid}))
    assert integrate.simpson(np.exp(scores), x=grid) == pytest.approx(0.5, abs=0.02)
    error = float(drawn.std()) / 100
    assert fit.predict(cell)["mean"].item() == pytest.approx(float(drawn.mean()), abs=4 * error)


def test_cells_outside_the_square_and_absent_kinds_are_refused(pooled_fit, model, cells):
    for cell in ((4, 2024, 2), (1, 2025, 1), (1, 2024, 7)):
        with pytest.raises(
            cz.DataError, match=r"outside the fitted .*: insurer {}, year {}, lag {}".format(*cell)
        ):
            pooled_fit.predict(pd.DataFrame([cell], columns=["insurer", "year", "lag"]))
    fit = replace(model, paid=None, premium=None, preset="cay").fit(cells, seed=1, progress=False)
    assert fit.reserves().loc["total", "latest"] == cells.groupby("year")["reported"].last().sum()
    with pytest.raises(ValueError, match="develops paid="):
        fit.cash_flows()
    with pytest.raises(ValueError, match="of='paid' is not available"):
        fit.reserves(of="paid")
    with pytest.raises(ValueError, match="premium="):
        fit.loss_ratios()


def test_a_backtest_holds_out_diagonals(chainladder, model, cells):
    models = {"bayes": model, "mack": (model, {"method": "mack"})}
    result = cz.backtest(models, cells, origins=1, horizon=2, seed=1, progress=False)
    held = result.forecasts.query("model == 'mack'")
    # The first four diagonals show four origins and four ages.
    assert held.index.equals(cells.query("year + lag > 2023 and year < 2023 and lag < 5").index)
    assert (set(held["origin"]), set(held["period"])) == ({2022}, {2023, 2024})
    past = model.fit(cells.query("year + lag <= 2023"), "mack", seed=1)
    assert_allclose(held["mean"], past.predict(cells.loc[held.index])["mean"])
    assert np.isfinite(result.table["log_score"]).all()
    with pytest.raises(ValueError, match="backtest"):
        cz.cross_validate(model, cells)


def test_presets_are_compared_on_held_out_cells_and_reported(
    chainladder, fit, cells, squares, tmp_path
):
    fits = {
        "default": fit.thin(400),
        "csr": replace(fit.model, preset="csr").fit(cells, seed=1, progress=False).thin(400),
        "bootstrap": fit.model.fit(cells, "bootstrap", seed=1),
    }
    with pytest.raises(cz.DataError, match="LOO cannot rank these fits"):
        cz.compare(fits)
    with pytest.raises(cz.DataError, match="was fitted to held-out row"):
        cz.compare(fits, cells.tail(2))
    comparison = cz.compare(fits, squares.query("insurer == 1 and year + lag == 2026"))
    assert "elpd_loo" not in comparison.table
    page = comparison.to_html(tmp_path / "page.html").read_text("utf-8")
    assert page.count("Development factors") >= 3


def test_a_pool_is_saved_drawn_and_reported(pooled_fit, tmp_path):
    fit = pooled_fit.thin(400)
    fit.save(tmp_path / "fit.nc")
    assert cz.load(tmp_path / "fit.nc").reserves().equals(fit.reserves())
    assert len(fit.residuals()) == 63
    for kind in ("fans", "residuals"):
        assert png(fit.plot(kind, only=2)) != png(fit.plot(kind))
    with pytest.raises(ValueError, match="only='9' is not available"):
        fit.plot(only=9)
    assert fit._report_sections(None)["Reserves"][0].index.tolist() == [1, 2, 3, "total"]


def test_a_trend_takes_the_loss_ratios_and_trusts_young_years_less(pooled_fit):
    years = pooled_fit.loss_ratios()
    ultimates = pooled_fit.ultimates().drop("total", level="year")
    assert_allclose(
        years[["loss_ratio", "sd"]].mul(years["premium"], axis=0),
        ultimates[["mean", "sd"]],
        atol=1e-6,
    )
    share = (years["used_premium"] / years["premium"]).groupby(years["year"]).mean()
    assert share[2019] == pytest.approx(1)
    assert share[2024] < share[2021] < 1
    response = cz.Gamma("loss_ratio", weights="used_premium")
    trend = cz.Trend(response, time="year", segments=["insurer"])
    forecast = trend.fit(years, "mean", seed=1).forecast(1)["mean"]
    means = [
        np.average(g["loss_ratio"], weights=g["used_premium"]) for _, g in years.groupby("insurer")
    ]
    assert_allclose(forecast, means)
