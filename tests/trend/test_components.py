"""Each component recovers what it describes, by NUTS and by the elastic net."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import claimzoo as cz
from trend.books import quick

NOISE = 0.05


@pytest.fixture(params=["nuts", "elastic_net"])
def fit_to(request):
    def fit(table, formula="y", **options):
        noise = np.random.default_rng(7).normal(0, NOISE, len(table))
        table = table.assign(y=table["true"] + noise)
        model = cz.Trend(cz.Normal(formula), time="t", preset="normal", **options)
        if request.param == "nuts":
            return quick(model, table, draws=1000)
        return model.fit(table, "elastic_net", seed=1, repeats=2)

    return fit


def grid(**sizes):
    axes = map(range, sizes.values())
    return pd.MultiIndex.from_product(list(axes), names=list(sizes)).to_frame(index=False)


def estimate(fit, name):
    return fit.posterior[name].mean(("chain", "draw")).to_numpy()


def test_drift_carries_into_the_forecast(fit_to):
    fit = fit_to(grid(t=20).eval("true = 1 + 0.1 * t"), drift=True)
    assert estimate(fit, "drift") == pytest.approx(0.1, abs=0.015)
    assert fit.forecast(5)["mean"].iloc[-1] == pytest.approx(3.4, abs=0.15)


def test_a_slope_that_turned_keeps_its_new_direction(fit_to):
    fit = fit_to(grid(t=24).eval("true = 0.2 * abs(t - 12)"), walk=False, slope_walk=True)
    assert np.diff(fit.forecast(4)["mean"]).mean() == pytest.approx(0.2, abs=0.07)


def test_momentum_is_learned(fit_to):
    steps = np.random.default_rng(1).normal(0, 0.2, 80)
    true = pd.Series(steps).ewm(alpha=0.25, adjust=False).mean().cumsum() / 0.25
    assert estimate(fit_to(grid(t=80).assign(true=true), momentum="auto"), "momentum") >= 0.5


def test_reversion_returns_to_the_long_run_level(fit_to):
    steps = np.r_[np.random.default_rng(5).normal(0, 0.1, 58), 0.2, 0.2]
    table = grid(t=60).assign(true=1 + signal.lfilter([1], [1, -0.5], steps))
    level = fit_to(table, reversion=0.5).smoothed(horizon=12)["mean"]
    assert level[71] == pytest.approx(1, abs=0.1)
    assert level[59] - level[71] > 0.15
    assert level[60] - level[71] == pytest.approx((level[59] - level[71]) / 2, abs=0.03)


def test_a_shock_is_shared_and_does_not_last(fit_to):
    table = grid(s=6, t=8).eval("true = 1.0 + (t == 7) - (t == 3)")
    level = fit_to(table, policy="s", walk=False, shocks=True).smoothed(horizon=1)["mean"]
    np.testing.assert_allclose(level[[3, 7, 8]], [0, 2, 1], atol=0.1)


def test_seasons_follow_the_calendar(fit_to):
    quarters = pd.period_range("2015Q3", periods=24, freq="Q")
    table = pd.DataFrame({"t": quarters.astype(str), "true": 1 + 0.5 * (quarters.quarter == 1)})
    fit = fit_to(table, seasons=4)
    assert estimate(fit, "season").argmax() == 0
    assert str(fit.forecast(4)["mean"].idxmax()) == "2022Q1"


def test_a_lagged_index_acts_later(fit_to):
    table = grid(s=2, t=15).assign(rate=np.random.default_rng(2).uniform(1, 2, 30))
    table["rate"] *= 1 + 9 * table["s"]
    index = table["rate"] / table.groupby("s")["rate"].transform("first")
    table["true"] = 2 * index.groupby(table["s"]).shift(1)
    fit = fit_to(table, "y ~ rate", policy="s", lags={"rate": 1}, indices="rate")
    assert estimate(fit, "coef") == pytest.approx(2, abs=0.12)
    np.testing.assert_allclose(fit.forecast(1)["mean"], 2 * index[[14, 29]], atol=0.15)


def test_a_coefficient_walks(fit_to):
    table = grid(s=8, t=10).assign(x=np.random.default_rng(3).normal(size=80))
    fit = fit_to(table.eval("true = x * (1 + (t >= 5))"), "y ~ x", policy="s", varying="x")
    new = pd.DataFrame({"s": 0, "t": [1, 1, 8, 8], "x": [0, 1, 0, 1]})
    np.testing.assert_allclose(np.diff(fit.predict(new)["mean"])[::2], [1, 2], atol=0.15)
    assert estimate(fit, "coef") == pytest.approx(1.5, abs=0.1)


def test_a_two_dimensional_walk_finds_a_corner(fit_to):
    table = grid(age=5, t=6).eval("true = 0.2 * age + (age >= 3) * (t >= 4) * 1.0")
    fit = fit_to(table, second_axis="age")
    np.testing.assert_allclose(fit.smoothed()["mean"], table["true"], atol=0.2)
    assert np.unravel_index(estimate(fit, "surface_step").argmax(), (5, 4)) == (3, 2)
    assert fit.plot().axes[0].images[0].get_array().shape == (5, 6)


@pytest.mark.parametrize("walk", [False, True])
def test_loadings_on_a_shared_walk(fit_to, walk):
    table, loadings = grid(s=4, t=14), np.array([-0.5, 0.5, 1.5, 2.5])
    shared = np.random.default_rng(4).normal(0, 0.3, 14).cumsum()
    table["true"] = loadings[table["s"]] * shared[table["t"]]
    fit = fit_to(table, segments="s", shared_walk=True, walk=walk)
    np.testing.assert_allclose(estimate(fit, "loading"), loadings, atol=0.25)


def test_a_thin_segment_borrows_its_parents_change(fit_to):
    table = grid(line=2, s=4, t=8).eval("true = 1.0 + line * (t >= 5)")
    fit = fit_to(table.query("s > 0 or t < 4"), segments=["line", "s"])
    level = fit.smoothed()["mean"]
    np.testing.assert_allclose([level[0, 0, 7], level[1, 0, 7]], [1, 2], atol=0.15)
