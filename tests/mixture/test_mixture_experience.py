"""A mixture's figures beside the claims' own experience."""

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import claimzoo as cz
from claimzoo.mixture.validation.goodness import fitted_ad_p_value

QUICK = {"em": {}, "nuts": {"tune": 400, "draws": 600}}


def fitted(losses, method="em", family=cz.LogNormal, components=1, **terms):
    model = cz.Mixture(family("loss"), components, **terms)
    return model.fit(
        pd.DataFrame({"loss": losses}), method, seed=1, progress=False, **QUICK[method]
    )


@pytest.fixture(scope="module")
def heavy():
    rng = np.random.default_rng(0)
    body = rng.lognormal(6, 0.8, 4000)
    return np.where(body > 1500, 1500 * (1 + rng.pareto(1.3, 4000)), body)


@pytest.mark.parametrize("method", QUICK)
@pytest.mark.parametrize("terms", [{}, {"truncated_below": 200, "censored_above": 60_000}])
def test_a_light_tail_is_named_and_a_pareto_tail_mends_it(heavy, method, terms):
    losses = np.minimum(heavy[heavy >= 200], 60_000) if terms else heavy
    light, mended = (fitted(losses, method, **terms, tail_above=each) for each in (None, 1500))
    (message,) = light.diagnostics.misfits
    assert "too light" in message
    assert "tail_above=" in message
    with pytest.warns(cz.DataWarning, match="burning cost"):
        light.layer(10_000, 40_000)
    assert not mended.diagnostics.misfits
    truth = stats.norm.sf(np.log(1500), 6, 0.8) * 1500**1.3 * (1e4**-0.3 - 5e4**-0.3) / 0.3
    price = mended.bounds("layer", 10_000, 40_000, interval=0.95).iloc[0]
    assert price["lower"] < truth < price["upper"]


@pytest.mark.parametrize(
    "figure",
    [
        lambda fit: fit.tvar(0.99),
        lambda fit: fit.quantile([0.5, 0.9995]),
        lambda fit: fit.increased_limit_factor([1e4, 1e5], 5e3),
        lambda fit: fit.deductible_credit(8e3),
        lambda fit: fit.mean(above=5e3),
        lambda fit: fit.bounds("layer", 1e4, np.inf),
    ],
)
def test_every_figure_of_the_tail_answers_to_the_burning_cost(heavy, figure):
    with pytest.warns(cz.DataWarning, match="burning cost"):
        figure(fitted(heavy))


def test_an_undeclared_cap_makes_the_tail_too_heavy():
    losses = np.random.default_rng(0).lognormal(0, 1.5, 3000)
    assert "too heavy" in fitted(losses[losses < 15]).diagnostics.misfits[0]


def test_right_models_are_seldom_blamed_and_their_p_values_are_uniform():
    blamed, chances = 0, []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        terms = {"deductible": rng.choice([0, 1.0], 900), "limit": rng.choice([6, np.nan], 900)}
        table = pd.DataFrame({"loss": np.fmin(rng.lognormal(1, 1, 900), terms["limit"]), **terms})
        model = cz.Mixture(
            cz.LogNormal("loss"), 1, truncated_below="deductible", censored_above="limit"
        )
        fit = model.fit(table.query("loss >= deductible"), "em", seed=1)
        blamed += bool(fit.diagnostics.misfits)
        chances.append(fitted_ad_p_value(fit._problem.sample, fit._values[0]))
    assert blamed <= 3
    assert stats.binomtest(int((np.array(chances) < 0.25).sum()), 60, 0.25).pvalue > 0.01


@pytest.mark.parametrize("method", QUICK)
@pytest.mark.parametrize("family", [cz.LogNormal, cz.Gamma])
def test_ties_at_the_truncation_point_hide_no_losses(method, family):
    truth = stats.lognorm(1, scale=900) if family is cz.LogNormal else stats.gamma(2, scale=700)
    losses = np.r_[truth.rvs(4000, 0), [300.0] * 80]
    with pytest.warns(cz.DataWarning, match="tied claims"):
        fit = fitted(losses[losses >= 300], method, family, 2, truncated_below=300)
    assert fit.mean().mean() == pytest.approx(losses.mean(), rel=0.08)
    assert fit.components()["weight"].min() == pytest.approx(0.02, abs=0.015)
    assert_allclose(fit.survival(2000), fit.survival(2000, above=300) * fit.survival(299.99), 1e-3)


def test_figures_that_rest_mostly_on_unseen_losses_say_so():
    losses = np.random.default_rng(0).lognormal(0, 1, 100_000)
    fit = fitted(losses[losses >= 1.5], truncated_below=1.5)
    fit.mean(above=1.5)
    with pytest.warns(cz.DataWarning, match="mostly unseen.*only 0.3"):
        fit.mean()


def test_wald_bounds_are_those_of_the_lognormals_closed_form():
    logs = np.random.default_rng(0).normal(3, 0.7, 2000)
    fit, variance = fitted(np.exp(logs)), logs.var()
    error = np.sqrt((variance + variance**2 / 2) / len(logs))
    expected = np.exp(stats.norm.interval(0.9, logs.mean() + variance / 2, error))
    for table in (fit.bounds("mean"), fit.predict(pd.DataFrame(index=[0]))):
        assert_allclose(table[["lower", "upper"]].iloc[0], expected, rtol=2e-3)
    assert fit.bounds("layer", [10, 50], 20).index.tolist() == ["20 xs 10", "20 xs 50"]
    assert fit.plot("survival").axes[0].collections


@pytest.mark.parametrize("width", [0.2, 1.5])
def test_the_order_of_the_priors_changes_nothing(width):
    rng = np.random.default_rng(0)
    losses = np.r_[rng.lognormal(2, 0.3, 30), rng.lognormal(5, 0.5, 20)]
    priors = [pz.LogNormal(2, width), pz.LogNormal(5, width)]
    one, other = (
        fitted(losses, "nuts", components=2, priors={"median": each})
        for each in (priors, priors[::-1])
    )
    assert_allclose(one.summary()["mean"], other.summary()["mean"], rtol=0.02)
    assert_allclose(one.prior_sensitivity()["prior"], other.prior_sensitivity()["prior"], atol=0.03)


def test_checks_and_tests_do_not_depend_on_unit_or_row_order(heavy):
    losses = np.minimum(heavy, 2e4)
    one, other = fitted(losses, censored_above=2e4), fitted(losses[::-1] / 1e3, censored_above=20)
    assert len(one.diagnostics.misfits) == len(other.diagnostics.misfits) == 1
    assert_allclose(*(fit.ad_test(bootstrap=19).table for fit in (one, other)), rtol=1e-4)
    assert_allclose(one.bounds("quantile", 0.5), 1e3 * other.bounds("quantile", 0.5), rtol=1e-4)


def test_wald_bounds_follow_a_curved_ridge_of_the_likelihood():
    losses = 1 + np.random.default_rng(0).pareto(1.4, 2000) * 0.9
    fit, paid = fitted(losses, truncated_below=1), np.clip(losses - 5, 0, 10)
    lower, upper = fit.bounds("layer", 5, 10, above=1).iloc[0, 1:]
    assert upper - lower == pytest.approx(2 * 1.645 * stats.sem(paid), rel=0.3)
