"""What a user asks of a fitted trend."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from scipy import integrate, stats

import claimzoo as cz
from claimzoo.trend.noise import Noise
from trend.books import NESTED, RESPONSES, book, quick, refit_and_predict

RATIOS = cz.Trend(RESPONSES["lognormal"], **NESTED)


@pytest.fixture(scope="module")
def table():
    table = book(insurers=3)
    table.loc[11, "ratio"] = 94.0
    return table


@pytest.fixture(scope="module")
def fit(table):
    return quick(RATIOS, table, draws=1000)


@pytest.fixture(scope="module")
def counts(table):
    return quick(cz.Trend(RESPONSES["poisson"], **NESTED), table)


def test_the_default_sets_an_absurd_value_aside_and_names_it(fit, table):
    assert fit.diagnostics.ok
    assert fit.outliers().index.tolist() == [11]
    assert "home 1 2004 (94 against" in fit.diagnostics.notes[0]
    np.testing.assert_allclose(fit.predict(table)["mean"], table["true"], rtol=0.1)


@pytest.mark.parametrize("response", [cz.Gamma("y"), cz.Tweedie("y"), cz.Normal("y")], ids=repr)
def test_every_continuous_response_tolerates_an_outlier(response):
    series = cz.datasets.korn(seed=1).rename(columns={"observed": "y"})
    series.loc[4, "y"] *= 50
    fit = quick(cz.Trend(response, time="year"), series)
    assert fit.outliers().index.tolist() == [4]
    np.testing.assert_allclose(fit.smoothed()["mean"], series["true"], rtol=0.15)


def test_changes_say_who_moved_and_when(fit):
    own, total = fit.changes(), fit.changes(total=True)
    assert own.index[0] == ("line", "motor", 2005)
    assert own["probability"].iloc[0] > 0.99
    moved = total.loc[("insurer", "motor / 1", 2005)]
    assert moved["lower"] < 0.5 < moved["upper"]
    assert abs(total.loc[("line", "home", 2005), "mean"]) < 0.1


def test_forecasts_widen_and_hold_process_noise(fit):
    forecast, expected = fit.forecast(4), fit.predict(fit.future_rows(4))
    assert forecast.index.names == ["line", "insurer", "year"]
    pd.testing.assert_series_equal(forecast["mean"], expected["mean"])
    widths = [(each.upper - each.lower).groupby("year").mean() for each in (forecast, expected)]
    assert widths[0].is_monotonic_increasing
    assert (widths[0] > widths[1]).all()


def test_a_new_segment_starts_from_its_parent_with_wider_bounds(fit):
    new = pd.DataFrame({"line": ["motor", "motor", "boat"], "insurer": [1, 77, 1]})
    predicted = fit.predict(new.assign(year=2008, x=0.0, premium=2.0))
    assert predicted["mean"][1] == pytest.approx(1.0, abs=0.1)
    assert (predicted["upper"] / predicted["lower"]).is_monotonic_increasing


def test_a_rows_prediction_does_not_depend_on_the_other_rows(fit):
    future = fit.future_rows(3).reset_index()
    future.loc[4, "insurer"] = 77
    some = future.iloc[[16, 4, 0]]
    pd.testing.assert_frame_equal(fit.predict(some), fit.predict(future).loc[some.index])


def test_simulations_are_counts_that_share_their_parents_walk(counts):
    future = counts.future_rows(5).xs(2013, level="year", drop_level=False).assign(premium=1e4)
    drawn = counts.simulate(future, draws=4000, seed=2)
    assert drawn.dims == ("chain", "draw", "row")
    assert (drawn == drawn.round()).all()
    flat = drawn.to_numpy().reshape(4000, -1)
    np.testing.assert_allclose(flat.mean(axis=0), counts.predict(future)["mean"], rtol=0.1)
    assert stats.spearmanr(flat[:, 0], flat[:, 1]).statistic > 0.2


def test_exposure_scales_the_expected_count(counts):
    future = counts.future_rows(1)
    doubled = counts.predict(future.assign(premium=2 * future["premium"]))
    np.testing.assert_allclose(doubled, 2 * counts.predict(future))
    assert not counts.simulate(future.assign(premium=0.0), draws=8).any()


def test_log_score_is_the_density_of_the_simulations(counts):
    row = counts.future_rows(1).iloc[[0]]
    rows = pd.concat([row.assign(claims=count) for count in range(5)])
    drawn = counts.simulate(row, draws=40_000).to_numpy()
    shares = [(drawn == count).mean() for count in range(5)]
    np.testing.assert_allclose(np.exp(counts.log_score(rows)), shares, atol=0.012)
    assert counts.log_score(row.assign(claims=np.nan)).isna().all()


@pytest.mark.parametrize("df", [2.0, 4.0, 30.0])
@pytest.mark.parametrize("response", [cz.Gamma("y"), cz.Tweedie("y"), cz.LogNormal("y")], ids=repr)
def test_an_outliers_density_integrates_its_factor(response, df):
    values = [0.0] * isinstance(response, cz.Tweedie) + [0.2, 1.1, 60.0]
    spread = 8.0 if isinstance(response, cz.Gamma) else 0.2
    logs = np.linspace(-25, 4, 3000)
    prior = stats.gamma.pdf(np.exp(logs), df / 2, scale=2 / df) * np.exp(logs)
    for value in values:
        given = np.exp(response.distribution(0.0, spread, np.exp(logs)).logpdf(value))
        ours = Noise(response, df).log_density(np.array([value]), np.zeros(1), spread, np.ones(1))
        assert ours.item() == pytest.approx(
            np.log(integrate.trapezoid(given * prior, logs)), abs=1e-3
        )


def test_a_robust_lognormals_mean_is_that_of_its_draws():
    noise, zeros = Noise(cz.LogNormal("y"), 4.0), np.zeros(400_000)
    drawn = noise.draw(zeros, 0.4, zeros + 1, np.random.default_rng(1))
    assert noise.mean(zeros[:1], 0.4, np.ones(1)).item() == pytest.approx(drawn.mean(), rel=0.005)


@pytest.mark.parametrize("method", ["nuts", "elastic_net", "kalman", "spline"])
@pytest.mark.parametrize("family", [cz.Normal, cz.Tweedie])
def test_units_do_not_matter(family, method):
    table, model = cz.datasets.korn(seed=3), cz.Trend(family("observed", weights="w"), time="year")
    options = {"draws": 1000, "progress": False} if method == "nuts" else {}
    units, millions = (
        model.fit(table.assign(observed=table.observed * k, w=k), method, seed=1, **options)
        .forecast(1, draws=20_000)
        .to_numpy()
        / k
        for k in (1.0, 1e6)
    )
    np.testing.assert_allclose(millions, units, rtol=0.02 if method == "nuts" else 1e-3)


def test_a_saved_fit_predicts_and_refits_identically_in_a_spawned_process(tmp_path):
    table = book(insurers=1).assign(
        year=lambda t: pd.to_datetime(t["year"].astype(str)), line=lambda t: pd.Categorical(t.line)
    )
    priors = {"step_scale": pz.HalfNormal(0.1)}
    options = {"segments": "line", "lags": {"x": 0}, "preset": "normal", "priors": priors}
    fit = quick(replace(RATIOS, **options), table, draws=1000, target_accept=0.97)
    fit.save(tmp_path / "fit.nc")
    assert cz.load(tmp_path / "fit.nc").model == fit.model
    new = fit.future_rows(2)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for predicted in pool.submit(refit_and_predict, tmp_path / "fit.nc", new).result():
            pd.testing.assert_frame_equal(predicted, fit.predict(new))


@pytest.mark.parametrize("method", ["elastic_net", "factor", "kalman"])
def test_a_saved_point_fit_predicts_identically(method, tmp_path):
    fit = cz.Trend(cz.Gamma("ratio"), **NESTED, momentum=0.3).fit(book(), method, seed=1)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(cz.load(tmp_path / "fit.nc").forecast(2), fit.forecast(2))


def test_compare_scores_held_out_years_and_refuses_other_data(table):
    past, last = table[table["year"] < 2008], table[table["year"] == 2008]
    model = cz.Trend(cz.LogNormal("ratio"), **NESTED)
    fits = {method: model.fit(past.drop(index=11), method) for method in ("mean", "spline")}
    assert cz.compare(fits, holdout=last).table["holdout_score"].notna().all()
    with pytest.raises(cz.DataError, match="was fitted to held-out"):
        cz.compare(fits, holdout=past)
    other = model.fit(past.drop(index=11).eval("ratio = ratio + 1"), "mean")
    with pytest.raises(cz.DataError, match="different values"):
        cz.compare({**fits, "other": other}, holdout=last)
    past = past.assign(cost=past["cost"].mask(past["year"] == 2002, 0.0))
    zeros = {
        f.__name__: cz.Trend(f("cost"), **NESTED).fit(past, "mean") for f in (cz.Normal, cz.Tweedie)
    }
    with pytest.raises(cz.DataError, match="gives a zero a probability"):
        cz.compare(zeros, holdout=last)


def test_the_core_views_work(fit, table):
    assert {"level", "coef[x]", "sigma", "line_step_scale"} < set(fit.summary().index)
    assert len(fit.summary()) < 12
    assert fit.loo()["elpd"].idxmin() == 11
    assert fit.idata["posterior_predictive"]["ratio"].shape == (4, 1000, len(table))
    check = RATIOS.prior_predictive(table, draws=200, seed=1)
    low, high = np.quantile(check.replicates["ratio"], [0.05, 0.95])
    assert low < table["true"].min() < table["true"].max() < high


def test_pictures_show_the_chosen_series(fit):
    assert fit.plots == ("trend", "changes", "check", "trace", "rank", "energy")
    axes = [each for each in fit.plot(only=["motor"], horizon=2).axes if each.axison]
    assert [each.get_title("left") for each in axes] == [f"motor / {n}" for n in range(3)]
    level = fit.smoothed(horizon=2)["mean"]["motor", 2]
    np.testing.assert_allclose(axes[2].lines[0].get_ydata(), level)
    assert fit.plot(only=("home", 1)).axes[0].get_ylim()[1] < 2
    assert (
        fit.plot("changes").axes[0].get_yticklabels()[0].get_text()[:21] == "line motor, year 2005"
    )
    with pytest.raises(ValueError, match="no segment 'boat'"):
        fit.plot(only=["boat"])
