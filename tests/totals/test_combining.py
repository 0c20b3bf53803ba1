"""Combined lines, against closed forms and brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import claimzoo as cz
from stated_books import SIGMA, figures, lognormal_fit, poisson_fit

MATRIX = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])


def reserve(distribution):
    """A fit that offers draws of a total."""
    fit = lognormal_fit()
    fit._total_draws = lambda: distribution.ppf((np.arange(100_000) + 0.5) / 100_000)
    return fit


@pytest.fixture(scope="module")
def normals():
    return {
        name: reserve(stats.norm(100, sd)) for name, sd in zip("abc", (10, 20, 30), strict=True)
    }


@pytest.fixture(scope="module")
def lines():
    counts, one = poisson_fit(), pd.DataFrame({"rate": [1.0]})
    fire, motor = (cz.aggregate(counts, lognormal_fit(m), n * one) for m, n in [(5, 1), (1, 6)])
    return {"fire": fire, "motor": motor}


def test_normal_lines_have_the_closed_form_allocation(normals):
    labelled = pd.DataFrame(MATRIX, list("abc"), list("abc")).iloc[::-1, [1, 0, 2]]
    total = cz.combine(normals, correlation=labelled, years=2**18, seed=1)
    covariance = MATRIX * np.outer([10, 20, 30], [10, 20, 30])
    sd, z = np.sqrt(covariance.sum()), stats.norm.ppf(0.99)
    beyond = stats.norm.pdf(z) / 0.01
    assert_allclose(figures(total), [300, sd, 300 + z * sd, 300 + beyond * sd], rtol=1e-3)
    table = total.allocation(0.99)
    assert_allclose(table["allocated"][:3], 100 + beyond * covariance.sum(axis=0) / sd, rtol=3e-3)
    assert table.loc["total", "allocated"] == pytest.approx(total.tvar(0.99))
    assert_allclose(total.correlation, MATRIX, atol=2e-3)


@pytest.mark.parametrize("copula", ["gaussian", "t"])
def test_brute_force_agrees(copula, lines):
    rng, years = np.random.default_rng(0), 1_000_000
    shape = [[1, 0.4], [0.4, 1]]
    joint = (
        stats.multivariate_t(shape=shape, df=4)
        if copula == "t"
        else stats.multivariate_normal(cov=shape)
    )
    by_line = joint.rvs(years, random_state=rng).T.copy()
    for row, (median, rate) in zip(by_line, [(5, 1), (1, 6)], strict=True):
        year = np.repeat(np.arange(years), rng.poisson(rate, years))
        own = np.bincount(year, median * rng.lognormal(0, SIGMA, len(year)), years)
        row[np.argsort(row)] = np.sort(own)
    total, expected = cz.combine(lines, correlation=0.4, copula=copula, seed=1), by_line.sum(axis=0)
    assert_allclose(figures(total), figures(expected), rtol=0.01)
    # At 99%, the brute force's own error in the smaller part is 0.6%.
    parts = by_line[:, expected > np.quantile(expected, 0.95)].mean(axis=1)
    assert_allclose(total.allocation(0.95)["allocated"][:2], parts, rtol=0.01)


@pytest.mark.parametrize("copula", ["gumbel", "clayton"])
def test_archimedean_copulas_have_their_own_diagonal(copula):
    uniform = reserve(stats.uniform())
    total = cz.combine({"a": uniform, "b": uniform}, correlation=0.5, copula=copula, years=2**17)
    larger, u = total.simulate(2**17)[["a", "b"]].max(axis=1), np.array([0.05, 0.5, 0.95])
    # A correlation of 0.5 is a tau of a third: a Gumbel parameter of 1.5, and a Clayton of 1.
    exact = u ** (2 ** (1 / 1.5)) if copula == "gumbel" else 1 / (2 / u - 1)
    assert_allclose([(larger <= each).mean() for each in u], exact, atol=2e-3)


@pytest.mark.parametrize("copula", ["gaussian", "t", "gumbel", "clayton"])
def test_lines_in_lockstep_add_their_figures(copula, lines):
    total = cz.combine(lines, correlation=1, copula=copula, years=50_000)
    alone = sum(figures(each) for each in lines.values())
    assert_allclose(figures(total)[[0, 2, 3]], alone[[0, 2, 3]], rtol=2e-3)


def test_years_that_tie_share_the_tail_and_totals_nest(lines):
    one = pd.DataFrame({"rate": [2.0]})
    capped = cz.aggregate(poisson_fit(), lognormal_fit(), one, aggregate_limit=3)
    total = cz.combine({"a": capped, "b": capped}, correlation=0, years=10_000)
    assert_allclose(total.allocation()["allocated"], [3, 3, 6])
    covered = cz.aggregate(poisson_fit(), lognormal_fit(), one, treaty=cz.Layer(2), years=10_000)
    group = cz.combine(
        {"both": total, "gross": covered, "net": covered.net}, correlation=0.2, years=10_000
    )
    assert "'gross' is gross of its treaty" in repr(group)
    table = group.simulate(50)
    assert_allclose(table[["both", "gross", "net"]].sum(axis=1), table["total"])
    assert "both" in {line.get_label() for line in group.plot().axes[1].lines}


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"correlation": 25}, "cannot be 25"),
        ({"correlation": np.nan}, "cannot be nan"),
        ({"correlation": "high"}, "must be a number"),
        ({"correlation": -0.6}, "not positive semidefinite"),
        ({"correlation": [[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]]}, "by 0.785 would mend it"),
        ({"correlation": np.triu(MATRIX)}, "not symmetric.*'a' and 'b'"),
        ({"correlation": MATRIX / 2}, "diagonal"),
        ({"correlation": np.eye(2)}, "3 lines"),
        ({"correlation": pd.DataFrame(MATRIX)}, "each of the lines"),
        ({"copula": "gauss"}, "Did you mean 'gaussian'"),
        ({"copula": "gumbel"}, "one correlation"),
        ({"copula": "t", "df": 0}, "df must be"),
        ({"df": 5}, "belongs to"),
        ({"lines": {"a": lognormal_fit}}, "has no total"),
        ({"lines": []}, "must name each"),
        ({"lines": {"total": None}}, "other than"),
    ],
)
def test_an_impossible_dependence_is_refused(stated, message, normals):
    with pytest.raises((ValueError, TypeError), match=message):
        cz.combine(**{"lines": normals, "correlation": MATRIX, "years": 1_000} | stated)
