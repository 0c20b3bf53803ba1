"""The Laplace method against NUTS, dense algebra and a closed form, and its own check."""

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import claimzoo as cz
from claimzoo.gaussian.scales import ScaleLikelihood
from claimzoo.gaussian.working import Conditional, WorkingModel
from portfolios import PREMIUM, RESPONSES, portfolio

QUIET = {"seed": 1, "progress": False}


def largest_gap(approximate, exact):
    """In posterior standard deviations, of which a 90% interval spans 3.29."""
    away = (approximate - exact)[["mean", "lower", "upper"]].abs().max(axis=1)
    return (3.29 * away / (exact["upper"] - exact["lower"])).max()


@pytest.mark.parametrize("family", RESPONSES)
def test_it_agrees_with_nuts_in_every_family(family):
    rows, model = portfolio(1), cz.Credibility(RESPONSES[family], ["region", "brand"])
    approximate, exact = (model.fit(rows, m, draws=4_000, **QUIET) for m in ("laplace", "nuts"))
    rows = rows[rows.n > 0]
    assert largest_gap(approximate.predict(rows), exact.predict(rows)) < 0.2
    assert largest_gap(approximate.summary(), exact.summary()) < 0.3


def test_it_agrees_with_nuts_on_real_claims_with_a_curve_and_a_pair(real_data):
    rows = pd.read_csv(real_data / "AutoClaims.csv")
    model = cz.Credibility(cz.Gamma("PAID ~ s(AGE) + (1|STATE) + pair(AGE, GENDER)"))
    approximate, exact = (model.fit(rows, m, draws=2_000, **QUIET) for m in ("laplace", "nuts"))
    assert largest_gap(approximate.predict(rows), exact.predict(rows)) < 0.3


@pytest.mark.parametrize("levels", [7, 400])
def test_the_working_model_is_that_of_dense_algebra_with_or_without_a_large_group(levels):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(1_500, 3)), columns=["x", "z", "y"])
    rows["unit"] = np.arange(1_500) % levels
    model = cz.Credibility(cz.Normal("y ~ x + s(z, k=6) + (0 + x|unit) + walk(x, bands=5)"))
    cells = model._bind(rows).portfolio
    weight, precision = rng.uniform(1, 2, 1_500), np.r_[0.1, 0.2, cells.by_effect([2.0, 3.0, 5.0])]
    design = np.array([cells.predictor(each) for each in np.eye(cells.size)]).T
    prior = np.array([cells.prior_pull(each, precision) for each in np.eye(cells.size)])
    covariance = np.linalg.inv(0.7 * design.T * weight @ design + prior)

    normal = Conditional(working := WorkingModel(cells, weight), precision, 0.7)
    root, score = normal.errors(np.eye(cells.size)), rng.normal(size=cells.size)
    assert len(working.diagonal) == levels * (levels > 300)
    assert_allclose(root @ root.T, covariance, atol=1e-9)
    assert_allclose(normal.solve(score), covariance @ score, atol=1e-8)
    assert_allclose(working.variances(*normal.covariance), (design @ covariance * design).sum(1))
    assert normal.log_determinant == pytest.approx(-np.linalg.slogdet(covariance)[1])


def test_a_scales_likelihood_is_the_normal_marginal_likelihood():
    rows = portfolio(1).head(60).assign(y=lambda t: t.ratio - 10, x=np.arange(60.0))
    cells = cz.Credibility(cz.Normal("y ~ walk(x, bands=6)"))._bind(rows).portfolio
    design = np.array([cells.predictor(each) for each in np.eye(7)]).T
    normal = Conditional(WorkingModel(cells, cells.weight), np.r_[1.0, np.full(6, 4.0)])
    mean = normal.solve(cells.score(cells.weight * cells.ratio))
    shape = design[:, 1:] @ np.linalg.inv(cells.shapes[0]) @ design[:, 1:].T
    sds, rest = np.array([1e-9, 0.1, 0.5, 3.0]), 1 + np.diag(1 / cells.weight)
    exact = [stats.multivariate_normal.logpdf(cells.ratio, cov=rest + s**2 * shape) for s in sds]
    found = ScaleLikelihood.of_block(normal, 0, mean, 4.0)(np.log(sds))
    assert_allclose(found, exact - exact[0], atol=1e-6)


def one_rate(claims):
    rows = pd.DataFrame({"n": [claims], "one": 1.0})
    flat = {"coef": pz.Normal(0, 30)}
    return cz.Credibility(cz.Poisson("n ~ 0 + one"), priors=flat), rows


@pytest.mark.filterwarnings("ignore::claimzoo.errors.ConvergenceWarning")
@pytest.mark.parametrize("claims", [1, 2, 5, 50])
def test_its_check_measures_the_true_error_of_a_log_gamma_posterior(claims):
    model, rows = one_rate(claims)
    fit, exact = model.fit(rows, "laplace", seed=1), stats.loggamma(claims)
    ours = stats.norm(np.log(claims) - 0.5 / claims, claims**-0.5).ppf([0.05, 0.95])
    error = np.abs(ours - exact.ppf([0.05, 0.95])).max() / exact.std()
    assert fit.posterior["coef"].mean() == pytest.approx(ours.mean(), abs=0.03)
    assert fit.diagnostics.approximation_error == pytest.approx(error, abs=0.04)
    assert fit.diagnostics.ok == (claims > 2)


def test_its_check_fails_on_an_effect_for_each_policy_where_it_is_wrong(real_data):
    rows = pd.read_csv(real_data / "sources" / "PropertyFundInsample.csv").query("Year == 2006")
    model = cz.Credibility(cz.Poisson("Freq ~ LnCoverage + (1|PolicyNum)"))
    with pytest.warns(cz.ConvergenceWarning, match=r"misplaces PolicyNum_sd.*Use NUTS"):
        fit = model.fit(rows, "laplace", seed=1)
    assert largest_gap(fit.summary(), model.fit(rows, **QUIET).summary()) > 1


def test_the_scales_uncertainty_reaches_a_new_levels_premium():
    rows = portfolio(1)
    model, new = cz.Credibility(RESPONSES["normal"], ["brand"]), rows.head(1).assign(brand=99)
    approximate, exact = (model.fit(rows, m, draws=4_000, **QUIET) for m in ("laplace", "nuts"))
    wide = [each.predict(new, interval=0.99) for each in (approximate, exact)]
    assert_allclose(*wide, rtol=0.08)
    assert approximate.posterior["brand_sd"].std() > 0.2 * approximate.posterior["brand_sd"].mean()


def test_it_is_labelled_approximate_wherever_it_is_shown(tmp_path):
    rows = portfolio(1)
    PREMIUM.fit(rows, "laplace", seed=1).save(tmp_path / "fit.nc")
    fit = cz.load(tmp_path / "fit.nc")
    tables = [fit.summary(), fit.predict(rows), fit.relativities(), fit.credibility()]
    comparison = cz.compare({"quick": fit, "exact": PREMIUM.fit(rows, **QUIET)})
    comparison.to_html(tmp_path / "page.html")
    shown = [fit, fit.severity, fit._repr_html_(), fit.diagnostics, fit.plot().get_suptitle()]
    assert fit.is_approximate
    assert "r_hat" not in fit.summary()
    for each in (*tables, *shown, comparison, (tmp_path / "page.html").read_text("utf-8")):
        assert "approximat" in str(each)


@pytest.mark.parametrize(
    "settings", [{"preset": "hoiback"}, {"priors": {"coef": pz.StudentT(3, 0, 1)}}]
)
def test_a_prior_that_it_would_misread_is_refused(settings):
    with pytest.raises(ValueError, match="needs a Normal prior of a known width on 'coef'"):
        cz.Credibility(RESPONSES["poisson"], **settings).fit(portfolio(1), "laplace")


def test_it_keeps_to_the_support_of_the_users_priors():
    priors = {"brand_sd": pz.Uniform(2, 3), "shape": pz.Uniform(20, 30)}
    fit = cz.Credibility(RESPONSES["gamma"], ["brand"], priors=priors).fit(portfolio(1), "laplace")
    assert 2 <= fit.posterior["brand_sd"].min() < fit.posterior["brand_sd"].max() <= 3
    assert 20 <= fit.posterior["shape"].min() < fit.posterior["shape"].max() <= 30
