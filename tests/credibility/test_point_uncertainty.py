"""Wald intervals, and what a point fit says where there are none."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, stats

import claimzoo as cz
from claimzoo.gaussian import laplace
from portfolios import RESPONSES, portfolio

TABLE = portfolio(2, rows=600)
Z = stats.norm.ppf(0.95)
SLOPES = ["intercept", "coef[zone[T.b]]", "coef[zone[T.c]]", "coef[x]"]


@pytest.mark.parametrize("name", ["poisson", "negative binomial", "gamma", "normal"])
def test_a_glm_has_the_errors_of_statsmodels(name):
    rows = TABLE.query("n > 0") if name == "gamma" else TABLE
    fit = cz.Credibility(RESPONSES[name]).fit(rows, "backfit")
    found, families, scale = fit.summary(), sm.families, 1.0
    column, options = "n", {"family": families.Poisson(), "exposure": rows.years}
    if name == "negative binomial":
        options["family"] = families.NegativeBinomial(alpha=found.loc["dispersion", "mean"])
    elif name == "gamma":
        column, scale = "average", 1 / found.loc["shape", "mean"]
        options = {"family": families.Gamma(families.links.Log()), "var_weights": rows.n}
    elif name == "normal":
        column, scale, options = (
            "ratio",
            found.loc["sigma", "mean"] ** 2,
            {"var_weights": rows.years},
        )
    peer = smf.glm(f"{column} ~ zone + x", rows, **options).fit(scale=float(scale), tol=1e-12)
    assert_allclose(found.loc[SLOPES, "sd"], peer.bse, rtol=1e-5)
    assert_allclose(found.loc[SLOPES, ["lower", "upper"]], peer.conf_int(0.1), atol=1e-5)
    new = rows.head(9).assign(years=1.0, n=1)
    bounds = peer.get_prediction(new).conf_int(alpha=0.1)
    assert_allclose(fit.predict(new)[["lower", "upper"]], bounds, rtol=1e-5)
    ends = peer.conf_int(0.1).iloc[:3] if name == "normal" else np.exp(peer.conf_int(0.1).iloc[:3])
    assert_allclose(
        fit.relativities().iloc[[0, 2, 3]][["lower", "upper"]], ends, atol=1e-5, rtol=1e-5
    )


def test_a_dispersion_has_the_error_of_statsmodels():
    found = cz.Credibility(RESPONSES["negative binomial"]).fit(TABLE, "backfit").summary()
    peer = smf.negativebinomial("n ~ zone + x", TABLE, exposure=TABLE.years).fit(disp=False)
    assert found.loc["dispersion", "sd"] == pytest.approx(peer.bse["alpha"], rel=0.01)


def test_a_mixed_model_has_the_errors_of_statsmodels():
    found = (
        cz.Credibility(cz.Normal("ratio ~ zone + x"), ["brand"])
        .fit(TABLE, "mcem", seed=1)
        .summary()
    )
    peer = smf.mixedlm("ratio ~ zone + x", TABLE, groups=TABLE.brand).fit(reml=False)
    assert_allclose(found.loc[SLOPES, "sd"], peer.bse_fe, rtol=0.02)


@pytest.mark.parametrize(("exact_levels", "tolerance"), [(600, 1e-6), (0, 0.1)])
def test_crossed_effects_have_hendersons_errors(monkeypatch, exact_levels, tolerance):
    monkeypatch.setattr(laplace, "_EXACT_LEVELS", exact_levels)
    fit = cz.Credibility(cz.Normal("ratio ~ x"), ["region", "brand"]).fit(TABLE, "backfit")
    found = fit.summary()["mean"]
    design = np.c_[np.ones(600), TABLE.x, pd.get_dummies(TABLE.region), pd.get_dummies(TABLE.brand)]
    prior = np.repeat([0, found["region_sd"] ** -2, found["brand_sd"] ** -2], [2, 4, 6])
    covariance = linalg.inv(design.T @ design / found["sigma"] ** 2 + np.diag(prior))
    premiums, errors = fit.predict(TABLE), np.sqrt(np.diag(design @ covariance @ design.T))
    assert_allclose(premiums.upper - premiums["mean"], Z * errors, rtol=tolerance)
    effects = fit.summary().filter(like="_effect", axis=0)["sd"]
    assert_allclose(effects, np.sqrt(np.diag(covariance))[2:], rtol=tolerance)


def test_a_pure_premiums_errors_add_on_the_log_scale():
    parts = (cz.Credibility(RESPONSES[name], ["brand"]) for name in ("poisson", "gamma"))
    fit = cz.PurePremium(*parts).fit(TABLE, "backfit")
    widths = [
        np.log(fit.predict(TABLE, of=of).eval("upper / lower")) for of in ("count", "severity")
    ]
    assert_allclose(np.log(fit.predict(TABLE).eval("upper / lower")), np.hypot(*widths))
    assert fit.summary().loc["amount_shape", "sd"] == fit.severity.summary().loc["shape", "sd"]
    assert (fit.credibility().eval("lower < estimate < upper")).all()


def test_a_variance_of_zero_leaves_its_effects_without_bounds():
    alike = pd.DataFrame({"g": np.arange(60) % 5, "n": np.arange(60) // 5 % 4})
    fit = cz.Credibility(cz.Poisson("n"), ["g"]).fit(alike, "backfit")
    assert fit.relativities().loc["g", ["lower", "upper"]].isna().all(axis=None)
    assert fit.summary().loc["g_sd", ["sd", "lower", "upper"]].isna().all()
    assert fit.plot("relativities")


CLAIM_FREE = {
    "zone": (TABLE.zone == "a", "zone has no claims at a"),
    "zone * C(x)": ((TABLE.zone == "b") & (TABLE.x == 1), "zone:x has no claims at b:1"),
    "I(brand > 3)": (TABLE.brand > 3, "brand has no claims at 4, 5"),
    "x": (TABLE.x < 1, "x has no claims at 0.0, 0.5"),
}


@pytest.mark.parametrize("terms", CLAIM_FREE)
@pytest.mark.parametrize("method", ["backfit", "mcem", "em"])
def test_every_point_method_names_rows_that_it_prices_at_zero(terms, method):
    quiet, said = CLAIM_FREE[terms]
    rows, response = TABLE.assign(n=TABLE.n * ~quiet), cz.Poisson(f"n ~ {terms}")
    model = cz.HMM(response, states=1) if method == "em" else cz.Credibility(response, ["region"])
    with pytest.warns(cz.DataWarning, match=said):
        fit = model.fit(rows, method, seed=1)
    assert said in fit.diagnostics.notes[-1] or said in fit.diagnostics.notes[0]
    if method != "em":
        assert list(fit.predict(rows)["upper"].isna()) == list(quiet)


def test_claim_free_rows_on_both_sides_of_the_claims_determine_a_slope():
    fit = cz.Credibility(cz.Poisson("n ~ x")).fit(
        TABLE.assign(n=TABLE.n * (TABLE.x == 0.5)), "backfit"
    )
    assert not fit.diagnostics.notes
    assert fit.predict(TABLE).notna().all(axis=None)


@pytest.mark.parametrize("method", ["backfit", "em"])
def test_a_severitys_claim_free_base_level_is_the_one_named(method):
    rows = TABLE.assign(n=TABLE.n * (TABLE.zone != "a"), cost=TABLE.cost * (TABLE.zone != "a"))
    response = RESPONSES["gamma"]
    model = (
        cz.HMM(cz.Poisson("n"), response, states=1) if method == "em" else cz.Credibility(response)
    )
    with pytest.warns(cz.DataWarning, match="zone has no 'cost' at a,"):
        model.fit(rows, method, seed=1)


@pytest.mark.parametrize("method", ["backfit", "mcem", "em"])
@pytest.mark.parametrize("unit", [1e9, 1e-9])
def test_units_change_no_point_fit(method, unit):
    response = RESPONSES["gamma"]
    model = cz.HMM(amount=response) if method == "em" else cz.Credibility(response, ["brand"])
    options = {"restarts": 2} if method == "em" else {}
    rows = TABLE.assign(x=TABLE.x * unit, cost=TABLE.cost / unit)
    found, usual = (model.fit(each, method, seed=1, **options) for each in (rows, TABLE))
    assert len(found.trace) == len(usual.trace)
    assert_allclose(found.predict(rows)["mean"] * unit, usual.predict(TABLE)["mean"], rtol=1e-6)


@pytest.mark.parametrize("name", ["gamma", "lognormal", "normal"])
def test_nested_groups_do_not_run_apart(name):
    for seed in range(1, 9):
        fit = cz.Credibility(RESPONSES[name], ["region/brand"]).fit(portfolio(seed, 900), "backfit")
        assert len(fit.trace) < 100
