"""Curves and surfaces, against mgcv 1.8-41, the cubic spline and the truth."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate

import claimzoo as cz
from terms.curves import GRID, book, true_rate


@pytest.fixture(scope="module")
def fit():
    return cz.Credibility(cz.Poisson("n ~ s(age) + s(east, north)")).fit(book(), "laplace", seed=1)


def test_the_curve_and_the_surface_agree_with_mgcv_within_their_intervals(fit):
    theirs = pd.read_csv(Path(__file__).with_name("mgcv.csv"))
    ours = np.log(fit.predict(GRID))
    assert (abs(ours["mean"] - theirs.log_rate) < 1.645 * theirs.se).all()
    assert theirs.log_rate.between(ours["lower"], ours["upper"]).all()
    assert_allclose((ours["upper"] - ours["lower"]) / 3.29, theirs.se, rtol=0.3)


def test_its_intervals_hold_the_truth(fit):
    rows = book().head(2_000)
    found = fit.predict(rows)
    assert 0.8 < true_rate(rows).between(found["lower"], found["upper"]).mean() <= 1


def test_its_penalty_is_that_of_the_cubic_smoothing_spline():
    x = np.linspace(0, 1, 101)
    rows = pd.DataFrame({"x": x, "y": np.sin(7 * x) + np.random.default_rng(0).normal(0, 0.3, 101)})
    (term,) = cz.Credibility(cz.Normal("y ~ s(x, k=101)"))._bind(rows).terms
    centred = rows.y - np.polyval(np.polyfit(x, rows.y, 1), x)
    precision = (term.contrasts.T @ term.contrasts).toarray()
    bend = np.cos(2 * np.pi * x) - np.polyval(np.polyfit(x, np.cos(2 * np.pi * x), 1), x)
    per_integral = bend @ precision @ bend / (8 * np.pi**4)
    ours = np.linalg.solve(np.eye(101) + 1e-3 * precision / per_integral, centred)
    assert_allclose(ours, interpolate.make_smoothing_spline(x, centred, lam=1e-3)(x), atol=0.01)


def test_it_is_continuous_within_the_range_and_level_beyond_it(fit):
    ages = np.r_[-100, 0, np.linspace(17, 81, 2_000), 200]
    found = np.log(fit.predict(pd.DataFrame({"age": ages, "east": 0.5, "north": 50}))["mean"])
    assert found.diff().abs().max() < 0.01
    assert found[0] == found[2]
    assert found.iloc[-1] == found.iloc[-2]


def test_a_long_tail_without_claims_does_not_inflate_the_total(real_data):
    rows = pd.read_csv(real_data / "swmotorcycle.csv.gz").query("Exposure > 0")
    claims = cz.Poisson("ClaimNb ~ s(VehAge) + s(OwnerAge)", exposure="Exposure")
    found = cz.Credibility(claims).fit(rows, "laplace", seed=1).predict(rows)
    assert found["mean"].sum() == pytest.approx(rows.ClaimNb.sum(), rel=0.005)


def test_one_stray_value_leaves_the_rest_of_the_curve_alone(fit):
    rows = book()
    rows.loc[0, "age"] = 9_999
    strayed = fit.model.fit(rows, "laplace", seed=1)
    assert_allclose(strayed.predict(GRID)["mean"], fit.predict(GRID)["mean"], rtol=0.04)


def test_the_relativities_are_the_heights_at_the_knots_and_the_surface_gets_a_map(fit):
    rows = fit.relativities().loc["s(age)", "relativity"]
    at = pd.DataFrame({"age": rows.index.astype(float), "east": 0.5, "north": 50})
    ratio = fit.predict(at)["mean"] / rows.to_numpy()
    assert_allclose(ratio, ratio.mean(), rtol=0.003)
    panel = fit.plot().axes[1]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("east", "north")
