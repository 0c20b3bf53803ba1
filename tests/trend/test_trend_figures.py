"""The figures that a user acts on: near the truth, stable, and with honest intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import claimzoo as cz
from claimzoo.trend.forecasting.paths import Paths
from trend.books import NESTED, book, quick

POINT_METHODS = [each for each in cz.Trend.methods if each not in ("nuts", "laplace")]


def series(values, **columns):
    return pd.DataFrame({"t": range(len(values)), "y": values, **columns})


def rough(model, table):
    """Sample too briefly to pass the diagnostics, and ignore only that."""
    with pytest.warns(cz.ConvergenceWarning):
        return model.fit(table, seed=1, progress=False, chains=2, tune=200, draws=150)


def misfits(fit):
    return " ".join(fit.diagnostics.misfits)


@pytest.mark.parametrize(
    ("family", "draw"),
    [
        (cz.Tweedie, lambda rng: rng.pareto(1.1, 30) * (rng.random(30) > 0.25)),
        (cz.Gamma, lambda rng: rng.lognormal(0, 2, 30)),
        (cz.LogNormal, lambda rng: rng.lognormal(0, 1.5, 30)),
        (cz.NegativeBinomial, lambda rng: rng.poisson(rng.gamma(0.6, 30, 30))),
        (cz.Poisson, lambda rng: rng.permutation(30) // 28),
    ],
    ids=["Tweedie", "gamma", "lognormal", "overdispersed", "nearly claim-free"],
)
def test_independent_skewed_years_are_forecast_near_their_mean(family, draw):
    years = draw(np.random.default_rng(0))
    forecast = rough(cz.Trend(family("y"), time="t"), series(years)).forecast(5)["mean"]
    assert forecast.between(years.mean() / 2.5, years.mean() * 2.5).all()


def test_large_steps_that_last_keep_a_wide_prior():
    level = np.random.default_rng(0).normal(0, 0.6, 60).cumsum()
    model = cz.Trend(cz.LogNormal("y"), time="t", preset="normal")
    shuffled = np.random.default_rng(0).permutation(level)
    walking, independent = (model.describe(series(np.exp(each))) for each in (level, shuffled))
    assert walking.loc["step_scale", "95%"] > 3 * independent.loc["step_scale", "95%"]


def test_a_fit_saved_in_format_1_keeps_its_priors():
    table = series(np.random.default_rng(0).lognormal(0, 2, 30))
    problem = cz.Trend(cz.Gamma("y"), time="t")._bind(table)
    problem.saved_format = 1
    priors = {each.name: repr(each.prior) for each in problem.parameters}
    assert priors["step_scale"].startswith("Gamma(alpha=1.5,")
    assert priors["row_factor"] == "Gamma(alpha=2, beta=2)"


def test_a_spline_has_a_modest_prior_at_its_sparse_end():
    rng = np.random.default_rng(0)
    table = series(rng.poisson(3, 300), x=rng.lognormal(0, 1.2, 300))
    prior = cz.Trend(cz.Poisson("y ~ bs(x, df=4)"), time="t").describe(table)
    assert prior.loc["coef", "95%"] < 10


@pytest.fixture(scope="module")
def lines():
    rng = np.random.default_rng(0)
    line, t = np.indices((25, 4)).reshape(2, -1)
    claims = rng.poisson(400 * rng.lognormal(0, 0.3, 25)[line])
    table = pd.DataFrame({"line": line, "t": t, "cars": 400.0, "y": claims})
    model = cz.Trend(cz.Poisson("y", exposure="cars"), time="t", segments="line", walk=False)
    return table, quick(model, table)


def test_a_new_segment_has_its_exact_premium_and_log_score(lines):
    fit, new = lines[1], pd.DataFrame({"line": [99], "t": 3, "cars": 5e4, "y": 190_000})
    centre, sd = (fit.posterior[n].to_numpy().ravel() for n in ("intercept", "line_level_scale"))
    for seed in (1, 2):
        premium = fit.predict(new, seed=seed)["mean"].item()
        assert premium == pytest.approx(5e4 * np.exp(centre + sd**2 / 2).mean())
    logs = np.log(3.8) + np.linspace(-0.02, 0.02, 201)[:, None]
    joint = stats.poisson.logpmf(190_000, 5e4 * np.exp(logs)) + stats.norm.logpdf(logs, centre, sd)
    exact = special.logsumexp(joint, b=0.0002 / len(sd))
    assert fit.log_score(new).item() == pytest.approx(exact, abs=0.15)


@pytest.mark.parametrize("method", ["mean", "elastic_net"])
def test_a_point_fit_is_not_sure_of_a_new_segment(lines, method):
    table, posterior = lines
    fit = posterior.model.fit(table, method, seed=1)
    new = pd.DataFrame({"line": [99], "t": 3, "cars": 5e4, "y": 80_000})
    assert fit.log_score(new).item() == pytest.approx(posterior.log_score(new).item(), abs=1)
    assert_allclose(fit.predict(new), posterior.predict(new), rtol=0.2)


def test_the_integrated_variance_is_that_of_the_simulated_effects():
    options = {"momentum": 0.4, "slope_walk": "overall", "shocks": "line", "second_axis": "age"}
    model = cz.Trend(cz.Normal("ratio"), **NESTED, **options, preset="normal")
    problem = model._bind(book(ages=3))
    values = {each.name: each.quantile(0.5)[None, None] for each in problem.parameters}
    paths = Paths(problem, problem.posterior(values), draw_of=np.zeros(20_000, dtype=int))
    new = pd.DataFrame({"line": "home", "insurer": [0, 0, 9], "age": [0, 2, 1]})
    rows = problem.reader.read(new.assign(year=[2009, 2013, 2011]))
    (simulated,), ((known, variance),) = paths.pieces(rows), paths.pieces_and_variances(rows)
    integrated = known.predictor.var(axis=1) + variance.mean(axis=1)
    assert_allclose(integrated, simulated.predictor.var(axis=1), rtol=0.04)


def test_a_forecast_says_when_it_leaves_all_experience_behind():
    table = series(np.exp(0.15 * np.arange(12) + np.random.default_rng(0).normal(0, 0.01, 12)))
    model = cz.Trend(cz.LogNormal("y"), time="t", drift=True, walk=False)
    fit = model.fit(table, "elastic_net", penalty=0)
    assert not fit.diagnostics.misfits
    fit.forecast(7)
    with pytest.warns(cz.DataWarning, match="far beyond all experience.* in 19,"):
        fit.forecast(10)
    steep = model.fit(table.assign(y=table["y"] ** 5), "elastic_net", penalty=0)
    assert "far beyond all experience" in misfits(steep)


def test_overdispersed_counts_are_named_whether_or_not_the_walk_absorbs_them():
    rng = np.random.default_rng(0)
    table, model = series(rng.poisson(rng.gamma(4, 20, 50))), cz.Trend(cz.Poisson("y"), time="t")
    assert "following noise" in misfits(rough(model, table))
    assert "Use NegativeBinomial" in misfits(rough(replace(model, walk=False), table))
    assert "Use NegativeBinomial" in misfits(model.fit(table, "mean"))
    assert not misfits(rough(model, series(rng.poisson(80, 50))))


def test_a_gamma_names_a_heavier_tail_and_a_normal_what_it_discounts():
    table = series(1 + np.random.default_rng(0).pareto(1.3, 300))
    gamma = cz.Trend(cz.Gamma("y"), time="t", walk=False, preset="normal")
    assert "Pearson dispersion" in misfits(rough(gamma, table))
    assert "discounts" in misfits(rough(cz.Trend(cz.Normal("y"), time="t", walk=False), table))


def test_a_triangle_on_the_second_axis_is_named():
    cells = book(insurers=1, ages=8).query("line == 'home'")
    model = cz.Trend(cz.Normal("ratio"), time="year", second_axis="age")
    for table, is_triangle in ((cells, False), (cells.query("year + age <= 2008"), True)):
        assert ("triangle" in misfits(model.fit(table, "factor", penalty=0.01))) == is_triangle


@pytest.mark.parametrize("method", POINT_METHODS)
@pytest.mark.parametrize("family", [cz.Normal, cz.Tweedie])
def test_an_absurd_row_is_named_and_spoils_no_other_series(method, family):
    table = book(insurers=4).query("line == 'home'")
    model, others = cz.Trend(family("ratio", weights="premium"), **NESTED), [1, 2, 3]
    spoilt = table.assign(ratio=table["ratio"].mask(table.index == 3, 60.0))
    options = {"penalty": 0.01} if method in ("elastic_net", "factor") else {}
    blank = table.assign(ratio=table["ratio"].mask(table.index == 3)) if options else table
    clean, fit = (model.fit(each, method, seed=1, **options) for each in (blank, spoilt))
    assert clean.outliers().empty
    assert fit.outliers().index.tolist() == [3]
    assert "home 0 2004 (60 against" in " ".join(fit.diagnostics.notes)
    forecasts = (each.forecast(1).loc["home", others, :] for each in (fit, clean))
    assert_allclose(*forecasts, rtol=0.05)


@pytest.mark.parametrize("method", POINT_METHODS)
def test_a_claim_free_series_priced_at_zero_is_named(method):
    table = book(insurers=2)
    table["claims"] = (10 + table["claims"]) * (table.index >= 8)
    options = {"penalty": 1e-4} if method in ("elastic_net", "factor") else {}
    fit = cz.Trend(cz.Poisson("claims"), **NESTED).fit(table, method, seed=1, **options)
    assert "8 claim-free rows of 'home / 0' at about zero" in misfits(fit)
    assert not (fit.predict(table).diff(axis=1) == 0).any(axis=None)


@pytest.mark.parametrize("options", [{"method": "mean"}, {"method": "factor", "penalty": np.inf}])
def test_a_means_interval_is_students(options):
    table = series(np.random.default_rng(0).normal(5, 1, 12))
    fit = cz.Trend(cz.Normal("y"), time="t").fit(table, **options)
    expected = stats.t.interval(0.9, 11, table["y"].mean(), table["y"].sem())
    assert_allclose(fit.predict(table.tail(1)).iloc[0, 1:], expected, atol=0.02)
    assert fit.summary().loc["level", "sd"] == pytest.approx(table["y"].sem(), rel=0.04)


def test_a_regressions_standard_errors_are_statsmodels():
    api = pytest.importorskip("statsmodels.api")
    rng = np.random.default_rng(0)
    table = series(rng.poisson(20, 40), x=rng.normal(size=40))
    model = cz.Trend(cz.Poisson("y ~ x"), time="t", walk=False, drift=True)
    ours = model.fit(table, "elastic_net", penalty=0).summary()
    theirs = api.GLM(table["y"], api.add_constant(table[["x", "t"]]), api.families.Poisson()).fit()
    assert_allclose(ours.loc[["coef[x]", "drift"], "sd"], theirs.bse[1:], rtol=0.05)


def test_kalman_errors_are_statsmodels():
    api = pytest.importorskip("statsmodels.api")
    table = cz.datasets.korn(years=60, seed=0)
    smoothed = cz.Trend(cz.Normal("observed"), time="year").fit(table, "kalman").smoothed(horizon=3)
    values = np.r_[table["observed"], [np.nan] * 3]
    theirs = api.tsa.UnobservedComponents(values, "local level", use_exact_diffuse=True)
    error = theirs.fit(disp=False).smoothed_state_cov[0, 0] ** 0.5
    assert_allclose(smoothed["upper"] - smoothed["mean"], 1.68 * error, rtol=0.08)


@pytest.mark.parametrize("method", POINT_METHODS)
@pytest.mark.parametrize("family", [cz.Normal, cz.Tweedie])
def test_point_fits_do_not_depend_on_units_row_order_or_the_periods_names(method, family):
    table = book(insurers=1, ages=2)
    formula = "ratio ~ x" if method in ("elastic_net", "factor") else "ratio"
    model = cz.Trend(family(formula, weights="premium"), time="year", segments="line", policy="age")
    options = {"repeats": 1} if method in ("elastic_net", "factor") else {}
    changed = table.assign(
        ratio=1e7 * table["ratio"],
        x=1e-5 * table["x"],
        premium=1e3 * table["premium"],
        year=table["year"] - 1996,
    )
    one, other = (
        model.fit(each, method, seed=1, **options).forecast(2)
        for each in (table, changed.sample(frac=1, random_state=0))
    )
    assert_allclose(other["mean"], 1e7 * one["mean"], rtol=1e-4)
    assert_allclose(other, 1e7 * one, rtol=0.01)
    assert ((one["lower"] < one["mean"]) & (one["mean"] < one["upper"])).all()
