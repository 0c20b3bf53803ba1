"""Covariates in the transitions, and the check for a trend that states would mimic."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import claimzoo as cz
from enumeration import MODELS, given, panel_model

SLOPES = np.array([[1.2, 0.8], [-0.7, 0.0]])
MODEL = panel_model(cz.Poisson("n"), transitions="rain + season")


def weather_book(seed, policies, years):
    rng = np.random.default_rng(seed)
    rain, state = rng.normal(size=(years, policies)), np.zeros((years, policies), dtype=int)
    for year in range(1, years):
        slopes = SLOPES[state[year - 1]]
        logit = -1.5 + slopes[:, 0] * rain[year] + slopes[:, 1] * (year % 3 == 0)
        state[year] = state[year - 1] ^ (rng.random(policies) < special.expit(logit))
    year, policy = np.indices(state.shape).reshape(2, -1)
    season = np.where(year % 3 == 0, "wet", "dry")
    claims = rng.poisson(np.where(state.ravel(), 6, 1))
    columns = {"policy": policy, "year": year, "rain": rain.ravel(), "season": season, "n": claims}
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def book():
    return weather_book(1, 300, 12)


@pytest.fixture(scope="module")
def fit(book):
    return MODEL.fit(book, "em", seed=1)


@pytest.mark.parametrize("method", ["em", "nuts"])
def test_both_methods_recover_the_slopes(book, method):
    fit = MODEL.fit(book, method, seed=1, progress=False)
    found = fit.summary().filter(like="transition_coef", axis=0)
    assert fit.diagnostics.ok
    assert not fit.diagnostics.misfits
    assert found["sd"].max() < 0.25
    assert (np.abs(found["mean"] - SLOPES.ravel()) < 3 * found["sd"]).all()


def test_em_reaches_the_maximum_and_never_falls(book):
    model = panel_model(cz.Poisson("n"), transitions="rain", states=3)
    fit = model.fit(book.head(1500), "em", seed=1, restarts=2)
    values = {
        each.name: fit.posterior[each.name][0, 0].to_numpy() for each in fit._problem.parameters
    }

    def loss(slopes):
        moved = values | {"transition_coef": slopes.reshape(6, 1)}
        return -fit._problem.log_likelihood(fit._problem.estimates(moved))

    assert np.diff(fit.trace).min() > -1e-8
    assert optimize.minimize(loss, values["transition_coef"].ravel()).fun > -fit.loglik - 0.02


@pytest.mark.parametrize("seed", range(3))
def test_decoding_and_prediction_equal_enumeration(seed):
    table, fit, reference = given(MODELS["transitions"], seed)
    own = table[table.policy == "p2"]
    years, paths, logs = reference.paths(own)
    assert (fit.decode()[own.index] == paths[logs.argmax(), own.year - years[0]]).all()
    expected = [reference.state_probabilities(own, year) for year in own.year]
    assert_allclose(fit.state_probabilities().loc[own.index], expected, atol=1e-10)
    sampled = fit.sample_states(draws=4_000, seed=1).sel(row=own.index)
    assert_allclose((sampled == 0).mean(("chain", "draw")), np.array(expected)[:, 0], atol=0.04)

    # The first of these rows drives the skipped year before it too.
    coming = pd.DataFrame({"policy": "p2", "year": years[-1] + [2, 3], "x": [2.5, -2.0]})
    ahead = [reference.state_probabilities(pd.concat([own, coming]), year) for year in coming.year]
    assert_allclose(fit.predict_states(coming), ahead, atol=1e-10)
    mean = np.array(ahead) @ reference.values["count_rate"]
    assert_allclose(fit.predict(coming, of="count")["mean"], mean)
    assert fit.risk(coming, of="count", seed=1)["mean"].item() == pytest.approx(
        mean.sum(), rel=0.02
    )


def test_a_forecast_goes_on_with_the_seasons_and_says_what_it_holds(fit):
    future = fit.future_rows(4).loc[[0]]
    assert list(future["season"]) == ["wet", "dry", "dry", "wet"]
    assert future["rain"].nunique() == 1
    with pytest.warns(cz.DataWarning, match="depend on 'rain', whose"):
        held = fit.forecast(4, draws=50).loc[[0]]
    assert_allclose(fit.forecast(future, draws=50)["mean"], held["mean"])
    wet, dry = (fit.forecast(future.assign(rain=rain), draws=50)["mean"] for rain in (2, -2))
    assert (wet > dry + 1).all()


def test_matrices_at_stated_covariates(fit):
    at = pd.DataFrame({"rain": [0.0, 1.0], "season": "dry"}, index=["calm", "storm"])
    leaving = fit.transition_probabilities(at).sel(state=0, to=1).squeeze().to_series()
    slope = fit.posterior["transition_coef"].sel(move="0 to 1", transition_term="rain").item()
    assert special.logit(leaving).diff()["storm"] == pytest.approx(slope)
    assert_allclose(fit.sojourn_times(at).sel(state=0).squeeze(), 1 / leaving)
    assert_allclose(fit.transition_probabilities(), fit.posterior["transition"])
    assert fit.stationary_distribution(at).sel(state=1).diff("row").item() > 0.1


def test_a_first_period_needs_no_covariates_and_a_later_one_does(book, fit):
    lagged = book.assign(rain=book.rain.where(book.year > 0))
    assert MODEL.fit(lagged, "em", seed=1).loglik == pytest.approx(fit.loglik)
    assert fit.log_score(lagged).sum() == pytest.approx(fit.loglik)
    with pytest.raises(cz.DataError, match="rain"):
        MODEL.fit(book.assign(rain=book.rain.where(book.year != 3)), "em")
    with pytest.raises(cz.DataError, match="no column 'rain'"):
        fit.predict_states(pd.DataFrame({"policy": [0], "year": [12], "season": "wet"}))


def test_the_fit_is_saved_and_drawn(fit, book, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, rows = cz.load(tmp_path / "fit.nc"), book.tail(5).assign(year=13)
    pd.testing.assert_frame_equal(loaded.predict(rows), fit.predict(rows))
    rain, season = loaded.plot("switching").axes
    assert np.diff(rain.lines[0].get_ydata()).min() > 0
    assert [label.get_text() for label in season.get_xticklabels()] == ["dry", "wet"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transitions": "x", "states": 1}, "One state makes no moves"),
        ({"transitions": "x", "initial": "stationary"}, "no long-run"),
        ({"transitions": "x + n"}, "'n' is an outcome"),
        ({"transitions": "s(x)"}, "slopes and factors"),
        ({"transitions": "0 + x"}, "needs its intercept"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cz.HMM(cz.Poisson("n"), **options)


@pytest.mark.parametrize("growth", [0.004, -0.02])
def test_a_steady_trend_is_named_and_the_remedy_cures_it(growth):
    elapsed = np.arange(120)
    claims = np.random.default_rng(1).poisson(40 * np.exp(growth * elapsed))
    table = pd.DataFrame({"elapsed": elapsed, "n": claims})
    misfits = cz.HMM(cz.Poisson("n")).fit(table, "em", seed=1).diagnostics.misfits
    assert any(f"{'rises' if growth > 0 else 'falls'} steadily" in each for each in misfits)
    assert any("'n ~ elapsed', or use Trend" in each for each in misfits)
    assert not cz.HMM(cz.Poisson("n ~ elapsed")).fit(table, "em", seed=1).diagnostics.misfits
