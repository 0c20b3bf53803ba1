"""The closed forms, against numerical integration and simulation."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import claimzoo as cz
from claimzoo.mixture.distribution.families import FAMILIES
from claimzoo.mixture.distribution.severity import Severity


@pytest.fixture(scope="module", params=[cz.LogNormal, cz.Gamma, cz.Normal])
def fit(request, full_model, messy):
    table = messy.assign(deductible=messy["deductible"].where(messy["deductible"] > 100, -1e5))
    return full_model(request.param).fit(table, "em", seed=1)


def area(function, low, high):
    cuts = [low, *(x for x in (0, 100, 150, 400, 1000, 5000, 50_000) if low < x < high), high]
    return sum(integrate.quad(function, a, b)[0] for a, b in pairwise(cuts))


def survival_of(fit, above):
    severity = fit._severity
    return lambda x: min(severity.sf(x).item() / severity.survival_to(above).item(), 1)


@pytest.mark.parametrize("above", [100, 1000, 7000])
def test_limited_means_and_layers_are_areas_under_the_survival(fit, above):
    survival = survival_of(fit, above)
    for limit in (120, 1000, 4000, 20_000):
        expected = area(survival, 0, limit)
        assert fit.limited_mean(limit, above=above).item() == pytest.approx(expected, rel=1e-7)
    for start, width in ((0, 500), (900, 200), (3000, 9000), (30_000, 1e5)):
        expected = area(survival, start, start + width)
        assert fit.layer(start, width, above=above).item() == pytest.approx(expected, rel=1e-6)
        square = area(lambda x, a=start: 2 * (x - a) * survival(x), start, start + width)
        found = fit._severity.layer_square(start, start + width, above).item()
        assert found == pytest.approx(square, rel=1e-6)


def test_density_and_point_masses_add_up_to_the_cdf(fit):
    masses = fit.components()["weight"].iloc[2:].sum()
    inside = area(lambda x: fit._severity.pdf(np.array([x])).item(), 50, 9000)
    assert inside + masses == pytest.approx((fit.cdf(9000) - fit.cdf(50)).item(), rel=1e-7)
    slope = (fit.cdf(700.01, above=300) - fit.cdf(699.99, above=300)) / 0.02
    np.testing.assert_allclose(
        fit.pdf([200, 700], above=300).squeeze(), [0, slope.item()], rtol=1e-6
    )


@pytest.mark.parametrize("above", [None, 150, 6000])
def test_quantile_is_the_least_amount_that_reaches_p(fit, above):
    p = np.r_[1e-4, np.linspace(0.01, 0.99, 99), 1 - 1e-6]
    amounts = fit.quantile(p, above=above).to_numpy().ravel()
    assert (fit.cdf(amounts, above=above).to_numpy() >= p - 1e-12).all()
    assert (fit.cdf(amounts - 1e-6 * np.abs(amounts), above=above).to_numpy() < p).all()
    assert above == 6000 or 1000.0 in amounts


def test_tvar_is_the_average_of_higher_quantiles(fit):
    at_mass = fit.cdf(1000).item() - 0.01
    for p in (0.2, at_mass, 0.99):
        u = (np.arange(4000) + 0.5) / 4000
        average = (fit.quantile(1 - (1 - p) * u**3).to_numpy().ravel() * 3 * u**2).mean()
        assert fit.tvar(p).item() == pytest.approx(average, rel=1e-4)


def test_simulation_agrees_with_predict_and_the_cdf(fit):
    new = pd.DataFrame({"deductible": [-1e5, 1000, 6000], "limit": [900, 8000, 30_000]})
    drawn = fit.simulate(new, draws=100_000, seed=1).to_numpy()[0]
    error = drawn.std(axis=0) / np.sqrt(len(drawn))
    assert (np.abs(drawn.mean(axis=0) - fit.predict(new)["mean"]) < 4 * error).all()
    x = [1000, 2000, 5000, 7000]
    shares = (drawn[:, 1, None] <= x).mean(axis=0)
    np.testing.assert_allclose(shares, fit.cdf(x, above=1000).squeeze(), atol=0.006)


@pytest.mark.parametrize("sigma", [0.3, 2.5, 5.0, 12.0])
def test_layers_are_accurate_however_large_the_mean(sigma):
    one, none = np.ones((1, 1)), np.empty((1, 0))
    severity = Severity(FAMILIES["lognormal"], one, one, sigma * one, none[0], np.inf, none)
    for low, high in ((0.5, 2), (20, 30)):
        area = integrate.quad(stats.lognorm(sigma).sf, low, high, epsabs=0)[0]
        assert severity.layer(low, high).item() == pytest.approx(area, rel=1e-8, abs=0)


def test_normal_mean_counts_negative_claims():
    table = cz.datasets.teodorescu(table=1, seed=1)
    fit = cz.Mixture(cz.Normal("claim"), 2).fit(table, "em", seed=1)
    assert table["claim"].min() < 0
    assert fit.mean().item() == pytest.approx(table["claim"].mean(), rel=1e-6)


def test_factors_and_credits_are_ratios_of_limited_means(paper_nuts):
    low, high = paper_nuts.limited_mean(1e7), paper_nuts.limited_mean(5e7)
    np.testing.assert_allclose(paper_nuts.increased_limit_factor(5e7, 1e7), high / low)
    np.testing.assert_allclose(paper_nuts.deductible_credit(1e7), low / paper_nuts.mean())
    base = paper_nuts.limited_mean(1e6)
    credit = paper_nuts.deductible_credit(1e7, cap=5e7, above=1e6)
    np.testing.assert_allclose(credit, (low - base) / (high - base))


def test_figures_are_labelled_by_draw(paper_nuts):
    assert paper_nuts.tvar(0.99).dims == ("chain", "draw")
    assert list(paper_nuts.quantile([0.5, 0.9])["p"]) == [0.5, 0.9]
    tower = paper_nuts.layer([0, 1e7], [1e7, np.inf])
    assert list(tower["layer"]) == ["10,000,000 xs 0", "inf xs 10,000,000"]
    np.testing.assert_allclose(tower.sum("layer"), paper_nuts.mean())


def test_memberships_follow_bayes_rule(paper_em, paper_claims, full_fit, messy):
    weight, median, sigma = paper_em.components().to_numpy().T
    joint = weight * stats.lognorm.pdf(paper_claims[["claim"]], sigma, scale=median)
    np.testing.assert_allclose(
        paper_em.memberships(), joint / joint.sum(axis=1, keepdims=True), atol=1e-200
    )
    light = full_fit.thin(8)
    by_draw = light.memberships(per_draw=True)
    np.testing.assert_allclose(by_draw.mean(("chain", "draw")), light.memberships())
    assert (light.memberships()["at 150"] == (messy["claim"] == 150)).all()


def test_an_infinite_mean_is_reported():
    table = pd.DataFrame({"claim": stats.lomax(0.6).rvs(3000, 0)})
    fit = cz.Mixture(cz.LogNormal("claim"), 1, tail_above=5).fit(table, "em", seed=1)
    assert np.isfinite(fit.layer(10, 1000))
    assert "beyond the largest claim" in " ".join(fit.diagnostics.notes)
    with pytest.warns(cz.DataWarning, match="mean is infinite"):
        assert np.isposinf(fit.tvar(0.9))
    with pytest.warns(cz.DataWarning, match="mean is infinite"):
        assert np.isposinf(fit.predict(table.head(1))).all(axis=None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.quantile(99), "between 0 and 1"),
        (lambda fit: fit.cdf([1, np.nan]), "no blank"),
        (lambda fit: fit.limited_mean(-1), "0 or more"),
        (lambda fit: fit.layer([1, 2], [1, 2, 3]), "2 attachments but 3 limits"),
        (lambda fit: fit.mean(above=1e200), "no chance"),
        (lambda fit: fit.increased_limit_factor(10, 0), "basic_limit"),
        (lambda fit: fit.components("log2"), "log10"),
        (lambda fit: fit.ks_test(bootstrap=5), "too few"),
    ],
)
def test_bad_arguments_are_named(call, message, paper_em):
    with pytest.raises(ValueError, match=message):
        call(paper_em)
