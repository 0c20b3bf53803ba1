"""A trend by Laplace's method, against NUTS and against quadrature."""

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from scipy import stats

import claimzoo as cz

QUIET = {"seed": 1, "progress": False}


def book(response):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"line": np.repeat(range(8), 10), "year": np.tile(range(10), 8)})
    walks = rng.normal(0, 0.1, (8, 10)).cumsum(axis=1).ravel()
    mean = 3 * np.exp(rng.normal(0, 0.5, 8)[table["line"]] + walks)
    counts = rng.poisson(mean)
    values = {"n": counts, "size": mean * rng.lognormal(0, 0.2, 80), "cost": rng.gamma(counts)}
    return cz.Trend(response, time="year", segments=["line"]), table.assign(**values)


@pytest.mark.parametrize("response", [cz.Poisson("n"), cz.LogNormal("size"), cz.Tweedie("cost")])
def test_it_agrees_with_nuts(response):
    model, table = book(response)
    approximate, exact = (model.fit(table, m, draws=4_000, **QUIET) for m in ("laplace", "nuts"))
    assert approximate.diagnostics.ok
    for figures in (cz.TrendFit.smoothed, cz.TrendFit.summary):
        found, wanted = (figures(fit)[["mean", "lower", "upper"]] for fit in (approximate, exact))
        gaps = (found - wanted).abs().max(axis=1) / (wanted["upper"] - wanted["lower"]) * 3.29
        assert gaps.max() < 0.3


def test_the_skewness_of_few_claims_is_corrected():
    table = pd.DataFrame({"year": range(4), "n": [1, 0, 2, 1]})
    priors = {"intercept": pz.Normal(0, 2)}
    model = cz.Trend(cz.Poisson("n"), time="year", walk=False, priors=priors)
    points = np.linspace(-6, 4, 2_001)
    weights = np.exp(4 * points - 4 * np.exp(points)) * stats.norm.pdf(points, 0, 2)
    fit = model.fit(table, "laplace", draws=20_000, **QUIET)
    # The mode is at zero, a fifth of a standard deviation above the mean.
    exact = np.average(points, weights=weights)
    assert fit.posterior["intercept"].mean().item() == pytest.approx(exact, abs=0.025)


def test_its_check_fails_where_a_series_has_no_claims():
    table = pd.DataFrame({"line": [*"aaabbbccc"], "year": [1, 2, 3] * 3})
    table["n"] = [0, 0, 0, 900, 950, 880, 20, 25, 19]
    model = cz.Trend(cz.Poisson("n"), time="year", segments=["line"])
    with pytest.warns(cz.ConvergenceWarning, match="Use NUTS"):
        assert not model.fit(table, "laplace", **QUIET).diagnostics.ok


def test_it_is_labelled_and_saved(tmp_path):
    model, table = book(cz.Poisson("n"))
    fit = model.fit(table, "laplace", **QUIET)
    fit.save(tmp_path / "fit.nc")
    again = cz.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.forecast(2), fit.forecast(2))
    for figures in (again.forecast(2), again.smoothed(), again.changes(), again.summary()):
        assert figures.columns.name == "approximate"
    assert model.fit(table, "laplace", cores=1, **QUIET).posterior.equals(fit.posterior)


def test_a_prior_that_is_not_compiled_is_refused():
    priors = {"sigma": pz.Weibull(2, 1)}
    model = cz.Trend(cz.LogNormal("observed"), time="year", priors=priors)
    with pytest.raises(ValueError, match="Use NUTS"):
        model.fit(cz.datasets.korn(seed=1), "laplace")
