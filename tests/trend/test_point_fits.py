"""The elastic net and the baselines, against other libraries."""

import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate

import claimzoo as cz
from claimzoo import drift_encoding, walk_encoding
from claimzoo.trend.baselines import elastic_net, kalman, solver
from trend.books import NESTED, RESPONSES, book

SERIES = cz.Trend(cz.Normal("observed"), time="year")
LOGGED = cz.Trend(cz.LogNormal("ratio ~ x", weights="premium"), **NESTED)


def net(model, table, **options):
    return model.fit(table, "elastic_net", **{"seed": 1, "repeats": 1, **options})


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("power", [0, 1, 1.6, 2])
def test_elastic_net_equals_glum_on_the_public_encodings(power, is_sparse, monkeypatch):
    glum = pytest.importorskip("glum")
    monkeypatch.setattr(solver, "_DENSE_ENTRIES", 0 if is_sparse else 10**6)
    table = book(insurers=1).assign(rate=lambda t: t["claims"] / t["premium"])
    response, column = {
        0: (cz.Normal("ratio ~ x", weights="premium"), "ratio"),
        1: (cz.Poisson("claims ~ x", exposure="premium"), "rate"),
        1.6: (cz.Tweedie("rate ~ x", weights="premium", power=1.6), "rate"),
        2: (cz.Gamma("ratio ~ x", weights="premium"), "ratio"),
    }[power]
    model = cz.Trend(response, time="year", segments="line", drift=True, momentum=0.25)
    fit = net(model, table, penalty=0.003)

    walk, lines = walk_encoding(8, momentum=0.25).to_numpy(), np.eye(2)
    fixed = table["x"] / (2 * table["x"].std(ddof=0)), np.tile(drift_encoding(8), 2)
    design = np.c_[*fixed, lines.repeat(8, axis=0), np.tile(walk, (2, 1)), np.kron(lines, walk)]
    value, weight = table[column].to_numpy(), table["premium"].to_numpy()
    mean = np.average(value, weights=weight)
    unit = mean if power else np.sqrt(np.average((value - mean) ** 2, weights=weight))
    reference = glum.GeneralizedLinearRegressor(
        family=glum.TweedieDistribution(power),
        link="log" if power else "identity",
        alpha=0.003,
        l1_ratio=0.75,
        gradient_tol=1e-9,
    ).fit(design, value / unit, weight)
    ours = fit.predict(table.assign(premium=1.0))["mean"]
    np.testing.assert_allclose(ours, unit * reference.predict(design), rtol=1e-4)


@pytest.mark.parametrize("name", RESPONSES)
def test_every_response_takes_every_component(name):
    options = {"drift": True, "slope_walk": "line", "shocks": "line", "seasons": 2}
    model = cz.Trend(RESPONSES[name], **NESTED, **options, reversion=0.1, varying="x")
    table = book().query("claims > 0") if name == "gamma" else book()
    fit = net(model, table, folds=3)
    assert fit.diagnostics.ok
    total = fit.predict(table)["mean"].sum()
    assert total == pytest.approx(table[model.response.column].sum(), rel=0.05)
    assert np.isfinite(fit.log_score(table)).all()


def test_it_finds_the_one_change():
    changes = net(LOGGED, book()).changes(total=True)
    assert changes.loc[("line", "motor", 2005), "mean"] == pytest.approx(0.5, abs=0.12)
    assert changes.index[0][2] == 2005


def test_cross_validation_chooses_momentum_for_a_smooth_curve():
    years = np.arange(30)
    noise = np.random.default_rng(0).normal(0, 0.05, 30)
    table = pd.DataFrame({"year": years, "observed": np.sin(years / 5) + noise})
    fit = net(replace(SERIES, momentum="auto"), table, repeats=3)
    assert fit.posterior["momentum"].item() >= 0.5
    best = fit.penalty_scores().nsmallest(1, "deviance")
    assert best["momentum"].item() == fit.posterior["momentum"].item()


def test_folds_by_entity_keep_its_rows_together():
    problem, options = LOGGED._bind(book(insurers=5)), elastic_net.ElasticNetOptions
    rng = np.random.default_rng(0)
    for fold in elastic_net._splits(problem, options(folds_by="insurer", repeats=3), rng):
        assert (pd.Series(fold).groupby(problem.reader.rows.series).nunique() == 1).all()
        assert np.bincount(fold).tolist() == [16] * 5


def test_a_student_response_shrugs_off_an_outlier():
    table = book()
    table.loc[3, "ratio"] = 90
    fit = net(cz.Trend(RESPONSES["student"], **NESTED), table)
    assert np.abs(fit.predict(table)["mean"] - table["true"]).max() < 0.15
    assert fit.outliers().index.tolist() == [3]


def test_a_fit_at_its_iteration_cap_says_so(monkeypatch):
    for name, cap in {"_MAX_SWEEPS": 2, "_QUICK_SWEEPS": 1, "_MAX_LEAPS": 0}.items():
        monkeypatch.setattr(solver, name, cap)
    with pytest.warns(cz.ConvergenceWarning, match="cap on iterations"):
        assert not net(LOGGED, book(), penalty=1e-4).converged


def test_30000_series_fit_in_modest_memory():
    rng = np.random.default_rng(0)
    series, year = np.indices((30_000, 6)).reshape(2, -1)
    level = rng.normal(size=30_000)[series]
    table = pd.DataFrame({"id": series, "year": year, "y": level + rng.normal(0, 0.3, 180_000)})
    tracemalloc.start()
    fit = net(cz.Trend(cz.Normal("y"), time="year", segments="id"), table, penalty=3e-6)
    predicted, peak = fit.predict(table)["mean"], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500e6
    assert np.std(predicted - level) < 0.25


@pytest.mark.parametrize("seed", range(4))
def test_kalman_equals_statsmodels(seed):
    api = pytest.importorskip("statsmodels.api")
    table = cz.datasets.korn(years=40, seed=seed)
    table.loc[7, "observed"] = np.nan
    value = table["observed"].to_numpy()
    ours = kalman.smooth(np.nan_to_num(value), 1.0 * ~np.isnan(value))
    theirs = api.tsa.UnobservedComponents(value, "local level", use_exact_diffuse=True)
    variances = [ours.noise_variance, ours.step_variance]
    assert ours.loglik == pytest.approx(theirs.loglike(variances))
    smoothed = SERIES.fit(table, "kalman").smoothed()["mean"]
    np.testing.assert_allclose(smoothed, theirs.smooth(variances).smoothed_state[0], rtol=1e-9)
    np.testing.assert_allclose(variances, theirs.fit(disp=False).params, rtol=2e-3, atol=1e-6)


def test_spline_equals_scipys_by_cross_validation():
    years = np.arange(25.0)
    value = np.sin(years / 3) + np.random.default_rng(1).normal(0, 0.2, 25)
    fit = SERIES.fit(pd.DataFrame({"year": years, "observed": value}), "spline")
    expected = interpolate.make_smoothing_spline(years, value)(years)
    np.testing.assert_allclose(fit.smoothed()["mean"], expected, atol=0.02)


def test_mean_is_each_series_weighted_mean_and_its_parents_for_a_new_one():
    table = book()
    fit = cz.Trend(cz.Poisson("claims", exposure="premium"), **NESTED).fit(table, "mean")
    sums = table.groupby(["line", "insurer"])[["claims", "premium"]].sum()
    levels = fit.smoothed(horizon=1)["mean"].xs(2009, level="year")
    np.testing.assert_allclose(levels, sums["claims"] / sums["premium"])
    new = pd.DataFrame({"line": ["home"], "insurer": [9], "year": [2003], "premium": [1.0]})
    assert levels["home"].min() < fit.predict(new)["mean"].item() < levels["home"].max()


def test_factor_runs_from_the_mean_to_each_years_own_value():
    table = cz.datasets.korn(seed=1)
    none, full = (SERIES.fit(table, "factor", penalty=p) for p in (math.inf, 0))
    np.testing.assert_allclose(none.smoothed()["mean"], table["observed"].mean())
    np.testing.assert_allclose(full.smoothed()["mean"], table["observed"], rtol=1e-7)
    assert full.forecast(1)["mean"].item() == pytest.approx(table["observed"].mean())


def test_bagging_is_seeded_and_follows_a_shift():
    table = cz.datasets.korn(years=20, seed=1)
    table.loc[10:, "observed"] += 20
    one, same, other = (SERIES.fit(table, "kalman_bagged", seed=s).smoothed() for s in (1, 1, 2))
    assert one.equals(same)
    assert not one.equals(other)
    assert one["mean"].iloc[-1] - one["mean"].iloc[0] > 15


def test_baselines_refuse_covariates_and_note_short_series():
    with pytest.raises(ValueError, match="without covariates"):
        LOGGED.fit(book(), "kalman")
    fit = SERIES.fit(cz.datasets.korn(years=4, seed=1), "spline")
    assert "get their mean" in fit.diagnostics.notes[0]


def test_a_baseline_names_the_components_that_it_ignores():
    model = cz.Trend(cz.LogNormal("observed"), time="year", drift=True, seasons=2)
    fit = model.fit(cz.datasets.korn(seed=1), "mean")
    assert "does not use drift=, seasons=" in " ".join(fit.diagnostics.notes)


@pytest.mark.parametrize("method", ["mean", "kalman"])
def test_lognormal_totals_are_fitted_as_their_averages_are(method):
    table = cz.datasets.korn(seed=1).assign(n=[1, 40, 2, 9, 5, 1, 30, 3, 7, 12])
    table["total"] = table.observed * table.n
    totals, averages = (
        cz.Trend(cz.LogNormal(name, claims="n", average=name != "total"), time="year")
        for name in ("total", "observed")
    )
    found, expected = (each.fit(table, method).smoothed() for each in (totals, averages))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4)
    pd.testing.assert_frame_equal(totals.describe(table), averages.describe(table))


@pytest.mark.parametrize("l1_ratio", [0.75, 1.0])
def test_leaping_by_the_signs_reaches_plain_descents_answer(l1_ratio, monkeypatch):
    def premiums(quick_sweeps):
        monkeypatch.setattr(solver, "_QUICK_SWEEPS", quick_sweeps)
        return net(LOGGED, book(), penalty=1e-3, l1_ratio=l1_ratio).predict(book())["mean"]

    np.testing.assert_allclose(premiums(3), premiums(90_000), rtol=1e-4)
