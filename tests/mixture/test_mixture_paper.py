"""Teodorescu (2009): its figures, its conclusion, and the tests of fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import claimzoo as cz
from claimzoo.mixture.validation import goodness


@pytest.mark.parametrize(
    ("statistic", "p_value", "digits"),
    # The first statistic is printed to four digits, which moves its p-value by 5%.
    [
        (0.2191, 3.4568e-49, 5e-2),
        (0.084911, 9.4979e-8, 2e-4),
        (0.032258, 0.1753, 3e-4),
        (0.012623, 0.99227, 1e-5),
    ],
)
def test_the_papers_p_values_and_critical_value(statistic, p_value, digits):
    result = goodness.ks_result(statistic, 1161, 0.05)
    assert result.p_value == pytest.approx(p_value, rel=digits, abs=0)
    assert result.critical_value == pytest.approx(0.039712, abs=1e-6)


@pytest.mark.parametrize("source", [2, 12])
@pytest.mark.parametrize("seed", range(5))
def test_raw_amounts_fail_and_logs_pass(source, seed):
    claims = cz.datasets.teodorescu(components=source, seed=seed)
    raw = cz.Mixture(cz.Normal("claim"), 2).fit(claims, "em", seed=1)
    logs = cz.Mixture(cz.LogNormal("claim"), 2).fit(claims, "em", seed=1)
    assert raw.ks_test(bootstrap=0).rejected
    assert not logs.ks_test(bootstrap=0).rejected
    assert cz.compare({"raw": raw, "logs": logs}).best == "logs"


@pytest.mark.parametrize(("family", "size"), [(cz.Normal, 15), (cz.LogNormal, 12), (cz.Gamma, 15)])
def test_the_papers_largest_mixtures_converge(family, size, paper_claims, paper_em):
    fit = cz.Mixture(family("claim"), size).fit(paper_claims, "em", seed=1)
    assert fit.converged
    assert fit.loglik > paper_em.loglik
    assert fit.bic > paper_em.bic


def test_fifteen_normals_fail_when_as_wide_as_the_papers(paper_claims):
    fit = cz.Mixture(cz.Normal("claim"), 15).fit(paper_claims, "em", seed=1, variance_floor=0.19)
    assert fit.posterior["sigma"].min() ** 2 == pytest.approx(3.88e13, rel=0.25)
    assert fit.ks_test(bootstrap=0).rejected


def test_table_two_is_recovered_on_its_own_scale():
    claims = cz.datasets.teodorescu(2_000_000, seed=0)
    table = cz.Mixture(cz.LogNormal("claim"), 2).fit(claims, "em", seed=1).components("log10")
    printed = [[0.24952, 6.5099, 0.16683], [0.75048, 7.1363, 0.15337]]
    np.testing.assert_allclose(table, printed, atol=0.03)


@pytest.mark.parametrize(("table", "components"), [(1, 2), (1, 15), (2, 12)])
def test_simulated_claims_have_the_papers_mean(table, components):
    claims = cz.datasets.teodorescu(400_000, table=table, components=components, seed=0)
    # The logarithmic fit is smoothed, which raises its mean.
    assert claims["claim"].mean() == pytest.approx(17_126_337, rel=0.01 if table == 1 else 0.1)
    assert claims["component"].nunique() == components


def test_descriptive_statistics(paper_em, paper_claims):
    found, amounts = paper_em.descriptive_statistics(), paper_claims["claim"]
    assert found["skewness"] == pytest.approx(stats.skew(amounts, bias=False))
    assert found["excess_kurtosis"] == pytest.approx(stats.kurtosis(amounts, bias=False))
    assert list(found[["claims", "skewness_se", "kurtosis_se"]].round(2)) == [1161, 0.07, 0.14]


def test_statistics_match_scipy(paper_claims):
    fit = cz.Mixture(cz.LogNormal("claim"), 1).fit(paper_claims, "em", seed=1)
    logs = np.log(paper_claims["claim"])
    known = {"loc": logs.mean(), "scale": logs.std(ddof=0)}
    for name, test in (("ks", fit.ks_test), ("ad", fit.ad_test)):
        theirs = stats.goodness_of_fit(
            stats.norm, logs, known_params=known, statistic=name, n_mc_samples=1
        )
        assert test(bootstrap=0).statistic == pytest.approx(theirs.statistic, rel=1e-6)


def test_anderson_darling_has_its_published_critical_values():
    for alpha, value in ((0.1, 1.933), (0.05, 2.492), (0.01, 3.878)):
        assert goodness.ad_result(1.0, 100, alpha).critical_value == pytest.approx(value, abs=1e-3)


def test_bootstrap_finds_the_critical_values_for_a_fitted_normal():
    table = pd.DataFrame({"claim": np.random.default_rng(0).normal(size=400)})
    fit = cz.Mixture(cz.Normal("claim"), 1).fit(table, "em", seed=1)
    # Stephens' values for an estimated mean and variance; the known-parameter ones are far higher.
    assert fit.ks_test(bootstrap=999).bootstrap_critical_value == pytest.approx(
        0.895 / 20, rel=0.05
    )
    assert fit.ad_test(bootstrap=999).bootstrap_critical_value == pytest.approx(0.752, rel=0.1)


def test_pits_are_uniform_under_limits_deductibles_and_point_masses(full_fit, messy):
    rng, severity = np.random.default_rng(0), full_fit._severity[:1]
    terms = full_fit._problem.claims.take(np.tile(np.arange(len(messy)), 40))
    claims = terms._replace(amount=terms.simulate(severity, rng)[0])
    assert stats.kstest(goodness.pit(claims, severity, rng), "uniform").pvalue > 0.01
    result = full_fit.ks_test(bootstrap=19)
    assert result.bootstrap_critical_value < result.critical_value
