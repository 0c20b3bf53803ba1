import numpy as np
import pandas as pd
import pytest

import claimzoo as cz

MODEL = cz.Trend(cz.Normal("observed"), time="year", segments="series")


@pytest.fixture(scope="module")
def table():
    return cz.datasets.korn(series=6, years=12, seed=1)


@pytest.fixture(scope="module")
def result(table):
    models = {"mean": MODEL, "kalman": (MODEL, {"method": "kalman"})}
    return cz.backtest(models, table, origins=3, horizon=2, seed=1, method="mean")


def test_forecasts_use_the_past_alone(result, table):
    wide, errors = table.pivot(index="year", columns="series", values="observed"), []
    for origin in (8, 9, 10):
        errors.append(wide.loc[:origin].mean() - wide.loc[origin + 1 : origin + 2])
    errors, own = pd.concat(errors).to_numpy(), result.table.loc["mean"]
    assert own["rmse"] == pytest.approx(np.sqrt((errors**2).mean()))
    assert own["bias"] == pytest.approx(errors.mean())
    assert own["rows"] == 36
    assert result.by_horizon().loc[("mean", 1), "mae"] == pytest.approx(np.abs(errors[::2]).mean())
    assert result.by_origin().loc["mean"].index.tolist() == [8, 9, 10]


def test_it_serves_the_hmm(istanbul, istanbul_model):
    result = cz.backtest(istanbul_model, istanbul, origins=1, horizon=2, seed=1, method="em")
    fit, held = istanbul_model.fit(istanbul[:34], "em", seed=1), istanbul[34:]
    np.testing.assert_allclose(result.forecasts["actual"], held["claim_amount"])
    np.testing.assert_allclose(result.forecasts["mean"], fit.predict(held)["mean"])
    np.testing.assert_allclose(result.forecasts["log_score"], fit.log_score(held, update=False))


def test_it_serves_a_panel_of_average_claims():
    panel = cz.datasets.berry(policies=30, periods=5, seed=1)
    responses = cz.Poisson("claims"), cz.Gamma("severity", average=True)
    model = cz.HMM(*responses, states=1, time="period", policy="policy")
    result = cz.backtest(model, panel, origins=2, seed=1, method="em")
    totals = (panel["claims"] * panel["severity"]).fillna(0.0)
    np.testing.assert_allclose(result.forecasts["actual"], totals[result.forecasts.index])
    assert result.table["rows"].item() == 60


def test_it_feeds_the_report(result, table, tmp_path):
    fits = {method: MODEL.fit(table.query("year < 12"), method) for method in ("mean", "factor")}
    comparison = cz.compare(fits, holdout=table.query("year == 12"))
    page = comparison.to_html(tmp_path / "report.html", sections=result.sections()).read_text()
    assert "<h2>Backtest</h2>" in page
    assert "36 forecasts from 3 origins" in page


def test_lags_read_held_out_periods_whose_response_is_blank():
    x = np.random.default_rng(0).normal(size=12)
    table = pd.DataFrame({"t": range(12), "x": x, "y": np.r_[np.nan, 2 * x[:-1]]})
    table.loc[10, "y"] = np.nan
    model = cz.Trend(cz.Normal("y ~ x"), time="t", walk=False, lags={"x": 1})
    result = cz.backtest(model, table, origins=2, horizon=2, method="elastic_net", penalty=0)
    assert result.table["rmse"].item() < 1e-6


def test_failed_fits_warn_once_and_are_marked(table):
    with pytest.warns(cz.ConvergenceWarning, match="2 of 2 fits failed") as caught:
        result = cz.backtest(MODEL, table, origins=2, seed=1, draws=20, tune=20)
    assert len(caught) == 1
    assert "failed their diagnostics" in repr(result)


def test_what_cannot_be_backtested_is_explained(table):
    with pytest.raises(cz.DataError, match="allow 10 origins, not 11"):
        cz.backtest(MODEL, table, origins=11)
    with pytest.raises(cz.DataError, match="forecast different values"):
        cz.backtest(
            {"a": MODEL, "b": cz.Trend(cz.Normal("true"), time="year", policy="series")}, table
        )
    with pytest.raises(TypeError, match="It fits them itself"):
        cz.backtest(MODEL.fit(table, "mean"), table)
    with pytest.raises(ValueError, match="Give the model time="):
        cz.backtest(cz.HMM(amount=cz.Gamma("observed")), table)


def test_models_are_compared_on_the_origins_that_all_completed(table):
    late = table.assign(reform=(table["year"] > 9) * 1.0)
    reformed = cz.Trend(cz.Normal("observed ~ reform"), time="year", segments="series")
    models = {"plain": (MODEL, {"method": "mean"}), "reform": reformed}
    with pytest.warns(RuntimeWarning, match="1 of 6 fits could not be made"):
        result = cz.backtest(models, late, seed=1, method="elastic_net", penalty=0.1)
    assert list(result.failures) == [("reform", 9)]
    assert len(result.by_origin()) == 5
    shorter = cz.backtest(MODEL, table, origins=2, seed=1, method="mean")
    pd.testing.assert_series_equal(
        result.table.loc["plain"], shorter.table.iloc[0], check_names=False
    )
    assert "only the origins that every model completed" in result.verdict
    assert "adds nothing" in result.sections()["Backtest"][-1].iloc[0, 0]
