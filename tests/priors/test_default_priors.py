"""Default priors where data are sparse, or have no claim."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import claimzoo as cz


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(7)
    table = pd.DataFrame({"value": rng.lognormal(0, 1, 4000), "age": rng.uniform(18, 80, 4000)})
    return table.assign(rare=table.index < 4, n=rng.poisson(0.2, 4000))


def slope_prior(model, table, saved_format=2):
    problem = model._bind(table)
    problem.saved_format = saved_format
    prior = next(each.prior for each in problem.parameters if each.name.endswith("coef"))
    return problem.rows.design if isinstance(model, cz.Credibility) else problem.rows.responses[
        "count"
    ].design, prior.arguments["sigma"]


@pytest.mark.parametrize("kind", [cz.Credibility, cz.HMM])
@pytest.mark.parametrize(
    "terms",
    [
        "bs(value, df=6)",
        "cr(value, df=4, constraints='center')",
        "cc(value, df=4, constraints='center')",
        "poly(value, 3)",
        "value + I(value**2)",
        "age:C(rare)",
    ],
)
def test_no_rows_prior_allows_an_absurd_premium(book, kind, terms):
    design, deviations = slope_prior(kind(cz.Poisson(f"n ~ {terms}")), book)
    assert np.sqrt(design[:, 1:] ** 2 @ deviations**2).max() < 5


@pytest.mark.parametrize("kind", [cz.Credibility, cz.HMM])
def test_plain_covariates_and_old_fits_keep_one_unit_for_each_deviation(book, kind):
    assert_allclose(slope_prior(kind(cz.Poisson("n ~ age")), book)[1], 1 / book.age.std(ddof=0))
    design, deviations = slope_prior(kind(cz.Poisson("n ~ bs(value, df=6)")), book, 1)
    assert_allclose(deviations, 1 / design[:, 1:].std(axis=0))


@pytest.mark.parametrize("family", [cz.Poisson, cz.NegativeBinomial])
@pytest.mark.parametrize("kind", ["HMM", "Credibility"])
def test_a_quiet_table_is_priced_about_as_under_jeffreys_prior(kind, family):
    rows = pd.DataFrame({"n": 0, "years": 30.0, "g": np.arange(12) % 6})
    response = family("n", exposure="years")
    model = cz.HMM(response, states=1) if kind == "HMM" else cz.Credibility(response, ["g"])
    found = model.fit(rows, seed=1, progress=False, chains=2).predict(rows).iloc[0]
    jeffreys = stats.gamma(0.5, scale=1 / 12)
    assert 0.5 < found["mean"] / jeffreys.mean() < 2
    assert 0.5 < found["upper"] / jeffreys.ppf(0.95) < 2


@pytest.mark.parametrize("terms", ["old", "0 + C(old)"])
def test_a_claim_free_level_does_not_drag_an_hmms_prior_to_zero(book, terms):
    rows = book.head(200).assign(old=book.age > 50, n=book.n * (book.age <= 50))
    fit = cz.HMM(cz.Poisson(f"n ~ {terms}"), states=1).fit(rows, seed=1, progress=False, chains=2)
    premiums = fit.predict(rows)["mean"].groupby(rows.old).sum()
    assert premiums[False] == pytest.approx(rows.n.sum(), rel=0.15)
    assert 0.3 < premiums[True] < 4
