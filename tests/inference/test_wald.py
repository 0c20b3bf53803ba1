import numpy as np
import pandas as pd
import preliz as pz
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import claimzoo as cz


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"t": range(300), "x": rng.normal(size=300)})
    return table.assign(n=rng.poisson(np.exp(1 + 0.3 * table["x"])))


@pytest.mark.parametrize("recursion", ["compiled", "scan"])
def test_a_one_state_hmm_has_the_errors_and_bounds_of_a_glm(rows, recursion):
    model = cz.HMM(cz.Poisson("n ~ x"), states=1, time="t", recursion=recursion)
    fit, glm = model.fit(rows, "em"), smf.poisson("n ~ x", rows).fit(disp=0)
    errors = fit.summary().loc[["count_intercept[0]", "count_coef[0, x]"], "sd"]
    assert_allclose(errors, glm.bse, rtol=1e-3)
    bounds = glm.get_prediction(rows.head(5)).conf_int(alpha=0.1)
    assert_allclose(fit.predict(rows.head(5))[["lower", "upper"]], bounds, rtol=0.005)


def test_a_lognormal_has_its_closed_form_errors():
    losses = np.random.default_rng(1).lognormal(7, 1.2, 400)
    table = cz.Mixture(cz.LogNormal("loss"), 1).fit(pd.DataFrame({"loss": losses}), "em").summary()
    median, sigma = table["mean"]
    assert_allclose(table["sd"], [median * sigma / 20, sigma / np.sqrt(800)], rtol=1e-3)


def test_an_estimate_on_its_boundary_has_no_interval(istanbul_em):
    table = istanbul_em.summary()
    assert table.loc[["initial[0]", "initial[1]"], ["sd", "lower", "upper"]].isna().all(axis=None)
    assert (table.filter(like="count_rate", axis=0)["sd"] > 0).all()


def test_a_point_method_says_that_it_ignores_priors_and_its_errors_ignore_them_too(rows):
    plain = cz.HMM(cz.Poisson("n"), states=1)
    stated = cz.HMM(cz.Poisson("n"), states=1, priors={"count_rate": pz.Weibull(9, 1)})
    fit = stated.fit(rows, "em", seed=1)
    assert "does not use priors, so those on 'count_rate'" in repr(fit)
    assert_allclose(fit.summary(), plain.fit(rows, "em", seed=1).summary())
